"""Draws charts as SVG text."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple
from typing import Any

import matplotlib
import networkx
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from memgdsl.matrices import Floats
from memgdsl.report.findings import Band, Lines
from memgdsl.semantics.networks import Graph

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "memgdsl",
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
_COLOURS = [matplotlib.colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
_MOST_LINES = 20
_LARGEST_DRAWN = 400


class Charts:
    """Steps are drawn from `edges`: their starts, and the end of the last."""

    def __init__(self, edges: pd.Index[Any]) -> None:
        self._edges, self._svg = edges, ""

    @contextmanager
    def _axes(self, height: float = 2.8, is_timed: bool = True) -> Iterator[Any]:
        with matplotlib.rc_context(_STYLE):
            figure = Figure((9, height), layout="constrained")
            axes = figure.subplots()
            yield axes
            if is_timed and isinstance(self._edges, pd.DatetimeIndex):
                dates: Any = AutoDateLocator, ConciseDateFormatter
                axes.xaxis.set_major_locator(locator := dates[0](tz=self._edges.tz))
                axes.xaxis.set_major_formatter(dates[1](locator, tz=self._edges.tz))
            elif is_timed:
                axes.set_xlabel("step")
                axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            if labels := axes.get_legend_handles_labels()[1]:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(labels) > 12))
            figure.savefig(
                text := io.StringIO(),
                format="svg",
                metadata={"Date": None, "Creator": None, "Type": None, "Format": None},
            )
        self._svg = "<svg" + text.getvalue().partition("<svg")[2]

    def _steps(self, values: Floats) -> tuple[Any, Floats]:
        return self._edges[: len(values) + 1], np.append(values, values[-1:])

    def bands(self, signal: Lines, bands: list[Band]) -> str:
        """Each band with a path that crosses it up and down at full rate."""
        count = len(self._edges)
        with self._axes(3.4) as axes:
            for band, colour in reversed(list(zip(bands, _COLOURS, strict=False))):
                is_own, steps = band is bands[0], np.arange(count) - count // 8
                rising, falling = (
                    band.low + band.rise * np.maximum(steps, 0),
                    band.high - band.fall * (steps - count // 2),
                )
                path = np.clip(np.minimum(rising, falling), band.low, band.high)
                low, high, rise, fall = (
                    f"{one:.0f}" if abs(one) >= 100 else f"{one:.3g}" for one in astuple(band)[1:]
                )
                label = f"{band.name}: {low} to {high} {signal.unit}\n+{rise} and -{fall} a step"
                axes.fill_between(
                    self._edges,
                    band.low,
                    band.high,
                    color=colour,
                    alpha=0.3 if is_own else 0.12,
                    lw=0,
                    label=label,
                )
                axes.plot(self._edges, path, color=colour, linestyle="-" if is_own else "--")
            axes.set_ylabel(f"{signal.title} [{signal.unit}]")
        return self._svg

    def lines(self, lines: Lines) -> str:
        with self._axes(2.4) as axes:
            for (name, values), colour in zip(lines.by_name.items(), _COLOURS, strict=False):
                axes.step(*self._steps(values), where="post", color=colour, label=name)
            axes.set_ylabel(lines.unit)
        return self._svg

    def stacked(self, lines: Lines) -> str:
        """What is put in lies above zero, and what is taken out below."""
        ranked = sorted(lines.by_name.items(), key=lambda item: -np.abs(item[1]).sum())
        shown = dict(item for item in ranked[: _MOST_LINES - 1] if np.abs(item[1]).max() > 1e-9)
        shown |= (
            {"others": np.sum([values for _, values in ranked[_MOST_LINES - 1 :]], axis=0)}
            if ranked[_MOST_LINES - 1 :]
            else {}
        )
        with self._axes(3.2) as axes:
            for sign in (1, -1):
                level = np.zeros(len(self._edges))
                for (name, values), colour in zip(shown.items(), _COLOURS, strict=False):
                    times, part = self._steps(sign * np.maximum(sign * values, 0))
                    axes.fill_between(
                        times,
                        level,
                        level + part,
                        step="post",
                        color=colour,
                        lw=0,
                        label=name if sign > 0 else None,
                    )
                    level = level + part
            axes.axhline(0, color="black", lw=0.5)
            axes.set_ylabel(lines.unit)
        return self._svg

    def bars(self, names: Sequence[str], series: Mapping[str, Sequence[float]], unit: str) -> str:
        with self._axes(min(0.9 + 0.16 * len(names) * len(series) ** 0.5, 12), is_timed=False) as axes:
            for number, (label, values) in enumerate(series.items()):
                places = np.arange(len(names)) + 0.8 * (number + 0.5) / len(series) - 0.4
                axes.barh(places, values, 0.8 / len(series), color=_COLOURS[number], label=label or None)
            axes.set_yticks(np.arange(len(names)), names)
            axes.invert_yaxis()
            axes.set_xlabel(unit)
        return self._svg

    def convergence(self, history: list[dict[str, Any]], unit: str) -> str:
        table = pd.DataFrame(history, dtype=float)
        final = table[["objective", "bound"]].ffill().iloc[-1].dropna()
        with self._axes(2.4, is_timed=False) as axes:
            for column, label in (("bound", "bound"), ("objective", "proved")):
                near = table[column].where(
                    (table[column] - final.mean()).abs() <= 0.6 * abs(final.mean()) + np.ptp(final)
                )
                axes.step(table.seconds, near, where="post", marker=".", label=label)
            axes.set(xlabel="seconds", ylabel=unit, xlim=(0, None))
        return self._svg

    def network(self, graph: Graph, loading: Mapping[str, tuple[str, float]]) -> str | None:
        drawn: Any = networkx.Graph()
        drawn.add_nodes_from(graph.nodes)
        drawn.add_edges_from(ends for _, *ends in graph.branches)
        if not 0 < len(drawn) <= _LARGEST_DRAWN:
            return None
        far = {
            node: dict.fromkeys(drawn, 2 * len(drawn) ** 0.5) | near
            for node, near in networkx.all_pairs_shortest_path_length(drawn)
        }
        points = np.array(list(networkx.kamada_kawai_layout(drawn, far).values()))
        place = dict(zip(drawn, points @ np.linalg.svd(points - points.mean(axis=0))[2].T, strict=True))
        scale = matplotlib.colormaps["turbo"]

        def colour(name: str) -> Any:
            return scale(0.15 + 0.8 * loading[name][1]) if name in loading else "0.7"

        with self._axes(1.8 if len(drawn) < 5 else 4, is_timed=False) as axes:
            for name, start, end in graph.branches:
                axes.plot(*np.array([place[start], place[end]]).T, color=colour(name), lw=3, zorder=1)
            for name, point in place.items():
                axes.scatter(
                    *point,
                    s=170 if len(drawn) < 80 else 20,
                    color="white",
                    edgecolors=[colour(name)],
                    linewidths=2,
                    zorder=2,
                )
                if len(drawn) < 80:
                    axes.annotate(
                        name.rpartition("[")[2].rstrip("]").rpartition(".")[2],
                        point,
                        ha="center",
                        va="center",
                        size=7,
                    )
            axes.axis("off")
            shades = matplotlib.colors.ListedColormap(scale(np.linspace(0.15, 0.95, 64)))
            axes.figure.colorbar(
                matplotlib.cm.ScalarMappable(matplotlib.colors.Normalize(0, 100), shades),
                ax=axes,
                label="% of its limit",
            )
        return self._svg
