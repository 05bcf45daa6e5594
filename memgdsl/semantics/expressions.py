"""Evaluates an expression for all the rows of a frame."""

from __future__ import annotations

import math

import numpy as np

from memgdsl.diagnostics import Span, model_error
from memgdsl.matrices import Mask
from memgdsl.semantics import access, arithmetic, functions
from memgdsl.semantics.operands import as_quantity, condition, need_set, plain_numbers, quantity, wrong_kind
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Items, Quantity, Text, Value, as_key, bare, measured, truth
from memgdsl.syntax import tree


def evaluate(expression: tree.Expression, frame: Frame) -> Value:
    match expression:
        case tree.Number():
            return _number(expression, frame)
        case tree.Text():
            return Text(np.full(len(frame), expression.value, dtype=object))
        case tree.Name() | tree.Attribute() | tree.Subscript():
            value = access.read(expression, frame)
            return frame.probe.substitute(value, expression.span, frame) if frame.probe else value
        case tree.Negative():
            return arithmetic.negated(quantity(expression.operand, frame))
        case tree.Not():
            return truth(~condition(expression.operand, frame))
        case tree.Arithmetic():
            return _arithmetic(expression, frame)
        case tree.Comparison():
            return truth(_comparison(expression, frame))
        case tree.Logic():
            return truth(_logic(expression, frame))
        case tree.Conditional():
            return _conditional(expression, frame)
        case tree.Call():
            return functions.call(expression, frame)
        case tree.Aggregate():
            return functions.aggregate(expression, frame)
    hint = "a list can be the value of an indexed declaration, or the members of a set"
    raise model_error("a single value is needed here", expression.span, hint)


def _number(number: tree.Number, frame: Frame) -> Quantity:
    if number.unit is not None:
        return measured(np.full(len(frame), number.value), frame.context.unit(number.unit))
    if number.value == 0 or math.isinf(number.value):
        return bare(number.value, len(frame))
    return Quantity(np.full(len(frame), number.value))


def _arithmetic(chain: tree.Arithmetic, frame: Frame) -> Quantity:
    result, so_far = quantity(chain.operands[0], frame), chain.operands[0].span
    for operator, operand in zip(chain.operators, chain.operands[1:], strict=True):
        both = so_far.through(operand.span)
        if operator == "^":
            return arithmetic.power(result, plain_numbers(operand, frame, "an exponent"), chain.span, frame)
        value = quantity(operand, frame)
        if operator in "+-":
            result = arithmetic.add(
                result, value if operator == "+" else arithmetic.negated(value), so_far, operand.span
            )
        else:
            factor = value if operator == "*" else arithmetic.reciprocal(value, operand.span, frame)
            result = arithmetic.multiply(result, factor, both, frame)
        so_far = both
    return result


def _comparison(chain: tree.Comparison, frame: Frame) -> Mask:
    holds = np.ones(len(frame), dtype=bool)
    for left, operator, right in zip(chain.operands, chain.operators, chain.operands[1:], strict=False):
        holds &= _compared(left, operator, right, frame)
    return holds


def _compared(left: tree.Expression, operator: str, right: tree.Expression, frame: Frame) -> Mask:
    tests_equality = operator in ("==", "!=")
    for side, other in ((left, right), (right, left)):
        if tests_equality and isinstance(other, tree.Name) and other.name == "none":
            is_unset = access.is_unset(side, frame)
            return is_unset if operator == "==" else ~is_unset
    one, two = as_key(frame.evaluate(left)), as_key(frame.evaluate(right))
    if tests_equality and (not len(frame) or one.unset.all() or two.unset.all()):
        return np.asarray((one.unset & two.unset) == (operator == "=="))
    if tests_equality and isinstance(one, Items) and type(one) is type(two):
        return np.asarray((one.data == two.data) == (operator == "=="))
    if tests_equality and isinstance(one, Text):
        raise wrong_kind(two, "text", right.span)
    need_set(one, left.span, frame)
    need_set(two, right.span, frame)
    return _compared_quantities(
        as_quantity(one, left.span), left.span, operator, as_quantity(two, right.span), right.span, frame
    )


def _compared_quantities(
    left: Quantity, left_span: Span, operator: str, right: Quantity, right_span: Span, frame: Frame
) -> Mask:
    arithmetic.need_constant(left, left_span, frame, "a condition")
    arithmetic.need_constant(right, right_span, frame, "a condition")
    arithmetic.common_unit(left, right, left_span, right_span)
    arithmetic.need_same_zero(left, right, left_span.through(right_span))
    return arithmetic.compare(left.constant, operator, right.constant)


def _logic(chain: tree.Logic, frame: Frame) -> Mask:
    """Each operand is evaluated only where those before it left the answer open."""
    settling = chain.operators[0] == "or"
    result = np.full(len(frame), not settling)
    for operand in chain.operands:
        open_rows = np.flatnonzero(result != settling)
        result[open_rows] = condition(operand, frame.take(open_rows))
    return result


def _conditional(choice: tree.Conditional, frame: Frame) -> Value:
    holds = condition(choice.condition, frame)
    sides = ((np.flatnonzero(holds), choice.chosen), (np.flatnonzero(~holds), choice.otherwise))
    return arithmetic.merge(
        len(frame), [(rows, frame.take(rows).evaluate(side), side.span) for rows, side in sides]
    )
