"""Solves for compact rules, and posts each that passes the check and improves on the last."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from memgdsl.diagnostics import Diagnostic
from memgdsl.matrices import Floats, Ints, Problem, Stage
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.helper import HelperEnded
from memgdsl.robust.outcome import Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.proofs import post_rule
from memgdsl.robust.rule import restored_rule, restored_table
from memgdsl.robust.shapes import Shaped, shaped
from memgdsl.robust.stepwise.compact import Needed, Parts, RuleProgram
from memgdsl.robust.stepwise.diving import Dive
from memgdsl.robust.stepwise.envelopes import with_envelopes
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.grids import gridded
from memgdsl.robust.stepwise.rule_rows import RuleRows, Setting
from memgdsl.robust.stepwise.signals import signal_of
from memgdsl.robust.stepwise.staged import is_affordable, solve_by_stages
from memgdsl.robust.stepwise.sweeping import Sweep, can_sweep, sweep
from memgdsl.robust.table import Table
from memgdsl.robust.two_stage import split


@dataclass(frozen=True)
class Design:
    """A problem with its whole values fixed, a plan that gives the set its shape, and a kind of rule."""

    held: Reduced
    shape: Floats
    kind: RuleKind
    # A plan that has those whole values.
    values: Floats


@dataclass(frozen=True)
class Trial:
    design: Design
    # The objective in the reduced problem's terms, and how much each step held it back.
    worth: float = np.inf
    pressure: Floats = field(default_factory=lambda: np.zeros(0))
    needed: Needed = frozenset()
    # The steps at which no rule of the kind would do.
    failing: tuple[int, ...] = ()
    swept: Sweep | None = None


class Ladder:
    """Its methods change nothing but the board, so two can run at once."""

    def __init__(self, problem: Problem, board: Board, deadline: Deadline) -> None:
        self.problem, self.board, self.deadline = problem, board, deadline
        self.enveloped = with_envelopes(problem)
        self.reduced = presolve.simplified(
            presolve.prepared(self.enveloped.problem), deadline, across_steps=False
        )
        self.last, columns = int(problem.columns.step.max(initial=0)), self.reduced.problem.columns
        self.whole: Ints = np.flatnonzero(columns.integer & (columns.stage != Stage.UNCERTAIN))

    def padded(self, values: Floats) -> Floats:
        """Values of the original columns, as values of those that the rules use."""
        return np.pad(values[: len(self.problem.columns)], (0, len(self.enveloped.carried)))

    def design(self, values: Floats, shape: Floats, kind: RuleKind) -> Design:
        columns = self.reduced.problem.columns
        held = np.clip(np.round(self.reduced.reduced_values(self.padded(values))), columns.low, columns.high)
        fixed = presolve.fixed(self.reduced, self.whole, held[self.whole])
        fixed = presolve.simplified(fixed, self.deadline, across_steps=False) if self.whole.size else fixed
        return Design(fixed, shape, kind, values)

    def _setting(self, design: Design) -> tuple[Setting, Shaped | None]:
        held, stage, plan = design.held, split(design.held), self._plan(design)
        is_level = np.isin(held.source, self.enveloped.carried) | (held.source >= len(self.problem.columns))
        is_level = is_level[held.problem.columns.of(Stage.RECOURSE)]
        if design.kind.grid and (signal := signal_of(stage)):
            laid = gridded(stage, signal, design.kind.grid, design.kind.memory, self.deadline)
            return Setting.of(laid.stage, laid.scenarios, is_level, laid), None
        fixed_set = shaped(stage, plan, self.deadline) if stage.shaping.size else None
        scenarios = fixed_set.inner if fixed_set else stage.set_at(plan).boxed(self.deadline)
        return Setting.of(fixed_set.stage if fixed_set else stage, scenarios, is_level), fixed_set

    def _plan(self, design: Design) -> Floats:
        return design.held.reduced_plan(self.padded(design.shape))

    def attempt(self, design: Design, needed: Needed, most_rows: float) -> Trial:
        """The best first stage and rule, in one program."""
        self.board.tell(
            f"solving for a{'n' * (not design.kind.bends and not design.kind.grid)} {design.kind}"
        )
        setting, fixed_set = self._setting(design)
        if setting.gridded and not is_affordable(setting, design.kind):
            return Trial(design, needed=needed)
        rules = RuleProgram(RuleRows(setting, design.kind), needed)
        if setting.gridded and design.kind.shared_steps == 1:
            return self._judged(design, rules, fixed_set, self._solved_table(rules))
        if rules.program.height > most_rows:
            return Trial(design, needed=needed)
        return self._judged(design, rules, fixed_set, rules.solve_cold(self.deadline))

    def _solved_table(self, rules: RuleProgram) -> Solution:
        try:
            return solve_by_stages(rules, self.board.wanted_gap, self.deadline)
        except HelperEnded:
            message = "the process that solved a table was killed, so the answer may be further from the best"
            warning = Diagnostic(message, severity="warning", hint="memory may have run out")
            self.board.diagnostics += [] if warning in self.board.diagnostics else [warning]
            return Solution("failed")

    def attempt_by_windows(
        self, design: Design, earlier: Sweep | None, limits: tuple[Limit, ...]
    ) -> Trial | None:
        """A rule for the design's own plan, or None if the problem does not fall into windows."""
        self.board.tell(f"sweeping for a{'n' * (not design.kind.bends)} {design.kind}")
        setting, fixed_set = self._setting(design)
        stage, plan, program = setting.stage, self._plan(design), Program()
        if not can_sweep(setting) or stage.ceiling is not None:
            return None
        own = stage.add_first_stage(program)
        program.set_bounds(own[: len(plan)], plan, plan)
        program.set_costs(np.unique(fixed_set.span[fixed_set.span >= 0]) if fixed_set else own[:0], 1.0)
        found = program.solve(self.deadline)
        if not found.has_values:
            return Trial(design)
        self.board.iterations += 1
        swept = sweep(setting, design.kind, found.values, earlier, self.deadline)
        worth = float(stage.cost @ found.values + stage.constant)
        is_proved = swept.parts is not None and self._post(design, swept.parts, fixed_set, worth, limits)
        return Trial(design, worth if is_proved else np.inf, needed=swept.needed, swept=swept)

    def choose_whole_values(
        self, shape: Floats, segment: int, nodes: int, deadline: Deadline
    ) -> Floats | None:
        """Whole values that stay the same for `segment` steps at a time, by a search on the rule's own program."""
        self.board.tell("choosing the whole values")
        design = Design(self.reduced, shape, RuleKind(shared_steps=segment), shape)
        setting, fixed_set = self._setting(design)
        rules, stage = RuleProgram(RuleRows(setting, design.kind), Needed()), setting.stage
        low, high, step, track = (
            np.concatenate([getattr(stage.first, name), getattr(stage.recourse, name)])[rules.whole]
            for name in ("low", "high", "step", "track")
        )
        rules.program.configure(simplex_iteration_limit=3 * rules.program.width)
        runs = track * (self.last + 1) + design.kind.run_of(step)
        dive = Dive.with_runs(
            rules.program, lambda cutoff, _: rules.solve(deadline, cutoff), rules.whole, low, high, runs
        )
        found = dive.search(Solution("stopped"), nodes, 0.1)
        if self._judged(design, rules, fixed_set, found).worth == np.inf:
            return None
        columns, (plan, constant, *_) = self.reduced.problem.columns, rules.rule(found)
        values, first = np.zeros(len(columns)), columns.of(Stage.FIRST)
        values[first], values[columns.of(Stage.RECOURSE)] = plan[: len(first)], constant
        return self.reduced.original(values)

    def _judged(self, design: Design, rules: RuleProgram, fixed_set: Shaped | None, found: Solution) -> Trial:
        self.board.iterations += 1
        trial, rows = Trial(design, needed=rules.families), rules.rows
        if not found.has_values or rules.is_far(found):
            return trial
        if (failing := rules.failing_steps(found)).size:
            return replace(trial, failing=tuple(failing.tolist()))
        pressure = rules.pressure(found)
        binding = np.flatnonzero(pressure > 1e-3 * pressure.max(initial=0)).tolist()
        limits = tuple(
            Limit(rows.stage.label(rows.source[i]), int(rows.step[i]), float(pressure[i])) for i in binding
        )
        if not self._post(design, rules.rule(found), fixed_set, found.objective, limits, rules.table(found)):
            return trial
        return replace(
            trial,
            worth=found.objective,
            pressure=np.bincount(rows.step, pressure, self.last + 1).astype(float),
        )

    def _post(
        self,
        design: Design,
        parts: Parts,
        fixed_set: Shaped | None,
        worth: float,
        limits: tuple[Limit, ...],
        table: Table | None = None,
    ) -> bool:
        if not self.board.would_improve(worth * design.held.objective_scale):
            return True
        plan, constant, gains, watched, knot = fixed_set.unshaped(*parts, Deadline()) if fixed_set else parts
        size = len(design.held.problem.columns.of(Stage.FIRST))
        rule = restored_rule(design.held, plan[:size], constant, gains, watched, knot)
        rule = replace(rule, table=table and restored_table(design.held, table))
        rule = replace(rule, carried=self.enveloped.carried, carried_by=self.enveloped.carried_by)
        return post_rule(self.problem, rule, str(design.kind), self.board, self.deadline, limits)
