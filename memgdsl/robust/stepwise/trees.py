"""A tree of scenarios for a set with one signal, and the columns that tie its parts together.

A trunk holds the signal at one end of its range and the errors at one corner. At every step a branch leaves
it at full rate for the other end. For the plans in a cell, which fixes how many steps that crossing takes,
each such path is linear in the plan and lies in its set. So the tree relaxes the problem. In a causal tree a
branch shares its trunk's past, and it relaxes only the problem whose recourse sees no later step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, Rows, Stage, entries, filled, from_entries, stacked
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.stepwise.envelopes import carried_columns
from memgdsl.robust.stepwise.signals import NO_SIGNAL, Crossing, Signal, signal_of
from memgdsl.robust.stepwise.timeline import Timeline, timeline
from memgdsl.robust.stepwise.trunks import Trunk, corners
from memgdsl.robust.two_stage import TwoStage, split

# With no more recourse columns a step than this, every program here is quick.
_SMALL = 10
_SAMPLED_STEPS = 4
# A trunk with less than this share of the prices does little for the bound.
_IDLE_TRUNK = 0.02


@dataclass(frozen=True, eq=False)
class Tree:
    """The shared columns are the first stage, and then for each trunk a copy of the `linking` recourse."""

    stage: TwoStage
    times: Timeline
    signal: Signal
    trunks: list[Trunk]
    # The recourse with a long memory, such as a store's level and flows.
    linking: Mask
    causal: bool
    # Whether the rows keep their trunks' margins. Such a tree foretells a compact rule, and gives no bound.
    is_cautious: bool = False

    @property
    def last(self) -> int:
        return int(self.times.last.max(initial=0))

    @property
    def is_small(self) -> bool:
        return len(self.stage.recourse) <= _SMALL * self.last

    @property
    def sampled_steps(self) -> tuple[int, ...]:
        """A few, spread over the horizon."""
        return tuple(np.unique(np.linspace(2, self.last, 2 * _SAMPLED_STEPS + 1)[1::2].astype(int)).tolist())

    def shared(self, part: str) -> Floats:
        """An attribute of each shared column."""
        own = getattr(self.stage.recourse, part)[self.linking]
        return np.concatenate([getattr(self.stage.first, part), *[own] * len(self.trunks)])

    def at_rest(self, plan: Floats) -> Floats:
        """The shared columns with this first stage's timeless values, its averages over time, and idle stores."""
        low, high, first = self.shared("low"), self.shared("high"), self.stage.first
        values, is_bounded = np.clip(0, low, high), np.isfinite(high - low)
        values[is_bounded] = (low[is_bounded] + high[is_bounded]) / 2
        track = np.unique(first.track, return_inverse=True)[1]
        values[: len(first)] = (np.bincount(track, plan) / np.bincount(track))[track]
        return np.asarray(np.clip(values, low, high))

    @property
    def width(self) -> int:
        return len(self.stage.first) + len(self.trunks) * int(self.linking.sum())

    def trunk_columns(self, number: int) -> Ints:
        """The shared column of each recourse column in a trunk, or -1."""
        start = len(self.stage.first) + number * int(self.linking.sum())
        return np.where(self.linking, start + np.cumsum(self.linking) - 1, -1)

    @property
    def payers(self) -> Ints:
        """For two rows of prices on the recourse, the step of the fork that pays each: the next, and its own."""
        return np.asarray(self.stage.recourse.step + np.array([[1], [0]]))

    def with_fewer_trunks(self, prices: Floats) -> Tree:
        """For each end: the trunk with the highest price, and the next, or else the one least like it."""
        if self.signal is NO_SIGNAL:
            return self
        kept = []
        for is_high in (True, False):
            first, *others = (
                int(i) for i in np.argsort(-prices, kind="stable") if self.trunks[i].is_high == is_high
            )
            if others and prices[others[0]] < _IDLE_TRUNK * prices.sum():
                others.sort(
                    key=lambda i: -np.count_nonzero(self.trunks[i].errors != self.trunks[first].errors)
                )
            kept += [first, *others[:1]]
        return replace(self, trunks=[self.trunks[i] for i in kept])

    def with_dips(self, prices: Floats, crossings: tuple[Crossing, Crossing]) -> Tree:
        """For each end, its dearest trunk again with dips: they keep slow units from settling, so stores must help."""
        signal, more = self.signal, []
        for is_high, rate in ((True, signal.fall), (False, signal.rise)):
            out, back = crossings[is_high], crossings[not is_high]
            trunk = next(
                (
                    self.trunks[i]
                    for i in np.argsort(-prices, kind="stable")
                    if self.trunks[i].is_high == is_high
                ),
                None,
            )
            if trunk and rate is not None and 2 <= out.least == out.most >= back.most:
                more.append(replace(trunk, dip=out.dip(signal.high - signal.low, rate)))
        return replace(self, trunks=[*self.trunks, *more])

    def with_priced_trunks(self, prices: Floats) -> Tree:
        """Those that have a price, and at least one for each end."""
        is_kept = prices > _IDLE_TRUNK * prices.sum()
        for is_high in {trunk.is_high for trunk in self.trunks}:
            is_kept[np.argmax(np.where([trunk.is_high == is_high for trunk in self.trunks], prices, -1))] = (
                True
            )
        return replace(self, trunks=[self.trunks[i] for i in np.flatnonzero(is_kept)])

    def end(self, trunk: Trunk) -> Floats:
        return self.signal.high if trunk.is_high else self.signal.low

    def levels(self, trunk: Trunk) -> Floats:
        """The signal along a trunk, one form for each step."""
        levels = np.tile(self.end(trunk), (self.last, 1))
        if trunk.dip is not None:
            levels[[trunk.dips_at(step) for step in range(1, self.last + 1)]] -= (
                1 if trunk.is_high else -1
            ) * trunk.dip
        return levels

    @cached_property
    def is_shared_row(self) -> Mask:
        on_recourse = self.stage.on_recourse
        return np.asarray((abs(on_recourse) @ ~self.linking == 0) & (filled(on_recourse) > 0))

    @cached_property
    def shared_rows(self) -> Rows:
        """The first stage's rows, and each trunk's rows that hold shared columns alone."""
        stage, rows, first = self.stage, np.flatnonzero(self.is_shared_row), self.stage.first_rows
        matrices, limits = [first.matrix], [first.high]
        for number, trunk in enumerate(self.trunks):
            forms = (
                stage.on_uncertain[rows][:, self.signal.columns]
                @ self.levels(trunk)[: len(self.signal.columns)]
            )
            parts = (
                (entries(stage.on_first_at(trunk.errors)[rows]), np.arange(len(stage.first))),
                (entries(Matrix(forms[:, :-1])), stage.shaping),
                (entries(stage.on_recourse[rows]), self.trunk_columns(number)),
            )
            matrices.append(
                from_entries(
                    np.concatenate([row for (row, _, _), _ in parts]),
                    np.concatenate([place[column] for (_, column, _), place in parts]),
                    np.concatenate([value for (_, _, value), _ in parts]),
                    (len(rows), self.width),
                )
            )
            limits.append(stage.limit[rows] - stage.on_uncertain[rows] @ trunk.errors - forms[:, -1])
        high = np.concatenate(limits)
        low = np.pad(first.low, (0, len(high) - len(first)), constant_values=-np.inf)
        return Rows(stacked(matrices), low, high, np.zeros(len(high), dtype=bool), first.label)


def tree_of(reduced: Reduced, causal: bool, deadline: Deadline) -> Tree | None:
    stage = split(reduced)
    times, problem = timeline(stage), reduced.problem
    signal = signal_of(stage) if stage.shaping.size else None
    if not stage.shaping.size and stage.first.integer.any() and not stage.uncertain.step.any():
        signal = NO_SIGNAL
    elif signal is None or not np.array_equal(
        stage.uncertain.step[signal.columns], np.arange(1, times.last.max(initial=0) + 1)
    ):
        return None
    carrying = problem.rows.matrix[carried_columns(problem)[1]].indices
    linking = np.isin(problem.columns.of(Stage.RECOURSE), carrying)
    linking[stage.on_recourse[np.flatnonzero(times.last - times.first > 2)].indices] = True
    tree = Tree(stage, times, signal, corners(stage, times, signal, deadline), linking, causal)
    return replace(tree, linking=linking | tree.is_small) if tree.last > 1 else None
