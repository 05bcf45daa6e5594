"""Many copies of a few rows, each with columns of its own, which are eliminated from the normal equations at once."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from memgdsl.matrices import Floats, Ints, Matrix, filled, picking, transposed

# Shares of the diagonal that are added to it, in turn, until rounding leaves a matrix positive definite.
LIFTS = (1e-14, 1e-11, 1e-8, 1e-5)
# Up to so many runs of neighbouring places are added as blocks, which is far quicker than one by one.
_FEW_RUNS = 8


@dataclass(frozen=True, eq=False)
class Batch:
    """Copy `i` says that `on_own @ x[own[i]] + on_others @ x[others[i]]` is at most `x[ceilings]`.

    Past the last ceiling the limit is zero. No row outside a copy holds that copy's own columns.
    """

    on_own: Floats
    on_others: Floats
    own: Ints
    others: Ints
    ceilings: Ints
    stage: int
    # For each row of a copy, a number that no other row of any batch has.
    keys: Ints

    @property
    def height(self) -> int:
        return len(self.own) * len(self.on_own)

    @property
    def neighbours(self) -> Ints:
        return np.concatenate([self.ceilings, self._merging[0]])

    @cached_property
    def _merging(self) -> tuple[Ints, Matrix]:
        """The distinct other columns, and the matrix that adds up what the copies give to each."""
        distinct, place = np.unique(self.others.ravel(), return_inverse=True)
        return distinct, transposed(picking(place, len(distinct)))

    def renumbered(self, number: Ints) -> Batch:
        return replace(self, own=number[self.own], others=number[self.others], ceilings=number[self.ceilings])

    def matrix(self, width: int, with_own: bool = True) -> Matrix:
        """The rows of each copy in turn, as sums that are at most zero."""
        copies, height = len(self.own), len(self.on_own)
        local = Matrix(
            np.hstack([with_own * self.on_own, self.on_others, -np.eye(height, len(self.ceilings))])
        )
        columns = np.hstack([self.own, self.others, np.tile(self.ceilings, (copies, 1))]).astype(np.int32)
        starts = np.append(0, np.tile(filled(local), copies).cumsum()).astype(np.int32)
        return Matrix(
            (np.tile(local.data, copies), columns[:, local.indices].ravel(), starts),
            shape=(self.height, width),
        )

    def eliminated(self, weights: Floats, ridge: float, front: Floats, members: Ints) -> Eliminated | None:
        """Take the own columns' share off a square `front` of the normal matrix, whose sorted columns are `members`."""
        (copies, size), height, count = self.own.shape, len(self.on_own), len(self.ceilings)
        weights = weights.reshape(copies, height)
        weighted = np.multiply(np.ascontiguousarray(self.on_own.T), weights[:, None], order="C")
        if (inverses := _inverse_factors(weighted @ self.on_own, ridge)) is None:
            return None
        halves = inverses @ weighted
        flat, (distinct, merging) = halves.reshape(-1, height), self._merging
        on_others = (flat @ self.on_others).reshape(copies, size, self.others.shape[1])
        turned = np.ascontiguousarray(on_others.transpose(0, 2, 1))
        tops, sides, each = (
            np.searchsorted(members, part) for part in (self.ceilings, distinct, self.others)
        )
        across = merging @ (turned @ halves[:, :, :count]).reshape(self.others.size, count)
        add_lower(front, tops, tops, -(flat[:, :count].T @ flat[:, :count]))
        add_lower(front, sides, tops, across)
        add_lower(front, tops, sides, across.T)
        places = each[:, :, None] * len(members) + each[:, None, :]
        np.subtract.at(front.reshape(-1, order="A"), places.ravel(), (turned @ on_others).ravel())
        return Eliminated(self, weights, inverses)


@dataclass(frozen=True)
class Eliminated:
    """The two halves of a solve, which change `values` in place before and after the other columns are solved for."""

    batch: Batch
    weights: Floats
    inverses: Floats

    def forward(self, values: Floats) -> None:
        batch = self.batch
        pull = self.weights * (self._solved(values[batch.own]) @ batch.on_own.T)
        values[batch.ceilings] += pull[:, : len(batch.ceilings)].sum(axis=0)
        np.subtract.at(values, batch.others.ravel(), (pull @ batch.on_others).ravel())

    def backward(self, values: Floats) -> None:
        batch = self.batch
        sums = values[batch.others] @ batch.on_others.T
        sums[:, : len(batch.ceilings)] -= values[batch.ceilings]
        values[batch.own] = self._solved(values[batch.own] - (self.weights * sums) @ batch.on_own)

    def _solved(self, wanted: Floats) -> Floats:
        return np.asarray(((self.inverses @ wanted[:, :, None]).transpose(0, 2, 1) @ self.inverses)[:, 0])


def add_lower(front: Floats, down: Ints, across: Ints, block: Floats) -> None:
    """Add a block at these places, leaving out some of what falls above the diagonal."""
    rows, columns = _runs(down), _runs(across)
    if max(len(rows), len(columns)) > _FEW_RUNS:
        front.T[np.ix_(across, down)] += block.T
        return
    for (own_rows, at_rows), (own_columns, at_columns) in itertools.product(rows, columns):
        if at_rows.stop > at_columns.start:
            front[at_rows, at_columns] += block[own_rows, own_columns]


def _runs(places: Ints) -> list[tuple[slice, slice]]:
    ends = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
    return [(slice(a, b), slice(places[a], places[b - 1] + 1)) for a, b in itertools.pairwise(ends) if a < b]


def _inverse_factors(squares: Floats, ridge: float) -> Floats | None:
    if not squares.size:
        return squares
    each = np.arange(squares.shape[1])
    diagonals = squares[:, each, each]
    for lift in LIFTS:
        squares[:, each, each] = diagonals * (1 + lift) + ridge
        try:
            return np.array([lapack.dtrtri(one, lower=True)[0] for one in np.linalg.cholesky(squares)])
        except np.linalg.LinAlgError:
            continue
    return None
