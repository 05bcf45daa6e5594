"""`param`, `let` and `total`, and what all declarations share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Note, Span, model_error
from memgdsl.matrices import Ints
from memgdsl.semantics import arithmetic, inputs, rows, totals, variables
from memgdsl.semantics.arrays import Array, fill, fill_all
from memgdsl.semantics.declared_types import conform, conform_to_default, limit
from memgdsl.semantics.indexing import Grid, expand
from memgdsl.semantics.ledger import Report
from memgdsl.semantics.operands import as_quantity, need_set
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity, Reference, SeriesFile, Value, as_key
from memgdsl.syntax import tree

_NO_ROWS = np.zeros(0, dtype=np.int64)


def declare(statement: tree.Declaration, frame: Frame) -> Array:
    _check_place(statement, frame)
    grid = grid_of(statement, frame)
    if statement.kind == "param":
        value = _parameter(statement, grid)
    elif statement.kind in ("let", "total"):
        value = (
            _named_expression(statement, grid) if statement.kind == "let" else totals.add_up(statement, grid)
        )
        _keep_within_limits(statement, grid, value)
    else:
        value = variables.declare(statement, grid)
    if statement.kind not in ("param", "total") and not isinstance(value, Reference | SeriesFile):
        origin = rows.origin(statement.name, grid, statement.span)
        frame.context.ledger.reports.append(Report(statement.kind, origin, as_key(value)))
    return _with_history(statement, Array(statement.name, grid, value))


def grid_of(statement: tree.Declaration, frame: Frame) -> Grid:
    entry, title = frame.entry, f"the indices of `{statement.name.text}`"
    return frame.context.once(
        (entry, "grid"), entry, title, lambda: expand(statement.indices, frame, with_axes=True)
    )


def _check_place(statement: tree.Declaration, frame: Frame) -> None:
    name, kind = statement.name, statement.kind
    if kind == "uncertain" and not frame.entry.in_uncertainty:
        hint = "wrap it: `uncertainty forecast { … }`"
        raise model_error(
            f"the uncertain value `{name.text}` must be inside an `uncertainty` block", name.span, hint
        )
    if kind in ("var", "decide") and frame.entry.in_uncertainty:
        raise model_error(f"a `{kind}` cannot be declared inside an `uncertainty` block", name.span)


def _parameter(statement: tree.Declaration, grid: Grid) -> Value:
    given = inputs.given(statement, grid)
    parts = [
        (part.rows, conform(statement, part.value, part.span, grid.frame.take(part.rows)), part.span)
        for part in given
    ]
    if statement.type is None and any(part.is_override for part in given):
        default = inputs.written(statement, grid, _NO_ROWS)
        if default is not None:
            parts = [
                (at, conform_to_default(statement, value, default.value, span), span)
                for at, value, span in parts
            ]
    for at, value, span in parts:
        _check_range(statement, grid, at, value, span)
    return arithmetic.merge(len(grid.frame), parts)


def _check_range(statement: tree.Declaration, grid: Grid, at: Ints, value: Value, span: Span) -> None:
    """Refuse values that are sure to lie outside the declared range."""
    if statement.limits is None:
        return
    found = as_quantity(value, span)
    least, most = grid.frame.context.ledger.interval(found)
    frame = grid.frame.take(at)
    low, high = (
        limit(statement, end, fill(end, grid, frame, at), found, frame)
        for end in (statement.limits.low, statement.limits.high)
    )
    too_low = arithmetic.compare(most, "<", frame.context.ledger.interval(low)[0])
    too_high = arithmetic.compare(least, ">", frame.context.ledger.interval(high)[1])
    for row in np.flatnonzero(too_low | too_high)[:1]:
        shown = replace(found, constant=np.where(too_low, most, least)).shown(row)
        allowed = arithmetic.quoted(statement.limits.span)
        message = f"`{statement.name.text}` is {shown}{frame.where(row)}, outside its range {allowed}"
        declared = (
            [] if statement.span.holds(span) else [Note("the range is declared here", statement.limits.span)]
        )
        raise model_error(message, span, notes=declared)


def _named_expression(statement: tree.Declaration, grid: Grid) -> Value:
    if statement.value is None:
        raise model_error(f"`let {statement.name.text}` needs a value", statement.span, "add `= expression`")
    return conform(statement, fill_all(statement.value, grid), statement.value.span, grid.frame)


def _keep_within_limits(statement: tree.Declaration, grid: Grid, value: Value) -> None:
    if statement.limits is not None:
        _check_range(statement, grid, np.arange(len(value)), value, statement.span)
        found = as_quantity(value, statement.span)
        for end, sense in ((statement.limits.low, ">="), (statement.limits.high, "<=")):
            bound = limit(statement, end, fill_all(end, grid), found, grid.frame)
            at = np.flatnonzero((found.varying | bound.varying) & np.isfinite(bound.constant))
            rows.add_limit(statement, grid.take(at), found.take(at), sense, bound.take(at))


def _with_history(statement: tree.Declaration, array: Array) -> Array:
    before, grid = statement.before, array.grid
    if before is None:
        return array
    if grid.time_axis is None:
        raise model_error(f"`before` needs `{statement.name.text}` to be indexed by time", before.span)
    if isinstance(before, tree.Name) and before.name == "cyclic":
        return replace(array, is_cyclic=True)
    variable, is_busy = grid.variables[grid.time_axis] or "t", False

    def prior(at: Ints, steps: Quantity) -> Value:
        nonlocal is_busy
        if is_busy:
            raise model_error(f"the `before` of `{statement.name.text}` depends on itself", before.span)
        frame, is_busy = grid.frame.take(at).bound(variable, steps), True
        try:
            value = fill(before, grid, frame, at)
        finally:
            is_busy = False
        need_set(value, before.span, frame)
        if isinstance(array.value, Quantity) and not array.value.fits_any_unit:
            return arithmetic.converted(
                as_quantity(value, before.span), array.value.unit, before.span, statement.name.text
            )
        return conform(statement, value, before.span, frame)

    return replace(array, before=prior)
