"""What a result shows of its model's structure. It is all read from the matrices, never from a name."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.lowering.compiled import Compiled
from memgdsl.lowering.definitions import with_exact_stand_ins
from memgdsl.matrices import Floats, Stage
from memgdsl.results.named_values import unit_text
from memgdsl.results.recompiling import columns_from
from memgdsl.results.result import Result
from memgdsl.robust import presolve
from memgdsl.robust.stepwise.envelopes import carried_columns
from memgdsl.robust.stepwise.signals import signal_of
from memgdsl.robust.two_stage import split


@dataclass(frozen=True)
class Band:
    """The range of a signal, and how far it may rise and fall in a step."""

    name: str
    low: float
    high: float
    rise: float
    fall: float


@dataclass(frozen=True)
class Lines:
    title: str
    unit: str
    by_name: dict[str, Floats]


class Findings:
    def __init__(self, result: Result, compiled: Compiled) -> None:
        self.result, self.ledger, self.problem = result, compiled.analysis.ledger, compiled.problem
        self._currency, self.steps = compiled.analysis.currency, int(self.problem.columns.step.max(initial=0))
        named = columns_from(result.values, compiled, ["decide", "var", "uncertain"])
        self.solution = with_exact_stand_ins(self.ledger, np.nan_to_num(named))

    def bands(self) -> tuple[Lines, list[Band]] | None:
        """The signal in the result's scenario, its band, and those that other values give.

        Where each decision `x` that shapes the band has a `let NAME_x` beside it, those give a band too.
        """
        stage = split(presolve.prepared(self.problem, scale=False))
        signal = signal_of(stage) if stage.shaping.size else None
        if signal is None:
            return None
        shaping = self.problem.columns.of(Stage.FIRST)[stage.shaping]
        names = [self.ledger.label(column).name.rpartition(".") for column in shaping.tolist()]
        plans, values = {"this answer": self.solution[shaping]}, self.result.values
        for other in (name for name in values if name.endswith(f"_{names[0][2]}")):
            prefix = other.rpartition(".")[2].removesuffix(names[0][2])
            twins = [values.get(owner + dot + prefix + name) for owner, dot, name in names]
            if all(twin is not None and twin.kind == "let" and not twin.dims for twin in twins):
                plans[prefix.rstrip("_")] = np.array([twin.data for twin in twins if twin], dtype=float)
        limits = [
            signal.low,
            signal.high,
            *(signal.high - signal.low if rate is None else rate for rate in (signal.rise, signal.fall)),
        ]
        bands = [
            Band(name, *(np.array(limits) @ np.append(plan, 1)).tolist())
            for name, plan in plans.items()
            if np.isfinite(plan).all()
        ]
        columns = self.problem.columns.of(Stage.UNCERTAIN)[signal.columns]
        block = self.ledger.block_of(int(columns[0]))
        return Lines(
            block.origin.layout.name, unit_text(block.unit, self._currency), {"": self.solution[columns]}
        ), bands

    def balances(self) -> list[Lines]:
        """For each kind of total that instances hold, what each outsider adds to all of them."""
        found: dict[tuple[str, str], Lines] = {}
        for flow in (flow for flow in self.ledger.flows if not flow.is_in_network):
            unit = flow.amount.unit
            lines = found.setdefault(
                (flow.component, flow.total),
                Lines(f"{flow.total} ({flow.component})", unit_text(unit, self._currency), {}),
            )
            added = np.bincount(
                flow.steps - 1, flow.amount.at(self.solution) / unit.scale, self.steps
            ).astype(float)
            lines.by_name[flow.giver or "the model"] = lines.by_name.get(flow.giver or "the model", 0) + added
        return [
            lines
            for lines in found.values()
            if any(np.abs(one).max() > 1e-9 for one in lines.by_name.values())
        ]

    def levels(self) -> list[str]:
        """The variables that an equality carries from step to step."""
        blocks = {self.ledger.block_of(column) for column in carried_columns(self.problem)[0].tolist()}
        return sorted({block.origin.layout.name for block in blocks if block.kind})

    def loading(self) -> dict[str, tuple[str, float]]:
        """For each instance: its first variable with two limits, and how near that comes to the further from zero."""
        columns, found = self.problem.columns, dict[str, tuple[str, float]]()
        reach = np.where(self.solution < 0, columns.low, columns.high)
        floor = np.clip(0, columns.low, columns.high)
        share = np.divide(
            self.solution - floor, reach - floor, out=np.zeros(len(reach)), where=reach != floor
        ) + (columns.low == columns.high) * (columns.high != 0)
        for block in self.ledger.column_blocks:
            layout, own = block.origin.layout, block.columns
            if (
                block.kind == "var"
                and len(layout.path) > 1
                and len(own)
                and np.isfinite(columns.high - columns.low)[own].all()
            ):
                tracks = layout.tracks()
                for track, member in enumerate(np.unique(tracks, return_index=True)[1].tolist()):
                    owner = layout.label(member).rpartition(f".{layout.path[-1][0]}")[0]
                    found.setdefault(owner, (layout.path[-1][0], float(share[own[tracks == track]].max())))
        return found
