"""Judges a switching with its stores, and keeps a budget for each trunk whose stores held it back."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Matrix
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.stepwise.budget import Budget
from memgdsl.robust.stepwise.chaining import Path
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.path_rows import Sum
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.sieve import Lists, Runs
from memgdsl.robust.stepwise.trees import Tree

_SOFT_PRICE, _PASSES, _ROUGH = 1e3, 12, 0.15
# The cuts of single steps say as much as a budget for no more steps than this.
_FEW_STEPS = 2
_PRESSED_STEPS = 6
_LEAST_LESSON = 0.05


class Stores:
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        self._switches, self._deadline = pool.switches, deadline
        self._forks = Forks(tree, pool.forks[0].crossings, pool.forks[0].families)
        self._budgets: list[Budget] = []
        # The mix of budgets that regions are tried against.
        self._weights = np.zeros(0)

    def judged(self, plan: Floats) -> tuple[float, list[int]]:
        """The best objective for the switches of a plan, and the steps that hold it back most."""
        forks, tree = self._forks, self._forks.tree
        free = np.append(self._switches.axes, np.arange(len(plan), tree.width))
        values = np.pad(plan, (0, tree.width - len(plan)))
        relaxation = Relaxation(forks, forks.bundles_over(1, tree.last), values, free)
        relaxation.soften(_SOFT_PRICE)
        relaxation.centre = np.append(plan, tree.at_rest(plan)[len(plan) :])
        found = relaxation.solve(self._deadline, _PASSES, tolerance=_ROUGH)
        if not relaxation.proves(found):
            return np.inf, []
        cuts, price = relaxation.priced_cuts(found)
        gradient, weights = np.append(-price @ cuts.matrix, 0), 0 * self._weights
        for number in range(len(tree.trunks)):
            prices = Budget.usable(tree, gradient[tree.trunk_columns(number)])
            if len(np.unique(tree.stage.recourse.step[prices != 0])) > _FEW_STEPS:
                self._budgets.append(Budget(forks, number, prices, self._switches, self._deadline))
                weights = np.append(weights, np.abs(prices).sum())
        self._weights = weights / (weights.sum() or 1.0)
        pressure = relaxation.pressure(found).max(axis=1)
        pressed = np.argsort(-pressure, kind="stable")[:_PRESSED_STEPS]
        return found.objective, pressed[pressure[pressed] > 0].tolist()

    def weigh_against(self, overdrafts: Floats) -> tuple[float, Floats]:
        """Given a row for each of some paths: mix the budgets so that the least overdraft is greatest.

        Gives that, and the shares of the paths in the mix that overdraws least.
        """
        program, count = Program(presolve="off"), len(self._budgets)
        weights, least = program.add_columns(count, 0), program.add_columns(1, cost=-1.0)
        program.add_row(1.0, weights, 1, 1)
        program.add_rows(
            [(Matrix(overdrafts), weights), (Matrix(-np.ones((len(overdrafts), 1))), least)], low=0
        )
        found = program.solve(self._deadline)
        self._weights = np.maximum(found.values[weights], 0)
        return -found.objective, found.row_duals[1:]

    @property
    def weighted_steps(self) -> set[int]:
        pairs = zip(self._budgets, self._weights, strict=True)
        return {step for budget, weight in pairs if weight for step in budget.steps}

    def overdrafts(self, lists: Lists, point: Floats) -> dict[int, Floats]:
        """For each run, a form that its weighted draws less their allowance are at least."""
        found = {}
        for step, runs in lists.items():
            listed = runs if len(runs.states) else Runs(np.zeros((1, 3), dtype=np.int64), False)
            found[step] = np.zeros((len(listed.states), len(point) + 1))
            for budget, weight in zip(self._budgets, self._weights, strict=True):
                if weight and step in budget.steps:
                    found[step] += weight * budget.overdrafts(step, listed, point)
        return found

    def along(self, path: Path, lists: Lists) -> tuple[Sum, ...]:
        """A step whose list is not complete counts as little as it does for a region."""
        known = [step for step in path if lists[step].is_complete]
        moves = self._switches.moves(np.array([path[step] for step in known], dtype=np.int64).reshape(-1, 3))
        return tuple(budget.along(dict(zip(known, moves, strict=True))) for budget in self._budgets)

    def learn(self, path: Path, point: Floats) -> bool:
        """Try a path's draws at a point, the weighted budgets first, and say whether that gave new cuts."""
        for is_weighted in (True, False):
            own = [
                one
                for one, weight in zip(self._budgets, self._weights, strict=True)
                if (weight > 0) == is_weighted
            ]
            if max([budget.learn(path, point, self._deadline) for budget in own], default=0) > _LEAST_LESSON:
                return True
        return False

    def release(self) -> None:
        for forks in (self._forks, *(budget.forks for budget in self._budgets)):
            forks.release()
