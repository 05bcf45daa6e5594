"""Bounds a relaxation with its whole columns whole.

The solver's own search cannot ask for cuts. So they are gathered first, by a search in which each track keeps one
value throughout, and again at any solution that the solver finds.
"""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.relaxation import Relaxation

_ROOT_PASSES, _NODE_PASSES, _ROUGH = 20, 6, 0.1
_STEADY_NODES = 60
_NEARLY_WHOLE = 0.02
_SOLVES = 5


class Branching:
    def __init__(self, relaxation: Relaxation, whole: Ints, track: Ints, best: float) -> None:
        """`whole` are columns of the program, and `track` is that of each. `best` is a value that they can reach."""
        self._relaxation, self._whole, self._track = relaxation, whole, track
        self.bound, self.best = -np.inf, best
        # The tree's shared columns, if some have done better than that.
        self.values: Floats | None = None
        # The bound and the nodes of the last solve that ran out of those. One that asks more of no more would too.
        self._missed = np.inf, 0

    def survey(self, deadline: Deadline) -> None:
        relaxation, whole = self._relaxation, self._whole
        self.bound = relaxation.bound(deadline, _ROOT_PASSES, _ROUGH)
        stack = [(relaxation.low[whole], relaxation.high[whole])]
        for _ in range(_STEADY_NODES):
            if not stack:
                break
            low, high = stack.pop()
            relaxation.program.set_bounds(whole, low, high)
            found = relaxation.solve(deadline, _NODE_PASSES, self.best, _ROUGH)
            if not found.has_values or found.objective >= self.best:
                continue
            values = found.values[whole]
            distance = np.bincount(self._track, np.abs(values - np.round(values))) / np.maximum(
                np.bincount(self._track), 1
            )
            if distance.max() < _NEARLY_WHOLE:
                self._try(found, deadline)
                continue
            is_chosen = self._track == np.argmax(distance)
            middle = values[is_chosen].mean()
            for value in sorted({np.floor(middle), np.ceil(middle)}, key=lambda value: -abs(value - middle)):
                held = np.clip(value, low, high)
                stack.append((np.where(is_chosen, held, low), np.where(is_chosen, held, high)))

    def _try(self, found: Solution, deadline: Deadline) -> None:
        relaxation, held = self._relaxation, np.round(found.values[self._whole])
        relaxation.program.set_bounds(self._whole, held, held)
        found = relaxation.solve(deadline, _ROOT_PASSES, self.best)
        if relaxation.is_settled and found.objective < self.best:
            self.best, self.values = found.objective, relaxation.values.copy()

    def prove(self, margin: float, nodes: int, deadline: Deadline) -> None:
        """Try to bring the bound within `margin` of the best value."""
        relaxation, whole = self._relaxation, self._whole
        for _ in range(_SOLVES):
            enough = self.best - margin
            is_hopeless = enough >= self._missed[0] and nodes <= self._missed[1]
            if self.bound >= enough or is_hopeless or not deadline.remaining:
                return
            own = relaxation.bounding_program(whole, enough)
            own.configure(mip_max_nodes=nodes, mip_abs_gap=margin / 2)
            own.heed(deadline)
            found = own.attempt(deadline)
            self.bound = max(self.bound, min(found.bound, enough))
            if found.status == "stopped":
                self._missed = enough, nodes
            if found.status != "optimal":
                return
            self._try(found, deadline)
            self._learn_shifts(np.round(found.values[whole]), enough, deadline)

    def _learn_shifts(self, values: Floats, cutoff: float, deadline: Deadline) -> None:
        """What fooled the solver at one step would do so at the next, so gather the cuts for it everywhere."""
        order = np.argsort(self._track, kind="stable")
        track = self._track[order]
        first, last = np.searchsorted(track, track), np.searchsorted(track, track, side="right") - 1
        reach = int((last - first).max())
        for shift in range(-reach, reach + 1):
            shifted = values[order][np.clip(np.arange(len(order)) + shift, first, last)]
            self._relaxation.program.set_bounds(self._whole[order], shifted, shifted)
            self._relaxation.solve(deadline, 2, cutoff, _ROUGH)
