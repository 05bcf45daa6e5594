"""Posts the bounds of a tree of scenarios, in the model's own terms."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.bounding import SAMPLED, Aim, TreeBound
from memgdsl.robust.stepwise.switching import SwitchSearch
from memgdsl.robust.stepwise.trees import tree_of
from memgdsl.robust.stepwise.whole_tree import WholeTree


class Bound:
    """The bounds hold for all recourse, or if `causal` for that which sees no later step."""

    def __init__(self, whole: Reduced, causal: bool, board: Board, deadline: Deadline) -> None:
        self.reduced, self.board, self.causal = (
            presolve.simplified(whole, deadline, across_steps=False),
            board,
            causal,
        )
        tree = tree_of(self.reduced, causal, deadline)
        cells = TreeBound(tree, deadline) if tree else None
        self.cells = cells if cells and cells.is_valid else None

    def refine(self, effort: int, cutoff: float) -> None:
        """`cutoff` is a bound that would be good enough, in the model's own terms."""
        assert self.cells is not None
        self.cells.refine(effort, cutoff / self.reduced.objective_scale, self._post)
        if effort == SAMPLED:
            self.cells.drop_idle_trunks()

    def refine_whole(self, values: Floats, aim: Aim) -> None:
        """For a short horizon. `values` are good whole ones, in the original columns."""
        if self.cells is not None and self.cells.tree.stage.first.integer.any():
            self.cells.refine_whole(self.reduced.reduced_plan(values), self._scaled(aim), self._post)

    def refine_switches(self, aim: Aim) -> None:
        """For a long horizon."""
        if self.cells is not None:
            with suppress(Stalled):
                self.cells.refine_switches(self._scaled(aim), self._post)

    def _scaled(self, aim: Aim) -> Aim:
        return replace(aim, cutoff=aim.cutoff / self.reduced.objective_scale)

    @property
    def _searches(self) -> list[WholeTree | SwitchSearch]:
        return [cell.search for cell in self.cells.cells if cell.search] if self.cells else []

    def better_values(self) -> Floats | None:
        """The best whole values that bounding has met, in the original columns, if they beat any that it was given."""
        found = [
            better
            for search in self._searches
            if isinstance(search, WholeTree) and (better := search.better_plan)
        ]
        return self.reduced.original_plan(min(found, key=lambda pair: pair[0])[1]) if found else None

    def may_reach(self, cutoff: float, margin: float) -> bool:
        """Whether the whole values that are known leave room for this bound, with a share of it to spare."""
        cutoff /= self.reduced.objective_scale
        known = [search.value for search in self._searches]
        return bool(known) and min(known) > cutoff + margin * abs(cutoff)

    def _post(self) -> None:
        assert self.cells is not None
        bound = self.cells.best.bound
        if bound == np.inf and not self.causal:
            self.board.verdict = "infeasible"
        self.board.raise_bound(bound * self.reduced.objective_scale, self.causal)
