"""The result of a solve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from memgdsl.diagnostics import Diagnostic, OptionError, did_you_mean
from memgdsl.layout import TIME
from memgdsl.results.named_values import NamedValue
from memgdsl.robust.outcome import Status

if TYPE_CHECKING:
    from os import PathLike

    from memgdsl.results.proof import Proof

FORMAT = 1


class UnknownName(OptionError, KeyError):
    """A result was asked for a name that it does not hold."""


@dataclass(frozen=True, repr=False)
class Result:
    """`result["offer.p_max"]` is an `xarray.DataArray` in the worst scenario found."""

    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    # How the answer was shown to hold for every scenario, and whether that needs no later value.
    proof: str | None
    causal: bool
    iterations: int
    seconds: float
    # Why the solve ended.
    reason: str
    objective_unit: str
    # The start of each step in ISO 8601, if the model lies in real time, and its zone's name, if it has one.
    timestamps: list[str] | None
    zone: str | None
    values: dict[str, NamedValue]
    # The rows and bounds that hold the objective back.
    limits: list[dict[str, Any]] = field(default_factory=list)
    diagnostics: tuple[Diagnostic, ...] = ()
    _proof: Proof | None = None

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.values:
            cause = "" if self.values else f": its status is `{self.status}`"
            raise UnknownName(
                Diagnostic(f"the result has no `{name}`{cause}", hint=did_you_mean(name, self.values))
            )
        array = self.values[name].to_xarray(name)
        if self.timestamps is None or TIME not in array.dims:
            return array
        return array.assign_coords({"step": (TIME, array[TIME].to_numpy()), TIME: self.time_index()})

    def __contains__(self, name: object) -> bool:
        return name in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, objective={self.objective}, bound={self.bound}, {len(self.values)} values)"

    def time_index(self) -> pd.DatetimeIndex:
        stamps = self.timestamps or []
        if self.zone is None:
            return pd.DatetimeIndex(stamps)
        return pd.DatetimeIndex(pd.to_datetime(stamps, utc=True, format="ISO8601")).tz_convert(self.zone)

    def to_dict(self) -> dict[str, Any]:
        """The result as the command line's `--json` prints it."""
        head = {name: getattr(self, name) for name in PLAIN_KEYS}
        values = {name: value.to_dict() for name, value in self.values.items()}
        return {
            "format": FORMAT,
            **head,
            "diagnostics": [one.to_dict() for one in self.diagnostics],
            "values": values,
        }

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result, its proof and its inputs to a folder, whole or not at all."""
        from memgdsl.results.store import save

        save(self, folder)


PLAIN_KEYS = (
    "status",
    "objective",
    "bound",
    "gap",
    "proof",
    "causal",
    "iterations",
    "seconds",
    "reason",
    "objective_unit",
    "timestamps",
    "zone",
    "limits",
)
