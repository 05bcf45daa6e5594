"""Where a problem's rows lie in time, and which of them are alike."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Mask,
    Matrix,
    Stage,
    entries,
    filled,
    from_entries,
    greatest_by,
)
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


def family_names(stage: TwoStage, times: Timeline) -> NDArray[np.str_]:
    """Unlike its number, a family's name is the same from one problem to the next."""
    firsts = np.unique(times.family, return_index=True)[1].tolist()
    return np.array([re.sub(r"\d+(?=\][^\]]*$)", "", stage.label(row).name) for row in firsts], dtype=str)


def whole_neighbours(columns: Columns) -> tuple[Ints, Ints]:
    """The pairs of whole columns that follow each other in a track."""
    whole = np.flatnonzero(columns.integer & (columns.stage != Stage.UNCERTAIN))
    order = whole[np.lexsort((columns.step[whole], columns.track[whole]))]
    is_pair = columns.track[order[:-1]] == columns.track[order[1:]]
    return order[:-1][is_pair], order[1:][is_pair]


def changes(columns: Columns, values: Floats) -> list[int]:
    """The steps at which some whole value differs from the one before."""
    earlier, later = whole_neighbours(columns)
    return sorted(set(columns.step[later[np.round(values[earlier]) != np.round(values[later])]].tolist()))
