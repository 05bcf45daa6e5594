"""Branch and bound on the whole columns of a relaxation, in a search that can be taken further later."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from memgdsl.matrices import Floats, Ints
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.relaxation import Relaxation

_WHOLE = 1e-5
# Looking for cuts costs several nodes' time, so only one node in so many does it, and each whole solution.
_NODES_PER_PASS = 8
_PASSES_AT_ROOT = 20


@dataclass
class PseudoCosts:
    """What branching down and up on each kind of column has gained, for each unit that the column moved."""

    _gains: dict[Hashable, Floats] = field(default_factory=dict)

    def note(self, kind: Hashable, side: int, gain: float) -> None:
        self._gains.setdefault(kind, np.zeros((2, 2)))[side] += gain, 1

    def estimates(self, kinds: list[Hashable], prior: Floats) -> Floats:
        seen = np.array([self._gains.get(kind, np.zeros((2, 2))) for kind in kinds])
        return np.asarray((seen[:, :, 0] + prior[:, None]) / (seen[:, :, 1] + 1))


@dataclass(frozen=True)
class _Node:
    bound: float
    low: Floats
    high: Floats
    # The column that it was made by branching on, the side, and how far that moves the column.
    origin: tuple[int, int, float] | None = None


class Branching:
    def __init__(self, relaxation: Relaxation, whole: Ints, kinds: list[Hashable], prior: Floats) -> None:
        """`whole` are columns of the program. Those of one kind are alike, and `prior` guesses at their gains."""
        self._relaxation, self._whole, self._kinds, self._prior = relaxation, whole, kinds, prior
        self._open = [_Node(-np.inf, relaxation.low[whole], relaxation.high[whole])]
        # No node is taken beyond `best`, which is the value of `values` if there are any.
        self.best, self.nodes = np.inf, 0
        self.values: Floats | None = None

    @property
    def bound(self) -> float:
        return min([self.best, *(node.bound for node in self._open)])

    def deepen(self, margin: float, nodes: int, costs: PseudoCosts, deadline: Deadline) -> bool:
        """Go on until the bound is within `margin` of the best value, and say whether these nodes were enough."""
        last, following = self.nodes + nodes, None
        while self.nodes < last and (following or self.bound < self.best - margin):
            if following is None:
                following = self._open.pop(int(np.argmin([node.bound for node in self._open])))
            try:
                children = self._children(following, margin, costs, deadline)
            except BaseException:
                self._open.append(following)
                raise
            following = children.pop() if children and children[-1].bound < self.best - margin else None
            self._open += children
        self._open += [following] if following else []
        return self.bound >= self.best - margin

    def _solved(self, node: _Node, passes: int, cutoff: float, deadline: Deadline) -> Solution:
        self._relaxation.program.set_bounds(self._whole, node.low, node.high)
        return self._relaxation.solve(deadline, passes, cutoff)

    def _children(self, node: _Node, margin: float, costs: PseudoCosts, deadline: Deadline) -> list[_Node]:
        """The nodes that take its place, with the one to follow last."""
        passes = int(self.nodes % _NODES_PER_PASS == 0) if self.nodes else _PASSES_AT_ROOT
        self.nodes, enough = self.nodes + 1, self.best - margin
        found = self._solved(node, passes, enough, deadline)
        while (
            found.objective < enough and not self._fractions(found).any() and not self._relaxation.is_settled
        ):
            found = self._solved(node, 1, enough, deadline)
        if found.status == "infeasible":
            bound = self.best
        elif found.status == "optimal":
            bound = max(found.objective, node.bound)
        else:
            # Nothing is known of it, so it must go on holding the bound down.
            self.best, self.values = min(self.best, node.bound), None
            return []
        if node.origin and np.isfinite(bound):
            column, side, distance = node.origin
            costs.note(self._kinds[column], side, (min(bound, self.best) - node.bound) / distance)
        if bound >= self.best:
            return []
        if bound >= enough:
            return [_Node(bound, node.low, node.high)]
        fractions = self._fractions(found)
        if not fractions.any():
            self.best, self.values = bound, self._relaxation.values.copy()
            return []
        gains = costs.estimates(self._kinds, self._prior) * np.column_stack([fractions, 1 - fractions])
        i = int(np.argmax(np.maximum(gains, 1e-3 * self._prior.max()).prod(axis=1) * (fractions > 0)))
        is_chosen, below = np.arange(len(fractions)) == i, np.floor(found.values[self._whole[i]])
        down = _Node(bound, node.low, np.where(is_chosen, below, node.high), (i, 0, fractions[i]))
        up = _Node(bound, np.where(is_chosen, below + 1, node.low), node.high, (i, 1, 1 - fractions[i]))
        return [down, up] if fractions[i] > 0.5 else [up, down]

    def _fractions(self, found: Solution) -> Floats:
        values = found.values[self._whole]
        return np.where(np.abs(values - np.round(values)) > _WHOLE, values % 1, 0)
