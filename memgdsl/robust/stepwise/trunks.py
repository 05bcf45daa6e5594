"""The corners of the errors at which a tree's trunks stand."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.signals import Signal
from memgdsl.robust.stepwise.sums import ErrorSums
from memgdsl.robust.stepwise.timeline import Timeline
from memgdsl.robust.two_stage import TwoStage


@dataclass(frozen=True)
class Trunk:
    is_high: bool
    # Values for all the uncertain columns outside the signal.
    errors: Floats
    # What each row must keep in hand for a rule that sees the sums of the errors, and not how they are spread.
    margin: Floats
    # How far the signal leaves its end at every second step, as a form in the shaping columns.
    dip: Floats | None = None

    def dips_at(self, step: int) -> bool:
        return self.dip is not None and step % 2 == 0


def corners(stage: TwoStage, times: Timeline, signal: Signal, deadline: Deadline) -> list[Trunk]:
    """Each end of the signal, with the main sums of errors at each of their ends."""
    count, others = len(stage.uncertain), np.flatnonzero(~stage.dependent)
    scenarios = stage.set_at(np.zeros(len(stage.first)))
    errors = scenarios.part(others).boxed(deadline)
    low, high = np.zeros(count), np.zeros(count)
    low[others], high[others] = errors.columns.low, errors.columns.high
    found = ErrorSums(stage, low, high, times)
    sums = found.main()
    radius, unseen = found.radius, found.unexplained(found.split(sums))
    directions = np.array([np.sign(weights.sum(axis=0)) for weights in sums]).reshape(len(sums), count)
    on_signal = stage.on_uncertain[:, signal.columns].sum(axis=1)
    harm, alike = np.sign(stage.on_uncertain.sum(axis=0)), np.sign(on_signal @ stage.on_uncertain)
    trunks = {}
    for end, *signs in itertools.product((1, -1) if signal.columns.size else (1,), *[(1, -1)] * len(sums)):
        values = np.zeros(count)
        values[others] = errors.furthest(
            (4 * np.array(signs) @ directions + 2 * harm + end * alike)[others], deadline
        )
        margin = abs(unseen) @ radius - unseen @ ((values - (low + high) / 2) * (radius > 0))
        trunks[end, values.tobytes()] = Trunk(end > 0, values, margin)
    return list(trunks.values())
