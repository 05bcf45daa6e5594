"""A declared name with a value for each instance and index, and how subscripts pick from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memgdsl.diagnostics import ModelError, Note, Span, did_you_mean, model_error
from memgdsl.layout import Axis
from memgdsl.matrices import Ints
from memgdsl.semantics import arithmetic
from memgdsl.semantics.indexing import Grid, keys_of, position_on
from memgdsl.semantics.operands import condition
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity, Value
from memgdsl.syntax import tree


@dataclass(frozen=True)
class Key:
    """An evaluated subscript."""

    value: Value
    span: Span

    def take(self, rows: Ints) -> Key:
        return Key(self.value.take(rows), self.span)


@dataclass(frozen=True, eq=False)
class Array:
    name: tree.Word
    grid: Grid
    value: Value
    is_cyclic: bool = False
    # The values ahead of the first step, for rows of the grid whose step has been replaced.
    before: Callable[[Ints, Quantity], Value] | None = None

    def select(self, owners: Ints, keys: Sequence[Key], span: Span, frame: Frame) -> Value:
        rows, found = self._find(owners, keys, span, frame)
        axis = self.grid.time_axis
        if (rows >= 0).all():
            return self.value.take(rows)
        if axis is None or self.before is None or found[axis].dtype == object:
            raise self._missing(int(np.argmin(rows)), found, keys, span, frame)
        steps = found[axis]
        early = (steps < 1) & (steps == np.round(steps))
        rows = self.grid.find(owners, [*found[:axis], np.where(early, 1, steps), *found[axis + 1 :]])
        if (rows < 0).any():
            raise self._missing(int(np.argmin(rows)), found, keys, span, frame)
        prior = self.before(rows[early], Quantity(steps[early]))
        parts = [
            (np.flatnonzero(~early), self.value.take(rows[~early]), span),
            (np.flatnonzero(early), prior, span),
        ]
        return arithmetic.merge(len(frame), parts)

    def rows(self, owners: Ints, keys: Sequence[Key], span: Span, frame: Frame) -> Ints:
        rows, found = self._find(owners, keys, span, frame)
        if (rows < 0).any():
            raise self._missing(int(np.argmin(rows)), found, keys, span, frame)
        return rows

    def _find(
        self, owners: Ints, keys: Sequence[Key], span: Span, frame: Frame
    ) -> tuple[Ints, list[NDArray[Any]]]:
        axes, time_axis = self.grid.axes, self.grid.time_axis
        if len(keys) != len(axes):
            raise wrong_count(self.name, axes, len(keys), span)
        found = [keys_of(key.value, key.span, frame) for key in keys]
        if self.is_cyclic and time_axis is not None and found[time_axis].dtype != object:
            found[time_axis] = (found[time_axis] - 1) % len(axes[time_axis].keys) + 1
        return self.grid.find(owners, found), found

    def _missing(
        self, row: int, found: list[NDArray[Any]], keys: Sequence[Key], span: Span, frame: Frame
    ) -> ModelError:
        name, declared = self.name.text, [Note(f"`{self.name.text}` is declared here", self.name.span)]
        for axis, key, written in zip(self.grid.axes, found, keys, strict=True):
            if position_on(axis, key[row : row + 1])[0] < 0:
                message, hint = outside(name, axis, key[row])
                return model_error(message + frame.where(row), written.span, hint, declared)
        shown = ", ".join(key.value.shown(row) for key in keys)
        return model_error(
            f"`{name}[{shown}]` is not among its declared members{frame.where(row)}", span, notes=declared
        )


def wrong_count(name: tree.Word, axes: Sequence[Axis], given: int, span: Span) -> ModelError:
    declared = [Note(f"`{name.text}` is declared here", name.span)]
    if not axes:
        return model_error(f"`{name.text}` has no indices", span, notes=declared)
    over = ", ".join(axis.name for axis in axes)
    example = ", ".join("t" if axis.counts_steps else "…" for axis in axes)
    message = (
        f"`{name.text}` is indexed by {over}, but is given {given or 'no'} subscript{'s' * (given != 1)}"
    )
    return model_error(message, span, f"write `{name.text}[{example}]`", declared)


def outside(name: str, axis: Axis, key: Any) -> tuple[str, str | None]:
    """The message and the hint for a key that an axis lacks."""
    if isinstance(key, str):
        return f'`{name}` has no member "{key}" in `{axis.name}`', did_you_mean(key, map(str, axis.keys))
    if not axis.counts_steps or key != round(key, 0) or not len(axis.keys):
        return f"`{name}` has no member {key:.10g} in `{axis.name}`", None
    if key < axis.keys.min():
        hint = f"declare `{name}` with `before VALUE` or `before cyclic`, or guard the index: `[t if t > 1]`"
        return f"this reaches step {key:g} of `{name}`, before the horizon", hint
    hint = f"guard the index, as in `[t if t < last]`, or declare `{name}` with `before cyclic`"
    return f"this reaches step {key:g} of `{name}`, past the end of the horizon", hint


def fill(expression: tree.Expression, grid: Grid, frame: Frame, rows: Ints, depth: int = 0) -> Value:
    """A value for some rows of a grid, which `frame` mirrors. Lists nest in the order of the indices."""
    if isinstance(expression, tree.Conditional) and _has_list(expression):
        holds = condition(expression.condition, frame)
        sides = ((np.flatnonzero(holds), expression.chosen), (np.flatnonzero(~holds), expression.otherwise))
        parts = [
            (part, fill(side, grid, frame.take(part), rows[part], depth), side.span) for part, side in sides
        ]
        return arithmetic.merge(len(frame), parts)
    if not isinstance(expression, tree.Listing):
        return frame.evaluate(expression)
    if depth >= len(grid.axes):
        hint = "give the declaration an index for each level of the list, as in `x[1 .. 3] = [4, 5, 6]`"
        raise model_error("there is no index for this list to run over", expression.span, hint)
    place, count = grid.places(depth)
    for row in np.flatnonzero(count[rows] != len(expression.items))[:1]:
        message = f"this list has {len(expression.items)} items, but `{grid.axes[depth].name}` has {count[rows[row]]}"
        raise model_error(message, expression.span)
    order = np.argsort(place[rows], kind="stable")
    pieces = np.split(order, np.searchsorted(place[rows][order], np.arange(1, len(expression.items))))
    items = zip(pieces, expression.items, strict=False)
    return arithmetic.merge(
        len(frame),
        [
            (part, fill(item, grid, frame.take(part), rows[part], depth + 1), item.span)
            for part, item in items
        ],
    )


def _has_list(expression: tree.Expression) -> bool:
    if isinstance(expression, tree.Conditional):
        return _has_list(expression.chosen) or _has_list(expression.otherwise)
    return isinstance(expression, tree.Listing)


def fill_all(expression: tree.Expression, grid: Grid) -> Value:
    return fill(expression, grid, grid.frame, np.arange(len(grid.frame)))
