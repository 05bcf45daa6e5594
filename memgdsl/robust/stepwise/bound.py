"""Posts the bounds of a tree of scenarios, in the model's own terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline, OutOfTime, side_by_side
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.bounding import SAMPLED, Cell, TreeBound
from memgdsl.robust.stepwise.trees import tree_of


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
            aim = self._scaled(aim)
            if aim.may_be_met(cell.whole.value for cell in self._open_cells(aim) if cell.whole):
                self.cells.refine_whole(self.reduced.reduced_plan(values), aim, self._post)

    def prepare_whole(self, values: Floats) -> None:
        """For `refine_whole_beside`."""
        if self.cells is not None and self.cells.tree.stage.first.integer.any():
            self.cells.whole_tree(self.cells.best, self.reduced.reduced_plan(values))

    def refine_whole_beside(self, work: Callable[[], None], aim: Aim) -> None:
        """Search one cell on the second core. If the `work` meets the gap, the search is called off and not used.

        Nothing is posted before both have ended, so the answer does not depend on which is faster.
        """
        if self.cells is None or self.board.is_done or not (search := (cell := self.cells.best).whole):
            return work()
        aim, deadline = self._scaled(aim), self.cells.deadline.inner()

        def lead() -> None:
            is_wanted = False
            try:
                work()
                is_wanted = not self.board.is_done
            finally:
                if not is_wanted:
                    deadline.cancelled.set()

        def follow() -> None:
            with suppress(OutOfTime):
                search.bound(aim, deadline)

        try:
            side_by_side(lead, follow)
        finally:
            if not self.board.is_done:
                cell.note(search, aim, search.proved)
                self._post()

    def _open_cells(self, aim: Aim) -> list[Cell]:
        return [cell for cell in (self.cells.cells if self.cells else []) if cell.bound < aim.cutoff]

    @property
    def has_few_switches(self) -> bool:
        return self.cells is not None and self.cells.has_few_switches

    def refine_switches(self, values: Floats | None, aim: Aim) -> None:
        if self.cells is not None:
            aim, plan = self._scaled(aim), None if values is None else self.reduced.reduced_plan(values)
            with suppress(Stalled):
                if aim.may_be_met(
                    cell.switches.value if cell.switches else np.inf for cell in self._open_cells(aim)
                ):
                    self.cells.refine_switches(plan, aim, self._post)

    def follow_leads(self) -> None:
        """It may add to the `better_values`."""
        for cell in self.cells.cells if self.cells else []:
            if cell.switches and cell.whole:
                cell.switches.follow_leads()

    def _scaled(self, aim: Aim) -> Aim:
        return replace(aim, cutoff=aim.cutoff / self.reduced.objective_scale)

    def better_values(self, every: bool = False) -> list[Floats]:
        """Whole values that bounding has met and that beat those it was given: the best first, in the original columns."""
        found = [one for cell in (self.cells.cells if self.cells else []) for one in cell.better_plans(every)]
        return [self.reduced.original_plan(plan) for _, plan in sorted(found, key=lambda pair: pair[0])]

    def _post(self) -> None:
        assert self.cells is not None
        bound = self.cells.best.bound
        if bound == np.inf and not self.causal:
            self.board.verdict = "infeasible"
        self.board.raise_bound(bound * self.reduced.objective_scale, self.causal)
