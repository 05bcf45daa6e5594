"""Recognises a chain whose range and rates are decisions, and the paths by which it crosses that range."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, filled
from memgdsl.robust.two_stage import TwoStage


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

    def conditions(self, crossings: tuple[Crossing, Crossing]) -> list[Floats]:
        """The forms that are not negative for the plans with these crossings, up and down."""
        sides = zip(crossings, (self.rise, self.fall), strict=True)
        return [form for crossing, rate in sides for form in crossing.conditions(self.high - self.low, rate)]

    def scaled(self, shaping: Floats, share: float) -> Floats:
        """The nearest values with the range and the rates scaled, about the middle of the range."""
        sizes = np.array(
            [self.high - self.low, *(rate for rate in (self.rise, self.fall) if rate is not None)]
        )
        forms, moves = np.vstack([self.high + self.low, sizes]), (share - 1) * (sizes @ np.append(shaping, 1))
        return np.asarray(shaping + np.linalg.lstsq(forms[:, :-1], np.append(0, moves), rcond=None)[0])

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


# Stands in where a problem has no signal: its tree has trunks and no branches.
NO_SIGNAL = Signal(np.zeros(0, dtype=np.int64), np.zeros(1), np.zeros(1), None, None)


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

    def cropped(self, steps: int) -> Crossing:
        """One that holds this one, and whose paths have no more than so many steps."""
        return self if self.most <= steps else Crossing(min(self.least, steps + 1), np.inf)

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

    def dip(self, span: Floats, rate: Floats) -> Floats:
        """The least distance from which the far end is a step nearer, if the crossing takes just `least` steps."""
        return span - (self.least - 1) * rate

    def paths_from_dip(self, span: Floats, rate: Floats | None) -> Iterator[Floats]:
        if rate is not None:
            yield np.array([span - left * rate for left in reversed(range(self.least - 1))])

    def conditions(self, span: Floats, rate: Floats | None) -> list[Floats]:
        """The forms that are not negative for the plans with this crossing."""
        if rate is None:
            return [span]
        fast_enough = [self.most * rate - span] if np.isfinite(self.most) else []
        # A rate below zero would force the chain to drift, which these paths do not.
        return [span, rate, span - (self.least - 1) * rate, *fast_enough]
