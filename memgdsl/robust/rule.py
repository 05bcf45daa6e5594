"""A recourse rule in the problem's own columns and units: the proof that is saved, checked and run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    Problem,
    Stage,
    beside,
    empty,
    from_entries,
    picking,
    transposed,
)
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.table import Table


def _none() -> Ints:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Rule:
    """Each decision is `constant + gains @ features`; a first-stage one has no gains.

    Feature `i` is `max(u, knot[i])` for the uncertain column `watched[i]`, and so `u` itself where the
    knot is minus infinity. A rule with a `table` adds a weighted mean of that table's entries.

    A `carried` column, such as a store's level, is instead worked out from its row in `carried_by`. Its
    own entry is then a lower limit on it, and the entries after the last column are the upper limits.
    """

    constant: Floats
    gains: Matrix
    watched: Ints
    knot: Floats
    carried: Ints = field(default_factory=_none)
    carried_by: Ints = field(default_factory=_none)
    table: Table | None = None

    @staticmethod
    def fixed(values: Floats) -> Rule:
        return Rule(values, empty(len(values), 0), _none(), np.zeros(0))

    @cached_property
    def on_features(self) -> Matrix:
        """The gains, and then the table's entries."""
        return beside([self.gains, self.table.entries]) if self.table else self.gains

    def features(self, scenario: Floats, places: Sequence[float] | None = None) -> Floats:
        """`places` are the table's, if they are known already."""
        watched, table = np.maximum(scenario[self.watched], self.knot), self.table
        if table is None:
            return watched
        return np.concatenate([watched, table.weights(places or table.places(scenario))])

    def values(self, problem: Problem, scenario: Floats) -> Floats:
        """Every column, given a vector that holds the uncertain ones."""
        columns, rows = problem.columns, problem.rows
        ruled = (self.constant + self.on_features @ self.features(scenario))[: len(columns)]
        values = columns.with_products(np.where(columns.stage == Stage.UNCERTAIN, scenario, ruled))
        if self.carried.size:
            from scipy.sparse.linalg import spsolve

            values[self.carried] = 0
            links = rows.matrix[self.carried_by]
            values[self.carried] = spsolve(
                links[:, self.carried].tocsc(), rows.high[self.carried_by] - links @ values
            )
        return values


def restored_rule(
    reduced: Reduced, plan: Floats, constant: Floats, gains: Matrix, watched: Ints, knot: Floats
) -> Rule:
    """A rule for the original problem, from one whose columns and features are a reduced problem's."""
    columns = reduced.problem.columns
    first, uncertain, recourse, products = (columns.of(stage) for stage in Stage)
    count, seen = len(columns), len(uncertain)
    # The reduced uncertain columns come first among the features, since eliminated columns follow them.
    watched, knot = np.concatenate([np.arange(seen), watched]), np.concatenate([np.full(seen, -np.inf), knot])
    values = np.zeros(count)
    values[first], values[recourse] = plan, constant
    factor, decision = columns.factors[products].T
    own = from_entries(
        np.concatenate([uncertain, products]),
        np.concatenate([np.arange(seen), np.searchsorted(uncertain, factor)]),
        np.concatenate([np.ones(seen), values[decision]]),
        (count, len(watched)),
    )
    ruled = own + transposed(picking(recourse, count)) @ gains @ picking(
        seen + np.arange(gains.shape[1]), len(watched)
    )
    source = reduced.source[uncertain]
    scale = (reduced.restore[source][:, uncertain].diagonal())[watched]
    features, place = np.unique(np.column_stack([source[watched], knot * scale]), axis=0, return_inverse=True)
    merging = picking(place.ravel(), len(features), 1 / scale)
    restored = Matrix(reduced.restore @ ruled @ merging)
    drifting = np.unique(reduced.drift.indices)
    return Rule(
        reduced.restore @ values + reduced.offset - reduced.drift @ reduced.offset,
        beside([restored, reduced.drift[:, drifting]]),
        np.concatenate([features[:, 0], drifting]).astype(np.int64),
        np.concatenate([features[:, 1], np.full(len(drifting), -np.inf)]),
    )


def restored_table(reduced: Reduced, table: Table) -> Table:
    """A table for the original problem, from one over a reduced problem's uncertain and recourse columns."""
    columns = reduced.problem.columns
    signal = columns.of(Stage.UNCERTAIN)[table.signal]
    scale = float(reduced.restore[reduced.source[signal[0]], signal[0]])
    entries = Matrix(reduced.restore[:, columns.of(Stage.RECOURSE)] @ table.entries)
    return replace(table, signal=reduced.source[signal], values=scale * table.values, entries=entries)
