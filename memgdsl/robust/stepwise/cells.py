"""The entries of a rule's table as variables, and what they and the signal add to each row at worst."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    diagonal,
    empty,
    entries,
    from_entries,
    greatest_by,
    stacked,
)
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks, merged
from memgdsl.robust.stepwise.timeline import classes
from memgdsl.robust.table import Grid, Table

_LONGEST_SPAN = 2
_FEW_WINDOWS = 32


def _blending(grid: Grid, memory: int, is_lean: bool) -> Matrix:
    """Each window's entry in terms of the variables. The first has none, since a column's constant stands for it.

    A lean table's entries are linear in a window's oldest level.
    """
    windows = grid.paths(memory)
    if not is_lean or memory == 1:
        return diagonal(np.ones(len(windows)))[:, 1:]
    rest, hats = classes(windows[:, 1:].astype(float))[1], []
    for number in range(rest.max() + 1):
        ends = np.unique(windows[rest == number, 0][[0, -1]])
        hats += [(rest == number) * np.interp(windows[:, 0], ends, unit) for unit in np.eye(len(ends))]
    return Matrix(np.array(hats[1:]).T)


class Cells:
    def __init__(self, gridded: Gridded, kind: RuleKind) -> None:
        assert gridded.grid.tallies == 1
        self._gridded, recourse = gridded, gridded.stage.recourse
        is_lean = kind.shared_steps == 1 and len(gridded.values) > _FEW_WINDOWS
        self._blending = _blending(gridded.grid, gridded.memory, is_lean)
        self._place = gridded.latest_places
        self._followers = np.flatnonzero(self._place >= 0)
        runs = np.column_stack([recourse.track, kind.run_of(recourse.knows_until)])[self._followers]
        firsts, block = classes(runs.astype(float))
        self._start = np.zeros(len(recourse), dtype=np.int64)
        self._start[self._followers] = block * self._blending.shape[1]
        self.count = len(firsts) * self._blending.shape[1]

    def peaks(self, rows: Ints, width: int) -> Peaks:
        """The cells are the last of `width` variables. A long row is bounded one step at a time."""
        gridded = self._gridded
        row, column, value = entries(gridded.stage.on_recourse[rows][:, self._followers])
        signal_row, step, signal_value = entries(gridded.stage.on_uncertain[rows][:, gridded.signal])
        column, is_cell = self._followers[column], np.arange(len(row) + len(step)) < len(row)
        row, place = np.concatenate([row, signal_row]), np.concatenate([self._place[column], step])
        value = np.concatenate([value, signal_value])
        first_cell = np.pad(width - self.count + self._start[column], (0, len(step)))
        first = -greatest_by(row, -place, len(rows), -np.inf)
        is_short = greatest_by(row, place, len(rows), 0) - first < _LONGEST_SPAN
        start = np.where(is_short[row], first[row], place).astype(np.int64)
        firsts, term = classes(np.column_stack([row, start]).astype(float))
        span = greatest_by(term, place - start + 1, len(firsts), 1).astype(np.int64)
        piece_of, pieces = [np.zeros(0, dtype=np.int64)], [empty(0, width)]
        for size in np.unique(span).tolist():
            paths, terms = gridded.grid.windows_along(size, gridded.memory), np.flatnonzero(span == size)
            own = np.flatnonzero(span[term] == size)
            entry, path = np.repeat(own, len(paths)), np.tile(np.arange(len(paths)), len(own))
            window = paths[path, (place - start)[entry]]
            piece, shape = (
                np.searchsorted(terms, term[entry]) * len(paths) + path,
                (len(terms) * len(paths), width),
            )
            cells, at = np.flatnonzero(is_cell[entry]), ~is_cell[entry]
            which, variable, share = entries(self._blending[window[cells]])
            own = entry[cells[which]]
            on_cells = from_entries(
                piece[cells[which]], first_cell[own] + variable, share * value[own], shape
            )
            pieces.append(
                Matrix(
                    on_cells + from_entries(piece[at], gridded.values[window[at]], value[entry[at]], shape)
                )
            )
            piece_of.append(np.repeat(terms, len(paths)))
        owners = np.concatenate(piece_of)
        return merged(row[firsts], np.ones(len(firsts)), owners, stacked(pieces), np.zeros(len(owners)))

    def table(self, plan: Floats, values: Floats) -> Table:
        """Over the stage's uncertain and recourse columns."""
        variables = self._start[self._followers, None] + np.arange(self._blending.shape[1])
        return self._gridded.table(plan, values[variables] @ self._blending.T)
