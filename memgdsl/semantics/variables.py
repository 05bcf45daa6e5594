"""`decide`, `var` and `uncertain`: the declarations that make columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import model_error
from memgdsl.matrices import Floats, Stage
from memgdsl.semantics import arithmetic, rows
from memgdsl.semantics.arrays import fill_all
from memgdsl.semantics.declared_types import WHOLE_TYPES, conform, declared_unit, limit, type_name
from memgdsl.semantics.indexing import Grid
from memgdsl.semantics.operands import as_quantity, need_set, whole_numbers
from memgdsl.semantics.values import Quantity, Terms, measured
from memgdsl.syntax import tree
from memgdsl.units import Unit

_STAGES = {"decide": Stage.FIRST, "uncertain": Stage.UNCERTAIN, "var": Stage.RECOURSE}


def declare(statement: tree.Declaration, grid: Grid) -> Quantity:
    frame, context = grid.frame, grid.frame.context
    unit = declared_unit(statement, frame)
    low, high = _limits(statement, grid, unit)
    nominal = _nominal(statement, grid, unit, low, high)
    is_held = ~nominal.unset & context.at_nominal
    free = np.flatnonzero(~is_held)
    columns = _columns(statement, grid.take(free), unit, low.take(free), high.take(free))
    context.ledger.nominal[columns] = _magnitudes(nominal.constant[free], unit)
    value = replace(
        measured(np.zeros(len(frame)), unit),
        constant=np.where(is_held, nominal.constant, unit.zero),
        terms=Terms(free, columns, np.full(len(free), unit.scale)),
    )
    for bound, sense in ((low, ">="), (high, "<=")):
        at = np.flatnonzero(bound.varying)
        rows.add_limit(statement, grid.take(at), value.take(at), sense, bound.take(at))
    if statement.value is not None:
        defined = fill_all(statement.value, grid)
        need_set(defined, statement.value.span, frame)
        span = statement.value.span
        rows.add_limit(
            statement, grid, value, "==", as_quantity(conform(statement, defined, span, frame), span)
        )
    return value


def _magnitudes(numbers: Floats, unit: Unit) -> Floats:
    return (numbers - unit.zero) / unit.scale


def _limits(statement: tree.Declaration, grid: Grid, unit: Unit) -> tuple[Quantity, Quantity]:
    frame = grid.frame
    low, high = (measured(np.full(len(frame), end), unit) for end in (-np.inf, np.inf))
    if statement.limits is None:
        return low, high
    low, high = (
        limit(statement, end, fill_all(end, grid), low, frame)
        for end in (statement.limits.low, statement.limits.high)
    )
    is_empty = (
        arithmetic.compare(low.constant, ">", high.constant)
        | (low.constant == np.inf)
        | (high.constant == -np.inf)
    )
    for row in np.flatnonzero(is_empty & ~low.varying & ~high.varying)[:1]:
        message = f"the range of `{statement.name.text}` is empty: {low.shown(row)} .. {high.shown(row)}{frame.where(row)}"
        raise model_error(message, statement.limits.span)
    return low, high


def _nominal(statement: tree.Declaration, grid: Grid, unit: Unit, low: Quantity, high: Quantity) -> Quantity:
    frame = grid.frame
    if statement.nominal is None:
        return measured(np.full(len(frame), np.nan), unit)
    span = statement.nominal.span
    value = as_quantity(conform(statement, fill_all(statement.nominal, grid), span, frame), span)
    value = arithmetic.converted(value, unit, span, statement.name.text)
    arithmetic.need_constant(value, span, frame, "a nominal value")
    too_low = arithmetic.compare(value.constant, "<", low.constant) & ~low.varying
    too_high = arithmetic.compare(value.constant, ">", high.constant) & ~high.varying
    for row in np.flatnonzero(too_low | too_high | np.isinf(value.constant))[:1]:
        message = f"the nominal value {value.shown(row)} is outside the range of `{statement.name.text}`{frame.where(row)}"
        raise model_error(message, span)
    return value


def _columns(
    statement: tree.Declaration, grid: Grid, unit: Unit, low: Quantity, high: Quantity
) -> np.typing.NDArray[np.int64]:
    ledger, kind = grid.frame.context.ledger, type_name(statement)
    delay = np.zeros(len(low), dtype=np.int64)
    if statement.delay is not None:
        if not any(axis.counts_steps for axis in grid.frame.entry.scope.layout.axes + grid.axes):
            raise model_error(
                f"`delay` needs `{statement.name.text}` to be indexed by time", statement.delay.span
            )
        delay = whole_numbers(statement.delay, grid.frame, "a delay, which counts steps,")
        if (delay < 0).any():
            raise model_error("a delay cannot be negative", statement.delay.span)
    least, most = _magnitudes(ledger.interval(low)[0], unit), _magnitudes(ledger.interval(high)[1], unit)
    least = np.where(low.varying | high.varying, least, np.minimum(least, most))
    floor, ceiling = (0.0, 1.0) if kind == "binary" else (-np.inf, np.inf)
    if kind in WHOLE_TYPES:
        least, most = np.maximum(np.ceil(least - 1e-9), floor), np.minimum(np.floor(most + 1e-9), ceiling)
    origin = rows.origin(statement.name, grid, statement.span)
    columns = ledger.add_columns(
        origin, _STAGES[statement.kind], kind in WHOLE_TYPES, statement.kind, str(unit)
    ).columns
    ledger.implied_low[columns], ledger.implied_high[columns] = least, most
    ledger.low[columns] = np.where(low.varying, floor, least)
    ledger.high[columns] = np.where(high.varying, ceiling, most)
    ledger.delay[columns] = delay
    return columns
