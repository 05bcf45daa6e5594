"""Solves the normal equations of rows that come in stages, by the multifrontal method (Duff and Reid 1983).

A column is eliminated at the last stage that holds it, and ahead of the others if no other stage does. So where
few columns reach from one step to the next, the work is a chain of small dense factorisations with a side branch
at each, and grows only as the horizon does.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas, lapack

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Ints, Matrix, entries, filled, from_entries, greatest_by, stacked
from memgdsl.robust.batches import LIFTS, Batch, Eliminated, add_lower


@dataclass
class _Front:
    # The columns that are eliminated here, and all that it holds, which start with those.
    done: slice
    members: Ints = field(init=False)
    # The earlier fronts that pass what they keep to this one, and the batches that are eliminated into it.
    children: list[int] = field(default_factory=list)
    batches: list[int] = field(default_factory=list)
    # Its share of the entries of the normal matrix, and their flat places in the front.
    own: slice = field(init=False)
    places: Ints = field(init=False)

    @property
    def count(self) -> int:
        return int(self.done.stop - self.done.start)

    @property
    def kept(self) -> Ints:
        return self.members[self.count :]


class Fronts:
    def __init__(self, matrix: Matrix, stage: Ints, batches: Sequence[Batch] = ()) -> None:
        """`stage` is that of each row, and a row with one entry may have any. The batches' rows follow the matrix's."""
        turn = _turns(matrix, stage, batches)
        self._order = np.argsort(turn, kind="stable")
        number = np.argsort(self._order)
        self._batches = [batch.renumbered(number) for batch in batches]
        self._matrix = matrix[:, self._order].sorted_indices()
        starts = np.unique(turn[self._order], return_index=True)[1][int(turn.min(initial=0) < 0) :]
        self._fronts = [_Front(slice(*ends)) for ends in itertools.pairwise([*starts.tolist(), len(turn)])]
        self._gather(starts)
        self._products: Matrix | None = None
        self._factors: list[tuple[Floats, Floats]] = []
        self._eliminated: list[Eliminated] = []

    def _gather(self, starts: Ints) -> None:
        """A row, a batch, or what a front keeps, joins the front that eliminates the first of its columns."""
        fronts, (row, column, _) = self._fronts, entries(self._matrix)
        home = np.searchsorted(starts, column[self._matrix.indptr[row]], side="right") - 1
        order = np.argsort(home, kind="stable")
        by_front = np.split(column[order], np.searchsorted(home[order], np.arange(1, len(fronts))))
        for i, batch in enumerate(self._batches):
            fronts[np.searchsorted(starts, batch.neighbours.min(), side="right") - 1].batches.append(i)
        for i, front in enumerate(fronts):
            parts = [np.arange(front.done.start, front.done.stop), by_front[i]]
            parts += [fronts[child].kept for child in front.children]
            parts += [self._batches[batch].neighbours for batch in front.batches]
            front.members = np.unique(np.concatenate(parts))
            if front.kept.size:
                fronts[np.searchsorted(starts, front.kept[0], side="right") - 1].children.append(i)

    @property
    def work(self) -> float:
        """The multiplications and additions in one factorisation of the fronts."""
        return sum(len(front.members) ** 3 - len(front.kept) ** 3 for front in self._fronts) / 3

    @property
    def size(self) -> int:
        """The numbers in their factors."""
        return sum(len(front.members) * front.count for front in self._fronts)

    def _lay_out(self) -> Matrix:
        """The matrix that turns the rows' weights into the entries of the normal matrix."""
        width = self._matrix.shape[1]
        matrix = stacked([self._matrix, *(batch.matrix(width, False) for batch in self._batches)])
        matrix.sum_duplicates()
        row, column, value = entries(matrix)
        row_start = matrix.indptr[row].astype(np.int64)
        one, other = ragged_ranges(row_start, np.arange(len(row)) - row_start + 1)
        codes, entry = np.unique(column[other] * width + column[one], return_inverse=True)
        for front in self._fronts:
            front.own = slice(*np.searchsorted(codes, [front.done.start * width, front.done.stop * width]))
            across, down = (np.searchsorted(front.members, part) for part in divmod(codes[front.own], width))
            front.places = np.asarray(across * len(front.members) + down)
        return from_entries(entry, row[one], value[one] * value[other], (len(codes), matrix.shape[0]))

    def factorise(self, weights: Floats, ridge: float) -> bool:
        """Prepare for `rows.T @ diagonal(weights) @ rows + ridge * identity`, unless rounding prevents it."""
        if self._products is None:
            self._products = self._lay_out()
        ends = np.cumsum([self._matrix.shape[0], *(batch.height for batch in self._batches)])
        values, updates = self._products @ weights, dict[int, Floats]()
        self._factors, self._eliminated = [], []
        for i, front in enumerate(self._fronts):
            count, size = front.count, len(front.members)
            flat = np.zeros(size * size)
            flat[front.places] = values[front.own]
            dense = flat.reshape((size, size), order="F")
            for child in front.children:
                places = np.searchsorted(front.members, self._fronts[child].kept)
                add_lower(dense, places, places, updates.pop(child))
            for j in front.batches:
                done = self._batches[j].eliminated(
                    weights[ends[j] : ends[j + 1]], ridge, dense, front.members
                )
                if done is None:
                    return False
                self._eliminated.append(done)
            if (pivots := _cholesky(dense[:count, :count], ridge)) is None:
                return False
            below = np.zeros((0, count))
            if count < size:
                below = blas.dtrsm(1.0, pivots, dense[count:, :count], side=1, lower=1, trans_a=1)
                updates[i] = blas.dsyrk(-1.0, below, beta=1.0, c=dense[count:, count:], lower=1)
            self._factors.append((lapack.dtrttp(pivots, uplo="L")[0], below))
        return True

    def solve(self, wanted: Floats) -> Floats:
        values, chain = wanted[self._order], list(zip(self._fronts, self._factors, strict=True))
        for batch in self._eliminated:
            batch.forward(values)
        for front, (pivots, below) in chain:
            values[front.done] = blas.dtpsv(front.count, pivots, values[front.done], lower=1)
            values[front.kept] -= below @ values[front.done]
        for front, (pivots, below) in reversed(chain):
            rest = values[front.done] - values[front.kept] @ below
            values[front.done] = blas.dtpsv(front.count, pivots, rest, lower=1, trans=1)
        for batch in self._eliminated:
            batch.backward(values)
        found = np.empty(len(values))
        found[self._order] = values
        return found


def _turns(matrix: Matrix, stage: Ints, batches: Sequence[Batch]) -> Ints:
    """When each column is eliminated: twice its last stage, plus one if it is shared; -1 for the batches' own."""
    (row, column, _), width = entries(matrix), matrix.shape[1]
    is_link = filled(matrix)[row] > 1
    last = greatest_by(column[is_link], stage[row[is_link]], width, 0).astype(np.int64)
    turn = 2 * last + (-greatest_by(column[is_link], -stage[row[is_link]], width, -np.inf) < last)
    for batch in batches:
        turn[batch.own], turn[batch.neighbours] = (
            -1,
            np.maximum(turn[batch.neighbours] | 1, 2 * batch.stage + 1),
        )
    return np.asarray(turn)


def _cholesky(lower: Floats, ridge: float) -> Floats | None:
    for lift in LIFTS:
        own = np.array(lower, order="F")
        np.fill_diagonal(own, np.abs(own.diagonal()) * (1 + lift) + ridge)
        factor, failure = lapack.dpotrf(own, lower=True, clean=False, overwrite_a=True)
        if not failure:
            return np.asarray(factor)
    return None
