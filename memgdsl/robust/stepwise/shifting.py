"""Repeats the cut of one fork at every step, and at the worst errors for it there.

Any multiples of a fork's rows give a valid cut, once its own columns are taken at their most helpful bounds. So
the multiples that one step has found serve for the like rows of all others, and no program is solved for those.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, activity, entries, from_entries, picking
from memgdsl.robust.stepwise.forks import Cuts, Forks

# What rounding leaves of a weight that is nil.
_NIL = 1e-9


@dataclass(frozen=True)
class StepCuts:
    """`matrix @ first stage <= limit` for any plan in the cell. Each comes from the fork of a step."""

    matrix: Matrix
    limit: Floats
    step: Ints


@dataclass(frozen=True)
class _Node:
    # Its step less the fork's.
    offset: int
    # For its own step and each one before: the node that decides there, and the signal as a form.
    owners: Ints
    levels: Floats


class Shifter:
    def __init__(self, forks: Forks) -> None:
        """The tree has no linking columns, and no dips."""
        self._forks, tree = forks, forks.tree
        stage, times = tree.stage, tree.times
        self._row_at = np.full((tree.last + forks.depth + 1, len(forks.families)), -1)
        self._row_at[times.last, times.family] = np.arange(len(stage.limit))
        self._row_at[0] = -1
        scenarios, uncertain = stage.set_at(np.zeros(len(stage.first))), stage.uncertain
        self._is_free = ~scenarios.is_linked & ~stage.dependent & np.isfinite(uncertain.high - uncertain.low)
        self._is_free[stage.factors[:, 0]] = False
        # Draws from the stores add up only within one scenario.
        self._is_free &= ~uncertain.integer & (forks.prices is None)
        self._on_errors, self._on_signal = stage.on_uncertain, stage.on_uncertain[:, tree.signal.columns]
        self._seen: set[tuple[int, bytes, bytes]] = set()

    def _nodes(self, number: int) -> list[_Node]:
        tree, fork, nodes = self._forks.tree, self._forks.lead + 1, list[_Node]()
        paths = self._forks.paths(number, fork)
        for i, (levels, steps) in enumerate(paths):
            owners = [j for j, step in enumerate(paths[0][1]) if i and tree.causal and step < fork]
            for step in steps:
                owners.append(len(nodes))
                nodes.append(_Node(step - fork, np.array(owners[::-1]), levels[:step][::-1][: len(owners)]))
        return nodes

    def shifted(self, cuts: Cuts, most: float = np.inf) -> list[StepCuts]:
        """The first cuts whose multiples have not been shifted before."""
        tree = self._forks.tree
        cut, column, weight = entries(cuts.makeup)
        place, row = np.divmod(column, len(tree.stage.limit))
        family, trunk = tree.times.family[row], cuts.fork % len(tree.trunks)
        is_new = np.zeros(len(trunk), dtype=bool)
        for i, own in enumerate(np.split(np.arange(len(cut)), cuts.makeup.indptr[1:-1])[: len(trunk)]):
            code = place[own] * len(self._forks.families) + family[own]
            order = np.argsort(code)
            order = order[weight[own][order] > _NIL]
            key = tree.trunks[trunk[i]].is_high, code[order].tobytes(), weight[own][order].round(5).tobytes()
            is_new[i] = key not in self._seen
            self._seen.add(key)
            if is_new.sum() >= most:
                break
        found = []
        for number in np.unique(trunk[is_new]).tolist():
            at = (is_new & (trunk == number))[cut] & (weight > _NIL)
            member = np.unique(cut[at], return_inverse=True)[1]
            found.append(self._everywhere(number, member, place[at], family[at], weight[at]))
        return found

    def _everywhere(self, number: int, cut: Ints, place: Ints, family: Ints, weight: Floats) -> StepCuts:
        tree = self._forks.tree
        stage, times, nodes = tree.stage, tree.times, self._nodes(number)
        steps, width = np.arange(2, tree.last + 1), len(stage.recourse)
        step = np.tile(steps, int(cut.max()) + 1)
        shape = len(step), len(stage.limit)
        total, on_own, forms = (
            Matrix(shape),
            Matrix((len(step), len(nodes) * width)),
            np.zeros((len(step), len(stage.shaping) + 1)),
        )
        for i, node in enumerate(nodes):
            own = np.flatnonzero(place == i)
            row = self._row_at[np.maximum(steps + node.offset, 0)][:, family[own]]
            when, which = np.nonzero((row >= 0) & ((times.last - times.first)[row] < len(node.owners)))
            multiples = from_entries(
                cut[own][which] * len(steps) + when, row[when, which], weight[own][which], shape
            )
            total = total + multiples
            at, column, value = entries(multiples @ stage.on_recourse)
            owner = node.owners[step[at] + node.offset - stage.recourse.step[column]]
            on_own = on_own + from_entries(at, owner * width + column, value, on_own.shape)
            at, column, value = entries(multiples @ self._on_signal)
            np.add.at(forms, at, value[:, None] * node.levels[step[at] + node.offset - column - 1])
        if (prices := self._forks.prices) is not None:
            owner, paid = np.nonzero(prices)
            payer, size = tree.payers[owner, paid], (tree.last + 1, on_own.shape[1])
            by_fork = from_entries(payer, owner * width + paid, prices[owner, paid], size)
            on_own = on_own + by_fork[step]
        on_own.data[np.abs(on_own.data) < _NIL] = 0
        on_own.eliminate_zeros()
        helped = activity(
            on_own, np.tile(stage.recourse.low, len(nodes)), np.tile(stage.recourse.high, len(nodes))
        )[0]
        errors = tree.trunks[number].errors
        low, high = (
            np.where(self._is_free, end, errors) for end in (stage.uncertain.low, stage.uncertain.high)
        )
        limit = total @ stage.limit - activity(total @ self._on_errors, low, high)[1] - helped - forms[:, -1]
        matrix = total @ self._forks.on_first[number] + Matrix(forms[:, :-1]) @ picking(
            stage.shaping, len(stage.first)
        )
        kept = np.flatnonzero(np.isfinite(limit))
        return StepCuts(Matrix(matrix)[kept], limit[kept], step[kept])
