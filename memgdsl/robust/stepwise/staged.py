"""Solves a rule's program by the frontal interior-point method, taking in missing rows on the way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.robust.deadline import Deadline
from memgdsl.robust.interior import Interior, Iterate
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.compact import RuleProgram

_FINE_GAP, _FEASIBLE = 2e-4, 1e-9
# Missing rows are looked for from this gap on.
_ROUGH_GAP = 0.3
_LARGE = 20.0
DEBUG = 0


def solve_by_stages(rules: RuleProgram, deadline: Deadline) -> Solution:
    path: list[Iterate] = []
    while True:
        method, broken = Interior(rules.program.contents(), rules.stages()), 0.0
        for latest in method.iterates(deadline, _restart(rules, path.pop()) if path else None):
            path.append(latest)
            if DEBUG:
                print(
                    rules.program.height,
                    round(method.fronts.work / 1e9, 1),
                    latest.solution.objective,
                    latest.gap,
                    latest.excess,
                    flush=True,
                )
            if (
                latest.gap < _ROUGH_GAP
                and latest.excess < 1
                and (broken := rules.add_broken(latest.solution))
            ):
                break
            if latest.gap < _FINE_GAP and latest.excess < _FEASIBLE:
                return latest.solution
        if not broken:
            return Solution("failed")
        if DEBUG:
            print("broken", broken)
        # A point near the optimum has too little room left to take a large correction.
        while path and (broken > _LARGE or path[-1].gap < min(_ROUGH_GAP, 0.01 * broken)):
            path.pop()


def _restart(rules: RuleProgram, earlier: Iterate) -> Iterate:
    values = rules.extended(earlier.solution.values, float(np.quantile(earlier.slack, 0.25)))
    return replace(earlier, solution=replace(earlier.solution, values=values))
