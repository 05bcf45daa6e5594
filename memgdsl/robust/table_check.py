"""The part of a rule's check that concerns its table: that it covers the signal, and what it adds to each row."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Columns, Floats, Ints, Matrix, entries, greatest_by
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.table import Table

_ROUNDING = 1e-10
_ROWS_AT_ONCE = 2000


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
        spares += [(values[later] - values[earlier])[is_short] - rate.max(initial=0), values[level == top] - end.max()]
    return bool((np.concatenate(spares) >= -_ROUNDING * np.abs(table.values).max()).all())


def greatest_over_paths(
    table: Table, on_entries: Matrix, on_signal: Matrix, on_errors: Matrix, sums: Matrix, box: Columns, deadline: Deadline
) -> Floats:
    """For each row, an upper limit on its entries and its terms in the signal and in the `box` of summed errors.

    It is exact for a row of one or two steps. A longer row's errors are bounded one step at a time.
    """
    height, steps, size = on_entries.shape[0], len(table.signal), len(table.windows) * table.depth
    (row, cell, _), (other_row, step, _) = entries(on_entries), entries(on_signal)
    row, step = np.concatenate([row, other_row]), np.concatenate([cell // size, step])
    last = greatest_by(row, step, height, 0)
    first = np.minimum(last, -greatest_by(row, -step, height, -steps))
    earlier, later = _moves(table)
    by_step = sums.toarray().reshape(steps, table.depth - 1, len(box))

    def terms(rows: Ints, now: int) -> tuple[Floats, Floats]:
        """By row and window: the constant, and the coefficient of each error."""
        own = on_entries[rows][:, now * size : (now + 1) * size].toarray().reshape(len(rows), len(table.windows), table.depth)
        return own[:, :, 0] + on_signal[rows][:, [now]].toarray() * table.values, own[:, :, 1:] @ by_step[now]

    def support(slopes: Floats) -> Floats:
        return np.asarray(slopes @ (box.high + box.low) / 2 + np.abs(slopes) @ (box.high - box.low) / 2)

    most, long = np.zeros(height), np.flatnonzero(last - first > 1)
    best = np.zeros((len(long), len(table.windows)))
    for now in range(steps):
        deadline.check()
        for span in (0, 1):
            own = np.flatnonzero((last == now) & (first == now - span))
            for rows in np.split(own, range(_ROWS_AT_ONCE, len(own), _ROWS_AT_ONCE)):
                constant, slopes = terms(rows, now)
                if span and rows.size:
                    before = terms(rows, now - 1)
                    constant, slopes = constant[:, later] + before[0][:, earlier], slopes[:, later] + before[1][:, earlier]
                most[rows] = (constant + support(slopes + on_errors[rows].toarray()[:, None, :])).max(axis=1)
        if long.size:
            constant, slopes = terms(long, now)
            best = np.column_stack([best[:, earlier[later == i]].max(axis=1) for i in range(best.shape[1])])
            best += constant + support(slopes)
    most[long] = best.max(axis=1) + support(on_errors[long].toarray())
    return most
