"""Checks the names and units in statements that are never evaluated, such as a branch not taken."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress

from memgdsl.diagnostics import Diagnostic, ModelError
from memgdsl.semantics.functions import unknown_function
from memgdsl.semantics.instances import lineage
from memgdsl.semantics.names import BUILT_IN, unknown_component, unknown_name, visible_names
from memgdsl.semantics.scopes import Entry, Scope
from memgdsl.syntax import tree
from memgdsl.units import UnitError, parse_unit

_TYPES = ("binary", "integer", "bool", "text")


def misspellings(root: Scope) -> Iterator[Diagnostic]:
    outermost = [entry for entry in root.entries if entry.guard is None and not entry.in_uncertainty]
    names = frozenset(visible_names(outermost[0]) if outermost else ()) | set(BUILT_IN)
    for entry in outermost:
        yield from _faults(entry.statement, names, entry)


def _declared(body: Iterable[tree.Node]) -> Iterator[str]:
    for statement in body:
        if isinstance(statement, tree.Definition):
            yield statement.name.text
        elif isinstance(statement, tree.Branch | tree.Uncertainty):
            yield from _declared(statement.children())


def _own_names(node: tree.Node, entry: Entry) -> set[str]:
    """The names that a node brings into scope for its children."""
    if isinstance(node, tree.Component | tree.Network):
        names = set(_declared(node.body))
        for known in entry.scope.names.get(node.name.text, []):
            if known.statement is node and isinstance(node, tree.Component):
                with suppress(ModelError):
                    names.update(
                        name for base in lineage(known) for name in _declared(base.statement.children())
                    )
        return names
    holders = node.target if isinstance(node, tree.Contribution) else (node,)
    indices = (child for holder in holders for child in holder.children() if isinstance(child, tree.Index))
    names = {index.variable for index in indices if index.variable}
    return names | {"t"} if isinstance(node, tree.Instance | tree.Replacement) else names


def _faults(node: tree.Node, names: frozenset[str], entry: Entry) -> Iterator[Diagnostic]:
    if isinstance(node, tree.Name) and node.name not in names:
        yield from unknown_name(node.name, node.span, entry, names).diagnostics
    elif isinstance(node, tree.Instance) and node.component.text not in names:
        yield from unknown_component(node.component, entry).diagnostics
    elif isinstance(node, tree.Call | tree.Aggregate) and (fault := unknown_function(node)):
        yield from fault.diagnostics
    unit = (
        node.unit
        if isinstance(node, tree.Number)
        else node.type
        if isinstance(node, tree.Declaration)
        else None
    )
    if unit is not None and unit.text not in _TYPES:
        try:
            parse_unit(unit.text)
        except UnitError as error:
            yield Diagnostic(str(error), unit.span, error.hint)
    if isinstance(node, tree.Component) and node.bases and node is not entry.statement:
        return
    own = _own_names(node, entry)
    children = node.call.children() if isinstance(node, tree.DataFile | tree.TimeSetting) else node.children()
    for child in (node.value,) if isinstance(node, tree.Replacement) else children:
        yield from _faults(child, names | own if own else names, entry)
