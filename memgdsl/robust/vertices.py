"""Lists the points of a small set among which a worst case must lie."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, activity
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope

_ON_PLANE = 1e-8


class TooMany(Exception):
    """The set has more points than listing them is worth."""


def extreme_points(scenarios: Polytope, harm: Ints, most: int, deadline: Deadline) -> Floats | None:
    """Every vertex for every choice of the whole columns, or None if there are more than `most`.

    `harm` is 1 for a column that is never better when higher, -1 for the reverse, and else 0. A point
    that such a column could still move from, in its harmful direction, is left out.
    """
    points = np.zeros((1, len(scenarios.columns)))
    try:
        for block in np.unique(scenarios.block):
            columns = np.flatnonzero(scenarios.block == block)
            part = scenarios.part(columns)
            own = _undominated(part, _of_block(part, 4 * most, deadline), harm[columns])
            if len(points) * len(own) > most:
                return None
            points = np.repeat(points, len(own), axis=0)
            points[:, columns] = np.tile(own, (len(points) // len(own), 1))
    except TooMany:
        return None
    return points


def _undominated(block: Polytope, points: Floats, harm: Ints) -> Floats:
    matrix, columns = block.matrix.toarray(), block.columns
    slack, kept = block.limit - points @ matrix.T, np.ones(len(points), dtype=bool)
    for column in np.flatnonzero(harm):
        move = harm[column] * (1.0 if columns.integer[column] else 1e-4)
        moved = points[:, column] + move
        fits = (slack - move * matrix[:, column] >= np.minimum(slack, 0) - 1e-12).all(axis=1)
        kept &= ~(fits & (moved >= columns.low[column]) & (moved <= columns.high[column]))
    return points[kept]


def _of_block(block: Polytope, most: int, deadline: Deadline) -> Floats:
    columns, matrix = block.columns, block.matrix.toarray()
    whole, rest = np.flatnonzero(columns.integer), np.flatnonzero(~columns.integer)
    points = _whole_points(block, whole, most)
    if not rest.size:
        return points
    found, count = [], 0
    for point in points:
        corners = _vertices(
            matrix[:, rest],
            block.limit - matrix @ point,
            columns.low[rest],
            columns.high[rest],
            most - count,
            deadline,
        )
        found.append(np.tile(point, (len(corners), 1)))
        found[-1][:, rest] = corners
        count += len(corners)
    return np.concatenate(found)


def _whole_points(block: Polytope, whole: Ints, most: int) -> Floats:
    low, high = block.columns.low.copy(), block.columns.high.copy()
    points = np.zeros((1, len(low)))
    for column in whole:
        if len(points) * (high[column] - low[column] + 1) > 4 * most:
            raise TooMany
        values = np.arange(low[column], high[column] + 1)
        points = np.repeat(points, len(values), axis=0)
        points[:, column] = np.tile(values, len(points) // len(values))
        low[column] = high[column] = 0
        points = points[
            (points @ block.matrix.T + activity(block.matrix, low, high)[0] <= block.limit + 1e-7).all(axis=1)
        ]
    return points


def _vertices(
    matrix: Floats, limit: Floats, low: Floats, high: Floats, most: int, deadline: Deadline
) -> Floats:
    """The double description method: start from a simplex around the box, and cut it with each row."""
    size, width = len(low), np.maximum(high - low, 1e-6)
    if size > 40:
        raise TooMany
    planes = np.vstack([matrix * width, np.eye(size)])
    levels = np.concatenate([limit - matrix @ low, (high - low) / width])
    norms = np.maximum(np.abs(planes).max(axis=1), 1e-9)
    points = np.vstack([np.zeros(size), (size + 1) * np.eye(size)])
    tight = np.column_stack([points == 0, points.any(axis=1)])
    for plane, level in zip(planes / norms[:, None], levels / norms, strict=True):
        deadline.check()
        excess = points @ plane - level
        inside, outside = np.flatnonzero(excess < -_ON_PLANE), np.flatnonzero(excess > _ON_PLANE)
        if len(inside) * len(outside) > 4e7:
            raise TooMany
        near, far = _edges(tight, inside, outside, size, most)
        share = (excess[near] / (excess[near] - excess[far]))[:, None]
        kept = excess <= _ON_PLANE
        points = np.vstack([points[kept], points[near] + share * (points[far] - points[near])])
        on_plane = np.concatenate([excess[kept] >= -_ON_PLANE, np.ones(len(near), dtype=bool)])
        tight = np.column_stack([np.vstack([tight[kept], tight[near] & tight[far]]), on_plane])
        if len(points) > most:
            raise TooMany
    return np.asarray(low + points * width)


def _edges(
    tight: np.typing.NDArray[np.bool_], inside: Ints, outside: Ints, size: int, most: int
) -> tuple[Ints, Ints]:
    """Two vertices share an edge if no third lies on all the planes that both lie on."""
    on = tight.astype(np.float32)
    one, other = np.nonzero(on[inside] @ on[outside].T >= size - 1)
    near, far = inside[one], outside[other]
    is_simple = tight.sum(axis=1) == size
    is_edge = is_simple[near] | is_simple[far]
    unsure = np.flatnonzero(~is_edge)
    if len(unsure) > 10 * most:
        raise TooMany
    for part in np.array_split(unsure, len(unsure) // 1000 + 1):
        shared = on[near[part]] * on[far[part]]
        is_edge[part] = (shared @ on.T == shared.sum(axis=1, keepdims=True)).sum(axis=1) == 2
    return near[is_edge], far[is_edge]
