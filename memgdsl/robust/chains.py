"""Recognises the blocks of a set that limit a signal's level, and its change from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, entries, filled, greatest_by
from memgdsl.robust.sets import Polytope


@dataclass(frozen=True, eq=False)
class Chain:
    """`low <= u <= high`, and `-fall[i] <= u[i + 1] - u[i] <= rise[i]`, for columns in order of time."""

    columns: Ints
    low: Floats
    high: Floats
    rise: Floats
    fall: Floats


def chains_in(scenarios: Polytope) -> list[Chain]:
    """The set must have finite bounds."""
    blocks = np.unique(scenarios.block[scenarios.is_linked])
    found = (_as_chain(scenarios, np.flatnonzero(scenarios.block == block)) for block in blocks)
    return [chain for chain in found if chain is not None]


def _as_chain(scenarios: Polytope, own: Ints) -> Chain | None:
    own = own[np.argsort(scenarios.columns.step[own], kind="stable")]
    block = scenarios.part(own)
    columns, matrix = block.columns, block.matrix.sorted_indices()
    if columns.integer.any() or (np.diff(columns.step) <= 0).any() or (filled(matrix) != 2).any():
        return None
    _, place, value = entries(matrix)
    earlier, later = value[::2], value[1::2]
    if (place[1::2] - place[::2] != 1).any() or not np.allclose(earlier, -later, rtol=1e-12, atol=0):
        return None
    link, change = place[::2], block.limit / np.abs(later)
    rise, fall = (
        -greatest_by(link[side], -change[side], len(own) - 1, -np.inf) for side in (later > 0, later < 0)
    )
    low, high = columns.low.copy(), columns.high.copy()
    for i in range(len(own) - 1):
        low[i + 1], high[i + 1] = max(low[i + 1], low[i] - fall[i]), min(high[i + 1], high[i] + rise[i])
    for i in reversed(range(len(own) - 1)):
        low[i], high[i] = max(low[i], low[i + 1] - rise[i]), min(high[i], high[i + 1] + fall[i])
    return Chain(
        own,
        low,
        np.maximum(high, low),
        np.minimum(rise, high[1:] - low[:-1]),
        np.minimum(fall, high[:-1] - low[1:]),
    )
