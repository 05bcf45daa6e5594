"""An interior-point method for a long program whose rows come in stages.

Its correctors are those of Mehrotra (1992) and Gondzio (1996), weighted as by Colombo and Gondzio (2008).
It gives a point and prices, and never a bound: whoever uses the point must check it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, Listing, Matrix, filled, picking, stacked
from memgdsl.robust.batches import Batch
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.fronts import Fronts
from memgdsl.robust.program import Solution

_MOST_ITERATIONS = 120
_CORRECTORS, _CORRECTOR_WEIGHTS = 3, (1.0, 0.6, 0.3)
# A move goes this share of the way to the nearest limit, and needs no corrector if it can be this long.
_BOLDNESS, _LONG_ENOUGH = 0.95, 0.85
# Keep the normal equations well posed where columns are idle or rows pinch together.
_RIDGE, _SOFTNESS = 1e-10, 1e-9
_START_SLACK, _START_PRICE = 100.0, 0.3


@dataclass(frozen=True)
class Iterate:
    solution: Solution
    # The most by which a row is broken, and the estimated distance from the best objective as a share of it.
    excess: float
    gap: float
    # For each inequality, a number that stays the same as the program grows, its slack and its price.
    keys: Ints
    slack: Floats
    price: Floats


@dataclass(frozen=True)
class _Move:
    point: Floats
    slack: Floats
    price: Floats
    # The shares of it that keep the slacks and the prices positive.
    primal: float
    dual: float


class Interior:
    def __init__(self, program: Listing, stage: Ints, batches: Sequence[Batch] = ()) -> None:
        """`stage` is that of each row. Whole columns are relaxed. The columns in the batches must not be fixed."""
        self._program, self._free = program, np.flatnonzero(program.low < program.high)
        self._held = np.where(program.low < program.high, 0, program.low)
        matrix = stacked([program.matrix, picking(self._free, len(program.cost))])
        low, high = (
            np.concatenate([rows, columns[self._free]]) - matrix @ self._held
            for rows, columns in ((program.row_low, program.low), (program.row_high, program.high))
        )
        upper, lower = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.isfinite(low))
        self._source = np.concatenate([upper, lower])
        self._sign = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        keys = [4 * np.concatenate([np.arange(len(stage)), -1 - self._free])[self._source] + (self._sign > 0)]
        keys += [
            4 * (np.arange(len(one.own))[:, None] + len(one.own) * one.keys).ravel() + 2 for one in batches
        ]
        matrix = Matrix(picking(self._source, len(low), self._sign) @ matrix[:, self._free])
        number = np.cumsum(program.low < program.high) - 1
        batches = [batch.renumbered(number) for batch in batches]
        self.fronts = Fronts(matrix, np.pad(stage, (0, len(self._free)))[self._source], batches)
        self._matrix = stacked([matrix, *(batch.matrix(len(self._free)) for batch in batches)])
        self._transposed, self._keys, self._cost = (
            self._matrix.T,
            np.concatenate(keys),
            program.cost[self._free],
        )
        self._limit = np.concatenate([high[upper], -low[lower], np.zeros(len(self._keys) - matrix.shape[0])])

    def iterates(self, deadline: Deadline, start: Iterate | None = None) -> Iterator[Iterate]:
        """`start` may be from before rows were added, if it has a value for each column."""
        point, slack, price = self._starting(start)
        for _ in range(_MOST_ITERATIONS):
            deadline.check()
            over, drift = self._matrix @ point + slack - self._limit, self._transposed @ price + self._cost
            yield self._iterate(point, slack, price, over, drift)
            move = self._best_move(slack, price, over, drift)
            if move is None or not np.isfinite(move.point).all():
                return
            point, slack = point + move.primal * move.point, slack + move.primal * move.slack
            price = price + move.dual * move.price

    def _starting(self, start: Iterate | None) -> tuple[Floats, Floats, Floats]:
        if start is None:
            slack = np.maximum(np.abs(self._limit), _START_SLACK)
            # A bound that holds back a costly column starts at that cost, which saves several iterations.
            costs = (self._limit == 0) * (filled(self._matrix) == 1) * (self._matrix @ -self._cost)
            price = np.maximum(_START_PRICE * _START_SLACK / slack, costs)
            return np.zeros(len(self._free)), _START_PRICE * _START_SLACK / price, price
        point = start.solution.values[self._free]
        slack = np.maximum(np.abs(self._limit - self._matrix @ point), np.quantile(start.slack, 0.25))
        price = (start.slack * start.price).mean() / slack
        _, own, earlier = np.intersect1d(self._keys, start.keys, assume_unique=True, return_indices=True)
        slack[own], price[own] = start.slack[earlier], start.price[earlier]
        return point, slack, price

    def _best_move(self, slack: Floats, price: Floats, over: Floats, drift: Floats) -> _Move | None:
        weights, product = 1 / (slack / price + _SOFTNESS), slack * price
        if not self.fronts.factorise(weights, _RIDGE):
            return None

        def towards(
            change: Floats, pull: Floats | float, push: Floats | float
        ) -> tuple[Floats, Floats, Floats]:
            on_price = weights * (pull + change / price)
            point = self.fronts.solve(-push - self._transposed @ on_price)
            on_price += weights * (self._matrix @ point)
            return point, (change - slack * on_price) / price, on_price

        def corrected(move: _Move, change: Floats) -> _Move:
            point, on_slack, on_price = towards(change, 0, 0)
            primal, one = max((_reach(slack, move.slack + w * on_slack), w) for w in _CORRECTOR_WEIGHTS)
            dual, other = max((_reach(price, move.price + w * on_price), w) for w in _CORRECTOR_WEIGHTS)
            return _Move(
                move.point + one * point,
                move.slack + one * on_slack,
                move.price + other * on_price,
                primal,
                dual,
            )

        def products_after(move: _Move, stretch: float, lead: float) -> Floats:
            primal, dual = (min(1.0, stretch * share + lead) for share in (move.primal, move.dual))
            return (slack + primal * move.slack) * (price + dual * move.price)

        parts = towards(-product, over, drift)
        best = _Move(*parts, _reach(slack, parts[1]), _reach(price, parts[2]))
        target = product.mean() * max(products_after(best, 1, 0).sum() / product.sum(), 0.1) ** 2
        best = corrected(best, target - min(best.primal, best.dual) ** 0.5 * best.slack * best.price)
        for _ in range(_CORRECTORS):
            if min(best.primal, best.dual) > _LONG_ENOUGH:
                break
            trial = products_after(best, 1.3, 0.2)
            centred = corrected(
                best, np.maximum(np.clip(trial, 0.1 * target, 10 * target) - trial, -10 * target)
            )
            if centred.primal + centred.dual < 1.01 * (best.primal + best.dual):
                break
            best = centred
        return best

    def _iterate(self, point: Floats, slack: Floats, price: Floats, over: Floats, drift: Floats) -> Iterate:
        program, values = self._program, self._held.copy()
        values[self._free] = point
        height, objective = len(program.row_low), float(program.cost @ values + program.offset)
        duals = np.bincount(self._source, -self._sign * price[: len(self._sign)], height)[:height].astype(
            float
        )
        gap = (slack @ price + abs(drift @ point) + abs(over @ price)) / max(abs(objective), 1.0)
        found = Solution("stopped", objective, -np.inf, values, duals)
        return Iterate(found, float((over - slack).max(initial=0)), float(gap), self._keys, slack, price)


def _reach(values: Floats, moves: Floats) -> float:
    """How much of a move keeps the values positive, with a little to spare."""
    return 1 / max(1.0, -float((moves / values).min(initial=0)) / _BOLDNESS)
