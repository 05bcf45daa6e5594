"""Checks that each network hangs together."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from memgdsl.diagnostics import listed
from memgdsl.matrices import Ints
from memgdsl.semantics.arrays import Array
from memgdsl.semantics.definitions import meaning
from memgdsl.semantics.scopes import Scope
from memgdsl.semantics.values import Reference
from memgdsl.syntax import tree

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context


def warn_of_islands(context: Context) -> None:
    networks = [scope for scope in context.instance_scopes if not scope.lineage]
    for network in networks:
        parts = [scope for scope in context.instance_scopes if scope.lineage and network in scope.ancestry()]
        for instance in range(len(network)):
            _check(network, instance, parts, context)


def _links(scope: Scope, context: Context) -> list[tuple[Ints, Ints]]:
    """Each instance is joined to what its ports name, and to the instance that holds it."""
    links = []
    if scope.made_in is not None and scope.made_in.entry.scope.lineage:
        links.append(
            (
                scope.first_number + np.arange(len(scope)),
                scope.made_in.entry.scope.first_number + scope.made_in.owner,
            )
        )
    for entry in scope.entries:
        if isinstance(entry.statement, tree.Port) and context.active(entry).any():
            port = meaning(entry, context)
            if isinstance(port, Array) and isinstance(port.value, Reference):
                is_set = ~port.value.unset
                links.append((scope.first_number + port.grid.frame.owner[is_set], port.value.data[is_set]))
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
