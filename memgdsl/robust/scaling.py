"""Scales rows and columns so that one tolerance suits them all, whatever units the model uses.

The factors minimise the spread of the logarithms of all coefficients, limits and bounds (Curtis and
Reid 1972), which gives the same scaled problem however a row or a column was scaled at first.
Columns that differ only in their step share a factor, so like rows stay alike.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import lsqr

from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    Problem,
    Stage,
    beside,
    diagonal,
    empty,
    entries,
    from_entries,
    greatest_by,
    stacked,
)

# The size of a typical value after scaling.
TYPICAL = 100.0
# A scaled row may be violated by this much: a ten-millionth of a typical value.
TOLERANCE = 1e-5


def column_scales(problem: Problem) -> Floats:
    columns, rows = problem.columns, problem.rows
    row, column, value = entries(rows.matrix)
    track = np.unique(columns.track, return_inverse=True)[1]
    tracks, is_product = int(track.max(initial=-1)) + 1, columns.stage == Stage.PRODUCT
    # Each equation says: log|number| + row factor + track factors = log of its wanted size.
    on_track = _track_factors(problem, track, tracks)
    size = np.where(columns.integer, TYPICAL, 1.0)
    size[is_product] = (
        np.where(columns.integer[columns.factors[is_product]], TYPICAL, 1.0).prod(axis=1) / TYPICAL
    )
    on_row = from_entries(np.arange(len(rows)), np.arange(len(rows)), 1.0, (len(rows), len(rows)))
    blocks = [(on_row[row], on_track[column], np.log2(size[column] / np.abs(value)))]
    for limit in (rows.low, np.where(rows.low == rows.high, 0, rows.high)):
        at = np.flatnonzero(np.isfinite(limit) & (limit != 0))
        blocks.append((on_row[at], empty(len(at), tracks), np.log2(TYPICAL / np.abs(limit[at]))))
    reach = np.maximum(
        *(np.where(np.isfinite(limit), np.abs(limit), 0) for limit in (columns.low, columns.high))
    )
    at = np.flatnonzero((reach > 0) & ~columns.integer & ~is_product)
    blocks.append((empty(len(at), len(rows)), on_track[at], np.log2(reach[at] / TYPICAL)))
    system = stacked([beside([left, right]) for left, right, _ in blocks])
    wanted = np.concatenate([block[2] for block in blocks])
    if not system.nnz:
        return np.ones(len(columns))
    weights = np.ones(len(wanted))
    for _ in range(3):
        weighted = diagonal(weights) @ system
        norms = 1 / np.sqrt(np.maximum((weighted * weighted).sum(axis=0), 1e-9))
        factors = (
            norms * lsqr(weighted @ diagonal(norms), weights * wanted, atol=1e-5, btol=1e-5, iter_lim=300)[0]
        )
        # A stray number, such as a bound of 1e9 that stands for none, should count for little.
        weights = 1 / np.maximum(np.abs(system @ factors - wanted) / 3, 1)
    return np.asarray(2.0 ** (on_track @ np.round(factors[len(rows) :])))


def _track_factors(problem: Problem, track: Ints, tracks: int) -> Matrix:
    """Which tracks' factors scale each column: none for an integer, and two for a product."""
    columns = problem.columns
    plain = np.flatnonzero(~columns.integer & (columns.stage != Stage.PRODUCT))
    own = from_entries(plain, track[plain], 1.0, (len(columns), tracks))
    products = columns.of(Stage.PRODUCT)
    pairs = from_entries(
        np.repeat(products, 2), columns.factors[products].ravel(), 1.0, (len(columns), len(columns))
    )
    return Matrix(own + pairs @ own)


def with_scaled_columns(problem: Problem, scales: Floats) -> Problem:
    columns, rows, objective = problem.columns, problem.rows, problem.objective
    return Problem(
        replace(
            columns, low=columns.low / scales, high=columns.high / scales, nominal=columns.nominal / scales
        ),
        replace(rows, matrix=rows.matrix @ diagonal(scales)),
        replace(objective, cost=objective.cost * scales),
    )


def row_sizes(problem: Problem) -> Floats:
    """Each row's largest coefficient on a continuous column, so that a big-M does not blunt its row."""
    columns, count = problem.columns, len(problem.rows)
    row, column, value = entries(problem.rows.matrix)
    is_product = columns.stage == Stage.PRODUCT
    weight = np.where(is_product, TYPICAL, 1.0)
    weight[is_product] /= np.where(columns.integer[columns.factors[is_product]], TYPICAL, 1.0).prod(axis=1)
    continuous = greatest_by(row, np.abs(value) * (weight * ~columns.integer)[column], count, 0)
    whole = 1 / greatest_by(row, columns.integer[column] / np.abs(value), count, 1e-300)
    return np.where(continuous > 0, continuous, np.where(whole < 1e299, whole / TYPICAL, 1.0))


def with_scaled_rows(problem: Problem) -> Problem:
    rows, factors = problem.rows, 2.0 ** -np.round(np.log2(row_sizes(problem)))
    scaled = replace(
        rows, matrix=diagonal(factors) @ rows.matrix, low=rows.low * factors, high=rows.high * factors
    )
    return replace(problem, rows=scaled)
