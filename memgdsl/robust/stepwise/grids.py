"""Lays a grid over a signal. Its windows' values join the first stage, so one program chooses range, rates and rule."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    Rows,
    beside,
    empty,
    filled,
    from_entries,
    picking,
    stacked,
    widened,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.stepwise.signals import Signal
from memgdsl.robust.table import Grid, Table
from memgdsl.robust.two_stage import TwoStage


@dataclass(frozen=True, eq=False)
class Gridded:
    """In `stage` and `scenarios` the signal stands at zero; a rule's rows add the windows' values themselves."""

    stage: TwoStage
    scenarios: Polytope
    signal: Ints
    grid: Grid
    memory: int
    # The windows' values among the first stage.
    values: Ints

    @property
    def latest_places(self) -> Ints:
        """The latest step of the signal that each recourse column knows, counted from zero; -1 if it has no table."""
        recourse = self.stage.recourse
        seen = np.searchsorted(self.stage.uncertain.step[self.signal], recourse.knows_until, "right")
        return np.where(recourse.integer, -1, seen - 1)

    def table(self, plan: Floats, by_cell: Floats) -> Table:
        """Over the stage's uncertain and recourse columns. `by_cell` has a row for each column with a table."""
        place, count = self.latest_places, by_cell.shape[1]
        own = np.flatnonzero(place >= 0)
        cells, shape = place[own, None] * count + np.arange(count), (len(place), len(self.signal) * count)
        found = from_entries(np.repeat(own, count), cells.ravel(), by_cell.ravel(), shape)
        return Table(self.signal, self.grid, self.memory, plan[self.values], found)


def gridded(stage: TwoStage, signal: Signal, grid: Grid, memory: int, deadline: Deadline) -> Gridded:
    size, count = len(stage.first), len(grid.paths(memory))
    on_values, forms = _covering(signal, grid, memory)
    floor = forms[:, -1]
    matrix = beside([Matrix(Matrix(-forms[:, :-1]) @ picking(stage.shaping, size)), on_values])
    cover = Rows(matrix, floor, floor + np.inf, floor > np.inf, lambda _: Label("cover"))
    is_other = ~np.isin(np.arange(len(stage.uncertain)), signal.columns)
    kept = np.flatnonzero(filled(stage.set_uncertain[:, signal.columns]) == 0)
    uncertain, free = stage.uncertain, np.full(count, np.inf)
    low, high, nominal = (
        np.where(is_other, part, 0) for part in (uncertain.low, uncertain.high, uncertain.nominal)
    )
    fixed = replace(
        stage,
        first=stage.first.with_decisions(-free, free, free < 0, lambda _: Label("window")),
        uncertain=replace(uncertain, low=low, high=high, nominal=nominal),
        cost=np.pad(stage.cost, (0, count)),
        first_rows=stage.first_rows.followed_by(cover),
        set_uncertain=stage.set_uncertain[kept],
        set_first=empty(len(kept), size + count),
        set_limit=stage.set_limit[kept],
        set_label=lambda _: Label("set"),
        on_first=widened(stage.on_first, size + count),
    )
    scenarios = fixed.set_at(np.zeros(size + count)).boxed(deadline)
    return Gridded(fixed, scenarios, signal.columns, grid, memory, size + np.arange(count))


def _covering(signal: Signal, grid: Grid, memory: int) -> tuple[Matrix, Floats]:
    """Rows on the windows' values, and the forms that they must reach for the table to follow any path."""
    level, top, span = grid.paths(memory)[:, -1], grid.levels - 1, signal.high - signal.low
    earlier, later = grid.windows_along(2, memory).T
    # No plan may escape by emptying its set.
    parts = [(empty(1, len(level)), -span)]
    for sign, move, rate, end in (
        (1, grid.up, signal.rise, signal.high),
        (-1, grid.down, signal.fall, signal.low),
    ):
        is_full = (level[later] - level[earlier] == sign * move) & (move < top)
        change = picking(later[is_full], len(level), sign) - picking(earlier[is_full], len(level), sign)
        parts += [(picking(np.flatnonzero(level == top * (sign > 0)), len(level), sign), sign * end)]
        parts += [(change, span)] if rate is None else [(change, rate), (empty(1, len(level)), -rate)]
    return stacked([rows for rows, _ in parts]), np.vstack(
        [np.tile(form, (rows.shape[0], 1)) for rows, form in parts]
    )
