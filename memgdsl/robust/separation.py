"""Decides exactly whether a first stage has a recourse in every scenario, at a cost under its ceiling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, entries, filled
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.elastic import elastic_form
from memgdsl.robust.reformulations import WorstCaseProgram
from memgdsl.robust.scaling import TOLERANCE
from memgdsl.robust.search import Tester, Trial, climb, worst_first
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import Recourse
from memgdsl.robust.vertices import extreme_points

# Listing is chosen while the points times the rows stay under this.
_LISTING_EFFORT = 4_000_000
_MOST_LISTED = 12_000
# From this many columns, the relaxation is worth solving first, by an interior-point method.
_RELAXATION_FIRST = 2000


class Stalled(Exception):
    """Rounding keeps the solver from getting any further."""


@dataclass(frozen=True)
class Finding:
    """The worst scenarios found. With a `proof`, no other is worse than the first of them."""

    trials: list[Trial]
    proof: str | None = None


def _harm(recourse: Recourse) -> Ints:
    _, column, value = entries(recourse.on_uncertain)
    width = recourse.on_uncertain.shape[1]
    rises, falls = (np.bincount(column, side, width) > 0 for side in (value > 0, value < 0))
    return rises.astype(np.int64) - falls


def listed_worst_case(tester: Tester, scenarios: Polytope) -> Finding | None:
    """Try every point that could be the worst, if there are few. A convex function peaks at a vertex."""
    recourse = tester.recourse
    has_patterns = recourse.columns.integer.any()
    if has_patterns and not scenarios.columns.integer.all():
        return None
    most = (
        100
        if has_patterns
        else min(_MOST_LISTED, _LISTING_EFFORT // max(1, len(recourse.limit) + len(recourse.columns)))
    )
    points = extreme_points(scenarios, _harm(recourse), most, tester.deadline)
    if points is None or not len(points):
        return None
    return Finding(worst_first(map(tester, points))[:20], "enumeration")


def worst_for_rigid_rows(tester: Tester, scenarios: Polytope) -> list[Trial]:
    """For each row with no recourse in it that some scenario breaks, that scenario."""
    recourse = tester.recourse
    rigid = recourse.take(np.flatnonzero(filled(recourse.on_recourse) == 0))
    excess = scenarios.support(rigid.on_uncertain, tester.deadline) - rigid.limit
    broken = np.argsort(-excess, kind="stable")[: min(20, int((excess > TOLERANCE).sum()))]
    return worst_first(
        tester(scenarios.furthest(rigid.on_uncertain[[row]].toarray()[0], tester.deadline)) for row in broken
    )


def counterexample(
    tester: Tester, scenarios: Polytope, known: list[Trial], allowance: float, reformulation: str, solver: str
) -> Trial | None:
    """A scenario with no recourse that costs at most `allowance` beyond the ceiling, or None if there is none.

    Whole recourse values are handled by nested generation: a scenario that defeats all the patterns
    so far either has no recourse at all, or gives one more pattern.
    """
    deadline, whole = tester.deadline, tester.recourse.columns.integer
    recourse = tester.recourse.raised(allowance).take(np.flatnonzero(filled(tester.recourse.on_recourse)))
    worst_case = WorstCaseProgram(scenarios, reformulation, bool(whole.any()), solver)
    worst_case.program.set_bounds(worst_case.violation, 2 * TOLERANCE, np.inf)
    worst_case.program.configure(mip_rel_gap=0.05 if whole.any() else 1.0)
    patterns: list[Floats] = []
    trial = known[0]
    while True:
        pattern = np.round(trial.response[whole])
        if any(np.array_equal(pattern, earlier) for earlier in patterns):
            raise Stalled
        patterns.append(pattern)
        elastic = elastic_form(recourse, scenarios, pattern)
        if not len(elastic.limit):
            return None
        worst_case.add(elastic, deadline)
        scenario = _confirmed(worst_case, deadline)
        if scenario is None:
            return None
        trial = tester(np.clip(scenario, scenarios.columns.low, scenarios.columns.high))
        if trial.violation > TOLERANCE or trial.extra_cost > allowance:
            return climb(trial, tester, scenarios)


def _relaxed_peak(worst_case: WorstCaseProgram, deadline: Deadline) -> float:
    program, whole = worst_case.program, worst_case.program.integers
    program.set_integer(whole, False)
    program.set_bounds(worst_case.violation, -1, np.inf)
    program.configure(solver="ipx")
    try:
        return -program.solve(deadline).objective
    finally:
        program.configure(solver="choose", mip_lp_solver="ipx")
        program.set_bounds(worst_case.violation, 2 * TOLERANCE, np.inf)
        program.set_integer(whole, True)


def _confirmed(worst_case: WorstCaseProgram, deadline: Deadline) -> Floats | None:
    """A scenario that is still a solution with the binaries exactly whole."""
    program = worst_case.program
    if (
        program.width > _RELAXATION_FIRST
        and program.solver == "highs"
        and _relaxed_peak(worst_case, deadline) < 2 * TOLERANCE
    ):
        return None
    while True:
        found = program.attempt(deadline)
        if found.status == "infeasible":
            return None
        if not found.has_values:
            raise OutOfTime if found.status == "stopped" else Stalled
        held = program.solve_with_whole_values_held(found.values, deadline) if program.has_integers else found
        if held.has_values:
            return worst_case.scenario(held.values)
        chosen = np.round(found.values[program.integers])
        program.add_row(1 - 2 * chosen, program.integers, low=1 - chosen.sum())
