"""Lays levels over a signal's range. They join the first stage, so one program chooses the range, rates and rule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import Floats, Ints, Matrix, Rows, beside, diagonal, empty, filled, picking, widened
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.stepwise.signals import Signal
from memgdsl.robust.two_stage import TwoStage


@dataclass(frozen=True)
class Grid:
    """A full-rate step rises by no more than `up` levels, and falls by no more than `down`."""

    levels: int
    up: int
    down: int

    @staticmethod
    def even(crossing: int) -> Grid:
        """For equal rates that cross the range in this many steps: the levels that they reach from either end."""
        return Grid(2, 1, 1) if crossing == 1 else Grid(2 * crossing, 2, 2)


@dataclass(frozen=True, eq=False)
class Gridded:
    """In `stage` and `scenarios` the signal stands at zero; a rule's rows add its levels themselves."""

    stage: TwoStage
    scenarios: Polytope
    grid: Grid
    signal: Ints
    cover: Rows
    # The levels' columns, which come last in the first stage.
    levels: Ints

    def covering_levels(self, plan: Floats) -> Floats:
        """The plan's levels, moved by the little that it takes to keep their rows without a solver's tolerance."""
        rows, plan = self.cover, plan.copy()
        # Each row raises its highest level, but for the one that holds the lowest level down.
        for i in sorted(range(len(rows)), key=lambda i: rows.matrix[[i]].indices.max(initial=0)):
            row = rows.matrix[[i]].sorted_indices()
            if row.nnz and row.indices[-1] >= self.levels[0]:
                plan[row.indices[-1]] += max(0.0, rows.low[i] - (row @ plan)[0]) / row.data[-1]
        return plan[self.levels]


def gridded(stage: TwoStage, signal: Signal, grid: Grid, deadline: Deadline) -> Gridded:
    size, count = len(stage.first), grid.levels
    each = np.eye(count)
    conditions: list[tuple[Floats, Floats]] = [(-each[0], -signal.low), (each[-1], signal.high)]
    conditions += [(0 * each[0], signal.low - signal.high)]
    conditions += [(each[i + 1] - each[i], 0 * signal.low) for i in range(count - 1)]
    for move, rate in ((grid.up, signal.rise), (grid.down, signal.fall)):
        reach = signal.high - signal.low if rate is None else rate
        conditions += [(each[i + move] - each[i], reach) for i in range(count - move) if move < count - 1]
    on_levels, forms = (np.array(part) for part in zip(*conditions, strict=True))
    floor = forms[:, -1]
    matrix = beside([Matrix(Matrix(-forms[:, :-1]) @ picking(stage.shaping, size)), Matrix(on_levels)])
    cover = Rows(matrix, floor, floor + np.inf, floor > np.inf, lambda _: Label("cover"))
    is_other = ~np.isin(np.arange(len(stage.uncertain)), signal.columns)
    kept = np.flatnonzero(filled(stage.set_uncertain[:, signal.columns]) == 0)
    uncertain, free = stage.uncertain, np.full(count, np.inf)
    fixed = replace(
        stage,
        first=stage.first.with_decisions(-free, free, free < 0, lambda _: Label("level")),
        uncertain=replace(
            uncertain,
            **{name: np.where(is_other, getattr(uncertain, name), 0) for name in ("low", "high", "nominal")},
        ),
        cost=np.pad(stage.cost, (0, count)),
        first_rows=stage.first_rows.followed_by(cover),
        set_uncertain=Matrix(stage.set_uncertain[kept] @ diagonal(1.0 * is_other)),
        set_first=empty(len(kept), size + count),
        set_limit=stage.set_limit[kept],
        set_label=lambda _: Label("set"),
        on_first=widened(stage.on_first, size + count),
    )
    scenarios = fixed.set_at(np.zeros(size + count)).boxed(deadline)
    return Gridded(fixed, scenarios, grid, signal.columns, cover, size + np.arange(count))
