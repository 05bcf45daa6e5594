"""The jobs that tighten the bound."""

from __future__ import annotations

from collections.abc import Callable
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
_SWITCH_MARGIN, _BRANCH_MARGIN, _LAST_MARGIN = 0.005, 0.007, 0.0005
_AHEAD_SHARE, _BRANCH_SHARE = 0.2, 0.35
_SWITCH_NODES, _BRANCH_NODES = 5000, 1000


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

    def switching(self, is_closing: bool = False, looks: float = np.inf) -> Job:
        """A later search goes on from where this one pauses."""
        margin = _LAST_MARGIN if is_closing else _SWITCH_MARGIN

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

    def branching(self, is_closing: bool = False, effort: int = 1) -> Job:
        def job(attempts: Attempts) -> None:
            if best := attempts.best:
                self.bound.refine_whole(best.design.values, self._branching_aim(is_closing, effort))

        return job

    def prepare_branching(self, attempts: Attempts) -> None:
        if best := attempts.best:
            self.bound.prepare_whole(best.design.values)

    def branch_beside(self, work: Callable[[], None]) -> None:
        """`work` runs rounds that need one core."""
        self.rounds.meet()
        self.bound.refine_whole_beside(work, self._branching_aim(False, 1))

    def _branching_aim(self, is_closing: bool, effort: int) -> Aim:
        board = self.rounds.board
        margin = _LAST_MARGIN if is_closing else max(_BRANCH_MARGIN, _BRANCH_SHARE * board.wanted_gap)
        return Aim(self.rounds.closing_bound, margin, effort * _BRANCH_NODES, is_closing)
