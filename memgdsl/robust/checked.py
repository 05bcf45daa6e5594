"""Mixed-integer solves whose answers hold with the integers exactly whole.

A solver accepts 1e-7 as zero, and times a large coefficient that can switch a unit on for free. So the
integers are rounded and the rest solved again; if that loses anything, the culprit is branched on.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.program import Program, Solution

# Rounding an answer that came at the time limit may take this long.
_GRACE_SECONDS = 1.5


def solve_checked(program: Program, deadline: Deadline, must_finish: bool = False) -> Solution:
    found = program.attempt(deadline)
    if must_finish and found.status == "stopped":
        raise OutOfTime
    if not program.has_integers or not found.has_values:
        return found
    held = program.solve_with_whole_values_held(
        found.values, Deadline.after(max(deadline.remaining, _GRACE_SECONDS))
    )
    drift = np.abs(found.values - np.round(found.values))[program.integers]
    is_sound = held.objective <= found.objective + 1e-6 * max(1.0, abs(found.objective))
    if held.has_values and (is_sound or not drift.any() or found.status == "stopped"):
        return replace(held, status=found.status, bound=min(found.bound, held.objective))
    if found.status == "stopped":
        return Solution("stopped", bound=found.bound)
    if not drift.any():
        return found
    return _branched(program, found, drift, deadline, must_finish)


def _branched(
    program: Program,
    found: Solution,
    drift: np.typing.NDArray[np.float64],
    deadline: Deadline,
    must_finish: bool,
) -> Solution:
    contents = program.contents()
    weight = abs(contents.matrix).sum(axis=0) + np.abs(contents.cost)
    column = program.integers[[np.argmax(drift * (1 + weight[program.integers]))]]
    low, high, near = contents.low[column], contents.high[column], np.round(found.values[column])
    sides = []
    try:
        for least, most in ((near, near), (low, near - 1), (near + 1, high)):
            if least <= most:
                program.set_bounds(column, least, most)
                sides.append(solve_checked(program, deadline, must_finish))
    finally:
        program.set_bounds(column, low, high)
    best = min(sides, key=lambda side: side.objective)
    status = "stopped" if any(side.status == "stopped" for side in sides) else best.status
    return replace(best, status=status, bound=min(side.bound for side in sides))
