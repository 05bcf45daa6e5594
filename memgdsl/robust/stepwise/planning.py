"""Closes the gap from both sides at once: rules on one core, and bounds or other rules on the other.

The two sides meet after each round, and neither reads what the other finds within one. So the answer does
not depend on which is faster.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from memgdsl.matrices import Floats, Problem
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import Deadline, OutOfTime, side_by_side
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.bounding import FULL, SAMPLED
from memgdsl.robust.stepwise.compact import Needed
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.guide import Bound, Guide
from memgdsl.robust.stepwise.ladder import Design, Ladder, Trial
from memgdsl.robust.stepwise.schedule import SHORT
from memgdsl.robust.stepwise.timeline import changes

_SEGMENT = 6
# A rule program is not started with more rows than this in all, or for each step.
_MOST_ROWS, _MOST_ROWS_PER_STEP = 150_000, 3_000
_MOVES = ((1, 1), (-1, -1), (1, 0), (0, -1), (0, 1), (-1, 0))
Job = Callable[[], None]


@dataclass
class Planner:
    problem: Problem
    whole: Reduced
    free: Generation
    board: Board
    # Whether only a causal answer is wanted, so that the bound may be for causal recourse too.
    causal: bool
    deadline: Deadline
    # The rules tried so far, and those of the two sides in this round.
    _trials: list[Trial] = field(default_factory=list)
    _fresh: tuple[list[Trial], list[Trial]] = field(default_factory=lambda: ([], []))
    _guide: Guide | None = None
    _settled_bound: float | None = None

    def run(self) -> None:
        self.board.tell("bounding by scenarios")
        side_by_side(self._prepare_rules, self._survey)
        self._round(self._first_rule, self._bounding(FULL + (self._ladder.last <= SHORT)))
        if self._guide is not None and self._guide.tree.is_small:
            self._round(partial(self._climb, self._guide, 6), self._bounding(FULL + 1))
            self._round(self._richer_rules, self._bounding(FULL + 2))
            self._round(partial(self._climb, self._guide, 16), lambda: None)
            self._round(self._richer_rules, lambda: None)
            return
        if self._guide is not None and self._best().worth < np.inf and not self._is_over():
            even, uneven = self._guide.best_ratios(True), self._guide.best_ratios(False)
            is_worth_trying = self._ladder.last <= SHORT and np.abs(even - uneven).max() > 0.01
            self._round(partial(self._bent, even, 0), partial(self._bent, uneven, 1) if is_worth_trying else self._bounding(FULL + 1))
        self._round(self._finer_rule, self._bounding(FULL + 1 + (self._ladder.last <= SHORT)))

    def _is_over(self) -> bool:
        return self.board.is_done or self.board.verdict is not None

    def _round(self, one: Job, other: Job) -> None:
        if not self._is_over():
            self.deadline.check()
            self._settled_bound, self._settled_cutoff = self.board.bound, self.board.closing_bound
            side_by_side(one, other)
            self._trials += [*self._fresh[0], *self._fresh[1]]
            self._fresh = ([], [])

    def _prepare_rules(self) -> None:
        self._ladder = Ladder(self.problem, self.board, self.deadline)

    def _survey(self) -> None:
        self._bound = Bound(self.whole, self.causal, self.board, self.deadline)
        if self._bound.cells is not None:
            self._bound.refine(SAMPLED, self.board.closing_bound)
            self._guide = Guide.of(self.whole, self._bound, self.deadline)
        elif self.free.stage.shaping.size:
            with suppress(OutOfTime, Stalled):
                self.free.run(self.deadline.share(0.2), exact=False, rounds=12)
        self._seen_plan = self.free.last_plan

    def _bounding(self, effort: int) -> Job:
        def job() -> None:
            with suppress(OutOfTime, Stalled):
                if self._bound.cells is None:
                    self.free.run(self.deadline.share(0.3), exact=False, rounds=2 * 3 ** (effort - 1))
                else:
                    self._bound.refine(effort, self._settled_cutoff)

        return job

    def _known(self, side: int) -> list[Trial]:
        return [*self._trials, *self._fresh[side]]

    def _best(self, side: int = 0) -> Trial:
        nothing = Trial(Design(self.whole, np.zeros(0), RuleKind()))
        return min([nothing, *self._known(side)], key=lambda trial: trial.worth)

    def _is_settled(self, side: int = 0) -> bool:
        """Against the bound that the last round ended with."""
        best, bound = self._best(side), self._settled_bound
        value = best.worth * best.design.held.objective_scale
        return bound is not None and best.worth < np.inf and self.board.closes(value, bound)

    def _try(self, design: Design, side: int = 0, effort: float = 1.0) -> Trial:
        """Where a rule fails at some steps, try again with gains of their own there."""
        trial, most = Trial(design), effort * min(_MOST_ROWS, _MOST_ROWS_PER_STEP * self._ladder.last)
        for _ in range(3):
            if self._is_settled(side):
                break
            needed: Needed = next((one.needed for one in reversed(self._known(side)) if one.needed), {})
            trial = self._ladder.attempt(design, needed, most)
            self._fresh[side].append(trial)
            finer = design.kind.untied_around(trial.failing, 3)
            if finer == design.kind:
                break
            design = replace(design, kind=finer)
        return trial

    def _first_rule(self) -> None:
        ladder, guide = self._ladder, self._guide
        if guide is None:
            self._first_rule_unguided()
            return
        choices = list(guide.whole_values(self.board.tell))
        # A rule with no bends does best where a crossing takes a whole number of steps.
        ratio = 1 / np.round(1 / max(float(guide.ratios[0].mean()), 1e-3))
        for values in reversed(choices[-2:]):
            if self._try_with(values, guide.shape(np.full(2, ratio))):
                return
        if ladder.whole.size and ladder.last <= SHORT:
            self._dive(guide.shape(np.full(2, ratio)))

    def _try_with(self, values: Floats, shape: Floats) -> bool:
        """Gains are shared across long runs, but not where a whole value changes."""
        ladder = self._ladder
        is_small = self._guide is not None and self._guide.tree.is_small
        steps = ladder.last if is_small else _SEGMENT * (1 + (ladder.last > SHORT))
        kind = RuleKind(2, False, steps).untied_around(changes(self.problem.columns, values), 2)
        return self._try(Design(ladder.with_whole_values(values), shape, kind)).worth < np.inf

    def _first_rule_unguided(self) -> None:
        """Take the whole values of the last plan that scenarios gave, or else search for them."""
        ladder, shape = self._ladder, self._seen_plan
        if shape is None and self.free.stage.shaping.size:
            return
        shape = np.zeros(len(self.problem.columns)) if shape is None else shape
        if not ladder.whole.size:
            self._try_with(shape, shape)
        elif self._seen_plan is None or not self._try_with(shape, shape):
            self._dive(shape)

    def _dive(self, shape: Floats) -> None:
        ladder = self._ladder
        for segment, nodes in ((ladder.last, 25), (_SEGMENT if ladder.last > _SEGMENT else 1, 6)):
            with suppress(OutOfTime):
                values = ladder.choose_whole_values(shape, segment, nodes, self.deadline.share(0.4))
                if values is not None:
                    self._try_with(values, shape)

    def _bent(self, ratios: Floats, side: int) -> None:
        assert self._guide is not None
        best = self._best(side).design
        self._try(Design(best.held, self._guide.shape(ratios), replace(best.kind, bends=True)), side)

    def _finer_rule(self) -> None:
        """Give the steps that hold the best rule back gains of their own."""
        best = self._best()
        if best.worth < np.inf:
            steps = np.argsort(-best.pressure, kind="stable")[:6]
            steps = steps[best.pressure[steps] > 0.04 * best.pressure.sum()]
            finer = best.design.kind.untied_around(steps.tolist(), 0)
            if finer != best.design.kind:
                self._try(replace(best.design, kind=finer), effort=1.0 if self._ladder.last <= SHORT else 0.4)

    def _richer_rules(self) -> None:
        best = self._best()
        for number, steps in enumerate(one for one in (4 * _SEGMENT, _SEGMENT, 2, 1) if one < self._ladder.last):
            if best.worth < np.inf:
                kind = replace(best.design.kind, bends=True, shared_steps=steps)
                self._try(replace(best.design, kind=kind), effort=1 / (1 + number))

    def _climb(self, guide: Guide, tries: int) -> None:
        """A pattern search over the two ratios, with a rule that is quick to solve."""
        first = self._best()
        if first.worth == np.inf:
            return

        def worth(ratios: Floats) -> float:
            shape = guide.shape(np.round(np.clip(ratios, 0.01, 1), 9))
            kind = replace(first.design.kind, memory=3 if ratios.min() > 0.3 else 2, bends=True, shared_steps=self._ladder.last)
            same = (one for one in self._known(0) if one.design.kind == kind and np.array_equal(one.design.shape, shape))
            return (next(same, None) or self._try(Design(first.design.held, shape, kind))).worth

        whole_steps = np.full(2, 1 / np.round(1 / max(float(guide.ratios[0].mean()), 0.01)))
        starts = [whole_steps, guide.best_ratios(True), *guide.ratios[:3], guide.ratios_of(first.design.shape)]
        best, stride, most = min(starts, key=worth), 0.08, len(self._fresh[0]) + tries
        while stride > 0.004 and len(self._fresh[0]) < most and not self._is_settled():
            moves = (np.clip(best * (1 + stride * np.array(move)), 0.01, 1) for move in _MOVES)
            enough = worth(best) - 1e-4 * abs(worth(best))
            better = next((move for move in moves if len(self._fresh[0]) < most and worth(move) < enough), None)
            best, stride = (best, stride / 2) if better is None else (better, stride)
