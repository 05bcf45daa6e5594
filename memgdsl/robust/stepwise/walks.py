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
from memgdsl.matrices import Floats, Ints, Mask, empty, entries, from_entries, greatest_by
from memgdsl.robust.batches import Batch
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Peaks
from memgdsl.robust.table import Table


@dataclass(frozen=True)
class _Unlisted(Peaks):
    """Terms whose pieces are in batches."""

    least: Callable[[Floats], Floats]

    def at(self, values: Floats) -> Floats:
        return self.least(values)


class Walks:
    """A leg is what one step adds to one row. The variables are the entries, and then those of the states."""

    def __init__(self, gridded: Gridded, rows: Ints, first_variable: int) -> None:
        self._gridded, stage, place = gridded, gridded.stage, gridded.latest_places
        self._origin, self._end, window = gridded.grid.transitions(gridded.memory)
        self._values, self.followers = gridded.values[window], np.flatnonzero(place >= 0)
        self._place = place = place[self.followers]
        row, column, value = entries(stage.on_recourse[rows][:, self.followers])
        signal_row, step, signal_value = entries(stage.on_uncertain[rows][:, gridded.signal])
        self._rows, term = np.unique(np.concatenate([row, signal_row]), return_inverse=True)
        step = np.concatenate([place[column], step])
        first = -greatest_by(term, -step, len(self._rows), -np.inf).astype(np.int64)
        span = greatest_by(term, step, len(self._rows), 0).astype(np.int64) - first + 1
        self._term, self._step = ragged_ranges(first, span)
        leg, legs = (np.cumsum(span) - span - first)[term] + step, len(self._term)
        self._on_entries = from_entries(leg[: len(row)], column, value, (legs, len(place)))
        self._on_signal = np.bincount(leg[len(row) :], signal_value, legs)
        self._is_last: Mask = self._step == (first + span - 1)[self._term]
        self._is_first: Mask = self._step == first[self._term]
        self.long_rows, cells, states = self._rows[span > 1], len(window), int(self._end.max()) + 1
        self._entries = first_variable + np.arange(len(place) * cells).reshape(-1, cells)
        # For each leg but a row's last, where the variables of the states after it start.
        self._after = first_variable + self._entries.size + states * (np.cumsum(~self._is_last) - 1)
        self.count = self._entries.size + states * (legs - len(self._rows))

    def peaks(self, width: int) -> Peaks:
        count, none = len(self._rows), np.zeros(0, dtype=np.int64)
        terms = self._rows, np.arange(count), np.ones(count), np.zeros((count, 2))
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
