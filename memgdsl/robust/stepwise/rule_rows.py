"""The rows that a compact rule must keep, as functions of the first stage, its constants and its gains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.layout import ragged_ranges
from memgdsl.matrices import (
    Floats,
    Ints,
    Mask,
    Matrix,
    beside,
    empty,
    entries,
    filled,
    from_entries,
    greatest_by,
    picking,
    stacked,
    widened,
)
from memgdsl.robust.chains import Chain, chains_in
from memgdsl.robust.sets import Polytope
from memgdsl.robust.stepwise import peaks
from memgdsl.robust.stepwise.cells import Cells
from memgdsl.robust.stepwise.features import RuleKind, exposure
from memgdsl.robust.stepwise.grids import Gridded
from memgdsl.robust.stepwise.peaks import Coefficients, Peaks
from memgdsl.robust.stepwise.sums import ErrorSums
from memgdsl.robust.stepwise.timeline import Timeline, family_names, timeline
from memgdsl.robust.stepwise.walks import Walks
from memgdsl.robust.two_stage import TwoStage

# A row has a coefficient for every error that its rule reads, so only so many are written out at a time.
_ROWS_AT_ONCE = 5000


@dataclass(frozen=True)
class Setting:
    """A problem with a fixed set, and what every kind of rule needs to know of it. Its bounds are rows."""

    stage: TwoStage
    scenarios: Polytope
    times: Timeline
    chains: list[Chain]
    sums: list[Matrix]
    # The recourse columns that are limits on a carried column, and the rows that were bounds.
    is_level: Mask
    is_bound: Mask
    # The rows that are worth having from the start.
    is_core: Mask
    family_names: np.typing.NDArray[np.str_]
    gridded: Gridded | None

    @staticmethod
    def of(stage: TwoStage, scenarios: Polytope, is_level: Mask, gridded: Gridded | None = None) -> Setting:
        bounded, stage = len(stage.limit), stage.with_bounds_as_rows()
        times, is_bound = timeline(stage), np.arange(len(stage.limit)) >= bounded
        sums = ErrorSums(stage, scenarios.columns.low, scenarios.columns.high, times)
        # Where a balance was solved for a column, that column's limits are what keep the program bounded.
        moving = stage.on_uncertain[:, gridded.signal] if gridded else stage.on_products
        breadth = filled(stage.on_recourse) * (times.first == times.last) * (filled(moving) > 0)
        broadest = greatest_by(times.last, breadth, int(times.last.max(initial=0)) + 1, 0)[times.last]
        is_core = times.is_core | is_bound | ((breadth > 0) & (breadth == broadest))
        return Setting(
            stage,
            scenarios,
            times,
            chains_in(scenarios),
            sums.split(sums.main()),
            is_level,
            is_bound,
            is_core,
            family_names(stage, times),
            gridded and replace(gridded, stage=stage),
        )


@dataclass(frozen=True)
class Settled:
    """The rule of the steps that are done, with zeros for the others."""

    constant: Floats
    gains: Matrix


class RuleRows:
    """Blocks of the set other than chains are taken as boxes, which is safe."""

    def __init__(
        self, setting: Setting, kind: RuleKind, steps: range | None = None, settled: Settled | None = None
    ) -> None:
        """With `steps`, only their rows and their recourse count. Earlier recourse is `settled`, or else free."""
        stage, times = setting.stage, setting.times
        first, last = (0, int(times.last.max(initial=0)) + 10**6) if steps is None else (steps[0], steps[-1])
        self.setting, self.stage = setting, stage
        self.source: Ints = np.flatnonzero(
            ((times.last if settled else times.first) >= first) & (times.last <= last)
        )
        self.followers: Ints = np.flatnonzero((stage.recourse.step >= first) & (stage.recourse.step <= last))
        self.step, self.family = times.last[self.source], times.family[self.source]
        self.exposure = exposure(stage, self.followers, setting.chains, setting.sums, kind, setting.is_level)
        self._first_gain, height = len(stage.first) + len(self.followers), len(self.source)
        self.width, laid = self._first_gain + self.exposure.gains, setting.gridded
        self.walks = Walks(laid, self.source, self.width) if laid and kind.is_walked else None
        self.cells = Cells(laid, kind) if laid and not self.walks else None
        self.width += sum(part.count for part in (self.cells, self.walks) if part)
        self.peaks: list[Peaks] = [self.cells.peaks(self.source, self.width)] if self.cells else []
        self.peaks += [self.walks.peaks(self.width)] if self.walks else []
        lots = np.array_split(np.arange(height), height // _ROWS_AT_ONCE + 1)
        found, on_variables, known = zip(*(self._uncertain_parts(lot, settled) for lot in lots), strict=True)
        self.peaks += [peaks.joined(parts) for parts in zip(*found, strict=True)]
        on_recourse = stage.on_recourse[self.source]
        plain = widened(beside([stage.on_first[self.source], on_recourse[:, self.followers]]), self.width)
        self.linear = Matrix(plain + stacked(list(on_variables)))
        self.limit = (
            stage.limit[self.source]
            - np.concatenate(known)
            - (on_recourse @ settled.constant if settled else 0)
        )
        self.usage = [peaks.usage(part, height) for part in self.peaks]

    def _uncertain_parts(self, rows: Ints, settled: Settled | None) -> tuple[list[Peaks], Matrix, Floats]:
        """For a run of the rows: their peaks, and what else the uncertain values add, as forms and as numbers."""
        terms, watched, found = self._coefficients(self.source[rows], settled), self.exposure.watched, []
        is_boxed = np.ones(len(terms.row), dtype=bool)
        for chain in self.setting.chains:
            own = np.flatnonzero(np.isin(watched[terms.feature], chain.columns))
            is_boxed[own] = False
            place = np.argsort(chain.columns)[
                np.searchsorted(np.sort(chain.columns), watched[terms.feature[own]])
            ]
            found.append(
                peaks.along_chain(terms.take(own), place, self.exposure.knot[terms.feature[own]], chain)
            )
        boxed, box = terms.take(np.flatnonzero(is_boxed)), self.setting.scenarios.columns
        middle, radius = (box.low + box.high) / 2, (box.high - box.low) / 2
        found.append(peaks.over_box(boxed, radius))
        at_middle = Matrix(picking(boxed.row, len(rows), middle[boxed.feature]).T)
        swing = np.bincount(
            boxed.row, (filled(boxed.forms) == 0) * np.abs(boxed.known) * radius[boxed.feature], len(rows)
        )
        found = [replace(part, row=rows[part.row]) for part in found]
        return found, Matrix(at_middle @ boxed.forms), at_middle @ boxed.known + swing

    def _coefficients(self, source: Ints, settled: Settled | None) -> Coefficients:
        stage, seen, on_recourse = self.stage, self.exposure, self.stage.on_recourse[source]
        features, order = len(seen.watched), np.argsort(seen.follower, kind="stable")
        row, follower, value = entries(on_recourse)
        counts = np.bincount(seen.follower, minlength=len(stage.recourse))
        entry, which = ragged_ranges((np.cumsum(counts) - counts)[follower], counts[follower])
        which = order[which]
        product_row, product, product_value = entries(stage.on_products[source])
        earlier = on_recourse @ widened(settled.gains, features) if settled else empty(len(source), features)
        known_row, known_feature, known = entries(
            Matrix(widened(stage.on_uncertain[source], features) + earlier)
        )
        codes = [
            row[entry] * features + seen.feature[which],
            product_row * features + stage.factors[product, 0],
            known_row * features + known_feature,
        ]
        pairs, pair = np.unique(np.concatenate(codes), return_inverse=True)
        variable = np.concatenate([self._first_gain + seen.gain[which], stage.factors[product, 1]])
        weight = np.concatenate([value[entry] * seen.weight[which], product_value])
        forms = from_entries(pair[: len(variable)], variable, weight, (len(pairs), self.width))
        forms.data[np.abs(forms.data) < 1e-13] = 0
        forms.eliminate_zeros()
        constants = np.bincount(pair[len(variable) :], known, len(pairs)).astype(float)
        return Coefficients(pairs // features, pairs % features, constants, forms)

    def excess(self, values: Floats) -> Floats:
        """By how much each row is broken in its worst scenario."""
        worst = sum(peaks.greatest(part, values, len(self.limit)) for part in self.peaks)
        return np.asarray(self.linear @ values - self.limit + worst)
