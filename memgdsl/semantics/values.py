"""What an expression evaluates to. A value holds one entry for each row of the frame it was made in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from memgdsl import limits
from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Mask
from memgdsl.units import PLAIN, Unit

if TYPE_CHECKING:
    from memgdsl.semantics.files import KeyedTable, Series

# A sum this much smaller than its parts is rounding noise from converting units.
CANCELLED = 1e-13


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms `coefficient * column`, each added to its row."""

    row: Ints
    column: Ints
    coefficient: Floats

    def __len__(self) -> int:
        return len(self.row)

    @staticmethod
    def joined(parts: Sequence[Terms]) -> Terms:
        filled = [part for part in parts if len(part)]
        if len(filled) <= 1:
            return filled[0] if filled else NO_TERMS
        return Terms(
            np.concatenate([part.row for part in filled]),
            np.concatenate([part.column for part in filled]),
            np.concatenate([part.coefficient for part in filled]),
        )

    def scaled(self, factors: Floats) -> Terms:
        coefficient = self.coefficient * factors[self.row]
        kept = coefficient != 0
        return Terms(self.row[kept], self.column[kept], coefficient[kept])

    def moved(self, new_rows: Ints) -> Terms:
        return Terms(new_rows[self.row], self.column, self.coefficient)

    @cached_property
    def merged(self) -> Terms:
        """Sorted by row, with one term at most for each row and column."""
        if not len(self):
            return self
        code = self.row * (int(self.column.max()) + 1) + self.column
        order = np.argsort(code, kind="stable")
        starts = np.flatnonzero(np.diff(code[order], prepend=-1))
        total = np.add.reduceat(self.coefficient[order], starts)
        kept = np.abs(total) > CANCELLED * np.add.reduceat(np.abs(self.coefficient[order]), starts)
        first = order[starts[kept]]
        return Terms(self.row[first], self.column[first], total[kept])

    def take(self, rows: Ints) -> Terms:
        if not len(self):
            return self
        merged = self.merged
        starts = np.searchsorted(merged.row, rows)
        counts = np.searchsorted(merged.row, rows, side="right") - starts
        limits.TERMS.check(int(counts.sum()), None)
        row, picked = ragged_ranges(starts, counts)
        return Terms(row, merged.column[picked], merged.coefficient[picked])


NO_TERMS = Terms(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Quantity:
    """`constant + terms` in SI units, to be shown in `unit`. A constant of NaN is `none`."""

    noun: ClassVar[str] = "a number"

    constant: Floats
    unit: Unit = PLAIN
    terms: Terms = NO_TERMS
    # A bare 0, `inf` or `none`, which fits any unit.
    fits_any_unit: bool = False
    # How many times the zero of the temperature scale is counted: once in 70 degC, never in 40 K.
    zero_weight: Floats | None = None

    def __len__(self) -> int:
        return len(self.constant)

    @property
    def unset(self) -> Mask:
        return np.isnan(self.constant)

    @property
    def weights(self) -> Floats:
        return np.zeros(len(self)) if self.zero_weight is None else self.zero_weight

    @property
    def varying(self) -> Mask:
        return np.bincount(self.terms.merged.row, minlength=len(self)) > 0

    @property
    def is_constant(self) -> bool:
        return not len(self.terms.merged)

    def take(self, rows: Ints) -> Quantity:
        weight = None if self.zero_weight is None else self.zero_weight[rows]
        return Quantity(self.constant[rows], self.unit, self.terms.take(rows), self.fits_any_unit, weight)

    def at(self, solution: Floats) -> Floats:
        """The value when the columns have these values."""
        terms = self.terms
        return self.constant + np.bincount(terms.row, terms.coefficient * solution[terms.column], len(self))

    def summed_into(self, groups: Ints, size: int) -> Quantity:
        def added(values: Floats) -> Floats:
            total = np.bincount(groups, values, minlength=size).astype(float)
            return without_noise(total, np.bincount(groups, np.abs(values), minlength=size).astype(float))

        weight = None if self.zero_weight is None else added(self.zero_weight)
        return Quantity(added(self.constant), self.unit, self.terms.moved(groups), self.fits_any_unit, weight)

    def shown(self, row: int) -> str:
        if self.unset[row]:
            return "none"
        zero = self.unit.zero if self.weights[row] else 0.0
        return f"{(self.constant[row] - zero) / self.unit.scale:.10g} {self.unit}".strip()


def without_noise(total: Floats, parts: Floats) -> Floats:
    return np.where(np.isfinite(parts) & (np.abs(total) <= CANCELLED * parts), 0.0, total)


def measured(magnitudes: NDArray[Any], unit: Unit = PLAIN) -> Quantity:
    weight = np.ones(len(magnitudes)) if unit.is_absolute else None
    return Quantity(magnitudes * unit.scale + unit.zero, unit, zero_weight=weight)


def bare(number: float, size: int) -> Quantity:
    return Quantity(np.full(size, number), fits_any_unit=True)


NOTHING = bare(0.0, 0)


@dataclass(frozen=True, eq=False)
class Items:
    """Values that are not quantities."""

    noun: ClassVar[str]
    none: ClassVar[Any] = -1

    data: NDArray[Any]

    def __len__(self) -> int:
        return len(self.data)

    @property
    def unset(self) -> Mask:
        return np.asarray(self.data == self.none, dtype=bool)

    def take(self, rows: Ints) -> Self:
        return replace(self, data=self.data[rows])

    def shown(self, row: int) -> str:
        return self.noun


class Truth(Items):
    noun = "true or false"

    def shown(self, row: int) -> str:
        return ("false", "true", "none")[int(self.data[row])]


class Text(Items):
    noun = "text"
    none = None

    def shown(self, row: int) -> str:
        return "none" if self.data[row] is None else f'"{self.data[row]}"'


class Reference(Items):
    """Instances and networks, by their numbers in the whole model."""

    noun = "an instance"


@dataclass(frozen=True, eq=False)
class Member(Items):
    """Rows of a table. Where a number or text is wanted, a member stands for its key."""

    noun = "a member of a table"

    table: KeyedTable

    def shown(self, row: int) -> str:
        return self.table.keys.shown(int(self.data[row]))


@dataclass(frozen=True, eq=False)
class SeriesFile(Items):
    noun = "a series"

    series: Series


Value = Quantity | Items


def truth(mask: Mask) -> Truth:
    return Truth(mask.astype(np.int8))


def as_key(value: Value) -> Value:
    return value.table.keys.take(value.data) if isinstance(value, Member) else value
