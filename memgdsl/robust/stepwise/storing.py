"""The searches on switches that judge plans with their stores: for a bound, or for the best plans."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.budgeting import BudgetSearch
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.polytopes import Region
from memgdsl.robust.stepwise.sieve import Lists
from memgdsl.robust.stepwise.switching import Part, Plans, Quest
from memgdsl.robust.stepwise.trees import Tree

# Other switches need another rule, so they must change the value by this share. A brief search pauses at the second.
_GAIN, _GREAT_GAIN = 2e-3, 6e-3
_LEADS = 4


class StoreSearch(BudgetSearch):
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        super().__init__(tree, pool, deadline)
        # The plans that searches for a bound have judged, but for the one they started from.
        self._met: Plans = []
        self._start: Floats | None = None
        self.start_value = np.inf
        self._needs_stores = False
        # The search pauses at a plan that is worth this, since a rule for it will ease the rest.
        self._good_news = -np.inf

    def start_from(self, plan: Floats) -> None:
        """Judge the switches of this plan before any others. Good ones save the search most of its work."""
        self._start = plan

    def bound(self, aim: Aim) -> float:
        least_cutoff = aim.cutoff if aim.is_closing else -np.inf
        is_brief = aim.is_closing and aim.looks < np.inf and self.value < np.inf
        best = min([self.value, *(value for value, _ in self._met)])
        self._good_news = best - _GREAT_GAIN * abs(best) if is_brief else -np.inf
        quest = Quest(
            aim.cutoff,
            aim.margin,
            is_for_bound=True,
            has_budgets=aim.has_budgets,
            least_cutoff=least_cutoff,
            looks=aim.looks,
        )
        return self._search(quest.short_of(self.value), aim.nodes)

    def judged_plans(self, forms: Sequence[Floats], margin: float, nodes: int, looks: int) -> Plans:
        """As `plans`, with the stores counted. The one that is best without them gives the first budgets."""
        hopes = self.plans(forms, np.inf, margin, nodes)
        self._quest = quest = Quest(np.inf, margin, forms, has_budgets=True, looks=looks)
        for hope, plan in hopes[:1]:
            self._note(self._judged(plan)[0])
            if hope < quest.cutoff:
                self._search(quest, nodes)
        self._release()
        return sorted(quest.plans, key=lambda pair: pair[0])

    def follow_leads(self) -> None:
        """Judge the most promising plans that the searches have passed over."""
        leads, self._leads = sorted(self._leads, key=lambda pair: pair[0]), []
        for plan in [plan for value, plan in leads if value < np.inf and self._is_allowed(plan)][:_LEADS]:
            trial = self._stores.judged(plan)
            self._met.append((trial.value, trial.plan))
        self._release()

    def _is_allowed(self, plan: Floats) -> bool:
        return not self.pool.switches.conflict(self.pool.switches.states_of(plan))

    def better_plans(self, rival: float) -> Plans:
        """Those that the search has met, the best first, if they beat the one it started from.

        That is worth no more than `rival`, where a stricter tree has judged it.
        """
        limit = max(self.start_value, rival)
        better = [(value, plan) for value, plan in self._met if value + _GAIN * abs(value) < limit]
        return sorted(better, key=lambda pair: pair[0])

    def _accept(self, value: float, plan: Floats) -> None:
        """Budgets slow the search, so they join it only once a path has beaten the first plan without them."""
        if self._start is not None and self._quest.is_for_bound:
            self.start_value, self._start = self._judged(self._start)[0], None
            self._note(self.start_value)
        elif self._quest.has_budgets:
            self._needs_stores = True
        else:
            super()._accept(value, plan)

    def _everywhere(self, region: Region, lists: Lists, point: Floats) -> list[Part] | None:
        if self._needs_stores and self._quest.has_budgets:
            return self._within_budgets(region, lists, point)
        return super()._everywhere(region, lists, point)

    def _judged(self, plan: Floats) -> tuple[float, list[int]]:
        found = super()._judged(plan)
        if self._quest.is_for_bound and self._start is None and self._is_allowed(plan):
            self._met.append(self._quest.plans[-1])
            if found[0] < self._good_news:
                self._quest.looks = 0
        return found
