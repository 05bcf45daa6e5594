"""Judges a switching with its stores, and keeps a budget for each trunk whose stores held it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, entries, greatest_by, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.stepwise.budget import Budget
from memgdsl.robust.stepwise.chaining import Path
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.path_rows import PathRows, Sum
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.sieve import Lists, Runs
from memgdsl.robust.stepwise.trees import Tree

_SOFT_PRICE, _PASSES, _ROUGH = 1e3, 12, 0.15
# The cuts of single steps say as much as a budget for no more steps than this.
_FEW_STEPS = 2
# The least share of its trunk's highest price that a budget keeps.
_SLIGHT = 0.005
_PRESSED_STEPS = 6
_LEAST_LESSON = 0.05
_NEAR_ROWS, _BROKEN = 300, 0.02
# One fork pays all of a step's price, which suits other paths better.
_ONE_PAYER = np.array([[1, 1], [0, 0]])


def _relaxation(
    forks: Forks, plan: Floats, axes: Ints, forms: Sequence[Floats] = (), steps: set[int] | None = None
) -> Relaxation:
    """With only the stores and these axes free, over the forks of some steps or of all."""
    tree, bundles = forks.tree, forks.bundles_over(1, forks.tree.last)
    if steps is not None:
        bundles = [own for bundle in bundles if (own := tuple(sorted(steps.intersection(bundle))))]
    free = np.append(axes, np.arange(len(plan), tree.width))
    relaxation = Relaxation(forks, bundles, np.pad(plan, (0, tree.width - len(plan))), free)
    relaxation.soften(_SOFT_PRICE)
    for form in forms:
        relaxation.add_form(form, 0.0)
    relaxation.centre = np.append(plan, tree.at_rest(plan)[len(plan) :])
    return relaxation


def _prices(relaxation: Relaxation, found: Solution) -> Floats:
    """On the shared columns: from the forks of later steps, and from those of their own."""
    tree, (cuts, price) = relaxation.forks.tree, relaxation.priced_cuts(found)
    cut, column, value = entries(cuts.matrix)
    is_own = tree.shared("step")[column] == cuts.fork[cut] // len(tree.trunks)
    return np.array(
        [np.bincount(column, -price[cut] * value * side, tree.width) for side in (~is_own, is_own)]
    )


def _by_stretch(prices: Floats, tree: Tree) -> list[Floats]:
    """Stretches that share no step say more apart, and slight prices only bring many runs into the search."""
    step = tree.stage.recourse.step
    size = greatest_by(step, np.abs(prices).max(axis=0), tree.last + 1, 0)
    priced = np.flatnonzero(size > _SLIGHT * size.max())
    stretches = np.split(priced, np.flatnonzero(np.diff(priced) > _FEW_STEPS + 1) + 1)
    return [prices * np.isin(step, own) for own in stretches if len(own) > _FEW_STEPS]


class Stores:
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        self._switches, self._deadline = pool.switches, deadline
        self._forks = Forks(tree, pool.forks[0].crossings, pool.forks[0].families)
        self._few_forks: dict[tuple[int, ...], Forks] = {}
        self._budgets: list[Budget] = []
        # The mix of budgets that regions are tried against.
        self._weights = np.zeros(0)

    def judged(self, plan: Floats, forms: Sequence[Floats] = ()) -> tuple[float, Floats, list[int]]:
        """The best objective and first stage for the switches of a plan, and the steps that hold it back most.

        The `forms` are in the set's columns, and held at zero.
        """
        relaxation = _relaxation(self._forks, plan, self._switches.axes, forms)
        if not relaxation.proves(found := self._solved(relaxation)):
            return np.inf, plan, []
        self._add_budgets(relaxation, _ONE_PAYER @ _prices(relaxation, found))
        pressure = relaxation.pressure(found).max(axis=1)
        pressed = np.argsort(-pressure, kind="stable")[:_PRESSED_STEPS]
        return found.objective, relaxation.values[: len(plan)], pressed[pressure[pressed] > 0].tolist()

    def press(self, plan: Floats) -> bool:
        """Say whether a plan's shortfall at its own point gives new budgets.

        Two forks may want opposite things of the step that they share, so here each keeps its own prices.
        """
        found = self._solved(relaxation := _relaxation(self._forks, plan, self._switches.axes[:0]))
        return found.has_values and self._add_budgets(relaxation, _prices(relaxation, found), is_exact=True)

    def sharpen(self, plan: Floats, rows: PathRows, forms: Sequence[Floats], cutoff: float) -> bool:
        """Say whether a plan falls short of `cutoff` on the weighted budgets' own trunks and steps, with new budgets.

        That is far quicker than judging it. `rows` stand in for all its other forks.
        """
        tree, steps, axes = self._forks.tree, sorted(self.weighted_steps), self._switches.axes
        weighted = [budget.forks.tree.trunks[0] for budget in self._weighted]
        numbers = tuple(i for i, trunk in enumerate(tree.trunks) if any(trunk is one for one in weighted))
        if numbers not in self._few_forks:
            own = replace(tree, trunks=[tree.trunks[i] for i in numbers])
            self._few_forks[numbers] = Forks(own, self._forks.crossings, self._forks.families)
        relaxation = _relaxation(forks := self._few_forks[numbers], plan, axes, forms, set(steps))
        near = np.argsort(rows.limit - rows.matrix @ plan[axes])[:_NEAR_ROWS]
        matrix = Matrix(Matrix(rows.matrix[near]) @ picking(axes, forks.tree.width))
        relaxation.add_rows(matrix, np.full(len(near), -np.inf), rows.limit[near] + _BROKEN)
        found = self._solved(relaxation)
        return (
            relaxation.proves(found)
            and found.objective > cutoff
            and self._add_budgets(relaxation, _ONE_PAYER @ _prices(relaxation, found))
        )

    def _solved(self, relaxation: Relaxation) -> Solution:
        return relaxation.solve(self._deadline, _PASSES, tolerance=_ROUGH)

    def _add_budgets(self, relaxation: Relaxation, prices: Floats, is_exact: bool = False) -> bool:
        """For each trunk, and unless `is_exact` for each stretch of steps that has prices. They alone are then weighted."""
        forks, weights, prices = relaxation.forks, list[float](), np.pad(prices, ((0, 0), (0, 1)))
        for number in range(len(forks.tree.trunks)):
            usable = Budget.usable(forks.tree, prices[:, forks.tree.trunk_columns(number)])
            for own in filter(np.any, [usable] if is_exact else _by_stretch(usable, forks.tree)):
                self._budgets.append(Budget(forks, number, own, self._switches, self._deadline))
                weights.append(np.abs(own).sum())
        if weights:
            self._weights = np.append(0 * self._weights, weights) / sum(weights)
        return bool(weights)

    @property
    def _weighted(self) -> list[Budget]:
        return [budget for budget, weight in zip(self._budgets, self._weights, strict=True) if weight]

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
        return {step for budget in self._weighted for step in budget.steps}

    def overdrafts(self, lists: Lists, point: Floats) -> dict[int, Floats]:
        """For each run of the weighted steps, a form that its weighted draws less their allowance are at least."""
        found = dict[int, Floats]()
        for budget, weight in zip(self._budgets, self._weights, strict=True):
            for step in budget.steps if weight else ():
                runs = (
                    lists[step] if len(lists[step].states) else Runs(np.zeros((1, 3), dtype=np.int64), False)
                )
                found[step] = found.get(step, 0) + weight * budget.overdrafts(step, runs, point)
        return found

    def along(self, path: Path, lists: Lists) -> tuple[Sum, ...]:
        """A step whose list is not complete counts as little as it does for a region."""
        known = [step for step in path if lists[step].is_complete]
        moves = self._switches.moves(np.array([path[step] for step in known], dtype=np.int64).reshape(-1, 3))
        return tuple(budget.along(dict(zip(known, moves, strict=True))) for budget in self._budgets)

    def learn(self, path: Path, point: Floats, steps: set[int]) -> bool:
        """Try a path's draws at a point for the budgets within these steps, and say whether that gave new cuts."""
        for is_weighted in (True, False):
            own = [
                one
                for one, weight in zip(self._budgets, self._weights, strict=True)
                if (weight > 0) == is_weighted and steps.issuperset(one.steps)
            ]
            if max([budget.learn(path, point, self._deadline) for budget in own], default=0) > _LEAST_LESSON:
                return True
        return False

    def release(self) -> None:
        for forks in (self._forks, *self._few_forks.values(), *(budget.forks for budget in self._budgets)):
            forks.release()
