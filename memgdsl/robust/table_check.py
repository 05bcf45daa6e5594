"""The part of a rule's check that concerns its table: that it covers the signal, and what it adds to each row.

Rounding to the parts of a level, and then to the levels, is the same as rounding to the levels at once. So a
table is also one over its parts, in which every move is whole, and it is checked as that.
"""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, entries, greatest_by
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.table import Table

_ROUNDING = 1e-10


class _Lattice:
    """The windows over a table's parts. Each leads from a state, its older places, to another, its newer ones."""

    def __init__(self, table: Table) -> None:
        self.grid = grid = table.grid.fine
        self.windows = windows = grid.paths(max(table.memory, 2))
        self.shares = Matrix(table.grid.shares(windows[:, -table.memory :] / table.grid.parts))
        self.values = self.shares @ table.values
        digits = grid.levels ** np.arange(windows.shape[1] - 1)[::-1]
        states, self.origin = np.unique(windows[:, :-1] @ digits, return_inverse=True)
        self.end = np.searchsorted(states, windows[:, 1:] @ digits)
        self._by_end = np.argsort(self.end, kind="stable")
        self._starts = np.searchsorted(self.end[self._by_end], np.arange(len(states)))
        self.states = len(states)

    def greatest_by_end(self, by_window: Floats) -> Floats:
        return np.asarray(np.maximum.reduceat(by_window[self._by_end], self._starts))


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
    lattice, spares = _Lattice(table), []
    grid, last_two = lattice.grid, lattice.windows[:, -2:].T
    top = grid.levels - 1
    for sign, (before, level), move, rate, end in (
        (1, last_two, grid.up, rise, high),
        (-1, top - last_two, grid.down, fall, -low),
    ):
        values, is_full = sign * lattice.values, (level - before == move) & (move < top)
        spares += [
            (values - lattice.greatest_by_end(values)[lattice.origin])[is_full] - rate.max(initial=0),
            values[level == top] - end.max(),
        ]
    return bool((np.concatenate(spares) >= -_ROUNDING * np.abs(table.values).max()).all())


def greatest_over_paths(table: Table, on_entries: Matrix, on_signal: Matrix, deadline: Deadline) -> Floats:
    """For each row, the most that its entries and its terms in the signal add up to along any path of places."""
    height, steps, count = on_entries.shape[0], len(table.signal), len(table.windows)
    (row, cell, _), (other_row, step, _) = entries(on_entries), entries(on_signal)
    row, step = np.concatenate([row, other_row]), np.concatenate([cell // count, step])
    first, last = -greatest_by(row, -step, height, -steps), greatest_by(row, step, height, -1)
    lattice = _Lattice(table)
    most, open_rows, best = np.zeros(height), np.zeros(0, dtype=np.int64), np.zeros((lattice.states, 0))
    for now in range(steps):
        deadline.check()
        new = np.flatnonzero(first == now)
        open_rows, best = np.concatenate([open_rows, new]), np.pad(best, ((0, 0), (0, len(new))))
        added = on_entries[open_rows][:, now * count : (now + 1) * count].toarray()
        added += on_signal[open_rows][:, [now]].toarray() * table.values
        best = lattice.greatest_by_end(best[lattice.origin] + lattice.shares @ added.T)
        is_done = last[open_rows] == now
        most[open_rows[is_done]] = best[:, is_done].max(axis=0)
        open_rows, best = open_rows[~is_done], best[:, ~is_done]
    return most
