"""Lays a timestamped table on a model's steps. Times here are seconds of real elapsed time."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from memgdsl.data.clock_columns import TimedTable
from memgdsl.data.numbers import is_number
from memgdsl.data.tables import Table
from memgdsl.diagnostics import ModelError, Span, model_error

Floats = NDArray[np.float64]
_DAY = 86400.0
_FILL_HINT = 'to fill it, add `missing = "interpolate"` or `missing = VALUE` to `read`'


@dataclass(frozen=True)
class Intervals:
    """The rows of a table in order of time."""

    table: Table
    clock_column: int
    rows: NDArray[np.int64]
    starts: Floats
    ends: Floats
    zone: tzinfo | None
    # Rows in an hour that occurs twice, whose order in the file does not say which is which.
    unsure: frozenset[int]

    def shown(self, seconds: float) -> str:
        moment = datetime.fromtimestamp(seconds, self.zone or UTC)
        return moment.replace(tzinfo=moment.tzinfo if self.zone else None).isoformat(" ", "minutes")


def place_in_time(timed: TimedTable, zone: tzinfo | None, step: float) -> Intervals:
    """Place the rows, reading times without an offset in `zone`."""
    in_file_order = list(range(len(timed.starts)))
    if timed.starts[0] > timed.starts[-1]:
        in_file_order.reverse()
    seen: set[datetime] = set()
    placed: dict[int, float] = {}
    repeated = []
    for row in in_file_order:
        wall, row_zone = timed.starts[row], timed.offsets[row] or zone or UTC
        early, late = (wall.replace(tzinfo=row_zone, fold=fold).timestamp() for fold in (0, 1))
        if early < late:
            repeated.append(row)
        # In the hour that a clock skips, publishers leave empty rows. Others clash with the next hour.
        if early <= late or _has_values(timed, row):
            placed[row] = late if early < late and wall in seen else early
        seen.add(wall)
    rows = np.array(sorted(placed, key=placed.__getitem__), dtype=np.int64)
    starts = np.array([placed[row] for row in rows])
    is_ordered = not repeated or _is_ordered(
        [timed.starts[row] for row in in_file_order if row not in repeated]
    )
    ends = starts + _lengths(timed, rows, starts, step)
    shown_in = zone or timed.offsets[0]
    return Intervals(
        timed.table, timed.column, rows, starts, ends, shown_in, frozenset(() if is_ordered else repeated)
    )


def _is_ordered(times: list[datetime]) -> bool:
    return times == sorted(times)


def _has_values(timed: TimedTable, row: int) -> bool:
    return any(map(is_number, timed.table.rows[row].cells))


def _lengths(timed: TimedTable, rows: NDArray[np.int64], starts: Floats, step: float) -> Floats:
    to_next = np.diff(starts, append=np.inf)
    if timed.ends:
        lengths = np.array([(timed.ends[row] - timed.starts[row]) / timedelta(seconds=1) for row in rows])
        lengths[lengths <= -_DAY / 2] += _DAY
        # An end time can lie beyond a change of the clock, or one minute short of the next start.
        is_adjacent = np.isin(np.abs(lengths - to_next), (1, 60, 3600)) & (
            (lengths <= 0) | (lengths > to_next)
        )
        is_adjacent |= np.isin(to_next - lengths, (1, 60)) & (lengths > 60)
        lengths = np.where(is_adjacent, to_next, lengths)
        if (lengths > 0).all():
            return lengths
    spacings = Counter(to_next[(to_next > 0) & np.isfinite(to_next)].tolist())
    usual = max(spacings, key=lambda spacing: (spacings[spacing], -spacing), default=step)
    is_clock_change = (usual >= _DAY - 3600) & (np.abs(to_next - usual) <= 3600)
    return np.where(is_clock_change | ((to_next > 0) & (to_next < usual)), to_next, usual)


@dataclass(frozen=True)
class Request:
    """One column, wanted on the steps between `edges`."""

    column: int
    edges: Floats
    is_amount: bool
    missing: float | Literal["interpolate"] | None
    used_at: Span


def resample(intervals: Intervals, request: Request) -> Floats:
    """One value a step: rates are averaged over the overlap, and amounts are shared out."""
    edges = request.edges
    _check_coverage(intervals, request)
    inside = np.flatnonzero((intervals.ends > edges[0]) & (intervals.starts < edges[-1]))
    values = intervals.table.numbers(request.column, intervals.rows[inside].tolist(), request.used_at)
    _check_clashes(intervals, request, inside, values)
    starts, ends = intervals.starts[inside], intervals.ends[inside]
    rates = values / (ends - starts) if request.is_amount else values

    cuts = np.unique(np.concatenate([edges, starts, ends]).clip(edges[0], edges[-1]))
    middles = (cuts[:-1] + cuts[1:]) / 2
    covering = np.searchsorted(starts, middles) - 1
    is_covered = middles < np.append(ends, -np.inf)[covering]
    pieces = np.where(is_covered, np.append(rates, np.nan)[covering], np.nan)
    holes = np.flatnonzero(np.isnan(pieces))
    if holes.size and request.missing is None:
        raise _hole_fault(intervals, request, middles[holes[0]], cuts[holes[0]])
    if holes.size:
        pieces[holes] = _filled(intervals, request, middles[holes])
    steps = np.searchsorted(edges, middles) - 1
    weights = np.diff(cuts) if request.is_amount else np.diff(cuts) / np.diff(edges)[steps]
    return np.bincount(steps, pieces * weights, minlength=len(edges) - 1).astype(float)


def _check_coverage(intervals: Intervals, request: Request) -> None:
    first, last, edges = intervals.starts[0], intervals.ends.max(), request.edges
    if first > edges[0] or last < edges[-1]:
        message = (
            f"`{intervals.table.cells.source.name}` covers {intervals.shown(first)} to {intervals.shown(last)}, "
            f"but the model runs from {intervals.shown(edges[0])} to {intervals.shown(edges[-1])}"
        )
        raise model_error(message, request.used_at, "change `start` or `horizon`, or extend the file")


def _check_clashes(intervals: Intervals, request: Request, inside: NDArray[np.intp], values: Floats) -> None:
    starts, ends, rows = intervals.starts[inside], intervals.ends[inside], intervals.rows[inside]
    table, column = intervals.table, intervals.clock_column
    is_copy = (starts[1:] == starts[:-1]) & (values[1:] == values[:-1])
    clashes = np.flatnonzero((starts[1:] < ends[:-1]) & ~is_copy)
    if clashes.size:
        earlier, later = rows[clashes[0]], rows[clashes[0] + 1]
        cause = f"its time is already covered by row {table.rows[earlier].line}"
        hint = 'remove one of them; if the clock changes here, name the zone, as in `zone = "Europe/Berlin"`'
        raise table.fault(later, column, cause, request.used_at, hint)
    for row in intervals.unsure.intersection(rows.tolist()):
        cause = "this time occurs twice as the clock goes back, and the rows are not in order"
        raise table.fault(row, column, cause, request.used_at, "sort the rows, or add UTC offsets")


def _hole_fault(intervals: Intervals, request: Request, moment: float, since: float) -> ModelError:
    position = int(np.searchsorted(intervals.starts, moment)) - 1
    table = intervals.table
    if moment < intervals.ends[position]:
        return table.fault(
            intervals.rows[position], request.column, "the value is missing", request.used_at, _FILL_HINT
        )
    cause = f"no row covers {intervals.shown(since)}, before this one"
    return table.fault(
        intervals.rows[position + 1], intervals.clock_column, cause, request.used_at, _FILL_HINT
    )


def _filled(intervals: Intervals, request: Request, moments: Floats) -> Floats:
    """Rates at the given moments, as if the file had a row for each missing interval."""
    lengths = intervals.ends - intervals.starts
    before = np.searchsorted(intervals.starts, moments) - 1
    if not isinstance(request.missing, str):
        fill = np.full(len(moments), request.missing)
        return fill / lengths[before] if request.is_amount else fill
    values = intervals.table.numbers(request.column, intervals.rows.tolist(), request.used_at)
    rates = values / lengths if request.is_amount else values
    known = ~np.isnan(rates)
    elapsed = (moments - intervals.starts[before]) // lengths[before] * lengths[before]
    wanted = intervals.starts[before] + elapsed
    filled = np.full(len(moments), np.nan)
    if known.any():
        filled = np.interp(wanted, intervals.starts[known], rates[known], left=np.nan, right=np.nan)
    if np.isnan(filled).any():
        row = intervals.rows[before[np.isnan(filled)][0]]
        cause = "the value is missing, and has no neighbour on one side to interpolate from"
        raise intervals.table.fault(row, request.column, cause, request.used_at)
    return filled
