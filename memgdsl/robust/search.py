"""Tries a first stage on single scenarios, and climbs from many starts towards the worst.

What it finds is a real scenario, so it gives valid cuts. Finding nothing proves nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Matrix, filled
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.scaling import TOLERANCE
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import Recourse

_CLIMBS = 12


@dataclass(frozen=True)
class Trial:
    scenario: Floats
    # By how much the rows must be relaxed for there to be any recourse.
    violation: float
    # What the best recourse costs beyond the ceiling: infinite if there is none, and 0 with no cost.
    extra_cost: float
    response: Floats
    # The direction in which the scenario gets worse.
    gradient: Floats

    @property
    def severity(self) -> tuple[float, float]:
        return self.extra_cost, self.violation


class Tester:
    """Keeps the recourse problem of one first stage warm."""

    def __init__(self, recourse: Recourse, deadline: Deadline) -> None:
        self.recourse, self.deadline = recourse, deadline
        self.has_cost = bool(recourse.on_ceiling.any())
        self._rows = np.arange(len(recourse.limit))
        self._elastic = self._program(1.0 * (recourse.on_ceiling == 0), -1e3)
        self._priced = self._program(recourse.on_ceiling, -1e12) if self.has_cost else None

    def _program(self, give: Floats, least: float) -> Program:
        columns = self.recourse.columns
        program = Program(presolve="choose" if columns.integer.any() else "off")
        response = program.add_columns(len(columns), columns.low, columns.high, 0, columns.integer)
        slack = program.add_columns(1, least, np.inf, 1.0)
        program.add_rows([(self.recourse.on_recourse, response), (Matrix(-give[:, None]), slack)])
        return program

    def __call__(self, scenario: Floats) -> Trial:
        limit = self.recourse.limit - self.recourse.on_uncertain @ scenario
        if self._priced is not None:
            found = self._solved(self._priced, limit)
            if found.has_values:
                return self._trial(scenario, 0.0, found.objective, found)
        found = self._solved(self._elastic, np.where(self.recourse.on_ceiling == 0, limit, np.inf))
        if not found.has_values:
            return Trial(scenario, np.inf, np.inf, np.zeros(0), np.zeros(len(scenario)))
        if found.objective > TOLERANCE or self._priced is None:
            return self._trial(
                scenario, found.objective, np.inf if found.objective > TOLERANCE else 0.0, found
            )
        priced = self._solved(self._priced, limit + max(found.objective, 0) + 1e-6)
        return self._trial(
            scenario, found.objective, priced.objective, priced if priced.has_values else found
        )

    def _solved(self, program: Program, limit: Floats) -> Solution:
        program.set_limits(self._rows, -np.inf, limit)
        return solve_checked(program, self.deadline, must_finish=True)

    def _trial(self, scenario: Floats, violation: float, extra_cost: float, found: Solution) -> Trial:
        duals = found.row_duals if len(found.row_duals) else np.zeros(len(self._rows))
        return Trial(scenario, violation, extra_cost, found.values[:-1], -duals @ self.recourse.on_uncertain)


def climb(trial: Trial, tester: Tester, scenarios: Polytope) -> Trial:
    """Alternate between the best recourse and the worst scenario for its prices, while that gains."""
    for _ in range(_CLIMBS):
        further = scenarios.furthest(trial.gradient, tester.deadline)
        if trial.gradient @ (further - trial.scenario) <= 0.1 * TOLERANCE:
            break
        following = tester(further)
        if following.severity <= trial.severity:
            break
        trial = following
    return trial


def starting_directions(recourse: Recourse, scenarios: Polytope, count: int, seed: int) -> Iterator[Floats]:
    """The harm to all rows at once, to single rows, square waves, and mixtures by chance."""
    chance, columns = np.random.default_rng(seed), scenarios.columns
    overall = np.asarray(recourse.on_uncertain.sum(axis=0))
    width = np.where(np.isfinite(columns.high - columns.low), np.maximum(columns.high - columns.low, 1e-9), 1)
    yield from (overall, -overall)
    rows = np.flatnonzero(filled(recourse.on_uncertain))
    for number in range(count):
        noise = chance.standard_normal(len(columns)) / width
        if number % 3 == 0 and rows.size:
            yield recourse.on_uncertain[[chance.choice(rows)]].toarray()[0] + 1e-3 * noise
        elif number % 3 == 1 and columns.step.any():
            period = chance.integers(1, max(2, min(columns.step.max() // 2, 8)) + 1)
            wave = np.where((columns.step + chance.integers(2 * period)) // period % 2, 1, -1)
            yield np.where(columns.step > 0, wave / width, noise)
        else:
            yield noise + (number % 2) * np.sign(overall) / width


def search(tester: Tester, scenarios: Polytope, directions: Iterable[Floats]) -> list[Trial]:
    """Distinct local worst cases, the worst first."""
    starts = {
        np.round(point, 7).tobytes(): point
        for point in (scenarios.furthest(d, tester.deadline) for d in directions)
    }
    peaks = (climb(tester(start), tester, scenarios) for start in starts.values())
    return worst_first(peaks)


def worst_first(trials: Iterable[Trial]) -> list[Trial]:
    distinct = {np.round(trial.scenario, 7).tobytes(): trial for trial in trials}
    return sorted(distinct.values(), key=lambda trial: trial.severity, reverse=True)
