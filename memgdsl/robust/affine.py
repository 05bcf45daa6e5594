"""The best affine rule: y = intercept + gains u, each column seeing only what it may know.

The intercepts and gains join the first stage, which leaves a problem with no recourse (Ben-Tal, Goryashko,
Guslitzer and Nemirovski 2004). Any solution of it proves its first stage robust.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Matrix, beside, empty, from_entries, widened
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.counterpart import add_counterpart
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.master import Master, Scenario
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.scaling import TOLERANCE
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import TwoStage

# From this many columns on, an interior-point method beats the simplex method on these programs.
_INTERIOR_FROM = 4000


@dataclass(frozen=True)
class AffineRule:
    plan: Floats
    intercept: Floats
    gains: Matrix


def sight(stage: TwoStage, causal: bool) -> tuple[Ints, Ints]:
    """How many uncertain columns each recourse column sees, and those columns in order of time."""
    order, columns = np.argsort(stage.uncertain.step, kind="stable"), stage.recourse
    if not causal:
        return np.where(columns.integer, 0, len(order)), order
    return np.searchsorted(stage.uncertain.step[order], columns.knows_until, side="right"), order


def size(stage: TwoStage, causal: bool) -> int:
    """About how many entries the program would have."""
    uses = np.bincount(stage.on_recourse.indices, minlength=len(stage.recourse)) + 4
    return int(sight(stage, causal)[0] @ uses)


def best_affine_rule(
    stage: TwoStage, causal: bool, solver: str, gap: float, deadline: Deadline
) -> tuple[Solution, AffineRule | None]:
    """For a set that does not depend on the first stage."""
    scenarios = stage.set_at(np.zeros(len(stage.first))).boxed(deadline)
    counts, order = sight(stage, causal)
    follower, place = ragged_ranges(np.zeros(len(counts), dtype=np.int64), counts)
    rigid = _with_rule_as_first_stage(stage.with_bounds_as_rows(), follower, order[place])
    program = Program(solver, mip_rel_gap=gap)
    columns = rigid.add_first_stage(program)
    add_counterpart(program, columns, rigid, scenarios)
    if program.width > _INTERIOR_FROM:
        program.configure(solver="choose" if program.has_integers else "ipx", mip_lp_solver="ipx")
    found = solve_checked(program, deadline)
    if not scenarios.has_whole_vertices and found.status in ("optimal", "infeasible"):
        found = _over_whole_points(rigid, scenarios, solver, gap, deadline) or found
    if not found.has_values:
        return found, None
    plan, intercept, gains = np.split(
        found.values[columns], np.cumsum([len(stage.first), len(stage.recourse)])
    )
    return found, AffineRule(
        plan, intercept, from_entries(follower, order[place], gains, (len(counts), len(order)))
    )


def _with_rule_as_first_stage(stage: TwoStage, follower: Ints, seen: Ints) -> TwoStage:
    first, recourse, count = stage.first, stage.recourse, len(follower)
    known, width = len(first) + len(recourse), len(first) + len(recourse) + count

    columns = first.with_decisions(recourse.low, recourse.high, recourse.integer, recourse.label)
    free = np.full(count, np.inf)
    columns = columns.with_decisions(-free, free, free < 0, lambda i: recourse.label(int(follower[i])))
    return replace(
        stage,
        first=columns,
        recourse=recourse.take(np.zeros(0, dtype=np.int64)),
        cost=np.pad(stage.cost, (0, width - len(first))),
        first_rows=replace(stage.first_rows, matrix=widened(stage.first_rows.matrix, width)),
        set_first=widened(stage.set_first, width),
        on_first=widened(beside([stage.on_first, stage.on_recourse]), width),
        on_products=beside([stage.on_products, stage.on_recourse[:, follower]]),
        factors=np.vstack([stage.factors, np.column_stack([seen, known + np.arange(count)])]),
        on_recourse=empty(len(stage.limit), 0),
    )


def _over_whole_points(
    rigid: TwoStage, scenarios: Polytope, solver: str, gap: float, deadline: Deadline
) -> Solution | None:
    """The rule need hold only at a set's whole points, so add each row's worst until none is broken."""
    master = Master(rigid, solver, gap)
    for direction in np.vstack([np.eye(len(scenarios.columns)), -np.eye(len(scenarios.columns))]):
        master.add(Scenario.frozen(scenarios.furthest(direction, deadline), rigid))
    while True:
        found = master.solve(deadline)
        if found.status != "optimal":
            return None
        plan = found.values[master.plan]
        rows = rigid.recourse_at(plan)
        broken = np.flatnonzero(scenarios.support(rows.on_uncertain, deadline) > rows.limit + 0.1 * TOLERANCE)
        points = [scenarios.furthest(rows.on_uncertain[[row]].toarray()[0], deadline) for row in broken]
        known = len(master.scenarios)
        for point in points:
            if not master.holds(point, plan):
                master.add(Scenario.frozen(point, rigid))
        if len(master.scenarios) == known:
            return None if points else found
