"""The built-in functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import ModelError, did_you_mean, listed, model_error
from memgdsl.matrices import Floats, Stage
from memgdsl.semantics import arithmetic, linearised
from memgdsl.semantics.indexing import expand
from memgdsl.semantics.operands import are_whole, as_quantity, condition, constant, plain_numbers, quantity
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity, Terms, Value, truth
from memgdsl.syntax import tree
from memgdsl.units import parse_unit


def _rounding(direction: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    return lambda numbers: np.where(are_whole(numbers), np.round(numbers), direction(numbers))


_OF_PLAIN_NUMBERS: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "floor": _rounding(np.floor),
    "ceil": _rounding(np.ceil),
    "round": lambda numbers: np.sign(numbers) * _rounding(np.floor)(np.abs(numbers) + 0.5),
}
AGGREGATES = ("sum", "min", "max", "all", "any")
FUNCTIONS = (*_OF_PLAIN_NUMBERS, "abs", "sqrt", "min", "max", "piecewise", "is_constant", "at_nominal")


def unknown_function(node: tree.Call | tree.Aggregate) -> ModelError | None:
    name, span = node.function.text, node.function.span
    if isinstance(node, tree.Aggregate):
        hint = did_you_mean(name, AGGREGATES) or f"the functions that do are {listed(AGGREGATES)}"
        return None if name in AGGREGATES else model_error(f"`{name}` does not take `for`", span, hint)
    if name in FUNCTIONS:
        return None
    if name in AGGREGATES:
        return model_error(f"`{name}` needs a `for` part", node.span, f"write `{name}(x[i] for i in items)`")
    return model_error(f"there is no function `{name}`", span, did_you_mean(name, FUNCTIONS))


def call(node: tree.Call, frame: Frame) -> Value:
    name = node.function.text
    if fault := unknown_function(node):
        raise fault
    if name == "piecewise":
        return linearised.piecewise(node, frame)
    if node.keywords:
        raise model_error(f"`{name}` takes no named arguments", node.keywords[0].span)
    if name in ("min", "max"):
        return _extreme_of_arguments(node, frame)
    if len(node.arguments) != 1:
        raise model_error(f"`{name}` takes one argument", node.span)
    argument = node.arguments[0]
    if name == "is_constant":
        return truth(~as_quantity(frame.evaluate(argument), argument.span).varying)
    if name == "at_nominal":
        return _at_nominal(quantity(argument, frame), frame)
    if name == "abs":
        value = quantity(argument, frame)
        arithmetic.refuse_absolute(value, argument.span)
        return linearised.greatest_of([value, arithmetic.negated(value)], [argument.span] * 2, node, frame)
    if name == "sqrt":
        value = constant(argument, frame, "the argument of `sqrt`")
        return arithmetic.power(value, np.full(len(frame), 0.5), node.span, frame)
    numbers = plain_numbers(argument, frame, f"the argument of `{name}`")
    result = _OF_PLAIN_NUMBERS[name](numbers)
    arithmetic.need_defined(result, Quantity(numbers), node.span, frame)
    return Quantity(result)


def _at_nominal(value: Quantity, frame: Frame) -> Quantity:
    """With each uncertain value that has a forecast held at it, also where it multiplies a decision."""
    ledger, terms = frame.context.ledger, value.terms.merged
    is_product = ledger.stage[terms.column] == Stage.PRODUCT
    forecast = ledger.nominal[np.where(is_product, ledger.uncertain_factor[terms.column], terms.column)]
    is_held = ~np.isnan(forecast)
    coefficient = terms.coefficient * np.where(is_held, forecast, 1)
    column = np.where(is_held & is_product, ledger.decision_factor[terms.column], terms.column)
    stays = ~is_held | is_product
    constant = value.constant + np.bincount(terms.row, coefficient * ~stays, len(value))
    return replace(value, constant=constant, terms=Terms(terms.row[stays], column[stays], coefficient[stays]))


def _extreme_of_arguments(node: tree.Call, frame: Frame) -> Quantity:
    if len(node.arguments) < 2:
        raise model_error(f"`{node.function.text}` takes two or more arguments, or a `for` part", node.span)
    flip = arithmetic.negated if node.function.text == "min" else lambda value: value
    values = [flip(quantity(argument, frame)) for argument in node.arguments]
    return flip(linearised.greatest_of(values, [argument.span for argument in node.arguments], node, frame))


def aggregate(node: tree.Aggregate, frame: Frame) -> Value:
    if fault := unknown_function(node):
        raise fault
    name, grid = node.function.text, expand(node.loops, frame)
    if name in ("all", "any"):
        deciding = condition(node.operand, grid.frame) == (name == "any")
        return truth((np.bincount(grid.source[deciding], minlength=len(frame)) > 0) == (name == "any"))
    value = quantity(node.operand, grid.frame)
    if name == "sum":
        total = value.summed_into(grid.source, len(frame))
        if total.unset.any():
            raise model_error("this takes one infinity from another", node.span)
        is_difference = total.unit.is_absolute and not total.weights.any()
        return replace(total, unit=parse_unit("K")) if is_difference else total
    empty = np.flatnonzero(np.bincount(grid.source, minlength=len(frame)) == 0)
    if empty.size:
        raise model_error(f"this takes the `{name}` of no values{frame.where(empty[0])}", node.span)
    flip = arithmetic.negated if name == "min" else lambda value: value
    return flip(linearised.greatest(flip(value), grid.source, node, frame))
