"""Climbs from small rules to richer ones, posting each that improves on the last."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Problem, Stage
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Solution
from memgdsl.robust.proofs import post_rule
from memgdsl.robust.rule import restored_rule
from memgdsl.robust.shapes import shaped
from memgdsl.robust.stepwise.compact import RuleProgram
from memgdsl.robust.stepwise.diving import Dive
from memgdsl.robust.stepwise.envelopes import with_envelopes
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.two_stage import split

# Whole values may change once in this many steps, while they are being chosen.
SEGMENT = 6
# Above this many rows, a program that is solved only once goes to the interior-point method.
_INTERIOR_FROM = 2500


class Attempt:
    """The rule program of one kind for a reduced problem, with the set in the shape that it has at `shape`."""

    def __init__(
        self, reduced: Reduced, shape: Floats, kind: RuleKind, known_rows: set[str], deadline: Deadline
    ) -> None:
        self.reduced, self.kind, stage = reduced, kind, split(reduced)
        plan = reduced.reduced_values(shape)[reduced.problem.columns.of(Stage.FIRST)]
        self.held = shaped(stage, plan, deadline) if stage.shaping.size else None
        scenarios = self.held.inner if self.held else stage.set_at(plan).boxed(deadline)
        self.rules = RuleProgram(self.held.stage if self.held else stage, scenarios, kind, known_rows)

    def solve_once(self, deadline: Deadline) -> Solution:
        if self.rules.program.height > _INTERIOR_FROM:
            self.rules.program.use_interior_point()
        found = self.rules.solve(deadline)
        self.rules.remember_rows()
        return found

    def values(self, found: Solution) -> Floats:
        """The first stage and the whole recourse values, in the original columns."""
        columns = self.reduced.problem.columns
        first, (plan, constant, *_) = columns.of(Stage.FIRST), self.rules.rule(found)
        values = np.zeros(len(columns))
        values[first], values[columns.of(Stage.RECOURSE)] = plan[: len(first)], constant
        return self.reduced.original(values)


@dataclass
class Ladder:
    problem: Problem
    board: Board
    deadline: Deadline
    known_rows: set[str] = field(default_factory=set)
    # The least objective so far, in the reduced problem's terms, and how much each step held it back.
    best: float = np.inf
    pressure: Floats | None = None

    def __post_init__(self) -> None:
        self.enveloped = with_envelopes(self.problem)
        self.reduced = presolve.simplified(
            presolve.prepared(self.enveloped.problem), self.deadline, across_steps=False
        )
        self.last = int(self.problem.columns.step.max(initial=0))
        columns = self.reduced.problem.columns
        self.whole: Ints = np.flatnonzero(columns.integer & (columns.stage != Stage.UNCERTAIN))

    def with_whole_values(self, values: Floats) -> Reduced:
        held = np.round(self.reduced.reduced_values(values)[self.whole])
        return presolve.simplified(
            presolve.fixed(self.reduced, self.whole, held), self.deadline, across_steps=False
        )

    def choose_whole_values(
        self, shape: Floats, segment: int, nodes: int, deadline: Deadline
    ) -> Floats | None:
        """Whole values that stay the same for `segment` steps at a time, and beat the best so far."""
        attempt = Attempt(self.reduced, shape, RuleKind(shared_steps=segment), self.known_rows, deadline)
        self.board.tell("choosing the whole values")
        dive = Dive.with_runs(attempt.rules, np.maximum(np.arange(self.last + 1) - 1, 0) // segment)
        found = dive.search(Solution("stopped"), nodes, 0.005, deadline)
        attempt.rules.remember_rows()
        if not found.has_values:
            return None
        self._post(attempt, found)
        return attempt.values(found)

    def attempt(self, reduced: Reduced, shape: Floats, kind: RuleKind, most_rows: float = np.inf) -> float:
        self.board.tell(f"solving for a{'n' * (not kind.bends)} {kind}")
        attempt = Attempt(reduced, shape, kind, self.known_rows, self.deadline)
        if attempt.rules.program.height > most_rows:
            return np.inf
        found = attempt.solve_once(self.deadline)
        if found.has_values:
            self._post(attempt, found)
        return found.objective

    def _post(self, attempt: Attempt, found: Solution) -> None:
        self.board.iterations += 1
        rules = attempt.rules
        if found.objective >= self.best - 1e-6 * abs(found.objective) or rules.is_far(found):
            return
        parts = rules.rule(found)
        rule = restored_rule(
            attempt.reduced, *(attempt.held.unshaped(*parts, Deadline()) if attempt.held else parts)
        )
        rule = replace(rule, carried=self.enveloped.carried, carried_by=self.enveloped.carried_by)
        pressure, steps = rules.pressure(found), rules.times.last
        binding = np.flatnonzero(pressure > 1e-3 * pressure.max(initial=0))
        limits = tuple(
            Limit(rules.stage.label(row), int(steps[row]), float(pressure[row])) for row in binding.tolist()
        )
        if post_rule(self.problem, rule, str(attempt.kind), self.board, self.deadline, limits):
            self.best, self.pressure = (
                found.objective,
                np.bincount(steps, np.maximum(pressure, 0), self.last + 1).astype(float),
            )
