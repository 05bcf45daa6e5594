"""`abs`, `min`, `max` and `piecewise` of unknowns.

Each becomes a column with a recorded definition. Its rows are written later, by the lowering, once
every use is known, since the uses decide whether it needs binaries.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from memgdsl import limits
from memgdsl.diagnostics import Note, Span, model_error
from memgdsl.layout import Layout
from memgdsl.matrices import Floats, Ints, Stage
from memgdsl.semantics import arithmetic
from memgdsl.semantics.ledger import ColumnBlock, Curve, Maximum, Origin
from memgdsl.semantics.operands import quantity, whole_numbers
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import NO_TERMS, Quantity, Terms, Value
from memgdsl.syntax import tree

Function = tree.Call | tree.Aggregate


def greatest_of(values: Sequence[Quantity], spans: Sequence[Span], node: Function, frame: Frame) -> Quantity:
    count, rows = len(values), np.arange(len(frame))
    parts = [
        (rows * count + i, value, span) for i, (value, span) in enumerate(zip(values, spans, strict=True))
    ]
    candidates = arithmetic.merge(len(frame) * count, parts)
    assert isinstance(candidates, Quantity)
    return greatest(candidates, np.repeat(rows, count), node, frame)


def greatest(candidates: Quantity, row: Ints, node: Function, frame: Frame) -> Quantity:
    """For each row of the frame, the greatest of the candidates that belong to it."""
    if not len(frame):
        return candidates
    starts = np.searchsorted(row, np.arange(len(frame)))
    arithmetic.need_same_zero(candidates, candidates.take(starts[row]), node.span)
    ledger = frame.context.ledger
    low, high = ledger.interval(candidates)
    floor = np.maximum.reduceat(low, starts)
    # A candidate that can never pass another's least value drops out, which often leaves just one.
    leader = np.minimum.reduceat(np.where(low == floor[row], np.arange(len(row)), len(row)), starts)
    contends = high > floor[row]
    contends[leader] = True
    is_open = np.bincount(row[contends], minlength=len(frame)) > 1
    result = candidates.take(leader)
    if not is_open.any():
        return result
    kept = np.flatnonzero(contends & is_open[row] & (high > -np.inf))
    member, scale = (np.cumsum(is_open) - 1)[row[kept]], candidates.unit.scale
    in_own_unit = arithmetic.scaled(candidates.take(kept), np.full(len(kept), 1 / scale))
    block = _stand_in(node, frame, int(is_open.sum()), in_own_unit.terms.moved(member))
    ledger.implied_low[block.columns] = floor[is_open] / scale
    ledger.implied_high[block.columns] = np.maximum.reduceat(high, starts)[is_open] / scale
    ledger.definitions.append(Maximum(block, in_own_unit, member))
    own = Terms(np.flatnonzero(is_open), block.columns, np.full(len(block.columns), scale))
    terms = Terms.joined([result.terms.scaled((~is_open).astype(float)), own])
    return replace(result, constant=np.where(is_open, 0.0, result.constant), terms=terms, fits_any_unit=False)


def _stand_in(node: Function, frame: Frame, size: int, arguments: Terms) -> ColumnBlock:
    """Columns that are known as soon as all their arguments are."""
    ledger, scope = frame.context.ledger, frame.entry.scope
    name = ".".join(filter(None, (scope.layout.name, f"{node.function.text}_{len(ledger.definitions) + 1}")))
    earliest, latest = np.full(size, int(Stage.RECOURSE)), np.zeros(size, dtype=np.int64)
    np.minimum.at(earliest, arguments.row, ledger.stage[arguments.column])
    np.maximum.at(latest, arguments.row, ledger.stage[arguments.column])
    stage = np.where(earliest == latest, earliest, int(Stage.RECOURSE))
    block = ledger.add_columns(Origin(Layout.flat(name, size), node.span, scope.component), stage)
    np.maximum.at(ledger.step, block.columns[arguments.row], ledger.step[arguments.column])
    return block


@dataclass(frozen=True)
class Probe:
    """Evaluates an expression with its unknown set `fraction` of the way between its limits."""

    curve: Ints
    fraction: Floats
    # The unknown of each curve, or -1 until one is met. Shared by all parts of the frame.
    unknown: Ints

    def take(self, rows: Ints) -> Probe:
        return Probe(self.curve[rows], self.fraction[rows], self.unknown)

    def substitute(self, value: Value, span: Span, frame: Frame) -> Value:
        if not isinstance(value, Quantity) or value.is_constant:
            return value
        ledger, terms = frame.context.ledger, value.terms.merged
        curve = self.curve[terms.row]
        self.unknown[curve] = np.where(self.unknown[curve] < 0, terms.column, self.unknown[curve])
        for i in np.flatnonzero(self.unknown[curve] != terms.column)[:1]:
            one, other = ledger.label(int(self.unknown[curve[i]])), ledger.label(int(terms.column[i]))
            message = f"`piecewise` takes one variable, but this has `{one.name}` and `{other.name}`"
            raise model_error(message, span, "name their combination with a bounded `var`")
        low, high = ledger.implied_low[terms.column], ledger.implied_high[terms.column]
        for i in np.flatnonzero(~np.isfinite(high - low))[:1]:
            label = ledger.label(int(terms.column[i]))
            notes = [Note("add `in LOW .. HIGH` here", label.span)] if label.span else []
            raise model_error(f"`piecewise` needs finite limits on `{label.name}`", span, notes=notes)
        points = terms.coefficient * (low + self.fraction[terms.row] * (high - low))
        return replace(
            value, constant=value.constant + np.bincount(terms.row, points, len(value)), terms=NO_TERMS
        )


def piecewise(node: tree.Call, frame: Frame) -> Quantity:
    if len(node.arguments) != 1 or [keyword.name.text for keyword in node.keywords] != ["segments"]:
        raise model_error(
            "`piecewise` takes an expression and `segments`",
            node.span,
            "write `piecewise(x^2, segments = 8)`",
        )
    if frame.probe is not None:
        raise model_error("`piecewise` cannot be used inside another", node.span)
    segments = node.keywords[0].value
    counts = whole_numbers(segments, frame, "the number of segments")
    if (counts < 1).any():
        raise model_error("`segments` must be at least 1", segments.span)
    limits.MEMBERS.check(float(counts.sum(dtype=float)), segments.span)
    groups = [(np.flatnonzero(counts == count), int(count)) for count in np.unique(counts)]
    parts = [(rows, _curves(node, count, frame.take(rows)), node.span) for rows, count in groups]
    result = arithmetic.merge(len(frame), parts)
    assert isinstance(result, Quantity)
    return result


def _curves(node: tree.Call, segments: int, frame: Frame) -> Quantity:
    size, ledger = len(frame), frame.context.ledger
    curve, fractions = np.repeat(np.arange(size), segments + 1), np.linspace(0, 1, segments + 1)
    probe = Probe(curve, np.tile(fractions, size), np.full(size, -1))
    points = quantity(node.arguments[0], replace(frame.take(curve), probe=probe))
    result = points.take(np.arange(size) * (segments + 1))
    rows = np.flatnonzero(probe.unknown >= 0)
    rows = rows[ledger.implied_low[probe.unknown[rows]] < ledger.implied_high[probe.unknown[rows]]]
    if not rows.size:
        return result
    argument, scale = probe.unknown[rows], points.unit.scale
    low, high = ledger.implied_low[argument], ledger.implied_high[argument]
    ys = points.constant.reshape(size, segments + 1)[rows] / scale
    if not np.isfinite(ys).all():
        raise model_error("this is not finite between its variable's limits", node.arguments[0].span)
    block = _stand_in(node, frame, len(rows), Terms(np.arange(len(rows)), argument, np.ones(len(rows))))
    ledger.implied_low[block.columns], ledger.implied_high[block.columns] = ys.min(axis=1), ys.max(axis=1)
    ledger.definitions.append(Curve(block, argument, low[:, None] + fractions * (high - low)[:, None], ys))
    constant = result.constant.copy()
    constant[rows] = 0
    terms = Terms(rows, block.columns, np.full(len(rows), scale))
    return replace(result, constant=constant, terms=terms, fits_any_unit=False)
