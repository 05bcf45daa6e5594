"""Searches over the two ratios of rate to range, for a problem whose rules are quick to solve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.guide import Guide

_CROSSINGS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20)
_MOVES = ((1, 1), (-1, -1), (1, 0), (0, -1), (0, 1), (-1, 0))


def scan(guide: Guide, attempts: Attempts) -> None:
    """A rule with no bends does best where a crossing takes a whole number of steps, and there may be several peaks."""
    if best := attempts.best:
        for steps in _CROSSINGS:
            attempts.at_once(replace(best.design, shape=guide.shape(np.full(2, 1 / steps))))


def climb(guide: Guide, attempts: Attempts, tries: int) -> None:
    """A pattern search, from the best rule so far and from the plans of the most promising cells."""
    if (first := attempts.best) is None:
        return

    def worth(ratios: Floats) -> float:
        shape = guide.shape(np.clip(ratios, 0.01, 1).round(9).astype(float))
        kind = replace(
            first.design.kind,
            memory=3 if ratios.min() > 0.3 else 2,
            bends=True,
            shared_steps=attempts.ladder.last,
        )
        same = [
            one
            for one in attempts.known
            if one.design.kind == kind and np.array_equal(one.design.shape, shape)
        ]
        return same[0].worth if same else attempts.at_once(replace(first.design, shape=shape, kind=kind))

    starts = [guide.ratios_of(first.design.shape), np.full(2, guide.ratios[0].mean()), *guide.ratios[:2]]
    best, stride, most = min(starts, key=worth), 0.06, len(attempts.fresh) + tries
    while stride > 0.004 and len(attempts.fresh) < most and not attempts.is_settled:
        moves = (np.clip(best * (1 + stride * np.array(move)), 0.01, 1) for move in _MOVES)
        enough = worth(best) - 1e-4 * abs(worth(best))
        better = next((move for move in moves if len(attempts.fresh) < most and worth(move) < enough), None)
        best, stride = (best, stride / 2) if better is None else (better, stride)


def enrich(attempts: Attempts) -> None:
    """Share the best rule's gains across ever fewer steps, while that pays."""
    for steps in (24, 6, 2, 1):
        best = attempts.best
        if best is not None and steps < best.design.kind.shared_steps:
            kind = replace(best.design.kind, bends=True, shared_steps=steps)
            if attempts.at_once(replace(best.design, kind=kind), effort=0.4) == np.inf:
                return
