"""Turns the forks of a tree into cuts on its shared columns (Benders 1962).

With the shared columns held, each fork is a small program of its own: a few steps of a trunk, and the
branches that leave it there. Its value is the least amount by which all its rows must be relaxed. That is
convex in the shared columns, so its prices give a cut that holds wherever the fork can be served.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cache

import numpy as np

from memgdsl.matrices import (
    Floats,
    Ints,
    Mask,
    Matrix,
    beside,
    empty,
    entries,
    from_entries,
    greatest_by,
    picking,
    stacked,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import WARM, Program
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.trees import Tree
from memgdsl.robust.stepwise.trunks import Trunk

_STEPS_PER_BUNDLE = 6
# The steps before its fork that a branch decides again, where it may see ahead.
_FORESIGHT = 2
_BROKEN = 1e-3
# What relaxation costs a fork that pays prices of about one.
_DEAR = 50.0
Entries = tuple[Ints, Ints, Floats]


@dataclass(frozen=True)
class Cuts:
    """`matrix @ shared - relaxation[fork] <= limit`. A fork's number is its step times the trunks, plus its trunk."""

    matrix: Matrix
    limit: Floats
    fork: Ints
    # The multiples of the problem's rows that add up to each cut, with a copy of those rows for each node of a fork.
    makeup: Matrix

    def take(self, kept: Ints) -> Cuts:
        return Cuts(self.matrix[kept], self.limit[kept], self.fork[kept], self.makeup[kept])

    @staticmethod
    def joined(parts: list[Cuts]) -> Cuts:
        return Cuts(
            stacked([one.matrix for one in parts]),
            np.concatenate([one.limit for one in parts]),
            np.concatenate([one.fork for one in parts]),
            stacked([one.makeup for one in parts]),
        )


@dataclass(frozen=True)
class _StepRows:
    """The rows that end at one step, with the errors of one trunk."""

    rows: Ints
    on_recourse: Entries
    on_first: Entries
    on_signal: Matrix
    limit: Floats


def _lead(trunk: Trunk) -> int:
    """The steps of a trunk before a fork. A dip tells only with the step before it."""
    return 1 + (trunk.dip is not None)


class Forks:
    """The forks of a tree for one cell, with the cuts found so far."""

    def __init__(self, tree: Tree, crossings: tuple[Crossing, Crossing], families: Mask) -> None:
        """`families` notes the rows that have had a price."""
        self.tree, self.crossings, self.families = tree, crossings, families
        self.prices: Floats | None = None
        self._levels = [tree.levels(trunk) for trunk in tree.trunks]
        most_nodes = 3 * (self.lead + 1 + self.depth)
        makeup = empty(0, most_nodes * len(tree.stage.limit))
        self.found = [Cuts(empty(0, tree.width), np.zeros(0), np.zeros(0, dtype=np.int64), makeup)]
        self._bundles: dict[tuple[int, ...], _Bundle] = {}
        self.on_first = [tree.stage.on_first_at(trunk.errors) for trunk in tree.trunks]
        self.rows_at = cache(self._rows_at)

    def at_prices(self, prices: Floats) -> Forks:
        """With two rows of prices on the recourse, a fork's value is instead the least that its trunk pays.

        It pays by the first row at the step before, and by the second at its own. The warm programs are shared.
        """
        priced = copy.copy(self)
        priced.prices, priced.found = prices, self.found[:1]
        return priced

    def _rows_at(self, number: int, step: int) -> _StepRows:
        stage, rows = self.tree.stage, np.flatnonzero(self.tree.times.last == step)
        on_uncertain, trunk = stage.on_uncertain[rows], self.tree.trunks[number]
        return _StepRows(
            rows,
            entries(stage.on_recourse[rows]),
            entries(self.on_first[number][rows]),
            on_uncertain[:, self.tree.signal.columns],
            stage.limit[rows] - on_uncertain @ trunk.errors - self.tree.is_cautious * trunk.margin[rows],
        )

    @property
    def lead(self) -> int:
        """The most steps that a fork holds before its own."""
        return max(_lead(trunk) for trunk in self.tree.trunks) if self.tree.causal else _FORESIGHT

    @property
    def depth(self) -> int:
        """The most steps in a branch."""
        return max(int(one.most) if np.isfinite(one.most) else one.least - 1 for one in self.crossings)

    def paths(self, number: int, step: int) -> list[tuple[Floats, range]]:
        """The signal at all steps, and the steps that are nodes: for a fork's trunk, and then for each branch."""
        tree, levels = self.tree, self._levels[number]
        trunk, signal = tree.trunks[number], tree.signal
        found = [(levels, range(max(1, step - _lead(trunk)), step + 1))]
        crossing, rate = self.crossings[trunk.is_high], signal.fall if trunk.is_high else signal.rise
        span = signal.high - signal.low
        paths = crossing.paths_from_dip(span, rate) if trunk.dips_at(step - 1) else crossing.paths(span, rate)
        for path in paths if signal.columns.size else ():
            moved, end = levels.copy(), min(step + len(path), tree.last + 1)
            moved[step - 1 : end - 1] = tree.end(trunk) + (-1 if trunk.is_high else 1) * path[: end - step]
            found.append((moved, range(step if tree.causal else max(1, step - _FORESIGHT), end)))
        return found

    def release(self, kept: int = 0) -> None:
        """Free the warm programs, but for those used last. The cuts stay."""
        for steps in list(self._bundles)[: -kept or None]:
            del self._bundles[steps]

    @staticmethod
    def bundled(steps: list[int]) -> list[tuple[int, ...]]:
        return [tuple(steps[i : i + _STEPS_PER_BUNDLE]) for i in range(0, len(steps), _STEPS_PER_BUNDLE)]

    def bundles_over(self, first: int, last: int) -> list[tuple[int, ...]]:
        """The steps of the forks from `first` to `last`, in the groups that are solved together."""
        end, size = self.tree.last + 1, _STEPS_PER_BUNDLE * (4 if self.tree.is_small else 1)
        return [
            tuple(range(start, min(start + size, end)))
            for start in range(2, end, size)
            if first - size < start <= last
        ]

    def cuts_at(
        self, shared: Floats, bundles: list[tuple[int, ...]], allowed: Floats, deadline: Deadline
    ) -> Cuts:
        """A cut for each fork that needs more relaxation than it is allowed."""
        for steps in bundles:
            self._bundles[steps] = (
                self._bundles.pop(steps) if steps in self._bundles else _Bundle(self, steps)
            )
            self._bundles[steps].charge(self.prices)
        cuts = Cuts.joined([self._bundles[steps].cuts_at(shared, allowed, deadline) for steps in bundles])
        self.found.append(cuts)
        return cuts


class _Bundle:
    """Some forks side by side in one warm program, whose rows join it as they are broken."""

    def __init__(self, forks: Forks, steps: tuple[int, ...]) -> None:
        self._forks, tree = forks, forks.tree
        self._sources: list[Ints] = []
        self._places: list[int] = []
        self._nodes: list[tuple[Entries, Floats, Ints]] = []
        self._width, self._height, ends, paying = tree.width, 0, [], []
        for step in steps:
            for number in range(len(tree.trunks)):
                paying.append(self._add_fork(number, step) - tree.width)
                ends.append(self._height)
        self._fork = (np.array(steps)[:, None] * len(tree.trunks) + np.arange(len(tree.trunks))).ravel()
        self._member = np.repeat(np.arange(len(ends)), np.diff([0, *ends]))
        self._node = np.repeat(np.arange(len(self._nodes)), [len(node[1]) for node in self._nodes])
        self._limit = np.concatenate([node[1] for node in self._nodes])
        source = np.concatenate([node[2] for node in self._nodes])
        place, height = np.array(self._places)[self._node], len(tree.stage.limit)
        self._to_source = picking(place * height + source, forks.found[0].makeup.shape[1])
        self._family, self._is_core = tree.times.family[source], tree.times.is_core[source]
        matrix = from_entries(
            np.concatenate([node[0][0] for node in self._nodes]),
            np.concatenate([node[0][1] for node in self._nodes]),
            np.concatenate([node[0][2] for node in self._nodes]),
            (self._height, self._width),
        )
        self._on_shared = matrix[:, : tree.width]
        self._on_own = beside([matrix[:, tree.width :], picking(self._member, len(ends), -1.0)])
        self._program, own = Program(**WARM), np.concatenate(self._sources)
        self._program.add_columns(len(own), tree.stage.recourse.low[own], tree.stage.recourse.high[own])
        self._relaxation = self._program.add_columns(len(ends), 0, np.inf)
        self._payer = np.repeat(np.arange(len(ends)), [len(one) for one in paying])
        self._paid = np.concatenate(paying)
        source = own[self._paid]
        is_own = tree.stage.recourse.step[source] == self._fork[self._payer] // len(tree.trunks)
        self._price_places = 1 * is_own, source
        self._set_values(forks.prices)
        self._active, self._nodes, self._sources = np.zeros(0, dtype=np.int64), [], []

    def charge(self, prices: Floats | None) -> None:
        if prices is not self._prices:
            self._set_values(prices)

    def _set_values(self, prices: Floats | None) -> None:
        values = picking(self._relaxation, self._program.width, 1.0 if prices is None else _DEAR)
        if prices is not None:
            values = Matrix(
                values + from_entries(self._payer, self._paid, prices[self._price_places], values.shape)
            )
        self._prices, self._values = prices, values
        self._program.set_costs(np.arange(self._program.width), values.sum(axis=0))

    def _add_fork(self, number: int, step: int) -> Ints:
        """Gives the trunk's own columns at the step before and at this one."""
        tree = self._forks.tree
        (levels, steps), *branches = self._forks.paths(number, step)
        own, first_node = tree.trunk_columns(number), len(self._nodes)
        for earlier in steps:
            self._add_node(number, earlier, levels, own, is_trunk=True)
        for levels, steps in branches:
            past = np.where((tree.stage.recourse.step < step) & tree.causal, own, -1)
            for later in steps:
                self._add_node(number, later, levels, past, is_trunk=False)
        self._places += range(len(self._nodes) - first_node)
        return np.asarray(own[np.isin(tree.stage.recourse.step, (step - 1, step)) & ~tree.linking])

    def _add_node(self, number: int, step: int, levels: Floats, own: Ints, is_trunk: bool) -> None:
        """Add one step of a path, and note its columns in `own`. A row that reaches out of the path is left out."""
        tree, part = self._forks.tree, self._forks.rows_at(number, step)
        new = np.flatnonzero((tree.stage.recourse.step == step) & ~(tree.linking & is_trunk))
        own[new], self._width = self._width + np.arange(len(new)), self._width + len(new)
        self._sources.append(new)
        forms = part.on_signal @ levels[: part.on_signal.shape[1]]
        shaped_row, shaping = np.nonzero(forms[:, :-1])
        row = np.concatenate([part.on_recourse[0], part.on_first[0], shaped_row])
        column = np.concatenate([own[part.on_recourse[1]], part.on_first[1], tree.stage.shaping[shaping]])
        value = np.concatenate([part.on_recourse[2], part.on_first[2], forms[shaped_row, shaping]])
        is_kept = (np.bincount(row, column < 0, len(part.rows)) == 0) & ~(
            tree.is_shared_row[part.rows] & is_trunk
        )
        place, at = self._height + np.cumsum(is_kept) - 1, is_kept[row]
        self._nodes.append(
            (
                (place[row[at]], column[at], value[at]),
                (part.limit - forms[:, -1])[is_kept],
                part.rows[is_kept],
            )
        )
        self._height += int(is_kept.sum())

    def cuts_at(self, shared: Floats, allowed: Floats, deadline: Deadline) -> Cuts:
        """A cut from some of a fork's rows holds too, so the others are pressed only while few forks give one."""
        program, families = self._program, self._forks.families
        limit = self._limit - self._on_shared @ shared
        program.set_limits(np.arange(len(self._active)), -np.inf, limit[self._active])
        if not len(self._active):
            self._add(np.flatnonzero(self._is_core | families[self._family]), limit)
        while True:
            found, active = program.solve(deadline), self._active
            if not found.has_values:
                return self._forks.found[0]
            relaxation, value = found.values[self._relaxation], self._values @ found.values
            is_short = value > allowed[self._fork]
            excess = self._on_own @ found.values - limit
            excess[active] = 0
            broken = np.flatnonzero(excess > _BROKEN)
            worst = greatest_by(self._node[broken], excess[broken], len(excess), 0)[self._node[broken]]
            self._add(broken[excess[broken] == worst], limit)
            is_in_doubt = greatest_by(self._member[broken], excess[broken], len(relaxation), 0) > np.maximum(
                relaxation, _BROKEN
            )
            if is_in_doubt.sum() <= 0.5 * is_short.sum():
                break
        families[self._family[active[found.row_duals < -1e-6]]] = True
        short = np.flatnonzero(is_short)
        prices = from_entries(self._member[active], active, -found.row_duals, (len(relaxation), len(limit)))
        gradient = Matrix(prices[short] @ self._on_shared)
        gradient.data[np.abs(gradient.data) < 1e-11] = 0
        gradient.eliminate_zeros()
        return Cuts(
            gradient,
            gradient @ shared - value[short],
            self._fork[short],
            Matrix(prices[short] @ self._to_source),
        )

    def _add(self, rows: Ints, limit: Floats) -> None:
        if rows.size:
            self._program.add_rows([(self._on_own[rows], np.arange(self._program.width))], high=limit[rows])
            self._active = np.concatenate([self._active, rows])
