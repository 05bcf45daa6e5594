"""A bounded polytope in a few dimensions, with its corners listed."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from memgdsl.matrices import Floats, Ints

# A corner may lie this far outside, which only enlarges the region.
_OUTSIDE, _SINGULAR = 1e-6, 1e-12


@cache
def _subsets(count: int, size: int) -> Ints:
    return np.array(list(itertools.combinations(range(count), size)))


@dataclass(frozen=True)
class Region:
    """The points with `matrix @ point <= limit`."""

    matrix: Floats
    limit: Floats
    corners: Floats

    @staticmethod
    def box(low: Floats, high: Floats) -> Region:
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        return Region(np.vstack([np.eye(len(low)), -np.eye(len(low))]), np.append(high, -low), corners)

    @property
    def size(self) -> float:
        return float(np.ptp(self.corners, axis=0).sum())

    def cut(self, weights: Floats, limit: float) -> Region | None:
        """The part in which `weights @ point <= limit`, or None if there is none."""
        size = float(np.linalg.norm(weights)) or 1.0
        weights, limit = weights / size, limit / size
        is_kept = self.corners @ weights <= limit + _OUTSIDE
        if is_kept.all() or not is_kept.any():
            return self if is_kept.all() else None
        matrix, limits = np.vstack([self.matrix, weights]), np.append(self.limit, limit)
        others = _subsets(len(self.limit), len(weights) - 1).astype(np.int64)
        bases = np.column_stack([others, np.full(len(others), len(self.limit))])
        bases = bases[np.abs(np.linalg.det(matrix[bases])) > _SINGULAR]
        new = np.linalg.solve(matrix[bases], limits[bases][:, :, None])[:, :, 0]
        corners = np.vstack([self.corners[is_kept], new[(new @ matrix.T <= limits + _OUTSIDE).all(axis=1)]])
        corners = corners[np.unique(corners.round(8), axis=0, return_index=True)[1]]
        is_touched = (corners @ matrix.T >= limits - _OUTSIDE).any(axis=0)
        return Region(matrix[is_touched], limits[is_touched], corners)

    def split(self, matrix: Floats, limits: Floats) -> list[Region]:
        """By the first of these rows that a point breaks, if any."""
        parts, rest = list[Region](), self
        for weights, limit in zip(matrix, limits, strict=True):
            parts += filter(None, [rest.cut(-weights, -limit)])
            if (inside := rest.cut(weights, limit)) is None:
                return parts
            rest = inside
        return [*parts, rest]

    def halves(self) -> list[Region]:
        widest = np.argmax(np.ptp(self.corners, axis=0))
        middle = (self.corners[:, widest].min() + self.corners[:, widest].max()) / 2
        return self.split(np.eye(self.corners.shape[1])[[widest]], np.array([middle]))
