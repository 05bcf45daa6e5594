"""The Python interface. It raises only `MemgError`, and never prints or exits."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from memgdsl.diagnostics import Diagnostic, ModelError, Note, OptionError, listed
from memgdsl.lowering import export, latex, linopy_model, sizes
from memgdsl.lowering.compiled import Compiled, Inputs, compile_model
from memgdsl.matrices import Stage
from memgdsl.results.building import build_result
from memgdsl.results.result import Result
from memgdsl.results.saved_run import solve_into
from memgdsl.robust import parts
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import SUBPROBLEMS, Options, Progress
from memgdsl.robust.solve import solve
from memgdsl.robust.strategy import check_set

if TYPE_CHECKING:
    import linopy

StrPath = str | PathLike[str]


def load(
    model: StrPath,
    *,
    set: Mapping[str, object] | Iterable[str] = (),
    case: str | None = None,
    nominal: bool = False,
    path: Iterable[StrPath] | StrPath = (),
    data: Mapping[str, pd.DataFrame] | None = None,
) -> Model:
    """Read and check a `.memg` file.

    `set` replaces parameters, as in `{"horizon": "4 h", "dg1.available": False}`; `case` applies a `case`
    block first. `nominal` holds uncertain values at their forecasts. `path` adds library folders. `data`
    gives frames in place of the files of some tables and series, by their names in the model.
    """
    frames = {name: _as_csv(name, frame) for name, frame in (data or {}).items()}
    return Model(compile_model(replace(inputs_of(model, set, case, nominal, path), frames=frames)))


def inputs_of(
    model: StrPath,
    set: Mapping[str, object] | Iterable[str],
    case: str | None,
    nominal: bool,
    path: Iterable[StrPath] | StrPath,
) -> Inputs:
    folders = tuple(map(Path, [path] if isinstance(path, str | PathLike) else path))
    for folder in folders:
        if not folder.is_dir():
            raise OptionError(f"the library folder `{folder}` does not exist")
    return Inputs(Path(model), settings_of(set), case, nominal, folders)


def settings_of(set: Mapping[str, object] | Iterable[str]) -> tuple[str, ...]:
    if isinstance(set, Mapping):
        return tuple(f"{name}={as_source(value)}" for name, value in set.items())
    return (set,) if isinstance(set, str) else tuple(set)


def _as_csv(name: str, frame: pd.DataFrame) -> str:
    """An index that is more than a count of the rows becomes the first column."""
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(f"the data for `{name}` must be a pandas DataFrame")
    has_keys = frame.index.name is not None or not pd.api.types.is_integer_dtype(frame.index)
    return frame.to_csv(index=has_keys, index_label=str(frame.index.name or "index"), lineterminator="\n")


def as_source(value: object) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_source, value))}]"
    if value is None:
        return "none"
    return json.dumps(value) if isinstance(value, bool) else str(value)


def parse_gap(gap: float | str | None) -> float | None:
    if not isinstance(gap, str):
        return gap
    try:
        number = float(gap.strip().removesuffix("%")) / (100 if gap.strip().endswith("%") else 1)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise OptionError(Diagnostic(f"`{gap}` is not a gap", hint="write `0.01` or `1%`"))
    return number


@dataclass(frozen=True, repr=False)
class Model:
    """A checked model. Make one with `load`."""

    _compiled: Compiled

    def __repr__(self) -> str:
        problem = self._compiled.problem
        return f"Model({str(self._compiled.inputs.model)!r}, {len(problem.columns)} columns, {len(problem.rows)} rows)"

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._compiled.analysis.warnings

    @property
    def cases(self) -> list[str]:
        return list(self._compiled.program.cases)

    @property
    def data_read(self) -> dict[str, list[str]]:
        """Each data file in words, with the columns that were read from it."""
        return self._compiled.analysis.readings

    def check(self) -> None:
        """Look for the errors that `load` leaves to a solve: in each case, and in the uncertainty set."""
        compiled = self._compiled
        check_set(compiled.problem, Deadline())
        faults: list[Diagnostic] = []
        for case in self.cases if compiled.inputs.case is None else ():
            try:
                check_set(
                    compile_model(replace(compiled.inputs, case=case), compiled.program).problem, Deadline()
                )
            except ModelError as error:
                note = Note(f"in the case `{case}`", compiled.program.cases[case].name.span)
                faults += [replace(fault, notes=(*fault.notes, note)) for fault in error.diagnostics]
        if faults:
            raise ModelError(*faults)

    def size(self) -> dict[str, Any]:
        """The numbers of columns and rows, by stage and by component."""
        return sizes.size_of(self._compiled.analysis.ledger, self._compiled.problem)

    def equations(self) -> str:
        """The declarations and equations in use, as Markdown with LaTeX."""
        return latex.as_markdown(self._compiled)

    @cached_property
    def _at_nominal(self) -> Compiled:
        compiled = self._compiled
        has_forecasts = compiled.problem.columns.of(Stage.UNCERTAIN).size and not compiled.inputs.nominal
        return (
            compile_model(replace(compiled.inputs, nominal=True), compiled.program)
            if has_forecasts
            else compiled
        )

    @property
    def has_nominal_form(self) -> bool:
        """Whether every uncertain value has a `nominal`. If not, `to_linopy` gives the first master problem."""
        return not self._at_nominal.problem.columns.of(Stage.UNCERTAIN).size

    def to_linopy(self) -> linopy.Model:
        """A new linopy model with the source's names and dimensions, and uncertain values at nominal.

        A value with no nominal is fixed at a central scenario, or stays a variable if its set depends on decisions.
        """
        compiled = self._at_nominal
        held = parts.first_scenario(compiled.problem, Deadline())
        return linopy_model.to_linopy(compiled.analysis.ledger, compiled.problem, held)

    def write(self, file: StrPath, *, part: str | None = None, subproblem: str = "auto") -> None:
        """Write `to_linopy()` as `.lp`, `.mps` or `.nc`; or a `part` of the robust method as `.lp` or `.mps`."""
        file = export.checked_target(Path(file), (".lp", ".mps") if part else (".lp", ".mps", ".nc"))
        if part is not None:
            for value, choices in ((part, parts.PARTS), (subproblem, SUBPROBLEMS)):
                if value not in choices:
                    raise OptionError(
                        Diagnostic(f"`{value}` is not a choice here", hint=f"choose one of {listed(choices)}")
                    )
            export.write_program(
                parts.derived_program(self._compiled.problem, part, subproblem, Deadline()).listing(), file
            )
        elif file.suffix.lower() == ".nc":
            export.write_netcdf(self.to_linopy(), file)
        else:
            problem = self._at_nominal.problem
            export.write_program(export.listing_of(problem, parts.first_scenario(problem, Deadline())), file)

    def solve(
        self,
        *,
        method: str = "auto",
        subproblem: str = "auto",
        causal: bool = False,
        gap: float | str | None = None,
        time_limit: float = 600.0,
        solver: str = "highs",
        out: StrPath | None = None,
        resume: bool = False,
        progress: Callable[[Progress], None] | None = None,
    ) -> Result:
        """Solve for the worst case. The options are those of `memgdsl run`.

        With `out` it keeps checkpoints in that folder, and saves the result there. `progress` is called from
        another thread whenever the state changes. Ctrl-C returns the best so far.
        """
        compiled, options = (
            self._compiled,
            Options(method, subproblem, causal, parse_gap(gap), time_limit, solver),
        )
        if out is None and resume:
            raise OptionError("`--resume` needs `--out DIR`, the folder of the run to go on from")
        if out is None:
            return build_result(compiled, solve(compiled.problem, options, progress))
        return solve_into(Path(out), compiled, options, resume, progress)
