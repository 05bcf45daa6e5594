"""The search on switches, with the stores' energy counted.

Each run has a form that its overdraft from the stores is at least. The least total along any path is concave in the
point, so its values at a region's corners give a cut on the region. A path that passes all cuts is judged with its
stores, which either confirms it or gives the prices for a new budget.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.chaining import Path, cheapest, flips, least_totals, parted, states_along
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.path_rows import Nearest, PathRows
from memgdsl.robust.stepwise.polytopes import Region
from memgdsl.robust.stepwise.sieve import Lists
from memgdsl.robust.stepwise.stores import Stores
from memgdsl.robust.stepwise.switching import (
    POINT_SLACK,
    REGION_SLACK,
    SERVED,
    Part,
    Quest,
    Rigour,
    SwitchSearch,
)
from memgdsl.robust.stepwise.trees import Tree

# What a path pays beside its overdrafts, for the square of each excess and for each flip. The first is likely to
# serve, and to suit a rule. The second shows why a region has not been ruled out.
_PRUDENT, _THRIFTY = (1.0, 0.05), (1e-3, 1e-4)
# A region is split unless a cut leaves less than this share of its size.
_SHRUNK = 0.7
# The most paths that the budgets are mixed against.
_MIXED = 5
# Other switches need another rule, so they must change the value by this share.
_GAIN = 2e-3
# The most by which the cutoff gives way at a time, as a share.
_LONGEST_STRIDE = 0.004
_THINNINGS, _THINNED_STEPS = 8, 4
# How often a path that passes the cuts, though it was judged worse, may give new budgets.
_PRESSES = 3


class StoreSearch(SwitchSearch):
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        super().__init__(pool, deadline)
        self._stores = Stores(tree, pool, deadline)
        # For each path that has been judged, the steps that held it back most.
        self._pressed: dict[bytes, list[int]] = {}
        # The best objective of a path that no cut rules out, which no bound can pass.
        self.value = np.inf
        # That of a path that has been judged, and its first stage.
        self._best = np.inf, np.zeros(0)
        self._start: Floats | None = None
        self._start_value = np.inf
        self._needs_stores = False

    def start_from(self, plan: Floats) -> None:
        """Judge the switches of this plan before any others. Good ones save the search most of its work."""
        self._start = plan

    def bound(self, aim: Aim) -> float:
        rigour = Rigour.WITH_STORES if aim.has_budgets else Rigour.AFTER_START
        quest = Quest(aim.cutoff, aim.margin, rigour, (), aim.cutoff if aim.is_closing else -np.inf)
        return self._search(quest.short_of(self.value), aim.nodes)

    def better_plan(self, rival: float = -np.inf) -> tuple[float, Floats] | None:
        """A value and a first stage that the search has met, if they beat those it started from.

        Those are worth no more than `rival`, where a stricter tree has judged them.
        """
        value = self._best[0]
        is_better = value + _GAIN * abs(value) < max(self._start_value, rival)
        return self._best if is_better and value < self._start_value else None

    @property
    def gain(self) -> float:
        """By how much the better plan beats the one that the search started from."""
        return self._start_value - self._best[0] if self.better_plan() and self._start_value < np.inf else 0.0

    def _release(self) -> None:
        super()._release()
        self._stores.release()
        self._pressed.clear()

    def _accept(self, value: float, plan: Floats) -> None:
        """Budgets slow the search, so they join it only once a path has beaten the first plan without them."""
        rigour = self._quest.rigour
        if self._start is not None and rigour in (Rigour.AFTER_START, Rigour.WITH_STORES):
            self._start_value, self._start = self._judged(self._start)[0], None
            self._note(self._start_value)
        elif rigour == Rigour.WITH_STORES:
            self._needs_stores = True
        else:
            super()._accept(value, plan)

    def _everywhere(self, region: Region, lists: Lists, point: Floats) -> list[Part] | None:
        if self._needs_stores and self._quest.rigour == Rigour.WITH_STORES:
            return self._within_budgets(region, lists, point)
        return super()._everywhere(region, lists, point)

    def _within_budgets(self, region: Region, lists: Lists, point: Floats) -> list[Part]:
        overdrawn: list[tuple[Path, PathRows]] = []
        while (left := self._left(region, lists, self._steps, self._steps)) is not None:
            forms, size = self._stores.overdrafts(left, point), region.size
            if (smaller := self._affordable(region, left, forms)) is None:
                break
            region = smaller
            for chained in self._drawing_paths(left, forms, point, _PRUDENT, _THRIFTY):
                path, is_unbroken = chained
                if not path:
                    return self._halved(region, lists, 0.0)
                near = (rows := self._rows(path, left)).nearest(region, self._deadline)
                if near.excess <= SERVED:
                    break
            point, has_shrunk = near.point, region.size < _SHRUNK * size
            if near.excess <= SERVED:
                if self._learnt(path, rows, point) or self._thinned(path, left, point):
                    return [(0.0, region, lists)]
                is_sure = is_unbroken and all(runs.is_complete for runs in left.values())
                if self._stores.learn(path, point):
                    overdrawn = []
                elif found := (path, left) if is_sure else self._mended(point):
                    self._try(*found)
                    return [(0.0, region, lists)]
                else:
                    return self._narrowed(region, lists, near, False)
            elif near.sum_prices.any():
                overdrawn = [*overdrawn[-_MIXED * has_shrunk :], (path, rows)]
                overdrafts = np.array([one.sums_at(point) for _, one in overdrawn])
                least, shares = self._stores.weigh_against(overdrafts)
                if not has_shrunk and least <= SERVED:
                    mixed = [one for one, _ in overdrawn]
                    if branches := parted(lists, mixed, shares, self._stores.weighted_steps):
                        return [(near.excess, region, own) for own in branches]
                if not has_shrunk and (
                    least <= SERVED or len(overdrawn) > (2 if len(near.rows.step) else _MIXED)
                ):
                    return self._narrowed(region, lists, near, least <= SERVED)
            elif not has_shrunk:
                return self._split(region, lists, near)
        return []

    def _thinned(self, path: Path, left: Lists, point: Floats) -> bool:
        """A step with too many runs to list draws nothing. Mostly it just lacks cuts, so unlikely runs are tried there."""
        crowded, is_new = [step for step in path if not left[step].is_complete], False
        for _ in range(_THINNINGS):
            sieve, unlikely = self._sieve(point[None], POINT_SLACK), Path()
            for step in crowded[:: 1 + len(crowded) // _THINNED_STEPS]:
                if len(runs := sieve.steady(step).states):
                    unlikely[step] = runs[np.bitwise_count(runs[:, 1] ^ path[step][1]).argmax()]
            if not self.pool.learn(unlikely, point, self._deadline):
                break
            is_new = True
        return is_new

    def _narrowed(self, region: Region, lists: Lists, near: Nearest, is_mixed: bool) -> list[Part]:
        """A mix of paths may serve where none does alone. So the cutoff gives way to a region that is small already."""
        if near.excess > SERVED and len(parts := self._split(region, lists, near)) > 1:
            return parts
        quest = self._quest
        stride = min(quest.margin, _LONGEST_STRIDE) * max(abs(quest.cutoff), 1.0)
        if np.abs(self._cost) @ np.ptp(region.corners, axis=0) > stride * (0.5 if is_mixed else 0.05):
            return self._halved(region, lists, near.excess)
        quest.cutoff -= stride
        return [(near.excess, region, lists)]

    @staticmethod
    def _affordable(region: Region, left: Lists, forms: dict[int, Floats]) -> Region | None:
        corners = np.column_stack([region.corners, np.ones(len(region.corners))])
        totals = least_totals(left, {step: own @ corners.T for step, own in forms.items()}) - REGION_SLACK
        if totals.min() > 0:
            return None
        slope = np.linalg.lstsq(corners, totals, rcond=None)[0][:-1]
        return region.cut(slope, (region.corners @ slope - totals).max())

    def _drawing_paths(
        self, left: Lists, forms: dict[int, Floats], point: Floats, *tariffs: tuple[float, float]
    ) -> Iterator[tuple[Path, bool]]:
        amounts = {
            step: (
                forms[step] @ np.append(point, 1),
                runs.excess(self.pool.switches, self.pool.terms[step], point) ** 2,
                flips(runs.states),
            )
            for step, runs in left.items()
            if len(runs.states)
        }
        for tariff in tariffs:
            yield cheapest(left, {step: np.dot((1, *tariff), own) for step, own in amounts.items()})

    def _rows(self, path: Path, left: Lists) -> PathRows:
        return replace(self.pool.along(path), sums=self._stores.along(path, left))

    def _mended(self, point: Floats) -> tuple[Path, Lists] | None:
        """In place of a path that is broken, or whose draws are not all counted: the best at a point alone.

        Gives that path if it serves there, and the runs that are left there.
        """
        left = self._sieved(self._sieve(point[None], POINT_SLACK), {}, self._steps, self._steps)
        if isinstance(left, range):
            self._watch(left)
            return None
        path, _ = next(self._drawing_paths(left, self._stores.overdrafts(left, point), point, _THRIFTY))
        excess = self._rows(path, left).nearest(Region.box(point, point), self._deadline).excess
        return (path, left) if path and excess <= POINT_SLACK + REGION_SLACK else None

    def _try(self, path: Path, left: Lists) -> None:
        """Learn at a path's best point, and then judge it. If it passes the cuts even so, it counts for what they allow."""
        states, presses = states_along(path, self._steps.stop).tobytes(), _PRESSES
        while region := self._box.cut(self._cost, self._cutoff):
            rows = self._rows(path, left)
            if (excess := rows.nearest(region, self._deadline).excess) > POINT_SLACK + REGION_SLACK:
                return
            value, plan, point = self._best_of(path, rows, excess)
            pressed = {step: path[step] for step in self._pressed.get(states, ()) if step in path}
            if (
                self.pool.learn(pressed, point, self._deadline)
                or self._learnt(path, rows, point)
                or self._stores.learn(path, point)
            ):
                continue
            if states in self._pressed:
                if (presses := presses - 1) >= 0 and self._stores.press(plan):
                    continue
                self._note(value)
                return
            value, self._pressed[states] = self._judged(plan)
            if value <= self._quest.cutoff:
                self._note(value)
                return

    def _judged(self, plan: Floats) -> tuple[float, list[int]]:
        value, pressed = self._stores.judged(plan)
        self._best = min(self._best, (value, plan), key=lambda pair: pair[0])
        return value, pressed

    def _note(self, value: float) -> None:
        self.value = min(self.value, value)
        self._quest.short_of(value)
