"""How instances are connected: the graphs of networks, and warnings of islands and idle nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from memgdsl.diagnostics import listed
from memgdsl.matrices import Ints
from memgdsl.semantics.arrays import Array
from memgdsl.semantics.definitions import meaning
from memgdsl.semantics.scopes import Scope, name_of
from memgdsl.semantics.values import Reference
from memgdsl.syntax import tree

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context


@dataclass(frozen=True)
class Graph:
    """A network as it is drawn: the parts with two ports are its branches, and the others its nodes."""

    name: str
    nodes: list[str]
    # Each branch, with its two nodes.
    branches: list[tuple[str, str, str]]


def check_connections(context: Context) -> list[Graph]:
    """Warn of islands and of nodes that nothing uses."""
    scopes, graphs = context.instance_scopes, []
    for network in (scope for scope in scopes if not scope.lineage):
        parts = [scope for scope in scopes if scope.lineage and network in scope.ancestry()]
        for instance in range(len(network)):
            _check(network, instance, parts, context)
        graphs.append(
            _graph(
                network, [part for part in parts if part.made_by and part.made_by.scope is network], context
            )
        )
    _warn_of_idle_nodes(context)
    return graphs


def _ports(scope: Scope, context: Context) -> list[tuple[Ints, Ints]]:
    """For each port, the instances that have it connected, and those that it names."""
    links = []
    for entry in scope.entries:
        if isinstance(entry.statement, tree.Port) and context.active(entry).any():
            port = meaning(entry, context)
            if isinstance(port, Array) and isinstance(port.value, Reference):
                is_set = ~port.value.unset
                links.append((scope.first_number + port.grid.frame.owner[is_set], port.value.data[is_set]))
    return links


def _graph(network: Scope, parts: list[Scope], context: Context) -> Graph:
    names = {part.first_number + i: part.layout.label(i) for part in parts for i in range(len(part))}
    ends: dict[int, list[int]] = {}
    for owners, targets in (link for part in parts for link in _ports(part, context)):
        for owner, target in zip(owners.tolist(), targets.tolist(), strict=True):
            ends.setdefault(owner, []).extend([target] * (target in names))
    branches = [(names[owner], names[own[0]], names[own[1]]) for owner, own in ends.items() if len(own) == 2]
    return Graph(
        network.layout.name, [name for number, name in names.items() if not ends.get(number)], branches
    )


def _warn_of_idle_nodes(context: Context) -> None:
    """A node is an instance of a component that some port takes."""
    program, scopes = context.program, context.instance_scopes
    components = (one for module in (program.main, *program.libraries.values()) for one in module.statements)
    taken = {
        port.type.text
        for component in components
        if isinstance(component, tree.Component)
        for port in component.body
        if isinstance(port, tree.Port)
    }
    named = np.concatenate(
        [np.zeros(0, dtype=np.int64), *(targets for scope in scopes for _, targets in _ports(scope, context))]
    )
    added_to = {
        step.name.text
        for scope in (context.root, *scopes)
        for entry in scope.entries
        if isinstance(entry.statement, tree.Contribution)
        for step in entry.statement.target
    }
    for scope in scopes:
        if (
            scope.made_by
            and any(name_of(entry) in taken for entry in scope.lineage)
            and name_of(scope.made_by) not in added_to
        ):
            idle = np.flatnonzero(~np.isin(scope.first_number + np.arange(len(scope)), named)).tolist()
            # Within a network, an idle node shows as an island.
            if idle and not scope.is_in_network and not _ports(scope, context):
                context.warn(
                    f"nothing connects to {listed(map(scope.layout.label, idle), 5)}",
                    scope.made_by.statement.span,
                )


def _links(scope: Scope, context: Context) -> list[tuple[Ints, Ints]]:
    """Each instance is joined to what its ports name, and to the instance that holds it."""
    links = _ports(scope, context)
    if scope.made_in is not None and (outer := scope.made_in.entry.scope).lineage:
        links.append((scope.first_number + np.arange(len(scope)), outer.first_number + scope.made_in.owner))
    return links


def _check(network: Scope, instance: int, parts: list[Scope], context: Context) -> None:
    assert network.made_by is not None and isinstance(network.made_by.statement, tree.Network)
    size = context.instance_scopes[-1].first_number + len(context.instance_scopes[-1])
    links = [link for scope in parts for link in _links(scope, context)]
    ends = np.concatenate([np.zeros((2, 0), dtype=np.int64), *map(np.array, links)], axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1]), (ends[0], ends[1])), shape=(size, size))
    island_of = connected_components(graph, directed=False)[1]
    islands: dict[int, list[str]] = {}
    for scope in parts:
        assert scope.made_in is not None
        for member in np.flatnonzero(scope.made_in.owners_in(network) == instance).tolist():
            islands.setdefault(int(island_of[scope.first_number + member]), []).append(
                scope.layout.label(member)
            )
    if len(islands) > 1:
        members = min(islands.values(), key=len)
        smallest = listed(members, 5)
        message = f"the network `{network.layout.label(instance)}` falls into {len(islands)} islands"
        context.warn(message, network.made_by.statement.name.span, f"nothing joins {smallest} to the rest")
