"""Chooses the whole values of a long first stage, such as which units are on, by local search on a tree.

The set is made somewhat too large to serve everywhere, so that each window has a shortfall of its own to
reduce. A move gives each track one value throughout a window, from long windows down to single steps. This
is a heuristic: only the rule that is later solved over the whole horizon proves anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, diagonal, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Limit
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.stepwise.diving import Dive
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.relaxation import Relaxation
from memgdsl.robust.stepwise.timeline import changes, whole_neighbours

# Horizons, in steps: one that is searched as a whole, and the longest that there is time to search thoroughly.
SHORT, DAYS = 36, 300
# For each round: the share of the steps that may fall short, and the lengths of its windows.
_ROUNDS = ((0.4, (24,)), (0.4, (24,)), (0.25, (24, 12)), (0.12, (12, 6)), (0.05, (6,)))
_SHORT_ROUNDS = ((0.2, (10**6,)), (0.1, ()), (0.0, (6,)))
_SHIFTS = (4, 2, 1)
# The steps on either side of a window in which stores may make up for it.
_MARGIN = 3
_NODES, _SAMPLED_STEPS, _STEADY_ROUNDS = 60, 24, 3
_ROUGH, _LEAST_USUAL = 0.15, 1.0
_GAIN = 1.0
_EXACT_PRICE = 100.0
# A change of a whole value must save this much shortfall, since the tree underrates what it takes.
_CHANGE_PRICE = 3.0


class Scheduler:
    def __init__(self, forks: Forks, plan: Floats, total_price: float, deadline: Deadline) -> None:
        """`plan` has a set of about the right size, where the prices of all forks add up to `total_price`."""
        self.forks, self.tree, self.total_price, self.deadline = forks, forks.tree, total_price, deadline
        first = self.tree.stage.first
        self._step = self.tree.shared("step")
        self._is_whole = np.pad(first.integer, (0, self.tree.width - len(first)))
        self._is_shaping = np.isin(np.arange(self.tree.width), self.tree.stage.shaping)
        self.whole = Relaxation(
            forks,
            forks.bundles_over(1, self.tree.last),
            np.zeros(self.tree.width),
            np.arange(self.tree.width),
        )
        self._plan, self.best, self.values = plan, np.inf, np.zeros(self.tree.width)
        self._is_short = self.tree.last <= SHORT or not self._step[self._is_whole].any()
        # The price of a fork's shortfall, and a shortfall beyond which it is dearer: a peak holds the whole set back.
        self._price, self._usual = total_price, np.inf

    @property
    def has_long_set(self) -> bool:
        """Whether the set that moves with the plan spans so many steps that the search may end in a poor place."""
        return not self._is_short and bool(self.tree.stage.shaping.size)

    def search(self, tell: Callable[[str], None], is_steady: bool = False) -> Iterator[tuple[float, Floats]]:
        """The objective and the first stage, after each round that has improved on them.

        The first round chooses window by window, or if `is_steady` one value for each track throughout.
        """
        self.best = np.inf
        if not self._start():
            return
        for number, (share, lengths) in enumerate(_SHORT_ROUNDS if self._is_short else _ROUNDS):
            tell(f"choosing the whole values, round {number + 1}")
            self._price = self._price_for(share)
            if number or self._is_short:
                self._stretch_set()
            before = self.values.copy()
            if is_steady and not number:
                self._choose_steady(self._sample)
            else:
                self._move_windows(number, lengths)
            yield from self._if_better(before, not number)

    def search_steady(self) -> Iterator[tuple[float, Floats]]:
        """As `search`, with one value for each track throughout. The steps that hold a choice back join the sample."""
        steps, tried, self.best = self._sample, set[bytes](), np.inf
        for _ in range(_STEADY_ROUNDS if self._start() else 0):
            self._choose_steady(steps)
            if (chosen := self.values[self._is_whole].astype(np.int64).tobytes()) in tried:
                return
            tried.add(chosen)
            if not (found := self.at_price(_EXACT_PRICE * self.total_price)).has_values:
                return
            if found.objective < self.best:
                self.best = found.objective
                yield self.best, self.whole.values[: len(self.tree.stage.first)].copy()
            pressure = self.whole.pressure(found)
            harm = (pressure * (1 + self.whole.shortfall(found).reshape(pressure.shape))).max(axis=1)
            parts = np.array_split(np.arange(len(harm)), _SAMPLED_STEPS)
            steps = sorted({*steps, *(int(part[harm[part].argmax()]) for part in parts if harm[part].any())})

    def _price_for(self, share: float) -> float:
        # Only a set that can shrink makes a shortfall worth putting up with.
        return self.total_price / max(0.3, 2 * share * self.tree.last * bool(self.tree.stage.shaping.size))

    def _if_better(self, before: Floats, is_first: bool = False) -> Iterator[tuple[float, Floats]]:
        if is_first or not np.array_equal(before[self._is_whole], self.values[self._is_whole]):
            worth, plan = self.judged(self.values[: len(self.tree.stage.first)], self.best)
            if worth < self.best:
                self.best = worth
                yield worth, plan
            elif self.has_long_set:
                self.values = before

    def _stretch_set(self) -> None:
        found = self.at_price(self._price)
        self.values = np.where(self._is_whole, self.values, self.whole.values)
        if found.has_values and self.has_long_set:
            self._usual = max(_LEAST_USUAL, float(np.quantile(self.whole.shortfall(found), 0.98)))

    def _move_windows(self, number: int, lengths: tuple[int, ...]) -> None:
        last = self.tree.last
        if number and not self._is_short and not self._step[self._is_whole].all():
            self._improve(0, 0)
        if self._is_short and number:
            self._improve(1, last, parts=number + 1)
        for length in lengths:
            for start in range(1 - (number % 2) * (length // 2) * (length < last), last + 1, length):
                self._improve(max(start, 1), min(start + length - 1, last), is_forced=not number)
        for shift in _SHIFTS if number else ():
            for change in changes(self.tree.stage.first, self.values):
                self._improve(max(change - shift, 1), change - 1)
                self._improve(change, min(change + shift - 1, last))

    @property
    def _sample(self) -> list[int]:
        return sorted(set(np.linspace(2, self.tree.last, _SAMPLED_STEPS).astype(int).tolist()))

    def _choose_steady(self, steps: list[int]) -> None:
        """One value for each track throughout, judged at these steps with the stores at rest."""
        tree = self.tree
        is_free = np.arange(tree.width) < len(tree.stage.first)
        window = Relaxation(self.forks, Forks.bundled(steps), self.values, np.flatnonzero(is_free))
        window.soften(self.total_price)
        window.solve(self.deadline, 8, tolerance=_ROUGH)
        self._dive(
            window,
            self._is_whole,
            tree.stage.first.track[self._is_whole[is_free]],
            Solution("stopped"),
            _NODES,
        )

    def judged(self, plan: Floats, cutoff: float = np.inf) -> tuple[float, Floats]:
        """The best objective and first stage for the whole values of a plan. One no better than `cutoff` is infinite."""
        found = self.at_price(_EXACT_PRICE * self.total_price, np.round(plan), cutoff)
        worth = found.objective if found.has_values and found.objective < cutoff else np.inf
        return worth, self.whole.values[: len(plan)].copy()

    def best_plan(self, plan: Floats, forms: list[Floats]) -> tuple[Floats, tuple[Limit, ...]]:
        """For the whole values of a plan, with some forms in the shaping columns held at zero; and what limits it."""
        rows = [self.whole.add_form(form, 0.0) for form in forms]
        found = self.at_price(_EXACT_PRICE * self.total_price, np.round(plan))
        for row in rows:
            self.whole.program.set_limits(row, -np.inf, np.inf)
        if self.has_long_set:
            # A table needs the memory.
            self.forks.release()
        return self.whole.values[: len(self.tree.stage.first)].copy(), self.whole.limits(found)

    @property
    def _unit(self) -> float:
        """A change in the objective that is just worth having."""
        return (
            self._price
            if self.tree.stage.shaping.size
            else 1e-4 * abs(float(self.tree.stage.cost @ self._plan))
        )

    def _start(self) -> bool:
        """The given set, whole values near the plan's averages, and every store at rest."""
        tree, rows = self.tree, self.tree.shared_rows
        low, high, wanted = tree.shared("low"), tree.shared("high"), tree.at_rest(self._plan)
        wanted = np.where(self._is_whole, np.round(wanted), wanted)
        if tree.is_small:
            rows = rows.take(np.arange(len(tree.stage.first_rows)))
        program = Program(mip_rel_gap=0.1)
        point = program.add_columns(tree.width, low, high, 0, self._is_whole)
        program.add_rows([(rows.matrix, point)], rows.low, rows.high)
        weight = np.where(self._is_whole | self._is_shaping, 100.0, 1.0)
        above, below = (program.add_columns(tree.width, 0, np.inf, weight) for _ in range(2))
        identity = diagonal(np.ones(tree.width))
        program.add_rows([(identity, point), (-identity, above), (identity, below)], wanted, wanted)
        found = program.solve(self.deadline)
        if found.has_values:
            self.values = np.where(self._is_whole, np.round(found.values[point]), found.values[point])
        return found.has_values

    def at_price(self, price: float, values: Floats | None = None, cutoff: float = np.inf) -> Solution:
        """The best set for the present whole values, when a fork may fall short at this price."""
        whole, held = np.flatnonzero(self._is_whole), self.values if values is None else values
        self.whole.program.set_bounds(whole, held[whole], held[whole])
        self.whole.soften(price)
        return self.whole.solve(self.deadline, 12, cutoff, _ROUGH)

    def _improve(self, first: int, last: int, is_forced: bool = False, parts: int = 1) -> None:
        """On a short horizon, and for timeless values, the set and all stores move with the window."""
        step, tree = self._step, self.tree
        is_all, is_wide = last - first + 1 == tree.last, self._is_short or not last
        is_open = self._is_whole & (((step >= first) & (step <= last)) | ((step == 0) & is_all))
        margin = tree.last if is_wide else _MARGIN
        is_near = ~self._is_whole & (step >= max(not is_wide, first - margin)) & (step <= last + margin)
        is_near |= np.arange(tree.width) == tree.stage.ceiling
        bundles = self.forks.bundles_over(first - margin, last + margin + 1)
        window = Relaxation(self.forks, bundles, self.values, np.flatnonzero(is_open | is_near))
        window.soften(self._price, self._usual)
        own = np.searchsorted(window.free, np.flatnonzero(is_open))
        self._charge_changes(window, is_open)
        window.program.set_bounds(own, self.values[is_open], self.values[is_open])
        present = window.solve(self.deadline, 4, tolerance=_ROUGH)
        if (
            present.has_values
            and window.shortfall(present).sum() < _ROUGH
            and not (is_forced or is_wide or tree.stage.ceiling is not None)
        ):
            return
        window.program.set_bounds(own, window.low[own], window.high[own])
        window.solve(self.deadline, 8 if is_forced else 1, present.objective, _ROUGH)
        part = np.maximum(step[is_open] - first, 0) * parts // (last - first + 1)
        runs = tree.stage.first.track[np.flatnonzero(is_open)] * parts + part
        self._dive(window, is_open, runs, present, _NODES * parts)

    def _dive(self, window: Relaxation, is_open: Mask, runs: Ints, present: Solution, nodes: int) -> None:
        def solve(cutoff: float, is_leaf: bool) -> Solution:
            return window.solve(self.deadline, 8 if is_leaf else 0, cutoff, _ROUGH)

        own = np.searchsorted(window.free, np.flatnonzero(is_open))
        dive = Dive.with_runs(window.program, solve, own, window.low[own], window.high[own], runs)
        best = dive.search(present, nodes, _GAIN * self._unit * bool(present.has_values or self._is_short))
        if best.has_values:
            chosen = best.values[window.columns]
            self.values[window.free] = np.where(self._is_whole[window.free], np.round(chosen), chosen)

    def _charge_changes(self, window: Relaxation, is_open: Mask) -> None:
        earlier, later = whole_neighbours(self.tree.stage.first)
        touched = is_open[earlier] | is_open[later]
        change = picking(later[touched], self.tree.width) - picking(earlier[touched], self.tree.width)
        known, program = change @ np.where(is_open, 0, self.values), window.program
        size = program.add_columns(len(known), 0, np.inf, _CHANGE_PRICE * self._unit)
        for sign in (1, -1):
            program.add_rows(
                [(sign * change[:, window.free], window.columns), (diagonal(-np.ones(len(size))), size)],
                high=-sign * known,
            )
