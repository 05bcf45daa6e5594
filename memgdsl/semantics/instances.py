"""Makes the scopes of instances and networks, and connects their ports."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from memgdsl import limits
from memgdsl.diagnostics import Diagnostic, ModelError, Note, did_you_mean, listed, model_error
from memgdsl.semantics import arithmetic, inputs, overrides
from memgdsl.semantics.arrays import Array
from memgdsl.semantics.indexing import Grid, expand
from memgdsl.semantics.names import find, unknown_component
from memgdsl.semantics.scopes import Entry, Frame, Scope, name_of
from memgdsl.semantics.values import Reference
from memgdsl.syntax import tree

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context


def component_named(name: tree.Word, entry: Entry) -> Entry:
    scope = find(name.text, entry)
    if scope is None:
        raise unknown_component(name, entry)
    found = scope.names[name.text][0]
    if not isinstance(found.statement, tree.Component):
        raise model_error(
            f"`{name.text}` is not a component",
            name.span,
            notes=[Note("it is declared here", found.statement.span)],
        )
    return found


def lineage(component: Entry, heirs: tuple[Entry, ...] = ()) -> tuple[Entry, ...]:
    """A component after all that it extends, each once."""
    assert isinstance(component.statement, tree.Component)
    if component in heirs:
        raise model_error(f"`{name_of(component)}` extends itself", component.statement.name.span)
    bases = [component_named(base, component) for base in component.statement.bases]
    ancestors = (ancestor for base in bases for ancestor in lineage(base, (*heirs, component)))
    return (*dict.fromkeys(ancestors), component)


def scope_of(entry: Entry, context: Context) -> Scope:
    return _made(entry, context)[0]


def references(entry: Entry, context: Context) -> Array:
    assert isinstance(entry.statement, tree.Definition)
    scope, grid = _made(entry, context)
    return Array(entry.statement.name, grid, Reference(scope.first_number + np.arange(len(scope))))


def _made(entry: Entry, context: Context) -> tuple[Scope, Grid]:
    return context.once((entry, "scope"), entry, f"`{name_of(entry)}`", lambda: _make(context.frame(entry)))


def _make(frame: Frame) -> tuple[Scope, Grid]:
    entry, context = frame.entry, frame.context
    statement = entry.statement
    assert isinstance(statement, tree.Instance | tree.Network)
    limits.INSTANCE_DEPTH.check(len(entry.scope.layout.path) + 1, statement.span)
    limits.INSTANCE_STATEMENTS.check(len(context.instance_scopes) + 1, statement.span)
    grid = expand(statement.indices if isinstance(statement, tree.Instance) else (), frame, with_axes=True)
    scope = Scope(grid.layout(statement.name.text, statement.span), entry, grid.frame)
    if isinstance(statement, tree.Network):
        scope.add(statement.body, replace(entry, scope=scope, home=entry.scope, guard=None))
    else:
        scope.lineage = lineage(component_named(statement.component, entry))
        for component in scope.lineage:
            assert isinstance(component.statement, tree.Component)
            scope.add(component.statement.body, Entry(component.statement, scope, component.scope))
        _check_arguments(statement, scope, context)
    scope.overrides = overrides.passed_down(statement.name, grid)
    if context.instance_scopes:
        scope.first_number = context.instance_scopes[-1].first_number + len(context.instance_scopes[-1])
    context.instance_scopes.append(scope)
    return scope, grid


def _check_arguments(statement: tree.Instance, scope: Scope, context: Context) -> None:
    accepted = [name for name, entries in scope.names.items() if any(map(inputs.is_input, entries))]
    faults = []
    for name in (keyword.name for keyword in statement.arguments if keyword.name.text not in accepted):
        hint = did_you_mean(name.text, accepted) or f"it takes {listed(accepted, 20) or 'none'}"
        faults.append(
            Diagnostic(f"`{scope.component}` has no parameter or port `{name.text}`", name.span, hint)
        )
    if faults:
        raise ModelError(*faults)


def connect(port: tree.Port, frame: Frame) -> Array:
    from memgdsl.semantics.access import scopes_of

    if not frame.entry.scope.lineage:
        raise model_error("a `port` belongs in a component", port.span)
    wanted, grid = component_named(port.type, frame.entry), expand((), frame)
    parts = inputs.given(port, grid)
    for part in parts:
        found = None
        if isinstance(part.value, Reference):
            others = [scope for scope, _ in scopes_of(part.value, frame) if wanted not in scope.lineage]
            found = (f"a {others[0].component}" if others[0].lineage else "a network") if others else None
        elif not part.value.unset.all():
            found = part.value.noun
        if found:
            message = f"the port `{port.name.text}` takes a {port.type.text}, but {arithmetic.quoted(part.span)} is {found}"
            raise model_error(message, part.span, notes=[Note("the port is declared here", port.span)])
    return Array(
        port.name, grid, arithmetic.merge(len(frame), [(part.rows, part.value, part.span) for part in parts])
    )
