"""Solves for compact rules, and posts each that passes the check and improves on the last."""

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
from memgdsl.robust.shapes import Shaped, shaped
from memgdsl.robust.stepwise.compact import Needed, RuleProgram
from memgdsl.robust.stepwise.diving import Dive
from memgdsl.robust.stepwise.envelopes import with_envelopes
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.rule_rows import RuleRows
from memgdsl.robust.two_stage import split

# Above this many rows, a program that is solved only once goes to the interior-point method.
_INTERIOR_FROM = 2500
# The length of the windows in which a long program's binding rows are found.
_WINDOW = 18


@dataclass(frozen=True)
class Design:
    """A problem with its whole values fixed, a plan that gives the set its shape, and a kind of rule."""

    held: Reduced
    shape: Floats
    kind: RuleKind


@dataclass(frozen=True)
class Trial:
    design: Design
    # The objective in the reduced problem's terms, and how much each step held it back.
    worth: float = np.inf
    pressure: Floats = field(default_factory=lambda: np.zeros(0))
    needed: Needed = field(default_factory=dict)
    # The steps at which no rule of the kind would do.
    failing: tuple[int, ...] = ()


class Ladder:
    """Its methods change nothing but the board, so two can run at once."""

    def __init__(self, problem: Problem, board: Board, deadline: Deadline) -> None:
        self.problem, self.board, self.deadline = problem, board, deadline
        self.enveloped = with_envelopes(problem)
        self.reduced = presolve.simplified(presolve.prepared(self.enveloped.problem), deadline, across_steps=False)
        self.last, columns = int(problem.columns.step.max(initial=0)), self.reduced.problem.columns
        self.whole: Ints = np.flatnonzero(columns.integer & (columns.stage != Stage.UNCERTAIN))

    def padded(self, values: Floats) -> Floats:
        """Values of the original columns, as values of those that the rules use."""
        return np.pad(values[: len(self.problem.columns)], (0, len(self.enveloped.carried)))

    def with_whole_values(self, values: Floats) -> Reduced:
        columns = self.reduced.problem.columns
        held = np.clip(np.round(self.reduced.reduced_values(self.padded(values))), columns.low, columns.high)
        fixed = presolve.fixed(self.reduced, self.whole, held[self.whole])
        return presolve.simplified(fixed, self.deadline, across_steps=False) if self.whole.size else fixed

    def _rows(self, design: Design) -> tuple[RuleRows, Shaped | None]:
        held, stage = design.held, split(design.held)
        columns = held.problem.columns
        plan = held.reduced_values(self.padded(design.shape))[columns.of(Stage.FIRST)]
        fixed_set = shaped(stage, plan, self.deadline) if stage.shaping.size else None
        scenarios = fixed_set.inner if fixed_set else stage.set_at(plan).boxed(self.deadline)
        is_level = np.isin(held.source, self.enveloped.carried) | (held.source >= len(self.problem.columns))
        stage = fixed_set.stage if fixed_set else stage
        return RuleRows(stage, scenarios, design.kind, is_level[columns.of(Stage.RECOURSE)]), fixed_set

    def attempt(self, design: Design, needed: Needed, most_rows: float) -> Trial:
        self.board.tell(f"solving for a{'n' * (not design.kind.bends)} {design.kind}")
        rows, fixed_set = self._rows(design)
        if not needed and self.last > 2 * _WINDOW and not rows.is_core.all() and rows.stage.ceiling is None:
            needed = self._needed_by_windows(rows)
        rules = RuleProgram(rows, needed)
        if rules.program.height > most_rows:
            return Trial(design, needed=needed)
        found = self._solved_once(rules)
        return self._posted(design, rules, fixed_set, found)

    def _solved_once(self, rules: RuleProgram) -> Solution:
        if rules.program.height > _INTERIOR_FROM:
            rules.program.use_interior_point()
        return rules.solve(self.deadline)

    def _needed_by_windows(self, rows: RuleRows) -> Needed:
        """Each round of added rows costs a cold solve, which is far cheaper for a window than for the whole."""
        needed, latest, times = dict[str, frozenset[int]](), dict[str, frozenset[int]](), rows.times
        for start in range(1, self.last + 1, _WINDOW):
            steps = frozenset(range(max(1, start - 2), min(start + _WINDOW + 2, self.last + 1)))
            window = RuleProgram(rows, dict.fromkeys(latest, steps), (times.first >= min(steps)) & (times.last <= max(steps)))
            self._solved_once(window)
            latest = window.needed()
            needed |= {name: needed.get(name, frozenset()) | steps for name in latest}
        return needed

    def choose_whole_values(self, shape: Floats, segment: int, nodes: int, deadline: Deadline) -> Floats | None:
        """Whole values that stay the same for `segment` steps at a time, by a search on the rule's own program."""
        self.board.tell("choosing the whole values")
        design = Design(self.reduced, shape, RuleKind(shared_steps=segment))
        rows, fixed_set = self._rows(design)
        rules, stage = RuleProgram(rows, {}), rows.stage
        low, high, step, track = (
            np.concatenate([getattr(stage.first, name), getattr(stage.recourse, name)])[rules.whole]
            for name in ("low", "high", "step", "track")
        )
        rules.program.configure(simplex_iteration_limit=3 * rules.program.width)
        runs = track * (self.last + 1) + design.kind.run_of(step)
        dive = Dive.with_runs(rules.program, lambda cutoff, _: rules.solve(deadline, cutoff), rules.whole, low, high, runs)
        found = dive.search(Solution("stopped"), nodes, 0.1)
        if self._posted(design, rules, fixed_set, found).worth == np.inf:
            return None
        columns, (plan, constant, *_) = self.reduced.problem.columns, rules.rule(found)
        values, first = np.zeros(len(columns)), columns.of(Stage.FIRST)
        values[first], values[columns.of(Stage.RECOURSE)] = plan[: len(first)], constant
        return self.reduced.original(values)

    def _posted(self, design: Design, rules: RuleProgram, fixed_set: Shaped | None, found: Solution) -> Trial:
        self.board.iterations += 1
        if not found.has_values or rules.is_far(found):
            return Trial(design, needed=rules.needed())
        if (failing := rules.failing_steps(found)).size:
            return Trial(design, needed=rules.needed(), failing=tuple(failing.tolist()))
        pressure, steps = rules.pressure(found), rules.rows.times.last
        if self.board.would_improve(found.objective * design.held.objective_scale):
            parts = rules.rule(found)
            rule = restored_rule(design.held, *(fixed_set.unshaped(*parts, Deadline()) if fixed_set else parts))
            rule = replace(rule, carried=self.enveloped.carried, carried_by=self.enveloped.carried_by)
            binding = np.flatnonzero(pressure > 1e-3 * pressure.max(initial=0)).tolist()
            limits = tuple(Limit(rules.rows.stage.label(i), int(steps[i]), float(pressure[i])) for i in binding)
            post_rule(self.problem, rule, str(design.kind), self.board, self.deadline, limits)
        return Trial(design, found.objective, np.bincount(steps, pressure, self.last + 1).astype(float), rules.needed())
