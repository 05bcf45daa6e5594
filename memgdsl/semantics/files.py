"""`table` and `series`: data files as values of the language."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from memgdsl.data import numbers
from memgdsl.data.cells import read_cells, split_text
from memgdsl.data.clock_columns import TimedTable, timed_table
from memgdsl.data.series import Intervals, Request, place_in_time, resample
from memgdsl.data.tables import Table, keyed_table
from memgdsl.diagnostics import Note, Source, Span, listed, model_error
from memgdsl.layout import TIME, Axis, key_index
from memgdsl.matrices import Ints
from memgdsl.semantics import arithmetic
from memgdsl.semantics.arrays import Key, outside
from memgdsl.semantics.clock import Anchor, Clock, options_of, zone_option
from memgdsl.semantics.indexing import Members, keys_of, position_on
from memgdsl.semantics.operands import as_quantity, one_text
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Member, Quantity, Text, Value, measured
from memgdsl.syntax import tree
from memgdsl.units import Unit, is_amount

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context

_OPTIONS = {
    "table": ("sheet", "encoding", "decimal", "missing"),
    "series": ("sheet", "encoding", "decimal", "missing", "zone", "dates"),
}
_EMPTY_HINT = "fill it in, test for it with `!= none`, or add `missing = VALUE` to `read`"


@dataclass(frozen=True)
class Filler:
    """The value that `missing =` gives."""

    value: Quantity
    span: Span

    def magnitude(self, unit: Unit, column: str) -> float:
        return (
            float(arithmetic.converted(self.value, unit, self.span, column).constant[0] - unit.zero)
            / unit.scale
        )


@dataclass(frozen=True, eq=False)
class KeyedTable:
    name: str
    table: Table
    keys: Quantity | Text
    filler: Filler | None
    context: Context

    @cached_property
    def members(self) -> Members:
        return Members(
            np.zeros(len(self.keys), dtype=np.int64), Member(np.arange(len(self.keys)), self), self.name
        )

    @cached_property
    def _axis(self) -> Axis:
        return Axis(
            self.name, key_index(self.keys.data if isinstance(self.keys, Text) else self.keys.constant)
        )

    def member(self, key: Key, frame: Frame) -> Member:
        keys = keys_of(key.value, key.span, frame)
        rows = position_on(self._axis, keys)
        for row in np.flatnonzero(rows < 0)[:1]:
            message, hint = outside(self.name, self._axis, keys[row])
            raise model_error(message + frame.where(row), key.span, hint)
        return Member(rows, self)

    def cells(self, name: str, rows: Ints, span: Span, allow_empty: bool) -> Value:
        table, (distinct, back) = self.table, np.unique(rows, return_inverse=True)
        column = table.column_named(name, span)
        value: Value
        if table.holds_numbers(column):
            unit = self.context.in_one_currency(table.unit(column, span), span)
            found = table.numbers(column, distinct.tolist(), span)
            if self.filler and not allow_empty and np.isnan(found).any():
                found[np.isnan(found)] = self.filler.magnitude(unit, name)
            value = measured(found, unit)
        else:
            for row in distinct.tolist():
                table.check_width(row, span)
            value = Text(np.array([table.rows[row].cell(column) or None for row in distinct], dtype=object))
            _warn_of_guess(table, column, distinct.tolist(), self.context)
        if value.unset.any() and not allow_empty:
            raise table.fault(
                int(distinct[value.unset][0]), column, "the value is missing", span, _EMPTY_HINT
            )
        self.context.readings.setdefault(f"{table.cells.source.name}: {len(table.rows)} rows", {})[
            table.headers[column].text
        ] = None
        return value.take(back)


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    intervals: Intervals
    anchor: Anchor
    missing: Filler | Literal["interpolate"] | None
    _columns: dict[int, Quantity] = field(default_factory=dict)

    def at(self, name: str, keys: Sequence[Key], span: Span, frame: Frame) -> Quantity:
        column = self.intervals.table.column_named(name, span)
        if len(keys) != 1:
            raise model_error(
                "a column of a series takes one subscript, the step", span, f"write `{self.name}.{name}[t]`"
            )
        if column not in self._columns:
            self._columns[column] = self._resampled(column, span, frame.context)
        value = self._columns[column]
        steps = keys_of(keys[0].value, keys[0].span, frame)
        rows = position_on(Axis(TIME, pd.RangeIndex(1, len(value) + 1)), steps)
        for row in np.flatnonzero(rows < 0)[:1]:
            message = f"this reaches step {keys[0].value.shown(row)} of `{self.name}`, outside the horizon{frame.where(row)}"
            raise model_error(
                message, keys[0].span, "guard the index, or copy the column to a `param` with `before`"
            )
        return value.take(rows)

    def _resampled(self, column: int, span: Span, context: Context) -> Quantity:
        intervals, table = self.intervals, self.intervals.table
        unit, header = context.in_one_currency(table.unit(column, span), span), table.headers[column]
        missing = (
            self.missing.magnitude(unit, header.name) if isinstance(self.missing, Filler) else self.missing
        )
        edges = context.clock(span).edges(self.anchor.seconds)
        value = measured(resample(intervals, Request(column, edges, is_amount(unit), missing, span)), unit)
        covered = f"{intervals.shown(intervals.starts[0])} to {intervals.shown(intervals.ends.max())}"
        file = f"{table.cells.source.name}: {len(table.rows)} rows, {covered}, zone {intervals.zone or 'not given'}"
        context.readings.setdefault(file, {})[
            f"{header.text} ({'shared out' if is_amount(unit) else 'averaged'})"
        ] = None
        return value


def read(statement: tree.DataFile, frame: Frame) -> KeyedTable | Series:
    call, name, context = statement.call, statement.name.text, frame.context
    options = options_of(call, _OPTIONS[statement.kind])
    file = one_text(call.arguments[0], frame) if len(call.arguments) == 1 else None
    if not file:
        raise model_error("`read` takes the path of one file", call.span, f'write `read("{name}.csv")`')
    span = call.arguments[0].span
    decimal = _choice(options.get("decimal"), (".", ","), frame)
    encoding = one_text(options["encoding"], frame) if "encoding" in options else None
    if name in context.program.frames:
        cells, decimal = split_text(Source(f"the frame {name}", context.program.frames[name]), span), "."
    else:
        context.data_files.append(path := context.program.locate(file, span.source))
        cells = read_cells(
            path, one_text(options["sheet"], frame) if "sheet" in options else None, span, encoding
        )
    missing = _missing(options.get("missing"), frame)
    if statement.kind == "table":
        if isinstance(missing, str):
            raise model_error("only a series can be interpolated", options["missing"].span)
        table = keyed_table(cells, decimal, span)
        _warn_of_guess(table, 0, range(len(table.rows)), context)
        return KeyedTable(name, table, _keys(table, span), missing, context)
    order = _choice(options.get("dates"), ("day-first", "month-first"), frame)
    timed = timed_table(cells, decimal, None if order is None else order == "day-first", span)
    clock = context.clock(statement.span)
    zone = (
        zone_option(options.get("zone"), frame)
        or timed.header_zone
        or (None if timed.offsets[0] else clock.zone)
    )
    intervals = place_in_time(timed, zone, clock.seconds)
    return Series(name, intervals, _anchor(clock, timed, intervals, zone, span, context), missing)


def _warn_of_guess(table: Table, column: int, rows: Iterable[int], context: Context) -> None:
    """A wrong code page spoils only text, so a file of numbers needs no warning."""
    cells = table.cells
    if page := cells.source.guessed_encoding:
        row = next((table.rows[row] for row in rows if not table.rows[row].cell(column).isascii()), None)
        if row and not any(fault.span and fault.span.source is cells.source for fault in context.diagnostics):
            hint = 'if that is wrong, save it as UTF-8, or name its code page in `read`, as in `encoding = "cp1251"`'
            context.warn(
                f"this file is not UTF-8, so `{row.cell(column)}` was read as {page}",
                cells.span(row, column),
                hint,
            )


def _choice(expression: tree.Expression | None, choices: tuple[str, ...], frame: Frame) -> str | None:
    text = one_text(expression, frame) if expression else None
    if expression is not None and text is not None and text not in choices:
        raise model_error(f"this option is one of {listed(choices)}", expression.span)
    return text


def _missing(expression: tree.Expression | None, frame: Frame) -> Filler | Literal["interpolate"] | None:
    if expression is None or (value := frame.evaluate(expression)).unset.all():
        return None
    if isinstance(value, Text):
        _choice(expression, ("interpolate",), frame)
        return "interpolate"
    filler = as_quantity(value, expression.span)
    arithmetic.need_constant(filler, expression.span, frame, "the value for `missing`")
    return Filler(filler, expression.span)


def _keys(table: Table, span: Span) -> Quantity | Text:
    texts = table.texts(0)
    if "" in texts:
        raise table.fault(texts.index(""), 0, "the key is missing", span)
    keys: np.typing.NDArray[Any] = np.array(texts, dtype=object)
    # Long runs of digits, such as meter numbers, would lose digits as numbers.
    if all(numbers.is_number(text) and len(text) < 16 for text in texts):
        keys = table.numbers(0, range(len(texts)), span)
    for row in np.flatnonzero(pd.Index(keys).duplicated())[:1]:
        first = table.rows[int(np.argmax(keys == keys[row]))].line
        raise table.fault(int(row), 0, f"the key `{texts[row]}` is already in row {first}", span)
    return Text(keys) if keys.dtype == object else Quantity(keys)


def _anchor(
    clock: Clock, timed: TimedTable, intervals: Intervals, zone: tzinfo | None, span: Span, context: Context
) -> Anchor:
    """Where the first step lies on this file's clock. All series must agree on it."""
    start = clock.wall_start
    if start is not None and clock.zone is not None and clock.anchor is not None:
        return clock.anchor
    if start is None:
        anchor = Anchor(float(intervals.starts[0]), clock.zone or intervals.zone, span)
    else:
        nearest = min(range(len(timed.starts)), key=lambda row: abs(timed.starts[row] - start))
        own = zone or timed.offsets[nearest]
        anchor = Anchor(start.replace(tzinfo=own or UTC).timestamp(), own, span)
        if own is not None:
            context.warn(
                f"`start` has no zone, so it is read in this file's: {anchor}",
                span,
                "add `zone = …` to `time`",
            )
    earlier = clock.anchor or anchor
    if _comparable(anchor, earlier).seconds != _comparable(earlier, anchor).seconds:
        message = f"this file would start the model at {anchor}, but another starts it at {earlier}"
        raise model_error(
            message, span, "give `time` a `start` and a `zone`", [Note("the other is here", earlier.span)]
        )
    clock.anchor = earlier if earlier.zone else anchor
    return anchor


def _comparable(anchor: Anchor, other: Anchor) -> Anchor:
    """Against a file with no zone, only the wall clock can be compared."""
    if anchor.zone is None or other.zone is not None:
        return anchor
    wall = pd.Timestamp(anchor.seconds, unit="s", tz=anchor.zone).tz_localize(None)
    return replace(anchor, seconds=wall.timestamp())
