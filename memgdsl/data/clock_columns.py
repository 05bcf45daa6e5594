"""Finds the rows and columns of a file that hold times, and reads them as wall-clock intervals."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, tzinfo

from memgdsl.data import numbers
from memgdsl.data.cells import Cells, Row
from memgdsl.data.tables import Table
from memgdsl.data.timestamps import Stamp, is_clock_time, parse_stamp, zone_in_header
from memgdsl.diagnostics import Span, model_error

_START_WORDS = re.compile(r"(?<![a-z])(start|begin|from|von|debut|début)(?![a-z])|开始", re.IGNORECASE)
_END_WORDS = re.compile(r"(?<![a-z])(end|ende|to|until|bis|fin)(?![a-z])|结束", re.IGNORECASE)


@dataclass(frozen=True)
class TimedTable:
    """A table with each row's time as the file's own clock shows it."""

    table: Table
    column: int
    starts: list[datetime]
    ends: list[datetime] | None
    offsets: list[tzinfo | None]
    header_zone: tzinfo | None


@dataclass(frozen=True)
class _Clock:
    """A timestamp in one column, or a date in one and a time of day in another."""

    column: int
    time_column: int | None = None

    def parts(self, row: Row) -> list[str]:
        parts = re.split(r" [-–] ", row.cell(self.column), maxsplit=1)
        if self.time_column is None:
            return parts
        return [
            f"{parts[0]} {time}" for time in re.split(r" ?[-–] ?", row.cell(self.time_column), maxsplit=1)
        ]

    def start(self, row: Row) -> Stamp | None:
        return parse_stamp(self.parts(row)[0])


def timed_table(cells: Cells, decimal: str | None, day_first: bool | None, named_at: Span) -> TimedTable:
    first = _first_timed_row(cells, named_at)
    header = cells.rows[first - 1]
    clocks = _clocks(cells.rows[first], header)
    clock = max(clocks, key=lambda candidate: _trust(candidate, header, cells.rows[first]))
    rows = cells.rows[first:]
    while clock.start(rows[-1]) is None and _is_footer(rows[-1], clock.column):
        rows = rows[:-1]
    table = Table(cells, header, rows, decimal)
    stamps = [clock.start(row) for row in rows]
    if day_first is None:
        day_first = _day_comes_first(table, clock, stamps, named_at)
    starts = []
    for position, stamp in enumerate(stamps):
        start = stamp.wall_time(day_first) if stamp else None
        if start is None:
            text = clock.parts(rows[position])[0]
            raise table.fault(position, clock.column, f"`{text}` is not a date and time", named_at)
        starts.append(start)
    ends = _ends(table, clock, clocks, day_first)
    offsets = [stamp.offset for stamp in stamps if stamp]
    return TimedTable(table, clock.column, starts, ends, offsets, zone_in_header(header.cell(clock.column)))


def _first_timed_row(cells: Cells, named_at: Span) -> int:
    """The first row with a time and a value, below a header that is as wide."""
    for position in range(1, len(cells.rows)):
        row, above = cells.rows[position], cells.rows[position - 1]
        if _clocks(row, above) and not _clocks(above, above) and len(above.cells) >= max(2, row.filled):
            below = cells.rows[position + 1 : position + 2]
            if not below or any(map(numbers.is_number, row.cells)) or _clocks(below[0], above):
                return position
    hint = "a series needs a header row, and a column of times such as `2024-03-01 14:30`"
    raise model_error(f"found no timestamps below a header in `{cells.source.name}`", named_at, hint)


def _clocks(row: Row, header: Row) -> list[_Clock]:
    times = [i for i, cell in enumerate(row.cells) if is_clock_time(re.split(r" ?[-–] ?", cell)[0])]
    found = []
    for column, cell in enumerate(row.cells):
        is_value = cell.isdigit() and (column > 0 or "[" in header.cell(column))
        if _Clock(column).start(row) and not is_value:
            later = [time for time in times if time > column] or times
            found.append(_Clock(column, later[0] if later and ":" not in cell else None))
    return found


def _trust(clock: _Clock, header: Row, row: Row) -> tuple[bool, bool]:
    """Of several clock columns, prefer a start to an end, and one that states its zone."""
    title, stamp = header.cell(clock.column), clock.start(row)
    is_end = bool(_END_WORDS.search(title)) and not _START_WORDS.search(title)
    return not is_end, bool(stamp and stamp.offset) or zone_in_header(title) is not None


def _day_comes_first(table: Table, clock: _Clock, stamps: list[Stamp | None], named_at: Span) -> bool:
    unsure = {i: stamp for i, stamp in enumerate(stamps) if stamp and stamp.day_first is None}
    if any(stamp.first > 12 or stamp.second > 12 for stamp in unsure.values()):
        return any(stamp.first > 12 for stamp in unsure.values())
    for position, stamp in unsure.items():
        if stamp.first != stamp.second:
            cause = (
                f"in `{table.rows[position].cell(clock.column)}` the day and the month could be either way"
            )
            hint = 'say which with `dates = "day-first"` or `dates = "month-first"` in `read`'
            raise table.fault(position, clock.column, cause, named_at, hint)
    return True


def _ends(table: Table, clock: _Clock, clocks: list[_Clock], day_first: bool) -> list[datetime] | None:
    if len(clock.parts(table.rows[0])) == 2:
        texts = [clock.parts(row)[-1] for row in table.rows]
    else:
        titled = [c for c in clocks if c != clock and _END_WORDS.search(table.header_row.cell(c.column))]
        if not titled:
            return None
        texts = [titled[0].parts(row)[0] for row in table.rows]
    ends = [stamp.wall_time(day_first) for stamp in map(parse_stamp, texts) if stamp]
    known = [end for end in ends if end]
    return known if len(known) == len(texts) else None


def _is_footer(row: Row, column: int) -> bool:
    """A note, or a row of sums with a word in place of its time."""
    is_summary = bool(row.cell(column)) and not any(map(str.isdigit, row.cell(column)))
    return is_summary or not any(map(numbers.is_number, row.cells))
