"""Solves the normal equations of rows that come in stages, by the frontal method (Irons 1970).

A column is in the front from the first stage that holds it to the last. So where few columns reach from one
step to the next, the work is a chain of small dense factorisations, and grows only as the horizon does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Matrix, entries, filled, from_entries, greatest_by

# Shares of the diagonal that are added to it, in turn, until rounding leaves a front positive definite.
_LIFTS = (1e-14, 1e-11, 1e-8, 1e-5)


@dataclass(frozen=True)
class _Front:
    # The columns that are eliminated here, and those that stay.
    done: slice
    kept: Ints
    # Where the columns that the front before kept stand in this one.
    inherited: Ints
    # This stage's share of the entries of the normal matrix, and their flat places in the front.
    own: slice
    places: Ints


class Fronts:
    def __init__(self, matrix: Matrix, stage: Ints) -> None:
        """`stage` is that of each row. A row with one entry may have any."""
        (row, column, _), width = entries(matrix), matrix.shape[1]
        stage = np.unique(stage, return_inverse=True)[1]
        is_link, count = filled(matrix)[row] > 1, int(stage.max(initial=0)) + 1
        last = greatest_by(column[is_link], stage[row[is_link]], width, 0).astype(np.int64)
        first = np.minimum(last, -greatest_by(column[is_link], -stage[row[is_link]], width, -count))
        stage[row[~is_link]] = last[column[~is_link]]
        self._order = np.argsort(last, kind="stable")
        first, last = first[self._order], last[self._order]
        ends = np.searchsorted(last, np.arange(count + 1))
        self._members = [start + np.flatnonzero(first[start:] <= i) for i, start in enumerate(ends[:-1])]
        self._matrix, self._stage, self._ends = matrix, stage, ends
        self._fronts: list[_Front] = []
        self._factors: list[tuple[Floats, Floats]] = []

    @property
    def work(self) -> float:
        """The multiplications and additions in one factorisation."""
        sizes = np.array([len(members) for members in self._members], dtype=float)
        return float((sizes**3 - (sizes - np.diff(self._ends)) ** 3).sum() / 3)

    @property
    def size(self) -> int:
        """The numbers in the factors."""
        return int(np.array([len(members) for members in self._members]) @ np.diff(self._ends))

    def _lay_out(self) -> None:
        matrix = self._matrix[:, self._order].sorted_indices()
        (row, column, value), width = entries(matrix), matrix.shape[1]
        row_start = matrix.indptr[row].astype(np.int64)
        one, other = ragged_ranges(row_start, np.arange(len(row)) - row_start + 1)
        codes = (self._stage[row[one]] * width + column[other]) * width + column[one]
        codes, entry = np.unique(codes, return_inverse=True)
        self._products = from_entries(
            entry, row[one], value[one] * value[other], (len(codes), matrix.shape[0])
        )
        starts, kept = np.searchsorted(codes // width**2, np.arange(len(self._ends))), column[:0]
        for i, members in enumerate(self._members):
            own, done = slice(starts[i], starts[i + 1]), slice(self._ends[i], self._ends[i + 1])
            across, down = (np.searchsorted(members, part) for part in divmod(codes[own] % width**2, width))
            inherited, kept = np.searchsorted(members, kept), members[done.stop - done.start :]
            self._fronts.append(_Front(done, kept, inherited, own, across * len(members) + down))

    def factorise(self, weights: Floats, ridge: float) -> bool:
        """Prepare for `matrix.T @ diagonal(weights) @ matrix + ridge * identity`, unless rounding prevents it."""
        if not self._fronts:
            self._lay_out()
        values, update, self._factors = self._products @ weights, np.zeros((0, 0)), []
        for front in self._fronts:
            count = front.done.stop - front.done.start
            size = count + len(front.kept)
            flat = np.zeros(size * size)
            flat[(front.inherited[:, None] * size + front.inherited).ravel()] = update.ravel(order="F")
            flat[front.places] += values[front.own]
            dense = flat.reshape((size, size), order="F")
            pivots = _cholesky(dense[:count, :count], ridge)
            if pivots is None:
                return False
            below, update = dense[count:, :count], dense[count:, count:]
            if below.size:
                below = blas.dtrsm(1.0, pivots, below, side=1, lower=1, trans_a=1)
                update = blas.dsyrk(-1.0, below, beta=1.0, c=update, lower=1)
            self._factors.append((pivots, below if below.size else np.zeros(below.shape)))
        return True

    def solve(self, wanted: Floats) -> Floats:
        values, chain = wanted[self._order], list(zip(self._fronts, self._factors, strict=True))
        for front, (pivots, below) in chain:
            if pivots.size:
                values[front.done] = blas.dtrsv(pivots, values[front.done], lower=1)
                values[front.kept] -= below @ values[front.done]
        for front, (pivots, below) in reversed(chain):
            if pivots.size:
                values[front.done] = blas.dtrsv(
                    pivots, values[front.done] - values[front.kept] @ below, lower=1, trans=1
                )
        found = np.empty(len(values))
        found[self._order] = values
        return found


def _cholesky(lower: Floats, ridge: float) -> Floats | None:
    for lift in _LIFTS:
        own = np.array(lower, order="F")
        np.fill_diagonal(own, np.abs(own.diagonal()) * (1 + lift) + ridge)
        factor, failure = lapack.dpotrf(own, lower=True, clean=False, overwrite_a=True)
        if not failure:
            return np.asarray(factor)
    return None
