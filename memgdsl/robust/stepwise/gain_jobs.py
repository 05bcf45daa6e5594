"""The jobs that try rules with gains on the signal, for problems that no table suits."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import OutOfTime
from memgdsl.robust.stepwise import bending
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.guide import Guide
from memgdsl.robust.stepwise.ladder import Design, Ladder
from memgdsl.robust.stepwise.rounds import Rounds, rest
from memgdsl.robust.stepwise.schedule import SHORT
from memgdsl.robust.stepwise.timeline import changes
from memgdsl.robust.stepwise.whole_values import WholeValues

# Shares of the set that the tree foretells: those that the first sweep tries in turn, and where later ones start.
_FIRST_SHARES, _LATER_SHARE, _SHARE_STEP = (0.85, 0.7, 0.4, 0.05), 0.9, 0.017


def _design(ladder: Ladder, values: Floats, shape: Floats, is_small: bool = False) -> Design:
    """Gains are shared across runs of steps, but not where a whole value changes."""
    kind = RuleKind(2, False, ladder.last if is_small else bending.SEGMENT)
    return ladder.design(values, shape, kind.untied_around(changes(ladder.problem.columns, values), 2))


def _dive(shape: Floats, is_small: bool, attempts: Attempts) -> None:
    ladder = attempts.ladder
    for segment, nodes in ((ladder.last, 25), (bending.SEGMENT if ladder.last > bending.SEGMENT else 1, 6)):
        with suppress(OutOfTime):
            values = ladder.choose_whole_values(shape, segment, nodes, ladder.deadline.share(0.4))
            if values is not None and attempts.at_once(_design(ladder, values, shape, is_small)) < np.inf:
                return


def first_unguided(plan: Floats | None, attempts: Attempts) -> None:
    """Take the whole values of a plan that scenarios gave, or else search for them."""
    ladder = attempts.ladder
    shape = np.zeros(len(ladder.problem.columns)) if plan is None else plan
    has_values = plan is not None or not ladder.whole.size
    if not (has_values and attempts.at_once(_design(ladder, shape, shape)) < np.inf) and ladder.whole.size:
        _dive(shape, False, attempts)


@dataclass(frozen=True)
class GainJobs:
    guide: Guide
    values: WholeValues

    def first(self, attempts: Attempts) -> None:
        guide, ladder = self.guide, attempts.ladder
        ratios, is_small = bending.whole_steps(guide), guide.tree.is_small
        is_long = ladder.last > SHORT and not is_small and bool(guide.tree.stage.shaping.size)
        for values in self.values.first():
            design, is_proved = _design(ladder, values, guide.shape(ratios), is_small), None
            if is_long:
                plan, limits = guide.best_plan(values, ratios)
                tries = (
                    attempts.by_windows(replace(design, shape=guide.scaled(plan, share)), limits)
                    for share in _FIRST_SHARES
                )
                is_proved = next((outcome for outcome in tries if outcome is not False), False)
            if is_proved or (is_proved is None and attempts.at_once(design) < np.inf):
                return
        if ladder.whole.size and ladder.last <= SHORT:
            _dive(guide.shape(ratios), is_small, attempts)

    def bend(self, rounds: Rounds) -> None:
        """Rounds of rules that bend, which take no notice of the tables so far."""
        tables, rounds.trials = rounds.trials, [one for one in rounds.trials if not one.design.kind.grid]
        rounds.run(self.first, rest)
        if rounds.ladder.last <= SHORT:
            rounds.run(
                partial(bending.bent_rule, self.guide, True), partial(bending.bent_rule, self.guide, False)
            )
            rounds.run(bending.finer_rule, partial(bending.less_bent_rule, self.guide))
        else:
            self._widen_by_windows(rounds)
        rounds.trials += tables

    def _widen_by_windows(self, rounds: Rounds) -> None:
        """Try two of the sets that the tree foretells at once, and then two more sizes of the one that did better."""
        guide, first = self.guide, rounds.best
        if first is None or first.swept is None or rounds.board.is_done:
            return
        design = replace(first.design, kind=replace(first.design.kind, bends=True))
        even = guide.best_plan(design.values, None, True)
        ratios = bending.nearer_whole_steps(guide, guide.ratios_of(even[0]))
        tries = [
            (even, _LATER_SHARE),
            (guide.best_plan(design.values, ratios), _LATER_SHARE + 2 * _SHARE_STEP),
        ]
        proved = [False, False]

        def job(side: int, attempts: Attempts) -> None:
            (plan, limits), share = tries[side]
            proved[side] = bool(attempts.by_windows(replace(design, shape=guide.scaled(plan, share)), limits))

        rounds.run(partial(job, 0), partial(job, 1))
        if proved[1]:
            tries = [(tries[1][0], tries[1][1] + steps * _SHARE_STEP) for steps in (1, 2)]
        else:
            tries = [
                (even, _LATER_SHARE + (1 if proved[0] else -3) * _SHARE_STEP),
                (tries[1][0], _LATER_SHARE + proved[0] * _SHARE_STEP),
            ]
        rounds.run(partial(job, 0), partial(job, 1))
