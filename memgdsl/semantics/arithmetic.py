"""Arithmetic on quantities, with its checks of units and of linearity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from memgdsl.diagnostics import ModelError, Note, Span, model_error
from memgdsl.matrices import Floats, Ints, Stage
from memgdsl.semantics.values import NOTHING, Items, Member, Quantity, Terms, Value, as_key, without_noise
from memgdsl.units import PLAIN, Unit, UnitError, parse_unit

if TYPE_CHECKING:
    from memgdsl.semantics.scopes import Frame

_ALIKE = 1e-11
_TEMPERATURE_HINT = (
    "`degC` is an absolute temperature; write differences in `K`, or subtract two temperatures"
)


def quoted(span: Span) -> str:
    text = " ".join(span.text.split())
    return f"`{text}`" if len(text) <= 60 else f"`{text[:57]}…`"


def common_unit(left: Quantity, right: Quantity, left_span: Span, right_span: Span) -> Unit:
    if left.fits_any_unit != right.fits_any_unit:
        return right.unit if left.fits_any_unit else left.unit
    if left.unit.dimension != right.unit.dimension and not left.fits_any_unit:
        message = (
            f"the units do not match: {quoted(left_span)} is {left.unit.described()}, "
            f"but {quoted(right_span)} is {right.unit.described()}"
        )
        raise model_error(message, right_span, mismatch_hint(left.unit, right.unit))
    if not left.unit.dimension:
        return left.unit if left.unit == right.unit else PLAIN
    return right.unit if right.unit.is_absolute and not left.unit.is_absolute else left.unit


def mismatch_hint(wanted: Unit, found: Unit) -> str | None:
    if not wanted.dimension or not found.dimension:
        return f"give the plain number its unit, as in `5 {wanted if wanted.dimension else found}`"
    seconds = parse_unit("s")
    if (found * seconds).dimension == wanted.dimension or (wanted * seconds).dimension == found.dimension:
        return "they differ by a time: multiply the rate by `dt`, or by another duration"
    return None


def add(left: Quantity, right: Quantity, left_span: Span, right_span: Span) -> Quantity:
    unit = common_unit(left, right, left_span, right_span)
    constant = without_noise(left.constant + right.constant, np.abs(left.constant) + np.abs(right.constant))
    if np.isnan(constant).any():
        raise model_error("this takes one infinity from another", right_span)
    weight: Floats | None = None
    if left.zero_weight is not None or right.zero_weight is not None:
        weight = left.weights + right.weights
        weight[np.abs(weight) <= 1e-9 * (np.abs(left.weights) + np.abs(right.weights))] = 0
        if not weight.any() and unit.is_absolute:
            unit = parse_unit("K")
    terms = Terms.joined([left.terms, right.terms])
    return Quantity(constant, unit, terms, left.fits_any_unit and right.fits_any_unit, weight)


def scaled(value: Quantity, factors: Floats) -> Quantity:
    weight = None if value.zero_weight is None else value.zero_weight * factors
    return replace(
        value, constant=value.constant * factors, terms=value.terms.scaled(factors), zero_weight=weight
    )


def negated(value: Quantity) -> Quantity:
    return scaled(value, np.full(len(value), -1.0))


def multiply(left: Quantity, right: Quantity, span: Span, frame: Frame) -> Quantity:
    crossed = _crossed(left.terms, right.terms, span, frame)
    terms = Terms.joined([left.terms.scaled(right.constant), right.terms.scaled(left.constant), crossed])
    constant = left.constant * right.constant
    if not np.isfinite(terms.coefficient).all():
        raise model_error("this multiplies an unknown by infinity", span, "give the limit a finite value")
    if np.isnan(constant).any():
        raise model_error("this multiplies zero by infinity", span)
    if (np.isinf(constant) & np.isfinite(left.constant) & np.isfinite(right.constant)).any():
        raise model_error("this product is too large", span)
    weight = None
    for temperature, factor in ((left, right), (right, left)):
        if temperature.weights.any():
            if factor.weights.any() or not factor.is_constant:
                raise model_error(
                    "an absolute temperature cannot be multiplied here", span, _TEMPERATURE_HINT
                )
            weight = temperature.weights * factor.constant
    unit = left.unit * right.unit
    fits_any_unit = left.fits_any_unit or right.fits_any_unit
    return Quantity(constant, unit if unit.dimension else PLAIN, terms, fits_any_unit, weight)


def _crossed(left: Terms, right: Terms, span: Span, frame: Frame) -> Terms:
    """The products of two sets of terms, which may only pair uncertain values with first-stage decisions."""
    if not len(left) or not len(right):
        return Terms.joined([])
    left, ledger = left.merged, frame.context.ledger
    pairs = right.take(left.row)
    one, other = left.column[pairs.row], pairs.column
    swapped = ledger.stage[one] == Stage.FIRST
    uncertain, decision = np.where(swapped, other, one), np.where(swapped, one, other)
    wrong = np.flatnonzero(
        (ledger.stage[uncertain] != Stage.UNCERTAIN) | (ledger.stage[decision] != Stage.FIRST)
    )
    if wrong.size:
        raise _product_fault(int(one[wrong[0]]), int(other[wrong[0]]), span, frame)
    columns = ledger.add_products(uncertain, decision, span)
    return Terms(left.row[pairs.row], columns, left.coefficient[pairs.row] * pairs.coefficient)


def _product_fault(one: int, other: int, span: Span, frame: Frame) -> ModelError:
    ledger = frame.context.ledger
    labels = [ledger.label(one), ledger.label(other)]
    if {int(ledger.stage[one]), int(ledger.stage[other])} == {Stage.UNCERTAIN, Stage.RECOURSE}:
        hint = (
            "only `uncertain * decide` is allowed: make the `var` a `decide`, "
            "or let the uncertain value set a limit on it, as in `x <= capacity * factor`"
        )
    elif one == other:
        hint = "approximate it with `piecewise(…, segments = 8)`"
    else:
        hint = "only `uncertain * decide` is allowed; make one of the two a `param`"
    notes = [Note(f"`{label.name}` comes from here", label.span) for label in labels if label.span]
    message = f"this is not linear: it multiplies the unknowns `{labels[0].name}` and `{labels[1].name}`"
    return model_error(message, span, hint, notes[: 1 if one == other else 2])


def reciprocal(value: Quantity, span: Span, frame: Frame) -> Quantity:
    need_constant(value, span, frame, "a divisor")
    refuse_absolute(value, span)
    zeros = np.flatnonzero(value.constant == 0)
    if zeros.size:
        raise model_error(f"this divides by {quoted(span)}, which is zero{frame.where(zeros[0])}", span)
    return Quantity(1 / value.constant, value.unit**-1, fits_any_unit=value.fits_any_unit)


def power(base: Quantity, exponent: Floats, span: Span, frame: Frame) -> Quantity:
    if (exponent == 1).all() and len(exponent):
        return base
    if not base.is_constant:
        hint = "approximate it with `piecewise(…, segments = 8)`"
        raise model_error(f"this is not linear: {quoted(span)} is a power of an unknown", span, hint)
    refuse_absolute(base, span)
    if base.unit.dimension and (exponent != exponent[:1]).any():
        raise model_error(f"a quantity in {base.unit} needs the same exponent everywhere", span)
    try:
        unit = base.unit ** float(exponent[0]) if len(exponent) else PLAIN
    except UnitError as error:
        raise model_error(str(error), span) from None
    result = Quantity(base.constant**exponent, unit, fits_any_unit=not len(exponent))
    need_defined(result.constant, base, span, frame)
    return replace(result, fits_any_unit=True) if base.fits_any_unit and (exponent > 0).all() else result


def need_defined(result: Floats, operand: Quantity, span: Span, frame: Frame) -> None:
    wrong = np.flatnonzero(np.isnan(result) | (np.isinf(result) & np.isfinite(operand.constant)))
    if wrong.size:
        place = f"{operand.shown(wrong[0])}{frame.where(wrong[0])}"
        raise model_error(f"{quoted(span)} has no finite value at {place}", span)


def need_constant(value: Quantity, span: Span, frame: Frame, role: str) -> None:
    if not value.is_constant:
        label = frame.context.ledger.label(int(value.terms.merged.column[0]))
        notes = [Note(f"`{label.name}` comes from here", label.span)] if label.span else []
        message = f"{role} must be constant, but {quoted(span)} depends on the unknown `{label.name}`"
        raise model_error(message, span, notes=notes)


def refuse_absolute(value: Quantity, span: Span) -> None:
    if value.weights.any():
        raise model_error(
            f"{quoted(span)} depends on the zero of the temperature scale", span, _TEMPERATURE_HINT
        )


def need_same_zero(left: Quantity, right: Quantity, span: Span) -> None:
    if not np.allclose(left.weights, right.weights, rtol=1e-9, atol=0):
        raise model_error("this sets an absolute temperature against something else", span, _TEMPERATURE_HINT)


def converted(value: Quantity, unit: Unit, span: Span, target: str) -> Quantity:
    """The value, checked to be of the same kind as `unit` and shown in it."""
    if value.unit.dimension != unit.dimension and not value.fits_any_unit:
        message = f"`{target}` is {unit.described()}, but {quoted(span)} is {value.unit.described()}"
        raise model_error(message, span, mismatch_hint(unit, value.unit))
    if not unit.is_absolute:
        refuse_absolute(value, span)
        return Quantity(value.constant, unit, value.terms)
    if not (np.isclose(value.weights, 1) | value.unset).all():
        hint = f"write it as a temperature, such as `0 {unit}` or `inf {unit}`; `K` serves for differences"
        raise model_error(f"`{target}` is an absolute temperature, but {quoted(span)} is not", span, hint)
    return Quantity(value.constant, unit, value.terms, zero_weight=np.ones(len(value)))


def compare(left: Floats, operator: str, right: Floats) -> np.typing.NDArray[np.bool_]:
    """Compare constants, taking as equal those that differ only by rounding."""
    equal = np.isclose(left, right, rtol=_ALIKE, atol=0)
    less, greater = (left < right) & ~equal, (left > right) & ~equal
    return {"==": equal, "!=": ~equal, "<": less, ">": greater, "<=": ~greater, ">=": ~less}[operator]


def merge(size: int, parts: Sequence[tuple[Ints, Value, Span]]) -> Value:
    """One value from parts that each fill some of its rows."""
    if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(size)):
        return parts[0][1]
    known = [part for part in parts if len(part[1]) and not part[1].unset.all()]
    if len({part[1].table if isinstance(part[1], Member) else None for part in known}) > 1:
        return merge(size, [(rows, as_key(value), span) for rows, value, span in parts])
    for _, value, span in known:
        if type(value) is not type(known[0][1]):
            message = f"{quoted(known[0][2])} is {known[0][1].noun}, but {quoted(span)} is {value.noun}"
            raise model_error(message, span)
    if known and isinstance(first := known[0][1], Items):
        data = np.full(size, first.none, dtype=first.data.dtype)
        for rows, value, _ in known:
            assert isinstance(value, Items)
            data[rows] = value.data
        return replace(first, data=data)
    return _merge_quantities(size, [(r, value, s) for r, value, s in parts if isinstance(value, Quantity)])


def _merge_quantities(size: int, parts: Sequence[tuple[Ints, Quantity, Span]]) -> Quantity:
    constant, weight = np.full(size, np.nan), np.zeros(size)
    leader, leader_span = NOTHING, None
    for rows, value, span in parts:
        unit = common_unit(leader, value, leader_span, span) if leader_span else value.unit
        leader_span = span if leader.fits_any_unit else leader_span
        leader = replace(leader, unit=unit, fits_any_unit=leader.fits_any_unit and value.fits_any_unit)
        constant[rows], weight[rows] = value.constant, value.weights
    terms = Terms.joined([value.terms.moved(rows) for rows, value, _ in parts])
    return Quantity(constant, leader.unit, terms, leader.fits_any_unit, weight if weight.any() else None)
