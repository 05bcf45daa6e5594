"""The part of a rule that follows a signal by table: entries for each window of recent levels.

At each step the signal has a place among a few numbered levels. A threshold, the same at every step, rounds
the places to whole levels, and the rule gives the mean of their entries over all thresholds. Each window stands
for a value of the signal, and a step's place is the one at which the mean of those is the value observed. So
the rule keeps any linear row that each path of whole levels keeps.

A table may also keep a tally of where the levels were before the window. That is what a store needs to know,
since it has given most while the signal stayed at one end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix

_MOST_PATHS = 5_000


@dataclass(frozen=True)
class Grid:
    """In a step, a place rises by no more than `up` levels, and falls by no more than `down`.

    A table over it has a cell for each window and each of the `tallies`, by tally.
    """

    levels: int
    up: int
    down: int
    tallies: int = 1
    # How many levels at each end move the tally.
    rim: int = 1

    def paths(self, length: int) -> Ints:
        """Every run of levels, in dictionary order."""
        paths = np.arange(self.levels)[:, None]
        for _ in range(length - 1):
            change = np.arange(self.levels) - paths[:, -1:]
            earlier, later = np.nonzero((change <= self.up) & (change >= -self.down))
            paths = np.column_stack([paths[earlier], later])
        return paths

    def has_few_paths(self, length: int) -> bool:
        """Whether they may be listed. A rule with more cells is neither made nor read."""
        moves = min(self.up + self.down + 1, self.levels)
        return math.log(self.levels * self.tallies) + (length - 1) * math.log(moves) < math.log(_MOST_PATHS)

    def windows_along(self, length: int, memory: int) -> Ints:
        """For every run of `length` windows, each a step after the last: their numbers."""
        paths, digits = self.paths(memory + length - 1), self.levels ** np.arange(memory)[::-1]
        codes = np.column_stack([paths[:, i : i + memory] @ digits for i in range(length)])
        return np.searchsorted(self.paths(memory) @ digits, codes)

    def tally_after(self, tally: Ints, level: Ints) -> Ints:
        """As a level leaves the window: one more if it is in the upper rim, and one less if in the lower."""
        change = 1 * (level >= self.levels - self.rim) - (level < self.rim)
        return np.asarray(np.clip(tally + change, 0, self.tallies - 1))


@dataclass(frozen=True, eq=False)
class Table:
    # The uncertain column of each step.
    signal: Ints
    grid: Grid
    memory: int
    # The value of the signal that each window stands for.
    values: Floats
    # A row for each decision, and a column for each step and cell, by step.
    entries: Matrix

    @cached_property
    def windows(self) -> Ints:
        return self.grid.paths(self.memory)

    @property
    def cells(self) -> int:
        """In each step."""
        return self.grid.tallies * len(self.windows)

    def places(self, scenario: Floats, known: Sequence[float] = ()) -> list[float]:
        """Go on from the `known` places, until the signal ends or is NaN. No step reads a later one."""
        places = list(known)
        for value in scenario[self.signal[len(places) :]].tolist():
            if np.isnan(value):
                break
            places.append(self._next_place(places, value))
        return places

    def weights(self, places: Sequence[float]) -> Floats:
        """Of the columns of `entries`; zero for the steps that have no place yet."""
        # Ahead of its first step, the signal is taken to have stood still.
        steps = np.maximum(np.arange(len(places))[:, None] + np.arange(1 - self.memory, 1), 0)
        recent = np.array(places, dtype=float)[steps]
        shares = (self._tallied_shares if self.grid.tallies > 1 else self._shares)(recent).ravel()
        return np.pad(shares, (0, self.entries.shape[1] - len(shares)))

    def _tallied_shares(self, recent: Floats) -> Floats:
        """For the rows of places of the steps from the first on, the share of thresholds that lead to each cell."""
        grid, cuts = self.grid, np.unique(np.append(recent % 1, [0, 1]))
        # All the thresholds from one cut to the next round alike.
        levels = (recent // 1).astype(np.int64)[:, None] + ((recent % 1)[:, None] > cuts[:-1, None])
        digits = grid.levels ** np.arange(self.memory)[::-1]
        cells = np.searchsorted(self.windows @ digits, levels @ digits)
        tally, shares = np.full(len(cuts) - 1, grid.tallies // 2), np.zeros((len(recent), self.cells))
        for step in range(len(recent)):
            shares[step] = np.bincount(tally * len(self.windows) + cells[step], np.diff(cuts), self.cells)
            tally = grid.tally_after(tally, levels[step, :, 0])
        return shares

    def _shares(self, recent: Floats) -> Floats:
        """For each row of places, the share of thresholds that round them to each window."""
        above = recent[:, None, :] - self.windows
        return np.asarray(
            np.maximum(np.minimum(above.min(axis=2) + 1, 1) - np.maximum(above.max(axis=2), 0), 0)
        )

    def _next_place(self, places: list[float], value: float) -> float:
        """The lowest place within reach that stands for the value, or else the nearest to doing so."""
        grid, whole = self.grid, np.arange(self.grid.levels, dtype=float)
        if places:
            past = np.array([places[max(len(places) - lag, 0)] for lag in range(self.memory - 1, 0, -1)])
            reach = max(places[-1] - grid.down, 0), min(places[-1] + grid.up, whole[-1])
            # The mean is linear between the places at which some threshold changes its side.
            kinks = np.unique(np.clip(whole[:, None] + np.append(past % 1, 0), *reach))
            recent = np.column_stack([np.tile(past, (len(kinks), 1)), kinks])
        else:
            kinks, recent = whole, np.tile(whole[:, None], self.memory)
        over = self._shares(recent) @ self.values - value
        i = int(np.argmax(over >= 0))
        if over[i] < 0 or not i:
            return float(kinks[-1 if over[i] < 0 else 0])
        return float(kinks[i] - (kinks[i] - kinks[i - 1]) * over[i] / (over[i] - over[i - 1]))
