"""Constraints: the statements that make rows."""

from __future__ import annotations

import numpy as np

from memgdsl.diagnostics import Note, Span, model_error
from memgdsl.matrices import Stage
from memgdsl.semantics import arithmetic
from memgdsl.semantics.indexing import Grid, expand
from memgdsl.semantics.ledger import Expectation, Ledger, Maximum, Origin, RowBlock
from memgdsl.semantics.operands import condition, quantity
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity
from memgdsl.syntax import tree

_LIMIT_NAMES = {">=": "low", "<=": "high", "==": "value"}


def origin(name: tree.Word, grid: Grid, span: Span, suffix: str = "") -> Origin:
    return Origin(grid.layout(name.text + suffix, span), span, grid.frame.entry.scope.component)


def add_constraint(statement: tree.Constraint, frame: Frame) -> None:
    links = _links(statement.relation, expand(statement.indices, frame, with_axes=True))
    for number, (grid, gap, sense) in enumerate(links, 1):
        suffix = f"_{number}" if len(links) > 1 else ""
        source = origin(statement.name, grid, statement.span, suffix)
        if isinstance(statement, tree.Expectation):
            notes = tuple(frame.entry.scope.notes())
            frame.context.ledger.expectations.append(
                Expectation(source, gap, sense, statement.message, notes)
            )
        else:
            _add_rows(source, gap, sense, grid.frame)


def _links(relation: tree.Expression, grid: Grid) -> list[tuple[Grid, Quantity, str]]:
    """Each comparison of a relation, as its left side less its right."""
    if isinstance(relation, tree.Conditional):
        holds = condition(relation.condition, grid.frame)
        chosen, otherwise = grid.take(np.flatnonzero(holds)), grid.take(np.flatnonzero(~holds))
        return _links(relation.chosen, chosen) + _links(relation.otherwise, otherwise)
    if isinstance(relation, tree.Logic) and relation.operators[0] == "and":
        return [link for operand in relation.operands for link in _links(operand, grid)]
    if not isinstance(relation, tree.Comparison):
        raise model_error("a constraint compares two sides with `<=`, `>=` or `==`", relation.span)
    sides, links = [quantity(operand, grid.frame) for operand in relation.operands], []
    for i, sense in enumerate(relation.operators):
        left, right = relation.operands[i].span, relation.operands[i + 1].span
        if sense not in _LIMIT_NAMES:
            hint = f"write `{sense}=`" if sense != "!=" else "a linear model cannot leave out one value"
            raise model_error(f"a constraint cannot use `{sense}`", left.through(right), hint)
        gap = arithmetic.add(sides[i], arithmetic.negated(sides[i + 1]), left, right)
        arithmetic.need_same_zero(sides[i], sides[i + 1], left.through(right))
        links.append((grid, gap, sense))
    return links


def add_limit(statement: tree.Declaration, grid: Grid, value: Quantity, sense: str, bound: Quantity) -> None:
    """Rows for a part of a declaration that is no plain bound."""
    span = statement.span
    gap = arithmetic.add(value, arithmetic.negated(bound), span, span)
    _add_rows(origin(statement.name, grid, span, f"_{_LIMIT_NAMES[sense]}"), gap, sense, grid.frame)


def _add_rows(source: Origin, gap: Quantity, sense: str, frame: Frame) -> None:
    if not len(frame):
        return
    gap = arithmetic.scaled(gap, np.full(len(gap), 1 / gap.unit.scale))
    never = ((gap.constant == np.inf) & (sense != ">=")) | ((gap.constant == -np.inf) & (sense != "<="))
    for row in np.flatnonzero(never)[:1]:
        raise model_error(f"an infinite side keeps this from ever holding{frame.where(row)}", source.span)
    terms, ledger = gap.terms.merged, frame.context.ledger
    if frame.entry.in_uncertainty:
        for column in terms.column[ledger.stage[terms.column] >= Stage.RECOURSE].tolist():
            _refuse_in_set(column, source.span, ledger)
    ledger.row_blocks.append(RowBlock(source, terms, sense, 0.0 - gap.constant, frame.entry.in_uncertainty))


def _refuse_in_set(column: int, span: Span, ledger: Ledger) -> None:
    """Refuse a recourse variable or a product, also inside `abs`, `min`, `max` or `piecewise`."""
    block, label = ledger.block_of(column), ledger.label(column)
    notes = [Note(f"`{label.name}` comes from here", label.span)] if label.span else []
    if ledger.stage[column] == Stage.PRODUCT:
        hint = "make the product an uncertain value of its own, with limits such as `-0.1 * x .. 0.1 * x`"
        raise model_error(
            "the rows of an uncertainty set must be linear, but this has a product", span, hint, notes
        )
    definition = next((known for known in ledger.definitions if known.block is block), None)
    if definition is None:
        hint = "a set may depend on `decide` variables, which are fixed before the uncertainty is known"
        raise model_error(f"an uncertainty set cannot depend on the `var` `{label.name}`", span, hint, notes)
    member = column - block.start
    if isinstance(definition, Maximum):
        inner = definition.candidates.terms.take(np.flatnonzero(definition.member == member)).column
    else:
        inner = definition.argument[member : member + 1]
    for argument in inner[ledger.stage[inner] >= Stage.RECOURSE].tolist():
        _refuse_in_set(argument, span, ledger)
