"""Bounds a tree with its whole values whole, by Lagrangian decomposition over time (Guignard and Kim 1987).

At some good whole values, the priced cuts of a few hours add up to one row on the set and the stores. Branch and
bound on those hours alone finds the most that any whole values let that row reach. With that limit the row holds
for the whole problem. So the work grows with the horizon, where one search over all steps would explode.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix
from memgdsl.robust.deadline import Deadline, side_by_side
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.branching import Branching
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.schedule import SHORT
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.trees import Tree

_STEPS = 18
_ROUGH_PASSES, _PASSES = 8, 30
# A window with less than this share of the prices keeps its cuts as they are.
_IDLE = 2e-3
# Dips slow every search, and other whole values need another rule. So either must change the value by this share.
_GAIN = 2e-3
_SOFT_PRICE = 1e3
# The windows' part of the time that is left. The rest is for adding them up.
_TIME_SHARE = 0.93


@dataclass(frozen=True)
class _Window:
    # Its share of the prices, and the row of the whole program that it sets the limit of.
    weight: float
    row: Ints
    search: Branching
    # The search's objective at the good whole values.
    usual: float


class Windows:
    def __init__(
        self,
        tree: Tree,
        crossings: tuple[Crossing, Crossing],
        families: Mask,
        plan: Floats,
        deadline: Deadline,
    ) -> None:
        """`plan` has the good whole values."""
        self._deadline, self._whole = deadline, np.flatnonzero(tree.stage.first.integer)
        self._crossings, self._families, self._held_values = crossings, families, np.round(plan[self._whole])
        self._relaxation, found = self._with_priced_trunks(*self._held(tree, _ROUGH_PASSES))
        if found.has_values:
            plain = self._relaxation.forks.tree
            dipping = plain.with_dips(self._relaxation.pressure(found).sum(axis=0), crossings)
            if len(dipping.trunks) > len(plain.trunks):
                relaxation, lower = self._held(dipping, _PASSES)
                if lower.objective > found.objective + _GAIN * abs(found.objective):
                    self._relaxation, found = self._with_priced_trunks(relaxation, lower)
        # The tree's value at the good whole values, which no bound can pass.
        self.value = found.objective
        self._found = found
        # The windows' rows hold for the plans that are better than this.
        self._cutoff, self._windows = -np.inf, list[_Window]()

    def _with_priced_trunks(self, relaxation: Relaxation, found: Solution) -> tuple[Relaxation, Solution]:
        if not found.has_values:
            return relaxation, found
        return self._held(
            relaxation.forks.tree.with_priced_trunks(relaxation.pressure(found).sum(axis=0)), _PASSES
        )

    def _held(self, tree: Tree, passes: int) -> tuple[Relaxation, Solution]:
        forks, held = Forks(tree, self._crossings, self._families), self._held_values
        relaxation = Relaxation(
            forks, forks.bundles_over(1, tree.last), np.zeros(tree.width), np.arange(tree.width)
        )
        relaxation.program.set_bounds(self._whole, held, held)
        relaxation.soften(_SOFT_PRICE)
        found = relaxation.solve(self._deadline, passes)
        forks.release()
        return relaxation, found

    def _surveyed(self) -> list[_Window]:
        relaxation, tree, found = self._relaxation, self._relaxation.forks.tree, self._found
        for one in self._windows:
            relaxation.program.set_limits(one.row, -np.inf, np.inf)
        cuts, prices = relaxation.priced_cuts(found)
        step, windows = cuts.fork // len(tree.trunks), []
        for steps in _stretches(np.bincount(step, prices, tree.last + 1) / max(prices.sum(), 1e-300)):
            own = prices * np.isin(step, steps)
            if len(steps) == tree.last - 1:
                weight, form = 1.0, -np.pad(tree.stage.cost, (0, tree.width - len(tree.stage.cost)))
            else:
                weight, form = (
                    float(own.sum() / prices.sum()),
                    np.where(tree.is_switching, 0, own @ cuts.matrix),
                )
            usual = -float(form @ found.values[relaxation.columns]) / weight
            row = relaxation.program.add_rows([(Matrix(form[None, :]), relaxation.columns)])
            windows.append(_Window(weight, row, self._search(steps, -form / weight, usual), usual))
        relaxation.program.set_bounds(self._whole, relaxation.low[self._whole], relaxation.high[self._whole])
        relaxation.program.set_bounds(relaxation.relaxations, 0, 0)
        self._on_both_cores(windows, lambda one, _: one.search.survey(self._deadline))
        return windows

    def _search(self, steps: range, cost: Floats, usual: float) -> Branching:
        forks = self._relaxation.forks.part(steps)
        tree, step = forks.tree, forks.tree.shared("step")
        is_near = (step >= steps[0] - forks.lead - 1) & (step < steps[-1] + max(forks.depth, 1))
        free = np.flatnonzero((step == 0) | is_near | (cost != 0))
        bundles = [tuple(steps[i : i + 6]) for i in range(0, len(steps), 6)]
        window = Relaxation(forks, bundles, np.zeros(tree.width), free, is_apart=True)
        if len(steps) < tree.last - 1:
            window.cut_off(self._cutoff)
        window.set_objective(cost)
        own = self._whole[np.isin(self._whole, free)]
        return Branching(window, np.searchsorted(free, own), tree.stage.first.track[own], usual)

    @staticmethod
    def _on_both_cores(windows: list[_Window], work: Callable[[_Window, int], None]) -> None:
        """`work` is also told how many windows its core has left."""

        def job(own: list[_Window]) -> None:
            for i, one in enumerate(own):
                work(one, len(own) - i)

        side_by_side(partial(job, windows[::2]), partial(job, windows[1::2]))

    @property
    def better_plan(self) -> tuple[float, Floats] | None:
        """A value and a first stage that a search over the whole horizon has met, if they beat the given ones."""
        tree = self._relaxation.forks.tree
        for one in self._windows if tree.last <= SHORT else ():
            if one.search.values is not None and one.usual - one.search.best > _GAIN * abs(self.value):
                return self.value - one.usual + one.search.best, one.search.values[: len(tree.stage.first)]
        return None

    def bound(self, cutoff: float, least_margin: float, nodes: int) -> float:
        """A bound, at `cutoff` if it can be. It stops short of the best whole values by `least_margin` of their worth."""
        if not self._relaxation.proves(self._found):
            return -np.inf
        cutoff = min(cutoff, self.value - least_margin * abs(self.value))
        if cutoff > self._cutoff:
            self._cutoff = cutoff if self._relaxation.forks.tree.last > SHORT else np.inf
            self._windows = self._surveyed()
        windows, relaxation, deadline = self._windows, self._relaxation, self._deadline.share(_TIME_SHARE)
        if not windows:
            return -np.inf
        spare = self.value - cutoff - sum(one.weight * (one.usual - one.search.best) for one in windows)
        margin = max(0.999 * spare, least_margin * abs(self.value))
        if any(one.search.bound == np.inf for one in windows):
            return self._cutoff
        self._on_both_cores(
            windows, lambda one, left: one.search.prove(margin, nodes, deadline.share(1 / left))
        )
        for one in windows:
            relaxation.program.set_limits(one.row, -np.inf, -one.weight * one.search.bound)
        return min(relaxation.proved_bound(relaxation.solve(self._deadline, 0), self._deadline), self._cutoff)


def _stretches(shares: Floats) -> list[range]:
    """The steps of each window, given each step's share of the prices. Idle steps at its ends are left out."""
    last = len(shares) - 1
    if last <= SHORT:
        return [range(2, last + 1)]
    priced, found = np.flatnonzero(shares > 1e-6), []
    for run in np.split(priced, np.flatnonzero(np.diff(priced) > _STEPS // 3) + 1) if priced.size else ():
        steps = np.arange(run[0], run[-1] + 1)
        found += np.array_split(steps, max(1, round(len(steps) / _STEPS)))
    return [range(steps[0], steps[-1] + 1) for steps in found if shares[steps].sum() > _IDLE]
