"""Solves for the stores under fixed switches, and reads their prices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, entries, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.path_rows import PathRows
from memgdsl.robust.stepwise.relaxation import Relaxation

_SOFT_PRICE, _PASSES, _ROUGH = 1e3, 12, 0.15
_PRESSED_STEPS = 6
_NEAR_ROWS, _BROKEN = 300, 0.02


class StoreTrial:
    """Only the stores and the `axes` are free."""

    def __init__(self, forks: Forks, plan: Floats, axes: Ints, steps: set[int] | None = None) -> None:
        """Over the forks of some steps, or of all."""
        tree, bundles = forks.tree, forks.bundles_over(1, forks.tree.last)
        if steps is not None:
            bundles = [own for bundle in bundles if (own := tuple(sorted(steps.intersection(bundle))))]
        self.forks, self.plan, self._axes, self.is_whole = forks, plan, axes, steps is None
        free = np.append(axes, np.arange(len(plan), tree.width))
        self._relaxation = Relaxation(forks, bundles, np.pad(plan, (0, tree.width - len(plan))), free)
        self._relaxation.soften(_SOFT_PRICE)
        self._relaxation.centre = np.append(plan, tree.at_rest(plan)[len(plan) :])
        self.value = np.inf
        # The steps that hold it back most.
        self.pressed_steps: list[int] = []
        # On the shared columns: from the forks of later steps, and from those of their own.
        self.prices = np.zeros((2, tree.width))

    def keep_to(self, rows: PathRows) -> None:
        """Those of them that the plan comes nearest to breaking."""
        near = np.argsort(rows.limit - rows.matrix @ self.plan[self._axes])[:_NEAR_ROWS]
        matrix = Matrix(Matrix(rows.matrix[near]) @ picking(self._axes, self.forks.tree.width))
        self._relaxation.add_rows(matrix, np.full(len(near), -np.inf), rows.limit[near] + _BROKEN)

    def solved(self, forms: Sequence[Floats], deadline: Deadline) -> StoreTrial:
        """With some forms in the set's columns held at zero."""
        relaxation, tree = self._relaxation, self.forks.tree
        for form in forms:
            relaxation.add_form(form, 0.0)
        if relaxation.proves(found := relaxation.solve(deadline, _PASSES, tolerance=_ROUGH)):
            self.value, self.plan = found.objective, relaxation.values[: len(self.plan)]
            pressure = relaxation.pressure(found).max(axis=1)
            pressed = np.argsort(-pressure, kind="stable")[:_PRESSED_STEPS]
            self.pressed_steps = pressed[pressure[pressed] > 0].tolist()
            cuts, price = relaxation.priced_cuts(found)
            cut, column, value = entries(cuts.matrix)
            is_own = tree.shared("step")[column] == cuts.fork[cut] // len(tree.trunks)
            np.add.at(self.prices, (1 * is_own, column), -price[cut] * value)
        return self
