"""The part of a rule that follows a signal by table: entries for each window of recent levels.

At each step the signal has a place among a few numbered levels. A threshold, the same at every step, rounds
the places to whole levels, and the rule gives the mean of their entries over all thresholds. Each window stands
for a value of the signal, and a step's place is the one at which the mean of those is the value observed. So
the rule keeps any linear row that each path of whole levels keeps.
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
    """In a step, a place rises by no more than `up / parts` levels, and falls by no more than `down / parts`."""

    levels: int
    up: int
    down: int
    parts: int = 1

    @property
    def fine(self) -> Grid:
        """With a level for each part."""
        return Grid((self.levels - 1) * self.parts + 1, self.up, self.down)

    @property
    def whole_moves(self) -> tuple[int, int]:
        """The most by which rounded places rise and fall."""
        return -(-self.up // self.parts), -(-self.down // self.parts)

    def paths(self, length: int) -> Ints:
        """Every run of levels that places are rounded to, in dictionary order."""
        paths, (up, down) = np.arange(self.levels)[:, None], self.whole_moves
        for _ in range(length - 1):
            change = np.arange(self.levels) - paths[:, -1:]
            earlier, later = np.nonzero((change <= up) & (change >= -down))
            paths = np.column_stack([paths[earlier], later])
        return paths

    def transitions(self, memory: int) -> tuple[Ints, Ints, Ints]:
        """For each cell of a table with a memory: the state that it leaves, the one that it enters, and its window."""
        windows = self.paths(memory)
        digits = self.levels ** np.arange(memory - 1)[::-1]
        states, origin = np.unique(windows[:, :-1] @ digits, return_inverse=True)
        return origin, np.searchsorted(states, windows[:, 1:] @ digits), np.arange(len(windows))

    def has_few_paths(self, length: int) -> bool:
        """Whether those of the parts may be listed. A rule with more is neither made nor read."""
        moves = min(self.up + self.down + 1, levels := self.fine.levels)
        return math.log(levels) + max(length - 1, 1) * math.log(moves) < math.log(_MOST_PATHS)

    def shares(self, recent: Floats) -> Floats:
        """For each row of places, the share of thresholds that round them to each window."""
        above = recent[:, None, :] - self.paths(recent.shape[1])
        return np.asarray(
            np.maximum(np.minimum(above.min(axis=2) + 1, 1) - np.maximum(above.max(axis=2), 0), 0)
        )


@dataclass(frozen=True, eq=False)
class Table:
    # The uncertain column of each step.
    signal: Ints
    grid: Grid
    memory: int
    # The value of the signal that each window stands for.
    values: Floats
    # A row for each decision, and a column for each step and window, by step.
    entries: Matrix

    @cached_property
    def windows(self) -> Ints:
        return self.grid.paths(self.memory)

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
        shares = self.grid.shares(np.array(places, dtype=float)[steps]).ravel()
        return np.pad(shares, (0, self.entries.shape[1] - len(shares)))

    def _next_place(self, places: list[float], value: float) -> float:
        """The lowest place within reach that stands for the value, or else the nearest to doing so."""
        grid, whole = self.grid, np.arange(self.grid.levels, dtype=float)
        if places:
            past = np.array([places[max(len(places) - lag, 0)] for lag in range(self.memory - 1, 0, -1)])
            reach = np.clip(places[-1] + np.array([-grid.down, grid.up]) / grid.parts, 0, whole[-1])
            # The mean is linear between the places at which some threshold changes its side.
            kinks = np.unique(np.clip(whole[:, None] + np.append(past % 1, 0), reach[0], reach[1]))
            recent = np.column_stack([np.tile(past, (len(kinks), 1)), kinks])
        else:
            kinks, recent = whole, np.tile(whole[:, None], self.memory)
        over = grid.shares(recent) @ self.values - value
        i = int(np.argmax(over >= 0))
        if over[i] < 0 or not i:
            return float(kinks[-1 if over[i] < 0 else 0])
        return float(kinks[i] - (kinks[i] - kinks[i - 1]) * over[i] / (over[i] - over[i - 1]))
