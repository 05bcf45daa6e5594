"""The meeting point of the compiler and the back end: a robust problem as labelled sparse matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from memgdsl.diagnostics import Label

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Matrix = sparse.csr_array


class Stage(IntEnum):
    FIRST = 0
    UNCERTAIN = 1
    RECOURSE = 2
    # A column that stands for `uncertain * decide`.
    PRODUCT = 3


@dataclass(frozen=True, eq=False)
class Columns:
    stage: Ints
    low: Floats
    high: Floats
    integer: Mask
    # The forecast of an uncertain column, else NaN.
    nominal: Floats
    # The step that a column belongs to, or 0 if it has none.
    step: Ints
    # How many steps late a recourse column learns of uncertain values.
    delay: Ints
    # Columns that differ only in their step share a number here.
    track: Ints
    # The uncertain and the first-stage column of a product, else -1.
    factors: Ints
    label: Callable[[int], Label]

    def __len__(self) -> int:
        return len(self.stage)

    def of(self, stage: Stage) -> Ints:
        return np.flatnonzero(self.stage == stage)

    def take(self, kept: Ints) -> Columns:
        place = np.full(len(self) + 1, -1)
        place[kept] = np.arange(len(kept))
        plain = ("stage", "low", "high", "integer", "nominal", "step", "delay", "track")
        parts, label = {name: getattr(self, name)[kept] for name in plain}, self.label
        return Columns(**parts, factors=place[self.factors[kept]], label=lambda i: label(int(kept[i])))

    def with_decisions(
        self, low: Floats, high: Floats, integer: Mask, label: Callable[[int], Label]
    ) -> Columns:
        """These columns, then some timeless first-stage ones."""
        count, extra, earlier = len(self), len(low), self.label
        return Columns(
            np.pad(self.stage, (0, extra), constant_values=Stage.FIRST),
            np.concatenate([self.low, low]),
            np.concatenate([self.high, high]),
            np.concatenate([self.integer, integer]),
            np.pad(self.nominal, (0, extra), constant_values=np.nan),
            np.pad(self.step, (0, extra)),
            np.pad(self.delay, (0, extra)),
            np.concatenate([self.track, self.track.max(initial=0) + 1 + np.arange(extra)]),
            np.vstack([self.factors, np.full((extra, 2), -1)]),
            lambda i: earlier(i) if i < count else label(i - count),
        )

    @property
    def knows_until(self) -> Ints:
        """The last step whose uncertain values a column may depend on: 0 for timeless values only, -1 for none.

        A timeless uncertain value is known from the first step on.
        """
        late = self.step - self.delay
        known = np.where((late < 1) & (self.delay > 0), -1, late)
        return np.where(
            (self.stage == Stage.FIRST) | (self.integer & (self.stage == Stage.RECOURSE)), -1, known
        )

    def with_products(self, values: Floats) -> Floats:
        products, filled = self.of(Stage.PRODUCT), values.copy()
        filled[products] = values[self.factors[products]].prod(axis=1)
        return filled


@dataclass(frozen=True, eq=False)
class Rows:
    """`low <= matrix @ columns <= high`."""

    matrix: Matrix
    low: Floats
    high: Floats
    # True where a row shapes the uncertainty set, rather than having to hold over it.
    shapes_set: Mask
    label: Callable[[int], Label]

    def __len__(self) -> int:
        return len(self.low)

    def take(self, kept: Ints) -> Rows:
        label = self.label
        return Rows(
            self.matrix[kept],
            self.low[kept],
            self.high[kept],
            self.shapes_set[kept],
            lambda i: label(int(kept[i])),
        )

    def followed_by(self, more: Rows) -> Rows:
        count, label, later_label = len(self), self.label, more.label
        return Rows(
            stacked([self.matrix, more.matrix]),
            np.concatenate([self.low, more.low]),
            np.concatenate([self.high, more.high]),
            np.concatenate([self.shapes_set, more.shapes_set]),
            lambda i: label(i) if i < count else later_label(i - count),
        )


@dataclass(frozen=True, eq=False)
class Objective:
    """`cost @ columns + constant`, to be made least (sign 1) or greatest (sign -1)."""

    cost: Floats
    constant: float
    sign: int
    label: Label


@dataclass(frozen=True, eq=False)
class Problem:
    columns: Columns
    rows: Rows
    objective: Objective


@dataclass(frozen=True, eq=False)
class Listing:
    """A plain mixed-integer program, for a solver or a file."""

    cost: Floats
    offset: float
    low: Floats
    high: Floats
    integer: Mask
    matrix: Matrix
    row_low: Floats
    row_high: Floats
    sign: int = 1
    column_names: list[str] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)


def from_entries(row: Ints, column: Ints, value: Floats | float, shape: tuple[int, int]) -> Matrix:
    """A matrix in which repeated entries are added up."""
    matrix = sparse.csr_array(
        (np.broadcast_to(np.asarray(value, dtype=float), len(row)), (row, column)), shape=shape
    )
    matrix.eliminate_zeros()
    return matrix


def entries(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    return (
        np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        matrix.indices.astype(np.int64),
        matrix.data,
    )


def empty(rows: int, columns: int) -> Matrix:
    return sparse.csr_array((rows, columns))


def diagonal(values: NDArray[Any]) -> Matrix:
    return picking(np.arange(len(values)), len(values), values)


def picking(columns: Ints, width: int, value: Floats | float = 1.0) -> Matrix:
    """The matrix whose row `i` picks out `columns[i]`."""
    return from_entries(np.arange(len(columns)), columns, value, (len(columns), width))


def widened(matrix: Matrix, width: int) -> Matrix:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


def stacked(parts: list[Matrix]) -> Matrix:
    width = max(part.shape[1] for part in parts)
    return sparse.csr_array(sparse.vstack([widened(part, width) for part in parts], format="csr"))


def beside(parts: list[Matrix]) -> Matrix:
    return sparse.csr_array(sparse.hstack(parts, format="csr"))


def transposed(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix.T)


def filled(matrix: Matrix) -> Ints:
    """The number of entries in each row."""
    return np.diff(matrix.indptr).astype(np.int64)


def greatest_by(group: Ints, values: NDArray[np.number], size: int, default: float) -> Floats:
    result = np.full(size, default, dtype=float)
    np.maximum.at(result, group, values.astype(float))
    return result


def activity(matrix: Matrix, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each row over a box."""
    row, column, value = entries(matrix)
    ends = (np.where(value > 0, low[column], high[column]), np.where(value > 0, high[column], low[column]))
    least, most = (np.bincount(row, value * end, matrix.shape[0]).astype(float) for end in ends)
    return least, most
