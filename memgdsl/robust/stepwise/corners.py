"""The runs of places at which a row can peak under a table.

A table's mean is linear in the places, except where one passes a level, or two in a window pass a whole distance
apart. So a row peaks where such kinks, and moves at full rate, tie every place to a level.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from memgdsl.matrices import Ints, Matrix
from memgdsl.robust.table import Grid


@dataclass(frozen=True)
class Corners:
    # A row for each run, counted in parts of a level.
    places: Ints
    # For each step of the runs, the weight of each window.
    shares: list[Matrix]


@lru_cache(maxsize=32)
def corners(grid: Grid, memory: int, steps: int) -> Corners:
    """For a row that spans so many steps."""
    length = memory + steps - 1
    runs = grid.fine.paths(length)
    is_tied = runs % grid.parts == 0
    for _, one, other in itertools.product(range(length), repeat=3):
        if 0 < (lag := other - one) < max(memory, 2):
            move = runs[:, other] - runs[:, one]
            is_kink = (lag < memory) & (move % grid.parts == 0)
            is_full = (lag == 1) & ((move == grid.up) | (move == -grid.down))
            is_tied[:, [one, other]] |= ((is_kink | is_full) & (is_tied[:, one] | is_tied[:, other]))[:, None]
    places = runs[is_tied.all(axis=1)]
    exact = (np.round(grid.shares(places[:, i : i + memory] / grid.parts) * grid.parts) for i in range(steps))
    return Corners(places, [Matrix(shares / grid.parts) for shares in exact])
