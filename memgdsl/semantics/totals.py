"""Gathers the `+=` and `-=` statements of the whole model into their totals."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from memgdsl.diagnostics import ModelError, Note, model_error
from memgdsl.matrices import Ints
from memgdsl.semantics import arithmetic, instances
from memgdsl.semantics.arrays import Array, Key, fill_all
from memgdsl.semantics.declared_types import declared_unit
from memgdsl.semantics.indexing import Grid, expand
from memgdsl.semantics.ledger import Flow
from memgdsl.semantics.operands import as_quantity, condition, need_set, quantity
from memgdsl.semantics.scopes import Entry, Frame, Scope
from memgdsl.semantics.values import NOTHING, Quantity, Terms, without_noise
from memgdsl.syntax import tree
from memgdsl.units import Unit

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context


@dataclass(frozen=True)
class Share:
    """The rows of a `+=` statement that go to one total, and the member that each goes to."""

    total: Entry
    frame: Frame
    members: Ints


def add_up(statement: tree.Declaration, grid: Grid) -> Quantity:
    context, name, size = grid.frame.context, statement.name.text, len(grid.frame)
    unit = declared_unit(statement, grid.frame)
    if unit.is_absolute:
        raise model_error("absolute temperatures cannot be added up", statement.span, "use `K`")
    parts = [Quantity(np.zeros(size), unit)]
    if statement.value is not None:
        start, span = fill_all(statement.value, grid), statement.value.span
        need_set(start, span, grid.frame)
        parts.append(arithmetic.converted(as_quantity(start, span), unit, span, name))
    by_total = context.once(
        ("shares", name), grid.frame.entry, f"`{name}`", lambda: _shares_by_total(name, context)
    )
    for share in by_total.get(grid.frame.entry, []):
        amount, holder, giver = (
            _amount(share, unit),
            grid.frame.entry.scope.component,
            share.frame.entry.scope,
        )
        parts.append(amount.summed_into(share.members, size))
        if holder and grid.time_axis is not None:
            steps = grid.layout(name, statement.span).steps()[share.members]
            context.ledger.flows.append(
                Flow(holder, name, giver.layout.name, giver.is_in_network, steps, amount)
            )
    constants = np.array([part.constant for part in parts])
    total = without_noise(constants.sum(axis=0), np.abs(constants).sum(axis=0))
    if np.isnan(total).any():
        raise model_error(f"`{name}` takes one infinity from another", statement.span)
    return Quantity(total, unit, Terms.joined([part.terms for part in parts]))


def _amount(share: Share, unit: Unit) -> Quantity:
    entry = share.frame.entry
    statement = entry.statement
    assert isinstance(statement, tree.Contribution)
    name = statement.target[-1].name.text

    def evaluated() -> Quantity:
        value = arithmetic.converted(quantity(statement.value, share.frame), unit, statement.value.span, name)
        return value if statement.sign > 0 else arithmetic.negated(value)

    return share.frame.context.once((entry, share.total), entry, f"this addition to `{name}`", evaluated)


def check(entry: Entry, context: Context) -> None:
    """Report the faults of one `+=` statement, whether or not its total has others."""
    for share in shares(entry, context):
        assert isinstance(share.total.statement, tree.Declaration)
        _amount(share, declared_unit(share.total.statement, share.frame))


def _shares_by_total(name: str, context: Context) -> dict[Entry, list[Share]]:
    found: dict[Entry, list[Share]] = {}
    for scope in (context.root, *context.libraries):
        for entry in _contributions(name, scope, context):
            for share in shares(entry, context):
                found.setdefault(share.total, []).append(share)
    return found


def _contributions(name: str, scope: Scope, context: Context) -> Iterator[Entry]:
    """Only instances that could add to a total are made here, so that others may depend on it."""
    for entry in scope.entries:
        statement = entry.statement
        if isinstance(statement, tree.Contribution) and statement.target[-1].name.text == name:
            yield entry
        elif (
            isinstance(statement, tree.Instance | tree.Network)
            and name
            in context.once(
                (entry, "adds to"), entry, "this instance", partial(_added_to, statement, entry, set())
            )
            and context.active(entry).any()
        ):
            yield from _contributions(name, instances.scope_of(entry, context), context)


def _added_to(statement: tree.Node, entry: Entry, seen: set[Entry]) -> set[str]:
    """The names of the totals that a statement could add to, through any depth of instances."""
    if isinstance(statement, tree.Contribution):
        return {statement.target[-1].name.text}
    inner = [(child, entry) for child in statement.children() if isinstance(child, tree.Statement)]
    if isinstance(statement, tree.Instance):
        # An unknown component is reported where its instance is made.
        with suppress(ModelError):
            for component in instances.lineage(instances.component_named(statement.component, entry)):
                if component not in seen:
                    seen.add(component)
                    inner.append((component.statement, component))
    return {name for child, place in inner for name in _added_to(child, place, seen)}


def shares(entry: Entry, context: Context) -> list[Share]:
    return context.once(
        (entry, "shares"), entry, "this addition", lambda: list(_shares(context.frame(entry)))
    )


def _shares(frame: Frame) -> Iterator[Share]:
    from memgdsl.semantics.access import targets
    from memgdsl.semantics.declarations import grid_of

    statement = frame.entry.statement
    assert isinstance(statement, tree.Contribution)
    if not len(frame):
        return
    frame, base, subscripts = _target(statement.target, frame)
    keys = [Key(frame.evaluate(subscript), subscript.span) for subscript in subscripts]
    span = statement.target[0].span.through(statement.target[-1].span)
    for target in targets(base, frame):
        total = target.entry.statement
        if not isinstance(total, tree.Declaration) or total.kind != "total":
            note = Note("it is declared here", total.span)
            raise model_error(
                f"only a `total` can be added to, and `{base.span.text}` is not one", span, notes=[note]
            )
        inner = frame.take(target.rows)
        array = Array(total.name, grid_of(total, frame.context.frame(target.entry)), NOTHING)
        yield Share(
            target.entry,
            inner,
            array.rows(target.owners, [key.take(target.rows) for key in keys], span, inner),
        )


def _target(
    steps: tuple[tree.Step, ...], frame: Frame
) -> tuple[Frame, tree.Name | tree.Attribute, list[tree.Expression]]:
    """The left side as an expression. An index that names a set runs over it; any other is a subscript."""
    from memgdsl.semantics.access import names_a_set

    base: tree.Name | tree.Attribute = tree.Name(steps[0].name.span, steps[0].name.text)
    subscripts: list[tree.Expression] = []
    for number, step in enumerate(steps):
        if number:
            span = steps[0].span.through(steps[number - 1].span)
            owner = tree.Subscript(span, base, tuple(subscripts)) if subscripts else base
            base, subscripts = tree.Attribute(span.through(step.name.span), owner, step.name), []
        for index in step.indices:
            if index.name is not None or names_a_set(index.members, frame):
                variable = index.variable or f"member {len(frame.bindings) + 1}"
                loop = index if index.variable else replace(index, name=tree.Word(index.span, variable))
                frame = expand([loop], frame).frame
                subscripts.append(tree.Name(index.span, variable))
            else:
                subscripts.append(index.members)
                if index.condition is not None:
                    frame = frame.take(np.flatnonzero(condition(index.condition, frame)))
    return frame, base, subscripts
