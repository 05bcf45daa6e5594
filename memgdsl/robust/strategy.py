"""Chooses the methods for a problem, and the order and the share of time that they get."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Diagnostic, OptionError
from memgdsl.matrices import Problem, Stage, empty
from memgdsl.robust import affine, conflicts, presolve
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.outcome import Answer, Options
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Program
from memgdsl.robust.proofs import AFFORDABLE, AffineProver, post_rule
from memgdsl.robust.rule import Rule
from memgdsl.robust.separation import Stalled
from memgdsl.robust.two_stage import TwoStage
from memgdsl.robust.verification import set_of


def needs_causal_rule(problem: Problem, options: Options) -> bool:
    """Whether free recourse, which sees the whole scenario at once, would know too much."""
    columns = problem.columns
    delayed = np.flatnonzero(columns.delay > 0)
    is_needed = bool(delayed.size) or (
        options.causal and bool(columns.step[columns.of(Stage.UNCERTAIN)].any())
    )
    if is_needed and options.method != "static" and (options.method == "ccg" or options.subproblem != "auto"):
        named = "`--method ccg`" if options.method == "ccg" else f"`--subproblem {options.subproblem}`"
        hint = "use `--method auto` or `--method affine`"
        if delayed.size:
            label = columns.label(int(delayed[0]))
            raise OptionError(
                Diagnostic(
                    f"{named} lets `{label.name}` see the whole scenario, which ignores its `delay`",
                    label.span,
                    hint,
                )
            )
        raise OptionError(
            Diagnostic(
                f"{named} lets the recourse see later steps, so it cannot give a `--causal` proof", hint=hint
            )
        )
    return is_needed


def check_set(problem: Problem, deadline: Deadline) -> None:
    """Refuse a set that is empty or unbounded."""
    if problem.rows.shapes_set.any() or problem.columns.of(Stage.UNCERTAIN).size:
        set_of(problem, conflicts.occupied_set(problem, deadline)).boxed(deadline)


def run(problem: Problem, whole: Reduced, board: Board, deadline: Deadline) -> None:
    options = board.options
    check_set(whole.problem, deadline)
    if not problem.columns.of(Stage.UNCERTAIN).size:
        _deterministic(whole, board, deadline)
        return
    causal = needs_causal_rule(problem, options) or options.method in ("affine", "static")
    free = Generation(presolve.simplified(whole, deadline, causal=False), board)
    free.may_answer = not causal
    try:
        if options.method == "static":
            _static(problem, whole, board, deadline)
            free.run(deadline.share(0.2), exact=False, rounds=2 if board.proved else np.inf)
        elif causal:
            _by_causal_rule(problem, whole, free, deadline)
        else:
            _by_free_recourse(problem, free, deadline)
    finally:
        if board.verdict == "infeasible":
            with suppress(OutOfTime):
                scenarios = [] if free.stage.shaping.size else free.tried[-30:]
                board.diagnostics.append(conflicts.why_infeasible(whole, scenarios, deadline))


def _deterministic(whole: Reduced, board: Board, deadline: Deadline) -> None:
    columns, rows, objective = whole.problem.columns, whole.problem.rows, whole.problem.objective
    program = Program(board.options.solver, mip_rel_gap=0.5 * board.wanted_gap)
    own = program.add_columns(len(columns), columns.low, columns.high, objective.cost, columns.integer)
    program.set_offset(objective.constant)
    program.add_rows([(rows.matrix, own)], rows.low, rows.high)
    board.iterations += 1
    board.tell("solving")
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
            values, nothing = whole.original(found.values), np.zeros(0)
            rule = Rule(values, empty(len(values), 0), nothing.astype(np.int64), nothing)
            board.offer(Answer(found.objective * whole.objective_scale, values, "deterministic", True, rule))
        if found.status == "stopped":
            raise OutOfTime


def _static(problem: Problem, whole: Reduced, board: Board, deadline: Deadline) -> None:
    columns = whole.problem.columns
    stage = np.where(columns.stage == Stage.RECOURSE, int(Stage.FIRST), columns.stage)
    rigid = presolve.simplified(
        replace(whole, problem=replace(whole.problem, columns=replace(columns, stage=stage))), deadline
    )
    # The bound and any infeasibility found here hold for static recourse only, so they stay on a board of their own.
    own = Board(board.options, board.sign, board.wanted_gap, board.negligible)
    generation = Generation(rigid, own)
    try:
        if not _by_counterpart(problem, generation, deadline):
            generation.run(deadline)
    finally:
        board.iterations += own.iterations
        if own.proved is not None:
            nothing = np.zeros(0)
            rule = Rule(own.proved.values, empty(len(problem.columns), 0), nothing.astype(np.int64), nothing)
            post_rule(problem, rule, "static rule", board, deadline)
    if own.verdict == "unbounded":
        board.verdict, board.diagnostics = own.verdict, own.diagnostics
    elif own.verdict == "infeasible":
        board.reason = "no static recourse works in every scenario"


def _by_counterpart(problem: Problem, generation: Generation, deadline: Deadline) -> bool:
    """With no recourse and a fixed set, one program is exact."""
    stage, board = generation.stage, generation.board
    if (
        len(stage.recourse)
        or stage.shaping.size
        or not stage.set_at(np.zeros(len(stage.first))).has_whole_vertices
    ):
        return False
    board.iterations += 1
    found = AffineProver(problem, generation.reduced, board, causal=False).prove(deadline)
    if found.has_values:
        board.raise_bound(found.bound * generation.reduced.objective_scale)
    return board.is_done


def _takes_rules(stage: TwoStage) -> bool:
    return not (stage.dependent[stage.factors[:, 0]] & ~stage.uncertain.integer[stage.factors[:, 0]]).any()


def _by_free_recourse(problem: Problem, free: Generation, deadline: Deadline) -> None:
    board, stage = free.board, free.stage
    if _by_counterpart(problem, free, deadline):
        return
    is_auto = board.options.subproblem == "auto"
    with suppress(OutOfTime, Stalled):
        # An affine rule often proves at once what the subproblem would take long to, so `auto` tries it first.
        free.run(deadline.share(0.4 if is_auto else 0.8), exact=not is_auto)
    if (
        not board.is_done
        and affine.size(stage, False) <= AFFORDABLE
        and _takes_rules(stage)
        and board.options.method != "ccg"
    ):
        with suppress(OutOfTime):
            if not stage.shaping.size or free.plan is not None:
                prover = AffineProver(problem, free.reduced, board, causal=False)
                prover.prove(deadline.share(0.6), free.plan if stage.shaping.size else None)
    free.run(deadline)


def _by_causal_rule(problem: Problem, whole: Reduced, free: Generation, deadline: Deadline) -> None:
    board, stage = free.board, free.stage
    prover = AffineProver(problem, presolve.simplified(whole, deadline), board, causal=True)
    if not stage.shaping.size:
        found = prover.prove(deadline)
    else:
        with suppress(OutOfTime, Stalled):
            free.run(deadline.share(0.3), exact=False)
        if board.verdict is not None or free.plan is None or not _takes_rules(stage):
            board.reason = "no causal rule was found"
            return
        found = prover.search_shapes(_same_plan(free, prover.reduced), deadline, rounds=40)
    if found.status == "unbounded":
        board.verdict = "unbounded"
    elif board.proved is None:
        board.reason = board.reason or "no causal affine rule works in every scenario"
    is_brief = board.options.method == "affine" and board.proved is not None
    with suppress(OutOfTime):
        free.run(deadline.share(0.5), exact=False, rounds=2 if is_brief else np.inf)


def _same_plan(free: Generation, reduced: Reduced) -> np.typing.NDArray[np.float64]:
    """The last plan of one reduction of a problem, in the columns of another."""
    assert free.plan is not None
    by_source = np.zeros(free.reduced.restore.shape[0] + 1)
    by_source[free.reduced.source[free.reduced.problem.columns.of(Stage.FIRST)]] = free.plan
    return by_source[reduced.source[reduced.problem.columns.of(Stage.FIRST)]]
