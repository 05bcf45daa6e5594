"""Reads the binary columns of a first stage as switches, and cuts as sums over them.

A state is an integer with one bit for each switch. A run is the three states around a step. A switch's part of a
run is one of eight moves: its three bits, with the earliest highest.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memgdsl.matrices import Floats, Ints, activity, entries, from_entries, greatest_by, stacked
from memgdsl.robust.stepwise.shifting import StepCuts
from memgdsl.robust.two_stage import TwoStage, one_sided

Singles = NDArray[np.float32]
MOVES = 8
_BROKEN = 1e-4
# Every state is listed, and every corner of a region of the axes.
_MOST_SWITCHES, _MOST_AXES = 12, 5


@dataclass(frozen=True)
class Terms:
    """Cuts of one step: `on_axes @ point + the sum over switches of on_moves[switch, move] <= limit`."""

    on_moves: Singles
    on_axes: Floats
    limit: Floats

    @cached_property
    def reach(self) -> Floats:
        """The most that the switches add to each."""
        return np.asarray(self.on_moves.max(axis=2, initial=0).sum(axis=1))

    def take(self, kept: Ints) -> Terms:
        return Terms(self.on_moves[kept], self.on_axes[kept], self.limit[kept])

    def followed_by(self, other: Terms) -> Terms:
        return Terms(
            np.concatenate([self.on_moves, other.on_moves]),
            np.concatenate([self.on_axes, other.on_axes]),
            np.concatenate([self.limit, other.limit]),
        )


class Switches:
    """The axes are the columns of the set and the objective. Any other that follows no switch is left free."""

    def __init__(self, stage: TwoStage) -> None:
        self._stage, first = stage, stage.first
        self.axes = np.union1d(stage.shaping, np.flatnonzero(stage.cost))
        self._is_binary = first.integer & (first.step > 0) & (first.low >= 0) & (first.high <= 1)
        tracks = np.unique(first.track[self._is_binary])
        self.count = len(tracks)
        self._switch = np.where(self._is_binary, np.searchsorted(tracks, first.track), -1)
        # The least and the most of each column, for each value of its switch a step before and at its own step.
        self._least, self._most = (np.tile(end[:, None, None], (1, 2, 2)) for end in (first.low, first.high))
        self._least[self._is_binary] = self._most[self._is_binary] = [0, 1]
        self._rows, self._limits, _ = one_sided(stage.first_rows)
        self._bind_followers()

    @property
    def are_few(self) -> bool:
        is_timeless = not self._stage.first.step[self.axes].any()
        return is_timeless and 0 < self.count <= _MOST_SWITCHES and 0 < len(self.axes) <= _MOST_AXES

    def _bind_followers(self) -> None:
        """A follower, such as a start, has rows with one switch alone, at its own step and the one before."""
        first, height = self._stage.first, len(self._limits)
        row, column, value = entries(self._rows)
        is_other = ~self._is_binary[column]
        follower = greatest_by(row[is_other], column[is_other], height, 0).astype(np.int64)
        switch = greatest_by(row, self._switch[column], height, -1).astype(np.int64)
        lag = first.step[follower[row]] - first.step[column]
        is_foreign = ~is_other & ((self._switch[column] != switch[row]) | (lag < 0) | (lag > 1))
        is_tie = (np.bincount(row, is_other, height) == 1) & (np.bincount(row, is_foreign, height) == 0)
        is_tie &= (switch >= 0) & ~np.isin(follower, self.axes)
        self._switch[follower[is_tie]] = switch[is_tie]
        ties = np.flatnonzero(is_tie & (self._switch[follower] == switch))
        own, before, now = (
            np.bincount(row, value * part, height)[ties, None, None]
            for part in (is_other, ~is_other & (lag == 1), ~is_other & (lag == 0))
        )
        end = (self._limits[ties, None, None] - before * [[0], [1]] - now * [0, 1]) / own
        np.minimum.at(self._most, follower[ties], np.where(own > 0, end, np.inf))
        np.maximum.at(self._least, follower[ties], np.where(own < 0, end, -np.inf))

    def own_rows(self, last: int) -> StepCuts:
        """The first stage's rows and the switches' bounds. Of a long row, only the two ends can lie within a run."""
        first, binary = self._stage.first, np.flatnonzero(self._is_binary)
        held = binary[first.low[binary] == first.high[binary]]
        sign = 1 - 2 * first.low[held]
        matrix = stacked(
            [self._rows, from_entries(np.arange(len(held)), held, sign, (len(held), len(first)))]
        )
        row, column, _ = entries(matrix)
        step, count = first.step[column], matrix.shape[0]
        end, start = greatest_by(row, step, count, 0) - 1, 1 - greatest_by(row, -step, count, -last)
        rows = np.append(np.arange(count), long := np.flatnonzero(start < end))
        steps = np.clip(np.append(end, start[long]), 2, last).astype(np.int64)
        return StepCuts(matrix[rows], np.append(self._limits, sign * first.low[held])[rows], steps)

    def conflict(self, states: Ints) -> list[tuple[int, int]]:
        """The steps and switches by whose states a path breaks a row of the first stage, as it may if that is long."""
        first, (row, column, value) = self._stage.first, entries(self._rows)
        least, most = (ends[column] for ends in self._ends_along(states))
        added = value * np.where(value > 0, least, most)
        over = np.bincount(row, added, len(self._limits)) - self._limits
        if not (over > _BROKEN).any():
            return []
        is_raised = added > value * np.where(value > 0, first.low[column], first.high[column])
        own = column[is_raised & (row == np.argmax(over > _BROKEN))]
        return sorted(
            {
                (max(int(first.step[one]) - lag, 1), int(self._switch[one]))
                for one in own
                for lag in range(1 if self._is_binary[one] else 2)
            }
        )

    def _ends_along(self, states: Ints) -> tuple[Floats, Floats]:
        """The least and the most of each column, given a state for each step from 0 on."""
        step, every = self._stage.first.step, np.arange(len(self._switch))
        before, now = (states[np.maximum(step - lag, 0)] >> np.maximum(self._switch, 0) & 1 for lag in (1, 0))
        return self._least[every, before, now], self._most[every, before, now]

    def terms(self, cuts: StepCuts) -> Terms:
        first, count = self._stage.first, len(cuts.limit)
        cut, column, value = entries(cuts.matrix)
        place = first.step[column] - cuts.step[cut] + 1
        is_in_run = (self._switch[column] >= 0) & (place >= 0) & (place <= 2)
        is_loose = ~is_in_run & ~np.isin(column, self.axes)
        loose = from_entries(cut[is_loose], column[is_loose], value[is_loose], cuts.matrix.shape)
        cut, column, value, place = cut[is_in_run], column[is_in_run], value[is_in_run], place[is_in_run]
        by_pair = value[:, None, None] * np.where(
            value[:, None, None] > 0, self._least[column], self._most[column]
        )
        by_move = np.zeros((len(cut), 2, 2, 2))
        by_move[place == 0] = by_pair[place == 0].min(axis=1)[:, :, None, None]
        by_move[place == 1] = by_pair[place == 1][:, :, :, None]
        by_move[place == 2] = by_pair[place == 2][:, None, :, :]
        adding = from_entries(
            cut * self.count + self._switch[column], np.arange(len(cut)), 1.0, (count * self.count, len(cut))
        )
        on_moves = (adding @ by_move.reshape(-1, MOVES)).reshape(count, self.count, MOVES)
        limit = cuts.limit - activity(loose, first.low, first.high)[0]
        # Each switch's least goes into the limit, which keeps the rounding of single precision small.
        least = on_moves.min(axis=2)
        limit = np.where(np.isfinite(on_moves).all(axis=(1, 2)), limit - least.sum(axis=1), np.inf)
        on_moves = np.nan_to_num(on_moves - least[:, :, None], posinf=0).astype(np.float32)
        return Terms(on_moves, cuts.matrix[:, self.axes].toarray(), limit)

    def plan(self, states: Ints, point: Floats) -> Floats:
        """A first stage with a state for each step from 0 on, and each follower as near to zero as it may be."""
        values = np.clip(0, *self._ends_along(states))
        values[self.axes] = point
        return np.asarray(values)

    def states_of(self, plan: Floats) -> Ints:
        """For each step from 0 on."""
        step, own = self._stage.first.step, self._is_binary
        bits = np.round(plan[own]) * 2.0 ** self._switch[own]
        return np.bincount(step[own], bits, int(step.max()) + 1).astype(np.int64)

    def chosen(self, states: Ints) -> Singles:
        """For rows of successive states: a one for each switch, at the place of its move."""
        size = 2 ** states.shape[1]
        return (
            np.eye(size, dtype=np.float32)
            .take(self.moves(states), axis=0)
            .reshape(len(states), self.count * size)
        )

    def added(self, on_moves: Singles, runs: Ints) -> Singles:
        """To some cuts, by each run: a row for each cut."""
        if not len(on_moves):
            return np.zeros((0, len(runs)), dtype=np.float32)
        return np.asarray(on_moves.reshape(len(on_moves), -1) @ self.chosen(runs).T)

    def moves(self, states: Ints) -> NDArray[np.uint8]:
        """Of each switch, for rows of successive states."""
        moves = np.zeros((len(states), self.count), dtype=np.uint8)
        for state in states.T:
            moves += moves + self._bits.take(state, axis=0)
        return moves

    @cached_property
    def _bits(self) -> NDArray[np.uint8]:
        return (np.arange(2**self.count)[:, None] >> np.arange(self.count) & 1).astype(np.uint8)
