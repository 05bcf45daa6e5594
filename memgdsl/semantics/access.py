"""Reads names, attributes and subscripts."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from memgdsl.diagnostics import ModelError, Note, Span, did_you_mean, model_error
from memgdsl.layout import TIME, Axis
from memgdsl.matrices import Ints, Mask
from memgdsl.semantics import arithmetic, indexing
from memgdsl.semantics.arrays import Array, Key
from memgdsl.semantics.definitions import meaning
from memgdsl.semantics.files import KeyedTable, Series
from memgdsl.semantics.indexing import Members
from memgdsl.semantics.names import BUILT_IN, find, unknown_name
from memgdsl.semantics.operands import need_set, whole_numbers, wrong_kind
from memgdsl.semantics.scopes import Entry, Frame, Scope, name_of
from memgdsl.semantics.values import (
    NOTHING,
    Member,
    Quantity,
    Reference,
    SeriesFile,
    Text,
    Value,
    as_key,
    bare,
    truth,
)
from memgdsl.syntax import tree


@dataclass(frozen=True)
class Target:
    """The definition that a name means for some rows of a frame, with the instance for each row."""

    entry: Entry
    rows: Ints
    owners: Ints


def read(expression: tree.Expression, frame: Frame, allow_empty_cells: bool = False) -> Value:
    base, subscripts = expression, list[tree.Expression]()
    while isinstance(base, tree.Subscript):
        subscripts = [*base.keys, *subscripts]
        base = base.owner
    if isinstance(base, tree.Listing) and subscripts:
        return _item(base, subscripts, frame)
    keys = [Key(frame.evaluate(subscript), subscript.span) for subscript in subscripts]
    return read_with_keys(base, keys, expression.span, frame, allow_empty_cells)


def read_with_keys(
    base: tree.Expression, keys: Sequence[Key], span: Span, frame: Frame, allow_empty_cells: bool = False
) -> Value:
    owner = None
    if isinstance(base, tree.Attribute):
        owner = frame.evaluate(base.owner)
        if isinstance(owner, Member | SeriesFile):
            column = Key(Text(np.full(len(frame), base.name.text, dtype=object)), base.name.span)
            return _column(owner, [column, *keys], span, frame, allow_empty_cells)
    elif not isinstance(base, tree.Name):
        return _column(frame.evaluate(base), keys, span, frame, allow_empty_cells)
    elif base.name in frame.bindings:
        return _column(frame.bindings[base.name], keys, span, frame, allow_empty_cells)
    elif base.name in BUILT_IN and find(base.name, frame.entry) is None:
        return _column(_built_in(base, frame), keys, span, frame, allow_empty_cells)
    parts = []
    for target in targets(base, frame, owner):
        whole = len(target.rows) == len(frame)
        own_keys = keys if whole else [key.take(target.rows) for key in keys]
        inner = frame if whole else frame.take(target.rows)
        parts.append((target.rows, _select(target, own_keys, span, inner, allow_empty_cells), span))
    return arithmetic.merge(len(frame), parts)


def is_unset(expression: tree.Expression, frame: Frame) -> Mask:
    if isinstance(expression, tree.Attribute | tree.Subscript):
        return read(expression, frame, allow_empty_cells=True).unset
    return frame.evaluate(expression).unset


def _built_in(name: tree.Name, frame: Frame) -> Value:
    size = len(frame)
    match name.name:
        case "true" | "false":
            return truth(np.full(size, name.name == "true"))
        case "none":
            return bare(math.nan, size)
        case "pi":
            return Quantity(np.full(size, math.pi))
        case "dt":
            return frame.context.clock(name.span).step.take(np.zeros(size, dtype=np.int64))
        case "last":
            return Quantity(np.full(size, float(frame.context.clock(name.span).steps)))
        case "cyclic":
            raise model_error("`cyclic` belongs straight after `before`", name.span)
    raise _set_as_value(name.span)


def _set_as_value(span: Span) -> ModelError:
    hint = f"take its members with `for i in {span.text}`"
    return model_error(f"{arithmetic.quoted(span)} is a set, but a single value is needed here", span, hint)


def _item(listing: tree.Listing, subscripts: list[tree.Expression], frame: Frame) -> Value:
    place = whole_numbers(subscripts[0], frame, "a place in a list")
    for row in np.flatnonzero((place < 1) | (place > len(listing.items)))[:1]:
        message = f"this list has {len(listing.items)} items, so no item {place[row]}{frame.where(row)}"
        raise model_error(message, subscripts[0].span)
    parts = []
    for number in np.unique(place):
        rows, item = np.flatnonzero(place == number), listing.items[number - 1]
        rest = tree.Subscript(item.span, item, tuple(subscripts[1:])) if subscripts[1:] else item
        parts.append((rows, frame.take(rows).evaluate(rest), item.span))
    return arithmetic.merge(len(frame), parts)


def targets(base: tree.Name | tree.Attribute, frame: Frame, owner: Value | None = None) -> Iterator[Target]:
    if isinstance(base, tree.Name):
        scope = find(base.name, frame.entry) or _in_the_model(base, frame)
        yield from _alternatives(
            scope, base.name, np.arange(len(frame)), frame.owners_in(scope), base.span, frame
        )
        return
    owner = frame.evaluate(base.owner) if owner is None else owner
    need_set(owner, base.owner.span, frame)
    if not len(frame):
        return
    if not isinstance(owner, Reference):
        raise wrong_kind(owner, "an instance or a member of a table", base.owner.span)
    for scope, rows in scopes_of(owner, frame):
        if base.name.text not in scope.names:
            kind = f", a {scope.component}," if scope.lineage else ""
            message = f"`{scope.layout.name}`{kind} has no `{base.name.text}`"
            raise model_error(message, base.name.span, did_you_mean(base.name.text, scope.names))
        owners = owner.data[rows] - scope.first_number
        yield from _alternatives(scope, base.name.text, rows, owners, base.span, frame)


def _in_the_model(name: tree.Name, frame: Frame) -> Scope:
    """A library may use names that the model declares, such as a total."""
    root = frame.context.root
    if name.name not in root.names:
        raise unknown_name(name.name, name.span, frame.entry, frame.bindings)
    return root


def scopes_of(reference: Reference, frame: Frame) -> Iterator[tuple[Scope, Ints]]:
    """The scopes that a reference points into, each with its rows."""
    scopes, rest = frame.context.instance_scopes, np.flatnonzero(~reference.unset)
    while rest.size:
        scope = scopes[bisect_right(scopes, reference.data[rest[0]], key=lambda one: one.first_number) - 1]
        offset = reference.data[rest] - scope.first_number
        inside = (offset >= 0) & (offset < len(scope))
        yield scope, rest[inside]
        rest = rest[~inside]


def _alternatives(
    scope: Scope, name: str, rows: Ints, owners: Ints, span: Span, frame: Frame
) -> Iterator[Target]:
    open_rows = np.ones(len(rows), dtype=bool)
    for entry in scope.names[name]:
        if not len(rows):
            # Reading no rows still gives the unit, where the declaration is sure to exist.
            if entry.guard is None:
                yield Target(entry, rows, owners)
            return
        chosen = open_rows & frame.context.active(entry)[owners]
        open_rows &= ~chosen
        if chosen.any():
            yield Target(entry, rows[chosen], owners[chosen])
        if not open_rows.any():
            return
    note = Note("its `if` does not hold", scope.names[name][0].statement.span)
    raise model_error(
        f"`{name}` is not declared{frame.where(rows[open_rows][0]) or ' here'}", span, notes=[note]
    )


def _select(target: Target, keys: Sequence[Key], span: Span, frame: Frame, allow_empty_cells: bool) -> Value:
    if not len(frame) and not isinstance(target.entry.statement, tree.Declaration):
        return NOTHING
    found = meaning(target.entry, frame.context)
    if isinstance(found, Array):
        own = len(found.grid.axes)
        if len(keys) > own and isinstance(found.value, Member):
            member = found.select(target.owners, keys[:own], span, frame)
            return _column(member, keys[own:], span, frame, allow_empty_cells)
        return found.select(target.owners, keys, span, frame)
    if isinstance(found, Series):
        return _column(SeriesFile(np.zeros(len(frame), dtype=np.int64), found), keys, span, frame, False)
    if isinstance(found, KeyedTable) and keys:
        return _column(found.member(keys[0], frame), keys[1:], span, frame, allow_empty_cells)
    if isinstance(found, KeyedTable | Members):
        raise _set_as_value(span)
    name = name_of(target.entry)
    raise model_error(f"`{name}` is a component, not a value", span, f"make an instance: `part = {name}(…)`")


def _column(value: Value, keys: Sequence[Key], span: Span, frame: Frame, allow_empty_cells: bool) -> Value:
    """A column of a table's member or of a series, where keys remain; else the value itself."""
    if not keys:
        return value
    if not len(frame):
        return NOTHING
    if not isinstance(value, Member | SeriesFile) or (isinstance(value, Member) and len(keys) > 1):
        raise model_error(f"{arithmetic.quoted(span)} has too many subscripts", keys[-1].span)
    names = as_key(keys[0].value)
    need_set(names, keys[0].span, frame)
    if not isinstance(names, Text):
        raise wrong_kind(names, "the name of a column", keys[0].span)
    parts = []
    for name in dict.fromkeys(names.data):
        rows = np.flatnonzero(names.data == name)
        if isinstance(value, Member):
            cells = value.table.cells(name, value.data[rows], keys[0].span, allow_empty_cells)
        else:
            cells = value.series.at(name, [key.take(rows) for key in keys[1:]], span, frame.take(rows))
        parts.append((rows, cells, span))
    return arithmetic.merge(len(frame), parts)


def names_a_set(expression: tree.Expression, frame: Frame) -> bool:
    if not isinstance(expression, tree.Name) or expression.name in frame.bindings:
        return isinstance(expression, tree.Range | tree.Listing)
    scope = find(expression.name, frame.entry)
    if scope is None:
        return expression.name in (TIME, "t")
    return isinstance(scope.names[expression.name][0].statement, tree.SetDefinition | tree.DataFile)


def named_set(expression: tree.Expression, frame: Frame) -> Members:
    span = expression.span
    not_a_set = model_error(
        f"{arithmetic.quoted(span)} is not a set",
        span,
        "a set looks like `1 .. n`, `[1, 2]` or a table's name",
    )
    if isinstance(expression, tree.Name) and find(expression.name, frame.entry) is None:
        if expression.name == TIME:
            return indexing.steps(frame, span)
        if expression.name in BUILT_IN or expression.name in frame.bindings:
            raise not_a_set
    if not isinstance(expression, tree.Name | tree.Attribute):
        raise not_a_set
    parts = []
    for target in targets(expression, frame):
        found = meaning(target.entry, frame.context)
        if isinstance(found, KeyedTable):
            parts.append((target.rows, found.members.for_rows(np.zeros_like(target.owners), span)))
        elif isinstance(found, Members):
            parts.append((target.rows, found.for_rows(target.owners, span)))
        else:
            raise not_a_set
    return _interleaved(parts, span)


def _interleaved(parts: list[tuple[Ints, Members]], span: Span) -> Members:
    if len(parts) == 1:
        return parts[0][1]
    source = np.concatenate([np.zeros(0, dtype=np.int64), *(rows[found.source] for rows, found in parts)])
    place = np.argsort(np.argsort(source, kind="stable"))
    ends = np.cumsum([len(found.source) for _, found in parts], dtype=np.int64)
    values = [
        (place[end - len(found.source) : end], found.value, span)
        for end, (_, found) in zip(ends, parts, strict=True)
    ]
    return Members(
        np.sort(source), arithmetic.merge(len(source), values), parts[0][1].name if parts else None
    )


def is_indexed_like(expression: tree.Expression, axes: Sequence[Axis], frame: Frame) -> bool:
    """Whether a name without subscripts has just these indices, so that it can be passed whole."""
    names, owner = [axis.name for axis in axes], None
    if isinstance(expression, tree.Attribute):
        owner = frame.evaluate(expression.owner)
        if not isinstance(owner, Reference):
            return isinstance(owner, SeriesFile) and names == [TIME]
    elif not isinstance(expression, tree.Name) or expression.name in (*frame.bindings, *BUILT_IN):
        return False
    found = [meaning(target.entry, frame.context) for target in targets(expression, frame, owner)]
    return all(isinstance(one, Array) and [axis.name for axis in one.grid.axes] == names for one in found)
