"""Finds the best switching of a long first stage, and a bound on it, by branching on the few axes.

A search over the switches themselves would explode with the horizon. But for a small region of points, few runs of
switches pass a step's cuts, and a chain through the steps settles in linear time whether any path is left. A path
that falls short does so at a few cuts. The region is split at those, so that each part has lost the path.
"""

from __future__ import annotations

import heapq
import itertools
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.memory import give_back_memory
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.chaining import Path, cheapest, flips, linked, states_along
from memgdsl.robust.stepwise.cut_pool import CutPool
from memgdsl.robust.stepwise.path_rows import Nearest, PathRows
from memgdsl.robust.stepwise.polytopes import Region
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.sieve import Lists, Sieve

_TRIED_STEPS, _PASSES = 8, 6
_NODES_PER_TIDYING = 30
_ROUNDING = 1e-5
# By how much a run may break a cut: in a region, for a path to count as serving a point, and at that point.
# Each is more than the last, or else a sliver of points would be neither ruled out nor served.
REGION_SLACK, SERVED, POINT_SLACK = 0.005, 0.02, 0.025
_FLIP_COST = 1e-3
# A region, after how far it is from being served, and before the runs that are left for it.
Part = tuple[float, Region, Lists]
# Objectives and first stages.
Plans = list[tuple[float, Floats]]


@dataclass
class Quest:
    """One search: for objectives of at most `cutoff`, which then keeps a share `margin` ahead of the best."""

    cutoff: float
    margin: float
    # In the set's columns, and held at zero.
    forms: Sequence[Floats] = ()
    # Whether it is to give a bound, and not plans; and whether it may count the stores' energy.
    is_for_bound: bool = False
    has_budgets: bool = False
    # It pauses once its cutoff has fallen below this, or after so many looks at the budgets.
    least_cutoff: float = -np.inf
    looks: float = np.inf
    plans: Plans = field(default_factory=list)

    @property
    def is_paused(self) -> bool:
        return self.cutoff < self.least_cutoff or self.looks <= 0

    def short_of(self, value: float) -> Quest:
        if value < np.inf:
            self.cutoff = min(self.cutoff, value - self.margin * max(abs(value), 1.0))
        return self


@dataclass(frozen=True)
class _Frontier:
    """Any point of the box that beats the cutoff lies in a region of the queue."""

    cutoff: float
    box: Region
    queue: list[tuple[float, int, Region, Lists]]


class SwitchSearch:
    def __init__(self, pool: CutPool, deadline: Deadline) -> None:
        self.pool, self._deadline, tree = pool, deadline, pool.tree
        self._cost, self._steps = tree.stage.cost[pool.switches.axes], range(2, tree.last + 1)
        self._sampled = Relaxation(
            pool.forks[0], [tree.sampled_steps], np.zeros(tree.width), np.arange(tree.width)
        )
        self._cutoff_row = self._sampled.program.add_row(self._cost, pool.switches.axes)
        # How often each step has held a region back. The others are looked at only when these give way.
        self._watched = Counter(tree.sampled_steps)
        # The steps whose links have ruled out a point, and whose runs are therefore all listed.
        self._linking: set[int] = set()
        # Where the last search for a bound with budgets stopped. One that asks no more goes on from there.
        self._frontier: _Frontier | None = None
        self._order = itertools.count(0, -1)

    def plans(self, forms: Sequence[Floats], cutoff: float, margin: float, nodes: int) -> Plans:
        """Those that beat `cutoff` at their likeliest steps, the best first, with some forms in the set's columns at zero."""
        self._search(quest := Quest(np.inf, margin, forms).short_of(cutoff), nodes)
        return quest.plans[::-1]

    def _search(self, quest: Quest, nodes: int) -> float:
        """Gives a bound on the objective."""
        self._quest, frontier = quest, self._frontier
        if not (quest.is_for_bound and frontier and quest.cutoff <= frontier.cutoff):
            low, high = self._limits()
            if not (low <= high + _ROUNDING).all():
                return quest.cutoff
            if not np.isfinite(high - low).all():
                return -np.inf
            box = self._within_forms(Region.box(low - _ROUNDING, high + _ROUNDING))
            frontier = _Frontier(quest.cutoff, box, [(0.0, next(self._order), box, Lists())])
        self._box, queue = frontier.box, frontier.queue.copy()
        for node in range(1, nodes + 1):
            if not queue or quest.is_paused:
                break
            if not node % _NODES_PER_TIDYING:
                give_back_memory()
            for promise, part, lists in self._parts(*heapq.heappop(queue)[2:]):
                heapq.heappush(queue, (promise, next(self._order), part, lists))
        self._release()
        if quest.is_for_bound and quest.has_budgets:
            self._frontier = _Frontier(quest.cutoff, self._box, queue)
        least = min((float((region.corners @ self._cost).min()) for _, _, region, _ in queue), default=np.inf)
        return min(quest.cutoff, least + self.pool.tree.stage.constant)

    def _within_forms(self, box: Region) -> Region:
        for form, sign in itertools.product(self._quest.forms, (1, -1)):
            weights = np.zeros(len(self._cost))
            weights[np.isin(self.pool.switches.axes, self.pool.tree.stage.shaping)] = sign * form[:-1]
            box = box.cut(weights, SERVED - sign * form[-1]) or box
        return box

    def _release(self) -> None:
        self.pool.release()

    @property
    def _cutoff(self) -> float:
        """The most that a point may cost."""
        return self._quest.cutoff - self.pool.tree.stage.constant

    def _limits(self) -> tuple[Floats, Floats]:
        sampled, axes, ends = self._sampled, self.pool.switches.axes, []
        sampled.program.set_limits(self._cutoff_row, -np.inf, self._cutoff)
        for sign, axis in itertools.product((1, -1), axes):
            sampled.set_objective(sign * (np.arange(self.pool.tree.width) == axis).astype(float))
            ends.append(sign * sampled.bound(self._deadline, _PASSES))
        return np.array(ends[: len(axes)]), np.array(ends[len(axes) :])

    def _sieve(self, corners: Floats, slack: float) -> Sieve:
        return Sieve(self.pool.switches, self.pool.terms, corners, slack)

    def _sieved(
        self, sieve: Sieve, lists: Lists, steps: Iterable[int], in_full: Container[int]
    ) -> Lists | range:
        """The runs that are left at these steps, or else some steps that no path gets through."""
        left = Lists()
        for step in sorted(steps, key=lambda step: -self._watched[step]):
            runs = sieve.kept(step, lists[step]) if step in lists else sieve.steady(step)
            if not runs.is_complete and (step in in_full or not len(runs.states)):
                runs = sieve.all_runs(step)
            if runs.is_complete and not len(runs.states):
                return range(step, step + 1)
            left[step] = runs
        return linked(left)

    def _path(self, lists: Lists, point: Floats) -> tuple[Path, bool]:
        """One that comes near to serving a point."""
        pool = self.pool
        return cheapest(
            lists,
            {
                step: runs.excess(pool.switches, pool.terms[step], point) ** 2
                + _FLIP_COST * flips(runs.states)
                for step, runs in lists.items()
            },
        )

    def _watch(self, steps: range) -> None:
        self._watched.update(steps if len(steps) == 1 else set(steps) - set(self._watched))
        self._linking.update(steps if len(steps) > 1 else ())

    def _left(
        self, region: Region, lists: Lists, steps: Iterable[int], in_full: Container[int]
    ) -> Lists | None:
        """The runs that are left at these steps, which are noted in `lists` too; or None if no path is."""
        self._deadline.check()
        left = self._sieved(self._sieve(region.corners, REGION_SLACK), lists, steps, in_full)
        if isinstance(left, range):
            self._watch(left)
            return None
        lists |= left
        return left

    def _split(self, region: Region, lists: Lists, near: Nearest) -> list[Part]:
        self._watched.update(near.rows.step.tolist())
        parts = region.split(near.rows.matrix, near.rows.limit + 0.99 * near.excess)
        return [(near.excess, part, lists) for part in parts]

    @staticmethod
    def _halved(region: Region, lists: Lists, excess: float) -> list[Part]:
        return [(excess, part, lists) for part in region.halves()]

    def _parts(self, whole: Region, inherited: Lists) -> list[Part]:
        """Those of a region that may hold a better point."""
        lists = dict(inherited)
        while region := whole.cut(self._cost, self._cutoff):
            found = self._look(region, lists, list(self._watched))
            if isinstance(found, tuple):
                found = self._everywhere(region, lists, found[2].point)
            if found is not None:
                return found
            if self._quest.is_paused:
                return [(0.0, region, lists)]
        return []

    def _look(
        self, region: Region, lists: Lists, steps: Iterable[int]
    ) -> tuple[Path, bool, Nearest] | list[Part] | None:
        """A path that serves a point at these steps, and whether it is unbroken; or else parts; or None after new cuts."""
        if (left := self._left(region, lists, steps, self._linking)) is None:
            return []
        worth = region.corners @ self._cost
        path, is_unbroken = self._path(left, region.corners[worth > worth.max() - _ROUNDING].mean(axis=0))
        if not path:
            return self._halved(region, lists, 0.0)
        near = (rows := self.pool.along(path)).nearest(region, self._deadline)
        if near.excess > SERVED:
            return self._split(region, lists, near)
        return None if self._learnt(path, rows, near.point) else (path, is_unbroken, near)

    def _everywhere(self, region: Region, lists: Lists, point: Floats) -> list[Part] | None:
        """For a region with a point that the watched steps serve: its parts, or None if it is to be tried again."""
        if not isinstance(found := self._look(region, lists, self._steps), tuple):
            return found
        path, is_unbroken, near = found
        if is_unbroken:
            self._take(path, near.excess)
        elif (blocked := self._blocked(near.point)) and set(blocked) <= self._linking:
            return self._halved(region, lists, near.excess)
        elif blocked:
            self._watch(blocked)
            self._linking.update(blocked)
        return None

    def _blocked(self, point: Floats) -> range | None:
        """Some steps that no path gets through at a point. If there are none, a path is taken."""
        left = self._sieved(self._sieve(point[None], POINT_SLACK), {}, self._steps, self._steps)
        if isinstance(left, range):
            return left
        if not (path := self._path(left, point)[0]):
            raise Stalled("every step has too many runs to list")
        self._take(path, POINT_SLACK + REGION_SLACK)
        return None

    def _best_of(self, path: Path, rows: PathRows, excess: float) -> tuple[float, Floats, Floats]:
        """The objective, the first stage and the point that the cuts allow a path."""
        point = rows.best_point(self._box, self._cost, max(excess, 0) + _ROUNDING, self._deadline)
        value = min(float(self._cost @ point) + self.pool.tree.stage.constant, self._quest.cutoff)
        return value, self.pool.switches.plan(states_along(path, self._steps.stop), point), point

    def _take(self, path: Path, excess: float) -> None:
        """Make a path the best one, unless its forks give new cuts."""
        value, plan, point = self._best_of(path, rows := self.pool.along(path), excess)
        if not self._learnt(path, rows, point):
            self._accept(value, plan)

    def _accept(self, value: float, plan: Floats) -> None:
        self._quest.short_of(value).plans.append((value, plan))

    def _learnt(self, path: Path, rows: PathRows, point: Floats) -> bool:
        """Try the runs that switch, and the one with the least room in each stretch of the horizon."""
        room = np.full(self._steps.stop, np.inf)
        np.minimum.at(room, rows.step, rows.limit - rows.matrix @ point)
        steps = [
            int(part[room[part].argmin()])
            for part in np.array_split(list(path), min(_TRIED_STEPS, len(path)))
        ]
        switching = sorted((step for step, run in path.items() if np.ptp(run)), key=room.__getitem__)
        steps = sorted(steps + switching[:_TRIED_STEPS], key=room.__getitem__)
        return self.pool.learn({step: path[step] for step in steps}, point, self._deadline)
