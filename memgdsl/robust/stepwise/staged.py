"""Solves a table rule's program by the frontal interior-point method, taking in missing rows on the way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Ints, Listing
from memgdsl.robust.batches import Batch
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.helper import Helper
from memgdsl.robust.interior import Interior, Iterate
from memgdsl.robust.memory import give_back_memory
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.compact import RuleProgram
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.rule_rows import Setting

# A table with no memory is only a first answer, so it is solved roughly.
_FINE_GAP, _FIRST_GAP, _FEASIBLE = 2e-4, 1e-2, 1e-9
# Of the gap that the whole solve may leave, a table need not win back this last share.
_GAP_SHARE = 0.02
# The estimate of the gap is cautious. Within this one, it is enough that so many iterations gain little.
_NEAR_GAP, _PATIENCE = 1e-2, 3
_PER_STEP = 3
# Missing rows are looked for from this gap on. If one is broken by more than `_LARGE`, the method starts afresh.
_ROUGH_GAP, _LARGE = 0.3, 20.0
# The most pieces in all of a table's rows, numbers in its factors, and operations in one factorisation.
_MOST_PIECES, _MOST_SIZE, _MOST_WORK = 4e6, 1.2e8, 4e10
# With more rows than this, a program is worth the second that another process takes to start.
_MANY_ROWS = 40_000


def is_affordable(setting: Setting, kind: RuleKind) -> bool:
    """A first check, before the rows are written out."""
    assert setting.gridded is not None
    gridded, is_linking = setting.gridded, setting.times.first < setting.times.last
    if kind.is_walked:
        return bool(gridded.grid.tallies * len(gridded.values) * (1 + is_linking).sum() <= _MOST_PIECES)
    moves = len(gridded.grid.paths(gridded.memory + 1))
    return bool(len(gridded.values) * (~is_linking).sum() + moves * is_linking.sum() <= _MOST_PIECES)


def _iterates(
    program: Listing, stage: Ints, batches: list[Batch], start: Iterate | None
) -> Iterator[Iterate]:
    """There are none if the method cannot be afforded."""
    method = Interior(program, stage, batches)
    if method.fronts.size <= _MOST_SIZE and method.fronts.work <= _MOST_WORK:
        yield from method.iterates(Deadline(), start)


def solve_by_stages(rules: RuleProgram, wanted_gap: float, deadline: Deadline) -> Solution:
    """`wanted_gap` is that of the whole solve."""
    gridded = rules.rows.setting.gridded
    wanted = min(max(_FINE_GAP, _GAP_SHARE * wanted_gap), _FIRST_GAP)
    height = rules.program.height + sum(batch.height for batch in rules.batches())
    with closing(Helper(height > _MANY_ROWS)) as helper:
        return _solved(rules, wanted if gridded and gridded.memory > 1 else _FIRST_GAP, helper, deadline)


def _solved(rules: RuleProgram, wanted: float, helper: Helper, deadline: Deadline) -> Solution:
    path: list[Iterate] = []
    while True:
        give_back_memory()
        start, broken = _restart(rules, path.pop()) if path else None, 0.0
        # A method that stalls short of its gap may still have met a rule that holds.
        objectives, feasible = list[float](), Solution("failed")
        for latest in helper.items(
            _iterates, rules.program.contents(), rules.stages(), rules.batches(), start
        ):
            deadline.check()
            # An iterate is large, so few are kept.
            path += [latest] * (latest.gap < (0.4 * path[-1].gap if path else 3 * _ROUGH_GAP))
            if (
                latest.gap < _ROUGH_GAP
                and latest.excess < 1
                and (broken := rules.add_broken(latest.solution, _PER_STEP))
            ):
                break
            objectives += [latest.solution.objective] * (latest.gap < 3 * _NEAR_GAP)
            if latest.gap < _ROUGH_GAP and latest.excess < _FEASIBLE:
                feasible = latest.solution
                if latest.gap < (_NEAR_GAP if _is_steady(objectives, wanted) else wanted):
                    return feasible
        if not broken:
            return feasible
        # A point near the optimum has too little room left to take a large correction.
        while path and (broken > _LARGE or path[-1].gap < min(_ROUGH_GAP, 0.01 * broken)):
            path.pop()


def _is_steady(objectives: list[float], share: float) -> bool:
    last = objectives[-1 - _PATIENCE :]
    return len(last) > _PATIENCE and max(last) - min(last) < share * abs(last[-1])


def _restart(rules: RuleProgram, earlier: Iterate) -> Iterate:
    values = rules.extended(earlier.solution.values, float(np.quantile(earlier.slack, 0.25)))
    return replace(earlier, solution=replace(earlier.solution, values=values))
