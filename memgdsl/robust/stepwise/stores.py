"""Judges a switching with its stores, and keeps a budget for each trunk whose stores held it back."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, entries
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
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
        relaxation, found = self._solved(plan, self._switches.axes)
        if not relaxation.proves(found):
            return np.inf, []
        # One fork pays all of a step's price, which suits other paths better.
        self._add_budgets(np.array([[1, 1], [0, 0]]) @ self._prices(relaxation, found), _FEW_STEPS)
        pressure = relaxation.pressure(found).max(axis=1)
        pressed = np.argsort(-pressure, kind="stable")[:_PRESSED_STEPS]
        return found.objective, pressed[pressure[pressed] > 0].tolist()

    def press(self, plan: Floats) -> bool:
        """Say whether a plan's shortfall at its own point gives new budgets.

        Two forks may want opposite things of the step that they share, so here each keeps its own prices.
        """
        relaxation, found = self._solved(plan, self._switches.axes[:0])
        return found.has_values and self._add_budgets(self._prices(relaxation, found), 0)

    def _solved(self, plan: Floats, axes: Ints) -> tuple[Relaxation, Solution]:
        """With only the stores and these axes free."""
        forks, tree = self._forks, self._forks.tree
        free = np.append(axes, np.arange(len(plan), tree.width))
        values = np.pad(plan, (0, tree.width - len(plan)))
        relaxation = Relaxation(forks, forks.bundles_over(1, tree.last), values, free)
        relaxation.soften(_SOFT_PRICE)
        relaxation.centre = np.append(plan, tree.at_rest(plan)[len(plan) :])
        return relaxation, relaxation.solve(self._deadline, _PASSES, tolerance=_ROUGH)

    def _prices(self, relaxation: Relaxation, found: Solution) -> Floats:
        """On the shared columns: from the forks of later steps, and from those of their own."""
        tree, (cuts, price) = self._forks.tree, relaxation.priced_cuts(found)
        cut, column, value = entries(cuts.matrix)
        is_own = tree.shared("step")[column] == cuts.fork[cut] // len(tree.trunks)
        return np.array(
            [np.bincount(column, -price[cut] * value * side, tree.width) for side in (~is_own, is_own)]
        )

    def _add_budgets(self, prices: Floats, few_steps: int) -> bool:
        """For each trunk that has prices at more than so few steps. They alone are then weighted."""
        tree, weights, prices = self._forks.tree, list[float](), np.pad(prices, ((0, 0), (0, 1)))
        for number in range(len(tree.trunks)):
            own = Budget.usable(tree, prices[:, tree.trunk_columns(number)])
            if len(np.unique(tree.stage.recourse.step[own.any(axis=0)])) > few_steps:
                self._budgets.append(Budget(self._forks, number, own, self._switches, self._deadline))
                weights.append(np.abs(own).sum())
        self._weights = np.append(0 * self._weights, weights) / (sum(weights) or 1.0)
        return bool(weights)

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
