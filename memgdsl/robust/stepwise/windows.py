"""Bounds a tree with its whole values whole, by Lagrangian decomposition over time (Guignard and Kim 1987).

At some good whole values, the priced cuts of a few steps add up to one row on the set and the stores. Branch and
bound on those steps alone finds the most that any whole values let that row reach. With that limit the row holds
for the whole problem. So the work grows with the horizon, where one search over all steps would explode.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix
from memgdsl.robust.deadline import Deadline, side_by_side
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.branching import Branching, PseudoCosts
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.trees import Tree

_STEPS = 4
_LEAD = 2
_WHOLE_LEAD = 1
_ROUGH_PASSES, _PASSES = 8, 30
_NODES = 3000
# Shares of the objective: how near its best value a window is bounded at first, and at last.
_FIRST_MARGIN, _LAST_MARGIN = 0.04, 0.002
# A window with less than this share of the prices keeps its cuts as they are.
_IDLE = 1e-4
_SOFT_PRICE = 1e3
DEBUG = 0


@dataclass(frozen=True)
class _Window:
    # Its share of the prices, the row that they add up to, and the row of the whole program that holds that.
    weight: float
    form: Floats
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
        cutoff: float,
        deadline: Deadline,
    ) -> None:
        """`plan` has the good whole values. The bound holds for the plans that are better than `cutoff`."""
        self._deadline, self._cutoff, self._whole = deadline, cutoff, np.flatnonzero(tree.stage.first.integer)
        self._relaxation, found = self._held(Forks(tree, crossings, families), plan, _ROUGH_PASSES)
        for choose in (partial(Tree.with_dips, crossings=crossings), Tree.with_best_dips):
            if found.has_values:
                tree = choose(tree, self._relaxation.pressure(found).sum(axis=0))
            if (len(tree.trunks), _LEAD) != (
                len(self._relaxation.forks.tree.trunks),
                self._relaxation.forks.lead,
            ):
                self._relaxation, found = self._held(Forks(tree, crossings, families, _LEAD), plan, _PASSES)
        self.value, self._margin = found.objective, _FIRST_MARGIN * abs(found.objective)
        self._costs = PseudoCosts(), PseudoCosts()
        self._windows = self._windows_at(found) if self._relaxation.proves(found) else []
        self.is_exhausted = not self._windows
        relaxation = self._relaxation
        relaxation.forks.release()
        relaxation.program.set_bounds(self._whole, relaxation.low[self._whole], relaxation.high[self._whole])
        relaxation.program.set_bounds(relaxation.relaxations, 0, 0)

    def _held(self, forks: Forks, plan: Floats, passes: int) -> tuple[Relaxation, Solution]:
        tree, held = forks.tree, np.round(plan[self._whole])
        relaxation = Relaxation(
            forks, forks.bundles_over(1, tree.last), np.zeros(tree.width), np.arange(tree.width)
        )
        relaxation.program.set_bounds(self._whole, held, held)
        relaxation.soften(_SOFT_PRICE)
        return relaxation, relaxation.solve(self._deadline, passes)

    def _windows_at(self, found: Solution) -> list[_Window]:
        relaxation, tree = self._relaxation, self._relaxation.forks.tree
        cuts, prices = relaxation.priced_cuts(found)
        step, windows = cuts.fork // len(tree.trunks), []
        for start in range(2, tree.last + 1, _STEPS):
            steps = tuple(range(start, min(start + _STEPS, tree.last + 1)))
            own = prices * np.isin(step, steps)
            if own.sum() > _IDLE * prices.sum():
                weight, form = (
                    float(own.sum() / prices.sum()),
                    np.where(tree.is_switching, 0, own @ cuts.matrix),
                )
                search = self._search(steps, -form / weight)
                search.best = usual = -float(form @ relaxation.values) / weight
                row = relaxation.program.add_rows([(Matrix(form[None, :]), relaxation.columns)])
                windows.append(_Window(weight, form, row, search, usual))
        return windows

    def _search(self, steps: tuple[int, ...], cost: Floats) -> Branching:
        forks = self._relaxation.forks.part(steps)
        tree, first, step = forks.tree, forks.tree.stage.first, forks.tree.shared("step")
        reach = max(forks.depth, 1) - 1
        free = np.flatnonzero(
            (step == 0) | ((step >= steps[0] - _LEAD - 1) & (step <= steps[-1] + reach)) | (cost != 0)
        )
        window = Relaxation(forks, [steps], np.zeros(tree.width), free, is_apart=True)
        program, stage = window.program, tree.stage
        program.set_costs(window.columns, cost[free])
        program.set_offset(0.0)
        if np.isfinite(self._cutoff):
            objective = np.pad(stage.cost, (0, tree.width - len(first)))
            window.add_rows(
                Matrix(objective[None, :]), np.array([-np.inf]), np.array([self._cutoff - stage.constant])
            )
        own = self._whole[
            np.isin(self._whole, free) & ((step >= steps[0] - _WHOLE_LEAD) | (step == 0))[self._whole]
        ]
        kinds = list(
            zip(first.track[own].tolist(), ((step[own] - steps[0]) * (step[own] > 0)).tolist(), strict=True)
        )
        prior = (
            _FIRST_MARGIN
            * abs(self.value)
            * np.exp(-0.3 * np.abs(step[own] - np.mean(steps)) * (step[own] > 0))
        )
        return Branching(window, np.searchsorted(free, own), list(kinds), prior)

    def deepen(self) -> float:
        """Take each window's search further, on both cores, and give the bound."""
        windows, least = self._windows, _LAST_MARGIN * abs(self.value)
        if not windows:
            return -np.inf
        spare = self.value - self._cutoff - sum(one.weight * (one.usual - one.search.best) for one in windows)
        margin, finished = max(0.98 * spare if np.isfinite(spare) else 0, self._margin, least), [True, True]

        def job(side: int) -> None:
            for one in windows[side::2]:
                finished[side] &= one.search.deepen(margin, _NODES, self._costs[side], self._deadline)

        before = [one.search.nodes for one in windows]
        side_by_side(partial(job, 0), partial(job, 1))
        is_idle = self._margin < least and before == [one.search.nodes for one in windows]
        self.is_exhausted, self._margin = margin == least or is_idle or not all(finished), self._margin / 3
        for one in windows:
            self._relaxation.program.set_limits(one.row, -np.inf, -one.weight * one.search.bound)
        found = self._relaxation.solve(self._deadline, 0)
        if DEBUG:
            print(
                "   ",
                self._relaxation.forks.crossings,
                len(self._relaxation.forks.tree.trunks),
                round(self.value * 8),
                round(margin * 8),
                found.objective * 8,
                [(round(w.weight, 2), round((w.usual - w.search.best) * 8), w.search.nodes) for w in windows],
                flush=True,
            )
        if found.status == "infeasible":
            self._relaxation.unbox()
            found = self._relaxation.solve(self._deadline, 0)
        return (
            min(found.bound, self._cutoff)
            if found.status == "infeasible" or self._relaxation.proves(found)
            else -np.inf
        )
