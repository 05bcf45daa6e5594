"""What a tree of scenarios says of where to look for a good rule."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from memgdsl.matrices import Floats, Stage
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline, side_by_side
from memgdsl.robust.outcome import Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.bounding import SAMPLED, TreeBound
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.schedule import DAYS, Scheduler
from memgdsl.robust.stepwise.storing import StoreSearch
from memgdsl.robust.stepwise.switching import Plans
from memgdsl.robust.stepwise.timeline import family_names, whole_neighbours
from memgdsl.robust.stepwise.trees import Tree

# Margins and nodes of the searches on switches. The first are cut short, so that a first rule comes early.
_FIRST_SEARCHES = ((0.05, 10), (0.02, 150))
_LAST_MARGIN, _THRIFTY_MARGIN, _LAST_NODES = 0.01, 0.005, 1500
# The most looks at the stores' budgets in a search for plans.
_THRIFTY_LOOKS = 200
# How many of a search's plans are judged with their stores.
_JUDGED = 4
# And how many of those that bounding has met, at a time.
_VETTED = 2
# A plan is given up once the stores have taken more than this share from it.
_LITTLE = 0.1
# The share of its worth that a table loses against the tree, for each change of a whole value.
_CHANGE_LOSS = 0.002


def _worse_by_little(worth: float) -> float:
    return worth + _LITTLE * abs(worth)


class Guide:
    """Foretells what a causal rule can do, from a surveyed causal tree."""

    def __init__(self, reduced: Reduced, cells: TreeBound, plan: Floats, deadline: Deadline) -> None:
        self._reduced, self._plan, self.tree, best = reduced, plan, cells.tree, cells.best
        # Those of the most promising cells, the best first.
        self.ratios = cells.ratios(4)
        self._crossings, self._families, self._deadline = best.crossings, cells.families.copy(), deadline
        self._total_price = max(float(best.prices.sum()), 1e-3)
        self._scheduler, self._full_tree = self._new_scheduler(self.tree), cells.full_tree
        self._switch_search = partial(cells.switch_search, best)
        self._has_moved_windows = False
        # The judge's worth and plan for each set of whole values that it has seen.
        self._judgements: dict[bytes, tuple[float, Floats]] = {}
        # What the first values would be worth if the stores never ran low.
        self._first_hope = np.inf

    def _new_scheduler(self, tree: Tree) -> Scheduler:
        forks = Forks(replace(tree, is_cautious=True), self._crossings, self._families.copy())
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
        """Ever better ones, in the original columns."""
        if not self.tree.stage.first.integer.any():
            return [self._reduced.original_plan(self._plan)]
        tell("choosing the whole values")
        for margin, nodes in _FIRST_SEARCHES if self._scheduler.has_long_set else ():
            quick = partial(
                StoreSearch.plans, forms=self._even_forms, cutoff=np.inf, margin=margin, nodes=nodes
            )
            for value, plan in self._switchings(quick)[:_JUDGED]:
                worth, judged = self._scheduler.judged(plan, _worse_by_little(value))
                if worth < np.inf:
                    self._first_hope = value
                    return [self._reduced.original_plan(judged)]
        ranked = sorted(self._searched_locally(tell), key=lambda pair: -pair[0])
        return [self._reduced.original_plan(plan) for _, plan in ranked]

    def local_values(self) -> list[Floats]:
        """The best that a local search finds, unless one has been made. It sees the stores, so it may do better."""
        found = [] if self._has_moved_windows else list(self._scheduler.search(lambda _: None))
        self._scheduler.forks.release()
        return [self._reduced.original_plan(plan) for _, plan in found[-1:]]

    @cached_property
    def _judge(self) -> Scheduler:
        """With all trunks: those that were idle in the survey often tell good whole values from each other."""
        judge = self._new_scheduler(self._full_tree)
        for form in self._even_forms:
            judge.whole.add_form(form, 0.0)
        return judge

    def better_values(self, values: Floats) -> list[Floats]:
        """The best first, from a full search on the switches. Another core may call this."""
        switchings = self._switchings(
            lambda search: search.plans(self._even_forms, self._first_hope, _LAST_MARGIN, _LAST_NODES)
        )
        plan, stage = self._reduced.reduced_plan(values), self.tree.stage
        return self._ranked([*switchings[:_JUDGED], (float(stage.cost @ plan + stage.constant), plan)])

    def thrifty_values(self) -> list[Floats]:
        """The best first, from a search on the switches that counts the stores' energy. That takes far longer."""
        found = self._switchings(
            lambda search: search.judged_plans(self._even_forms, _THRIFTY_MARGIN, _LAST_NODES, _THRIFTY_LOOKS)
        )
        return self._ranked(found[:_JUDGED])

    def _ranked(self, candidates: list[tuple[float, Floats]]) -> list[Floats]:
        """Each comes after an objective that it is unlikely to beat."""
        found, best = [], np.inf
        for hope, plan in sorted(candidates, key=lambda pair: pair[0]):
            if hope < best:
                found.append(self._judged(plan, _worse_by_little(best)))
                best = min(best, found[-1][0])
        self._judge.forks.release()
        ranked = sorted((one for one in found if one[0] < np.inf), key=self._foretold)
        return [self._reduced.original_plan(plan) for _, plan in ranked]

    def _judged(self, plan: Floats, cutoff: float) -> tuple[float, Floats]:
        if (key := self._whole_part(plan)) not in self._judgements:
            self._judgements[key] = self._judge.judged(plan, cutoff)
        return self._judgements[key]

    def _whole_part(self, plan: Floats) -> bytes:
        return np.round(plan[self.tree.stage.first.integer]).astype(np.int64).tobytes()

    def improvements(self, candidates: list[Floats], values: Floats) -> list[Floats]:
        """Those that promise a better table than `values`, the best first. All are in the original columns."""
        present = self._judged(self._reduced.reduced_plan(values), np.inf)
        plans = [self._reduced.reduced_plan(one) for one in candidates]
        fresh = [plan for plan in plans if self._whole_part(plan) not in self._judgements]
        found = [self._judged(plan, present[0]) for plan in fresh[:_VETTED]]
        self._judge.forks.release()
        better = (one for one in found if self._foretold(one) < self._foretold(present))
        return [self._reduced.original_plan(plan) for _, plan in sorted(better, key=self._foretold)]

    def _foretold(self, judged: tuple[float, Floats]) -> float:
        worth, plan = judged
        earlier, later = whole_neighbours(self.tree.stage.first)
        changes = np.count_nonzero(np.round(plan[later] - plan[earlier]))
        return worth + (_CHANGE_LOSS * abs(worth) * changes if worth < np.inf else 0)

    @property
    def _even_forms(self) -> list[Floats]:
        """A table that takes as many steps up as down gives both rates the same size."""
        rise, fall = self.tree.signal.rise, self.tree.signal.fall
        return [] if rise is None or fall is None or len(set(self._crossings)) > 1 else [rise - fall]

    def _switchings(self, find: Callable[[StoreSearch], Plans]) -> Plans:
        is_apt = self.tree.stage.shaping.size and not self.tree.is_small and self.tree.last <= DAYS
        with suppress(Stalled):
            if is_apt and (search := self._switch_search()):
                return find(search)
        return []

    def _searched_locally(self, tell: Callable[[str], None]) -> list[tuple[float, Floats]]:
        """Over a day or two, a search from another start has the other core.

        Beyond, a large model keeps each whole value steady at first, so that a first rule comes early.
        """
        is_very_long = self._scheduler.has_long_set and self.tree.last > DAYS
        if is_very_long and not self.tree.is_small:
            return list(self._scheduler.search_steady())
        one, other = list[tuple[float, Floats]](), list[tuple[float, Floats]]()
        has_rival, self._has_moved_windows = self._scheduler.has_long_set and not is_very_long, True
        side_by_side(
            lambda: one.extend(self._scheduler.search(tell, is_steady=has_rival)),
            lambda: other.extend(self._new_scheduler(self.tree).search(lambda _: None) if has_rival else ()),
        )
        return [*one, *other]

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
