"""The meeting point of the compiler and the back end: a robust problem as labelled sparse matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from memgdsl.diagnostics import Span

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Matrix = sparse.csr_array


class Stage(IntEnum):
    FIRST = 0
    UNCERTAIN = 1
    RECOURSE = 2


@dataclass(frozen=True)
class Label:
    """What a row or a column is called in the source, with its indices, and where it is declared."""

    name: str
    span: Span | None = None


@dataclass(frozen=True)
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
    label: Callable[[int], Label]


@dataclass(frozen=True)
class Products:
    """The terms `coefficient * uncertain * decision`, each with its row and its two columns."""

    row: Ints
    uncertain: Ints
    decision: Ints
    coefficient: Floats


@dataclass(frozen=True)
class Rows:
    """`low <= matrix @ columns + products <= high`."""

    matrix: Matrix
    products: Products
    low: Floats
    high: Floats
    # True where a row shapes the uncertainty set, rather than having to hold over it.
    shapes_set: Mask
    label: Callable[[int], Label]


@dataclass(frozen=True)
class Objective:
    """`cost @ columns + products + constant`, to be made least (sign 1) or greatest (sign -1)."""

    cost: Floats
    products: Products
    constant: float
    sign: int
    label: Label


@dataclass(frozen=True)
class Problem:
    columns: Columns
    rows: Rows
    objective: Objective
