"""Turns a set that depends on the first stage into a fixed one, by holding its shape.

Each dependent block is covered by `base + span * ξ`, where ξ lies in the block as it is for one chosen plan,
moved and scaled to a width of one. The base and the span join the first stage, with rows that keep the true
set inside the cover. So whatever is robust here is robust for the original set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Matrix,
    Rows,
    beside,
    diagonal,
    empty,
    entries,
    filled,
    greatest_by,
    picking,
    widened,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import TwoStage


@dataclass(frozen=True, eq=False)
class Shaped:
    stage: TwoStage
    # For each uncertain column, its base and its span among the first-stage columns, or -1.
    base: Ints
    span: Ints
    plan_size: int
    inner: Polytope

    def unshaped(
        self, plan: Floats, constant: Floats, gains: Matrix, watched: Ints, knot: Floats, deadline: Deadline
    ) -> tuple[Floats, Floats, Matrix, Ints, Floats]:
        """A rule in the original uncertain columns, from one in ξ."""
        is_moved = self.span[watched] >= 0
        base, span = (
            np.where(is_moved, plan[self.base[watched]], 0),
            np.where(is_moved, plan[self.span[watched]], 1),
        )
        is_point = span < 1e-9
        # A block that has shrunk to a point is served by the rule's answer at any one ξ.
        anywhere = np.maximum(self.inner.furthest(np.zeros(len(self.base)), deadline)[watched], knot)
        slope = np.where(is_point, 0, 1 / np.where(is_point, 1, span))
        constant = constant + gains @ np.where(is_point, anywhere, -base * slope)
        return (
            plan[: self.plan_size],
            constant,
            Matrix(gains @ diagonal(slope)),
            watched,
            base + np.where(is_point, 1, span) * knot,
        )


def shaped(stage: TwoStage, plan: Floats, deadline: Deadline) -> Shaped:
    """No dependent column may be a factor of a product, unless it is whole."""
    scenarios, count, size = stage.set_at(plan), len(stage.uncertain), len(stage.first)
    box = scenarios.boxed(deadline).columns
    moving = np.flatnonzero(stage.dependent & ~np.isin(scenarios.block, scenarios.block[box.integer]))
    block = np.unique(scenarios.block[moving], return_inverse=True)[1]
    track = np.unique(np.column_stack([block, box.track[moving]]), axis=0, return_inverse=True)[1].ravel()
    tracks, blocks = int(track.max(initial=-1)) + 1, int(block.max(initial=-1)) + 1
    origin, width = np.zeros(count), np.ones(count)
    origin[moving] = -greatest_by(track, -box.low[moving], tracks, -np.inf)[track]
    width[moving] = greatest_by(block, (box.high - origin)[moving], blocks, 1e-6)[block]
    base, span = np.full(count, -1), np.full(count, -1)
    base[moving], span[moving] = size + track, size + tracks + block
    # One scenario joins the first stage too, so that no plan escapes by emptying its set.
    witness = np.flatnonzero(stage.dependent)
    total = size + tracks + blocks + len(witness)
    own = np.flatnonzero(filled(stage.set_uncertain[:, witness]))
    held = beside([widened(stage.set_first[own], total - len(witness)), stage.set_uncertain[own][:, witness]])
    occupied = Rows(
        held, np.full(len(own), -np.inf), stage.set_limit[own], own < 0, lambda _: Label("occupied")
    )
    to_base = Matrix(picking(moving, count).T @ picking(base[moving], total))

    matrix, on_plan, limit = _tightest_rows(stage, plan)
    member = matrix.indices[matrix.indptr[:-1]]
    inner_limit = (limit - on_plan @ plan - matrix @ origin) / width[member]
    scales = np.flatnonzero(span[member] >= 0)
    on_span = picking(scales, len(limit)).T @ picking(span[member[scales]], total, inner_limit[scales])
    covering = Matrix(widened(on_plan, total) + matrix @ to_base + on_span)
    floor = limit - np.where(span[member] < 0, inner_limit, 0)
    cover = Rows(covering, floor, floor + np.inf, floor > np.inf, lambda _: Label("cover"))
    inner = replace(
        box,
        low=(box.low - origin) / width,
        high=(box.high - origin) / width,
        nominal=(box.nominal - origin) / width,
    )
    stays = diagonal(1.0 * (span < 0))
    fixed = replace(
        stage,
        first=_with_covers(stage.first, tracks, blocks, stage.uncertain.take(witness)),
        uncertain=inner,
        cost=np.pad(stage.cost, (0, total - size)),
        first_rows=stage.first_rows.followed_by(
            _distinct(cover.take(np.flatnonzero(stage.dependent[member])))
        ).followed_by(occupied),
        set_uncertain=matrix,
        set_first=empty(len(limit), total),
        set_limit=inner_limit,
        set_label=lambda _: Label("set"),
        on_first=Matrix(widened(stage.on_first, total) + stage.on_uncertain @ to_base),
        on_uncertain=Matrix(stage.on_uncertain @ stays),
        on_products=beside([stage.on_products, stage.on_uncertain[:, moving]]),
        factors=np.vstack([stage.factors, np.column_stack([moving, span[moving]])]),
    )
    return Shaped(fixed, base, span, size, fixed.set_at(np.zeros(total)).boxed(deadline))


def _tightest_rows(stage: TwoStage, plan: Floats) -> tuple[Matrix, Matrix, Floats]:
    """The set's rows and the bounds of its dependent columns. Of parallel ones, only the tightest at the plan."""
    matrix, on_plan, limit = stage.set_with_bounds(stage.dependent)
    row, _, value = entries(matrix)
    shrink = diagonal(1 / greatest_by(row, np.abs(value), len(limit), 0))
    matrix, on_plan, limit = Matrix(shrink @ matrix), Matrix(shrink @ on_plan), shrink @ limit
    direction = np.round(matrix @ np.random.default_rng(0).uniform(1, 2, (matrix.shape[1], 2)), 10)
    order = np.argsort(limit - on_plan @ plan, kind="stable")
    kept = np.sort(order[np.unique(direction[order], axis=0, return_index=True)[1]])
    return matrix[kept], on_plan[kept], limit[kept]


def _distinct(rows: Rows) -> Rows:
    mark = np.column_stack(
        [rows.matrix @ np.random.default_rng(0).uniform(1, 2, (rows.matrix.shape[1], 2)), rows.low]
    )
    return rows.take(np.sort(np.unique(np.round(mark, 10), axis=0, return_index=True)[1]))


def _with_covers(first: Columns, bases: int, spans: int, witness: Columns) -> Columns:
    extra = bases + spans
    low = np.concatenate([np.full(bases, -np.inf), np.zeros(spans), witness.low])
    high = np.concatenate([np.full(extra, np.inf), witness.high])
    return first.with_decisions(
        low, high, np.concatenate([np.zeros(extra, dtype=bool), witness.integer]), lambda _: Label("cover")
    )
