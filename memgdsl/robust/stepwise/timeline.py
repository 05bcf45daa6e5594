"""Where a problem's rows lie in time, which of them are alike, and which sums of errors matter most."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memgdsl.matrices import Floats, Ints, Mask, Matrix, diagonal, entries, filled, from_entries, greatest_by
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import TwoStage

# With no more rows a step than this, it does not pay to add them lazily.
_FEW_ROWS = 60


def marks(matrix: Matrix) -> Floats:
    """Two numbers for each row, which are the same for rows that are the same."""
    return np.asarray(matrix @ np.random.default_rng(7).uniform(1, 2, (matrix.shape[1], 2)))


def classes(features: NDArray[Any], digits: int = 9) -> tuple[Ints, Ints]:
    """The first of each class of equal rows, and the class of each row."""
    rounded = np.round(features, digits) + 0.0
    order = np.lexsort(rounded.T)
    is_new = np.concatenate([[True], (rounded[order][1:] != rounded[order][:-1]).any(axis=1)])[: len(order)]
    member = np.empty(len(order), dtype=np.int64)
    member[order] = np.cumsum(is_new) - 1
    return order[is_new], member


@dataclass(frozen=True)
class Timeline:
    # The first and the last step of the recourse and the uncertain values in each row.
    first: Ints
    last: Ints
    # Rows that say the same thing at different steps share a number here.
    family: Ints
    # Rows that are worth having from the start.
    is_core: Mask


def timeline(stage: TwoStage) -> Timeline:
    height = len(stage.limit)
    row, column, value = entries(stage.on_recourse)
    other_row, other, _ = entries(stage.on_uncertain)
    rows, steps = (
        np.concatenate([row, other_row]),
        np.concatenate([stage.recourse.step[column], stage.uncertain.step[other]]),
    )
    last = greatest_by(rows, steps, height, 0).astype(np.int64)
    first = np.minimum(last, -greatest_by(rows[steps > 0], -steps[steps > 0], height, -np.inf)).astype(
        np.int64
    )
    place = np.unique(
        stage.recourse.track[column] * 8 + np.minimum(last[row] - stage.recourse.step[column], 7),
        return_inverse=True,
    )[1]
    kind = classes(marks(from_entries(row, place, value, (height, int(place.max(initial=0)) + 1))), 6)[1]
    order = np.lexsort((last, kind))
    code = (kind * (last.max(initial=0) + 1) + last)[order]
    rank = np.empty(height, dtype=np.int64)
    rank[order] = np.arange(height) - np.searchsorted(code, code)
    is_core = (first < last) | (filled(stage.on_first[:, np.flatnonzero(stage.first.step > 0)]) > 0)
    is_core |= height <= _FEW_ROWS * max(1, len(np.unique(last)))
    return Timeline(first, last, classes(np.column_stack([kind, rank]).astype(float))[1], is_core)


def error_sums(stage: TwoStage, scenarios: Polytope, times: Timeline, most: int) -> list[Matrix]:
    """Sums of the timeless errors for a rule to watch, each as a matrix of weights by step and error.

    Each is the error term of one family of rows: the one with the largest swing that earlier sums leave
    unexplained, among those that also bind from the other side. In a network that is a carrier's balance.
    """
    columns = scenarios.columns
    is_error = (columns.step == 0) & ~np.isin(np.arange(len(columns)), stage.factors[:, 0])
    radius = np.where(is_error, (columns.high - columns.low) / 2, 0)
    swings = Matrix(stage.on_uncertain @ diagonal(radius))
    mark, slack = marks(swings), stage.limit - stage.on_uncertain @ (columns.low + columns.high) / 2
    twin = classes(np.column_stack([np.abs(mark), times.last]), 7)[1]
    has_twin = (np.bincount(twin, mark[:, 0] > 0) * np.bincount(twin, mark[:, 0] < 0))[twin] > 0
    room = sum(
        -greatest_by(twin[side], -slack[side], len(twin), -np.inf)[twin]
        for side in (mark[:, 0] > 0, mark[:, 0] < 0)
    )
    usable = has_twin & (times.first == times.last) & (filled(stage.on_recourse) > 0)
    sums: list[Matrix] = []
    is_left = np.ones(len(columns))
    while len(sums) < most and usable.any():
        share = np.where(usable, (abs(swings) @ is_left) / np.maximum(np.abs(room), 1.0), 0)
        breadth = np.where(usable, abs(swings.sign()) @ is_left, 0)
        if not breadth.any():
            break
        family = np.argmax(np.bincount(times.family, breadth + share / (1 + share)))
        rows = np.flatnonzero((times.family == family) & (breadth > 0))
        rows = rows[np.unique(times.last[rows], return_index=True)[1]]
        weights = Matrix(swings[rows] @ diagonal(is_left))
        reference = weights[[int(np.argmax(filled(weights)))]].toarray()[0]
        weights = Matrix(diagonal(np.sign(weights @ reference)) @ weights @ diagonal(1.0 * (reference != 0)))
        is_left[reference != 0] = 0
        # A step that lacks the row borrows the weights of the next that has it.
        by_step = weights[
            np.minimum(np.searchsorted(times.last[rows], np.arange(times.last.max() + 1)), len(rows) - 1)
        ]
        sums.append(
            Matrix(by_step @ diagonal(1 / np.maximum(radius, 1e-300)) / float(abs(weights).sum(axis=1).max()))
        )
    return sums
