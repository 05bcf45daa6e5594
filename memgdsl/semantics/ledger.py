"""The flat model that the analysis writes: blocks of columns and rows, each made by one statement."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memgdsl import limits
from memgdsl.diagnostics import Label, Note, Span
from memgdsl.layout import Layout
from memgdsl.matrices import Floats, Ints, Stage
from memgdsl.semantics.values import Quantity, Terms, Value


@dataclass(frozen=True, eq=False)
class Origin:
    """The statement behind a block, and the component that holds it."""

    layout: Layout
    span: Span
    component: str | None

    def label(self, member: int) -> Label:
        return Label(self.layout.label(member), self.span, self.layout.step(member))


@dataclass(frozen=True, eq=False)
class ColumnBlock:
    origin: Origin
    start: int
    integer: bool
    # The kind and the unit of a declaration; empty for the columns that the compiler adds.
    kind: str = ""
    unit: str = ""

    @property
    def columns(self) -> Ints:
        return np.arange(self.start, self.start + len(self.origin.layout))


@dataclass(frozen=True, eq=False)
class RowBlock:
    """`terms SENSE limit`, in the unit that the source wrote it in."""

    origin: Origin
    terms: Terms
    sense: str
    limit: Floats
    shapes_set: bool


@dataclass(frozen=True, eq=False)
class Maximum:
    """Columns that each stand for the greatest of some expressions."""

    block: ColumnBlock
    # The expressions, and the member of the block that each belongs to, in rising order.
    candidates: Quantity
    member: Ints


@dataclass(frozen=True, eq=False)
class Curve:
    """Columns that each stand for a broken line through the points `(xs, ys)` of another column."""

    block: ColumnBlock
    argument: Ints
    xs: Floats
    ys: Floats


@dataclass(frozen=True, eq=False)
class Report:
    """A value that the results show."""

    kind: str
    origin: Origin
    value: Value


@dataclass(frozen=True, eq=False)
class Expectation:
    """`gap SENSE 0` should hold in the answer."""

    origin: Origin
    gap: Quantity
    sense: str
    message: str
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Flow:
    """What one statement adds to a total that an instance holds for each step."""

    # The total's component and name, the name of the instances that add, and whether those are in a network.
    component: str
    total: str
    giver: str
    is_in_network: bool
    steps: Ints
    amount: Quantity


@dataclass(frozen=True, eq=False)
class Goal:
    sign: int
    value: Quantity
    span: Span


def _block_of(blocks: list[ColumnBlock], column: int) -> ColumnBlock:
    return blocks[bisect_right(blocks, column, key=lambda block: block.start) - 1]


def column_label(blocks: list[ColumnBlock], stage: Ints, column: int) -> Label:
    block = _block_of(blocks, column)
    if stage[column] == Stage.PRODUCT:
        return Label(block.origin.span.text, block.origin.span)
    return block.origin.label(column - block.start)


class _Growing:
    """An attribute of every column so far, with room to add more cheaply."""

    def __init__(self, dtype: type, default: float) -> None:
        self.dtype, self.default = dtype, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = f"_{name}"

    def __get__(self, ledger: Ledger, owner: type) -> NDArray[Any]:
        store: NDArray[Any] = ledger.__dict__.setdefault(self.name, np.zeros(0, self.dtype))
        if len(store) < ledger.size:
            store = np.concatenate([store, np.full(ledger.size, self.default, self.dtype)])
            ledger.__dict__[self.name] = store
        return store[: ledger.size]


@dataclass(eq=False)
class Ledger:
    size: int = 0
    column_blocks: list[ColumnBlock] = field(default_factory=list)
    row_blocks: list[RowBlock] = field(default_factory=list)
    # In order of making, so that each refers only to earlier columns.
    definitions: list[Maximum | Curve] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    expectations: list[Expectation] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)
    goal: Goal | None = None

    stage = _Growing(np.int64, Stage.FIRST)
    low = _Growing(float, -np.inf)
    high = _Growing(float, np.inf)
    # Bounds that also follow from limits which are not constant, such as `0 .. capacity`.
    implied_low = _Growing(float, -np.inf)
    implied_high = _Growing(float, np.inf)
    nominal = _Growing(float, np.nan)
    step = _Growing(np.int64, 0)
    delay = _Growing(np.int64, 0)
    # The two factors of a product column.
    uncertain_factor = _Growing(np.int64, -1)
    decision_factor = _Growing(np.int64, -1)

    def add_columns(
        self, origin: Origin, stage: int | Ints, integer: bool = False, kind: str = "", unit: str = ""
    ) -> ColumnBlock:
        block = ColumnBlock(origin, self.size, integer, kind, unit)
        limits.VARIABLES.check(self.size + len(origin.layout), origin.span)
        self.size += len(origin.layout)
        self.column_blocks.append(block)
        self.stage[block.start :] = stage
        self.step[block.start :] = origin.layout.steps()
        return block

    def add_products(self, uncertain: Ints, decision: Ints, span: Span) -> Ints:
        columns = self.add_columns(
            Origin(Layout.flat("product", len(decision)), span, None), Stage.PRODUCT
        ).columns
        self.uncertain_factor[columns], self.decision_factor[columns] = uncertain, decision
        self.step[columns] = self.step[uncertain]
        ends = (self.implied_low, self.implied_high)
        corners = np.nan_to_num(
            [one[uncertain] * other[decision] for one in ends for other in ends],
            posinf=np.inf,
            neginf=-np.inf,
        )
        self.implied_low[columns], self.implied_high[columns] = corners.min(axis=0), corners.max(axis=0)
        return columns

    def block_of(self, column: int) -> ColumnBlock:
        return _block_of(self.column_blocks, column)

    def label(self, column: int) -> Label:
        return column_label(self.column_blocks, self.stage, column)

    def interval(self, value: Quantity) -> tuple[Floats, Floats]:
        """The least and the greatest that a value can be, by the declared limits alone."""
        terms = value.terms.merged
        ends = terms.coefficient * np.array([self.implied_low[terms.column], self.implied_high[terms.column]])
        low, high = (np.bincount(terms.row, end, len(value)) for end in (ends.min(axis=0), ends.max(axis=0)))
        return value.constant + low, value.constant + high
