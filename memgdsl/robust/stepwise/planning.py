"""Closes the gap from both sides at once: rules on one core, and bounds or other rules on the other.

The two sides meet after each round, and neither reads what the other finds within one. So the answer does
not depend on which is faster.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from memgdsl.matrices import Floats, Problem, Stage
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import Deadline, OutOfTime, side_by_side
from memgdsl.robust.memory import give_back_memory
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise import bending, ratio_search, tabling
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.bounding import FULL, SAMPLED, Aim
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.guide import Guide
from memgdsl.robust.stepwise.ladder import Design, Ladder, Trial
from memgdsl.robust.stepwise.schedule import DAYS, SHORT
from memgdsl.robust.stepwise.timeline import changes
from memgdsl.robust.table import Grid

_SMALL_MEMORY = 3
# Shares of the set that the tree foretells: those that the first sweep tries in turn, and where later ones start.
_FIRST_SHARES, _LATER_SHARE, _SHARE_STEP = (0.85, 0.7, 0.4, 0.05), 0.9, 0.017
# How near the value of the chosen whole values their bound is first taken: as a share of that value, or of the
# wanted gap. Only if that would close the gap is it taken nearer, since the search grows fast.
_FIRST_MARGIN, _MARGIN_SHARE, _LAST_MARGIN = 0.007, 0.35, 0.001
_FIRST_NODES, _LAST_NODES = 1000, 10_000
_SWITCH_MARGIN, _SWITCH_NODES = 0.005, 5000
GridAt = Callable[[Floats], Grid | None]
Job = Callable[[Attempts], object]


def _rest(_: Attempts) -> None:
    """The job of a core that has none."""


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
    _trials: list[Trial] = field(default_factory=list)
    _guide: Guide | None = None
    _ladder: Ladder = field(init=False)
    _bound: Bound = field(init=False)
    # The bound that would meet the gap, as it stood when this round began.
    _closing_bound: float = field(init=False)
    # The plan that scenarios gave where there is no guide, and the one whose whole values the rules use.
    _surveyed_plan: Floats | None = None
    _chosen: Floats = field(default_factory=lambda: np.zeros(0))
    # The shares of its range that the tree expects the signal to move by, for those whole values.
    _ratios: Floats = field(init=False)

    def run(self) -> None:
        # A table's dense blocks are too small to gain from threads, and the other core has work of its own.
        with threadpool_limits(1, "blas"):
            self._run_rounds()

    def _run_rounds(self) -> None:
        self.board.tell("bounding by scenarios")
        side_by_side(self._prepare_rules, self._survey)
        guide, is_short = self._guide, self._ladder.last <= SHORT
        if guide is None:
            self._round(self._first_rule_unguided, self._bounding(FULL))
            self._round(bending.finer_rule, self._bounding(FULL + 1))
        elif not guide.tree.stage.shaping.size:
            self._round(partial(self._first_rule, guide), self._bounding(FULL))
            self._round(bending.finer_rule, self._bounding(FULL + is_short))
        elif guide.tree.is_small:
            self._close_small(guide)
        elif is_short:
            self._close_short(guide)
        else:
            self._close_long(guide)

    def _close_small(self, guide: Guide) -> None:
        """Rules are quick here, so many are tried, and the bound waits until it knows how far it must go."""
        is_short, ratios = self._ladder.last <= SHORT, guide.ratios[0]
        self._round(partial(self._first_rule, guide), _rest)
        self._round(*(partial(tabling.climb, ratios, _SMALL_MEMORY, stride) for stride in (1, -1)))
        self._round(_rest, self._bounding(FULL))
        if is_short or ratios.min() >= 0.5:
            grids = tabling.even_grid(ratios), tabling.skewed_grid(ratios)
            self._round(*(partial(tabling.try_table, grid, 2, 1) for grid in grids))
        for search, other in (
            (partial(ratio_search.scan, guide), tabling.remember_more),
            (partial(ratio_search.climb, guide, tries=6), self._bounding(FULL + is_short)),
            (ratio_search.enrich, self._bounding(FULL + 2 * is_short)),
            (partial(ratio_search.climb, guide, tries=12), _rest),
            (ratio_search.enrich, _rest),
        ):
            self._round(partial(_without_tables, search), other)

    def _close_short(self, guide: Guide) -> None:
        """Tables of ever more detail. Where none with a memory fits, rules that bend take their place."""
        margin = max(_FIRST_MARGIN, _MARGIN_SHARE * self.board.wanted_gap)
        branching, closing = (
            self._branching(margin, _FIRST_NODES),
            self._branching(_LAST_MARGIN, _FIRST_NODES, True),
        )
        self._round(partial(self._first_table, guide), self._bounding(FULL))
        self._round(partial(self._table, tabling.even_grid, 2), branching)
        self._round(partial(self._table_for_branched_values, guide), _rest)
        if self._lacks_table():
            self._bend(guide)
        else:
            self._round(partial(self._table, tabling.skewed_grid, 2), closing)
            self._round(partial(self._table, tabling.even_grid, 3), partial(self._find_better_values, guide))
            self._round(partial(self._table_for_switched_values, guide), self._switching(_SWITCH_MARGIN))
        for job in (
            branching,
            closing,
            self._switching(_LAST_MARGIN, True),
            self._branching(_LAST_MARGIN, _LAST_NODES, True),
        ):
            self._round(job, _rest)

    def _close_long(self, guide: Guide) -> None:
        """A table takes minutes here, so one with a memory is tried only for the best whole values."""
        self._whole_values(guide)
        first, closing = partial(self._first_table, guide), self._switching(_LAST_MARGIN, True)
        best, second = (partial(self._table_for_ranked_values, guide, rank) for rank in range(2))
        if self._ladder.last > DAYS:
            self._round(first, _rest)
            self._round(best, _rest)
            if self._lacks_table():
                self._bend(guide)
            return
        has_few = self._bound.has_few_switches
        self._round(
            partial(self._first_table_and_local_values, guide), partial(self._find_better_values, guide)
        )
        self._round(partial(self._rank_values, guide), _rest)
        self._round(best, self._switching(_SWITCH_MARGIN) if has_few else self._bounding(FULL))
        if self._lacks_table():
            self._bend(guide)
        else:
            self._round(second, closing)
        self._round(closing, _rest)
        self._round(self._bounding(FULL), _rest)

    def _lacks_table(self) -> bool:
        best = Attempts(self._ladder, self._trials, None).best
        return best is None or (best.design.kind.memory == 1 and self._ladder.last <= DAYS)

    def _first_table(self, guide: Guide, attempts: Attempts) -> None:
        """One with no memory is quick, and finds most of the rows that the others need."""
        for values in self._whole_values(guide)[::-1]:
            plan, _ = guide.best_plan(values, None)
            self._ratios = guide.ratios_of(plan)
            if (grid := tabling.even_grid(self._ratios)) is None:
                continue
            design = Design(self._ladder.with_whole_values(values), plan, RuleKind(grid=grid))
            attempts.fresh.append(Trial(design, needed=guide.needed))
            if attempts.at_once(design) < np.inf:
                self._chosen = values
                return

    def _table_for_switched_values(self, guide: Guide, attempts: Attempts) -> None:
        for values in self.board.notes.get("better values", np.zeros(0))[:1]:
            self._table_for_other_values(guide, values, tabling.even_grid, attempts)

    def _table_for_branched_values(self, guide: Guide, attempts: Attempts) -> None:
        if (values := self._bound.better_values()) is not None and attempts.best:
            columns = self.problem.columns
            values = np.where(
                columns.stage == Stage.FIRST, values[: len(columns)], self._chosen[: len(columns)]
            )
            self._table_for_other_values(guide, values, tabling.nearest_grid, attempts)

    def _table_for_other_values(
        self, guide: Guide, values: Floats, grid_at: GridAt, attempts: Attempts
    ) -> None:
        whole = np.flatnonzero(self.problem.columns.integer)
        if not attempts.best or (np.abs(values[whole] - self._chosen[whole]) > 0.5).any():
            self._table_for(values, guide.ratios_of(guide.best_plan(values, None)[0]), grid_at, attempts)

    def _find_better_values(self, guide: Guide, _: Attempts) -> None:
        if "better values" not in self.board.notes and self._ladder.whole.size:
            for values in self._whole_values(guide)[-1:]:
                self.board.notes["better values"] = np.array(guide.better_values(values)[:2])

    def _first_table_and_local_values(self, guide: Guide, attempts: Attempts) -> None:
        self._first_table(guide, attempts)
        if "local values" not in self.board.notes and self._ladder.whole.size:
            self.board.notes["local values"] = np.array(guide.local_values())

    def _rank_values(self, guide: Guide, _: Attempts) -> None:
        notes = self.board.notes
        if len(local := notes.get("local values", ())):
            ranked = guide.ranked([*notes.get("better values", np.zeros(0))[:1], *local])
            notes |= {"better values": np.array(ranked), "local values": np.zeros(0)}

    def _table_for_ranked_values(self, guide: Guide, rank: int, attempts: Attempts) -> None:
        ranked = self.board.notes.get("better values", ())
        if rank < len(ranked):
            self._table_for(ranked[rank], guide.ratios_of(ranked[rank]), tabling.even_grid, attempts)
        elif not rank:
            self._table(tabling.even_grid, 2, attempts)

    def _table_for(self, values: Floats, ratios: Floats, grid_at: GridAt, attempts: Attempts) -> None:
        before = attempts.best.worth if attempts.best else np.inf
        design = Design(self._ladder.with_whole_values(values), values, RuleKind(2, grid=grid_at(ratios)))
        if design.kind.grid and attempts.at_once(design) < before:
            self._chosen, self._ratios = values, ratios

    def _table(self, grid_at: GridAt, memory: int, attempts: Attempts) -> None:
        if attempts.best:
            tabling.try_table(grid_at(self._ratios), memory, 1, attempts)

    def _bend(self, guide: Guide) -> None:
        tables, self._trials = self._trials, [one for one in self._trials if not one.design.kind.grid]
        self._round(partial(self._first_rule, guide), _rest)
        if self._ladder.last <= SHORT:
            self._round(
                partial(bending.bent_rule, guide, self._chosen, True),
                partial(bending.bent_rule, guide, self._chosen, False),
            )
            self._round(bending.finer_rule, partial(bending.less_bent_rule, guide))
        else:
            self._widen_by_windows(guide)
        self._trials += tables

    def _round(self, one: Job, other: Job) -> None:
        if not self.board.is_done:
            self.deadline.check()
            give_back_memory()
            self._closing_bound = self.board.closing_bound
            sides = [Attempts(self._ladder, self._trials, self.board.bound) for _ in range(2)]
            side_by_side(partial(one, sides[0]), partial(other, sides[1]))
            self._trials = [*self._trials, *sides[0].fresh, *sides[1].fresh]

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
        self._surveyed_plan = self.free.last_plan

    def _bounding(self, effort: int) -> Job:
        def job(_: Attempts) -> None:
            with suppress(OutOfTime, Stalled):
                if self._bound.cells is None:
                    self.free.run(self.deadline.share(0.3), exact=False, rounds=2 * 3 ** (effort - 1))
                else:
                    if (note := f"bounded with effort {effort}") not in self.board.notes:
                        self._bound.refine(effort, self._closing_bound)
                        self.board.notes |= (
                            {} if self.board.is_done or not self.deadline.remaining else {note: np.zeros(0)}
                        )

        return job

    def _switching(self, margin: float, is_closing: bool = False) -> Job:
        return lambda _: self._bound.refine_switches(
            Aim(self._closing_bound, margin, _SWITCH_NODES, is_closing)
        )

    def _branching(self, margin: float, nodes: int, is_closing: bool = False) -> Job:
        def job(attempts: Attempts) -> None:
            if attempts.best:
                self._bound.refine_whole(self._chosen, Aim(self._closing_bound, margin, nodes, is_closing))

        return job

    def _design(self, values: Floats, shape: Floats) -> Design:
        """Gains are shared across runs of steps, but not where a whole value changes."""
        is_small = self._guide is not None and self._guide.tree.is_small
        kind = RuleKind(2, False, self._ladder.last if is_small else bending.SEGMENT)
        return Design(
            self._ladder.with_whole_values(values),
            shape,
            kind.untied_around(changes(self.problem.columns, values), 2),
        )

    def _whole_values(self, guide: Guide) -> Floats:
        if "whole values" not in self.board.notes:
            self.board.notes["whole values"] = np.array(guide.whole_values(self.board.tell)[-2:])
        return self.board.notes["whole values"]

    def _first_rule(self, guide: Guide, attempts: Attempts) -> None:
        ratios = bending.whole_steps(guide)
        is_long = (
            self._ladder.last > SHORT and not guide.tree.is_small and bool(guide.tree.stage.shaping.size)
        )
        for values in self._whole_values(guide)[::-1]:
            design, is_proved = self._design(values, guide.shape(ratios)), None
            if is_long:
                plan, limits = guide.best_plan(values, ratios)
                tries = (
                    attempts.by_windows(replace(design, shape=guide.scaled(plan, share)), limits)
                    for share in _FIRST_SHARES
                )
                is_proved = next((outcome for outcome in tries if outcome is not False), False)
            if is_proved or (is_proved is None and attempts.at_once(design) < np.inf):
                self._chosen = values
                return
        if self._ladder.whole.size and self._ladder.last <= SHORT:
            self._dive(guide.shape(ratios), attempts)

    def _first_rule_unguided(self, attempts: Attempts) -> None:
        """Take the whole values of the last plan that scenarios gave, or else search for them."""
        plan = self._surveyed_plan
        if plan is None and self.free.stage.shaping.size:
            return
        shape = np.zeros(len(self.problem.columns)) if plan is None else plan
        has_values = plan is not None or not self._ladder.whole.size
        if (
            not (has_values and attempts.at_once(self._design(shape, shape)) < np.inf)
            and self._ladder.whole.size
        ):
            self._dive(shape, attempts)

    def _dive(self, shape: Floats, attempts: Attempts) -> None:
        ladder = self._ladder
        for segment, nodes in (
            (ladder.last, 25),
            (bending.SEGMENT if ladder.last > bending.SEGMENT else 1, 6),
        ):
            with suppress(OutOfTime):
                values = ladder.choose_whole_values(shape, segment, nodes, self.deadline.share(0.4))
                if values is not None and attempts.at_once(self._design(values, shape)) < np.inf:
                    self._chosen = values
                    return

    def _widen_by_windows(self, guide: Guide) -> None:
        """Try two of the sets that the tree foretells at once, and then two more sizes of the one that did better."""
        first = Attempts(self._ladder, self._trials, None).best
        if first is None or first.swept is None or self.board.is_done:
            return
        design, even = (
            replace(first.design, kind=replace(first.design.kind, bends=True)),
            guide.best_plan(self._chosen, None, True),
        )
        ratios = bending.nearer_whole_steps(guide, guide.ratios_of(even[0]))
        tries = [
            (even, _LATER_SHARE),
            (guide.best_plan(self._chosen, ratios), _LATER_SHARE + 2 * _SHARE_STEP),
        ]
        proved = [False, False]

        def job(side: int, attempts: Attempts) -> None:
            (plan, limits), share = tries[side]
            proved[side] = bool(attempts.by_windows(replace(design, shape=guide.scaled(plan, share)), limits))

        self._round(partial(job, 0), partial(job, 1))
        if proved[1]:
            tries = [(tries[1][0], tries[1][1] + steps * _SHARE_STEP) for steps in (1, 2)]
        else:
            tries = [
                (even, _LATER_SHARE + (1 if proved[0] else -3) * _SHARE_STEP),
                (tries[1][0], _LATER_SHARE + proved[0] * _SHARE_STEP),
            ]
        self._round(partial(job, 0), partial(job, 1))
