"""Chains the runs of successive steps into the cheapest path (Viterbi 1967)."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints
from memgdsl.robust.stepwise.sieve import Lists, Runs

# Beside a list that is not complete, a path may change its state in any way, at this cost.
_JUMP = 1e6
# It may do so too across steps that are not listed.
_LEAP = 1e-6
_LEAST_DOUBT = 1e-6
# The run of each step, by step.
Path = dict[int, Ints]


def _code(pairs: Ints) -> Ints:
    return pairs[:, 0] << 32 | pairs[:, 1]


def flips(states: Ints) -> Floats:
    """How many switches each run changes at its own step."""
    return np.asarray(np.bitwise_count(states[:, 0] ^ states[:, 1]), dtype=float)


def _met(runs: Runs, beside: Runs, way: int) -> Runs:
    """Those that go on from the runs of the step before, or if `way` is -1 lead to those of the next."""
    own, other = (slice(0, 2), slice(1, 3))[::way]
    wanted, offered = _code(runs.states[:, own]), np.sort(_code(beside.states[:, other]))
    return runs.only(np.append(offered, -1)[np.searchsorted(offered, wanted)] == wanted)


def linked(lists: Lists) -> Lists | range:
    """Without the runs that a complete list beside them cannot meet; or else some steps that no path gets through."""
    left = dict(lists)
    for way in (1, -1):
        for step in sorted(left)[::way]:
            if (beside := left.get(step - way)) and beside.is_complete:
                left[step] = _met(left[step], beside, way)
            if left[step].is_complete and not len(left[step].states):
                start, runs = step, lists[step]
                while len(runs.states) and start - 1 in lists:
                    start, runs = start - 1, _met(lists[start - 1], runs, -1)
                return range(start, step + 1)
    return left


def cheapest(lists: Lists, costs: dict[int, Floats]) -> tuple[Path, bool]:
    """A path through the steps that have runs, and whether it is unbroken."""
    steps = [step for step in sorted(lists) if len(lists[step].states)]
    total, ends, origins = np.zeros(1), np.full(1, -1), []
    for step in steps:
        states, order = lists[step].states, np.lexsort((total, ends))
        wanted = _code(states[:, :2])
        origin = order[np.minimum(np.searchsorted(ends[order], wanted), len(order) - 1)]
        jump = _JUMP if step - 1 in lists else _LEAP
        is_joined = (ends[origin] == wanted) & (total[origin] <= total.min() + jump)
        origins.append(origin := np.where(is_joined, origin, np.argmin(total)))
        total, ends = total[origin] + jump * ~is_joined + costs[step], _code(states[:, 1:])
    path, at = {}, int(np.argmin(total))
    for step, origin in zip(steps[::-1], origins[::-1], strict=True):
        path[step], at = lists[step].states[at], int(origin[at])
    return dict(sorted(path.items())), len(steps) == len(lists) and bool(total.min() < _JUMP / 2)


def _least_before(lists: Lists, costs: dict[int, Floats], way: int) -> dict[int, Floats]:
    """For each run, the least that any path pays at the steps before it, or if `way` is -1 at those after."""
    own, other = (slice(0, 2), slice(1, 3))[::way]
    totals, ends, found = np.zeros((1, 1)), np.zeros(0, dtype=np.int64), {}
    for step in sorted(costs)[::way]:
        runs = lists[step]
        if runs.is_complete and ends.size and step - way in costs:
            origin = np.minimum(np.searchsorted(ends, wanted := _code(runs.states[:, own])), len(ends) - 1)
            found[step] = np.where((ends[origin] == wanted)[:, None], totals[origin], np.inf)
        else:
            found[step] = totals.min(axis=0, keepdims=True)
        totals, ends = found[step] + costs[step], ends[:0]
        if runs.is_complete:
            order = np.argsort(codes := _code(runs.states[:, other]))
            ends, starts = np.unique(codes[order], return_index=True)
            totals = np.minimum.reduceat(totals[order], starts)
    return found


def least_totals(lists: Lists, costs: dict[int, Floats]) -> dict[int, Floats]:
    """Of any path through each run, for each column of the costs. Only the steps that have costs count.

    The costs of a list that is not complete must hold for all runs of its step.
    """
    before, after = (_least_before(lists, costs, way) for way in (1, -1))
    return {step: before[step] + own + after[step] for step, own in costs.items()}


def states_along(path: Path, count: int) -> Ints:
    """For each step from 0 on. A step that has no run takes the state of the next that has one."""
    steps, runs = np.array(list(path)), np.array(list(path.values()))
    at = np.minimum(np.searchsorted(steps, np.arange(count)), len(steps) - 1)
    return np.asarray(runs[at, np.clip(np.arange(count) - steps[at] + 1, 0, 2)])


def parted(lists: Lists, paths: list[Path], shares: Floats, steps: set[int]) -> list[Lists]:
    """With one switch off, and then on, at one of these steps: where a mix of the paths is least decided."""
    steps = steps.intersection(*paths)
    if not (listed := sorted(step for step in steps if lists[step].is_complete)):
        return []
    states = np.array([[path[step][1] for step in listed] for path in paths])
    bits = np.arange(int(states.max()).bit_length())
    mean = np.tensordot(shares, states[:, :, None] >> bits & 1, 1)
    doubt = np.cumsum(np.minimum(mean, 1 - mean), axis=0)
    if doubt.max(initial=0) < _LEAST_DOUBT:
        return []
    switch = int(doubt[-1].argmax())
    step = listed[np.searchsorted(doubt[:, switch], doubt[-1, switch] / 2)]
    is_on = lists[step].states[:, 1] >> switch & 1 == 1
    return [lists | {step: lists[step].only(side)} for side in (~is_on, is_on)]


def differing(lists: Lists, states: Ints, places: list[tuple[int, int]]) -> list[Lists] | None:
    """Parts with every path that differs from these states at one of some steps and switches.

    None if there are no places, if their lists are not complete, or if those have lost the states already.
    """
    parts, rest = list[Lists](), dict(lists)
    for step, switch in places:
        if not (runs := rest.get(own := max(step, 2))) or not runs.is_complete:
            return None
        is_same = (runs.states[:, 1 + step - own] ^ states[step]) >> switch & 1 == 0
        if not is_same.any():
            return None
        parts += [] if is_same.all() else [rest | {own: runs.only(~is_same)}]
        rest[own] = runs.only(is_same)
    return parts if places else None
