"""A result as NetCDF, and as CSV tables for a spreadsheet."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
import xarray as xr

from memgdsl.layout import TIME
from memgdsl.results.named_values import NamedValue

if TYPE_CHECKING:
    from memgdsl.results.result import Result


def as_dataset(result: Result) -> xr.Dataset:
    """`time` counts steps, and `timestamp` gives the start of each."""
    coords: dict[str, list[Any]] = {}
    arrays = {}
    for name, value in result.values.items():
        dims: list[str] = []
        for dim in value.dims:
            # Two declarations may use one index name for different members, or the name of a value.
            spellings = (dim + f"_{number}" * (number > 1) for number in itertools.count(1))
            dims.append(
                next(
                    one
                    for one in spellings
                    if one not in (*result.values, *dims)
                    and coords.setdefault(one, value.coords[dim]) == value.coords[dim]
                )
            )
        data = value.data if value.data.dtype.kind == "f" else np.vectorize(_cell, otypes=[str])(value.data)
        arrays[name] = xr.Variable(dims, data, {"units": value.unit, "kind": value.kind})
    figures = {name: getattr(result, name) for name in ("status", "objective", "bound", "gap", "proof")}
    dataset = xr.Dataset(
        arrays, coords, {name: figure for name, figure in figures.items() if figure is not None}
    )
    if result.timestamps and dataset.sizes.get(TIME) == len(result.timestamps) and "timestamp" not in dataset:
        dataset = dataset.assign_coords(timestamp=(TIME, result.timestamps))
    return dataset


def write_netcdf(result: Result, file: Path) -> None:
    try:
        as_dataset(result).to_netcdf(file, engine="netcdf4")
    except RuntimeError as error:
        raise OSError(str(error)) from error


def _cell(content: object) -> str:
    if content is None or content != content:
        return ""
    return (
        str(content).lower()
        if isinstance(content, bool)
        else f"{content:.12g}"
        if isinstance(content, float)
        else str(content)
    )


def write_rows(stream: TextIO, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(stream, lineterminator="\n")
    for row in rows:
        writer.writerow(
            "'" + cell if isinstance(cell, str) and re.match(r"[=+\-@\t\r]", cell) else _cell(cell)
            for cell in row
        )


def members(name: str, value: NamedValue) -> Iterable[tuple[str, Any]]:
    """Each member's name with its value, or with its values over time."""
    others = [dim for dim in value.dims if dim != TIME]
    data = np.moveaxis(value.data, value.dims.index(TIME), -1) if TIME in value.dims else value.data
    for place in np.ndindex(*(len(value.coords[dim]) for dim in others)):
        keys = ",".join(str(value.coords[dim][i]) for dim, i in zip(others, place, strict=True))
        yield name + f"{{{keys}}}" * bool(others), np.asarray(data[place]).tolist()


def time_columns(
    values: Mapping[str, NamedValue], timestamps: Sequence[str] | None
) -> dict[str, Sequence[Any]]:
    timed = {name: value for name, value in values.items() if TIME in value.dims}
    columns: dict[str, Sequence[Any]] = {"step": next((value.coords[TIME] for value in timed.values()), [])}
    if timestamps:
        columns = {"time": timestamps[: len(columns["step"])], **columns}
    for name, value in timed.items():
        columns |= {
            member + f" [{value.unit}]" * bool(value.unit): series
            for member, series in members(name, value)
            if any(map(_cell, series))
        }
    return columns


def write_time_table(
    stream: TextIO, values: Mapping[str, NamedValue], timestamps: Sequence[str] | None
) -> None:
    """One row a step, in the form that `dispatch` reads."""
    columns = time_columns(values, timestamps)
    write_rows(stream, [list(columns), *itertools.zip_longest(*columns.values())])


def write_csv(result: Result, folder: Path) -> None:
    if not result.values:
        return
    folder.mkdir()
    rows = [
        (member, value.kind, content, value.unit)
        for name, value in result.values.items()
        if TIME not in value.dims
        for member, content in members(name, value)
        if _cell(content)
    ]
    with (folder / "timeless.csv").open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, [("name", "kind", "value", "unit"), *rows])
    for kind in sorted({value.kind for value in result.values.values() if TIME in value.dims}):
        with (folder / f"{kind}_by_step.csv").open("w", encoding="utf-8", newline="") as stream:
            write_time_table(
                stream,
                {name: value for name, value in result.values.items() if value.kind == kind},
                result.timestamps,
            )
