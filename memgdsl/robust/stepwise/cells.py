"""The entries of a rule's table as variables, and what they and the signal add to each row at worst."""

from __future__ import annotations

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, empty, entries, from_entries, greatest_by, stacked
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks, merged
from memgdsl.robust.stepwise.timeline import classes
from memgdsl.robust.table import Table, paths_over

_LONGEST_SPAN = 2


class Cells:
    """The first window has no variable, since a column's constant stands for it."""

    def __init__(self, gridded: Gridded, kind: RuleKind) -> None:
        self._gridded, self._memory, recourse = gridded, kind.memory, gridded.stage.recourse
        self._windows = self._paths(kind.memory)
        # The latest step of the signal that each column knows, counted from zero; -1 if it has no table.
        seen = np.searchsorted(gridded.stage.uncertain.step[gridded.signal], recourse.knows_until, "right")
        self._place = np.where(recourse.integer, -1, seen - 1)
        self._followers = np.flatnonzero(self._place >= 0)
        runs = np.column_stack([recourse.track, kind.run_of(recourse.knows_until)])[self._followers]
        firsts, block = classes(runs.astype(float))
        self._start = np.zeros(len(recourse), dtype=np.int64)
        self._start[self._followers] = block * (len(self._windows) - 1) - 1
        self.count = len(firsts) * (len(self._windows) - 1)

    def _paths(self, length: int) -> Ints:
        grid = self._gridded.grid
        return paths_over(grid.levels, grid.up, grid.down, length)

    def peaks(self, rows: Ints, width: int) -> Peaks:
        """The cells are the last of `width` variables. A long row is bounded one step at a time."""
        gridded, memory = self._gridded, self._memory
        row, column, value = entries(gridded.stage.on_recourse[rows][:, self._followers])
        signal_row, step, signal_value = entries(gridded.stage.on_uncertain[rows][:, gridded.signal])
        column = self._followers[column]
        is_cell = np.arange(len(row) + len(step)) < len(row)
        row, place = np.concatenate([row, signal_row]), np.concatenate([self._place[column], step])
        value, column = np.concatenate([value, signal_value]), np.pad(column, (0, len(step)))
        first = -greatest_by(row, -place, len(rows), -np.inf)
        is_short = greatest_by(row, place, len(rows), 0) - first < _LONGEST_SPAN
        start = np.where(is_short[row], first[row], place).astype(np.int64)
        firsts, term = classes(np.column_stack([row, start]).astype(float))
        span = greatest_by(term, place - start + 1, len(firsts), 1).astype(np.int64)
        piece_of, pieces = [np.zeros(0, dtype=np.int64)], [empty(0, width)]
        for size in np.unique(span).tolist():
            paths, terms = self._paths(memory + size - 1), np.flatnonzero(span == size)
            windows = np.column_stack([self._numbers(paths[:, i : i + memory]) for i in range(size)])
            own = np.flatnonzero(span[term] == size)
            entry, path = ragged_ranges(np.zeros(len(own), dtype=np.int64), np.full(len(own), len(paths)))
            entry = own[entry]
            window = windows[path, (place - start)[entry]]
            variable = np.where(
                is_cell[entry],
                width - self.count + self._start[column[entry]] + window,
                gridded.levels[self._windows[window, -1]],
            )
            at = np.flatnonzero(~is_cell[entry] | (window > 0))
            piece = np.searchsorted(terms, term[entry]) * len(paths) + path
            pieces.append(
                from_entries(piece[at], variable[at], value[entry[at]], (len(terms) * len(paths), width))
            )
            piece_of.append(np.repeat(terms, len(paths)))
        owners = np.concatenate(piece_of)
        return merged(row[firsts], np.ones(len(firsts)), owners, stacked(pieces), np.zeros(len(owners)))

    def _numbers(self, windows: Ints) -> Ints:
        digits = self._gridded.grid.levels ** np.arange(self._memory)[::-1]
        return np.searchsorted(self._windows @ digits, windows @ digits)

    def table(self, plan: Floats, values: Floats) -> Table:
        """Over the stage's uncertain and recourse columns."""
        gridded, grid = self._gridded, self._gridded.grid
        count, own = len(self._windows), self._followers
        entry, window = ragged_ranges(np.ones(len(own), dtype=np.int64), np.full(len(own), count - 1))
        column = own[entry]
        shape = len(self._place), len(gridded.signal) * count
        found = from_entries(
            column, self._place[column] * count + window, values[self._start[column] + window], shape
        )
        return Table(gridded.signal, gridded.covering_levels(plan), grid.up, grid.down, self._memory, found)
