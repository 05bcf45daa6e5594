"""A table with entries of its own at each step, and the rows that bound what it adds to a row along any path.

Each cell of a table leads from one state to another. A row that spans several steps gets a variable for each
state between them: the most that it has gathered on the way there. So a cell's entries meet those of no other
cell, and the program's cost grows little faster than the number of cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import (
    Floats,
    Ints,
    Mask,
    Matrix,
    beside,
    diagonal,
    empty,
    entries,
    filled,
    from_entries,
    greatest_by,
)
from memgdsl.robust.batches import Batch
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks
from memgdsl.robust.stepwise.timeline import classes, marks
from memgdsl.robust.table import Grid, Table


def transitions(grid: Grid, memory: int) -> tuple[Ints, Ints, Ints]:
    """For each cell: the state that it leaves, the one that it enters, and its window.

    A state is a tally, and a window less one of its ends.
    """
    windows, digits = grid.paths(memory), grid.levels ** np.arange(memory - 1)[::-1]
    runs, older = np.unique(windows[:, :-1] @ digits, return_inverse=True)
    newer, tally = np.searchsorted(runs, windows[:, 1:] @ digits), np.arange(grid.tallies)[:, None]
    origin, end = tally * len(runs) + older, grid.tally_after(tally, windows[:, 0]) * len(runs) + newer
    return origin.ravel(), end.ravel(), np.tile(np.arange(len(windows)), grid.tallies)


@dataclass(frozen=True)
class _Unlisted(Peaks):
    """Terms whose pieces are in batches."""

    least: Callable[[Floats], Floats]

    def at(self, values: Floats) -> Floats:
        return self.least(values)


class Walks:
    """A leg is what one step adds to one term. The variables are the entries, and then those of the states."""

    def __init__(self, gridded: Gridded, rows: Ints, first_variable: int) -> None:
        self._gridded, stage, place = gridded, gridded.stage, gridded.latest_places
        self._origin, self._end, window = transitions(gridded.grid, gridded.memory)
        self._values, self.followers = gridded.values[window], np.flatnonzero(place >= 0)
        self._place = place = place[self.followers]
        on_table = beside(
            [stage.on_recourse[rows][:, self.followers], stage.on_uncertain[rows][:, gridded.signal]]
        )
        self._rows = np.flatnonzero(filled(on_table))
        on_table = on_table[self._rows]
        # Rows whose parts are multiples of each other share a term.
        self._weight = abs(on_table).max(axis=1).toarray()
        on_table = Matrix(diagonal(1 / self._weight) @ on_table)
        firsts, self._term_of = classes(marks(on_table), 11)
        term, column, value = entries(on_table[firsts])
        step, self._terms = np.append(place, np.arange(len(gridded.signal)))[column], len(firsts)
        first = -greatest_by(term, -step, self._terms, -np.inf).astype(np.int64)
        span = greatest_by(term, step, self._terms, 0).astype(np.int64) - first + 1
        self._term, self._step = ragged_ranges(first, span)
        leg, legs = (np.cumsum(span) - span - first)[term] + step, len(self._term)
        on_legs = from_entries(leg, column, value, (legs, on_table.shape[1]))
        self._on_entries, self._on_signal = on_legs[:, : len(place)], on_legs[:, len(place) :].sum(axis=1)
        self._is_last: Mask = self._step == (first + span - 1)[self._term]
        self._is_first: Mask = self._step == first[self._term]
        self.long_rows, cells, states = (
            self._rows[span[self._term_of] > 1],
            len(window),
            int(self._origin.max()) + 1,
        )
        self._entries = first_variable + np.arange(len(place) * cells).reshape(-1, cells)
        # For each leg but a term's last, where the variables of the states after it start.
        self._after = first_variable + self._entries.size + states * (np.cumsum(~self._is_last) - 1)
        self.count = self._entries.size + states * (legs - self._terms)

    def peaks(self, width: int) -> Peaks:
        none = np.zeros(0, dtype=np.int64)
        terms = self._rows, self._term_of, self._weight, np.zeros((self._terms, 2))
        return _Unlisted(*terms, none, empty(0, width), np.zeros(0), self._greatest)

    def _greatest(self, values: Floats) -> Floats:
        legs = np.flatnonzero(self._is_last)
        added = self._on_entries[legs] @ values[self._entries]
        added += self._on_signal[legs, None] * values[self._values]
        later = ~self._is_first[legs]
        added[later] += values[self._after[legs[later] - 1, None] + self._origin]
        return np.asarray(added.max(axis=1))

    def batches(self, term_columns: Ints) -> list[Batch]:
        """One for each step, with a copy for each cell. A term with no column yet is left out."""
        legs = np.flatnonzero(term_columns[self._term] >= 0)
        legs = legs[np.lexsort((term_columns[self._term[legs]], ~self._is_last[legs], self._step[legs]))]
        steps, starts = np.unique(self._step[legs], return_index=True)
        return [
            self._batch(step, own, term_columns)
            for step, own in zip(steps.tolist(), np.split(legs, starts)[1:], strict=True)
        ]

    def _batch(self, step: int, legs: Ints, term_columns: Ints) -> Batch:
        gridded, own, unit = self._gridded, np.flatnonzero(self._place == step), np.eye(len(legs))
        is_last, is_first = self._is_last[legs], self._is_first[legs]
        before, after = self._after[legs[~is_first] - 1], self._after[legs[~is_last]]
        return Batch(
            self._on_entries[legs][:, own].toarray(),
            np.column_stack([unit[:, ~is_first], -unit[:, ~is_last], self._on_signal[legs]]),
            self._entries[own].T,
            np.column_stack([self._origin[:, None] + before, self._end[:, None] + after, self._values]),
            term_columns[self._term[legs[is_last]]],
            int(gridded.stage.uncertain.step[gridded.signal[step]]),
            legs,
        )

    def table(self, plan: Floats, values: Floats) -> Table:
        """Over the stage's uncertain and recourse columns."""
        return self._gridded.table(plan, values[: self._entries.size].reshape(self._entries.shape))
