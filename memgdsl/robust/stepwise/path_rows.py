"""What the cuts along one path ask of a point, and the points that come nearest to that."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.polytopes import Region

_ROWS_PER_SOLVE = 12
_BROKEN, _SUM_BROKEN = 1e-6, 1e-4


@dataclass(frozen=True)
class Sum:
    """The greatest forms of all groups add up to no more than zero. A form is weights on a point, and a constant."""

    forms: Floats
    # The rows of `forms` come in order of their groups.
    group: Ints

    def tangent(self, point: Floats) -> Floats:
        values, is_first = self.forms @ np.append(point, 1), np.diff(self.group, prepend=-1) > 0
        member, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        greatest = np.flatnonzero(values == np.maximum.reduceat(values, starts)[member])
        return np.asarray(self.forms[greatest[np.searchsorted(greatest, starts)]].sum(axis=0))


@dataclass(frozen=True)
class Nearest:
    point: Floats
    # The most by which it breaks a row.
    excess: float
    # No point of the region breaks less of these rows and of the sums that have a price. The dearest row is first.
    rows: PathRows
    sum_prices: Floats


@dataclass(frozen=True)
class PathRows:
    """`matrix @ point <= limit`, each from the cuts of a step; and rows that add up over the steps."""

    matrix: Floats
    limit: Floats
    step: Ints
    sums: tuple[Sum, ...] = ()

    def sums_at(self, point: Floats) -> Floats:
        return np.array([one.tangent(point) @ np.append(point, 1) for one in self.sums])

    def nearest(self, region: Region, deadline: Deadline) -> Nearest:
        return self._solved(region, np.append(0 * region.corners[0], 1), (-1.0, np.inf), deadline)

    def best_point(self, region: Region, cost: Floats, excess: float, deadline: Deadline) -> Floats:
        """`excess` is one by which some point of the region breaks no row."""
        excess += _SUM_BROKEN * bool(self.sums)
        return self._solved(region, np.append(cost, 0), (excess, excess), deadline).point

    def _solved(
        self, region: Region, cost: Floats, excess: tuple[float, float], deadline: Deadline
    ) -> Nearest:
        program, count = Program(presolve="off"), len(self.limit)
        columns = program.add_columns(len(cost), cost=cost)
        program.set_bounds(columns[-1:], *excess)
        program.add_rows([(Matrix(region.matrix), columns[:-1])], high=region.limit + 1e-5)
        rows, found, point, allowed = np.zeros(0, dtype=np.int64), None, region.corners.mean(axis=0), -np.inf
        while True:
            tangents = np.array([one.tangent(point) for one in self.sums]).reshape(-1, len(cost))
            matrix, limit = (
                np.vstack([self.matrix, tangents[:, :-1]]),
                np.append(self.limit, -tangents[:, -1]),
            )
            over = matrix @ point - limit - np.where(np.arange(len(limit)) < count, _BROKEN, _SUM_BROKEN)
            over[rows[rows < count]] = -np.inf
            worst = np.argsort(-over)[:_ROWS_PER_SOLVE]
            if found and not (over > allowed).any():
                break
            rows = np.append(rows, worst := worst[np.isfinite(over[worst])])
            program.add_rows(
                [(Matrix(np.column_stack([matrix[worst], -np.ones(len(worst))])), columns)], high=limit[worst]
            )
            if not (found := program.solve(deadline)).has_values:
                raise Stalled("the solver failed on the cuts of one switching")
            point, allowed = found.values[:-1], found.values[-1]
        prices = np.bincount(rows, -found.row_duals[len(region.limit) :], len(limit))
        priced = np.argsort(-prices[:count])[: np.count_nonzero(prices[:count] > 1e-12)]
        own = PathRows(self.matrix[priced], self.limit[priced], self.step[priced])
        return Nearest(point, float(allowed), own, np.maximum(prices[count:], 0))
