"""Closes the gap from both sides at once: says which rules and which bounds are tried in each round."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from threadpoolctl import threadpool_limits

from memgdsl.matrices import Problem
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import Deadline, OutOfTime, side_by_side
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise import bending, gain_jobs, ratio_search, tabling
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.bound_jobs import BoundJobs
from memgdsl.robust.stepwise.bounding import FULL, SAMPLED
from memgdsl.robust.stepwise.gain_jobs import GainJobs
from memgdsl.robust.stepwise.guide import Guide
from memgdsl.robust.stepwise.ladder import Ladder
from memgdsl.robust.stepwise.rounds import Job, Rounds, rest
from memgdsl.robust.stepwise.schedule import DAYS, SHORT
from memgdsl.robust.stepwise.table_jobs import TableJobs
from memgdsl.robust.stepwise.tabling import coarse_grid, even_grid, nearest_grid, skewed_grid, tallied
from memgdsl.robust.stepwise.whole_values import WholeValues

_SMALL_MEMORY = 3
# The looks at the stores' budgets in each round of a day's closing search. Most gaps close within the first.
_BRIEF_LOOKS = (120, 120, 360, 360)


def _without_tables(job: Job, attempts: Attempts) -> None:
    job(attempts.without_tables())


@dataclass
class Planner:
    problem: Problem
    whole: Reduced
    free: Generation
    board: Board
    # Whether only a causal answer is wanted, so that the bound may be for causal recourse too.
    causal: bool
    deadline: Deadline
    _guide: Guide | None = None
    _ladder: Ladder = field(init=False)
    _bound: Bound = field(init=False)

    def run(self) -> None:
        # A table's dense blocks are too small to gain from threads, and the other core has work of its own.
        with threadpool_limits(1, "blas"):
            self.board.tell("bounding by scenarios")
            side_by_side(self._prepare_rules, self._survey)
            rounds = Rounds(self._ladder)
            bounds = BoundJobs(self._bound, self.free, rounds)
            if self._guide:
                _Guided(self._guide, rounds, bounds).run()
                return
            plan = self.free.last_plan
            has_shape = plan is not None or not self.free.stage.shaping.size
            rounds.run(partial(gain_jobs.first_unguided, plan) if has_shape else rest, bounds.relaxed(FULL))
            rounds.run(bending.finer_rule, bounds.relaxed(FULL + 1))

    def _prepare_rules(self) -> None:
        self._ladder = Ladder(self.problem, self.board, self.deadline)

    def _survey(self) -> None:
        self._bound = Bound(self.whole, self.causal, self.board, self.deadline)
        if self._bound.cells is not None:
            self._bound.refine(SAMPLED, self.board.closing_bound)
            self._guide = Guide.of(self.whole, self._bound, self.deadline)
        if self._guide is None and self.free.stage.shaping.size:
            with suppress(OutOfTime, Stalled):
                self.free.run(self.deadline.share(0.3), exact=False, rounds=12)


class _Guided:
    """The rounds for a problem that has a tree to guide them."""

    def __init__(self, guide: Guide, rounds: Rounds, bounds: BoundJobs) -> None:
        self._guide, self._rounds, self._bounds, self._last = guide, rounds, bounds, rounds.ladder.last
        self._values = values = WholeValues(guide, rounds.ladder)
        self._tables, self._gains = TableJobs(guide, values), GainJobs(guide, values)

    def run(self) -> None:
        if not self._guide.tree.stage.shaping.size:
            self._rounds.run(self._gains.first, self._bounds.relaxed(FULL))
            self._rounds.run(bending.finer_rule, self._bounds.relaxed(FULL + (self._last <= SHORT)))
        elif self._guide.tree.is_small:
            self._close_small()
        elif self._last <= SHORT:
            self._close_short()
        elif self._last <= DAYS:
            self._close_days()
        else:
            self._offer_for_longer()

    def _close_small(self) -> None:
        """Rules are quick here, so many are tried, and the bound waits until it knows how far it must go."""
        guide, run, relaxed = self._guide, self._rounds.run, self._bounds.relaxed
        is_short, ratios = self._last <= SHORT, guide.ratios[0]
        run(self._gains.first, rest)
        run(*(partial(tabling.climb, ratios, _SMALL_MEMORY, stride) for stride in (1, -1)))
        run(rest, relaxed(FULL))
        if is_short or ratios.min() >= 0.5:
            run(*(partial(tabling.try_table, grid_at(ratios), 2, 1) for grid_at in (even_grid, skewed_grid)))
        for search, other in (
            (partial(ratio_search.scan, guide), tabling.remember_more),
            (partial(ratio_search.climb, guide, tries=6), relaxed(FULL + is_short)),
            (ratio_search.enrich, relaxed(FULL + 2 * is_short)),
            (partial(ratio_search.climb, guide, tries=12), rest),
            (ratio_search.enrich, rest),
        ):
            run(partial(_without_tables, search), other)

    def _close_short(self) -> None:
        """Tables of ever more detail. Where none with a memory fits, rules that bend take their place."""
        run, tables, bounds = self._rounds.run, self._tables, self._bounds
        bounded = tables.for_bounded(bounds.bound, nearest_grid)
        closing = bounds.switching(is_closing=True)
        refined = tables.first_untried(
            tallied(nearest_grid, 2), tallied(coarse_grid, 3), tallied(even_grid, 3)
        )
        run(tables.first, bounds.relaxed(FULL))
        run(tables.for_best(skewed_grid), tables.for_best(tallied(even_grid, 2)))
        if self._lacks_table:
            self._gains.bend(self._rounds)
        run(rest, closing)
        run(bounded, rest)
        run(rest, closing)
        run(refined, bounds.prepare_branching)

        def look_further() -> None:
            run(rest, closing)
            run(rest, bounds.switching())
            run(rest, lambda _: bounds.bound.follow_leads())
            run(bounded, rest)
            run(refined, rest)
            run(rest, closing)

        # Either may be what closes the gap, and neither shows that early.
        bounds.branch_beside(look_further)
        for job in (bounds.branching(), bounds.branching(is_closing=True)):
            run(bounded, rest)
            run(rest, closing)
            run(refined, job)
        run(rest, closing)
        run(refined, self._values.search_switches)
        run(tables.for_better(0, tallied(even_grid, 2)), bounds.switching())
        run(tables.for_best(even_grid, 3), tables.for_best(tallied(even_grid, 3)))
        run(refined, closing)
        for job in (closing, bounds.branching(True), bounds.branching(), bounds.branching(True, 10)):
            run(bounded, rest)
            run(refined, job)
        run(tables.for_best(tallied(even_grid, 3), 3), closing)
        run(rest, closing)

    def _close_days(self) -> None:
        """A table takes a minute or more here, so one with a memory is tried only for the best whole values."""
        run, tables, bounds, values = self._rounds.run, self._tables, self._bounds, self._values
        closing, grid_at = bounds.switching(is_closing=True), tallied(even_grid, 3)
        values.first()
        run(tables.first, values.search_switches)
        run(
            tables.for_better(0, grid_at),
            bounds.ahead(values) if bounds.bound.has_few_switches else bounds.relaxed(FULL),
        )
        if self._lacks_table:
            run(tables.for_better(0, grid_at := even_grid), rest)
        if self._lacks_table:
            self._gains.bend(self._rounds)
        # A closing search that fails or lasts is mostly near better whole values. Their table eases the next one.
        # The two together could take more than 4 GB.
        vetted, briefly = tables.for_vetted(bounds.bound, grid_at), bounds.switching(True, _BRIEF_LOOKS[0])
        for looks in _BRIEF_LOOKS:
            run(rest, bounds.switching(True, looks))
            run(vetted, rest)
        for job in (
            tables.for_better(1, grid_at),
            values.search_thriftily,
            tables.for_thrifty(grid_at),
            tables.skewed,
        ):
            run(job, rest)
            run(rest, briefly)
            run(vetted, rest)
        for job in (closing, bounds.switching(), closing, bounds.relaxed(FULL)):
            run(rest, job)
            run(vetted, rest)

    def _offer_for_longer(self) -> None:
        """One job at a time, since each takes much memory."""
        tables, values = self._tables, self._values
        values.first()
        with_memory = tables.for_best(even_grid)
        for job in (tables.first, with_memory, values.search_locally, tables.for_local, with_memory):
            self._rounds.run(job, rest)
        if self._rounds.best is None:
            self._gains.bend(self._rounds)

    @property
    def _lacks_table(self) -> bool:
        best = self._rounds.best
        return best is None or best.design.kind.memory == 1
