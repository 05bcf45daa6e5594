"""Writes the rows that define `abs`, `min`, `max` and `piecewise`, with binaries only where needed.

A stand-in column needs rows that keep it *above* its definition only if something gains from its
being low, and the reverse. For a maximum or a convex curve, staying above is linear.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Note, model_error
from memgdsl.layout import Layout
from memgdsl.matrices import Floats, Ints, Mask, Stage
from memgdsl.semantics.ledger import Curve, Ledger, Maximum, Origin, RowBlock
from memgdsl.semantics.values import Terms

_STRAIGHT = 1e-11


@dataclass
class _Uses:
    """For each column: whether something gains from its being low or high, and where it is used."""

    gains_low: Mask
    gains_high: Mask
    in_set: Mask
    in_rows: Mask
    in_products: Mask

    def note(self, terms: Terms, sense: str, shapes_set: bool) -> None:
        known = terms.column < len(self.in_set)
        column, is_positive = terms.column[known], terms.coefficient[known] > 0
        self.gains_low[column[(is_positive == (sense == "<=")) | (sense == "==")]] = True
        self.gains_high[column[(is_positive == (sense == ">=")) | (sense == "==")]] = True
        (self.in_set if shapes_set else self.in_rows)[column] = True


def define_stand_ins(ledger: Ledger) -> None:
    uses = _Uses(*(np.zeros(ledger.size, dtype=bool) for _ in range(5)))
    for block in ledger.row_blocks:
        uses.note(block.terms, block.sense, block.shapes_set)
    if ledger.goal is not None:
        uses.note(ledger.goal.value.terms.merged, "<=" if ledger.goal.sign > 0 else ">=", False)
    for definition in reversed(ledger.definitions):
        products = np.flatnonzero((ledger.stage[: len(uses.in_rows)] == Stage.PRODUCT) & uses.in_rows)
        uses.in_products[ledger.uncertain_factor[products]] = uses.in_products[
            ledger.decision_factor[products]
        ] = True
        written = len(ledger.row_blocks)
        _define(definition, uses, ledger)
        for block in ledger.row_blocks[written:]:
            uses.note(block.terms, block.sense, block.shapes_set)


def _define(definition: Maximum | Curve, uses: _Uses, ledger: Ledger) -> None:
    columns = definition.block.columns
    in_set, in_rows, in_products = uses.in_set[columns], uses.in_rows[columns], uses.in_products[columns]
    is_uncertain = ledger.stage[columns] == Stage.UNCERTAIN
    # Where both the adversary and the planner see a column, neither may be left any room in it.
    is_exact = in_products | (in_set & (in_rows | ~is_uncertain))
    by_adversary = is_uncertain & (in_set | in_products)
    is_unused = ~(in_set | in_rows | in_products)
    ledger.stage[columns[is_uncertain & ~by_adversary]] = Stage.RECOURSE
    ledger.low[columns[is_unused]] = ledger.high[columns[is_unused]] = 0
    # An upper limit costs the adversary nothing, and keeps its set bounded.
    ledger.low[columns[by_adversary]] = ledger.implied_low[columns[by_adversary]]
    ledger.high[columns[by_adversary]] = ledger.implied_high[columns[by_adversary]]
    above, below = uses.gains_low[columns] | is_exact, uses.gains_high[columns] | is_exact
    for shapes_set in (False, True):
        writer, part = _Writer(ledger, definition.block.origin, shapes_set), by_adversary == shapes_set
        if isinstance(definition, Maximum):
            _stay_above_all(definition, above & part, writer)
            _stay_below_one(definition, below & part, writer)
        else:
            _follow_curve(definition, above & part, below & part, writer)


@dataclass(frozen=True)
class _Writer:
    ledger: Ledger
    origin: Origin
    shapes_set: bool

    def _origin(self, part: str, size: int) -> Origin:
        name = f"{self.origin.layout.name}_{part}{'_set' * self.shapes_set}"
        return replace(self.origin, layout=Layout.flat(name, size))

    def rows(self, part: str, sense: str, limit: Floats, *terms: Terms) -> None:
        if len(limit):
            block = RowBlock(
                self._origin(part, len(limit)), Terms.joined(terms).merged, sense, limit, self.shapes_set
            )
            self.ledger.row_blocks.append(block)

    def fractions(self, part: str, like: Ints, binary: bool) -> Ints:
        """Columns between 0 and 1, each with the stage and the step of another."""
        if not len(like):
            return like
        ledger = self.ledger
        columns = ledger.add_columns(self._origin(part, len(like)), ledger.stage[like], binary).columns
        ledger.low[columns], ledger.high[columns], ledger.step[columns] = 0, 1, ledger.step[like]
        return columns


def _each(columns: Ints, coefficient: Floats | float = 1.0, rows: Ints | None = None) -> Terms:
    rows = np.arange(len(columns)) if rows is None else rows
    return Terms(rows, columns, np.broadcast_to(np.asarray(coefficient, dtype=float), len(columns)))


def _negated(terms: Terms) -> Terms:
    return Terms(terms.row, terms.column, -terms.coefficient)


def _stay_above_all(maximum: Maximum, members: Mask, writer: _Writer) -> None:
    picked = np.flatnonzero(members[maximum.member])
    candidates, own = maximum.candidates.take(picked), maximum.block.columns[maximum.member[picked]]
    writer.rows("above", ">=", candidates.constant, _each(own), _negated(candidates.terms))


def _stay_below_one(maximum: Maximum, members: Mask, writer: _Writer) -> None:
    ledger, picked = writer.ledger, np.flatnonzero(members[maximum.member])
    candidates, own = maximum.candidates.take(picked), maximum.block.columns[maximum.member[picked]]
    room = ledger.implied_high[own] - ledger.interval(candidates)[0]
    if not np.isfinite(room).all():
        columns = candidates.terms.column
        unbounded = columns[~np.isfinite(ledger.implied_high[columns] - ledger.implied_low[columns])]
        label = ledger.label(int(unbounded[0]))
        message = (
            f"this use is not convex, so it needs binaries, and for those finite limits on `{label.name}`"
        )
        notes = [Note("add `in LOW .. HIGH` here", label.span)] if label.span else []
        raise model_error(message, writer.origin.span, notes=notes)
    chosen = writer.fractions("choice", own, binary=True)
    writer.rows(
        "below", "<=", candidates.constant + room, _each(own), _negated(candidates.terms), _each(chosen, room)
    )
    writer.rows(
        "one", "==", np.ones(int(members.sum())), _each(chosen, rows=np.unique(own, return_inverse=True)[1])
    )


def _follow_curve(curve: Curve, above: Mask, below: Mask, writer: _Writer) -> None:
    slopes = np.diff(curve.ys) / np.diff(curve.xs)
    bends, noise = np.diff(slopes), _STRAIGHT * np.abs(slopes).max(axis=1, keepdims=True)
    is_convex, is_concave = (bends >= -noise).all(axis=1), (bends <= noise).all(axis=1)
    needs_binaries = (above & ~is_convex) | (below & ~is_concave)
    segments = slopes.shape[1]
    for part, sense, members in (("above", ">=", above), ("below", "<=", below)):
        picked = np.flatnonzero(members & ~needs_binaries)
        own, argument = (
            np.repeat(columns[picked], segments) for columns in (curve.block.columns, curve.argument)
        )
        intercepts = (curve.ys[:, :-1] - slopes * curve.xs[:, :-1])[picked].ravel()
        writer.rows(part, sense, intercepts, _each(own), _each(argument, -slopes[picked].ravel()))
    _fill_segments_in_order(curve, np.flatnonzero(needs_binaries), writer)


def _fill_segments_in_order(curve: Curve, picked: Ints, writer: _Writer) -> None:
    own, segments = curve.block.columns[picked], curve.xs.shape[1] - 1
    share = writer.fractions("share", np.repeat(own, segments), binary=False)
    member = np.repeat(np.arange(len(picked)), segments)
    for part, columns, points in (("argument", curve.argument[picked], curve.xs), ("value", own, curve.ys)):
        writer.rows(
            part,
            "==",
            points[picked, 0],
            _each(columns),
            _each(share, -np.diff(points[picked]).ravel(), member),
        )
    is_full = writer.fractions("full", np.repeat(own, segments - 1), binary=True)
    by_curve, zeros = share.reshape(len(picked), segments), np.zeros(len(is_full))
    writer.rows("filled", "<=", zeros, _each(is_full), _each(by_curve[:, :-1].ravel(), -1))
    writer.rows("begun", "<=", zeros, _each(by_curve[:, 1:].ravel()), _each(is_full, -1))


def with_exact_stand_ins(ledger: Ledger, values: Floats) -> Floats:
    """A solution in which each stand-in equals its definition, as a convex use need not leave it."""
    values = values.copy()
    products = np.flatnonzero(ledger.stage == Stage.PRODUCT)
    for definition in [*ledger.definitions, None]:
        values[products] = (
            values[ledger.uncertain_factor[products]] * values[ledger.decision_factor[products]]
        )
        if isinstance(definition, Maximum):
            starts = np.flatnonzero(np.diff(definition.member, prepend=-1))
            values[definition.block.columns] = np.maximum.reduceat(definition.candidates.at(values), starts)
        elif definition is not None:
            xs, ys, at = definition.xs, definition.ys, values[definition.argument]
            shares = np.clip((at[:, None] - xs[:, :-1]) / np.diff(xs), 0, 1)
            values[definition.block.columns] = ys[:, 0] + (shares * np.diff(ys)).sum(axis=1)
    return values
