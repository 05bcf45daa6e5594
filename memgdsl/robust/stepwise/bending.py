"""Improves a rule with gains, by letting it bend or by sharing its gains across fewer steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.guide import Guide

# The steps that share their gains in a first rule.
SEGMENT = 6


def whole_steps(guide: Guide) -> Floats:
    """A rule with no bends does best where a crossing takes a whole number of steps."""
    return np.full(2, 1 / np.round(1 / max(float(guide.ratios[0].mean()), 1e-3)))


def nearer_whole_steps(guide: Guide, ratios: Floats) -> Floats:
    """A rule loses less of what the tree foretells where it has less to bend."""
    return 0.7 * ratios + 0.3 * whole_steps(guide)


def bent_rule(guide: Guide, is_even: bool, attempts: Attempts) -> None:
    if best := attempts.best:
        ratios = guide.ratios_of(guide.best_plan(best.design.values, None, is_even)[0])
        if np.abs(ratios - guide.ratios_of(best.design.shape)).max() > 0.005:
            attempts.at_once(
                replace(best.design, shape=guide.shape(ratios), kind=replace(best.design.kind, bends=True))
            )


def less_bent_rule(guide: Guide, attempts: Attempts) -> None:
    if (best := attempts.best) and best.design.kind.bends:
        ratios = nearer_whole_steps(guide, guide.ratios_of(best.design.shape))
        kind = replace(best.design.kind, shared_steps=SEGMENT // 2)
        attempts.at_once(replace(best.design, shape=guide.shape(np.full(2, ratios.mean())), kind=kind))


def finer_rule(attempts: Attempts) -> None:
    """Share gains across fewer steps, and not at all where one step holds the best rule back."""
    if (best := attempts.best) and best.pressure.size:
        pressing = np.flatnonzero(best.pressure > 0.1 * best.pressure.sum()).tolist()
        kind = (
            best.design.kind.untied_around(pressing, 0)
            if pressing
            else replace(best.design.kind, shared_steps=SEGMENT // 2)
        )
        attempts.at_once(replace(best.design, kind=kind))
