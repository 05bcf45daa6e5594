"""The part of a rule's check that concerns its table: that it covers the signal, and what it adds to each row."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, filled
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.table import Table

_ROUNDING = 1e-10


def _moves(table: Table) -> tuple[Ints, Ints]:
    """Each pair of windows that may follow each other."""
    windows = table.windows
    change = windows[None, :, -1] - windows[:, None, -1]
    overlaps = (windows[:, None, 1:] == windows[None, :, :-1]).all(axis=2)
    earlier, later = np.nonzero(overlaps & (change <= table.grid.up) & (change >= -table.grid.down))
    return earlier, later


def covers(table: Table, signal: Ints, scenarios: Polytope) -> bool:
    """Whether, along any path of the `signal` columns of a bounded set, some place within reach stands for each value.

    The mean is continuous in the place. So it is enough that the furthest move each way gains a full step, or
    reaches the end of the range; and that two neighbouring levels, which a place mixes, both do the same.
    """
    low, high = scenarios.columns.low[signal], scenarios.columns.high[signal]
    rise, fall = high[1:] - low[:-1], high[:-1] - low[1:]
    for chain in chains_in(scenarios):
        if np.array_equal(chain.columns, signal):
            low, high, rise, fall = chain.low, chain.high, chain.rise, chain.fall
    (earlier, later), top = _moves(table), table.grid.levels - 1
    spares = []
    for sign, level, move, rate, end in (
        (1, table.windows[:, -1], table.grid.up, rise, high),
        (-1, top - table.windows[:, -1], table.grid.down, fall, -low),
    ):
        values, is_furthest = sign * table.values, level[later] == np.minimum(level[earlier] + move, top)
        is_short = is_furthest & (level[earlier] + move <= top) & (move < top)
        spares += [
            (values[later] - values[earlier])[is_short] - rate.max(initial=0),
            values[level == top] - end.max(),
        ]
    return bool((np.concatenate(spares) >= -_ROUNDING * np.abs(table.values).max()).all())


def _forerunners(table: Table) -> list[Ints]:
    """For each cell, those that may come a step before it."""
    (earlier, later), count = _moves(table), len(table.windows)
    tally = np.arange(table.grid.tallies)[:, None]
    before = (tally * count + earlier).ravel()
    after = (table.grid.tally_after(tally, table.windows[earlier, 0]) * count + later).ravel()
    return [before[after == cell] for cell in range(table.cells)]


def greatest_over_paths(table: Table, on_entries: Matrix, on_signal: Matrix, deadline: Deadline) -> Floats:
    """For each row, the most that its entries and its terms in the signal add up to along any path of levels.

    A row's first step may be at any cell.
    """
    height, steps, count = on_entries.shape[0], len(table.signal), table.cells
    first, last = np.full(height, steps), np.full(height, -1)
    for matrix, size in ((on_entries.sorted_indices(), count), (on_signal.sorted_indices(), 1)):
        own = np.flatnonzero(filled(matrix))
        first[own] = np.minimum(first[own], matrix.indices[matrix.indptr[own]] // size)
        last[own] = np.maximum(last[own], matrix.indices[matrix.indptr[own + 1] - 1] // size)
    forerunners, values = _forerunners(table), np.tile(table.values, table.grid.tallies)
    most, open_rows, best = np.zeros(height), np.zeros(0, dtype=np.int64), np.zeros((0, count))
    for now in range(steps):
        deadline.check()
        new = np.flatnonzero(first == now)
        open_rows = np.concatenate([open_rows, new])
        best = np.column_stack([best[:, cells].max(axis=1, initial=-np.inf) for cells in forerunners])
        best = np.vstack([best, np.zeros((len(new), count))])
        best += on_entries[open_rows][:, now * count : (now + 1) * count].toarray()
        best += on_signal[open_rows][:, [now]].toarray() * values
        is_done = last[open_rows] == now
        most[open_rows[is_done]] = best[is_done].max(axis=1)
        open_rows, best = open_rows[~is_done], best[~is_done]
    return most
