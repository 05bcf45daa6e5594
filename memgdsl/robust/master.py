"""The master problem: one copy of the recourse for each scenario so far. Its value is a valid bound."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, empty, entries, filled, greatest_by
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Limit
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.two_stage import TwoStage, names_of


@dataclass(frozen=True, eq=False)
class Scenario:
    """The scenario `offset + slope @ plan`, which moves with the first stage where the set does."""

    offset: Floats
    slope: Matrix

    @staticmethod
    def frozen(values: Floats, stage: TwoStage) -> Scenario:
        return Scenario(values, empty(len(values), len(stage.first)))

    def at(self, plan: Floats) -> Floats:
        return np.asarray(self.offset + self.slope @ plan)


class Master:
    def __init__(self, stage: TwoStage, solver: str, gap: float) -> None:
        self.stage, self.program = stage, Program(solver, mip_rel_gap=gap)
        self.plan = stage.add_first_stage(self.program)
        self.scenarios: list[Scenario] = []
        self._copies: list[tuple[Ints, Ints]] = []
        if stage.shaping.size:
            self._witness = stage.keep_set_occupied(self.program, self.plan)

    def add(self, scenario: Scenario) -> None:
        stage, columns = self.stage, self.stage.recourse
        self.scenarios.append(scenario)
        prefix = f"scenario{len(self.scenarios)}."
        response = self.program.add_columns(
            len(columns), columns.low, columns.high, 0, columns.integer, names_of(columns.label, prefix)
        )
        on_plan = Matrix(stage.on_first_at(scenario.offset) + stage.on_uncertain @ scenario.slope)
        limit = stage.limit - stage.on_uncertain @ scenario.offset
        rows = self.program.add_rows(
            [(on_plan, self.plan), (stage.on_recourse, response)],
            high=limit,
            names=names_of(stage.label, prefix),
        )

        self._copies.append((rows, response))

    def limits(self, found: Solution) -> tuple[Limit, ...]:
        """The rows and the bounds of the recourse that have a price in some scenario."""
        if not len(found.row_duals) or not self._copies:
            return ()
        stage, columns = self.stage, self.stage.recourse
        on_rows = sum(-found.row_duals[rows] for rows, _ in self._copies) * (
            stage.recourse_at(found.values[self.plan]).on_ceiling == 0
        )
        on_columns = np.sum([found.column_duals[response] for _, response in self._copies], axis=0)
        row, column, _ = entries(stage.on_recourse)
        steps = greatest_by(row, columns.step[column], len(stage.limit), 0)
        limits = [
            Limit(stage.label(i), int(steps[i]), float(on_rows[i]))
            for i in np.flatnonzero(on_rows > 1e-6).tolist()
        ]
        for i in np.flatnonzero(np.abs(on_columns) * (columns.high - columns.low < np.inf) > 1e-6).tolist():
            label = replace(
                columns.label(i), name=columns.label(i).name + (".upper" if on_columns[i] < 0 else ".lower")
            )
            limits.append(Limit(label, int(columns.step[i]), abs(float(on_columns[i]))))
        return tuple(limits)

    def add_witness_recourse(self) -> None:
        """Ask for a recourse in at least one scenario of the plan's own choosing."""
        stage, columns = self.stage, self.stage.recourse
        linear = np.flatnonzero(filled(stage.on_products) == 0)
        response = self.program.add_columns(
            len(columns), columns.low, columns.high, 0, columns.integer, names_of(columns.label, "witness.")
        )
        parts = [
            (stage.on_first[linear], self.plan),
            (stage.on_uncertain[linear], self._witness),
            (stage.on_recourse[linear], response),
        ]
        self.program.add_rows(
            parts, high=stage.limit[linear], names=lambda i: f"witness.{stage.label(int(linear[i])).name}"
        )

    def holds(self, values: Floats, plan: Floats) -> bool:
        return any(np.allclose(known.at(plan), values, rtol=1e-9, atol=1e-7) for known in self.scenarios)

    def restrict(self, matrix: Matrix, limit: Floats) -> None:
        self.program.add_rows([(matrix, self.plan)], high=limit)

    def solve(self, deadline: Deadline) -> Solution:
        return solve_checked(self.program, deadline)

    def far_plan(self, start: Floats, reach: float, deadline: Deadline) -> tuple[Floats, Floats] | None:
        """For an unbounded master: a plan whose objective is `reach` lower than at `start`, and the ray to it."""
        ray = self.program.ray(deadline)
        if ray is None:
            return None
        program, floor = self.program, float(self.stage.cost @ start[self.plan]) - reach
        row = program.add_row(self.stage.cost, self.plan, low=floor)
        try:
            found = solve_checked(program, deadline, must_finish=True)
        finally:
            program.set_limits(row, -np.inf, np.inf)
        return (found.values[self.plan], ray[self.plan]) if found.has_values else None
