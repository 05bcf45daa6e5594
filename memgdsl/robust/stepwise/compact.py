"""The program that finds the best compact rule. Rows join it only once a solution breaks them."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, diagonal, empty, entries, greatest_by, picking
from memgdsl.robust.batches import Batch
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.stepwise.rule_rows import RuleRows
from memgdsl.robust.table import Table

_BROKEN = 1e-6
_CLOSE = 10.0
_GIVE_PRICE = 300.0
# Keeps the program bounded while most of its rows are still missing.
_FAR = 1e5
# Above this many rows, a program that is solved only once goes to the interior-point method.
_INTERIOR_FROM = 2500
# The names of the families of rows that an earlier program needed.
Needed = frozenset[str]
# The first stage, and a rule's constants, gains, watched columns and knots.
Parts = tuple[Floats, Floats, Matrix, Ints, Floats]


class RuleProgram:
    def __init__(self, rows: RuleRows, needed: Needed, spare: Matrix | None = None) -> None:
        """Each column of `spare` is room that the program is to make as large as it can, in the rows that it marks."""
        self.rows, stage = rows, rows.stage
        self.program = program = Program(presolve="off")
        self.plan, recourse = stage.add_first_stage(program), stage.recourse.take(rows.followers)
        self.constant = program.add_columns(len(recourse), recourse.low, recourse.high, 0, recourse.integer)
        self.gains = program.add_columns(rows.exposure.gains)
        self.cells = program.add_columns(rows.width - program.width)
        self._own = np.arange(program.width)
        # An interior-point method is slow to see that a program has no solution, so each step's rows may give.
        price = _GIVE_PRICE * max(1.0, float(np.abs(stage.cost).sum()))
        self._steps, self._place = np.unique(rows.step, return_inverse=True)
        self._give = program.add_columns(len(self._steps), 0, np.inf, price)
        self._spare = empty(len(rows.limit), 0) if spare is None else spare
        self._room = program.add_columns(self._spare.shape[1], 0, np.inf, -1.0)
        costly = np.flatnonzero(stage.cost)
        program.set_bounds(
            costly, np.maximum(stage.first.low[costly], -_FAR), np.minimum(stage.first.high[costly], _FAR)
        )
        self.whole = program.integers
        program.set_integer(self.whole, False)
        self._term_columns = [np.full(len(part.mark), -1) for part in rows.peaks]
        self._row_of = np.full(len(rows.limit), -1)
        self._is_core = rows.setting.is_core[rows.source]
        if rows.walks:
            self._is_core[rows.walks.long_rows] = True
            # The entries stand for the constants too.
            program.set_bounds(self.constant[rows.walks.followers], 0, 0)
        self._add(self._is_core | np.isin(rows.setting.family_names, list(needed))[rows.family])

    def _add(self, wanted: Mask) -> None:
        program, rows = self.program, np.flatnonzero(wanted & (self._row_of < 0))
        giving = picking(self._place[rows], len(self._give), -1.0)
        parts = [(self.rows.linear[rows], self._own), (giving, self._give), (self._spare[rows], self._room)]
        for part, usage, columns in zip(self.rows.peaks, self.rows.usage, self._term_columns, strict=True):
            terms = np.unique(usage[rows].indices)
            terms = terms[columns[terms] < 0]
            columns[terms] = program.add_columns(len(terms))
            own = np.flatnonzero(np.isin(part.piece_of, terms))
            minus_term = diagonal(-np.ones(len(own)))
            program.add_rows(
                [(part.pieces[own], self._own), (minus_term, columns[part.piece_of[own]])],
                high=-part.constants[own],
            )
            parts.append((usage[rows], columns))
        self._row_of[rows] = program.add_rows(parts, high=self.rows.limit[rows])

    def batches(self) -> list[Batch]:
        """The rows that are not in `program`."""
        return self.rows.walks.batches(self._term_columns[0]) if self.rows.walks else []

    def stages(self) -> Ints:
        """For each row of the program: twice its step, or one less if it reaches back to the step before.

        Beside batches it is the step itself, since the states then make any further front dear.
        """
        times, matrix = self.rows.setting.times, self.program.contents().matrix
        stage, added = np.full(self.program.height, -1), np.flatnonzero(self._row_of >= 0)
        source = self.rows.source[added]
        stage[self._row_of[added]] = 2 * times.last[source] - (times.first < times.last)[source]
        # The pieces of a term go with the first row that uses it.
        row, column, _ = entries(matrix)
        is_use = stage[row] >= 0
        earliest = -greatest_by(column[is_use], -stage[row[is_use]], matrix.shape[1], -np.inf)
        is_term = np.isin(column, np.concatenate(self._term_columns)) & ~is_use
        stage[row[is_term]] = earliest[column[is_term]]
        # A row of the first stage goes with the latest step in it.
        step = self.rows.stage.first.step
        is_own = stage[row] < 0
        np.maximum.at(stage, row[is_own], 2 * step[column[is_own]])
        return np.asarray(np.maximum((stage + 1) // 2 if self.rows.walks else stage, 0))

    def solve_cold(self, deadline: Deadline) -> Solution:
        if self.program.height > _INTERIOR_FROM:
            self.program.use_interior_point()
        return self.solve(deadline)

    def solve(self, deadline: Deadline, cutoff: float = np.inf) -> Solution:
        """With whole columns relaxed, unless their bounds fix them. It gives up once it cannot get under `cutoff`."""
        while True:
            found = self.program.solve(deadline)
            if not found.has_values or found.objective >= cutoff:
                return found if not found.has_values else Solution("infeasible", bound=found.objective)
            if (self.failing_steps(found).size and not self.is_far(found)) or not self.add_broken(found):
                return found

    def add_broken(self, found: Solution, per_step: int = 1) -> float:
        """Take in the families of the rows that a solution breaks most, and say by how much it breaks the worst."""
        family, place = self.rows.family, self._place
        excess = np.where(self._row_of < 0, self.rows.excess(found.values[self._own]), -np.inf)
        is_broken = excess > _BROKEN
        broken = np.flatnonzero(is_broken)
        broken = broken[np.lexsort((-excess[broken], place[broken]))]
        worst = broken[np.arange(len(broken)) - np.searchsorted(place[broken], place[broken]) < per_step]
        # A cold solve costs far more than some idle rows, so those that come close join too.
        is_close = np.isin(family, family[worst]) & (excess > -_CLOSE)
        if broken.size:
            self._add(is_close | (is_broken & (len(broken) < 4 * len(self._steps))))
        return float(excess[broken].max(initial=0))

    def extended(self, values: Floats, spare: float) -> Floats:
        """Values for the terms that have joined since, each above its pieces by `spare`."""
        longer = np.pad(values, (0, self.program.width - len(values)))
        for part, columns in zip(self.rows.peaks, self._term_columns, strict=True):
            is_new = columns >= len(values)
            longer[columns[is_new]] = part.at(values[self._own])[is_new] + spare
        return longer

    def failing_steps(self, found: Solution) -> Ints:
        """The steps at which no rule of this kind keeps every row."""
        return self._steps[found.values[self._give] > 10 * _BROKEN]

    def is_far(self, found: Solution) -> bool:
        return bool((np.abs(found.values[np.flatnonzero(self.rows.stage.cost)]) >= 0.5 * _FAR).any())

    def pressure(self, found: Solution) -> Floats:
        """For each row, how much the objective would gain from relaxing it."""
        is_priced = (self._row_of >= 0) & (self._row_of < len(found.row_duals))
        return np.where(is_priced, np.maximum(-found.row_duals[np.where(is_priced, self._row_of, 0)], 0), 0)

    @property
    def families(self) -> Needed:
        """Those that have joined the program."""
        return self._names((self._row_of >= 0) & ~self._is_core)

    def needed(self, found: Solution) -> Needed:
        """The families that have joined, and that a solution comes close to."""
        return (
            self.families & self._names(self.rows.excess(found.values[self._own]) > -_CLOSE)
            if found.has_values
            else self.families
        )

    def _names(self, rows: Mask) -> Needed:
        return frozenset(self.rows.setting.family_names[np.unique(self.rows.family[rows])].tolist())

    def table(self, found: Solution) -> Table | None:
        cells = self.rows.cells or self.rows.walks
        return cells.table(found.values[self.plan], found.values[self.cells]) if cells else None

    def rule(self, found: Solution) -> Parts:
        seen, values, count = self.rows.exposure, found.values.copy(), len(self.rows.stage.recourse)
        values[self.whole] = np.round(values[self.whole])
        constant = np.bincount(self.rows.followers, values[self.constant], count).astype(float)
        return values[self.plan], constant, seen.matrix(values[self.gains], count), seen.watched, seen.knot
