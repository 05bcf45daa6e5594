"""Reads every `decide`, `var`, `uncertain` and `let` off a solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from memgdsl.data.timestamps import parse_zone
from memgdsl.diagnostics import Diagnostic, OptionError, did_you_mean
from memgdsl.layout import TIME
from memgdsl.lowering.definitions import with_exact_stand_ins
from memgdsl.matrices import Floats
from memgdsl.semantics.analysis import Analysis
from memgdsl.semantics.ledger import Report
from memgdsl.semantics.values import Items, Quantity, Truth
from memgdsl.units import MONEY

_DIGITS = 12


@dataclass(frozen=True)
class NamedValue:
    kind: str
    unit: str
    dims: tuple[str, ...]
    coords: dict[str, list[Any]]
    # NaN, or None among texts, where a filter left no member.
    data: NDArray[Any]

    def to_dict(self) -> dict[str, Any]:
        data = self.data.astype(object)
        if self.data.dtype.kind == "f":
            data[~np.isfinite(self.data)] = None
        return {
            "kind": self.kind,
            "unit": self.unit,
            "dims": list(self.dims),
            "coords": self.coords,
            "value": data.tolist(),
        }

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> NamedValue:
        data = np.array(stored["value"], dtype=object).reshape(
            [len(stored["coords"][dim]) for dim in stored["dims"]]
        )
        if not any(isinstance(item, str | bool) for item in data.flat):
            data = data.astype(float)
        return NamedValue(stored["kind"], stored["unit"], tuple(stored["dims"]), stored["coords"], data)

    def combined(self, other: NamedValue) -> NamedValue:
        """The two sides of an `if` may declare one name, each for its own instances."""
        both = xr.DataArray(self.data, self.coords, self.dims).combine_first(
            xr.DataArray(other.data, other.coords, other.dims)
        )
        dims = tuple(map(str, both.dims))
        return NamedValue(
            self.kind, self.unit, dims, {dim: both[dim].to_numpy().tolist() for dim in dims}, both.to_numpy()
        )


class UnknownName(OptionError, KeyError):
    """A result was asked for a name that it does not hold."""


def unit_text(unit: object, currency: str | None) -> str:
    return str(unit).replace(MONEY, currency or MONEY)


def rounded(numbers: Floats) -> Floats:
    """Without the noise that converting units leaves in the last digits."""
    with np.errstate(all="ignore"):
        shift = 10.0 ** (_DIGITS - np.ceil(np.log10(np.abs(numbers))))
        return np.where((shift >= 1) & (shift < 1e22), np.round(numbers * shift) / shift, numbers) + 0.0


def known(number: float | None) -> float | None:
    return None if number is None or not math.isfinite(number) else float(rounded(np.array(number)))


def named_values(analysis: Analysis, solution: Floats) -> dict[str, NamedValue]:
    exact, values = with_exact_stand_ins(analysis.ledger, solution), dict[str, NamedValue]()
    for report in sorted(analysis.ledger.reports, key=lambda one: one.origin.span.start):
        name, value = report.origin.layout.name, _named(report, exact, analysis.currency)
        values[name] = values[name].combined(value) if name in values else value
    return values


def _named(report: Report, solution: Floats, currency: str | None) -> NamedValue:
    layout, value = report.origin.layout, report.value
    coords = {dim: axis.keys.tolist() for dim, axis in zip(layout.dims, layout.axes, strict=True)}
    if isinstance(value, Quantity):
        numbers = rounded((value.at(solution) - value.unit.zero * value.weights) / value.unit.scale)
        return NamedValue(
            report.kind, unit_text(value.unit, currency), layout.dims, coords, layout.dense(numbers, np.nan)
        )
    assert isinstance(value, Items)
    data = np.array([False, True, None], dtype=object)[value.data] if isinstance(value, Truth) else value.data
    return NamedValue(report.kind, "", layout.dims, coords, layout.dense(data, None))


def labelled(
    values: dict[str, NamedValue], name: str, timestamps: list[str] | None, zone: str | None
) -> xr.DataArray:
    if name not in values:
        hint = did_you_mean(name, values) if values else "it holds no values; look at its `status`"
        raise UnknownName(Diagnostic(f"the result has no `{name}`", hint=hint))
    value = values[name]
    array = xr.DataArray(
        value.data,
        value.coords,
        value.dims,
        name,
        {"unit": value.unit, "units": value.unit, "kind": value.kind},
    )
    if timestamps is None or TIME not in value.dims:
        return array
    return array.assign_coords({"step": (TIME, value.coords[TIME]), TIME: moments(timestamps, zone)})


def moments(timestamps: list[str], zone: str | None) -> pd.DatetimeIndex:
    times = pd.to_datetime(timestamps, utc=zone is not None, format="ISO8601").rename(TIME)
    return times.tz_convert(parse_zone(zone)) if zone else times
