"""The jobs that try table rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Stage
from memgdsl.robust.stepwise import tabling
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.guide import Guide
from memgdsl.robust.stepwise.ladder import Trial
from memgdsl.robust.stepwise.rounds import Job
from memgdsl.robust.stepwise.tabling import GridAt
from memgdsl.robust.stepwise.whole_values import WholeValues


@dataclass(frozen=True)
class TableJobs:
    guide: Guide
    values: WholeValues

    def first(self, attempts: Attempts) -> None:
        """One with no memory is quick, and finds most of the rows that the others need."""
        self._without_memory(self.values.first(), attempts)

    def for_local(self, attempts: Attempts) -> None:
        self._without_memory(self.values.local, attempts)

    def _without_memory(self, candidates: Floats, attempts: Attempts) -> None:
        for values in candidates:
            plan, _ = self.guide.best_plan(values, None)
            if (grid := tabling.even_grid(self.guide.ratios_of(plan))) is None:
                continue
            design = attempts.ladder.design(plan, plan, RuleKind(grid=grid))
            attempts.fresh.append(Trial(design, needed=self.guide.needed))
            if attempts.at_once(design) < np.inf:
                return

    def for_best(self, grid_at: GridAt, memory: int = 2) -> Job:
        """For the whole values of the best rule so far."""

        def job(attempts: Attempts) -> None:
            if best := attempts.best:
                tabling.try_table(grid_at(self.guide.ratios_of(best.design.shape)), memory, 1, attempts)

        return job

    def first_untried(self, *grids_at: GridAt) -> Job:
        """As `for_best`, on the first of these grids that is new."""

        def job(attempts: Attempts) -> None:
            for grid_at in grids_at:
                if not attempts.fresh:
                    self.for_best(grid_at)(attempts)

        return job

    def for_better(self, rank: int, grid_at: GridAt) -> Job:
        """For the whole values that the guide has put at this rank. With none at all, those of the best rule serve."""

        def job(attempts: Attempts) -> None:
            if rank < len(ranked := self.values.better):
                self._for_plan(ranked[rank], grid_at, attempts)
            elif not rank:
                self.for_best(grid_at)(attempts)

        return job

    def for_thrifty(self, grid_at: GridAt) -> Job:
        def job(attempts: Attempts) -> None:
            for plan in self.values.thrifty:
                self._for_plan(plan, grid_at, attempts)

        return job

    def skewed(self, attempts: Attempts) -> None:
        """For the whole values of the best rule, whose ratios may have been held equal."""
        if best := attempts.best:
            self._for_plan(self.guide.best_plan(best.design.values, None)[0], tabling.skewed_grid, attempts)

    def for_bounded(self, bound: Bound, grid_at: GridAt) -> Job:
        """For better whole values that bounding has met by now."""

        def job(attempts: Attempts) -> None:
            for plan in self._with_best_recourse(bound.better_values(), attempts):
                if not attempts.fresh:
                    self._for_plan(self.guide.best_plan(plan, None)[0], grid_at, attempts)

        return job

    def for_vetted(self, bound: Bound, grid_at: GridAt) -> Job:
        """The same where a table is dear. A bound's plans mostly gain by unequal rates, which an even table cannot."""

        def job(attempts: Attempts) -> None:
            plans = self._with_best_recourse(bound.better_values(every=True), attempts)
            if plans and (best := attempts.best):
                for plan in self.guide.improvements(plans, best.design.values)[:1]:
                    self._for_plan(plan, grid_at, attempts)

        return job

    @staticmethod
    def _with_best_recourse(candidates: list[Floats], attempts: Attempts) -> list[Floats]:
        """A bound leaves the whole recourse relaxed, so they take that of the best rule."""
        if not (best := attempts.best):
            return []
        is_first = attempts.ladder.problem.columns.stage == Stage.FIRST
        return [
            np.where(is_first, own[: len(is_first)], best.design.values[: len(is_first)])
            for own in candidates
        ]

    def _for_plan(self, plan: Floats, grid_at: GridAt, attempts: Attempts) -> None:
        kind = RuleKind(2, grid=grid_at(self.guide.ratios_of(plan)))
        whole = np.flatnonzero(attempts.ladder.problem.columns.integer)
        tried = (one.design.values[whole] for one in attempts.known if one.design.kind == kind)
        if kind.grid and not any(np.allclose(values, plan[whole], atol=0.5) for values in tried):
            attempts.at_once(attempts.ladder.design(plan, plan, kind))
