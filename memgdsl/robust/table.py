"""The part of a rule that follows a signal by table: one entry for each recent path over a few levels.

A signal between two levels is rounded up or down by one threshold, the same at every step. Rounded so, a path
that keeps its rates moves by a few levels at most, and its mean over all thresholds is the path itself. So
the mean of the entries keeps any linear row that each rounded path keeps.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix


def paths_over(levels: int, up: int, down: int, length: int) -> Ints:
    """Every run of level numbers that rises by at most `up` and falls by at most `down`, in dictionary order."""
    paths = np.arange(levels)[:, None]
    for _ in range(length - 1):
        change = np.arange(levels) - paths[:, -1:]
        earlier, later = np.nonzero((change <= up) & (change >= -down))
        paths = np.column_stack([paths[earlier], later])
    return paths


@dataclass(frozen=True, eq=False)
class Table:
    # The uncertain column of each step.
    signal: Ints
    levels: Floats
    up: int
    down: int
    memory: int
    # A row for each decision, and a column for each step and window, by step.
    entries: Matrix

    @cached_property
    def windows(self) -> Ints:
        return paths_over(len(self.levels), self.up, self.down, self.memory)

    def weights(self, scenario: Floats) -> Floats:
        """For each step and window, the share of thresholds that round the signal to it. No step reads a later one."""
        places = self._places(scenario[self.signal])
        # Ahead of its first step, the signal is taken to have stood still.
        recent = places[np.maximum(np.arange(len(places))[:, None] + np.arange(1 - self.memory, 1), 0)]
        above = recent[:, None, :] - self.windows
        share = np.minimum(above.min(axis=2) + 1, 1) - np.maximum(above.max(axis=2), 0)
        return np.asarray(np.maximum(share, 0).ravel())

    def _places(self, values: Floats) -> Floats:
        """Fractional level numbers. A move that rounding has made too long is cut back."""
        levels, values = self.levels, np.clip(values, self.levels[0], self.levels[-1])
        upper = np.clip(np.searchsorted(levels, values), 1, len(levels) - 1)
        gap = levels[upper] - levels[upper - 1]
        places = upper - 1 + np.divide(values - levels[upper - 1], gap, out=0 * values, where=gap > 0)
        for i in range(1, len(places)):
            places[i] = min(max(places[i], places[i - 1] - self.down), places[i - 1] + self.up)
        return np.asarray(places)
