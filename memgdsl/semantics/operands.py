"""Evaluates an expression where one kind of value is needed, and says so if it is another."""

from __future__ import annotations

import numpy as np

from memgdsl.diagnostics import ModelError, Span, model_error
from memgdsl.matrices import Floats, Ints, Mask
from memgdsl.semantics.arithmetic import need_constant, quoted
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import NOTHING, Quantity, Text, Truth, Value, as_key
from memgdsl.syntax import tree


def wrong_kind(value: Value, wanted: str, span: Span, hint: str | None = None) -> ModelError:
    return model_error(f"{wanted} is needed here, but {quoted(span)} is {value.noun}", span, hint)


def need_set(value: Value, span: Span, frame: Frame) -> None:
    unset = np.flatnonzero(value.unset)
    if unset.size:
        hint = f"give it a value, or guard this with `if {span.text} != none`"
        raise model_error(f"{quoted(span)} is `none`{frame.where(unset[0])}", span, hint)


def as_quantity(value: Value, span: Span) -> Quantity:
    value = as_key(value)
    if isinstance(value, Quantity):
        return value
    if isinstance(value, Truth):
        return Quantity(np.where(value.unset, np.nan, value.data.astype(float)))
    if not len(value):
        return NOTHING
    raise wrong_kind(value, "a number", span)


def quantity(expression: tree.Expression, frame: Frame) -> Quantity:
    value = frame.evaluate(expression)
    need_set(value, expression.span, frame)
    return as_quantity(value, expression.span)


def constant(expression: tree.Expression, frame: Frame, role: str) -> Quantity:
    value = quantity(expression, frame)
    need_constant(value, expression.span, frame, role)
    return value


def plain_numbers(expression: tree.Expression, frame: Frame, role: str) -> Floats:
    value = constant(expression, frame, role)
    if value.unit.dimension and not value.fits_any_unit:
        message = f"{role} must be a plain number, but {quoted(expression.span)} is in {value.unit}"
        raise model_error(message, expression.span, f"divide it by a quantity in {value.unit}")
    return value.constant


def are_whole(numbers: Floats) -> Mask:
    return np.isclose(numbers, np.round(numbers), rtol=1e-11, atol=1e-11) & (np.abs(numbers) < 2**53)


def whole_numbers(expression: tree.Expression, frame: Frame, role: str) -> Ints:
    numbers = plain_numbers(expression, frame, role)
    broken = np.flatnonzero(~are_whole(numbers))
    if broken.size:
        found = f"{quoted(expression.span)} is {numbers[broken[0]]:.10g}{frame.where(broken[0])}"
        raise model_error(
            f"{role} must be a whole number, but {found}", expression.span, "use `ceil` or `floor`"
        )
    return np.round(numbers).astype(np.int64)


def condition(expression: tree.Expression, frame: Frame) -> Mask:
    value = frame.evaluate(expression)
    need_set(value, expression.span, frame)
    if isinstance(value, Truth):
        return value.data.astype(bool)
    if isinstance(value, Quantity):
        need_constant(value, expression.span, frame, "a condition")
    if len(value):
        raise wrong_kind(value, "a condition", expression.span, "compare it with something, as in `x != 0`")
    return np.zeros(0, dtype=bool)


def one_text(expression: tree.Expression, frame: Frame) -> str | None:
    """Text that is the same for every row, or None for `none`."""
    value = as_key(frame.evaluate(expression))
    if value.unset.all():
        return None
    if not isinstance(value, Text):
        raise wrong_kind(value, "text in quotes", expression.span)
    if len(set(value.data)) > 1:
        raise model_error("this must be the same for every instance", expression.span)
    return str(value.data[0])
