"""The program that finds the best compact rule. Rows join it only once a solution breaks them."""

from __future__ import annotations

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import (
    Floats,
    Ints,
    Mask,
    Matrix,
    beside,
    diagonal,
    entries,
    from_entries,
    greatest_by,
    picking,
    widened,
)
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.sets import Polytope
from memgdsl.robust.stepwise import peaks
from memgdsl.robust.stepwise.features import RuleKind, exposure
from memgdsl.robust.stepwise.peaks import Coefficients, Peaks
from memgdsl.robust.stepwise.timeline import error_sums, timeline
from memgdsl.robust.two_stage import TwoStage

_ERROR_SUMS = 2
_BROKEN = 1e-6
# Keeps the program bounded while most of its rows are still missing.
_FAR = 1e6


class RuleProgram:
    """For a problem whose set is fixed. Blocks of the set other than chains are taken as boxes, which is safe."""

    def __init__(self, stage: TwoStage, scenarios: Polytope, kind: RuleKind, known_rows: set[str]) -> None:
        bounded = len(stage.limit)
        self.stage = stage = stage.with_bounds_as_rows()
        self.times, self._known_rows = timeline(stage), known_rows
        chains = chains_in(scenarios)
        self.exposure = exposure(stage, chains, error_sums(stage, scenarios, self.times, _ERROR_SUMS), kind)
        self.program = program = Program(presolve="off")
        self.plan = stage.add_first_stage(program)
        recourse = stage.recourse
        self.constant = program.add_columns(len(recourse), recourse.low, recourse.high, 0, recourse.integer)
        self.gains = program.add_columns(self.exposure.gains)
        self._own = np.arange(program.width)
        costly = np.flatnonzero(stage.cost)
        program.set_bounds(
            costly, np.maximum(stage.first.low[costly], -_FAR), np.minimum(stage.first.high[costly], _FAR)
        )
        self.whole = program.integers
        program.set_integer(self.whole, False)

        terms, height = self._coefficients(), len(stage.limit)
        watched, low, high = self.exposure.watched, scenarios.columns.low, scenarios.columns.high
        self._peaks: list[Peaks] = []
        is_boxed = np.ones(len(terms.row), dtype=bool)
        for chain in chains:
            own = np.flatnonzero(np.isin(watched[terms.feature], chain.columns))
            is_boxed[own] = False
            place = np.argsort(chain.columns)[
                np.searchsorted(np.sort(chain.columns), watched[terms.feature[own]])
            ]
            self._peaks.append(
                peaks.along_chain(terms.take(own), place, self.exposure.knot[terms.feature[own]], chain)
            )
        boxed = terms.take(np.flatnonzero(is_boxed))
        middle, radius = (low + high) / 2, (high - low) / 2
        self._peaks.append(peaks.over_box(boxed, radius))
        at_middle = Matrix(picking(boxed.row, height, middle[boxed.feature]).T)
        is_known = np.diff(boxed.forms.indptr) == 0
        self._linear = Matrix(
            widened(beside([stage.on_first, stage.on_recourse]), len(self._own)) + at_middle @ boxed.forms
        )
        self._limit = (
            stage.limit
            - at_middle @ boxed.known
            - np.bincount(boxed.row, is_known * np.abs(boxed.known) * radius[boxed.feature], height)
        )
        self._usage = [peaks.usage(part, height) for part in self._peaks]
        self._term_columns = [np.full(len(part.mark), -1) for part in self._peaks]
        self._row_of = np.full(height, -1)
        firsts = np.unique(self.times.family, return_index=True)[1]
        self._family_names = np.array([_without_step(stage.label(int(row)).name) for row in firsts])
        is_familiar = np.isin(self._family_names, list(known_rows))[self.times.family]
        self._add(self.times.is_core | is_familiar | (np.arange(height) >= bounded))

    def _coefficients(self) -> Coefficients:
        stage, seen = self.stage, self.exposure
        features, order = len(seen.watched), np.argsort(seen.follower, kind="stable")
        row, follower, value = entries(stage.on_recourse)
        counts = np.bincount(seen.follower, minlength=len(stage.recourse))
        entry, which = ragged_ranges((np.cumsum(counts) - counts)[follower], counts[follower])
        which = order[which]
        product_row, product, product_value = entries(stage.on_products)
        known_row, known_feature, known = entries(stage.on_uncertain)
        codes = [
            row[entry] * features + seen.feature[which],
            product_row * features + stage.factors[product, 0],
            known_row * features + known_feature,
        ]
        pairs, pair = np.unique(np.concatenate(codes), return_inverse=True)
        variable = np.concatenate([self.gains[seen.gain[which]], stage.factors[product, 1]])
        weight = np.concatenate([value[entry] * seen.weight[which], product_value])
        forms = from_entries(pair[: len(variable)], variable, weight, (len(pairs), len(self._own)))
        forms.data[np.abs(forms.data) < 1e-13] = 0
        forms.eliminate_zeros()
        return Coefficients(
            pairs // features,
            pairs % features,
            np.bincount(pair[len(variable) :], known, len(pairs)).astype(float),
            forms,
        )

    def _add(self, wanted: Mask) -> None:
        program, rows = self.program, np.flatnonzero(wanted & (self._row_of < 0))
        parts = [(self._linear[rows], self._own)]
        for part, usage, columns in zip(self._peaks, self._usage, self._term_columns, strict=True):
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
        self._row_of[rows] = program.add_rows(parts, high=self._limit[rows])

    def solve(self, deadline: Deadline, cutoff: float = np.inf) -> Solution:
        """With whole columns relaxed, unless their bounds fix them. Gives up once it cannot get under `cutoff`."""
        times, height = self.times, len(self._limit)
        while True:
            found = self.program.solve(deadline)
            if not found.has_values or found.objective >= cutoff:
                return found if not found.has_values else Solution("infeasible", bound=found.objective)
            values = found.values[self._own]
            excess = (
                self._linear @ values
                - self._limit
                + sum(peaks.greatest(part, values, height) for part in self._peaks)
            )
            excess[self._row_of >= 0] = 0
            if excess.max(initial=0) <= _BROKEN:
                return found
            is_worst = (excess > _BROKEN) & (
                excess == greatest_by(times.last, excess, int(times.last.max()) + 1, 0)[times.last]
            )
            self._add(np.isin(times.family, times.family[is_worst]) & (excess > _BROKEN))

    def is_far(self, found: Solution) -> bool:
        return bool((np.abs(found.values[np.flatnonzero(self.stage.cost)]) >= 0.999 * _FAR).any())

    def pressure(self, found: Solution) -> Floats:
        """For each row, how much the objective would gain from relaxing it."""
        return np.where(
            (self._row_of >= 0) & (self._row_of < len(found.row_duals)),
            -found.row_duals[np.minimum(self._row_of, len(found.row_duals) - 1)],
            0,
        )

    def remember_rows(self) -> None:
        """Note the families that most steps needed, for the next program to start with."""
        share = np.bincount(self.times.family, self._row_of >= 0) / np.bincount(self.times.family)
        self._known_rows.clear()
        self._known_rows.update(self._family_names[share > 0.5].tolist())

    def rule(self, found: Solution) -> tuple[Floats, Floats, Matrix, Ints, Floats]:
        seen, values = self.exposure, found.values.copy()
        values[self.whole] = np.round(values[self.whole])
        return (
            values[self.plan],
            values[self.constant],
            seen.matrix(values[self.gains], len(self.constant)),
            seen.watched,
            seen.knot,
        )


def _without_step(name: str) -> str:
    before, _, after = name.rpartition("[")
    return before + after.rpartition(",")[0] + after.rpartition("]")[2]
