"""Solves a model for each of its cases, or over a grid of values."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from memgdsl.api import StrPath, as_source, inputs_of, parse_gap
from memgdsl.atomic import replaced_file
from memgdsl.diagnostics import Diagnostic, MemgError, OptionError
from memgdsl.lowering.compiled import Compiled, Inputs, compile_model
from memgdsl.results.building import build_result, saved_inputs
from memgdsl.results.checkpoint import fingerprint
from memgdsl.results.result import FORMAT, PLAIN_KEYS, Result
from memgdsl.results.store import changed_files, open_result, read_json
from memgdsl.results.tables import write_rows
from memgdsl.robust.outcome import Options, Outcome
from memgdsl.robust.solve import INTERRUPTED, check_options, solve
from memgdsl.semantics.modules import read_program
from memgdsl.studies.workers import completed

INDEX, KIND = "sweep.json", "memgdsl sweep"
_MOST_POINTS = 100_000


@dataclass(frozen=True)
class Point:
    case: str | None
    # The varied values, as they were written.
    set: dict[str, str]
    # None if the point has a fault, or has not run.
    result: Result | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    # Where its result is saved, within the sweep's folder.
    folder: str | None = None

    @property
    def name(self) -> str:
        return (
            ", ".join([*filter(None, [self.case]), *(f"{path}={value}" for path, value in self.set.items())])
            or "base"
        )

    def to_dict(self) -> dict[str, Any]:
        empty: dict[str, Any] = {
            "format": FORMAT,
            **dict.fromkeys(PLAIN_KEYS),
            "values": {},
            "diagnostics": [one.to_dict() for one in self.diagnostics],
        }
        return {"case": self.case, "set": self.set, **(self.result.to_dict() if self.result else empty)}


@dataclass(frozen=True)
class Sweep:
    points: list[Point]
    was_interrupted: bool = False

    def to_pandas(self) -> pd.DataFrame:
        """One row a point: its inputs, its status, and its scalar decisions and top-level `let` values."""
        rows = []
        for point in self.points:
            row: dict[str, Any] = {"case": point.case or "base", **point.set, "status": "error"}
            if result := point.result:
                row |= {
                    name: getattr(result, name) for name in ("status", "objective", "bound", "gap", "seconds")
                }
                for name, value in result.values.items():
                    if not value.dims and (
                        value.kind == "decide" or (value.kind == "let" and "." not in name)
                    ):
                        row.setdefault(name + f" [{value.unit}]" * bool(value.unit), value.data.item())
            rows.append(row | ({"error": point.diagnostics[0].message} if point.diagnostics else {}))
        return pd.DataFrame(rows)

    def _repr_html_(self) -> str:
        return self.to_pandas().to_html()


def sweep(
    model: StrPath,
    *,
    vary: Mapping[str, Iterable[object]] | Iterable[str] = (),
    set: Mapping[str, object] | Iterable[str] = (),
    case: str | None = None,
    nominal: bool = False,
    path: Iterable[StrPath] | StrPath = (),
    method: str = "auto",
    subproblem: str = "auto",
    causal: bool = False,
    gap: float | str | None = None,
    time_limit: float = 600.0,
    solver: str = "highs",
    out: StrPath | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Solve the base model and each `case`, or with `vary` every combination of some values.

    A point that fails is recorded, and the others go on. With `out`, each result is saved as it comes, and
    those that are already there for the same inputs are not solved again. Ctrl-C returns what is done.
    """
    options, folder = (
        Options(method, subproblem, causal, parse_gap(gap), time_limit, solver),
        None if out is None else Path(out),
    )
    check_options(options)
    inputs = inputs_of(model, set, case, nominal, path)
    points, done = _points(inputs, _grid(vary)), 0
    if folder:
        _claim(folder)

    def finish(number: int, **changes: Any) -> None:
        nonlocal done
        points[number], done = replace(points[number], **changes), done + 1
        if progress:
            progress(done, len(points))

    def tasks() -> Iterator[tuple[tuple[int, Compiled, str], Callable[[], Outcome]]]:
        for number, point in enumerate(points):
            settings = (*inputs.settings, *(f"{path}={value}" for path, value in point.set.items()))
            try:
                compiled = compile_model(replace(inputs, settings=settings, case=point.case))
            except MemgError as error:
                finish(number, diagnostics=error.diagnostics)
                continue
            name = _folder_name(point, compiled, options)
            if folder and (earlier := _earlier(folder / name)):
                finish(number, result=earlier, folder=name)
            else:
                yield (number, compiled, name), partial(solve, compiled.problem, options)

    try:
        for (number, compiled, name), outcome in completed(tasks(), jobs, scheduler):
            if isinstance(outcome, MemgError):
                finish(number, diagnostics=outcome.diagnostics)
                continue
            if outcome.reason == INTERRUPTED:
                break
            result = build_result(compiled, outcome)
            if folder:
                result.save(folder / name)
            finish(number, result=result, folder=name if folder else None)
    except KeyboardInterrupt:
        pass
    skipped = (Diagnostic("the sweep was interrupted before this point"),)
    found = Sweep(
        [one if one.result or one.diagnostics else replace(one, diagnostics=skipped) for one in points],
        done < len(points),
    )
    if folder:
        _write(found, folder)
    return found


def _grid(vary: Mapping[str, Iterable[object]] | Iterable[str]) -> dict[str, list[str]]:
    if isinstance(vary, Mapping):
        return {name: [as_source(value) for value in values] for name, values in vary.items()}
    grid: dict[str, list[str]] = {}
    for text in [vary] if isinstance(vary, str) else vary:
        name, _, listing = (part.strip() for part in text.partition("="))
        values, depth = [""], 0
        for piece in re.findall(r'"[^"]*"|.', listing):
            depth += (piece in ("(", "[")) - (piece in (")", "]"))
            values[-1:] = [values[-1], ""] if piece == "," and not depth else [values[-1] + piece]
        if not name or not all(value.strip() for value in values) or name in grid:
            raise OptionError(
                f'`--vary {text}` must have the form NAME=A,B,C, once for each name, as in "horizon=2 h,4 h"'
            )
        grid[name] = [value.strip() for value in values]
    return grid


def _points(inputs: Inputs, grid: dict[str, list[str]]) -> list[Point]:
    cases = read_program(inputs.model, inputs.library_folders).cases
    if not grid:
        return [Point(case, {}) for case in ([inputs.case] if inputs.case else [None, *cases])]
    combinations = list(itertools.islice(itertools.product(*grid.values()), _MOST_POINTS + 1))
    if len(combinations) > _MOST_POINTS:
        raise OptionError(f"this grid has more than {_MOST_POINTS:,} points")
    return [Point(inputs.case, dict(zip(grid, values, strict=True))) for values in combinations]


def _folder_name(point: Point, compiled: Compiled, options: Options) -> str:
    """It changes with anything that the answer rests on, so a stale result is never taken for a fresh one."""
    inputs = json.dumps([fingerprint(saved_inputs(compiled), options), asdict(options)], sort_keys=True)
    words = re.sub(r"[^A-Za-z0-9.]+", "_", point.name).strip("_.")[:60]
    return f"points/{words}-{hashlib.sha256(inputs.encode()).hexdigest()[:10]}"


def _earlier(folder: Path) -> Result | None:
    try:
        return None if changed_files(folder) else open_result(folder)
    except OptionError:
        return None


def is_sweep(folder: Path) -> bool:
    return (folder / INDEX).is_file() and read_json(folder / INDEX).get("kind") == KIND


def _claim(folder: Path) -> None:
    if folder.exists() and not is_sweep(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise OptionError(
            Diagnostic(f"`{folder}` exists and is not a saved sweep", hint="name a new or empty folder")
        )
    if not is_sweep(folder):
        _write(Sweep([]), folder)


def _write(found: Sweep, folder: Path) -> None:
    entries = [
        {
            "case": one.case,
            "set": one.set,
            "folder": one.folder,
            "diagnostics": [fault.to_dict() for fault in one.diagnostics],
        }
        for one in found.points
    ]
    with replaced_file(folder / INDEX) as draft:
        draft.write_text(
            json.dumps({"kind": KIND, "format": FORMAT, "points": entries}, indent=1), encoding="utf-8"
        )
    table = found.to_pandas()
    with (
        replaced_file(folder / "table.csv") as draft,
        draft.open("w", encoding="utf-8", newline="") as stream,
    ):
        write_rows(stream, [list(table.columns), *table.to_numpy(dtype=object).tolist()])


def open_sweep(folder: StrPath) -> Sweep:
    """Open a folder that `sweep` wrote with `out`."""
    root = Path(folder)
    if not is_sweep(root):
        raise OptionError(
            Diagnostic(f"`{root}` is not a saved sweep", hint="make one with `memgdsl sweep MODEL --out DIR`")
        )
    try:
        return Sweep(
            [
                Point(
                    one["case"],
                    one["set"],
                    open_result(root / one["folder"]) if one["folder"] else None,
                    tuple(map(Diagnostic.from_dict, one["diagnostics"])),
                    one["folder"],
                )
                for one in read_json(root / INDEX)["points"]
            ]
        )
    except (KeyError, TypeError) as error:
        raise OptionError(f"`{root}` is damaged: {error}") from None
