"""The part of a rule's check that concerns its table: that it covers the signal, and what it adds to each row."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, entries, greatest_by
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.table import Table

_ROUNDING = 1e-10


def covers(table: Table, signal: Ints, scenarios: Polytope) -> bool:
    """Whether each path of the `signal` columns of a bounded set rounds to moves that the table allows."""
    low, high = scenarios.columns.low[signal], scenarios.columns.high[signal]
    rise, fall = high[1:] - low[:-1], high[:-1] - low[1:]
    for chain in chains_in(scenarios):
        if np.array_equal(chain.columns, signal):
            low, high, rise, fall = chain.low, chain.high, chain.rise, chain.fall
    levels = table.levels
    slack = _ROUNDING * float(np.abs(levels).max())
    spares = [levels[-1] - high, low - levels[0]]
    for move, rate in ((table.up, rise), (table.down, fall)):
        if move < len(levels) - 1:
            spares.append(levels[move:] - levels[: len(levels) - move] - rate.max(initial=0))
    return bool((np.diff(levels) >= 0).all() and (np.concatenate(spares) >= -slack).all())


def greatest_over_paths(table: Table, on_entries: Matrix, on_signal: Matrix, deadline: Deadline) -> Floats:
    """For each row, the most that its entries and its terms in the signal add up to along any rounded path."""
    windows, height = table.windows, on_entries.shape[0]
    count, steps = len(windows), len(table.signal)
    (row, cell, _), (other_row, step, _) = entries(on_entries), entries(on_signal)
    row, step = np.concatenate([row, other_row]), np.concatenate([cell // count, step])
    first, last = -greatest_by(row, -step, height, -steps), greatest_by(row, step, height, -1)
    earlier = [
        np.flatnonzero(
            (windows[:, 1:] == window[:-1]).all(axis=1)
            & (window[-1] - windows[:, -1] <= table.up)
            & (windows[:, -1] - window[-1] <= table.down)
        )
        for window in windows
    ]
    most, open_rows, best = np.zeros(height), np.zeros(0, dtype=np.int64), np.zeros((0, count))
    for now in range(steps):
        deadline.check()
        new = np.flatnonzero(first == now)
        open_rows = np.concatenate([open_rows, new])
        best = np.column_stack([best[:, before].max(axis=1) for before in earlier])
        best = np.vstack([best, np.zeros((len(new), count))])
        best += on_entries[open_rows][:, now * count : (now + 1) * count].toarray()
        best += on_signal[open_rows][:, [now]].toarray() * table.levels[windows[:, -1]]
        is_done = last[open_rows] == now
        most[open_rows[is_done]] = best[is_done].max(axis=1)
        open_rows, best = open_rows[~is_done], best[~is_done]
    return most
