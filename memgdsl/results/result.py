"""The result of a solve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from memgdsl.diagnostics import Diagnostic, OptionError
from memgdsl.results.named_values import NamedValue, labelled, moments
from memgdsl.results.tables import as_dataset, time_columns
from memgdsl.robust.outcome import Status

if TYPE_CHECKING:
    from os import PathLike

    from memgdsl.results.control import Controller
    from memgdsl.results.observations import Dispatch
    from memgdsl.results.proof import Proof

FORMAT = 1


@dataclass(frozen=True)
class SavedInputs:
    """How the model was loaded, and the content of each file, by its path under `inputs/`."""

    about: dict[str, Any]
    files: dict[str, bytes]


@dataclass(frozen=True, repr=False)
class Result:
    """`result["offer.p_max"]` is an `xarray.DataArray` in the worst scenario found."""

    status: Status
    objective: float | None
    bound: float | None
    # Whether the bound holds only for recourse that sees no later step.
    bound_is_causal: bool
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
    # The proved objective and the bound, each time that one moved.
    history: list[dict[str, Any]] = field(default_factory=list)
    diagnostics: tuple[Diagnostic, ...] = ()
    _proof: Proof | None = None
    _inputs: SavedInputs | None = None

    def __getitem__(self, name: str) -> xr.DataArray:
        return labelled(self.values, name, self.timestamps, self.zone)

    def __contains__(self, name: object) -> bool:
        return name in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def __repr__(self) -> str:
        return f"Result(status={self.status!r}, objective={self.objective}, bound={self.bound}, {len(self.values)} values)"

    def _repr_html_(self) -> str:
        rows = [
            (name, getattr(self, name))
            for name in ("status", "objective", "bound", "gap", "proof", "seconds")
        ]
        rows += [
            (name, f"{value.data.item():.6g} {value.unit}")
            for name, value in self.values.items()
            if value.kind == "decide" and not value.dims
        ]
        return pd.DataFrame(rows[:40]).to_html(header=False, index=False, na_rep="")

    def to_xarray(self) -> xr.Dataset:
        """Every value, as `result.nc` holds them: `time` counts steps, and `timestamp` gives their starts."""
        return as_dataset(self)

    def to_pandas(self) -> pd.DataFrame:
        """The values that have steps, with one row a step and one column a member."""
        frame = pd.DataFrame(time_columns(self.values, None)).set_index("step")
        return (
            frame.set_axis(moments(self.timestamps, self.zone)) if self.timestamps and len(frame) else frame
        )

    def controller(self) -> Controller:
        """The proved rule, to run step by step."""
        from memgdsl.results.control import Controller

        return Controller(self._causal_proof())

    def dispatch(self, observed: str | PathLike[str]) -> Dispatch:
        """Set points for a file of observations, with one row a step and one column a value."""
        from memgdsl.results.observations import dispatch

        return dispatch(self, self._causal_proof(), self.controller(), Path(observed))

    def _causal_proof(self) -> Proof:
        if self._proof is None or not self.causal:
            cause = f"was proved by {self.proof}" if self.proof else f"is `{self.status}`"
            hint = self._advice("`--causal`")
            raise OptionError(Diagnostic(f"this result {cause}, so it has no causal rule to run", hint=hint))
        return self._proof

    def _advice(self, flags: str) -> str:
        """How to get a rule. Where nothing unfolds in time, any proof is causal, and `--causal` may leave none."""
        return f"run the model with {'`--method affine`' if self.causal else flags}"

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


_NUMBER, _NULL = (int, float), type(None)
# The keys that JSON holds as they are, with the kinds of value that each may have.
PLAIN_KEYS: dict[str, tuple[type, ...]] = {
    "status": (str,),
    "objective": (*_NUMBER, _NULL),
    "bound": (*_NUMBER, _NULL),
    "bound_is_causal": (bool,),
    "gap": (*_NUMBER, _NULL),
    "proof": (str, _NULL),
    "causal": (bool,),
    "iterations": (int,),
    "seconds": _NUMBER,
    "reason": (str,),
    "objective_unit": (str,),
    "timestamps": (list, _NULL),
    "zone": (str, _NULL),
    "limits": (list,),
    "history": (list,),
}
