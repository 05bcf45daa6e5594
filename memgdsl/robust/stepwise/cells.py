"""The entries of a rule's table as variables, and what they and the signal add to each row."""

from __future__ import annotations

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Matrix, empty, entries, from_entries, greatest_by, stacked
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks, merged
from memgdsl.robust.stepwise.timeline import classes
from memgdsl.robust.table import Table

GROUP=lambda w: 0*w[:,0]
TILT=lambda names: np.ones(len(names),bool)

class Cells:
    """Each window has a constant of its own, and each group of windows has tilts: its own gains on the error sums.

    The first window and the first group have no variables, since a column's constant and gains stand for them.
    A row has a copy for each group, or each pair of groups if it spans two steps.
    """

    def __init__(self, gridded: Gridded, sums: list[Matrix], kind: RuleKind) -> None:
        assert kind.grid is not None
        stage, recourse = gridded.stage, gridded.stage.recourse
        self._gridded, self._sums, self._grid, self._memory = gridded, sums, kind.grid, kind.memory
        self._group = np.unique(GROUP(kind.grid.paths(kind.memory)), return_inverse=True)[1]
        self._steps = stage.uncertain.step[gridded.signal]
        # The latest step of the signal that each column knows, counted from zero; -1 if it has no table.
        self._place = np.where(recourse.integer, -1, np.searchsorted(self._steps, recourse.knows_until, "right") - 1)
        row, column, place, _ = self._entries(np.arange(len(stage.limit)))
        last = greatest_by(row, place, len(stage.limit), -1)
        self._first = np.minimum(last, -greatest_by(row, -place, len(last), -np.inf)).astype(np.int64)
        span = (last - self._first + 1) * (last >= 0)
        # A long row is bounded one step at a time, which tilts would not allow.
        self._is_tilted = (self._place >= 0) & ~np.isin(np.arange(len(recourse)), column[span[row] > 2])
        self._is_tilted &= TILT([recourse.label(i).name for i in range(len(recourse))])
        has_tilts = np.bincount(row, (column >= 0) & self._is_tilted[column], len(last)) > 0
        self._cases = [np.full((1, 2), -1)] + [
            np.unique(self._group[self._grid.windows_along(size, kind.memory)][:, [0, -1]], axis=0) for size in (1, 2)
        ]
        kinds, sizes = np.where(has_tilts, span, 0).astype(np.int64), np.array([len(cases) for cases in self._cases])
        self.source, case = ragged_ranges((np.cumsum(sizes) - sizes)[kinds], sizes[kinds])
        # For each copy, the groups of its first and last step, or -1 for any.
        self._case, self._is_long = np.vstack(self._cases)[case], span > 2
        runs = np.column_stack([recourse.track, kind.run_of(recourse.knows_until), self._is_tilted])
        firsts, self._block = classes(runs.astype(float))
        own = (self._place[firsts] >= 0) * (len(self._group) - 1) + self._is_tilted[firsts] * self._group.max() * len(sums)
        self._start, self.count = (np.cumsum(own) - own)[self._block], int(own.sum())

    def _entries(self, rows: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        """The row, column, step and value of each term that has a table. The signal's own have the column -1."""
        stage, followers = self._gridded.stage, np.flatnonzero(self._place >= 0)
        row, column, value = entries(stage.on_recourse[rows][:, followers])
        signal_row, step, signal_value = entries(stage.on_uncertain[rows][:, self._gridded.signal])
        return (
            np.concatenate([row, signal_row]),
            np.pad(followers[column], (0, len(step)), constant_values=-1),
            np.concatenate([self._place[followers[column]], step]),
            np.concatenate([value, signal_value]),
        )

    def peaks(self, width: int) -> Peaks:
        """For the copies of the rows. The cells are the last of `width` variables."""
        row, column, place, value = self._entries(self.source)
        start = np.where(self._is_long[self.source[row]], place, self._first[self.source[row]])
        firsts, term = classes(np.column_stack([row, start]).astype(float))
        span = greatest_by(term, place - start + 1, len(firsts), 1).astype(np.int64)
        shapes, shape = np.unique(np.column_stack([span, self._case[row[firsts]]]), axis=0, return_inverse=True)
        piece_of, pieces = [np.zeros(0, dtype=np.int64)], [empty(0, width)]
        for number, (size, *case) in enumerate(shapes.tolist()):
            paths, terms = self._grid.windows_along(size, self._memory), np.flatnonzero(shape == number)
            paths = paths[(self._group[paths[:, [0, -1]]] == case).all(axis=1) | (case[0] < 0)]
            own = np.flatnonzero(shape[term] == number)
            entry, path = np.repeat(own, len(paths)), np.tile(np.arange(len(paths)), len(own))
            window, is_cell = paths[path, (place - start)[entry]], column[entry] >= 0
            cell = width - self.count + self._start[column[entry]] + window - 1
            variable, at = np.where(is_cell, cell, self._gridded.values[window]), ~is_cell | (window > 0)
            piece = np.searchsorted(terms, term[entry]) * len(paths) + path
            pieces.append(from_entries(piece[at], variable[at], value[entry[at]], (len(terms) * len(paths), width)))
            piece_of.append(np.repeat(terms, len(paths)))
        owners = np.concatenate(piece_of)
        return merged(row[firsts], np.ones(len(firsts)), owners, stacked(pieces), np.zeros(len(owners)))

    def _tilt(self, column: Ints, group: Ints, number: int) -> Ints:
        return self._start[column] + len(self._group) - 1 + (group - 1) * len(self._sums) + number

    def _sums_by_step(self) -> list[Matrix]:
        return [weights[np.minimum(self._steps, weights.shape[0] - 1)] for weights in self._sums]

    def tilts(self, width: int) -> list[tuple[Ints, Ints, Ints, Floats]]:
        """The copy, the error, the variable and the weight of each term that is a tilt times an error."""
        row, column, place, value = self._entries(self.source)
        group = self._case[row, np.minimum(place - self._first[self.source[row]], 1)]
        at, parts = np.flatnonzero((column >= 0) & self._is_tilted[column] & (group > 0)), []
        for number, weights in enumerate(self._sums_by_step()):
            entry, error, weight = entries(weights[place[at]])
            own = at[entry]
            parts.append((row[own], error, width - self.count + self._tilt(column[own], group[own], number), value[own] * weight))
        return parts

    def table(self, plan: Floats, values: Floats) -> Table:
        """Over the stage's uncertain and recourse columns."""
        count, depth, steps = len(self._group), 1 + len(self._sums) * bool(self._group.any()), len(self._steps)
        column, window = np.nonzero((self._place >= 0)[:, None] & (np.arange(count) > 0))
        parts = [(column, window * depth, values[self._start[column] + window - 1])]
        column, window = np.nonzero(self._is_tilted[:, None] & (self._group > 0))
        parts += [(column, window * depth + 1 + i, values[self._tilt(column, self._group[window], i)]) for i in range(depth - 1)]
        column, cell, value = map(np.concatenate, zip(*parts, strict=True))
        found = from_entries(column, self._place[column] * count * depth + cell, value, (len(self._place), steps * count * depth))
        sums = stacked([empty(0, len(self._gridded.stage.uncertain)), *self._sums_by_step()[: depth - 1]])
        by_step = sums[np.arange(sums.shape[0]).reshape(-1, steps).T.ravel()]
        return Table(self._gridded.signal, self._grid, self._memory, plan[self._gridded.values], by_step, found)
