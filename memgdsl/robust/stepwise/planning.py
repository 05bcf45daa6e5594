"""Closes the gap from both sides at once: rules on one core, and bounds on the other.

The two sides meet after each round, so the answer does not depend on which is faster.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from memgdsl.matrices import Floats, Problem, Stage
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import Deadline, OutOfTime, side_by_side
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise import rolling
from memgdsl.robust.stepwise.bounding import TreeBound
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.ladder import SEGMENT, Ladder
from memgdsl.robust.stepwise.trees import signal_of
from memgdsl.robust.two_stage import joined, split

_LONGEST_SINGLE_WINDOW = 36
# A rule program with more rows than this is not started.
_MOST_ROWS = 130_000
_MOVES = ((1, 1), (-1, -1), (1, 0), (0, -1), (0, 1), (-1, 0))


@dataclass
class Planner:
    problem: Problem
    whole: Reduced
    free: Generation
    board: Board
    # Whether only a causal answer is wanted, so that the bound may be for causal recourse too.
    causal: bool
    deadline: Deadline

    def run(self) -> None:
        board, deadline = self.board, self.deadline
        board.tell("bounding by scenarios")
        side_by_side(self._prepare_rules, self._first_bound)
        if board.verdict is not None or self._plan is None:
            return
        rounds: list[Callable[[], None]] = [
            self._first_rule,
            self._best_shape,
            self._richer_rules,
            self._other_shapes,
        ]
        for effort, improve in enumerate(rounds, 1):
            self._settled_bound = board.bound
            self._starts = self._tree.promising_ratios(4) if self._tree and self._ratios is not None else []
            side_by_side(improve, partial(self._deeper_bound, effort, self.ladder.pressure, self._cutoff()))
            if board.is_done or board.verdict is not None:
                return
            deadline.check()

    def _prepare_rules(self) -> None:
        self.ladder = Ladder(self.problem, self.board, self.deadline)
        self._held: Reduced | None = None
        self._tried: dict[tuple[float, ...], float] = {}

    def _first_bound(self) -> None:
        self._reduced = presolve.simplified(self.whole, self.deadline, across_steps=False)
        stage = split(self._reduced)
        signal = signal_of(stage) if stage.shaping.size else None
        self._tree = (
            TreeBound(stage, signal, self.causal, self.board.wanted_gap, self.deadline) if signal else None
        )
        self._plan: Floats | None = np.zeros(len(self.problem.columns))
        self._ratios: Floats | None = None
        if self._tree is not None and self._tree.is_valid:
            self._tree.survey(np.inf, self.deadline)
            self._publish()
            plan = self._tree.best.plan
            self._plan = (
                None
                if plan is None
                else joined(
                    self._reduced, plan, np.zeros(len(stage.uncertain)), np.zeros(len(stage.recourse))
                )
            )
            self._ratios = None if plan is None else self._tree.signal.ratios(plan[stage.shaping])
            return
        self._tree = None
        if stage.shaping.size:
            with suppress(OutOfTime, Stalled):
                self.free.run(self.deadline.share(0.2), exact=False, rounds=12)
            self._plan = self.free.last_plan

    def _publish(self) -> None:
        assert self._tree is not None
        bound = self._tree.best.bound
        if bound == np.inf and not self.causal:
            self.board.verdict = "infeasible"
        self.board.raise_bound(bound * self._reduced.objective_scale, self.causal)

    def _cutoff(self) -> float:
        """The bound, in the reduced problem's terms, that would close the gap."""
        proved = self.board.proved
        if proved is None:
            return np.inf
        value = proved.objective / self._reduced.objective_scale
        return value - 0.999 * self.board.wanted_gap * abs(value)

    def _deeper_bound(self, effort: int, hint: Floats | None, cutoff: float) -> None:
        with suppress(OutOfTime, Stalled):
            if self._tree is None:
                self.free.run(self.deadline.share(0.3), exact=False, rounds=2 * 3**effort)
            else:
                self._tree.deepen(effort, hint, cutoff, self.deadline, self._publish)

    def _shape(self, ratios: Floats | None) -> Floats:
        """A plan, in the columns that the rules use, whose signal may move by these shares of its range in a step."""
        assert self._plan is not None
        shape = self._plan
        if ratios is not None and self._tree is not None:
            stage = self._tree.stage
            plan = self._reduced.reduced_values(shape)[self._reduced.problem.columns.of(Stage.FIRST)]
            plan[stage.shaping] = self._tree.signal.with_ratios(plan[stage.shaping], ratios)
            shape = joined(self._reduced, plan, np.zeros(len(stage.uncertain)), np.zeros(len(stage.recourse)))
        return np.pad(shape, (0, len(self.ladder.enveloped.carried)))

    def _first_rule(self) -> None:
        ladder, ratios = self.ladder, self._ratios
        # A rule with no bends does best where a crossing takes a whole number of steps.
        shape = self._shape(
            None if ratios is None else np.full(2, 1 / np.round(1 / max(ratios.mean(), 1e-3)))
        )
        if not ladder.whole.size:
            self._held = ladder.reduced
            ladder.attempt(ladder.reduced, shape, RuleKind(shared_steps=ladder.last))
            return
        choices = []
        with suppress(OutOfTime):
            choices.append(ladder.choose_whole_values(shape, ladder.last, 25, self.deadline.share(0.3)))
            if self._wants_changes() and ladder.last > _LONGEST_SINGLE_WINDOW:
                choices.append(
                    rolling.whole_values(ladder, shape, self._shape(None), self.deadline.share(0.7))
                )
            elif self._wants_changes():
                choices.append(
                    ladder.choose_whole_values(
                        shape, SEGMENT if ladder.last > SEGMENT else 1, 6, self.deadline.share(0.4)
                    )
                )
        held = [ladder.with_whole_values(values) for values in choices if values is not None]
        for steps in (SEGMENT, 2, 1):
            worth = [
                ladder.attempt(reduced, shape, RuleKind(shared_steps=steps), _MOST_ROWS) for reduced in held
            ]
            if worth and min(worth) < np.inf:
                self._held = held[int(np.argmin(worth))]
                return

    def _wants_changes(self) -> bool:
        return not self._is_settled() and self.ladder.last > 1

    def _is_small(self) -> bool:
        return self._held is not None and len(self._held.problem.rows) < 40 * self.ladder.last

    def _quick_kind(self, ratios: Floats) -> RuleKind:
        last = self.ladder.last
        if self._is_small():
            return RuleKind(3 if ratios.min() > 0.3 else 2, True, SEGMENT if self.ladder.whole.size else last)
        return RuleKind(2, last <= _LONGEST_SINGLE_WINDOW, SEGMENT if self.ladder.whole.size else last)

    def _worth(self, ratios: Floats) -> float:
        key = tuple(np.round(np.clip(ratios, 0.01, 1), 9).tolist())
        if key not in self._tried and self._held is not None and not self._is_settled():
            self._tried[key] = self.ladder.attempt(
                self._held, self._shape(np.array(key)), self._quick_kind(ratios), _MOST_ROWS
            )
        return self._tried.get(key, np.inf)

    def _is_settled(self) -> bool:
        """Against the bound that the last round ended with, which does not depend on the other core's speed."""
        return self._settled_bound is not None and self.board.is_closed_by(self._settled_bound)

    def _climb(self, starts: list[Floats], tries: int) -> None:
        """A pattern search over the two ratios, with a rule that is quick to solve."""
        if not starts or self._ratios is None:
            return
        best, stride, most = min(starts, key=self._worth), 0.08, len(self._tried) + tries
        while stride > 0.004 and len(self._tried) < most and not self._is_settled():
            moves = (np.clip(best * (1 + stride * np.array(move)), 0.01, 1) for move in _MOVES)
            enough = self._worth(best) - 1e-4 * abs(self._worth(best))
            better = next(
                (move for move in moves if len(self._tried) < most and self._worth(move) < enough), None
            )
            best, stride = (best, stride / 2) if better is None else (better, stride)
        self._ratios = min(
            (best, self._ratios),
            key=lambda ratios: self._tried.get(tuple(np.round(np.clip(ratios, 0.01, 1), 9).tolist()), np.inf),
        )

    def _best_shape(self) -> None:
        if self._ratios is not None:
            mean = max(float(self._ratios.mean()), 0.01)
            starts = [np.full(2, 1 / np.round(1 / mean)), *self._starts[: 3 if self._is_small() else 1]]
            self._climb(
                starts, 6 if self._is_small() else 3 if self.ladder.last <= _LONGEST_SINGLE_WINDOW else 0
            )

    def _other_shapes(self) -> None:
        if self._is_small() and self._ratios is not None:
            self._climb([self._ratios, *self._starts], 20)
            self._richer_rules()

    def _richer_rules(self) -> None:
        ladder, shape = self.ladder, self._shape(self._ratios)
        memory = 3 if self._is_small() else 2
        kinds = [RuleKind(memory, True, 4 * SEGMENT)] * (ladder.last > 4 * SEGMENT and not ladder.whole.size)
        for number, kind in enumerate(
            [*kinds, *(RuleKind(memory, True, steps) for steps in (SEGMENT, 2, 1))]
        ):
            if self._held is not None and not self._is_settled():
                ladder.attempt(self._held, shape, kind, _MOST_ROWS / (1 + number))
