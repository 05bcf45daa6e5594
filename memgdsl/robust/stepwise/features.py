"""What a compact rule watches, and which of its gains are shared across steps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, entries, from_entries
from memgdsl.robust.chains import Chain
from memgdsl.robust.stepwise.timeline import classes
from memgdsl.robust.table import Grid
from memgdsl.robust.two_stage import TwoStage


@dataclass(frozen=True)
class RuleKind:
    # How many of the latest steps of each timed value the rule sees.
    memory: int = 1
    # Whether it may bend where a full-rate move from either end of a chain's range would end.
    bends: bool = False
    # Steps in each run that shares its gains. Each step keeps a constant of its own.
    shared_steps: int = 1
    # Further steps at which a run starts.
    breaks: frozenset[int] = frozenset()
    # The levels over which it follows the signal by table, in place of gains.
    grid: Grid | None = None

    @property
    def is_walked(self) -> bool:
        """Whether it is a table whose cells lead from state to state, each with entries of its own at every step."""
        return self.grid is not None and self.shared_steps == 1 and self.memory > 1

    def untied_around(self, steps: Iterable[int], reach: int) -> RuleKind:
        """With each step within `reach` of these in a run of its own."""
        more = {step + shift for step in steps for shift in range(-reach, reach + 2)}
        return replace(self, breaks=self.breaks | more) if self.shared_steps > 1 else self

    def run_of(self, steps: Ints) -> Ints:
        breaks = np.searchsorted(sorted(self.breaks), steps, side="right")
        return np.asarray(np.maximum(steps - 1, 0) // self.shared_steps + breaks, dtype=np.int64)

    def __str__(self) -> str:
        name = (
            f"table rule over {self.grid.levels} levels"
            if self.grid
            else f"{'piecewise ' * self.bends}affine rule"
        )
        tally = f" and {self.grid.tallies} tallies" if self.grid and self.grid.tallies > 1 else ""
        return f"{name} with a memory of {self.memory} step{'s' * (self.memory > 1)}{tally}"


@dataclass(frozen=True)
class Exposure:
    """Entry `i` says that the recourse column `follower[i]` has the term `weight[i] * gain[i] * feature[i]`."""

    follower: Ints
    feature: Ints
    gain: Ints
    weight: Floats
    gains: int
    # Feature `j` is `max(u[watched[j]], knot[j])`; the first ones are the uncertain columns themselves.
    watched: Ints
    knot: Floats

    def matrix(self, values: Floats, followers: int) -> Matrix:
        return from_entries(
            self.follower, self.feature, self.weight * values[self.gain], (followers, len(self.watched))
        )


def knots_of(chain: Chain) -> Floats:
    low, high, rise, fall = chain.low.min(), chain.high.max(), chain.rise.max(), chain.fall.max()
    # The longest runs that stop short of the far end are the ones that bind.
    longest = [
        (np.ceil((high - low) / rate - 1e-9) - 1, rate) for rate in (rise, fall) if rate > 1e-3 * (high - low)
    ]
    reach = np.array([rate * count for most, rate in longest for count in {1, most} if 1 <= count <= most])
    knots = np.unique(np.round(np.concatenate([low + reach, high - reach]), 9))
    return np.asarray(knots[(knots > low + 1e-3 * (high - low)) & (knots < high - 1e-3 * (high - low))])


def exposure(
    stage: TwoStage, columns: Ints, chains: list[Chain], sums: list[Matrix], kind: RuleKind, is_level: Mask
) -> Exposure:
    recourse, uncertain = stage.recourse, stage.uncertain
    followers = columns[(~recourse.integer & (recourse.knows_until >= 0))[columns]]
    now = recourse.knows_until[followers]
    run = kind.run_of(now)
    watched, knot = [np.arange(len(uncertain))], [np.full(len(uncertain), -np.inf)]
    parts: list[tuple[Ints, Ints, Floats]] = []

    for weights in sums:
        row, column, value = entries(weights[np.minimum(now, weights.shape[0] - 1)])
        parts.append((row, column, value))
    width = np.maximum(uncertain.high - uncertain.low, 1e-9)
    for column in np.intersect1d(np.flatnonzero(uncertain.step == 0), stage.factors[:, 0]):
        parts.append((np.arange(len(now)), np.full(len(now), column), np.full(len(now), 1 / width[column])))
    for track in np.unique(uncertain.track[(uncertain.step > 0) & (uncertain.low < uncertain.high)]):
        own = np.flatnonzero(uncertain.track == track)
        own = own[np.argsort(uncertain.step[own])]
        chain = next((chain for chain in chains if own[0] in chain.columns), None)
        versions = [own]
        for bend in knots_of(chain) if chain is not None and kind.bends else ():
            versions.append(sum(map(len, watched)) + np.arange(len(own)))
            watched.append(own)
            knot.append(np.full(len(own), bend))
        latest = np.searchsorted(uncertain.step[own], now, side="right") - 1
        row = np.flatnonzero(latest >= 0)
        for lag in range(kind.memory):
            # Ahead of its first step, a value is taken to have stood still.
            seen = np.maximum(latest[row] - lag, 0)
            parts += [(row, features[seen], np.full(len(row), 1 / width[own].max())) for features in versions]

    none = np.zeros(0, dtype=np.int64)
    row = np.concatenate([none, *(part[0] for part in parts)])
    feature = np.concatenate([none, *(part[1] for part in parts)])
    weight = np.concatenate([none, *(part[2] for part in parts)])
    number = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    # A lasting error moves a store's level further with every step.
    is_own = (number < len(sums)) & is_level[followers][row]
    firsts, gain = classes(
        np.column_stack(
            [recourse.track[followers][row], np.where(is_own, now[row], run[row]), number]
        ).astype(float)
    )
    return Exposure(
        followers[row],
        feature,
        gain,
        weight.astype(float),
        len(firsts),
        np.concatenate(watched),
        np.concatenate(knot),
    )
