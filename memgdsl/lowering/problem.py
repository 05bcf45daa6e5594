"""Joins the ledger's blocks into one labelled problem."""

from __future__ import annotations

from bisect import bisect_right
from functools import partial

import numpy as np

from memgdsl.diagnostics import Diagnostic, Label, Note, Span, model_error
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Objective,
    Problem,
    Rows,
    Stage,
    entries,
    from_entries,
    greatest_by,
)
from memgdsl.semantics.ledger import ColumnBlock, Ledger, column_label
from memgdsl.semantics.values import Terms

_WIDEST_RANGE = 1e9


def to_problem(ledger: Ledger) -> Problem:
    problem = Problem(_columns(ledger), _rows(ledger), _objective(ledger))
    _refuse_extreme_numbers(problem)
    return problem


def _columns(ledger: Ledger) -> Columns:
    integer, track = np.zeros(ledger.size, dtype=bool), np.zeros(ledger.size, dtype=np.int64)
    for block in ledger.column_blocks:
        integer[block.columns] = block.integer
        track[block.columns] = block.start + _tracks(block, ledger)
    factors = np.column_stack([ledger.uncertain_factor, ledger.decision_factor])
    low, high, nominal, step, delay = ledger.low, ledger.high, ledger.nominal, ledger.step, ledger.delay
    # The labels hold on to no more than they need, as a problem may be sent to another process.
    label = partial(column_label, ledger.column_blocks, ledger.stage)
    return Columns(ledger.stage, low, high, integer, nominal, step, delay, track, factors, label)


def _tracks(block: ColumnBlock, ledger: Ledger) -> Ints:
    if block.origin.layout.step_axis is not None:
        return block.origin.layout.tracks()
    # A stand-in has no time axis; its nth member of each step is taken to be the same thing.
    steps = ledger.step[block.columns]
    order = np.argsort(steps, kind="stable")
    rank = np.empty(len(steps), dtype=np.int64)
    rank[order] = np.arange(len(steps)) - np.searchsorted(steps[order], steps[order])
    return rank


def _rows(ledger: Ledger) -> Rows:
    blocks = ledger.row_blocks
    sizes = [len(block.limit) for block in blocks]
    starts = [0, *np.cumsum(sizes, dtype=np.int64).tolist()]
    terms = Terms.joined(
        [
            Terms(b.terms.row + start, b.terms.column, b.terms.coefficient)
            for b, start in zip(blocks, starts, strict=False)
        ]
    )
    limit: Floats = np.concatenate([np.zeros(0), *(block.limit for block in blocks)])
    sense = np.repeat(np.array([block.sense for block in blocks], dtype=str), sizes)

    origins = [block.origin for block in blocks]

    def label(row: int) -> Label:
        number = bisect_right(starts, row) - 1
        return origins[number].label(row - starts[number])

    return Rows(
        from_entries(terms.row, terms.column, terms.coefficient, (starts[-1], ledger.size)),
        np.where(sense == "<=", -np.inf, limit),
        np.where(sense == ">=", np.inf, limit),
        np.repeat(np.array([block.shapes_set for block in blocks], dtype=bool), sizes),
        label,
    )


def _objective(ledger: Ledger) -> Objective:
    goal = ledger.goal
    if goal is None:
        return Objective(np.zeros(ledger.size), 0.0, 1, Label("objective"))
    terms, scale = goal.value.terms.merged, goal.value.unit.scale
    cost = np.bincount(terms.column, terms.coefficient / scale, ledger.size).astype(float)
    constant = float(goal.value.constant[0] - goal.value.unit.zero) / scale
    return Objective(cost, constant, goal.sign, Label("objective", goal.span))


def _refuse_extreme_numbers(problem: Problem) -> None:
    """Solvers read numbers from 1e20 up as infinite, which would change the model silently."""
    columns, rows = problem.columns, problem.rows
    for part in (columns, rows):
        for limits in (part.low, part.high):
            for index in np.flatnonzero(np.isfinite(limits) & (np.abs(limits) >= 1e20))[:1]:
                label = part.label(int(index))
                message = f"the limit {limits[index]:g} of `{label.name}` is too large for a solver"
                raise model_error(message, label.span, "write `inf` for no limit, or use a larger unit")
    row, column, value = entries(rows.matrix)
    for index in np.flatnonzero(~(np.abs(value) < 1e20))[:1]:
        label = rows.label(int(row[index]))
        message = f"the coefficient of `{columns.label(int(column[index])).name}` is {value[index]:g}, too large for a solver"
        raise model_error(message, label.span)


def refuse_rigid_equalities(problem: Problem) -> None:
    """An equality cannot follow a freely varying uncertain value unless something in it can adapt."""
    columns, rows = problem.columns, problem.rows
    row, column, _ = entries(rows.matrix)
    in_set = np.bincount(column[rows.shapes_set[row]], minlength=len(columns)) > 0
    varies = (columns.stage == Stage.UNCERTAIN) & (columns.low < columns.high) & ~in_set
    adapts = np.bincount(row, columns.stage[column] >= Stage.RECOURSE, len(rows)) > 0
    for index in np.flatnonzero(varies[column] & ((rows.low == rows.high) & ~adapts)[row])[:1]:
        label, value = rows.label(int(row[index])), columns.label(int(column[index]))
        message = f"`{label.name}` must hold for every value of `{value.name}`, but nothing in it can adapt"
        hint = "declare a variable in it with `var` instead of `decide`, or use an inequality"
        raise model_error(
            message, label.span, hint, [Note("this is uncertain", value.span)] if value.span else []
        )


def extreme_ranges(problem: Problem) -> list[Diagnostic]:
    """A warning for each statement with a row whose coefficients are so far apart that the small ones may be lost."""
    row, column, value = entries(problem.rows.matrix)
    sizes, count = np.abs(value), len(problem.rows)
    most, least = greatest_by(row, sizes, count, 0), -greatest_by(row, -sizes, count, -np.inf)
    found: dict[Span | None, Diagnostic] = {}
    for index in np.flatnonzero((most > _WIDEST_RANGE * least)[row] & (sizes == most[row]))[:200].tolist():
        label, name = problem.rows.label(int(row[index])), problem.columns.label(int(column[index])).name
        message = f"the coefficients of `{label.name}` run from {least[row[index]]:.3g} to {sizes[index]:.3g}, on `{name}`"
        hint = "a solver may lose the small ones; use a tighter limit, or units that suit the sizes"
        found.setdefault(label.span, Diagnostic(message, label.span, hint, severity="warning"))
    return list(found.values())
