"""Chooses whole values for a rule's program by a short depth-first search, each node starting warm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.compact import RuleProgram
from memgdsl.robust.stepwise.timeline import classes

_WHOLE = 1e-6


@dataclass
class Dive:
    rules: RuleProgram
    columns: Ints
    low: Floats
    high: Floats
    tracks: Ints

    @staticmethod
    def with_runs(rules: RuleProgram, segment_of_step: Ints) -> Dive:
        """Each track of whole columns keeps one value throughout each segment."""
        first, recourse = rules.stage.first, rules.stage.recourse
        low, high, step, track = (
            np.concatenate([getattr(first, name), getattr(recourse, name)])
            for name in ("low", "high", "step", "track")
        )
        free = rules.whole[low[rules.whole] < high[rules.whole]]
        leaders, run = classes(np.column_stack([track[free], segment_of_step[step[free]]]).astype(float))
        others = np.flatnonzero(leaders[run] != np.arange(len(free)))
        width = rules.program.width
        same = picking(free[others], width) - picking(free[leaders[run[others]]], width)
        rules.program.add_rows([(same, np.arange(width))], 0, 0)
        return Dive(rules, free[leaders], low[free[leaders]], high[free[leaders]], track[free[leaders]])

    def at(self, low: Floats, high: Floats, deadline: Deadline, cutoff: float = np.inf) -> Solution:
        self.rules.program.set_bounds(self.columns, low, high)
        self.rules.program.configure(
            objective_bound=cutoff, simplex_iteration_limit=3 * self.rules.program.width
        )
        return self.rules.solve(deadline, cutoff)

    def search(self, best: Solution, nodes: int, gain: float, deadline: Deadline) -> Solution:
        """Look for a solution that beats `best` by the share `gain`. The first dive always runs to its end."""
        stack, used = [(self.low, self.high, -np.inf)], 0
        while stack and (used < nodes or (not best.has_values and used < 4 * nodes)):
            low, high, parent = stack.pop()
            cutoff = best.objective - gain * abs(best.objective) if best.has_values else np.inf
            if parent >= cutoff:
                continue
            used, found = used + 1, self.at(low, high, deadline, cutoff)
            if not found.has_values:
                continue
            values = found.values[self.columns]
            distance = np.abs(values - np.round(values))
            if not (distance > _WHOLE).any():
                held = self.at(np.round(values), np.round(values), deadline) if len(values) else found
                best = held if held.objective < best.objective else best
                # After a leaf, go on from the most promising branch that was passed over.
                stack.sort(key=lambda node: -node[2])
                continue
            i = int(np.argmax(np.where(distance > _WHOLE, values % 1, -1)))
            is_chosen = np.arange(len(values)) == i
            down, up = (
                (low, np.where(is_chosen, np.floor(values), high)),
                (np.where(is_chosen, np.ceil(values), low), high),
            )
            stack += [
                (least, most, found.objective)
                for least, most in ((down, up) if values[i] % 1 >= 0.4 else (up, down))
            ]
        return best
