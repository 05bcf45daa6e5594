"""The elastic form of the recourse, which both reformulations start from.

For a scenario u, let  s(u) = min { s : matrix y + on_uncertain u - s <= limit },  with y free and its
bounds among the rows. A recourse exists, at a cost under the ceiling, exactly when s(u) <= 0. The
multipliers of this program are non-negative and add up to one, so none needs a guessed bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Matrix,
    activity,
    empty,
    entries,
    filled,
    greatest_by,
    stacked,
    transposed,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import Recourse, bounds_as_rows, names_of


@dataclass(frozen=True)
class Elastic:
    columns: Columns
    matrix: Matrix
    on_uncertain: Matrix
    limit: Floats
    label: Callable[[int], Label]


def elastic_form(recourse: Recourse, scenarios: Polytope, pattern: Floats) -> Elastic:
    """The continuous recourse that is left when the whole columns have the values in `pattern`."""
    columns, limit = recourse.columns, recourse.limit
    limit = limit - recourse.on_recourse[:, np.flatnonzero(columns.integer)] @ pattern
    free = np.flatnonzero(~columns.integer)
    columns, matrix = columns.take(free), recourse.on_recourse[:, free]
    low, high = _bounds(columns, matrix, recourse.on_uncertain, limit)
    # A pair of opposite bounds would keep s(u) at zero, and so hide how much room a scenario leaves.
    is_fixed = np.abs(high - low) <= 1e-9
    limit = limit - matrix @ np.where(is_fixed, low, 0)
    low, high = np.where(is_fixed, low, columns.low), np.where(is_fixed, low, columns.high)
    most = activity(matrix, np.where(is_fixed, 0, low), np.where(is_fixed, 0, high))[1]
    most += activity(recourse.on_uncertain, scenarios.columns.low, scenarios.columns.high)[1]
    rows = np.flatnonzero(most > limit + 1e-9)
    used = np.flatnonzero(~is_fixed & (np.bincount(matrix[rows].indices, minlength=len(free)) > 0))
    bounds, bound_limit, bound_label, _ = bounds_as_rows(columns.take(used))

    def label(i: int) -> Label:
        return recourse.label(int(rows[i])) if i < len(rows) else bound_label(i - len(rows))

    on_uncertain = stacked([recourse.on_uncertain[rows], empty(len(bound_limit), len(scenarios.columns))])
    return Elastic(
        columns.take(used),
        stacked([matrix[rows][:, used], bounds]),
        on_uncertain,
        np.concatenate([limit[rows], bound_limit]),
        label,
    )


def _bounds(columns: Columns, matrix: Matrix, on_uncertain: Matrix, limit: Floats) -> tuple[Floats, Floats]:
    row, column, value = entries(matrix)
    is_single = ((filled(matrix) == 1) & (filled(on_uncertain) == 0))[row]
    upper, lower, bound = is_single & (value > 0), is_single & (value < 0), limit[row] / value
    high = np.minimum(columns.high, -greatest_by(column[upper], -bound[upper], len(columns), -np.inf))
    return np.maximum(columns.low, greatest_by(column[lower], bound[lower], len(columns), -np.inf)), high


def add_multipliers(program: Program, elastic: Elastic, prefix: str) -> Ints:
    """The feasible set of the dual."""
    weights = program.add_columns(len(elastic.limit), 0, 1, names=names_of(elastic.label, f"{prefix}dual."))
    program.add_rows(
        [(transposed(elastic.matrix), weights)], 0, 0, names_of(elastic.columns.label, f"{prefix}stationary.")
    )
    program.add_row(1.0, weights, 1, 1, f"{prefix}duals_sum_to_one")
    return weights


def extremes(program: Program, directions: Matrix, columns: Ints, deadline: Deadline) -> Floats:
    """The greatest value of each row of `directions` over a linear program's feasible set."""
    most = np.zeros(directions.shape[0])
    for row in np.flatnonzero(filled(directions)):
        program.set_costs(columns, -directions[[row]].toarray()[0])
        most[row] = -program.solve(deadline).objective
    program.set_costs(columns, 0.0)
    return most
