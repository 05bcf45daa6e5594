"""Lists the runs of switches that no cut rules out for a region of points."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Mask
from memgdsl.robust.stepwise.switches import MOVES, Singles, Switches, Terms

_MOST_STATES, _MOST_RUNS = 200, 30_000
_SAMPLE, _FIRST_CUTS = 64, 12


@dataclass(frozen=True)
class Runs:
    """Of one step, each as its three states. Unless the list `is_complete`, others may do as well."""

    states: Ints
    is_complete: bool
    # For each cut that the step had when these were last sieved: none of them adds more to it.
    reach: Floats = field(default_factory=lambda: np.zeros(0))

    def only(self, is_kept: Mask) -> Runs:
        return self if is_kept.all() else replace(self, states=self.states[is_kept])

    def reach_on(self, terms: Terms) -> Floats:
        return np.append(self.reach, terms.reach[len(self.reach) :])

    def excess(self, switches: Switches, terms: Terms, point: Floats) -> Floats:
        """The most by which each breaks a cut of their step at a point."""
        room = terms.limit - terms.on_axes @ point
        is_active = self.reach_on(terms) > room
        over = switches.added(terms.on_moves[is_active], self.states)
        over -= room[is_active, None].astype(np.float32)
        return np.asarray(over.max(axis=0, initial=0))


Lists = dict[int, Runs]


class Sieve:
    def __init__(self, switches: Switches, terms: list[Terms], corners: Floats, slack: float) -> None:
        """`terms` has the cuts of each step, and the region is the hull of the `corners`.

        A cut is broken only by more than `slack`, which must be far above the rounding of single precision.
        """
        self._switches, self._terms, self._corners, self._slack = switches, terms, corners, slack
        self._active: dict[int, tuple[Singles, Singles]] = {}
        self._states: dict[int, Ints] = {}
        self._pairs: dict[int, Ints] = {}

    def _room(self, step: int) -> Floats:
        """What each cut leaves for the switches."""
        terms = self._terms[step]
        return np.asarray(terms.limit - (self._corners @ terms.on_axes.T).min(axis=0) + self._slack)

    def _cuts(self, step: int) -> tuple[Singles, Singles]:
        """Those that some run breaks, and their room."""
        if step not in self._active:
            terms, room = self._terms[step], self._room(step)
            is_active = terms.reach > room
            self._active[step] = terms.on_moves[is_active], room[is_active].astype(np.float32)
        return self._active[step]

    def passing(self, step: int, states: Ints, start: int = 0) -> Ints:
        """The rows of `states` that may be part of a run of the step, from its `start`th state on."""
        if not 2 <= step < len(self._terms) or not len(states):
            return states
        on_moves, room = self._cuts(step)
        count, known = self._switches.count, states.shape[1]
        if known < 3:
            # With the moves first, each reduction runs along long rows, which is far quicker.
            by_move = np.ascontiguousarray(on_moves.transpose(2, 1, 0))
            by_move = by_move.reshape(2**start, 2**known, MOVES >> start + known, count, len(room)).min(
                axis=(0, 2)
            )
            is_active = by_move.max(axis=0).sum(axis=0) > room
            on_moves, room = by_move[:, :, is_active].transpose(2, 1, 0), room[is_active]
        weights, chosen = on_moves.reshape(len(room), count * 2**known), self._switches.chosen(states)
        if len(states) > 8 * _SAMPLE and len(room) > 2 * _FIRST_CUTS:
            is_broken = chosen[:: len(states) // _SAMPLE] @ weights.T > room
            best = np.argsort(-is_broken.sum(axis=0), kind="stable")[:_FIRST_CUTS]
            is_left = (weights[best] @ chosen.T <= room[best, None]).all(axis=0)
            states, chosen = states[is_left], chosen[is_left]
        return states[(weights @ chosen.T <= room[:, None]).all(axis=0)]

    def states(self, step: int) -> Ints:
        # No cut looks past the last step, so the switches may as well stay as they are.
        step = min(step, len(self._terms) - 1)
        if step not in self._states:
            states = np.arange(2**self._switches.count)[:, None]
            for start in (1, 0, 2):
                states = self.passing(step + 1 - start, states, start)
            self._states[step] = states
        return self._states[step]

    def _is_crowded(self, step: int) -> bool:
        return len(self.states(step - 1)) * len(self.states(step)) > _MOST_STATES**2

    def pairs(self, step: int) -> Ints:
        """Of the step before and this one."""
        if step not in self._pairs:
            before, now = (
                states[:: 1 + (len(states) - 1) // _MOST_STATES if self._is_crowded(step) else 1]
                for states in (self.states(step - 1), self.states(step))
            )
            pairs = np.hstack([np.repeat(before, len(now), axis=0), np.tile(now, (len(before), 1))])
            self._pairs[step] = self.passing(step - 1, self.passing(step, pairs), 1)
        return self._pairs[step]

    def steady(self, step: int) -> Runs:
        return Runs(self.passing(step, np.repeat(self.states(step), 3, axis=1)), False)

    def kept(self, step: int, runs: Runs) -> Runs:
        """A list that has passed a larger region is within reach of few cuts, and only those are tried."""
        terms, room = self._terms[step], self._room(step)
        reach = runs.reach_on(terms)
        if not (is_active := reach > room).any():
            return runs
        added = self._switches.added(terms.on_moves[is_active], runs.states)
        is_kept = np.asarray((added <= room[is_active, None].astype(np.float32)).all(axis=0))
        reach[is_active] = (added * is_kept).max(axis=1, initial=0)
        return replace(runs.only(is_kept), reach=reach)

    def all_runs(self, step: int) -> Runs:
        """Where there are too many to list, some of them."""
        is_crowded = self._is_crowded(step) or self._is_crowded(step + 1)
        if is_crowded and len((steady := self.steady(step)).states):
            return steady
        earlier, later = self.pairs(step), self.pairs(step + 1)
        start, end = (np.searchsorted(later[:, 0], earlier[:, 1], side) for side in ("left", "right"))
        if (stride := 1 + int((end - start).sum()) // _MOST_RUNS) > 1:
            if len((steady := self.steady(step)).states):
                return steady
            earlier, start, end = earlier[::stride], start[::stride], end[::stride]
        one, other = ragged_ranges(start, end - start)
        runs = self.passing(step, np.hstack([earlier[one], later[other, 1:]]))
        return Runs(runs, stride == 1 and not is_crowded)
