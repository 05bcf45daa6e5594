"""How the search on switches treats a region, with the stores' energy counted.

Each run has a form that its overdraft from the stores is at least. The least total along any path is concave in the
point, so its values at a region's corners give a cut on the region. A path that passes all cuts is judged with its
stores, which either confirms it or gives the prices for a new budget.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.chaining import (
    Path,
    cheapest,
    differing,
    flips,
    least_totals,
    parted,
    states_along,
)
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
    Plans,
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
# The most by which the cutoff gives way at a time, as a share.
_LONGEST_STRIDE = 0.004
# For each weighted step, on average.
_FEW_RUNS = 60
_THINNINGS, _THINNED_STEPS = 8, 4
# How often a path that passes the cuts, though it was judged worse, may give new budgets.
_PRESSES = 3
# A budget costs time to learn, so a path that is ruled out already must lose this share more to give one.
_NEWS = 0.005
# So many paths that break the first stage's own rows are branched away. There may be no end of them, so the rest count.
_MOST_PARTINGS = 60
# For each run of the weighted steps, a form in the point that its overdraft is at least.
Forms = dict[int, Floats]


def _count(lists: Lists, steps: set[int]) -> int:
    return sum(len(lists[step].states) for step in steps)


@dataclass(frozen=True)
class _Candidate:
    path: Path
    is_unbroken: bool
    rows: PathRows
    near: Nearest


class BudgetSearch(SwitchSearch):
    def __init__(self, tree: Tree, pool: CutPool, deadline: Deadline) -> None:
        super().__init__(pool, deadline)
        self._stores = Stores(tree, pool, deadline)
        # For each path that has been judged, the steps that held it back most.
        self._pressed: dict[bytes, list[int]] = {}
        # The stretches of paths that have been tried on the steps of some budgets alone.
        self._tried_stretches: set[tuple[tuple[int, int], ...]] = set()
        # What those trials gave. Most are ruled out before they are judged in full, but may suit a rule well.
        self._leads: Plans = []
        self._partings = 0
        # The best objective of a path that no cut rules out, which no bound can pass.
        self.value = np.inf

    def _release(self) -> None:
        super()._release()
        self._stores.release()
        self._pressed.clear()
        self._tried_stretches.clear()

    def _within_budgets(self, region: Region, lists: Lists, point: Floats) -> list[Part]:
        """Slack steps have by far the most runs, so they are listed only for a path that serves all the others.

        A budget seems slack while some of its steps are not listed. So once a region has few runs left, those of
        all budgets are.
        """
        failed, drawing, is_everywhere = list[_Candidate](), set[int](), False
        while True:
            self._quest.looks -= 1
            weighted = self._stores.weighted_steps
            drawing |= set(self._steps) if is_everywhere else weighted
            if weighted <= lists.keys() and _count(lists, weighted) < _FEW_RUNS * len(weighted):
                drawing |= self._stores.steps
            steps, before = drawing | set(self._watched), region.size
            if (left := self._left(region, lists, steps, drawing | self._linking)) is None:
                return []
            runs, forms = _count(left, weighted), self._stores.overdrafts(left, point)
            if (smaller := self._affordable(region, left, forms)) is None:
                return []
            region, lists = smaller, lists | left
            if (found := self._likeliest(region, left, forms, point)) is None:
                return self._halved(region, lists, 0.0)
            path, point = found.path, found.near.point
            if found.near.excess > SERVED:
                has_shrunk = region.size < _SHRUNK * before or _count(left, weighted) < _SHRUNK * runs
                if (parts := self._divided(region, lists, found, failed, has_shrunk)) is not None:
                    return parts
                if is_everywhere:
                    drawing, is_everywhere = set(), False
                continue
            has_cuts = self._learnt(path, found.rows, point) or self._thinned(path, left, drawing, point)
            if self._stores.learn(path, point, steps) or (not is_everywhere and self._sharpened(found, left)):
                failed = []
            elif has_cuts:
                return [(0.0, region, lists)]
            elif is_everywhere:
                return self._settled(region, lists, left, found)
            else:
                is_everywhere = True

    def _likeliest(self, region: Region, left: Lists, forms: Forms, point: Floats) -> _Candidate | None:
        """A path that serves the region if one is found, and else the one that draws least."""
        found = None
        for path, is_unbroken in self._drawing_paths(left, forms, point, _PRUDENT, _THRIFTY):
            if path:
                rows = self._rows(path, left)
                found = _Candidate(path, is_unbroken, rows, rows.nearest(region, self._deadline))
            if not found or found.near.excess <= SERVED:
                break
        return found

    def _divided(
        self, region: Region, lists: Lists, found: _Candidate, failed: list[_Candidate], has_shrunk: bool
    ) -> list[Part] | None:
        """For a region that a path fails: its parts, or None if it is worth another look.

        `failed` keeps the paths that overdraw the stores there, which the budgets are mixed against.
        """
        if not (near := found.near).sum_prices.any():
            return None if has_shrunk else self._split(region, lists, near)
        failed[:] = [*failed[-_MIXED * has_shrunk :], found]
        least, shares = self._stores.weigh_against(np.array([one.rows.sums_at(near.point) for one in failed]))
        if has_shrunk:
            return None
        if least > SERVED:
            is_spent = len(failed) > (2 if len(near.rows.step) else _MIXED)
            return self._narrowed(region, lists, near, False) if is_spent else None
        if self._thinned(found.path, lists, self._stores.weighted_steps, near.point) or self._sharpened(
            found, lists
        ):
            failed.clear()
            return None
        branches = parted(lists, [one.path for one in failed], shares, self._stores.weighted_steps)
        return [(near.excess, region, own) for own in branches] or self._narrowed(region, lists, near, True)

    def _settled(self, region: Region, lists: Lists, left: Lists, found: _Candidate) -> list[Part]:
        """For a path that passes every cut at every step."""
        is_sure = found.is_unbroken and all(runs.is_complete for runs in left.values())
        if not (sure := (found.path, left) if is_sure else self._mended(found.near.point)):
            return self._narrowed(region, lists, found.near, False)
        states = states_along(sure[0], self._steps.stop)
        conflict = self.pool.switches.conflict(states) if self._partings < _MOST_PARTINGS else []
        if (others := differing(lists, states, conflict)) is not None:
            self._partings += 1
            return [(found.near.excess, region, own) for own in others]
        self._try(*sure)
        return [(0.0, region, lists)]

    def _sharpened(self, found: _Candidate, lists: Lists) -> bool:
        """Whether a path gives new cuts or budgets, when it is judged on the budgets' listed steps alone."""
        path, point, steps, quest = found.path, found.near.point, self._stores.weighted_steps, self._quest
        if all(step in path and lists[step].is_complete for step in self._stores.steps):
            steps = self._stores.steps
        stretch = tuple(
            (step, int(run[1])) for step, run in path.items() if step in steps and lists[step].is_complete
        )
        if not 0 < len(steps) == len(stretch) or stretch in self._tried_stretches:
            return False
        plan = self.pool.switches.plan(states_along(path, self._steps.stop), point)
        trial = self._stores.tried_nearby(plan, found.rows, steps, quest.forms)
        # Prices that a missing cut has caused would make a budget of little use.
        if self.pool.learn({step: path[step] for step in trial.pressed_steps}, point, self._deadline):
            return True
        self._tried_stretches.add(stretch)
        self._leads.append((trial.value, trial.plan))
        if not quest.cutoff < trial.value < np.inf or self._is_known(found.rows, trial.value):
            return False
        if is_new := self._stores.add_budgets(trial):
            self._stores.learn(path, point, steps)
        return is_new

    def _is_known(self, rows: PathRows, value: float) -> bool:
        """Whether the present budgets hold a path back nearly as far as this value, and short of the cutoff."""
        near_value = max(value - _NEWS * abs(value), self._quest.cutoff)
        region = self._box.cut(self._cost, near_value - self.pool.tree.stage.constant)
        return region is None or rows.nearest(region, self._deadline).excess > SERVED

    def _thinned(self, path: Path, left: Lists, steps: set[int], point: Floats) -> bool:
        """A step with too many runs to list draws nothing. Mostly it just lacks cuts, so unlikely runs are tried there."""
        crowded, is_new = [step for step in path if step in steps and not left[step].is_complete], False
        for _ in range(_THINNINGS if crowded else 0):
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
    def _affordable(region: Region, left: Lists, forms: Forms) -> Region | None:
        """Also takes from `left` and `forms` each run that overdraws the stores, whatever the rest of its path."""
        if not forms:
            return region
        corners = np.column_stack([region.corners, np.ones(len(region.corners))])
        through = least_totals(left, {step: own @ corners.T for step, own in forms.items()})
        totals = next(iter(through.values())).min(axis=0) - REGION_SLACK
        if totals.min() > 0:
            return None
        for step, own in through.items():
            if left[step].is_complete and not (is_kept := own.min(axis=1) <= 2 * REGION_SLACK).all():
                left[step], forms[step] = left[step].only(is_kept), forms[step][is_kept]
        slope = np.linalg.lstsq(corners, totals, rcond=None)[0][:-1]
        return region.cut(slope, (region.corners @ slope - totals).max())

    def _drawing_paths(
        self, left: Lists, forms: Forms, point: Floats, *tariffs: tuple[float, float]
    ) -> Iterator[tuple[Path, bool]]:
        amounts = {
            step: (
                forms[step] @ np.append(point, 1) if step in forms else np.zeros(len(runs.states)),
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
                or self._stores.learn(path, point, set(self._steps))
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
        trial = self._stores.judged(plan, self._quest.forms)
        self._quest.plans.append((trial.value, trial.plan))
        return trial.value, trial.pressed_steps

    def _note(self, value: float) -> None:
        self.value = min(self.value, value)
        self._quest.short_of(value)
