"""Expands indices into rows, and finds rows again by their keys."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memgdsl import limits
from memgdsl.diagnostics import Span, model_error
from memgdsl.layout import TIME, Axis, Layout, key_index, ragged_ranges
from memgdsl.matrices import Ints
from memgdsl.semantics import arithmetic
from memgdsl.semantics.operands import are_whole, condition, need_set, whole_numbers, wrong_kind
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity, Text, Value, as_key
from memgdsl.syntax import tree

_SIDES: tuple[Literal["left", "right"], ...] = ("left", "right")


@dataclass(frozen=True)
class Members:
    """The members of a set for each row of a frame: `value[i]` belongs to the row `source[i]`."""

    source: Ints
    value: Value
    name: str | None = None
    counts_steps: bool = False

    def for_rows(self, rows: Ints, span: Span) -> Members:
        starts = np.searchsorted(self.source, rows)
        source, picked = _ranges(starts, np.searchsorted(self.source, rows, side="right") - starts, span)
        return Members(source, self.value.take(picked), self.name, self.counts_steps)


def _ranges(starts: Ints, counts: Ints, span: Span) -> tuple[Ints, Ints]:
    limits.MEMBERS.check(float(counts.sum(dtype=float)), span)
    return ragged_ranges(starts, counts)


def steps(frame: Frame, span: Span) -> Members:
    count = frame.context.clock(span).steps
    source, step = _ranges(np.ones(len(frame), dtype=np.int64), np.full(len(frame), count), span)
    return Members(source, Quantity(step.astype(float)), TIME, counts_steps=True)


def members(expression: tree.Expression, frame: Frame) -> Members:
    from memgdsl.semantics.access import named_set

    if isinstance(expression, tree.Range):
        low, high = (
            whole_numbers(end, frame, "the end of a range") for end in (expression.low, expression.high)
        )
        source, numbers = _ranges(low, np.maximum(high - low + 1, 0), expression.span)
        return Members(source, Quantity(numbers.astype(float)), counts_steps=_mentions_last(expression.high))
    if isinstance(expression, tree.Listing):
        count, rows = len(expression.items), np.arange(len(frame))
        parts = [
            (rows * count + i, frame.evaluate(item), item.span) for i, item in enumerate(expression.items)
        ]
        return Members(np.repeat(rows, count), arithmetic.merge(len(frame) * count, parts))
    return named_set(expression, frame)


def _mentions_last(node: tree.Node) -> bool:
    return (isinstance(node, tree.Name) and node.name == "last") or any(map(_mentions_last, node.children()))


def keys_of(value: Value, span: Span, frame: Frame) -> NDArray[Any]:
    """A value as keys of a set: plain numbers, or texts."""
    value = as_key(value)
    need_set(value, span, frame)
    if isinstance(value, Text):
        return value.data
    if not len(value):
        return np.zeros(0)
    if not isinstance(value, Quantity):
        raise wrong_kind(value, "a number or text", span)
    arithmetic.need_constant(value, span, frame, "an index")
    if value.unit.dimension and not value.fits_any_unit:
        message = f"an index must be a plain number, but {arithmetic.quoted(span)} is in {value.unit}"
        raise model_error(message, span, "to count steps, divide a duration by `dt`")
    return np.where(are_whole(value.constant), np.round(value.constant), value.constant)


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that a list of indices makes, each from the row `source` of the frame it grew from."""

    frame: Frame
    source: Ints
    axes: tuple[Axis, ...] = ()
    positions: tuple[Ints, ...] = ()
    variables: tuple[str | None, ...] = ()

    def take(self, rows: Ints) -> Grid:
        positions = tuple(position[rows] for position in self.positions)
        return Grid(self.frame.take(rows), self.source[rows], self.axes, positions, self.variables)

    def layout(self, name: str, span: Span) -> Layout:
        outer = self.frame.entry.scope.layout
        positions = np.column_stack([outer.positions[self.frame.owner], *self.positions])
        layout = Layout((*outer.path, (name, len(self.axes))), outer.axes + self.axes, positions)
        limits.MEMBERS.check(math.prod(layout.shape), span)
        return layout

    @property
    def time_axis(self) -> int | None:
        return next((i for i, axis in enumerate(self.axes) if axis.name == TIME and axis.counts_steps), None)

    def keys(self, axis: int) -> Value:
        keys = self.axes[axis].keys.to_numpy()[self.positions[axis]]
        return Text(keys) if keys.dtype == object else Quantity(keys.astype(float))

    def _code(self, owner: Ints, positions: Sequence[Ints]) -> Ints:
        for axis, position in zip(self.axes, positions, strict=False):
            owner = owner * len(axis.keys) + position
        return owner

    def places(self, depth: int) -> tuple[Ints, Ints]:
        """For each row, its place along one index, and how many places that index has there."""
        if depth not in self._places:
            outer, inner = (self._code(self.frame.owner, self.positions[:end]) for end in (depth, depth + 1))
            group, item = (np.cumsum(np.diff(code, prepend=-1) != 0) - 1 for code in (outer, inner))
            first, last = (item[np.searchsorted(group, group, side) - (side == "right")] for side in _SIDES)
            self._places[depth] = (item - first, last - first + 1)
        return self._places[depth]

    @cached_property
    def _places(self) -> dict[int, tuple[Ints, Ints]]:
        return {}

    @cached_property
    def _index(self) -> pd.Index[int]:
        return pd.Index(self._code(self.frame.owner, self.positions))

    @cached_property
    def _is_full(self) -> bool:
        """Whether each row's code is its own number, as it is with no filter."""
        return np.array_equal(self._index, np.arange(len(self._index)))

    def find(self, owner: Ints, keys: Sequence[NDArray[Any]]) -> Ints:
        """The row for each instance and keys, or -1 where there is none."""
        positions = [position_on(axis, key) for axis, key in zip(self.axes, keys, strict=True)]
        code = self._code(owner, positions)
        rows = (
            np.where(code < len(self._index), code, -1)
            if self._is_full
            else self._index.get_indexer(pd.Index(code))
        )
        return np.where(np.all([position >= 0 for position in positions], axis=0), rows, -1)


def position_on(axis: Axis, keys: NDArray[Any]) -> Ints:
    if axis.keys.dtype == object and keys.dtype != object:
        # A column of numbers may name members of a table whose other keys are words.
        keys = np.array([f"{key:.15g}" for key in keys], dtype=object)
    elif axis.keys.dtype != object and keys.dtype == object:
        keys = pd.to_numeric(keys, errors="coerce")
    if isinstance(axis.keys, pd.RangeIndex) and axis.keys.step == 1:
        place = keys - axis.keys.start
        return np.where((place >= 0) & (place < len(axis.keys)) & (place % 1 == 0), place, -1).astype(
            np.int64
        )
    return axis.keys.get_indexer(pd.Index(keys, dtype=keys.dtype)).astype(np.int64)


def expand(indices: Sequence[tree.Index], frame: Frame, with_axes: bool = False) -> Grid:
    grid = Grid(frame, np.arange(len(frame)))
    for index in indices:
        span, variable = index.members.span, index.variable
        if variable is not None and variable in grid.variables:
            raise model_error(f"the index `{variable}` is used twice", index.span)
        found = members(tree.Name(span, TIME) if index.is_time_shorthand else index.members, grid.frame)
        grid = grid.take(found.source)
        inner = grid.frame.bound(variable, found.value) if variable else grid.frame
        axes, positions = grid.axes, grid.positions
        if with_axes:
            axis, position = _axis(found, keys_of(found.value, span, inner), index)
            axes, positions = (*axes, axis), (*positions, position)
        grid = Grid(inner, grid.source, axes, positions, (*grid.variables, variable))
        if index.condition is not None:
            grid = grid.take(np.flatnonzero(condition(index.condition, inner)))
    return grid


def _axis(found: Members, keys: NDArray[Any], index: tree.Index) -> tuple[Axis, Ints]:
    position, distinct = pd.factorize(keys, sort=isinstance(index.members, tree.Range))
    refuse_repeats(found, position, index.members.span)
    counts_steps = found.counts_steps or (index.variable == "t" and isinstance(index.members, tree.Range))
    name = found.name or index.variable or "index"
    return Axis(name, key_index(distinct), counts_steps), position.astype(np.int64)


def refuse_repeats(found: Members, position: NDArray[np.intp], span: Span) -> None:
    repeats = np.flatnonzero(pd.Index(found.source * (position.max(initial=0) + 1) + position).duplicated())
    if repeats.size:
        raise model_error(f"this set holds {found.value.shown(int(repeats[0]))} twice", span)
