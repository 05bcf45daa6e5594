"""Checks a value against the type that its declaration gives."""

from __future__ import annotations

import numpy as np

from memgdsl.diagnostics import Span, model_error
from memgdsl.semantics import arithmetic
from memgdsl.semantics.operands import are_whole, as_quantity, need_set
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Items, Quantity, Text, Truth, Value, as_key
from memgdsl.syntax import tree
from memgdsl.units import PLAIN, Unit

WHOLE_TYPES = ("binary", "integer")


def type_name(statement: tree.Declaration) -> str | None:
    return statement.type.text if statement.type else None


def declared_unit(statement: tree.Declaration, frame: Frame) -> Unit:
    """The unit of a declaration that must be a number."""
    if statement.type is None or statement.type.text in WHOLE_TYPES:
        return PLAIN
    if statement.type.text in ("bool", "text"):
        hint = "use `binary` for a choice between yes and no"
        raise model_error(
            f"a `{statement.kind}` cannot be `{statement.type.text}`", statement.type.span, hint
        )
    return frame.context.unit(statement.type)


def conform(statement: tree.Declaration, value: Value, span: Span, frame: Frame) -> Value:
    name, wanted = statement.name.text, type_name(statement)
    if wanted is None:
        if isinstance(value, Quantity) and value.weights.any():
            return arithmetic.converted(value, value.unit, span, name)
        return value
    value = as_key(value)
    if wanted == "text":
        if not isinstance(value, Text) and not value.unset.all():
            raise model_error(f"`{name}` is text, but {arithmetic.quoted(span)} is {value.noun}", span)
        return value
    if wanted == "bool":
        return _as_truth(name, value, span, frame)
    if isinstance(value, Items) and not isinstance(value, Truth) and len(value):
        raise model_error(f"`{name}` is a number, but {arithmetic.quoted(span)} is {value.noun}", span)
    number = arithmetic.converted(as_quantity(value, span), declared_unit(statement, frame), span, name)
    if wanted in WHOLE_TYPES:
        fits = are_whole(number.constant) & (
            (wanted == "integer") | np.isin(np.round(number.constant), (0, 1))
        )
        for row in np.flatnonzero(~(fits | number.unset | number.varying))[:1]:
            raise model_error(
                f"`{name}` must be {wanted}, but is {number.shown(row)}{frame.where(row)}", span
            )
    return number


def _as_truth(name: str, value: Value, span: Span, frame: Frame) -> Truth:
    """Data files write yes and no as 1 and 0, or in words."""
    if isinstance(value, Truth):
        return value
    data = np.full(len(value), -1, dtype=np.int8)
    if isinstance(value, Quantity) and not value.unit.dimension:
        arithmetic.need_constant(value, span, frame, f"`{name}`")
        data[value.constant == 0], data[value.constant == 1] = 0, 1
    elif isinstance(value, Text):
        data[:] = [{"false": 0, "true": 1}.get(str(text).lower(), -1) for text in value.data]
    for row in np.flatnonzero((data < 0) & ~value.unset)[:1]:
        raise model_error(
            f"`{name}` must be true or false, but is {value.shown(row)}{frame.where(row)}", span
        )
    return Truth(data)


def conform_to_default(statement: tree.Declaration, value: Value, default: Value, span: Span) -> Value:
    """A replacement for a parameter with no type must be of the same kind as the value it replaces."""
    name = statement.name.text
    if (isinstance(default, Quantity) and default.fits_any_unit) or value.unset.all():
        return value
    if isinstance(default, Quantity) and isinstance(value, Quantity):
        return arithmetic.converted(value, default.unit, span, name)
    if type(as_key(default)) is not type(as_key(value)):
        raise model_error(f"`{name}` is {default.noun}, but {arithmetic.quoted(span)} is {value.noun}", span)
    return value


def limit(
    statement: tree.Declaration, end: tree.Expression, value: Value, limited: Quantity, frame: Frame
) -> Quantity:
    """One end of a declaration's range, in the unit of what it limits."""
    need_set(value, end.span, frame)
    bound = as_quantity(value, end.span)
    return (
        bound
        if limited.fits_any_unit
        else arithmetic.converted(bound, limited.unit, end.span, statement.name.text)
    )
