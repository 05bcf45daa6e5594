"""The program that finds the best compact rule. Rows join it only once a solution breaks them."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, diagonal, greatest_by, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.stepwise.rule_rows import RuleRows

import os
DEBUG = os.environ.get("DBG")
_BROKEN = 1e-6
_CLOSE = 10.0
_GIVE_PRICE = 300.0
# Keeps the program bounded while most of its rows are still missing.
_FAR = 1e5
# For each family of rows, by name, the steps at which an earlier program needed it.
Needed = dict[str, frozenset[int]]


class RuleProgram:
    def __init__(self, rows: RuleRows, needed: Needed, within: Mask | None = None) -> None:
        """With `within`, only those rows count."""
        self.rows, stage, times = rows, rows.stage, rows.times
        self._within = np.ones(len(rows.limit), dtype=bool) if within is None else within
        self.program = program = Program(presolve="off")
        self.plan = stage.add_first_stage(program)
        recourse = stage.recourse
        self.constant = program.add_columns(len(recourse), recourse.low, recourse.high, 0, recourse.integer)
        self.gains = program.add_columns(rows.exposure.gains)
        self._own = np.arange(program.width)
        # An interior-point method is slow to see that a program has no solution, so each step's rows may give.
        price = _GIVE_PRICE * max(1.0, float(np.abs(stage.cost).sum()))
        self._give = program.add_columns(int(times.last.max(initial=0)) + 1, 0, np.inf, price)
        costly = np.flatnonzero(stage.cost)
        program.set_bounds(costly, np.maximum(stage.first.low[costly], -_FAR), np.minimum(stage.first.high[costly], _FAR))
        self.whole = program.integers
        program.set_integer(self.whole, False)
        self._term_columns = [np.full(len(part.mark), -1) for part in rows.peaks]
        self._row_of = np.full(len(rows.limit), -1)
        is_needed = np.zeros((len(rows.family_names), len(self._give)), dtype=bool)
        for family, name in enumerate(rows.family_names):
            is_needed[family, list(needed.get(name, ()))] = True
        self._add(rows.is_core | is_needed[times.family, times.last])

    def _add(self, wanted: Mask) -> None:
        program, rows = self.program, np.flatnonzero(wanted & self._within & (self._row_of < 0))
        giving = picking(self.rows.times.last[rows], len(self._give), -1.0)
        parts = [(self.rows.linear[rows], self._own), (giving, self._give)]
        for part, usage, columns in zip(self.rows.peaks, self.rows.usage, self._term_columns, strict=True):
            terms = np.unique(usage[rows].indices)
            terms = terms[columns[terms] < 0]
            columns[terms] = program.add_columns(len(terms))
            own = np.flatnonzero(np.isin(part.piece_of, terms))
            minus_term = diagonal(-np.ones(len(own)))
            program.add_rows([(part.pieces[own], self._own), (minus_term, columns[part.piece_of[own]])], high=-part.constants[own])
            parts.append((usage[rows], columns))
        self._row_of[rows] = program.add_rows(parts, high=self.rows.limit[rows])

    def solve(self, deadline: Deadline, cutoff: float = np.inf) -> Solution:
        """With whole columns relaxed, unless their bounds fix them. It gives up once it cannot get under `cutoff`."""
        times = self.rows.times
        while True:
            import time; t=time.time(); found = self.program.solve(deadline); DEBUG and print("  lp",self.program.width,self.program.height,found.status,round(found.objective,2),round(time.time()-t,1),found.has_values and self.failing_steps(found),flush=True)
            if not found.has_values or found.objective >= cutoff:
                return found if not found.has_values else Solution("infeasible", bound=found.objective)
            excess = np.where(self._within & (self._row_of < 0), self.rows.excess(found.values[self._own]), -np.inf)
            is_broken = excess > _BROKEN
            if not is_broken.any() or (self.failing_steps(found).size and not self.is_far(found)):
                return found
            is_worst = is_broken & (excess == greatest_by(times.last, excess, len(self._give), 0)[times.last])
            # A cold solve costs far more than some idle rows, so those that come close join too.
            is_close = np.isin(times.family, times.family[is_worst]) & (excess > -_CLOSE)
            self._add(is_close | (is_broken & (is_broken.sum() < 4 * len(np.unique(times.last[self._within])))))

    def failing_steps(self, found: Solution) -> Ints:
        """The steps at which no rule of this kind keeps every row."""
        return np.flatnonzero(found.values[self._give] > 10 * _BROKEN)

    def is_far(self, found: Solution) -> bool:
        return bool((np.abs(found.values[np.flatnonzero(self.rows.stage.cost)]) >= 0.5 * _FAR).any())

    def pressure(self, found: Solution) -> Floats:
        """For each row, how much the objective would gain from relaxing it."""
        is_priced = (self._row_of >= 0) & (self._row_of < len(found.row_duals))
        return np.where(is_priced, np.maximum(-found.row_duals[np.where(is_priced, self._row_of, 0)], 0), 0)

    def needed(self) -> Needed:
        rows, found = np.flatnonzero((self._row_of >= 0) & ~self.rows.is_core), dict[str, set[int]]()
        for name, step in zip(self.rows.family_names[self.rows.times.family[rows]].tolist(), self.rows.times.last[rows].tolist(), strict=True):
            found.setdefault(name, set()).add(step)
        return {name: frozenset(steps) for name, steps in found.items()}

    def rule(self, found: Solution) -> tuple[Floats, Floats, Matrix, Ints, Floats]:
        seen, values = self.rows.exposure, found.values.copy()
        values[self.whole] = np.round(values[self.whole])
        return values[self.plan], values[self.constant], seen.matrix(values[self.gains], len(self.constant)), seen.watched, seen.knot
