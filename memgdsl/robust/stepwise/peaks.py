"""Linear rows that bound a row's uncertain part, under a rule whose gains are variables.

The uncertain part splits into terms: one for each chain, and one for each class of other values whose
coefficients move together. A term is at most the greatest of a few linear pieces, and terms that are the
same function, as they are wherever gains are shared, have one column between them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    diagonal,
    empty,
    entries,
    from_entries,
    greatest_by,
    picking,
    stacked,
)
from memgdsl.robust.chains import Chain
from memgdsl.robust.stepwise.timeline import classes, marks

_LONGEST_WINDOW = 4


@dataclass(frozen=True)
class Coefficients:
    """The coefficient of `feature[i]` in `row[i]` is `known[i] + forms[i] @ variables`."""

    row: Ints
    feature: Ints
    known: Floats
    forms: Matrix

    def take(self, kept: Ints) -> Coefficients:
        return Coefficients(self.row[kept], self.feature[kept], self.known[kept], self.forms[kept])


@dataclass(frozen=True)
class Peaks:
    """Row `row[i]` gains `weight[i]` times the term `term[i]`, which is at least each of its pieces."""

    row: Ints
    term: Ints
    weight: Floats
    # Two numbers that tell a term from any other, whichever rows it was made for.
    mark: Floats
    piece_of: Ints
    pieces: Matrix
    constants: Floats

    def at(self, values: Floats) -> Floats:
        """The least that each term may be for these values of the variables."""
        return greatest_by(self.piece_of, self.pieces @ values + self.constants, len(self.mark), -np.inf)


def merged(row: Ints, weight: Floats, piece_of: Ints, pieces: Matrix, constants: Floats) -> Peaks:
    """Give one term to those, one for each entry of `row`, that have the same pieces."""
    each = np.sin(1 + marks(pieces) + constants[:, None] * np.array([0.37, 0.71]))
    mark = np.column_stack([np.bincount(piece_of, column, len(row)) for column in each.T]).astype(float)
    return _without_repeats(Peaks(row, np.arange(len(row)), weight, mark, piece_of, pieces, constants))


def joined(parts: Sequence[Peaks]) -> Peaks:
    """Those of different rows as one, in which the terms that they have in common are merged."""
    starts = np.cumsum([0, *(len(part.mark) for part in parts)])
    row, weight, mark, constants = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("row", "weight", "mark", "constants")
    )
    term, piece_of = (
        np.concatenate([getattr(part, name) + start for part, start in zip(parts, starts, strict=False)])
        for name in ("term", "piece_of")
    )
    return _without_repeats(
        Peaks(row, term, weight, mark, piece_of, stacked([part.pieces for part in parts]), constants)
    )


def _without_repeats(peaks: Peaks) -> Peaks:
    firsts, term = classes(peaks.mark, 11)
    kept = np.flatnonzero(firsts[term[peaks.piece_of]] == peaks.piece_of)
    pieces = term[peaks.piece_of[kept]], peaks.pieces[kept], peaks.constants[kept]
    return Peaks(peaks.row, term[peaks.term], peaks.weight, peaks.mark[firsts], *pieces)


def over_box(terms: Coefficients, radius: Floats) -> Peaks:
    """For values that vary independently about zero: the sum of `radius * |known + form|`.

    Over values whose forms are multiples of one form k, that sum is a convex function of k with a kink for
    each. It lies under its two asymptotes and its chords through the first, the mean and the last kink.
    """
    terms = terms.take(np.flatnonzero(np.diff(terms.forms.indptr) > 0))
    lead = terms.forms.data[terms.forms.indptr[:-1]]
    size = np.sign(lead) * greatest_by(entries(terms.forms)[0], np.abs(terms.forms.data), len(lead), 0)
    forms = Matrix(diagonal(1 / size) @ terms.forms)
    firsts, group = classes(np.column_stack([terms.row, marks(forms)]), 10)
    count, weight, kink = len(firsts), radius[terms.feature] * np.abs(size), -terms.known / size
    total = np.maximum(np.bincount(group, weight, count), 1e-300)
    share = weight / total[group]
    xs = np.array(
        [
            -greatest_by(group, -kink, count, -np.inf),
            np.bincount(group, share * kink, count),
            greatest_by(group, kink, count, -np.inf),
        ]
    )
    height = np.bincount(group, share * np.abs(kink - xs[1][group]), count)
    # Where the kinks all but coincide, lifting the asymptotes by what is lost saves two rows.
    is_sharp = height <= 1e-3 * np.abs(xs[1]) + 1e-9
    blunt, lift = np.flatnonzero(~is_sharp), np.where(is_sharp, height, 0)
    chords = [(np.abs(xs[end] - xs[1]) - height)[blunt] / (xs[end] - xs[1])[blunt] for end in (0, 2)]
    piece_of = np.concatenate([np.arange(count), np.arange(count), blunt, blunt])
    slope = np.concatenate([np.ones(count), -np.ones(count), *chords])
    constants = np.concatenate([lift, lift, height[blunt], height[blunt]]) - slope * xs[1][piece_of]
    return merged(
        terms.row[firsts], total, piece_of, Matrix(diagonal(slope) @ forms[firsts[piece_of]]), constants
    )


def along_chain(terms: Coefficients, place: Ints, knot: Floats, chain: Chain) -> Peaks:
    """`place` and `knot` are those of each term's feature. A long row is bounded one step at a time."""
    height = int(terms.row.max(initial=0)) + 1
    first, last = -greatest_by(terms.row, -place, height, -np.inf), greatest_by(terms.row, place, height, 0)
    start = np.where((last - first < _LONGEST_WINDOW)[terms.row], first[terms.row], place).astype(np.int64)
    firsts, window = classes(np.column_stack([terms.row, start]).astype(float))
    length = greatest_by(window, place - start + 1, len(firsts), 1).astype(np.int64)
    is_bent = np.bincount(window, np.isfinite(knot), len(firsts)) > 0
    limits = float(chain.low.min()), float(chain.high.max()), float(chain.rise.max()), float(chain.fall.max())
    piece_of, pieces, constants = (
        [np.zeros(0, dtype=np.int64)],
        [empty(0, terms.forms.shape[1])],
        [np.zeros(0)],
    )
    for size, bent in sorted(set(zip(length.tolist(), is_bent.tolist(), strict=True))):
        points = _window_points(size, tuple(np.unique(knot[np.isfinite(knot)])) if bent else (), *limits)
        windows = np.flatnonzero((length == size) & (is_bent == bent))
        own = np.flatnonzero(np.isin(window, windows))
        entry, point = ragged_ranges(np.zeros(len(own), dtype=np.int64), np.full(len(own), len(points)))
        entry = own[entry]
        value = np.maximum(points[point, (place - start)[entry]], knot[entry])
        at = from_entries(
            np.searchsorted(windows, window[entry]) * len(points) + point,
            entry,
            value,
            (len(windows) * len(points), len(place)),
        )
        piece_of.append(np.repeat(windows, len(points)))
        pieces.append(Matrix(at @ terms.forms))
        constants.append(at @ terms.known)
    return merged(
        terms.row[firsts],
        np.ones(len(firsts)),
        np.concatenate(piece_of),
        stacked(pieces),
        np.concatenate(constants),
    )


@lru_cache(maxsize=64)
def _window_points(
    length: int, knots: tuple[float, ...], low: float, high: float, rise: float, fall: float
) -> Floats:
    """The paths at which a sum of broken lines can peak: runs of full-rate moves, each through a knot or a limit."""
    slack, anchors = 1e-9 * (high - low), np.array([low, *knots, high])

    def runs(size: int) -> Floats:
        shapes = np.array(
            [np.cumsum((0.0, *moves)) for moves in itertools.product((rise, -fall), repeat=size - 1)]
        )
        paths = (shapes[:, None, None, :] - shapes[:, :, None, None] + anchors[None, None, :, None]).reshape(
            -1, size
        )
        return np.asarray(paths[((paths >= low - slack) & (paths <= high + slack)).all(axis=1)])

    found = [np.zeros((1, 0))]
    for end in range(1, length + 1):
        joined = np.vstack([_pairs(found[start], runs(end - start)) for start in range(end)])
        change = np.diff(joined, axis=1)
        joined = joined[((change <= rise + slack) & (change >= -fall - slack)).all(axis=1)]
        found.append(joined[classes(joined / (high - low), 10)[0]])
    return np.clip(found[-1], low, high)


def _pairs(left: Floats, right: Floats) -> Floats:
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


def greatest(peaks: Peaks, values: Floats, height: int) -> Floats:
    """What the terms add to each row for these values of the variables."""
    return np.bincount(peaks.row, peaks.weight * peaks.at(values)[peaks.term], height).astype(float)


def usage(peaks: Peaks, height: int) -> Matrix:
    return Matrix(picking(peaks.row, height).T @ picking(peaks.term, len(peaks.mark), peaks.weight))
