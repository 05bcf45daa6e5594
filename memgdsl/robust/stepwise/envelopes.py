"""Lets a rule with a short memory run a store, whose level depends on the whole past.

A column that an equality carries from step to step is replaced by a lower and an upper limit on it. The
equality becomes two inequalities that keep the true value between them, by induction, and every other row
reads whichever limit is worse for it. So any solution here gives one of the original problem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Ints, Problem, Rows, Stage, entries, from_entries, greatest_by


@dataclass(frozen=True)
class Enveloped:
    # The upper limits follow the original columns; a carried column itself stands for its lower limit.
    problem: Problem
    carried: Ints
    carried_by: Ints


def carried_columns(problem: Problem) -> tuple[Ints, Ints]:
    columns, rows = problem.columns, problem.rows
    equalities = np.flatnonzero((rows.low == rows.high) & ~rows.shapes_set)
    row, column, _ = entries(rows.matrix[equalities])
    is_free = ((columns.stage == Stage.RECOURSE) & ~columns.integer & (columns.delay == 0))[column]
    step, track = columns.step[column], columns.track[column]
    code = (row * (columns.track.max(initial=0) + 1) + track) * (columns.step.max(initial=0) + 2) + step
    feeds_next = is_free & np.isin(code + 1, code)
    is_latest = (
        is_free
        & np.isin(track, track[feeds_next])
        & (step == greatest_by(row, step, len(equalities), 0)[row])
    )
    uses, defines = (np.bincount(column, kind, len(columns)) for kind in (~feeds_next, is_latest))
    is_own = (
        is_latest & (uses[column] == 1) & (defines[column] == 1) & (np.bincount(row, is_latest)[row] == 1)
    )
    return column[is_own], equalities[row[is_own]]


def with_envelopes(problem: Problem) -> Enveloped:
    columns, rows, count = problem.columns, problem.rows, len(problem.columns)
    carried, carried_by = carried_columns(problem)
    longer = columns.take(np.concatenate([np.arange(count), carried]))
    longer = replace(longer, factors=np.vstack([columns.factors, columns.factors[carried]]))
    longer.track[count:] += columns.track.max(initial=0) + 1
    upper, defining = np.arange(count), np.full(count, -1)
    upper[carried], defining[carried] = count + np.arange(len(carried)), carried_by
    touched = np.unique(entries(rows.matrix[:, carried])[0])
    result = rows.take(np.setdiff1d(np.arange(len(rows)), touched))
    result = replace(result, matrix=from_entries(*entries(result.matrix), (len(result), len(longer))))
    for sign, limit in ((1, rows.high), (-1, rows.low)):
        own = touched[np.isfinite(limit[touched])]
        side = rows.take(own)
        row, column, value = entries(side.matrix)
        takes_upper = (sign * value > 0) != (defining[column] == own[row])
        matrix = from_entries(
            row, np.where(takes_upper, upper[column], column), sign * value, (len(own), len(longer))
        )
        result = result.followed_by(
            Rows(matrix, np.full(len(own), -np.inf), sign * limit[own], side.shapes_set, side.label)
        )
    cost = np.bincount(
        np.where(problem.objective.sign * problem.objective.cost > 0, upper, np.arange(count)),
        problem.objective.cost,
        len(longer),
    )
    return Enveloped(
        Problem(longer, result, replace(problem.objective, cost=cost.astype(float))), carried, carried_by
    )
