"""The entries of a rule's table as variables, and what they and the signal add to each row at worst."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, empty, entries, from_entries, greatest_by, stacked
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks, merged
from memgdsl.robust.stepwise.timeline import classes
from memgdsl.robust.table import Table

_LONGEST_SPAN = 2


class Cells:
    """The first window has no variable, since a column's constant stands for it."""

    def __init__(self, gridded: Gridded, kind: RuleKind) -> None:
        self._gridded, self._windows, recourse = gridded, len(gridded.values), gridded.stage.recourse
        # The latest step of the signal that each column knows, counted from zero; -1 if it has no table.
        seen = np.searchsorted(gridded.stage.uncertain.step[gridded.signal], recourse.knows_until, "right")
        self._place = np.where(recourse.integer, -1, seen - 1)
        self._followers = np.flatnonzero(self._place >= 0)
        runs = np.column_stack([recourse.track, kind.run_of(recourse.knows_until)])[self._followers]
        firsts, block = classes(runs.astype(float))
        self._start = np.zeros(len(recourse), dtype=np.int64)
        self._start[self._followers] = block * (self._windows - 1) - 1
        self.count = len(firsts) * (self._windows - 1)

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
            variable = np.where(is_cell[entry], first_cell[entry] + window, gridded.values[window])
            piece, at = (
                np.searchsorted(terms, term[entry]) * len(paths) + path,
                ~is_cell[entry] | (window > 0),
            )
            pieces.append(
                from_entries(piece[at], variable[at], value[entry[at]], (len(terms) * len(paths), width))
            )
            piece_of.append(np.repeat(terms, len(paths)))
        owners = np.concatenate(piece_of)
        return merged(row[firsts], np.ones(len(firsts)), owners, stacked(pieces), np.zeros(len(owners)))

    def table(self, plan: Floats, values: Floats) -> Table:
        """Over the stage's uncertain and recourse columns."""
        gridded, count = self._gridded, self._windows
        column, window = np.nonzero((self._place >= 0)[:, None] & (np.arange(count) > 0))
        shape = len(self._place), len(gridded.signal) * count
        found = from_entries(
            column, self._place[column] * count + window, values[self._start[column] + window], shape
        )
        return Table(gridded.signal, gridded.grid, gridded.memory, plan[gridded.values], found)
