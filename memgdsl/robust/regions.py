"""Scenarios for a set that depends on the first stage.

A frozen scenario is no valid cut, since the next plan may exclude it. So a scenario moves with the plan,
keeping tight the rows of the set that it lies on. It is in the set throughout a polyhedral region of
plans, and is a valid cut there; the plans outside that region are searched separately.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.diagnostics import model_error
from memgdsl.matrices import (
    Floats,
    Matrix,
    diagonal,
    empty,
    entries,
    filled,
    from_entries,
    greatest_by,
    picking,
    stacked,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.master import Scenario
from memgdsl.robust.program import Program
from memgdsl.robust.two_stage import TwoStage

# A plan counts as outside a region when it is this far beyond it, which the solvers can tell.
_MARGIN = 1e-5
_TIGHT = 1e-6


@dataclass(frozen=True, eq=False)
class Region:
    """The plans with `matrix @ plan <= limit`."""

    matrix: Matrix
    limit: Floats

    @staticmethod
    def everywhere(stage: TwoStage) -> Region:
        return Region(empty(0, len(stage.first)), np.zeros(0))

    def within(self, other: Region) -> Region:
        return Region(stacked([self.matrix, other.matrix]), np.concatenate([self.limit, other.limit]))

    def outside(self) -> list[Region]:
        """Regions that do not overlap, and together hold every plan outside this one."""
        return [
            Region(self.matrix[:i], self.limit[:i]).within(
                Region(-self.matrix[[i]], -self.limit[[i]] - _MARGIN)
            )
            for i in range(len(self.limit))
        ]


def must_freeze(stage: TwoStage) -> bool:
    """A moving scenario times a decision is not linear. Over whole plans, frozen ones do as well."""
    moving = stage.factors[
        stage.dependent[stage.factors[:, 0]] & ~stage.uncertain.integer[stage.factors[:, 0]]
    ]
    if len(moving) and not stage.first.integer[stage.shaping].all():
        value, decision = stage.uncertain.label(int(moving[0, 0])), stage.first.label(int(moving[0, 1]))
        message = (
            f"`{value.name}` multiplies `{decision.name}`, but its own set depends on continuous decisions"
        )
        hint = "make the product an uncertain value of its own, or make the decisions that shape the set `integer`"
        raise model_error(message, value.span, hint)
    return bool(len(moving))


def moving_scenario(stage: TwoStage, plan: Floats, values: Floats, deadline: Deadline) -> Scenario:
    moving = np.flatnonzero(stage.dependent & ~stage.uncertain.integer)
    if not moving.size or must_freeze(stage):
        return Scenario.frozen(values, stage)
    matrix, on_plan, limit = stage.set_with_bounds(stage.dependent)
    tight = np.flatnonzero(
        (limit - matrix @ values - on_plan @ plan <= _TIGHT) & (filled(matrix[:, moving]) > 0)
    )
    # More rows may be tight than can stay so. Pushing against them all shows which give way last.
    normals, program = matrix[tight][:, moving], Program(presolve="off")
    push = np.random.default_rng(0).uniform(1, 2, len(tight)) @ normals
    change = program.add_columns(len(moving), cost=-push)
    shift = np.zeros(len(plan))
    shift[stage.shaping] = _inward(on_plan[tight][:, stage.shaping], normals, deadline)
    program.add_rows([(normals, change)], high=-(on_plan[tight] @ shift))
    found = program.solve(deadline)
    held = tight[np.abs(found.row_duals) > 1e-9] if found.has_values else tight
    slope = np.linalg.lstsq(
        matrix[held][:, moving].toarray(), -on_plan[held][:, stage.shaping].toarray(), rcond=None
    )[0]
    row, column = np.nonzero(np.abs(slope) > 1e-10)
    sparse_slope = from_entries(
        moving[row], stage.shaping[column], slope[row, column], (len(values), len(plan))
    )
    return Scenario(values - sparse_slope @ plan, sparse_slope)


def _inward(on_plan: Matrix, normals: Matrix, deadline: Deadline) -> Floats:
    """A change of plan, in general position, that leaves room between the tight rows."""
    program = Program(presolve="off")
    wanted = np.random.default_rng(1).uniform(-0.1, 0.1, on_plan.shape[1])
    shift, change = (
        program.add_columns(on_plan.shape[1], wanted - 1, wanted + 1),
        program.add_columns(normals.shape[1]),
    )
    room = program.add_columns(normals.shape[0], 0, 0.05, -1.0)
    program.add_rows([(on_plan, shift), (normals, change), (diagonal(np.ones(len(room))), room)], high=0)
    return program.solve(deadline).values[shift]


def validity(stage: TwoStage, scenario: Scenario, within: Region, deadline: Deadline) -> Region:
    """The fewest rows that a plan within a region must meet for the scenario to lie in its set."""
    matrix, on_plan, limit = stage.set_with_bounds(stage.dependent)
    rows = Matrix(matrix @ scenario.slope + on_plan)
    row, _, value = entries(rows)
    size = greatest_by(row, np.abs(value), len(limit), 0)
    kept = np.flatnonzero(size > 1e-9)
    dense = (
        np.column_stack([rows[kept][:, stage.shaping].toarray(), (limit - matrix @ scenario.offset)[kept]])
        / size[kept, None]
    )
    dense = dense[np.unique(np.round(dense, 8) + 0.0, axis=0, return_index=True)[1]]
    dense[np.abs(dense) < 1e-10] = 0
    candidates = Region(
        Matrix(Matrix(dense[:, :-1]) @ picking(stage.shaping, len(stage.first))), dense[:, -1]
    )
    program = Program(presolve="off")
    plan = program.add_columns(len(stage.first), stage.first.low, stage.first.high)
    local = stage.first_rows.take(np.flatnonzero(filled(stage.first_rows.matrix[:, stage.shaping])))
    program.add_rows([(local.matrix, plan)], local.low, local.high)
    program.add_rows([(within.matrix, plan)], high=within.limit)
    program.set_integer(stage.keep_set_occupied(program, plan), False)
    numbers, needed = program.add_rows([(candidates.matrix, plan)], high=candidates.limit), []
    for i in range(len(numbers)):
        program.set_limits(numbers[[i]], -np.inf, candidates.limit[i] + 1)
        program.set_costs(stage.shaping, -dense[i, :-1])
        is_needed = -program.solve(deadline).objective > candidates.limit[i] + 0.1 * _MARGIN
        program.set_limits(numbers[[i]], -np.inf, candidates.limit[i] if is_needed else np.inf)
        needed += [i] if is_needed else []
    return Region(candidates.matrix[np.array(needed, dtype=np.int64)], candidates.limit[needed])
