"""Solves a problem with no uncertainty."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust import conflicts
from memgdsl.robust.board import Board
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.outcome import Answer
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Program
from memgdsl.robust.rule import Rule
from memgdsl.robust.scaling import TOLERANCE


def solve_deterministic(whole: Reduced, board: Board, deadline: Deadline) -> None:
    columns, rows, objective = whole.problem.columns, whole.problem.rows, whole.problem.objective
    program = Program(board.options.solver, mip_rel_gap=0.9 * board.wanted_gap)
    own = program.add_columns(len(columns), columns.low, columns.high, objective.cost, columns.integer)
    program.set_offset(objective.constant)
    program.add_rows([(rows.matrix, own)], rows.low, rows.high)
    if resumed := board.proved:
        program.start_from(whole.reduced_values(resumed.values)[whole.source >= 0], own[whole.source >= 0])
    board.iterations += 1
    board.tell("solving")

    def post(value: float, values: Floats) -> None:
        original = whole.original(values)
        board.offer(
            Answer(value * whole.objective_scale, original, "deterministic", True, Rule.fixed(original))
        )

    def post_if_whole(value: float, values: Floats) -> None:
        rounded = np.where(columns.integer, np.round(values), values)
        level = rows.matrix @ rounded
        if (level >= rows.low - TOLERANCE).all() and (level <= rows.high + TOLERANCE).all():
            post(value, rounded)

    program.watch(post_if_whole, lambda bound: board.raise_bound(bound * whole.objective_scale), deadline)
    found = solve_checked(program, deadline)
    if found.status == "infeasible":
        board.verdict = "infeasible"
        board.diagnostics.append(conflicts.why_infeasible(whole, [], deadline))
    elif found.status == "unbounded":
        board.verdict, ray = "unbounded", program.ray(deadline)
        board.diagnostics += [] if ray is None else [conflicts.why_unbounded(columns, ray)]
    else:
        board.raise_bound(found.bound * whole.objective_scale)
        if found.has_values:
            # The checked solution takes the place of the solver's own, but not of a better one that was resumed from.
            is_better = (
                resumed is not None
                and board.sign * resumed.objective < board.sign * found.objective * whole.objective_scale
            )
            board.proved = resumed if is_better else None
            post(found.objective, found.values)
        if found.status == "stopped":
            raise OutOfTime
