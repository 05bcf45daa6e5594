"""Branches over how fast a signal may cross its range, with a tree of scenarios to bound each cell."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.stepwise.timeline import error_sums, timeline
from memgdsl.robust.stepwise.trees import Crossing, Outline, Signal, TreeProgram, Trunk
from memgdsl.robust.two_stage import TwoStage

# About how many recourse columns the first trees may have.
_FIRST_SIZE = 2500
_LARGEST_WITH_INTEGERS = 4000


@dataclass
class Cell:
    crossings: tuple[Crossing, Crossing]
    bound: float = -np.inf
    plan: Floats | None = None
    # How many times it has been bounded, each time with more effort.
    effort: int = 0
    # How much its bound rests on each step.
    pressure: Floats = field(default_factory=lambda: np.zeros(0))


class TreeBound:
    def __init__(self, stage: TwoStage, signal: Signal, causal: bool, gap: float, deadline: Deadline) -> None:
        self.stage, self.signal, self.causal, self.gap = stage, signal, causal, gap
        self.times = timeline(stage)
        self.last = int(max(stage.recourse.step.max(initial=0), stage.uncertain.step.max()))
        self._families = np.zeros(int(self.times.family.max(initial=0)) + 1, dtype=bool)
        self._others = np.flatnonzero(~stage.dependent)
        self._errors = stage.set_at(np.zeros(len(stage.first))).part(self._others).boxed(deadline)
        self.trunks = self._first_trunks(deadline)
        self._use = np.zeros(len(self.trunks))
        span = signal.high - signal.low
        starts = [
            Crossing(1, 1) if rate is None else Crossing(1 + self._is_positive(span - rate, deadline), np.inf)
            for rate in (signal.rise, signal.fall)
        ]
        self.cells = [Cell((starts[0], starts[1]))]
        self.is_valid = all(
            rate is None or self._is_positive(rate, deadline) for rate in (signal.rise, signal.fall)
        )

    def _is_positive(self, form: Floats, deadline: Deadline) -> bool:
        """Whether the first stage's own rows keep a form from falling below zero."""
        program = Program()
        plan = replace(self.stage, cost=0 * self.stage.cost, constant=0.0).add_first_stage(program)
        program.set_integer(plan, False)
        program.set_costs(self.stage.shaping, form[:-1])
        return bool(program.solve(deadline).objective + form[-1] >= -1e-9)

    def _scenario(self, direction: Floats, deadline: Deadline) -> Floats:
        values = np.zeros(len(direction))
        values[self._others] = self._errors.furthest(direction[self._others], deadline)
        return values

    def _first_trunks(self, deadline: Deadline) -> list[Trunk]:
        stage, low, high = (
            self.stage,
            np.zeros(len(self.stage.uncertain)),
            np.zeros(len(self.stage.uncertain)),
        )
        low[self._others], high[self._others] = self._errors.columns.low, self._errors.columns.high
        box = replace(
            stage.set_at(np.zeros(len(stage.first))), columns=replace(stage.uncertain, low=low, high=high)
        )
        sums = [np.sign(weights.sum(axis=0)) for weights in error_sums(stage, box, self.times, 2)]
        on_signal = stage.on_uncertain[:, self.signal.columns].sum(axis=1)
        harm, alike = np.sign(stage.on_uncertain.sum(axis=0)), np.sign(on_signal @ stage.on_uncertain)
        trunks = {}
        for is_high, *signs in itertools.product((True, False), *[(1, -1)] * len(sums)):
            direction = (
                4 * sum(sign * weights for sign, weights in zip(signs, sums, strict=True))
                + 2 * harm
                + (alike if is_high else -alike)
            )
            errors = self._scenario(direction, deadline)
            trunks[is_high, errors.tobytes()] = Trunk(bool(is_high), errors)
        return list(trunks.values())

    @property
    def best(self) -> Cell:
        return min(self.cells, key=lambda cell: cell.bound)

    def _outline(self, cell: Cell, weight: Floats | None, size: float) -> tuple[Outline, Mask]:
        """Steps and forks within a budget of columns: spread evenly at first, then where the weight is."""
        per_step = len(self.stage.recourse) / self.last * len(self.trunks)
        crossing = max(min(one.most, one.least + 2) for one in cell.crossings) + 3 * (not self.causal)
        budget, steps = max(size / max(per_step, 1), crossing + 2), np.zeros(self.last + 1, dtype=bool)
        covers_all = budget >= 1.4 * self.last
        count = int(
            max(
                1,
                (budget - self.last) // crossing
                if covers_all
                else budget // (crossing + (2 if weight is None else 4)),
            )
        )
        latest = max(2, self.last + 1 - max(one.least for one in cell.crossings))
        forks: Ints = np.unique(np.round(np.linspace(2, latest, 2 * count + 1)[1::2]).astype(np.int64))
        if weight is not None and count < latest - 1:
            left, chosen = weight[: latest + 1] + 1e-9 * np.isin(np.arange(latest + 1), forks), []
            left[:2] = -1
            for _ in range(count):
                chosen.append(int(np.argmax(left)))
                left[max(0, chosen[-1] - 3) : chosen[-1] + 4] *= 0.3
                left[chosen[-1]] = -1
            forks = np.unique(chosen)
        near = np.zeros(self.last + 1, dtype=bool)
        for fork in forks:
            steps[max(1, fork - (1 if weight is None else 2)) : fork + (1 if weight is None else 2)] = True
            near[max(1, fork - 1) : fork + int(min(crossing, 3))] = True
        steps[1:] |= covers_all
        return Outline(self.trunks, steps, forks), near

    def survey(self, cutoff: float, deadline: Deadline) -> None:
        """Split and bound cells cheaply, until the best one fixes both crossings."""
        while (cell := self.best).bound < cutoff:
            if cell.effort:
                wide = [
                    i
                    for i, one in enumerate(cell.crossings)
                    if one.least < one.most and one.least < min(self.last, 12)
                ]
                if not wide:
                    return
                self.cells.remove(cell)
                side = min(wide, key=lambda i: cell.crossings[i].least)
                for part in cell.crossings[side].split():
                    self.cells.append(
                        Cell(
                            (part, cell.crossings[1]) if side == 0 else (cell.crossings[0], part), cell.bound
                        )
                    )
            elif len(self.cells) < 4 and any(np.isinf(one.most) and one.least <= 2 for one in cell.crossings):
                cell.effort = 1
            else:
                self._relax(cell, self._outline(cell, None, _FIRST_SIZE)[0], cutoff, deadline)

    def _relax(self, cell: Cell, outline: Outline, cutoff: float, deadline: Deadline) -> TreeProgram:
        tree = TreeProgram(self.stage, self.times, self.signal, cell.crossings, outline, self.causal)
        found = tree.relaxed(self._families, cutoff, deadline)
        cell.bound, cell.effort = max(cell.bound, found.bound), cell.effort + 1
        if found.has_values:
            pressure = tree.pressure(found, len(outline.trunks))
            cell.plan, cell.pressure = (
                found.values[tree.plan],
                np.bincount(self.times.last, pressure.sum(axis=0), self.last + 1).astype(float),
            )
            self._sharpen(pressure @ self.stage.on_uncertain, deadline)
            self._use += pressure.sum(axis=1)
        return tree

    def _sharpen(self, gradients: Matrix, deadline: Deadline) -> None:
        """Move the errors that no sum covers to the side where the prices say they do most harm."""
        for number, trunk in enumerate(self.trunks):
            gradient = gradients[[number]].toarray()[0]
            middle = np.zeros(len(gradient))
            middle[self._others] = (self._errors.columns.low + self._errors.columns.high) / 2
            if np.abs(gradient[self._others]).max(initial=0) > 1e-9:
                errors = self._scenario(
                    gradient + 1e-7 * np.abs(gradient).max() * np.sign(trunk.errors - middle), deadline
                )
                if not any(
                    other.is_high == trunk.is_high and np.array_equal(errors, other.errors)
                    for other in self.trunks
                ):
                    self.trunks[number] = replace(trunk, errors=errors)

    def _drop_idle_trunks(self) -> None:
        """A few corners carry most of the prices, and without the others the trees can be deeper."""
        order, kept = np.argsort(-self._use, kind="stable"), []
        for is_high in (True, False):
            own = [int(i) for i in order if self.trunks[i].is_high == is_high]
            kept += [own[0], *(i for i in own[1:2] if self._use[i] > 0.03 * self._use.sum())]
        self.trunks, self._use = [self.trunks[i] for i in kept], self._use[kept]

    def promising_ratios(self, count: int) -> list[Floats]:
        cells = sorted(self.cells, key=lambda cell: cell.bound)
        return [self.signal.ratios(cell.plan[self.stage.shaping]) for cell in cells if cell.plan is not None][
            :count
        ]

    def deepen(
        self, effort: int, hint: Floats | None, cutoff: float, deadline: Deadline, report: Callable[[], None]
    ) -> None:
        """Bound every cell that keeps the gap open again, with larger trees and with whole values."""
        self._drop_idle_trunks()
        while True:
            self.survey(cutoff, deadline)
            report()
            cell = self.best
            if cell.bound >= cutoff or cell.effort > effort:
                return
            weights = [
                part / part.sum() for part in (cell.pressure, hint) if part is not None and part.sum() > 0
            ]
            outline, near = self._outline(
                cell, np.sum(weights, axis=0) if weights else None, _FIRST_SIZE * 2 ** (effort - 1)
            )
            cell.effort = effort
            tree = self._relax(cell, outline, cutoff, deadline)
            report()
            if (
                cell.bound < cutoff
                and tree.whole.size
                and tree.program.width < _LARGEST_WITH_INTEGERS + len(self.stage.first)
            ):
                found = tree.with_integers(near, 100 * effort, 0.1 * self.gap, deadline)
                cell.bound = max(cell.bound, found.bound)
                cell.plan = found.values[tree.plan] if found.has_values else cell.plan
