"""Proves that a robust plan stays robust however far it moves along a ray.

Write the plan as (1 - τ) x + τ r, scale every constant by 1 - τ, and let the adversary also choose τ in
[0, 1]. Each τ < 1 is a scaled copy of the problem at one point of the ray, and τ = 1 is their limit.
Where the ray does not move the set, convexity leaves only that limit to check.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import Columns, Floats, Matrix, beside, stacked
from memgdsl.robust import separation
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.scaling import TOLERANCE, TYPICAL
from memgdsl.robust.search import Tester
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import Recourse, TwoStage, bounds_as_rows


def holds_along(stage: TwoStage, plan: Floats, ray: Floats, solver: str, deadline: Deadline) -> bool:
    ray = ray * TYPICAL / np.abs(ray).max()
    if not np.abs(stage.set_first @ ray).max(initial=0) > 1e-9:
        return _always_has_recourse(_limit(stage, ray), stage.set_at(plan), solver, deadline)
    if stage.recourse.integer.any() or stage.uncertain.integer.any() or len(stage.factors):
        return False
    return _always_has_recourse(*_blended(stage.with_bounds_as_rows(), plan, ray), solver, deadline)


def _limit(stage: TwoStage, ray: Floats) -> Recourse:
    columns = stage.recourse
    low, high = (np.where(np.isinf(bound), bound, 0) for bound in (columns.low, columns.high))
    cone = replace(columns, low=low, high=high, integer=np.zeros(len(columns), dtype=bool))
    constants_dropped = replace(
        stage, recourse=cone, limit=0 * stage.limit, on_uncertain=0 * stage.on_uncertain, ceiling=None
    )
    return constants_dropped.recourse_at(ray)


def _blended(stage: TwoStage, plan: Floats, ray: Floats) -> tuple[Recourse, Polytope]:
    bounds, bound_limit, _, free = bounds_as_rows(stage.uncertain)
    limit = np.concatenate([stage.set_limit - stage.set_first @ plan, bound_limit])
    on_share = limit + np.concatenate([stage.set_first @ ray, np.zeros(len(bound_limit))])
    scenarios = Polytope(
        _with_share(free),
        beside([stacked([stage.set_uncertain, bounds]), Matrix(on_share[:, None])]),
        limit,
        lambda _: Label("set"),
    )
    recourse = replace(stage, ceiling=None).recourse_at(plan)
    on_share = recourse.limit + stage.on_first @ ray
    return replace(
        recourse, on_uncertain=beside([recourse.on_uncertain, Matrix(on_share[:, None])])
    ), scenarios


def _with_share(columns: Columns) -> Columns:
    longer = columns.take(np.append(np.arange(len(columns)), 0))
    longer.low[-1], longer.high[-1] = 0, 1
    return longer


def _always_has_recourse(recourse: Recourse, scenarios: Polytope, solver: str, deadline: Deadline) -> bool:
    tester, scenarios = Tester(recourse, deadline), scenarios.boxed(deadline)
    first = tester(scenarios.furthest(np.ones(len(scenarios.columns)), deadline))
    if first.violation > TOLERANCE or separation.worst_for_rigid_rows(tester, scenarios):
        return False
    if listed := separation.listed_worst_case(tester, scenarios):
        return listed.trials[0].violation <= TOLERANCE
    return separation.counterexample(tester, scenarios, [first], 0.0, "auto", solver) is None
