"""Chooses the methods for a problem, and the order and the share of time that they get."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Diagnostic, OptionError
from memgdsl.matrices import Problem, Stage
from memgdsl.robust import affine, conflicts, presolve
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import Generation
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.deterministic import solve_deterministic
from memgdsl.robust.outcome import Options
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.proofs import AffineProver, post_rule
from memgdsl.robust.rule import Rule
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.planning import Planner
from memgdsl.robust.two_stage import TwoStage
from memgdsl.robust.verification import set_of

# An affine program with more entries than this is not tried unless it is asked for.
_AFFORDABLE = 1_000_000
# Sizes from which the exact methods come second: of the recourse, and of a set that moves with the plan.
_LARGE_RECOURSE, _LARGE_MOVING_SET = 1500, 7
# The same, for whole first-stage values together with the rows of the recourse.
_MANY_WHOLE, _MANY_ROWS = 50, 1200
# With more rows than this, the exact methods take minutes even over a few steps of a set that moves.
_WIDE = 400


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
        solve_deterministic(whole, board, deadline)
        return
    causal = needs_causal_rule(problem, options)
    free = Generation(presolve.simplified(whole, deadline, causal=False), board)
    free.may_answer = not causal and options.method in ("auto", "ccg")
    try:
        if options.method == "static":
            _static(problem, whole, board, deadline)
            _bound_briefly(free, deadline)
        elif options.method == "affine":
            _best_affine(problem, whole, free, deadline)
            _bound_briefly(free, deadline)
        elif causal:
            _by_causal_rules(problem, whole, free, deadline)
        else:
            _by_free_recourse(problem, whole, free, deadline)
    finally:
        if board.verdict == "infeasible":
            with suppress(OutOfTime):
                scenarios = [] if free.stage.shaping.size else free.tried[-30:]
                board.diagnostics.append(conflicts.why_infeasible(whole, scenarios, deadline))


def _bound_briefly(free: Generation, deadline: Deadline) -> None:
    """With an answer, a quick bound will do. Without one, find out whether the model has any."""
    with suppress(OutOfTime, Stalled):
        if free.board.proved is not None:
            free.run(deadline.share(0.2), exact=False, rounds=2)
        else:
            free.run(deadline.share(0.5), exact=len(free.stage.recourse) < _LARGE_RECOURSE)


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
            post_rule(problem, Rule.fixed(own.proved.values), "static rule", board, deadline)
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


def _has_hard_master(stage: TwoStage) -> bool:
    return bool(
        stage.first.integer[stage.first.step > 0].sum() >= _MANY_WHOLE and len(stage.limit) >= _MANY_ROWS
    )


def _is_long(stage: TwoStage) -> bool:
    """Whether the problem runs over steps, and is too large for the exact methods to go first."""
    moving = np.unique(stage.uncertain.step[stage.dependent])
    is_large = (
        len(stage.recourse) >= _LARGE_RECOURSE or len(moving) >= _LARGE_MOVING_SET or _has_hard_master(stage)
    )
    return (
        bool(stage.recourse.step.any())
        and _takes_rules(stage)
        and (is_large or (len(moving) > 1 and (len(stage.recourse) > 60 or len(stage.limit) > _WIDE)))
    )


def _by_free_recourse(problem: Problem, whole: Reduced, free: Generation, deadline: Deadline) -> None:
    board, stage, options = free.board, free.stage, free.board.options
    if _by_counterpart(problem, free, deadline):
        return
    is_auto = options.subproblem == "auto"
    if is_auto and options.method == "auto" and _is_long(stage):
        Planner(problem, whole, free, board, False, deadline).run()
        if board.proved is not None and (
            len(stage.recourse) > 150
            or stage.dependent.sum() > 12
            or len(stage.limit) > (_WIDE if stage.shaping.size else _MANY_ROWS)
        ):
            return
    with suppress(OutOfTime, Stalled):
        # An affine rule often proves at once what the subproblem would take long to, so `auto` tries it first.
        free.run(deadline.share(0.4 if is_auto else 0.8), exact=not is_auto)
    if (
        not board.is_done
        and options.method != "ccg"
        and _takes_rules(stage)
        and affine.size(stage, False) <= _AFFORDABLE
    ):
        with suppress(OutOfTime):
            prover, share = AffineProver(problem, free.reduced, board, causal=False), deadline.share(0.6)
            _affine_at_last_whole_values(prover, free, share)
            if board.proved is None and not stage.shaping.size:
                prover.prove(share)
    free.run(deadline)


def _affine_at_last_whole_values(prover: AffineProver, free: Generation, deadline: Deadline) -> None:
    plan, columns = free.last_plan, prover.reduced.problem.columns
    if plan is not None and not free.board.is_done:
        whole = np.flatnonzero(columns.integer & (columns.stage == Stage.FIRST))
        held = presolve.fixed(prover.reduced, whole, np.round(prover.reduced.reduced_values(plan)[whole]))
        replace(prover, reduced=presolve.simplified(held, deadline, prover.causal)).prove(deadline, plan)


def _by_causal_rules(problem: Problem, whole: Reduced, free: Generation, deadline: Deadline) -> None:
    board, stage = free.board, free.stage
    is_long = _is_long(stage)
    if not is_long and stage.shaping.size:
        with suppress(OutOfTime, Stalled):
            free.run(deadline.share(0.2), exact=False)
    if board.verdict is None and _takes_rules(stage) and (is_long or stage.shaping.size):
        Planner(problem, whole, free, board, True, deadline).run()
    if not board.is_done and affine.size(stage, True) <= (
        _AFFORDABLE / 10 if board.proved else 10 * _AFFORDABLE
    ):
        if board.proved is None or not stage.shaping.size:
            _best_affine(problem, whole, free, deadline)
        with suppress(Stalled):
            if not (is_long and stage.shaping.size):
                free.run(deadline, exact=False)
    if board.proved is None:
        board.reason = board.reason or "no causal rule was found"


def _best_affine(problem: Problem, whole: Reduced, free: Generation, deadline: Deadline) -> None:
    board, stage = free.board, free.stage
    prover = AffineProver(problem, presolve.simplified(whole, deadline), board, causal=True)
    if not stage.shaping.size:
        if stage.first.integer.any() and not _has_hard_master(stage):
            # With the whole values that scenarios choose, a linear program often meets the bound.
            with suppress(OutOfTime, Stalled):
                free.run(deadline.share(0.3), exact=False, rounds=10)
            with suppress(OutOfTime):
                _affine_at_last_whole_values(prover, free, deadline.share(0.5))
        if board.is_done:
            return
        found = prover.prove(deadline)
    else:
        with suppress(OutOfTime, Stalled):
            free.run(deadline.share(0.3), exact=False, rounds=200)
        if board.verdict is not None or free.last_plan is None or not _takes_rules(stage):
            board.reason = "no causal affine rule was found"
            return
        found = prover.search_shapes(free.last_plan, deadline, rounds=40)
    if found.status == "unbounded":
        board.verdict = "unbounded"
    elif board.proved is None:
        board.reason = board.reason or "no causal affine rule works in every scenario"
