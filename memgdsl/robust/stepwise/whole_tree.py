"""Bounds a short tree with its whole values whole, by one search over all its steps."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Mask
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.branching import Branching
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.trees import Tree

_ROUGH_PASSES, _PASSES = 8, 30
# Dips slow every search, and other whole values need another rule. So either must change the value by this share.
_GAIN = 2e-3
_SOFT_PRICE = 1e3


class WholeTree:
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
        # With families of its own, it may search while the other core bounds the same cell.
        self._crossings, self._families = crossings, families.copy()
        self._held_values = np.round(plan[self._whole])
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
        self._is_bounded = self._relaxation.proves(found)
        self._search: Branching | None = None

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

    def _surveyed(self, deadline: Deadline) -> Branching:
        forks, tree = self._relaxation.forks, self._relaxation.forks.tree
        relaxation = Relaxation(forks, self._relaxation.bundles, np.zeros(tree.width), np.arange(tree.width))
        search = Branching(relaxation, self._whole, tree.stage.first.track[self._whole], self.value)
        search.survey(deadline)
        return search

    @property
    def proved(self) -> float:
        return self._search.bound if self._search else -np.inf

    @property
    def better_plan(self) -> tuple[float, Floats] | None:
        """A value and a first stage that the search has met, if they beat the given ones."""
        search = self._search
        if search is None or search.values is None or self.value - search.best <= _GAIN * abs(self.value):
            return None
        return search.best, search.values[: len(self._relaxation.forks.tree.stage.first)]

    def bound(self, aim: Aim, deadline: Deadline | None = None) -> float:
        if self._is_bounded:
            deadline = deadline or self._deadline
            self._search = search = self._search or self._surveyed(deadline)
            margin = max(0.999 * (search.best - aim.cutoff), aim.margin * abs(self.value))
            search.prove(margin, aim.nodes, deadline)
        return self.proved
