"""The jobs that tighten the bound."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import OutOfTime
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.rounds import Job, Rounds
from memgdsl.robust.stepwise.whole_values import WholeValues

# How near the best whole values their bound is first taken: as a share of their worth, or of the wanted gap.
# Only if that would close the gap is it taken nearer, since the searches grow fast.
_SWITCH_MARGIN, _BRANCH_MARGIN, _LAST_MARGIN = 0.005, 0.007, 0.001
_AHEAD_SHARE, _BRANCH_SHARE = 0.2, 0.35
_SWITCH_NODES, _BRANCH_NODES = 5000, 1000
# The looks at the stores' budgets that take about as long as a table, and those within which most gaps close.
_TABLE_LOOKS, _BRIEF_LOOKS = 80, 120


@dataclass(frozen=True)
class BoundJobs:
    bound: Bound
    free: Generation
    rounds: Rounds

    def relaxed(self, effort: int) -> Job:
        board, deadline = self.rounds.board, self.rounds.deadline

        def job(_: Attempts) -> None:
            with suppress(OutOfTime, Stalled):
                if self.bound.cells is None:
                    self.free.run(deadline.share(0.3), exact=False, rounds=2 * 3 ** (effort - 1))
                elif (note := f"bounded with effort {effort}") not in board.notes:
                    self.bound.refine(effort, self.rounds.closing_bound)
                    board.notes |= {} if board.is_done or not deadline.remaining else {note: np.zeros(0)}

        return job

    def switching(self, is_closing: bool = False, is_brief: bool = False) -> Job:
        margin, looks = _LAST_MARGIN if is_closing else _SWITCH_MARGIN, _BRIEF_LOOKS if is_brief else np.inf

        def job(attempts: Attempts) -> None:
            aim = Aim(self.rounds.closing_bound, margin, _SWITCH_NODES, is_closing, looks=looks)
            self.bound.refine_switches(best.design.values if (best := attempts.best) else None, aim)

        return job

    def ahead(self, values: WholeValues) -> Job:
        """For the best whole values, while their rule is still being found. Budgets wait until it shows the need."""

        def job(_: Attempts) -> None:
            margin = max(_SWITCH_MARGIN, _AHEAD_SHARE * self.rounds.board.wanted_gap)
            aim = Aim(self.rounds.closing_bound, margin, _SWITCH_NODES, has_budgets=False)
            for best in [*values.better, *values.first()][:1]:
                self.bound.refine_switches(best, aim)

        return job

    def meanwhile(self, _: Attempts) -> None:
        """While a rule is found for other whole values. A closing search then goes on from where this pauses."""
        aim = Aim(self.rounds.closing_bound, _SWITCH_MARGIN, _SWITCH_NODES, looks=_TABLE_LOOKS)
        self.bound.refine_switches(None, aim)

    def branching(self, is_closing: bool = False, effort: int = 1) -> Job:
        wanted_gap = self.rounds.board.wanted_gap
        margin = _LAST_MARGIN if is_closing else max(_BRANCH_MARGIN, _BRANCH_SHARE * wanted_gap)

        def job(attempts: Attempts) -> None:
            if best := attempts.best:
                aim = Aim(self.rounds.closing_bound, margin, effort * _BRANCH_NODES, is_closing)
                self.bound.refine_whole(best.design.values, aim)

        return job
