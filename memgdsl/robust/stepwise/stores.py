"""Judges a switching with its stores, and keeps a budget for each trunk whose stores held it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, greatest_by
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.memory import give_back_memory
from memgdsl.robust.program import Program
from memgdsl.robust.stepwise.budget import Budget
from memgdsl.robust.stepwise.chaining import Path
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.path_rows import PathRows, Sum
from memgdsl.robust.stepwise.sieve import Lists, Runs
from memgdsl.robust.stepwise.store_trials import StoreTrial
from memgdsl.robust.stepwise.trees import Tree
from memgdsl.robust.stepwise.trunks import Trunk

# The cuts of single steps say as much as a budget for no more steps than this.
_FEW_STEPS = 2
# A budget leaves out the slightest of its trunk's prices, but never more than this share of them all.
_SLIGHT = 0.1
_LEAST_LESSON = 0.05
# Each budget slows every look, so those that have been idle longest make way for new ones.
_MOST_BUDGETS = 12
# Of the full tree, after a trial: all those of a short horizon.
_WARM_BUNDLES = 6
# One fork pays all of a step's price, which suits other paths better.
_ONE_PAYER = np.array([[1, 1], [0, 0]])


def _by_stretch(prices: Floats, tree: Tree) -> list[Floats]:
    """Stretches that share no step say more apart, and slight prices only bring many runs into the search."""
    step = tree.stage.recourse.step
    size = greatest_by(step, np.abs(prices).max(axis=0), tree.last + 1, 0)
    rising = np.sort(size)
    priced = np.flatnonzero(
        (size > 0) & (size >= rising[np.argmax(rising.cumsum() > _SLIGHT * size.sum())] / 2)
    )
    stretches = np.split(priced, np.flatnonzero(np.diff(priced) > _FEW_STEPS + 1) + 1)
    return [prices * np.isin(step, own) for own in stretches if len(own) > _FEW_STEPS]


class Stores:
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        self._switches, self._deadline = pool.switches, deadline
        self._forks = Forks(tree, pool.forks[0].crossings, pool.forks[0].families)
        # The forks of the few trunks that were last tried alone.
        self._near_numbers, self._near_forks = tuple[int, ...](), self._forks
        # For each trunk alone. All its budgets share them, since warm programs take much memory.
        self._lone_forks: dict[int, Forks] = {}
        self._budgets: list[Budget] = []
        # The same, in the order in which they last had a weight.
        self._recent: list[Budget] = []
        # Those from the last trial on all steps. The others mostly cover less, and cannot take their place.
        self._lasting: list[Budget] = []
        # The mix of budgets that regions are tried against.
        self._weights = np.zeros(0)

    def judged(self, plan: Floats, forms: Sequence[Floats] = ()) -> StoreTrial:
        """The switches of a plan, which give new budgets. The `forms` are in the set's columns, and held at zero."""
        self.add_budgets(trial := self._tried_in_full(plan, self._switches.axes, forms))
        return trial

    def press(self, plan: Floats) -> bool:
        """Say whether a plan's shortfall at its own point gives new budgets.

        Two forks may want opposite things of the step that they share, so here each keeps its own prices.
        """
        return self.add_budgets(self._tried_in_full(plan, self._switches.axes[:0], ()), is_exact=True)

    def _tried_in_full(self, plan: Floats, axes: Ints, forms: Sequence[Floats]) -> StoreTrial:
        """All forks at once take much memory, so they and the budgets' take turns."""
        self._release_budgets()
        trial = StoreTrial(self._forks, plan, axes).solved(forms, self._deadline)
        self._forks.release(_WARM_BUNDLES)
        give_back_memory()
        return trial

    def tried_nearby(
        self, plan: Floats, rows: PathRows, steps: set[int], forms: Sequence[Floats]
    ) -> StoreTrial:
        """On the weighted budgets' trunks and some steps, which is far quicker. `rows` stand in for all other forks."""
        tree, weighted = self._forks.tree, [budget.forks.tree.trunks[0] for budget in self._weighted]
        numbers = tuple(i for i, trunk in enumerate(tree.trunks) if any(trunk is one for one in weighted))
        if numbers != self._near_numbers:
            own = replace(tree, trunks=[tree.trunks[i] for i in numbers])
            self._near_numbers, self._near_forks = (
                numbers,
                Forks(own, self._forks.crossings, self._forks.families),
            )
        trial = StoreTrial(self._near_forks, plan, self._switches.axes, steps)
        trial.keep_to(rows)
        return trial.solved(forms, self._deadline)

    def add_budgets(self, trial: StoreTrial, is_exact: bool = False) -> bool:
        """For each trunk, and unless `is_exact` for each stretch of steps that has prices. They alone are then weighted."""
        tree, weights, fresh = trial.forks.tree, list[float](), list[Budget]()
        prices = np.pad(trial.prices if is_exact else _ONE_PAYER @ trial.prices, ((0, 0), (0, 1)))
        for number in range(len(tree.trunks)):
            usable = Budget.usable(tree, prices[:, tree.trunk_columns(number)])
            for own in filter(np.any, [usable] if is_exact else _by_stretch(usable, tree)):
                fresh.append(self._budget(tree.trunks[number], own))
                weights.append(np.abs(own).sum())
        if fresh:
            self._lasting = fresh if trial.is_whole else self._lasting
            kept = [one for one in self._budgets if one in (*self._lasting, *self._recent[-_MOST_BUDGETS:])]
            self._budgets = [*kept, *fresh]
            self._weigh(np.append(np.zeros(len(kept)), weights) / sum(weights))
        return bool(fresh)

    def _budget(self, trunk: Trunk, prices: Floats) -> Budget:
        tree = replace(self._forks.tree, trunks=[trunk])
        if id(trunk) not in self._lone_forks:
            unlinked = replace(tree, linking=tree.linking & False)
            self._lone_forks[id(trunk)] = Forks(unlinked, self._forks.crossings, self._forks.families)
        return Budget(tree, self._lone_forks[id(trunk)], prices, self._switches, self._deadline)

    def _weigh(self, weights: Floats) -> None:
        self._weights = weights
        self._recent = [
            one for one in self._recent if one in self._budgets and one not in self._weighted
        ] + self._weighted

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
        self._weigh(np.maximum(found.values[weights], 0))
        return -found.objective, found.row_duals[1:]

    @property
    def weighted_steps(self) -> set[int]:
        return {step for budget in self._weighted for step in budget.steps}

    @property
    def steps(self) -> set[int]:
        return {step for budget in self._budgets for step in budget.steps}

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

    def _release_budgets(self) -> None:
        for forks in (self._near_forks, *self._lone_forks.values()):
            if forks is not self._forks:
                forks.release()
        give_back_memory()

    def release(self) -> None:
        self._forks.release()
        self._release_budgets()
