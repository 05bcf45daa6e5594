"""Restates an uncertainty set over columns between 0 and 1, binary wherever its vertices allow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import Floats, Ints, Matrix, Rows, from_entries, stacked
from memgdsl.robust.sets import Polytope


@dataclass(frozen=True)
class UnitForm:
    """The scenario is `to_scenario @ v + origin`, for `v` in `points`."""

    points: Polytope
    to_scenario: Matrix
    origin: Floats


def unit_form(scenarios: Polytope, vertices_suffice: bool) -> UnitForm:
    """With `vertices_suffice`, the form may leave out points that lie between others."""
    columns = scenarios.columns
    width = columns.high - columns.low
    owner: list[int] = []
    weight: list[float] = []
    is_binary: list[bool] = []
    budgets: list[tuple[Ints, Ints]] = []
    origin = columns.low.copy()
    for block in np.unique(scenarios.block):
        own = np.flatnonzero(scenarios.block == block)
        budget = _budget(scenarios, own) if vertices_suffice else None
        start = len(owner)
        if budget is None:
            for column in own.tolist():
                parts = _digits(int(width[column])) if columns.integer[column] else [width[column]]
                owner += [column] * len(parts)
                weight += parts
                is_binary += [bool(columns.integer[column])] * len(parts)
            continue
        sign, fraction = budget
        origin[own] = np.where(sign > 0, columns.low[own], columns.high[own])
        for share in (1.0, fraction) if fraction else (1.0,):
            owner += own.tolist()
            weight += (share * sign * width[own]).tolist()
            is_binary += [True] * len(own)
        if fraction:
            budgets.append((start + np.arange(len(own)), start + len(own) + np.arange(len(own))))
    source, count = np.array(owner, dtype=np.int64), len(owner)
    to_scenario = from_entries(source, np.arange(count), np.array(weight), (len(columns), count))
    limit = scenarios.limit - scenarios.matrix @ origin
    rows = Rows(
        Matrix(scenarios.matrix @ to_scenario),
        limit - np.inf,
        limit,
        np.ones(len(limit), dtype=bool),
        scenarios.label,
    )
    for whole, partial in budgets:
        rows = rows.followed_by(_one_partial_at_most(whole, partial, count))

    def label(i: int) -> Label:
        own = columns.label(int(source[i]))
        return replace(own, name=f"{own.name}.share{i + 1}")

    units = replace(
        columns.take(source),
        low=np.zeros(count),
        high=np.ones(count),
        integer=np.array(is_binary, dtype=bool),
        label=label,
    )
    return UnitForm(Polytope(units, rows.matrix, rows.high, rows.label), to_scenario, origin)


def _digits(largest: int) -> list[float]:
    """Weights whose subsets add up to each whole number from 0 to `largest`, and to no other."""
    powers = [float(2**place) for place in range(max(largest.bit_length() - 1, 0))]
    return [*powers, largest - sum(powers)] if largest else []


def _budget(scenarios: Polytope, own: Ints) -> tuple[Floats, float] | None:
    """For a lone column or a plain budget: the way that each column spends it, and the fraction left over.

    At a vertex of such a block every column is at an end of its range, but for one that takes the fraction.
    """
    columns = scenarios.columns
    rows = np.flatnonzero(scenarios.row_block == scenarios.block[own[0]])
    if not rows.size:
        return np.ones(1), 0.0
    if len(rows) > 1 or columns.integer[own].any():
        return None
    row = scenarios.matrix[rows][:, own].toarray()[0]
    spending = np.abs(row) * (columns.high - columns.low)[own]
    if not spending[0] or not np.allclose(spending, spending[0], rtol=1e-9, atol=0):
        return None
    count = (
        scenarios.limit[rows[0]] - row @ np.where(row > 0, columns.low[own], columns.high[own])
    ) / spending[0]
    return np.sign(row), 0.0 if abs(count - round(count)) < 1e-9 else float(count % 1)


def _one_partial_at_most(whole: Ints, partial: Ints, width: int) -> Rows:
    size = len(whole)
    either = from_entries(np.tile(np.arange(size), 2), np.concatenate([whole, partial]), 1.0, (size, width))
    matrix = stacked([either, from_entries(np.zeros(size, dtype=np.int64), partial, 1.0, (1, width))])
    ones = np.ones(size + 1)
    return Rows(matrix, ones - np.inf, ones, ones > 0, lambda i: Label(f"vertex_rule{partial[0]}[{i + 1}]"))
