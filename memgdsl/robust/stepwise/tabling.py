"""Chooses the grids of table rules from what a tree foretells, and tries them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Ints
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.table import Grid

# A skewed grid is tried where the rates differ by this share of the range.
_LEAST_SKEW = 0.03
# More parts than the first gain little for their cost. Where the rates ask for more than the second, they do harm.
_MOST_PARTS, _TOO_MANY_PARTS = 4, 8
_FEW_PARTS = 2
_LONGEST_CROSSING = 24
_MOST_SHIFTS, _SHARED_STEPS = 4, 6
GridAt = Callable[[Floats], Grid | None]


def _crossing_steps(ratios: Floats) -> Ints:
    return np.asarray(np.ceil(1 / np.maximum(ratios, 1e-3) - 1e-6), dtype=np.int64)


def even_grid(ratios: Floats) -> Grid | None:
    """The levels that full-rate steps reach from either end, for these shares of the range in a step."""
    up, down = _crossing_steps(ratios).tolist()
    steps = max(up, down)
    if steps > _LONGEST_CROSSING:
        return None
    if steps == 1:
        return Grid(2, 1, 1)
    return Grid(2 * steps, *(min(round(2 * steps / own), 2 * steps - 1) for own in (up, down)))


def skewed_grid(ratios: Floats, most_parts: int = _MOST_PARTS) -> Grid | None:
    """For unequal rates that both cross the range in two steps.

    A rise and a fall at full rate move the signal by their difference. So the levels divide what the slower
    rate falls short of the range into parts of about that size, at either end.
    """
    skew = float(ratios.max() - ratios.min())
    if ratios.min() < 0.5 or skew < _LEAST_SKEW or (wanted := (1 - ratios.min()) / skew) > _TOO_MANY_PARTS:
        return None
    parts = min(round(wanted), most_parts)
    return Grid(2 * parts + 2, *(parts + 1 + (ratios == ratios.max())).tolist())


def coarse_grid(ratios: Floats) -> Grid | None:
    """A skewed one with few levels, which leaves room for more tallies."""
    return skewed_grid(ratios, _FEW_PARTS)


def nearest_grid(ratios: Floats) -> Grid | None:
    return skewed_grid(ratios) or even_grid(ratios)


def tallied(grid_at: GridAt, tallies: int) -> GridAt:
    """For a table with a memory that no steps share. The many levels of a skewed grid count only near the ends."""

    def tallied_at(ratios: Floats) -> Grid | None:
        if (grid := grid_at(ratios)) is None:
            return None
        rim = grid.levels // 2 if grid.up == grid.down else -(-grid.levels // 5)
        return replace(grid, tallies=tallies, rim=rim)

    return tallied_at


def try_table(grid: Grid | None, memory: int, shared_steps: int, attempts: Attempts) -> float:
    """The worth of a table rule for the whole values of the best rule so far."""
    best = attempts.best
    if grid is None or best is None or not grid.has_few_paths(memory):
        return np.inf
    kind = RuleKind(memory, False, shared_steps, best.design.kind.breaks, grid)
    same = [
        one.worth for one in attempts.known if one.design.kind == kind and one.design.held is best.design.held
    ]
    return same[0] if same else attempts.at_once(replace(best.design, kind=kind))


def climb(ratios: Floats, memory: int, stride: int, attempts: Attempts) -> None:
    """For a small problem: tables that all steps share, for ever more or fewer steps in a crossing while that pays."""

    def worth(shift: int) -> float:
        steps = np.maximum(_crossing_steps(ratios) + shift, 1)
        return try_table(even_grid(1 / steps), memory, attempts.ladder.last, attempts)

    shift = min(stride, 0)
    while worth(shift) < np.inf and abs(shift) < _MOST_SHIFTS and worth(shift + stride) < worth(shift):
        shift += stride


def remember_more(attempts: Attempts) -> None:
    """The best table again, with a step more of memory, and then with fewer steps sharing it."""
    for more, shared_steps in ((1, attempts.ladder.last), (0, _SHARED_STEPS)):
        if (best := attempts.best) and best.design.kind.grid:
            grid = replace(best.design.kind.grid, tallies=1, rim=1)
            try_table(grid, best.design.kind.memory + more, shared_steps, attempts)
