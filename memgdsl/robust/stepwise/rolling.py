"""Chooses whole values for a long horizon one window at a time.

Each window keeps the earlier choices, and tries for a set as large as all the earlier windows managed. This
is a heuristic: only the rule that is later solved over the whole horizon proves anything.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, Stage, diagonal, entries, greatest_by
from memgdsl.robust import presolve
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.diving import Dive
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.ladder import SEGMENT, Attempt, Ladder
from memgdsl.robust.stepwise.timeline import classes, marks

_ADVANCE = 2 * SEGMENT
# A window cannot tell what later ones need of a store, so it gets this share of the room.
_STORE_SHARE = 0.4
_NODES = 14


def whole_values(ladder: Ladder, shape: Floats, target: Floats, deadline: Deadline) -> Floats | None:
    """`target` is a plan whose set is as large as can be hoped for. All three vectors are in the original columns."""
    columns, values, reached = ladder.enveloped.problem.columns, target.copy(), -np.inf
    is_whole = columns.integer & (columns.stage != Stage.UNCERTAIN)
    for start in range(1, ladder.last + 1, _ADVANCE):
        ladder.board.tell(f"choosing the whole values from step {start}")
        for store_share in (_STORE_SHARE, 1.0):
            attempt = Attempt(
                _window(ladder, values, start, store_share, deadline),
                shape,
                RuleKind(shared_steps=SEGMENT),
                ladder.known_rows,
                deadline,
            )
            overshoot = _keep_within(attempt, values)
            found = _best_in_window(attempt, values, start, reached, ladder, deadline)
            if found.has_values:
                break
        else:
            return None
        attempt.rules.remember_rows()
        chosen, reached = attempt.values(found), found.objective
        fits = bool((found.values[overshoot] < 1e-6).all())
        is_new = (is_whole & (columns.step >= start)) | (
            (columns.stage == Stage.FIRST) & (columns.step == 0) & fits
        )
        values[is_new] = chosen[is_new]
    return values


def _best_in_window(
    attempt: Attempt, values: Floats, start: int, reached: float, ladder: Ladder, deadline: Deadline
) -> Solution:
    segment = np.clip((np.arange(ladder.last + 1) - start) // SEGMENT, -1, _ADVANCE // SEGMENT - 1)
    dive, best = Dive.with_runs(attempt.rules, segment), Solution("stopped")
    if start > 1:
        # Most often the last choice still does as well as any window has.
        columns = ladder.reduced.problem.columns
        own = ladder.whole[columns.step[ladder.whole] == start - 1]
        latest = dict(
            zip(
                columns.track[own].tolist(),
                np.round(ladder.reduced.reduced_values(values)[own]).tolist(),
                strict=True,
            )
        )
        kept = np.clip([latest.get(track, 0.0) for track in dive.tracks.tolist()], dive.low, dive.high)
        best = dive.at(kept, kept, deadline)
        if best.objective <= reached + 0.005 * abs(reached):
            return best
    return dive.search(best, _NODES, 0.01, deadline)


def _window(ladder: Ladder, values: Floats, start: int, store_share: float, deadline: Deadline) -> Reduced:
    reduced = ladder.reduced
    columns, rows, known = reduced.problem.columns, reduced.problem.rows, reduced.reduced_values(values)
    first, last = max(2, start - SEGMENT), start + _ADVANCE + SEGMENT - 1
    is_first = columns.stage == Stage.FIRST
    is_outside = (columns.step > last) | (
        (columns.step > 0) & (columns.step < np.where(is_first, first - 3 * SEGMENT, first))
    )
    kept = rows.take(np.flatnonzero(abs(rows.matrix) @ is_outside == 0))
    is_store = np.isin(reduced.source, ladder.enveloped.carried) | (
        reduced.source >= len(ladder.problem.columns)
    )
    margin = np.where(
        is_store, np.nan_to_num((1 - store_share) / 2 * (columns.high - columns.low), posinf=0), 0
    )
    narrowed = replace(columns, low=columns.low + margin, high=columns.high - margin)
    window = replace(reduced, problem=replace(reduced.problem, columns=narrowed, rows=kept))
    is_settled = np.isin(np.arange(len(columns)), ladder.whole) & (columns.step < start) & (start > 1)
    gone = np.flatnonzero((is_outside | is_settled) & (columns.stage != Stage.PRODUCT))
    held = np.clip(np.where(columns.integer, np.round(known), known), columns.low, columns.high)
    return presolve.simplified(presolve.fixed(window, gone, held[gone]), deadline, across_steps=False)


def _keep_within(attempt: Attempt, target: Floats) -> Ints:
    """Charge for each level of the set that passes the target's, and give the columns that say by how much."""
    columns, rows, program = (
        attempt.reduced.problem.columns,
        attempt.reduced.problem.rows,
        attempt.rules.program,
    )
    row, column, value = entries(rows.matrix)
    is_level = rows.shapes_set & (np.bincount(row, columns.stage[column] == Stage.UNCERTAIN, len(rows)) == 1)
    size = greatest_by(row, np.abs(value), len(rows), 1e-300) * np.where(np.isfinite(rows.high), 1, -1)
    matrix = Matrix(rows.matrix.multiply(1 / size[:, None]).multiply(columns.stage == Stage.FIRST))[
        np.flatnonzero(is_level)
    ]
    matrix = matrix[classes(marks(matrix))[0]]
    first, price = columns.of(Stage.FIRST), 2 * float(np.abs(attempt.reduced.problem.objective.cost).sum())
    overshoot = program.add_columns(matrix.shape[0], 0, np.inf, price)
    parts = [
        (matrix[:, first], attempt.rules.plan[: len(first)]),
        (diagonal(np.ones(len(overshoot))), overshoot),
    ]
    program.add_rows(parts, low=matrix @ attempt.reduced.reduced_values(target))
    return overshoot
