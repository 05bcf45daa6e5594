"""Chooses whole values for a warm program by a short depth-first search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, picking
from memgdsl.robust.program import Program, Solution

_WHOLE = 1e-6
# Solves the program as it stands, given the value to beat and whether every whole column is fixed.
Solver = Callable[[float, bool], Solution]


@dataclass
class Dive:
    program: Program
    solve: Solver
    columns: Ints
    low: Floats
    high: Floats

    @staticmethod
    def with_runs(
        program: Program, solve: Solver, columns: Ints, low: Floats, high: Floats, run: Ints
    ) -> Dive:
        """The columns of each run take one value, but for those that their bounds fix."""
        free = np.flatnonzero(low < high)
        _, firsts, member = np.unique(run[free], return_index=True, return_inverse=True)
        leaders, others = free[firsts], np.flatnonzero(firsts[member] != np.arange(len(free)))
        same = picking(free[others], len(columns)) - picking(leaders[member[others]], len(columns))
        program.add_rows([(same, columns)], 0, 0)
        return Dive(program, solve, columns[leaders], low[leaders], high[leaders])

    def _at(self, low: Floats, high: Floats, cutoff: float) -> Solution:
        self.program.set_bounds(self.columns, low, high)
        found = self.solve(cutoff, bool((low == high).all()))
        return found if found.objective < cutoff else Solution("infeasible")

    def search(self, best: Solution, nodes: int, gain: float) -> Solution:
        """Look for a solution that beats `best` by `gain`. It goes on for longer while it has none."""
        stack, used = [(self.low, self.high, -np.inf)], 0
        while stack and (used < nodes or (not best.has_values and used < 4 * nodes)):
            low, high, parent = stack.pop()
            cutoff = best.objective - gain
            if parent >= cutoff:
                continue
            used, found = used + 1, self._at(low, high, cutoff)
            if not found.has_values:
                continue
            values = found.values[self.columns]
            distance = np.abs(values - np.round(values))
            if not (distance > _WHOLE).any():
                held = self._at(np.round(values), np.round(values), cutoff)
                best = held if held.has_values else best
                # Fixing them may have brought in rows that change the picture here.
                if held.objective > found.objective + gain and (low < high).any():
                    stack.append((low, high, found.objective))
                # After a leaf, go on from the most promising branch that was passed over.
                stack.sort(key=lambda node: -node[2])
                continue
            i = int(np.argmax(np.where(distance > _WHOLE, distance, -1)))
            is_chosen = np.arange(len(values)) == i
            down, up = (
                (low, np.where(is_chosen, np.floor(values), high)),
                (np.where(is_chosen, np.ceil(values), low), high),
            )
            sides: list[tuple[Floats, Floats]] = [down, up] if values[i] % 1 >= 0.4 else [up, down]
            stack += [(least, most, found.objective) for least, most in sides]
        return best
