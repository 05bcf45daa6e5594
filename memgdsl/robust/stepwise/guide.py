"""What a tree of scenarios says of a problem: a bound, and where to look for a good rule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Stage
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline, side_by_side
from memgdsl.robust.outcome import Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.stepwise.bounding import SAMPLED, Aim, TreeBound
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.schedule import DAYS, Scheduler
from memgdsl.robust.stepwise.timeline import family_names
from memgdsl.robust.stepwise.trees import tree_of


class Bound:
    """Posts the bounds of a tree. They hold for all recourse, or if `causal` for that which sees no later step."""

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

    def refine_by_windows(self, values: Floats, aim: Aim) -> None:
        """`values` are good whole ones, in the original columns."""
        if self.cells is not None and self.cells.tree.stage.first.integer.any():
            aim = replace(aim, cutoff=aim.cutoff / self.reduced.objective_scale)
            self.cells.refine_by_windows(self.reduced.reduced_plan(values), aim, self._post)

    def better_values(self) -> Floats | None:
        """The best whole values that bounding has met, in the original columns, if they beat those it was given."""
        cells = self.cells.cells if self.cells else []
        found = [better for cell in cells if cell.windows and (better := cell.windows.better_plan)]
        return self.reduced.original_plan(min(found, key=lambda pair: pair[0])[1]) if found else None

    def may_reach(self, cutoff: float, margin: float) -> bool:
        """Whether the whole values that are known leave room for this bound, with a share of it to spare."""
        cutoff /= self.reduced.objective_scale
        known = [cell.windows.value for cell in self.cells.cells if cell.windows] if self.cells else []
        return bool(known) and min(known) > cutoff + margin * abs(cutoff)

    def _post(self) -> None:
        assert self.cells is not None
        bound = self.cells.best.bound
        if bound == np.inf and not self.causal:
            self.board.verdict = "infeasible"
        self.board.raise_bound(bound * self.reduced.objective_scale, self.causal)


class Guide:
    """Foretells what a causal rule can do, from a surveyed causal tree."""

    def __init__(self, reduced: Reduced, cells: TreeBound, plan: Floats, deadline: Deadline) -> None:
        self._reduced, self._plan, self.tree, best = reduced, plan, cells.tree, cells.best
        # Those of the most promising cells, the best first.
        self.ratios = cells.ratios(4)
        self._crossings, self._families, self._deadline = best.crossings, cells.families.copy(), deadline
        self._total_price = max(float(best.prices.sum()), 1e-3)
        self._scheduler = self._new_scheduler()

    def _new_scheduler(self) -> Scheduler:
        forks = Forks(replace(self.tree, is_cautious=True), self._crossings, self._families.copy())
        return Scheduler(forks, self._plan, self._total_price, self._deadline)

    @staticmethod
    def of(whole: Reduced, bound: Bound, deadline: Deadline) -> Guide | None:
        """`bound` has been surveyed. A rule holds whole recourse values fixed, so here they are first-stage."""
        columns = whole.problem.columns
        is_held = columns.integer & (columns.stage == Stage.RECOURSE)
        if is_held.any() or not bound.causal:
            held = replace(columns, stage=np.where(is_held, int(Stage.FIRST), columns.stage))
            private = Board(bound.board.options, bound.board.sign, 0.0)
            bound = Bound(
                replace(whole, problem=replace(whole.problem, columns=held)), True, private, deadline
            )
            if bound.cells is not None:
                bound.refine(SAMPLED, bound.board.sign * np.inf)
        plan = bound.cells.best.plan if bound.cells else None
        return (
            None if plan is None or bound.cells is None else Guide(bound.reduced, bound.cells, plan, deadline)
        )

    @property
    def needed(self) -> frozenset[str]:
        """The families of rows that have held the tree back, and so will hold a rule back too."""
        return frozenset(
            family_names(self.tree.stage, self.tree.times)[self._scheduler.forks.families].tolist()
        )

    def shape(self, ratios: Floats) -> Floats:
        """A plan, in the original columns, whose signal may move by these shares of its range in a step."""
        plan, shaping = self._plan.copy(), self.tree.stage.shaping
        plan[shaping] = self.tree.signal.with_ratios(plan[shaping], ratios)
        return self._reduced.original_plan(plan)

    def ratios_of(self, shape: Floats) -> Floats:
        return self.tree.signal.ratios(self._reduced.reduced_plan(shape)[self.tree.stage.shaping])

    def whole_values(self, tell: Callable[[str], None]) -> list[Floats]:
        """Ever better ones, in the original columns. Over a day or two, a search from another start has the other core."""
        if not self.tree.stage.first.integer.any():
            return [self._reduced.original_plan(self._plan)]
        one, other = list[tuple[float, Floats]](), list[tuple[float, Floats]]()
        has_rival = self._scheduler.has_long_set and self.tree.last <= DAYS
        side_by_side(
            lambda: one.extend(self._scheduler.search(tell, is_steady=has_rival)),
            lambda: other.extend(self._new_scheduler().search(lambda _: None) if has_rival else ()),
        )
        return [
            self._reduced.original_plan(plan) for _, plan in sorted([*one, *other], key=lambda pair: -pair[0])
        ]

    def best_plan(
        self, values: Floats, ratios: Floats | None, is_even: bool = False
    ) -> tuple[Floats, tuple[Limit, ...]]:
        """For some whole values, with given ratios, equal ones or any; in the original columns, with its limits."""
        signal, forms = self.tree.signal, []
        if ratios is not None:
            rates = zip((signal.rise, signal.fall), ratios, strict=True)
            forms = [rate - ratio * (signal.high - signal.low) for rate, ratio in rates if rate is not None]
        elif is_even and signal.rise is not None and signal.fall is not None:
            forms = [signal.rise - signal.fall]
        plan, limits = self._scheduler.best_plan(self._reduced.reduced_plan(values), forms)
        return self._reduced.original_plan(plan), limits

    def scaled(self, plan: Floats, share: float) -> Floats:
        """A plan in the original columns, with its signal's range and rates scaled about the middle of the range."""
        own, shaping = self._reduced.reduced_plan(plan), self.tree.stage.shaping
        own[shaping] = self.tree.signal.scaled(own[shaping], share)
        return self._reduced.original_plan(own)
