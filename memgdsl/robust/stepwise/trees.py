"""Bounds from a tree of scenarios, for a set with one chain whose limits are decisions.

A trunk holds the chain at one end of its range, and a branch leaves it at full rate for the other end.
For the plans in a cell, which fixes how many steps that crossing takes, every such path is linear in the
plan and lies in its set. Keeping only some steps, paths and rows relaxes the problem, so the value is a
bound. In a causal tree a branch shares its trunk's past, and the bound holds for causal recourse only.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, entries, filled, from_entries, greatest_by, stacked
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.stepwise.timeline import Timeline
from memgdsl.robust.two_stage import TwoStage

_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
_FAR = 1e7
_INTERIOR_FROM = 6000
# The steps before its fork that a branch decides again, where it may see ahead.
_FORESIGHT = 3


@dataclass(frozen=True)
class Signal:
    """A chain whose limits are the same at each step. A limit is a row of weights on the shaping columns and 1."""

    columns: Ints
    low: Floats
    high: Floats
    rise: Floats | None
    fall: Floats | None

    def ratios(self, shaping: Floats) -> Floats:
        """The shares of its range that the signal may rise and fall by in a step."""
        point = np.append(shaping, 1)
        span = max(float((self.high - self.low) @ point), 1e-9)
        return np.array(
            [1.0 if rate is None else min(1.0, float(rate @ point) / span) for rate in (self.rise, self.fall)]
        )

    def with_ratios(self, shaping: Floats, ratios: Floats) -> Floats:
        """The nearest values with these ratios, and with the same range unless that is nil."""
        point = np.append(shaping, 1)
        span = max(float((self.high - self.low) @ point), 1.0)
        wanted = [
            (self.high - self.low, span),
            *(
                (rate, ratio * span)
                for rate, ratio in zip((self.rise, self.fall), ratios, strict=True)
                if rate is not None
            ),
        ]
        forms = np.array([form for form, _ in wanted])
        return np.asarray(
            shaping
            + np.linalg.lstsq(
                forms[:, :-1], np.array([value for _, value in wanted]) - forms @ point, rcond=None
            )[0]
        )


def signal_of(stage: TwoStage) -> Signal | None:
    own = np.flatnonzero(stage.dependent)
    own = own[np.argsort(stage.uncertain.step[own])]
    matrix, on_plan, limit = stage.set_with_bounds(stage.dependent)
    rows = np.flatnonzero(filled(matrix[:, own]))
    part = matrix[rows][:, own].sorted_indices()
    if (
        len(own) < 2
        or (np.diff(stage.uncertain.step[own]) != 1).any()
        or stage.uncertain.integer[own].any()
        or filled(part).max() > 2
    ):
        return None
    earlier, later = part.indptr[:-1], part.indptr[1:] - 1
    is_link = earlier < later
    if not (
        np.isclose(part.data[earlier], -part.data[later]) & (part.indices[later] - part.indices[earlier] == 1)
    )[is_link].all():
        return None
    forms = (
        np.column_stack([-on_plan[rows][:, stage.shaping].toarray(), limit[rows]])
        / np.abs(part.data[later])[:, None]
    )
    limits: list[Floats | None] = []
    for link, is_upper in ((False, False), (False, True), (True, True), (True, False)):
        kind = np.flatnonzero((is_link == link) & ((part.data[later] > 0) == is_upper))
        if kind.size and (
            not np.allclose(forms[kind], forms[kind[0]], rtol=1e-10, atol=0)
            or len(set(part.indices[later[kind]])) != len(own) - link
        ):
            return None
        limits.append(forms[kind[0]] if kind.size else None)
    below, above, rise, fall = limits
    return None if below is None or above is None else Signal(own, -below, above, rise, fall)


@dataclass(frozen=True)
class Crossing:
    """The range takes more than `least - 1` full-rate steps to cross, and no more than `most`."""

    least: int
    most: float

    def split(self) -> list[Crossing]:
        middle = self.least + self.least // 5 if np.isinf(self.most) else (self.least + int(self.most)) // 2
        return [Crossing(self.least, middle), Crossing(middle + 1, self.most)]

    def paths(self, span: Floats, rate: Floats | None) -> Iterator[Floats]:
        """Distances from the starting end, one row for each step."""
        full_rate = [step * rate for step in range(1, self.least)] if rate is not None else []
        if self.least == self.most:
            yield np.array([*full_rate, span])
            return
        if full_rate:
            yield np.array(full_rate)
        if np.isfinite(self.most):
            yield np.array([span * step / self.most for step in range(1, int(self.most) + 1)])


@dataclass(frozen=True)
class Trunk:
    is_high: bool
    # Values for all the uncertain columns outside the chain.
    errors: Floats


@dataclass(frozen=True)
class Outline:
    trunks: list[Trunk]
    # The steps that the trunks cover, and those at which they fork.
    steps: Mask
    forks: Ints


class TreeProgram:
    def __init__(
        self,
        stage: TwoStage,
        times: Timeline,
        signal: Signal,
        cell: tuple[Crossing, Crossing],
        outline: Outline,
        causal: bool,
    ) -> None:
        self.stage, self.times, self.signal = stage, times, signal
        self.program = program = Program(presolve="off")
        self._pool: list[tuple[Matrix, Floats, Ints, int]] = []
        self._first_stage(outline, cell)
        span, covered = signal.high - signal.low, np.flatnonzero(outline.steps)
        for number, trunk in enumerate(outline.trunks):
            levels = np.tile(signal.high if trunk.is_high else signal.low, (len(outline.steps), 1))
            own = self._path(
                number, trunk, levels, covered, np.full(len(stage.recourse), -1), len(outline.steps)
            )
            crossing, rate = (cell[1], signal.fall) if trunk.is_high else (cell[0], signal.rise)
            for fork, path in (
                (int(fork), path) for fork in outline.forks for path in crossing.paths(span, rate)
            ):
                end, moved = min(fork + len(path), len(levels)), levels.copy()
                moved[fork:end] += (-1 if trunk.is_high else 1) * path[: end - fork]
                start = fork if causal else max(1, fork - _FORESIGHT)
                shared = np.where((stage.recourse.step < fork) & causal, own, -1)
                self._path(number, trunk, moved, np.arange(start, end), shared, end - 1)
        self._matrix = stacked([part[0] for part in self._pool])
        self._limit, self._source = (np.concatenate([part[i] for part in self._pool]) for i in (1, 2))
        sizes = [len(part[1]) for part in self._pool]
        self._trunk = np.repeat([part[3] for part in self._pool], sizes)
        self._node = np.unique(
            np.repeat(np.arange(len(sizes)), sizes) * len(outline.steps) + times.last[self._source],
            return_inverse=True,
        )[1]
        self._row_of = np.full(len(self._limit), -1)
        self.whole = program.integers
        program.set_integer(self.whole, False)

    def _first_stage(self, outline: Outline, cell: tuple[Crossing, Crossing]) -> None:
        stage, signal, first = self.stage, self.signal, self.stage.first
        is_near = (first.step == 0) | (np.convolve(outline.steps, np.ones(7), "full")[3:-3] > 0)[
            np.minimum(first.step, len(outline.steps) - 1)
        ]
        rows = stage.first_rows.take(np.flatnonzero(abs(stage.first_rows.matrix) @ ~is_near == 0))
        self.plan = replace(stage, first_rows=rows).add_first_stage(self.program)
        self.program.set_integer(self.plan, first.integer & is_near)
        span = signal.high - signal.low
        positive = [span]
        for crossing, rate in zip(cell, (signal.rise, signal.fall), strict=True):
            if rate is not None:
                positive += [
                    span - (crossing.least - 1) * rate,
                    *([crossing.most * rate - span] if np.isfinite(crossing.most) else []),
                ]
        # A rate below zero would force the chain to drift, which these paths do not.
        positive += [rate for rate in (signal.rise, signal.fall) if rate is not None]
        for form in positive:
            self.program.add_row(form[:-1], stage.shaping, low=-form[-1])

    def _path(
        self, number: int, trunk: Trunk, levels: Floats, steps: Ints, shared: Ints, known_until: int
    ) -> Ints:
        stage, recourse, chain = self.stage, self.stage.recourse, self.signal.columns
        new = np.flatnonzero(np.isin(recourse.step, steps))
        own = shared.copy()
        own[new] = self.program.add_columns(
            len(new), recourse.low[new], recourse.high[new], 0, recourse.integer[new]
        )
        rows = np.flatnonzero(np.isin(self.times.last, steps) & (self.times.last <= known_until))
        rows = rows[abs(stage.on_recourse[rows]) @ (own < 0) == 0]
        values, forms = trunk.errors.copy(), levels[stage.uncertain.step[chain]]
        values[chain] = forms[:, -1]
        on_uncertain = stage.on_uncertain[rows]
        on_shaping = on_uncertain[:, chain] @ forms[:, :-1]
        pieces = [
            entries(stage.on_first_at(values)[rows] if len(stage.factors) else stage.on_first[rows]),
            entries(Matrix(on_shaping)),
            entries(stage.on_recourse[rows]),
        ]
        column = np.concatenate([pieces[0][1], stage.shaping[pieces[1][1]], own[pieces[2][1]]])
        matrix = from_entries(
            np.concatenate([p[0] for p in pieces]),
            column,
            np.concatenate([p[2] for p in pieces]),
            (len(rows), self.program.width),
        )
        self._pool.append((matrix, stage.limit[rows] - on_uncertain @ values, rows, number))
        return own

    def _add(self, wanted: Mask) -> None:
        rows = np.flatnonzero(wanted & (self._row_of < 0))
        self._row_of[rows] = self.program.add_rows(
            [(self._matrix[rows], np.arange(self._matrix.shape[1]))], high=self._limit[rows]
        )

    def _add_broken(self, values: Floats) -> bool:
        excess = np.where(self._row_of < 0, self._matrix @ values - self._limit, 0)
        is_worst = (excess > 1e-3) & (excess == greatest_by(self._node, excess, len(excess), 0)[self._node])
        self._add(is_worst)
        return bool(is_worst.any())

    def relaxed(self, families: Mask, cutoff: float, deadline: Deadline) -> Solution:
        """With whole columns relaxed. It stops early once the bound passes `cutoff`, and notes which families bind."""
        program, first, family = self.program, self.stage.first, self.times.family[self._source]
        self._add(self.times.is_core[self._source] | families[family])
        if program.height > _INTERIOR_FROM:
            program.use_interior_point()
        costly = np.flatnonzero(self.stage.cost)
        program.set_bounds(costly, np.maximum(first.low[costly], -_FAR), np.minimum(first.high[costly], _FAR))
        while (
            (found := program.solve(deadline)).has_values
            and found.objective < cutoff
            and self._add_broken(found.values)
        ):
            pass
        program.set_bounds(costly, first.low[costly], first.high[costly])
        if found.status == "infeasible" or (
            found.has_values and (np.abs(found.values[costly]) >= 0.5 * _FAR).any()
        ):
            found = program.solve(deadline)
        if found.has_values:
            families[family[self._weights(found) > 1e-5]] = True
        return found

    def _weights(self, found: Solution) -> Floats:
        is_priced = (self._row_of >= 0) & (self._row_of < len(found.row_duals))
        return np.where(is_priced, -found.row_duals[np.where(is_priced, self._row_of, 0)], 0)

    def pressure(self, found: Solution, trunks: int) -> Matrix:
        """For each trunk with its branches, how much the bound rests on each of the problem's rows."""
        return from_entries(self._trunk, self._source, self._weights(found), (trunks, len(self.stage.limit)))

    def with_integers(self, steps: Mask, nodes: int, gap: float, deadline: Deadline) -> Solution:
        """Call after `relaxed`. Only the whole columns of some steps are kept whole."""
        program, first = self.program, self.stage.first
        own = self.whole[self.whole < len(first)]
        program.set_integer(
            own[(first.step[own] == 0) | steps[np.minimum(first.step[own], len(steps) - 1)]], True
        )
        program.configure(
            solver="choose", presolve="choose", mip_max_nodes=nodes, mip_rel_gap=gap, mip_pscost_minreliable=1
        )
        # Only the bound is wanted, so no time goes to looking for solutions.
        program.configure(
            mip_heuristic_effort=0.0, **{f"mip_heuristic_run_{name}": False for name in _HEURISTICS}
        )
        return program.attempt(deadline)
