"""Makes a problem smaller without changing its answer, for free recourse and for causal rules alike.

Every step expresses some columns as affine functions of the others, using nothing that such a column
could not know. So a solution or a rule for the smaller problem gives one for the original.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Floats,
    Ints,
    Mask,
    Matrix,
    Problem,
    Rows,
    Stage,
    activity,
    diagonal,
    empty,
    entries,
    filled,
    from_entries,
    greatest_by,
    picking,
    stacked,
    transposed,
)
from memgdsl.robust import scaling
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import tightened

CEILING = "worst_cost"
_CANCELLED = 1e-11
_SMALLEST_PIVOT = 1e-3
_SCATTER = 648_391


@dataclass(frozen=True)
class Reduced:
    """A problem that minimises, whose objective holds first-stage columns only."""

    problem: Problem
    # The original columns are `restore @ columns + offset`.
    restore: Matrix
    offset: Floats
    # The original objective is `objective_scale` times this one.
    objective_scale: float
    # The original of each column, or -1 for the one that stands for the worst cost.
    source: Ints
    # How the original columns move as uncertain ones leave the worst values at which they were fixed.
    drift: Matrix

    @property
    def ceiling(self) -> int | None:
        found = np.flatnonzero(self.source < 0)
        return int(found[0]) if found.size else None

    def reduced_values(self, original: Floats) -> Floats:
        """The values of the columns that remain, from those of the original ones."""
        kept, values = np.flatnonzero(self.source >= 0), np.zeros(len(self.source))
        values[kept] = original[self.source[kept]] / self.restore[self.source[kept]][:, kept].diagonal()
        return values

    def reduced_plan(self, original: Floats) -> Floats:
        """The same, for the first stage alone."""
        return self.reduced_values(original)[self.problem.columns.of(Stage.FIRST)]

    def original_plan(self, plan: Floats) -> Floats:
        """The original columns for a first stage, with the others that remain at zero."""
        values = np.zeros(len(self.source))
        values[self.problem.columns.of(Stage.FIRST)] = plan
        return self.original(values)

    def original(self, values: Floats) -> Floats:
        return np.asarray(self.restore @ self.problem.columns.with_products(values) + self.offset)


def prepared(problem: Problem, scale: bool = True) -> Reduced:
    """Scale a problem, and move the uncertain part of its objective into a row."""
    count, objective = len(problem.columns), problem.objective
    scales = scaling.column_scales(problem) if scale else np.ones(count)
    scaled = scaling.with_scaled_columns(problem, scales)
    cost = objective.sign * scaled.objective.cost
    sizes = np.abs(cost[cost != 0]) / np.where(problem.columns.integer[cost != 0], scaling.TYPICAL, 1)
    size = 2.0 ** np.round(np.median(np.log2(sizes))) if sizes.size and scale else 1.0
    least = replace(objective, cost=cost / size, constant=objective.sign * objective.constant / size, sign=1)
    scaled, source = replace(scaled, objective=least), np.arange(count)
    if cost[problem.columns.stage != Stage.FIRST].any():
        scaled, source = _with_ceiling(scaled), np.append(source, -1)
    restore = picking(np.arange(count), len(scaled.columns), scales)
    return Reduced(
        scaling.with_scaled_rows(scaled) if scale else scaled,
        restore,
        np.zeros(count),
        objective.sign * size,
        source,
        empty(count, count),
    )


def _with_ceiling(problem: Problem) -> Problem:
    old, objective = problem.columns, problem.objective
    is_later = old.stage != Stage.FIRST
    label = Label(CEILING, objective.label.span)
    columns = old.with_decisions(
        np.array([-np.inf]), np.array([np.inf]), np.zeros(1, dtype=bool), lambda _: label
    )
    matrix = Matrix(np.append(objective.cost * is_later, -1.0)[None, :])
    row = Rows(matrix, np.array([-np.inf]), np.zeros(1), np.zeros(1, dtype=bool), lambda _: objective.label)
    return Problem(
        columns,
        problem.rows.followed_by(row),
        replace(objective, cost=np.append(objective.cost * ~is_later, 1.0)),
    )


def simplified(
    reduced: Reduced, deadline: Deadline, causal: bool = True, across_steps: bool = True
) -> Reduced:
    """Apply every reduction until none does more. Equalities that link steps stay unless `across_steps`."""
    reduced = _without_idle_rows(_fix_forced_decisions(reduced))
    reluctance = _reluctance(reduced)
    steps: list[Callable[[Reduced], Reduced]] = [
        _bounds_from_single_rows,
        _without_idle_rows,
        _fix_one_sided_columns,
    ]
    while True:
        deadline.check()
        size = len(reduced.problem.columns), len(reduced.problem.rows)
        for step in steps:
            reduced = step(reduced)
        reduced = _tighten_lone_locks(reduced)
        while (smaller := _eliminate(reduced, causal, across_steps, reluctance)) is not reduced:
            deadline.check()
            reduced = smaller
        if size == (len(reduced.problem.columns), len(reduced.problem.rows)):
            return replace(reduced, problem=scaling.with_scaled_rows(reduced.problem))


def substituted(reduced: Reduced, gone: Ints, matrix: Matrix, constant: Floats) -> Reduced:
    """Replace columns by `matrix @ columns + constant`, which must not use them."""
    problem, count = reduced.problem, len(reduced.problem.columns)
    kept = np.setdiff1d(np.arange(count), gone)
    change = Matrix((transposed(picking(gone, count)) @ matrix)[:, kept] + transposed(picking(kept, count)))
    offset = np.bincount(gone, constant, count).astype(float)
    rows, objective = problem.rows, problem.objective
    moved, parts = rows.matrix @ offset, abs(rows.matrix) @ np.abs(offset)
    low, high = (
        np.where(np.abs(limit - moved) <= _CANCELLED * parts, 0, limit - moved)
        for limit in (rows.low, rows.high)
    )
    smaller = Problem(
        problem.columns.take(kept),
        replace(rows, matrix=_product(rows.matrix, change), low=low, high=high),
        replace(
            objective,
            cost=objective.cost @ change,
            constant=objective.constant + float(objective.cost @ offset),
        ),
    )
    restore, offset = _product(reduced.restore, change), reduced.offset + reduced.restore @ offset
    return replace(reduced, problem=smaller, restore=restore, offset=offset, source=reduced.source[kept])


def _product(left: Matrix, right: Matrix) -> Matrix:
    """The product, less the rounding noise that is left where terms cancel."""
    product = Matrix(left @ right)
    return Matrix(product.multiply(abs(product) > _CANCELLED * (abs(left) @ abs(right))))


def fixed(reduced: Reduced, gone: Ints, values: Floats) -> Reduced:
    """Fix columns, and with them the products that they are a factor of."""
    if not gone.size:
        return reduced
    columns = reduced.problem.columns
    known = np.full(len(columns), np.nan)
    known[gone] = values
    products = columns.of(Stage.PRODUCT)
    products = products[np.isin(columns.factors[products], gone).any(axis=1)]
    pair = known[columns.factors[products]]
    row, side = np.nonzero(np.isnan(pair))
    matrix = from_entries(
        row, columns.factors[products[row], side], pair[row, 1 - side], (len(products), len(columns))
    )
    constant = np.concatenate([values, np.nan_to_num(pair.prod(axis=1))])
    return substituted(
        reduced, np.concatenate([gone, products]), stacked([empty(len(gone), len(columns)), matrix]), constant
    )


def _with_rows(reduced: Reduced, rows: Rows) -> Reduced:
    return replace(reduced, problem=replace(reduced.problem, rows=rows))


def _fix_forced_decisions(reduced: Reduced) -> Reduced:
    """Fix the first-stage columns that their own rows leave no room, such as starts once the states are fixed."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    own = rows.take(np.flatnonzero(abs(rows.matrix) @ (columns.stage != Stage.FIRST) == 0))
    limit = np.concatenate([own.high, -own.low])
    sides = np.flatnonzero(np.isfinite(limit))
    low, high = tightened(stacked([own.matrix, -own.matrix])[sides], limit[sides], columns.low, columns.high)
    gone = np.flatnonzero(
        (columns.stage == Stage.FIRST) & ~columns.integer & (np.abs(high - low) <= _CANCELLED)
    )
    return fixed(reduced, gone, np.clip(low, columns.low, columns.high)[gone])


def _bounds_from_single_rows(reduced: Reduced) -> Reduced:
    columns, rows = reduced.problem.columns, reduced.problem.rows
    row, column, value = entries(rows.matrix)
    stage = columns.stage[column]
    is_own = np.where(
        rows.shapes_set[row], stage == Stage.UNCERTAIN, (stage == Stage.FIRST) | (stage == Stage.RECOURSE)
    )
    at = np.flatnonzero((filled(rows.matrix)[row] == 1) & is_own)
    ends = np.sort(np.array([rows.low[row[at]], rows.high[row[at]]]) / value[at], axis=0)
    low = np.maximum(columns.low, greatest_by(column[at], ends[0], len(columns), -np.inf))
    high = np.minimum(columns.high, -greatest_by(column[at], -ends[1], len(columns), -np.inf))
    low, high = (
        np.where(columns.integer, np.ceil(low - 1e-7), low),
        np.where(columns.integer, np.floor(high + 1e-7), high),
    )
    # Rows that contradict each other stay rows, for the solver to find and name.
    clash = low > high + 1e-9
    low, high = np.where(clash, columns.low, np.minimum(low, high)), np.where(clash, columns.high, high)
    kept = rows.take(np.setdiff1d(np.arange(len(rows)), row[at[~clash[column[at]]]]))
    return replace(
        reduced, problem=replace(reduced.problem, columns=replace(columns, low=low, high=high), rows=kept)
    )


def _without_idle_rows(reduced: Reduced) -> Reduced:
    """Drop each side of a row that the bounds already imply."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    least, most = activity(rows.matrix, columns.low, columns.high)
    is_equality = (rows.low == rows.high) & (filled(rows.matrix) > 0)
    low = np.where((least >= rows.low - 1e-9) & ~is_equality, -np.inf, rows.low)
    high = np.where((most <= rows.high + 1e-9) & ~is_equality, np.inf, rows.high)
    return _with_rows(
        reduced, replace(rows, low=low, high=high).take(np.flatnonzero(np.isfinite(low) | np.isfinite(high)))
    )


def _locks(rows: Rows) -> tuple[Mask, Mask]:
    """For each entry, whether its row resists the column's going down, and its going up."""
    row, _, value = entries(rows.matrix)
    has_low, has_high = np.isfinite(rows.low)[row], np.isfinite(rows.high)[row]
    return np.where(value > 0, has_low, has_high), np.where(value > 0, has_high, has_low)


def _fix_one_sided_columns(reduced: Reduced) -> Reduced:
    """Recourse goes as far as nothing resists, and the adversary as far as only the planner's rows do."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    row, column, _ = entries(rows.matrix)
    down, up = _locks(rows)
    flips = (columns.stage[column] == Stage.UNCERTAIN) & ~rows.shapes_set[row]
    may_fall, may_rise = (
        np.bincount(column, lock, len(columns)) == 0
        for lock in (np.where(flips, up, down), np.where(flips, down, up))
    )
    is_free = np.isin(columns.stage, (Stage.UNCERTAIN, Stage.RECOURSE)) & ~np.isin(
        np.arange(len(columns)), columns.factors
    )
    value = np.where(may_fall, columns.low, np.nan)
    value = np.where(may_rise & ~np.isfinite(value), columns.high, value)
    value = np.where(
        may_fall & may_rise, np.clip(np.nan_to_num(columns.nominal), columns.low, columns.high), value
    )
    value = np.where(
        columns.low == columns.high,
        columns.low,
        np.where(is_free & (columns.low < columns.high), value, np.nan),
    )
    gone = np.flatnonzero(np.isfinite(value))
    worst = gone[columns.stage[gone] == Stage.UNCERTAIN]
    following = reduced.restore[:, worst]
    to_original = picking(
        reduced.source[worst], following.shape[0], 1 / following[reduced.source[worst]].diagonal()
    )
    return fixed(replace(reduced, drift=Matrix(reduced.drift + following @ to_original)), gone, value[gone])


def _may_pivot(problem: Problem, causal: bool) -> Mask:
    """For each entry, whether its column could be worked out from the rest of its row."""
    columns, rows = problem.columns, problem.rows
    row, column, value = entries(rows.matrix)
    is_adjustable = ((columns.stage == Stage.RECOURSE) & ~columns.integer)[column]
    largest = greatest_by(row, np.abs(value) * is_adjustable, len(rows), 0)
    knows = columns.knows_until[column]
    is_informed = knows >= greatest_by(row, knows, len(rows), -1)[row] if causal else True
    return np.asarray(is_adjustable & is_informed & (np.abs(value) >= _SMALLEST_PIVOT * largest[row]))


def _tighten_lone_locks(reduced: Reduced) -> Reduced:
    """A recourse column that only one row resists can always go until that row is tight."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    row, column, value = entries(rows.matrix)
    is_cost = np.isin(row, row[column == reduced.ceiling])
    may_pivot = _may_pivot(reduced.problem, causal=True) & ~is_cost & (rows.low != rows.high)[row]
    low, high = rows.low.copy(), rows.high.copy()
    for lock, bound, direction in zip(_locks(rows), (columns.low, columns.high), (-1, 1), strict=True):
        is_lone = (
            lock
            & (np.bincount(column, lock, len(columns)) == 1)[column]
            & np.isinf(bound)[column]
            & may_pivot
        )
        # Moving one column slackens its other rows, so none of those may be made tight in the same pass.
        touched = np.bincount(row, np.isin(column, column[is_lone]) & ~is_lone, len(rows)) > 0
        at = np.flatnonzero(is_lone & ~touched[row])
        low[row[at]] = high[row[at]] = np.where(
            value[at] * direction > 0, rows.high[row[at]], rows.low[row[at]]
        )
        if at.size:
            break
    return _with_rows(reduced, replace(rows, low=low, high=high))


def _reluctance(reduced: Reduced) -> Floats:
    """For each original column, a rank: those with limits of their own, or in rows that link steps, are kept longest."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    row, column, _ = entries(rows.matrix)
    earliest = -greatest_by(
        row, -np.where(columns.step > 0, columns.step, np.inf)[column], len(rows), -np.inf
    )
    links_steps = greatest_by(row, columns.step[column], len(rows), 0) == earliest + 1
    is_own_limit = (np.bincount(row, columns.stage[column] == Stage.RECOURSE, len(rows)) == 1) & (
        rows.low != rows.high
    )
    weight = np.bincount(column, (is_own_limit + 10 * links_steps)[row], len(columns))
    track = np.unique(columns.track, return_inverse=True)[1]
    by_source = np.zeros(reduced.restore.shape[0] + 1)
    by_source[reduced.source] = np.ceil(np.log2(1 + greatest_by(track, weight, len(columns), 0)))[track]
    return by_source


def _eliminate(reduced: Reduced, causal: bool, across_steps: bool, reluctance: Floats) -> Reduced:
    """Solve equalities for recourse columns, many at once where they do not meet."""
    columns, rows = reduced.problem.columns, reduced.problem.rows
    row, column, value = entries(rows.matrix)
    is_recourse, step = columns.stage[column] == Stage.RECOURSE, columns.step[column]
    earliest = -greatest_by(row[is_recourse], -step[is_recourse], len(rows), -np.inf)
    links_steps = (earliest < greatest_by(row, step, len(rows), 0))[row]
    is_equality = (rows.low == rows.high)[row] & (across_steps | ~links_steps)
    at = np.flatnonzero(is_equality & _may_pivot(reduced.problem, causal))
    if not at.size:
        return reduced
    # Judging whole tracks makes the same choice at every step; scattering them lets many go in one round.
    cost, scattered = reluctance[reduced.source[column[at]]], columns.track[column[at]] * _SCATTER % 2**20
    at = at[np.lexsort((row[at], step[at] * _SCATTER % 2**20, scattered, cost))][
        cost[np.argsort(cost)] == cost.min()
    ]
    at = at[np.sort(np.unique(row[at], return_index=True)[1])]
    meets = rows.matrix[row[at]][:, column[at]]
    one, other, _ = entries(meets)
    at = at[~np.isin(np.arange(len(at)), np.maximum(one, other)[one != other])]
    return _solved_for(reduced, row[at], column[at], value[at])


def _solved_for(reduced: Reduced, pivot_rows: Ints, gone: Ints, pivots: Floats) -> Reduced:
    columns, rows = reduced.problem.columns, reduced.problem.rows
    matrix = Matrix(diagonal(-1 / pivots) @ (rows.matrix[pivot_rows] - picking(gone, len(columns), pivots)))
    bounded, label = gone[np.isfinite(columns.low[gone]) | np.isfinite(columns.high[gone])], columns.label
    bounds = Rows(
        picking(bounded, len(columns)),
        columns.low[bounded],
        columns.high[bounded],
        np.zeros(len(bounded), dtype=bool),
        lambda i: label(int(bounded[i])),
    )
    kept = rows.take(np.setdiff1d(np.arange(len(rows)), pivot_rows)).followed_by(bounds)
    return substituted(_with_rows(reduced, kept), gone, matrix, rows.low[pivot_rows] / pivots)
