"""Explains a problem with no solution by a small set of rows and bounds that cannot all hold."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Diagnostic, Label, ModelError, Note, Span, listed
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Problem,
    Rows,
    Stage,
    empty,
    entries,
    from_entries,
    picking,
    transposed,
)
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.presolve import CEILING, Reduced
from memgdsl.robust.program import Program
from memgdsl.robust.two_stage import one_sided

_SECONDS = 10.0


def feasible_point(columns: Columns, rows: Rows, deadline: Deadline) -> Floats | None:
    program = Program()
    own = program.add_columns(len(columns), columns.low, columns.high, 0, columns.integer)
    program.add_rows([(rows.matrix, own)], rows.low, rows.high)
    found = program.solve(deadline)
    return found.values if found.has_values else None


def conflict(columns: Columns, rows: Rows, deadline: Deadline) -> list[Label]:
    """The members of a conflict, or none if it cannot be found soon."""
    deadline = replace(Deadline.after(min(_SECONDS, deadline.remaining)), cancelled=deadline.cancelled)
    count = len(columns)
    bounds = Rows(
        picking(np.arange(count), count),
        columns.low,
        columns.high,
        np.zeros(count, dtype=bool),
        columns.label,
    )
    with suppress(OutOfTime):
        return _by_certificate(rows.followed_by(bounds), deadline) or _by_deletion(columns, rows, deadline)
    return []


def _by_certificate(rows: Rows, deadline: Deadline) -> list[Label]:
    """A vertex of the Farkas polyhedron uses an irreducible set of rows (Gleeson and Ryan 1990)."""
    matrix, limit, label = one_sided(rows)
    program = Program()
    weights = program.add_columns(len(limit), 0, np.inf, 1.0)
    program.add_rows([(transposed(matrix), weights)], 0, 0)
    program.add_row(limit, weights, -1, -1)
    found = program.solve(deadline)
    used = np.flatnonzero(found.values > 1e-9 * found.values.max(initial=0))
    return [
        replace(one, name=one.name.removesuffix(".upper").removesuffix(".lower"))
        for one in map(label, used.tolist())
    ]


def _by_deletion(columns: Columns, rows: Rows, deadline: Deadline) -> list[Label]:
    """For a conflict that needs whole values: drop ever smaller runs of rows while the rest still conflict."""
    if feasible_point(columns, rows, deadline) is not None:
        return []
    kept, run = np.arange(len(rows)), len(rows)
    with suppress(OutOfTime):
        while run > 1:
            run, start = (run + 1) // 2, 0
            while start < len(kept):
                rest = np.concatenate([kept[:start], kept[start + run :]])
                if feasible_point(columns, rows.take(rest), deadline) is None:
                    kept = rest
                else:
                    start += run
    involved = np.union1d(rows.matrix[kept].indices, np.flatnonzero(columns.low > columns.high)).astype(
        np.int64
    )
    return [
        *map(rows.label, kept.tolist()),
        *map(columns.label, involved[columns.integer[involved]].tolist()),
    ]


def described(message: str, members: Sequence[Label], hint: str | None = None) -> Diagnostic:
    by_statement: dict[Span, dict[str, int]] = {}
    for member in members:
        if member.span is not None:
            by_statement.setdefault(member.span, {})[member.name] = member.step
    notes = [
        Note(listed(names, 6), span, tuple(sorted(set(names.values()) - {0})))
        for span, names in by_statement.items()
    ]
    if not notes:
        return Diagnostic(message, hint=hint)
    return Diagnostic(f"{message}: these cannot all hold", notes[0].span, hint, tuple(notes[:25]))


def occupied_set(problem: Problem, deadline: Deadline) -> Floats:
    """Values at which the set holds a scenario. An empty set would make any plan look robust."""
    shaping = problem.rows.take(np.flatnonzero(problem.rows.shapes_set))
    point = feasible_point(problem.columns, shaping, deadline)
    if point is None:
        relevant = np.union1d(shaping.matrix.indices, problem.columns.of(Stage.UNCERTAIN)).astype(np.int64)
        columns, rows = problem.columns.take(relevant), replace(shaping, matrix=shaping.matrix[:, relevant])
        if feasible_point(columns, rows, deadline) is None:
            raise ModelError(described("the uncertainty set is empty", conflict(columns, rows, deadline)))
        return np.minimum(np.maximum(problem.columns.low, 0), problem.columns.high)
    return point


def why_infeasible(whole: Reduced, scenarios: Sequence[Floats], deadline: Deadline) -> Diagnostic:
    """A conflict among the rows of some scenarios, which are given as values of the original columns."""
    problem, count = whole.problem, whole.restore.shape[0]
    columns, rows = _copies(
        problem,
        [np.pad(one / whole.restore.diagonal(), (0, len(problem.columns) - count)) for one in scenarios],
    )
    members = conflict(columns, rows, deadline)
    named = sorted(
        {int(one.name.rpartition(" in scenario ")[2]) for one in members if " in scenario " in one.name}
    )
    uncertain, parts = problem.columns.of(Stage.UNCERTAIN), []
    for number in named[:3]:
        values = [
            f"{problem.columns.label(int(i)).name} = {scenarios[number - 1][i]:.6g}" for i in uncertain[:12]
        ]
        parts.append(f"scenario {number} has {', '.join(values)}{', …' * (len(uncertain) > 12)}")
    return described("the model is infeasible", members, "; ".join(parts) or None)


def _copies(problem: Problem, scenarios: Sequence[Floats]) -> tuple[Columns, Rows]:
    """The problem once with its uncertain columns left free, and once more for each scenario."""
    columns, count = problem.columns, len(problem.columns)
    row, column, value = entries(problem.rows.matrix)
    recourse, is_product = columns.of(Stage.RECOURSE), columns.stage[column] == Stage.PRODUCT
    is_later = np.bincount(row, columns.stage[column] != Stage.FIRST, len(problem.rows)) > 0
    width = count + len(recourse) * len(scenarios)
    is_shared = (
        ~is_later | problem.rows.shapes_set if scenarios else np.bincount(row, is_product, len(is_later)) == 0
    )
    rows = problem.rows.take(np.flatnonzero(is_shared))
    rows = rows.followed_by(replace(rows.take(np.zeros(0, dtype=np.int64)), matrix=empty(0, width)))
    for number, scenario in enumerate(scenarios):
        place = np.where(columns.stage == Stage.PRODUCT, columns.factors[:, 1], np.arange(count))
        place[recourse] = count + number * len(recourse) + np.arange(len(recourse))
        is_known = columns.stage[column] == Stage.UNCERTAIN
        factor = np.where(is_product, scenario[columns.factors[column, 0]], ~is_known)
        moved = np.bincount(row, value * scenario[column] * is_known, len(is_later))
        matrix = from_entries(row, place[column], value * factor, (len(is_later), width))
        copy = replace(
            problem.rows, matrix=matrix, low=problem.rows.low - moved, high=problem.rows.high - moved
        )
        rows = rows.followed_by(_numbered(copy.take(np.flatnonzero(~is_shared)), number + 1))
    sources: Ints = np.concatenate([np.arange(count), *[recourse] * len(scenarios)])
    return columns.take(sources), rows


def _numbered(rows: Rows, number: int) -> Rows:
    return replace(
        rows, label=lambda i: replace(rows.label(i), name=f"{rows.label(i).name} in scenario {number}")
    )


def why_unbounded(columns: Columns, ray: Floats) -> Diagnostic:
    moving = [
        columns.label(int(i)) for i in np.argsort(-np.abs(ray), kind="stable")[:4] if abs(ray[i]) > 1e-9
    ]
    named = [label for label in moving if label.name != CEILING] or moving
    message = f"the objective is unbounded: nothing limits {listed(label.name for label in named) or 'it'}"
    hint = "a variable without `in` is free, not non-negative; give it a range, or a constraint"
    return Diagnostic(message, named[0].span if named else None, hint)
