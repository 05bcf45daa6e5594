"""The rows that a compact rule must keep, as functions of the first stage, its constants and its gains."""

from __future__ import annotations

import re

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import Floats, Mask, Matrix, beside, entries, filled, from_entries, greatest_by, picking, widened
from memgdsl.robust.chains import chains_in
from memgdsl.robust.sets import Polytope
from memgdsl.robust.stepwise import peaks
from memgdsl.robust.stepwise.features import RuleKind, exposure
from memgdsl.robust.stepwise.peaks import Coefficients, Peaks
from memgdsl.robust.stepwise.sums import ErrorSums
from memgdsl.robust.stepwise.timeline import timeline
from memgdsl.robust.two_stage import TwoStage


class RuleRows:
    """For a problem whose set is fixed. Blocks of the set other than chains are taken as boxes, which is safe."""

    def __init__(self, stage: TwoStage, scenarios: Polytope, kind: RuleKind, is_level: Mask) -> None:
        """`is_level` marks the recourse columns that are limits on a carried column."""
        bounded = len(stage.limit)
        self.stage = stage = stage.with_bounds_as_rows()
        self.times, chains, height = timeline(stage), chains_in(scenarios), len(stage.limit)
        # Where a balance was solved for a column, that column's limits are what keep the program bounded.
        breadth = filled(stage.on_recourse) * (self.times.first == self.times.last) * (filled(stage.on_products) > 0)
        is_broadest = (breadth > 0) & (breadth == greatest_by(self.times.last, breadth, int(self.times.last.max(initial=0)) + 1, 0)[self.times.last])
        self.is_core = self.times.is_core | (np.arange(height) >= bounded) | is_broadest
        sums = ErrorSums(stage, scenarios.columns.low, scenarios.columns.high, self.times)
        self.exposure = exposure(stage, chains, sums.split(sums.main()), kind, is_level)
        self.width = len(stage.first) + len(stage.recourse) + self.exposure.gains
        terms, watched = self._coefficients(), self.exposure.watched
        self.peaks: list[Peaks] = []
        is_boxed = np.ones(len(terms.row), dtype=bool)
        for chain in chains:
            own = np.flatnonzero(np.isin(watched[terms.feature], chain.columns))
            is_boxed[own] = False
            place = np.argsort(chain.columns)[np.searchsorted(np.sort(chain.columns), watched[terms.feature[own]])]
            self.peaks.append(peaks.along_chain(terms.take(own), place, self.exposure.knot[terms.feature[own]], chain))
        boxed, low, high = terms.take(np.flatnonzero(is_boxed)), scenarios.columns.low, scenarios.columns.high
        middle, radius = (low + high) / 2, (high - low) / 2
        self.peaks.append(peaks.over_box(boxed, radius))
        at_middle = Matrix(picking(boxed.row, height, middle[boxed.feature]).T)
        is_known = np.diff(boxed.forms.indptr) == 0
        self.linear = Matrix(widened(beside([stage.on_first, stage.on_recourse]), self.width) + at_middle @ boxed.forms)
        self.limit = stage.limit - at_middle @ boxed.known - np.bincount(boxed.row, is_known * np.abs(boxed.known) * radius[boxed.feature], height)
        self.usage = [peaks.usage(part, height) for part in self.peaks]
        firsts = np.unique(self.times.family, return_index=True)[1]
        # The same from one rule to the next, unlike the families' numbers.
        self.family_names = np.array([_without_step(stage.label(int(row)).name) for row in firsts])

    def _coefficients(self) -> Coefficients:
        stage, seen = self.stage, self.exposure
        features, order = len(seen.watched), np.argsort(seen.follower, kind="stable")
        row, follower, value = entries(stage.on_recourse)
        counts = np.bincount(seen.follower, minlength=len(stage.recourse))
        entry, which = ragged_ranges((np.cumsum(counts) - counts)[follower], counts[follower])
        which = order[which]
        product_row, product, product_value = entries(stage.on_products)
        known_row, known_feature, known = entries(stage.on_uncertain)
        codes = [
            row[entry] * features + seen.feature[which],
            product_row * features + stage.factors[product, 0],
            known_row * features + known_feature,
        ]
        pairs, pair = np.unique(np.concatenate(codes), return_inverse=True)
        variable = np.concatenate([self.width - seen.gains + seen.gain[which], stage.factors[product, 1]])
        weight = np.concatenate([value[entry] * seen.weight[which], product_value])
        forms = from_entries(pair[: len(variable)], variable, weight, (len(pairs), self.width))
        forms.data[np.abs(forms.data) < 1e-13] = 0
        forms.eliminate_zeros()
        return Coefficients(
            pairs // features,
            pairs % features,
            np.bincount(pair[len(variable) :], known, len(pairs)).astype(float),
            forms,
        )

    def excess(self, values: Floats) -> Floats:
        """By how much each row is broken in its worst scenario."""
        worst = sum(peaks.greatest(part, values, len(self.limit)) for part in self.peaks)
        return np.asarray(self.linear @ values - self.limit + worst)


def _without_step(name: str) -> str:
    return re.sub(r"\d+(?=\][^\]]*$)", "", name)
