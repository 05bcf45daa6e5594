"""Reads a file of observed values, and runs a result's rule over it."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from memgdsl.data.cells import Cells, read_cells
from memgdsl.data.clock_columns import TimedTable, timed_table
from memgdsl.data.numbers import is_number
from memgdsl.data.series import place_in_time
from memgdsl.data.tables import Table, keyed_table
from memgdsl.data.timestamps import parse_stamp, parse_zone
from memgdsl.diagnostics import Diagnostic, MemgError, ModelError, Source, Span, model_error
from memgdsl.matrices import Floats, Ints
from memgdsl.results.control import Controller, Signals, in_unit
from memgdsl.results.named_values import NamedValue, labelled
from memgdsl.results.proof import Proof
from memgdsl.results.result import FORMAT, Result
from memgdsl.units import UnitError, header_unit

_STEP_HEADERS = ("step", "t", "time")


@dataclass(frozen=True)
class Dispatch:
    """`dispatch["dg1.p"]` is an `xarray.DataArray` of set points over the observed steps."""

    steps: int
    timestamps: list[str] | None
    zone: str | None
    values: dict[str, NamedValue]
    warnings: tuple[Diagnostic, ...] = ()

    def __getitem__(self, name: str) -> xr.DataArray:
        return labelled(self.values, name, self.timestamps, self.zone)

    def to_dict(self) -> dict[str, Any]:
        values = {name: value.to_dict() for name, value in self.values.items()}
        return {"format": FORMAT, "steps": self.steps, "timestamps": self.timestamps, "values": values}


def dispatch(result: Result, proof: Proof, controller: Controller, file: Path) -> Dispatch:
    named_at = Span(Source("--observed", str(file)), 0, len(str(file)))
    table, rows = _rows_by_step(read_cells(file, None, named_at), result, proof, named_at)
    if not len(rows):
        raise model_error(f"`{table.cells.source.name}` holds no observations", named_at)
    if len(rows) > controller.steps:
        raise table.fault(
            int(rows[controller.steps]), 0, f"the horizon has only {controller.steps} steps", named_at
        )
    signals, steps = Signals(proof), proof.problem.columns.step
    observed, warnings = _columns(table, rows, signals, named_at)
    for step, row in enumerate(rows.tolist(), 1):
        given = np.full(len(steps), np.nan)
        for own, numbers in observed:
            if not np.isnan(numbers[step - 1]):
                given[own[(steps[own] == 0) | (steps[own] == step)]] = numbers[step - 1]
        try:
            controller.advance(given)
        except MemgError as error:
            error.diagnostics = (replace(error.diagnostics[0], span=table.cells.span(table.rows[row])),)
            raise
    return Dispatch(
        len(rows),
        result.timestamps and result.timestamps[: len(rows)],
        result.zone,
        controller.history(),
        warnings,
    )


def _rows_by_step(cells: Cells, result: Result, proof: Proof, named_at: Span) -> tuple[Table, Ints]:
    """Rows are placed by their timestamps, else by a column `step`, else in the order that they come."""
    has_times = any(
        parse_stamp(cell) and not is_number(cell) for row in cells.rows[-8:] for cell in row.cells[:4]
    )
    if has_times and result.timestamps and proof.step_seconds:
        start = datetime.fromisoformat(result.timestamps[0])
        timed = _timed(cells, start, named_at)
        zone = timed.header_zone or (
            parse_zone(result.zone) if result.zone and not timed.offsets[0] else None
        )
        intervals = place_in_time(timed, zone, proof.step_seconds)
        origin = start.replace(tzinfo=start.tzinfo or zone or timed.offsets[0] or UTC).timestamp()
        table, rows, steps, column = (
            timed.table,
            intervals.rows,
            (intervals.starts - origin) / proof.step_seconds + 1,
            timed.column,
        )
        rows, steps = rows[steps > 1 - 1e-6], steps[steps > 1 - 1e-6]
        if not len(rows):
            raise model_error(
                f"no row of `{cells.source.name}` lies in the horizon, which starts at {result.timestamps[0]}",
                named_at,
            )
    else:
        table = keyed_table(cells, None, named_at)
        rows = np.arange(len(table.rows))
        counting = [
            i
            for i, header in enumerate(table.headers)
            if header.name.casefold() in _STEP_HEADERS and not header.unit and table.holds_numbers(i)
        ]
        if not counting:
            _refuse_blank_rows(table, named_at)
            return table, rows
        column, steps = counting[0], table.numbers(counting[0], rows.tolist(), named_at)
        rows, steps = rows[np.argsort(steps, kind="stable")], np.sort(steps)
    for i in np.flatnonzero(~np.isclose(steps, np.arange(1, len(steps) + 1), rtol=0, atol=1e-6))[:1]:
        cause = f"step {i + 1} is due here, but this row is at step {steps[i]:.6g}"
        raise table.fault(int(rows[i]), column, cause, named_at, "give one row for each step, from the first")
    return table, rows


def _timed(cells: Cells, start: datetime, named_at: Span) -> TimedTable:
    """Where day and month could be either way, the horizon's own start says which."""
    try:
        return timed_table(cells, None, None, named_at)
    except ModelError:
        for day_first in (True, False):
            timed = timed_table(cells, None, day_first, named_at)
            if start.replace(tzinfo=None) in timed.starts:
                return timed
        raise


def _refuse_blank_rows(table: Table, named_at: Span) -> None:
    """With nothing else to place rows by, a blank line could be a missed step, unless all rows have one."""
    rows = [table.header_row, *table.rows]
    gaps = np.diff([row.line for row in rows])
    for i in np.flatnonzero(gaps != gaps.min(initial=2**30))[:1]:
        if not table.cells.source.lines[rows[i].line].lstrip().startswith("#"):
            raise table.fault(
                int(i),
                0,
                "a blank row comes before this one",
                named_at,
                "remove it, or add a `step` column",
            )


def _columns(
    table: Table, rows: Ints, signals: Signals, named_at: Span
) -> tuple[list[tuple[Ints, Floats]], tuple[Diagnostic, ...]]:
    found: dict[str, Floats] = {}
    warnings = []
    for column, header in enumerate(table.headers):
        span, with_unit = (
            table.cells.span(table.header_row, column),
            re.fullmatch(r"(.*?)\s*(?:\[([^\[\]]*)\]|\((.*)\))", header.text),
        )
        name, unit = signals.find(header.text), None
        if name is None and with_unit:
            name, unit = signals.find(with_unit[1]), with_unit[2] or with_unit[3]
        if name is None:
            # A misspelt name would otherwise fall back to its nominal value unnoticed.
            if (
                header.text
                and header.name.casefold() not in _STEP_HEADERS
                and any(map(is_number, table.texts(column)))
            ):
                raise model_error(
                    f"`{header.text}` is not an uncertain value of this model",
                    span,
                    signals.hint(header.name),
                )
            continue
        if name in found:
            raise model_error(f"`{name}` has two columns", span)
        numbers, wanted = table.numbers(column, rows.tolist(), named_at), signals.units[name]
        try:
            found[name] = numbers if unit is None else in_unit(numbers, header_unit(unit), wanted, name)
        except UnitError as error:
            raise model_error(str(error), span, error.hint) from None
        for i in np.flatnonzero(np.isinf(numbers))[:1]:
            raise table.fault(int(rows[i]), column, "an observation must be finite", named_at)
        for i in np.flatnonzero(np.isnan(numbers) & signals.is_timed[name])[:1]:
            warnings.append(
                Diagnostic(
                    f"`{name}` is empty at step {i + 1}, so it takes its nominal value",
                    table.cells.span(table.rows[rows[i]], column),
                    severity="warning",
                )
            )
    # A column for a single member overrides one for all of them.
    ordered = sorted(found, key=lambda name: -len(signals.columns[name]))
    return [(np.array(signals.columns[name]), found[name]) for name in ordered], tuple(warnings)
