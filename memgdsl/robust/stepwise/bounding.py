"""Branches over how fast a signal may cross its range, with a tree of scenarios to bound each cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.storing import StoreSearch
from memgdsl.robust.stepwise.switches import Switches
from memgdsl.robust.stepwise.trees import Tree
from memgdsl.robust.stepwise.whole_tree import WholeTree

_LONGEST_SPLIT = 30
_MOST_PASSES = 40
_NODES = 30
# A bound that three passes have moved by less than this share is taken as final.
_STALLED = 3e-4
# Without budgets, the other cells are taken this share further than need be. That mostly saves a second search.
_FURTHER = 0.04
SAMPLED, FULL = 1, 2


@dataclass
class Cell:
    crossings: tuple[Crossing, Crossing]
    bound: float = -np.inf
    plan: Floats | None = None
    # How thoroughly it has been bounded: by `SAMPLED` forks, by a `FULL` tree, and beyond that with whole values.
    effort: int = 0
    # The prices of its forks, added up by trunk.
    prices: Floats = field(default_factory=lambda: np.zeros(0))
    relaxation: Relaxation | None = None
    is_sampled: bool = False
    history: tuple[float, ...] = ()
    # The two searches with whole values whole, and what each last aimed at.
    whole: WholeTree | None = None
    switches: StoreSearch | None = None
    aims: dict[object, Aim | None] = field(default_factory=dict)
    # The better plan that `whole` had met when its last search ended.
    whole_plan: tuple[float, Floats] | None = None

    def searched(self, search: WholeTree | StoreSearch, aim: Aim, cutoff: float) -> float:
        """The cutoff for the other cells, which need be bounded no further than this one could be."""
        self.relaxation = None
        self.note(search, aim, search.bound(replace(aim, cutoff=cutoff)))
        return min(cutoff, self.bound)

    def note(self, search: WholeTree | StoreSearch, aim: Aim, bound: float) -> None:
        self.aims[search], self.bound = aim, max(self.bound, bound)
        if isinstance(search, WholeTree):
            self.whole_plan = search.better_plan

    def better_plans(self, every: bool) -> list[tuple[float, Floats]]:
        """Values and first stages that its searches have met, and that beat those they were given."""
        found = [self.whole_plan] if self.whole_plan else []
        if self.switches:
            # Where the stricter tree has judged the first plan, a second of these may be as good.
            rival = self.whole.value if self.whole else -np.inf
            found += self.switches.better_plans(rival)[
                : None if every else 1 + (rival > self.switches.start_value)
            ]
        return found


class TreeBound:
    def __init__(self, tree: Tree, deadline: Deadline) -> None:
        self.tree, self.deadline, signal = tree, deadline, tree.signal
        self.full_tree = tree
        self.families = np.zeros(int(tree.times.family.max(initial=0)) + 1, dtype=bool)
        up, down = (
            Crossing(1, 1)
            if rate is None
            else Crossing(1 + self._is_positive(signal.high - signal.low - rate), np.inf)
            for rate in (signal.rise, signal.fall)
        )
        self.cells = [Cell((up, down))]
        self.is_valid = all(rate is None or self._is_positive(rate) for rate in (signal.rise, signal.fall))

    def _is_positive(self, form: Floats) -> bool:
        """Whether the first stage's own rows keep a form from falling below zero."""
        program, stage = Program(), self.tree.stage
        plan = replace(stage, cost=0 * stage.cost, constant=0.0).add_first_stage(program)
        program.set_integer(plan, False)
        program.set_costs(stage.shaping, form[:-1])
        return bool(program.solve(self.deadline).objective + form[-1] >= -1e-9)

    @property
    def best(self) -> Cell:
        return min(self.cells, key=lambda cell: cell.bound)

    def ratios(self, count: int) -> list[Floats]:
        """Those of the most promising cells."""
        cells = sorted(self.cells, key=lambda cell: cell.bound)
        return [
            self.tree.signal.ratios(cell.plan[self.tree.stage.shaping])
            for cell in cells
            if cell.plan is not None and cell.prices.size
        ][:count]

    def refine(self, effort: int, cutoff: float, report: Callable[[], None]) -> None:
        """Work on whichever cell holds the bound, until that one has had this effort or the bound reaches `cutoff`."""
        while (cell := self.best).bound < cutoff:
            wide = self._wide_sides(cell)
            if wide and (
                cell.effort >= min(effort, FULL)
                or (len(self.cells) < 4 and any(cell.crossings[i].least <= 2 for i in wide))
            ):
                self._split(cell, wide[0])
            elif cell.effort >= effort:
                return
            elif cell.effort < FULL:
                self._tighten(cell, effort)
                if not cell.is_sampled and not self.tree.is_small:
                    self._see_through(cell, cutoff, report)
            else:
                self._branch(cell, effort, cutoff)
            report()

    def _wide_sides(self, cell: Cell) -> list[int]:
        """The crossings that are worth splitting, the quicker first."""
        sides = sorted(range(2), key=lambda i: cell.crossings[i].least)
        return [
            i
            for i in sides
            if cell.crossings[i].least < min(0.9 * cell.crossings[i].most, self.tree.last, _LONGEST_SPLIT)
        ]

    def refine_whole(self, plan: Floats, aim: Aim, report: Callable[[], None]) -> None:
        """For a short horizon: with whole values whole, given good ones."""
        cutoff = aim.cutoff
        self.refine(FULL, cutoff, report)
        while (cell := self.best).bound < cutoff and cell.aims.get(cell.whole) != aim:
            cutoff = cell.searched(self.whole_tree(cell, plan), aim, cutoff)
            report()
            self.refine(FULL, cutoff, report)

    def whole_tree(self, cell: Cell, plan: Floats) -> WholeTree:
        cell.whole = cell.whole or WholeTree(
            self.full_tree, cell.crossings, self.families, plan, self.deadline
        )
        return cell.whole

    def refine_switches(self, plan: Floats | None, aim: Aim, report: Callable[[], None]) -> None:
        """With the switches whole, given good ones if any are known."""
        cutoff = aim.cutoff
        for cell in self.cells if aim.looks < np.inf else ():
            # A search that has paused is worth making again.
            cell.aims = {search: None if own == aim else own for search, own in cell.aims.items()}
        while (
            (cell := self.best).bound < cutoff
            and (search := self.switch_search(cell))
            and cell.aims.get(search) != aim
        ):
            if plan is not None and search not in cell.aims:
                search.start_from(plan)
            further = cutoff if aim.has_budgets else min(aim.cutoff, cutoff + _FURTHER * abs(cutoff))
            cutoff = min(cutoff, cell.searched(search, aim, further))
            report()

    @cached_property
    def has_few_switches(self) -> bool:
        """Whether the first stage is a few switches and axes, over enough steps to make runs."""
        return self.tree.last > 2 and Switches(self.tree.stage).are_few

    def switch_search(self, cell: Cell) -> StoreSearch | None:
        if cell.switches is None and self.has_few_switches:
            pool = CutPool(self.full_tree, cell.crossings, self.families)
            cell.switches = StoreSearch(self.full_tree, pool, self.deadline)
        return cell.switches

    def _see_through(self, cell: Cell, cutoff: float, report: Callable[[], None]) -> None:
        """A full tree takes much memory, so one cell is finished with before the next begins."""
        enough = min(
            [cutoff, *(other.bound for other in self.cells if other.effort >= FULL and other is not cell)]
        )
        while cell.effort < FULL and cell.bound < enough:
            report()
            self._tighten(cell, FULL)
        if cell.relaxation is not None:
            cell.relaxation.forks.release()

    def drop_idle_trunks(self) -> None:
        """A few corners carry most of the prices, and without the others every pass is quicker."""
        if self.best.is_sampled and self.best.prices.size and not self.tree.is_small:
            self.tree = self.tree.with_fewer_trunks(self.best.prices)
            for cell in self.cells:
                cell.relaxation = None

    def _split(self, cell: Cell, side: int) -> None:
        self.cells.remove(cell)
        for part in cell.crossings[side].split():
            self.cells.append(
                Cell(
                    (part, cell.crossings[1]) if side == 0 else (cell.crossings[0], part),
                    cell.bound,
                    cell.plan,
                )
            )

    def _tighten(self, cell: Cell, effort: int) -> None:
        """One more pass over the cell's forks."""
        tree = self.tree
        if cell.relaxation is None:
            forks = Forks(tree, cell.crossings, self.families)
            cell.is_sampled = effort == SAMPLED and tree.last > 2 * len(tree.sampled_steps)
            bundles = [tree.sampled_steps] if cell.is_sampled else forks.bundles_over(1, tree.last)
            cell.relaxation, cell.history = (
                Relaxation(forks, bundles, np.zeros(tree.width), np.arange(tree.width)),
                (),
            )
            if cell.plan is not None:
                cell.relaxation.centre = tree.at_rest(cell.plan)
        relaxation = cell.relaxation
        found = relaxation.confirmed(relaxation.solve(self.deadline, 1), self.deadline)
        cell.bound = max(cell.bound, relaxation.proved_bound(found))
        if relaxation.proves(found):
            cell.plan, cell.prices = (
                relaxation.values[: len(tree.stage.first)].copy(),
                relaxation.pressure(found).sum(axis=0),
            )
        cell.history += (found.objective,)
        has_stalled = len(cell.history) > (6 if relaxation.centre is None else 12) and cell.history[
            -1
        ] - cell.history[-4] <= _STALLED * (10 if cell.is_sampled else 1) * abs(found.objective)
        if relaxation.is_settled or has_stalled or len(cell.history) >= _MOST_PASSES:
            cell.effort, cell.relaxation = (SAMPLED, None) if cell.is_sampled else (FULL, relaxation)

    def _branch(self, cell: Cell, effort: int, cutoff: float) -> None:
        """Bound the cell with its whole first-stage values whole."""
        relaxation, cell.effort = cell.relaxation, effort
        whole = np.flatnonzero(self.tree.stage.first.integer)
        if relaxation is None or not whole.size or cell.plan is None:
            return
        program = relaxation.bounding_program(whole, cutoff)
        program.configure(mip_max_nodes=_NODES * 10 ** (effort - FULL - 1), mip_rel_gap=2e-3)
        cell.bound = max(cell.bound, min(program.attempt(self.deadline).bound, cutoff))
