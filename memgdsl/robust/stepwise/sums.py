"""Finds a few sums of the timeless errors that tell a rule nearly all that it needs.

A sum is a matrix of weights by step and error. In a network the main ones are the carriers' balances.
"""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    diagonal,
    entries,
    filled,
    from_entries,
    greatest_by,
    picking,
)
from memgdsl.robust.stepwise.timeline import Timeline, classes, marks
from memgdsl.robust.two_stage import TwoStage

_MAIN_SUMS = 2
# A sum is split where what it leaves unexplained takes this share of the room between some row's two limits.
_SPLIT_FROM = 0.1


class ErrorSums:
    def __init__(self, stage: TwoStage, low: Floats, high: Floats, times: Timeline) -> None:
        self._stage, self._times = stage, times
        is_error = (stage.uncertain.step == 0) & ~np.isin(np.arange(len(low)), stage.factors[:, 0])
        self.radius = np.where(is_error, (high - low) / 2, 0)
        self._swings = Matrix(stage.on_uncertain @ diagonal(self.radius))
        mark, slack = marks(self._swings), stage.limit - stage.on_uncertain @ (low + high) / 2
        twin = classes(np.column_stack([np.abs(mark), times.last]), 7)[1]
        sides = mark[:, 0] > 0, mark[:, 0] < 0
        has_twin = (np.bincount(twin, sides[0]) * np.bincount(twin, sides[1]))[twin] > 0
        room = sum(-greatest_by(twin[side], -slack[side], len(twin), -np.inf)[twin] for side in sides)
        self._room = np.maximum(np.abs(room), 1.0)
        self._is_within_step = (times.first == times.last) & (filled(stage.on_recourse) > 0)
        self._has_twin = has_twin & self._is_within_step

    def main(self) -> list[Matrix]:
        """Each is the error term of the rows that bind from both sides and hold most of the errors that are left."""
        times, is_left, sums = self._times, np.ones(len(self.radius)), list[Matrix]()
        holds = abs(self._swings.sign())
        while len(sums) < _MAIN_SUMS and (breadth := self._has_twin * (holds @ is_left)).any():
            share = np.where(self._has_twin, (abs(self._swings) @ is_left) / self._room, 0)
            family = np.argmax(np.bincount(times.family, breadth + share / (1 + share)))
            is_member = is_left * (holds[np.flatnonzero(times.family == family)].sum(axis=0) > 0)
            # Which column a balance was solved for, and so which row stands for it, may change from step to step.
            covered = self._has_twin * (holds @ is_member)
            rows = np.lexsort((times.family != family, -np.round(share, 1), -covered))[
                : np.count_nonzero(covered)
            ]
            rows = rows[np.unique(times.last[rows], return_index=True)[1]]
            weights = self._alike(rows, Matrix(self._swings[rows] @ diagonal(is_member)))
            # A step that lacks the row borrows the weights of the next that has it.
            by_step = weights[
                np.minimum(np.searchsorted(times.last[rows], np.arange(times.last.max() + 1)), len(rows) - 1)
            ]
            per_unit = diagonal(1 / np.maximum(self.radius, 1e-300))
            sums.append(Matrix(by_step @ per_unit / float(abs(weights).sum(axis=1).max())))
            is_left -= is_member
        return sums

    def _alike(self, rows: Ints, weights: Matrix) -> Matrix:
        """Scale each row so that the same recourse makes up for it, as gains that are shared across steps need."""
        row, column, value = entries(self._stage.on_recourse[rows])
        track = np.unique(self._stage.recourse.track[column], return_inverse=True)[1]
        remedy = from_entries(row, track, value, (len(rows), int(track.max()) + 1)).toarray()
        reference = remedy[np.argmax(np.count_nonzero(remedy, axis=1))]
        overlap = remedy @ reference
        scale = np.divide((remedy != 0) @ reference**2, overlap, out=np.ones(len(rows)), where=overlap != 0)
        return Matrix(diagonal(scale) @ weights)

    def split(self, sums: list[Matrix]) -> list[Matrix]:
        """Halve each sum where it matters how its errors are spread, along the direction in which rows differ most."""
        left, parts = Matrix(self.unexplained(sums) @ diagonal(self.radius)), []
        for weights in sums:
            members = np.unique(weights.indices)
            rows = np.flatnonzero(self._has_twin & (filled(left[:, members]) > 0))
            shares = left[rows][:, members].toarray() / self._room[rows, None]
            if np.abs(shares).sum(axis=1).max(initial=0) < _SPLIT_FROM or len(members) < 2:
                parts.append(weights)
                continue
            size = abs(weights[:, members]).sum(axis=0) * self.radius[members]
            spread = shares / size - (shares.sum(axis=1) / size.sum())[:, None]
            side = np.linalg.eigh(spread.T @ spread)[1][:, -1] > 0
            parts += [
                Matrix(weights @ diagonal(1.0 * np.isin(np.arange(len(self.radius)), members[half])))
                for half in (side, ~side)
                if half.any()
            ]
        return parts

    def unexplained(self, sums: list[Matrix]) -> Matrix:
        """Each row's error term, less the multiple of each sum that leaves least of it: a weighted median."""
        on_errors, steps = self._stage.on_uncertain, self._times.last
        for weights in sums:
            members = np.unique(weights.indices)
            rows = np.flatnonzero(filled(on_errors[:, members]))
            own = weights[steps[rows]]
            dense = own[:, members].toarray()
            ratios = np.divide(
                on_errors[rows][:, members].toarray(), dense, out=np.zeros(dense.shape), where=dense != 0
            )
            order, each = np.argsort(ratios, axis=1), np.arange(len(rows))
            mass = np.cumsum(np.take_along_axis(np.abs(dense) * self.radius[members], order, axis=1), axis=1)
            multiple = ratios[each, order[each, np.argmax(mass >= mass[:, -1:] / 2, axis=1)]]
            on_errors = Matrix(on_errors - picking(rows, len(steps), multiple).T @ own)
        return on_errors
