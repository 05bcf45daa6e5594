"""Chooses what a page shows, and writes it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd

from memgdsl.atomic import replaced_file
from memgdsl.data.decoding import decoded
from memgdsl.diagnostics import MemgError
from memgdsl.layout import TIME
from memgdsl.report.charts import Charts
from memgdsl.report.findings import Findings, Lines
from memgdsl.results.named_values import NamedValue, moments
from memgdsl.results.recompiling import recompiled
from memgdsl.results.result import Result
from memgdsl.results.tables import members
from memgdsl.results.words import meaning, number, percent, table_rows, what_was_proved
from memgdsl.semantics.networks import Graph
from memgdsl.studies.sweeping import Sweep

_MOST_ROWS, _MOST_CHARTS, _LONGEST_SOURCE = 60, 12, 100_000


@dataclass(frozen=True)
class Part:
    """A caption, with a chart, a table whose first row is its header, or a folded text."""

    caption: str = ""
    svg: str | None = None
    table: Sequence[Sequence[str]] = field(default_factory=list)
    text: str = ""


def write_page(subject: Result | Sweep, title: str, file: Path) -> None:
    sections = _of_sweep(subject) if isinstance(subject, Sweep) else _of_result(subject)
    template = jinja2.Environment(autoescape=True).from_string(
        (files(__package__) / "page.html").read_text("utf-8")
    )
    page = template.render(title=title, sections={name: parts for name, parts in sections.items() if parts})
    with replaced_file(file) as draft:
        draft.write_text(page, encoding="utf-8")


def _of_result(result: Result) -> dict[str, list[Part]]:
    unit = result.objective_unit
    head = [
        ("status", "objective", "bound", "gap", "time"),
        (
            result.status,
            f"{number(result.objective)} {unit}",
            f"{number(result.bound)} {unit}",
            percent(result.gap),
            f"{result.seconds:.1f} s",
        ),
    ]
    sections = {
        "Answer": [Part(f"{meaning(result).capitalize()}.", table=head)],
        "What was proved": list(map(Part, what_was_proved(result))),
    }
    sections["What was proved"] += [Part(one.severity, text=str(one)) for one in result.diagnostics]
    limits = [(one["name"], one["when"], one["source"]) for one in result.limits]
    sections["What limits it"] = [
        Part(
            "The rows and bounds that hold the objective back, the weightiest first.",
            table=[("name", "when", "source"), *limits[:15]],
        )
    ] * bool(limits)
    steps = max(
        (len(value.coords[TIME]) for value in result.values.values() if TIME in value.dims), default=0
    )
    charts = Charts(pd.RangeIndex(1, steps + 2))
    try:
        compiled = recompiled(result) if result.values else None
    except MemgError as error:
        compiled = None
        sections["Answer"].append(
            Part(
                "The saved model does not compile, so the charts that need it are left out.", text=str(error)
            )
        )
    if compiled is not None:
        clock, found = compiled.analysis.clock, Findings(result, compiled)
        if result.timestamps and clock:
            starts = moments(result.timestamps, result.zone)
            charts = Charts(starts.append(starts[-1:] + pd.Timedelta(seconds=clock.seconds)))
        if bands := found.bands():
            sections["Answer"].append(
                Part(
                    "The band that is promised. The lines cross each band at its full rates.",
                    charts.bands(*bands),
                )
            )
        loading = found.loading()
        sections["Networks"] = [
            Part(
                f"{graph.name}, at its most loaded in the scenario below{_coloured_by(graph, loading)}.",
                charts.network(graph, loading),
            )
            for graph in compiled.analysis.graphs
        ]
        sections["Worst scenario"] = list(_scenario(result, charts))
        sections["Dispatch"] = [
            Part(f"{one.title}: what is put in, and what is taken out.", charts.stacked(one))
            for one in found.balances()
        ]
        levels = found.levels()
        if not sections["Dispatch"]:
            sections["Dispatch"] = list(
                _over_time(
                    result,
                    [
                        name
                        for name, value in result.values.items()
                        if value.kind != "uncertain" and name not in levels
                    ],
                    charts,
                )
            )
        sections["Storage levels"] = list(_over_time(result, levels, charts))
    sections["Answer"] += _timeless(result)
    if any(one["objective"] is not None for one in result.history):
        sections["Convergence"] = [
            Part(f"The solve stopped as {result.reason}.", charts.convergence(result.history, unit))
        ]
    return sections | {"Inputs": list(_inputs(result))}


def _coloured_by(graph: Graph, loading: dict[str, tuple[str, float]]) -> str:
    names = [*graph.nodes, *(one[0] for one in graph.branches)]
    shown = dict.fromkeys(loading[name][0] for name in names if name in loading)
    return f", coloured by {' and '.join(shown)}" * bool(shown)


def _is_numeric(value: NamedValue) -> bool:
    return value.data.dtype.kind == "f" and bool(np.isfinite(value.data).any())


def _over_time(result: Result, names: list[str], charts: Charts) -> Iterator[Part]:
    timed = [
        name
        for name in names
        if name in result.values and TIME in result.values[name].dims and _is_numeric(result.values[name])
    ]
    for name in timed[:_MOST_CHARTS]:
        value = result.values[name]
        series = {member: np.array(data, dtype=float) for member, data in members(name, value)}
        yield Part(
            name + " (the first 20)" * (len(series) > 20), charts.lines(Lines(name, value.unit, series))
        )


def _scenario(result: Result, charts: Charts) -> Iterator[Part]:
    uncertain = {
        name: value
        for name, value in result.values.items()
        if value.kind == "uncertain" and _is_numeric(value)
    }
    if uncertain:
        yield Part(
            "The scenario that costs most, of those tried. Where all cost the same, it is one at the edge of the set."
        )
    yield from _over_time(result, list(uncertain), charts)
    rows = [
        (
            name,
            str(np.isfinite(value.data).sum()),
            number(np.nanmin(value.data)),
            number(np.nanmax(value.data)),
            value.unit,
        )
        for name, value in uncertain.items()
        if TIME not in value.dims
    ]
    if rows:
        yield Part(table=[("name", "members", "least", "greatest", "unit"), *rows[:_MOST_ROWS]])


def _timeless(result: Result) -> list[Part]:
    shown = {
        name: value for name, value in result.values.items() if TIME not in value.dims and _is_numeric(value)
    }
    rows = [
        (member, number(content), value.unit)
        for kind in ("decide", "let", "var")
        for name, value in shown.items()
        if value.kind == kind and (kind == "decide" or "." not in name)
        for member, content in members(name, value)
        if content == content
    ]
    return [
        Part(
            f"The first {_MOST_ROWS} of {len(rows)}." * (len(rows) > _MOST_ROWS),
            table=[("name", "value", "unit"), *rows[:_MOST_ROWS]],
        )
    ] * bool(rows)


def _inputs(result: Result) -> Iterator[Part]:
    if inputs := result._inputs:
        about = inputs.about
        rows = [("model", about["model"].removeprefix("files/")), *(("--set", one) for one in about["set"])]
        rows += [("--case", about["case"])] * bool(about["case"]) + [("--nominal", "yes")] * about["nominal"]
        rows += [
            (name.removeprefix("files/"), f"{len(content):,} bytes")
            for name, content in inputs.files.items()
            if not name.endswith(".memg")
        ]
        yield Part(table=[("input", "value"), *rows])
        for name, content in inputs.files.items():
            if name.endswith(".memg") and name.startswith("files/"):
                yield Part(name.removeprefix("files/"), text=decoded(content)[0][:_LONGEST_SOURCE])


def _of_sweep(found: Sweep) -> dict[str, list[Part]]:
    table, charts, names = (
        found.to_pandas(),
        Charts(pd.RangeIndex(0)),
        [point.name for point in found.points][:200],
    )

    numeric = table.iloc[:200].select_dtypes("number").drop(columns=["gap", "seconds"], errors="ignore")
    goals = {name: numeric.pop(name).tolist() for name in ("objective", "bound") if name in numeric}
    unit = next((point.result.objective_unit for point in found.points if point.result), "")
    parts = [Part("The objective, and the bound on it.", charts.bars(names, goals, unit))] * bool(goals)
    parts += [
        Part(str(name), charts.bars(names, {"": numeric[name].tolist()}, ""))
        for name in numeric.columns[:_MOST_CHARTS]
    ]
    return {"Points": [Part(table=table_rows(table))], "Comparison": parts}
