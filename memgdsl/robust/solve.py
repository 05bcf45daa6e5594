"""The back end's entry point. It returns on time, and on Ctrl-C, with the best that is known."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memgdsl.diagnostics import Diagnostic, OptionError, listed
from memgdsl.matrices import Problem, Stage, entries, greatest_by
from memgdsl.robust import presolve, strategy
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.outcome import METHODS, SUBPROBLEMS, Options, Outcome, Progress, State
from memgdsl.robust.scaling import TOLERANCE
from memgdsl.robust.separation import Stalled

DEFAULT_GAP = 1e-4
DEFAULT_GAP_FOR_DEPENDENT_SETS = 1e-2
# The work may run this far past the time limit before it is left behind.
_GRACE_SECONDS = 2.5
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
INTERRUPTED, TIME_UP = "it was interrupted", "the time is up"


def solve(
    problem: Problem,
    options: Options,
    listener: Callable[[Progress], None] | None = None,
    start: State | None = None,
    keep: Callable[[State], None] | None = None,
) -> Outcome:
    """It goes on from `start`, and hands its state to `keep` now and then, and at the end if it is cut short."""
    check_options(options)
    deadline = Deadline.after(options.time_limit)
    usual = DEFAULT_GAP_FOR_DEPENDENT_SETS if set_depends_on_decisions(problem) else DEFAULT_GAP
    board = Board(
        options, problem.objective.sign, usual if options.gap is None else options.gap, listener=listener
    )
    if start is not None:
        board.restore(start)
    failures: list[BaseException] = []
    finished = threading.Event()

    def work() -> None:
        try:
            with np.errstate(all="ignore"):
                timed = with_decision_steps(problem)
                whole = presolve.prepared(timed)
                board.negligible = 2 * TOLERANCE * abs(whole.objective_scale)
                if not board.is_done:
                    strategy.run(timed, whole, board, deadline)
        except Stalled:
            board.reason = "rounding errors keep the gap from closing"
        except BaseException as failure:
            failures.append(failure)
        finally:
            finished.set()

    # A solver cannot be interrupted from Python while it runs, so it runs beside the thread that listens.
    threading.Thread(target=work, name="memgdsl solve", daemon=True).start()
    try:
        _wait(finished, deadline, board, keep)
        cut_short = TIME_UP if failures or not deadline.remaining else None
    except KeyboardInterrupt:
        cut_short = INTERRUPTED
    finally:
        deadline.cancelled.set()
        board.listener = None
    if keep and cut_short and not board.is_done:
        keep(board.state())
    if failures and not isinstance(failures[0], OutOfTime):
        raise failures[0]
    return board.outcome(cut_short)


def _wait(
    finished: threading.Event, deadline: Deadline, board: Board, keep: Callable[[State], None] | None
) -> None:
    kept, due = None, time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
    while not finished.wait(0.2) and (now := time.monotonic()) < deadline.end + _GRACE_SECONDS:
        mark = (id(board.proved), board.bound, board.iterations, len(board.notes))
        if keep and now >= due and mark != kept:
            keep(board.state())
            kept, due = mark, now + max(_SECONDS_BETWEEN_CHECKPOINTS, 20 * (time.monotonic() - now))


def check_options(options: Options) -> None:
    for name, value, choices in (
        ("method", options.method, METHODS),
        ("subproblem", options.subproblem, SUBPROBLEMS),
    ):
        if value not in choices:
            raise OptionError(
                Diagnostic(f"`{value}` is not a {name}", hint=f"choose one of {listed(choices)}")
            )
    if options.gap is not None and not 0 <= options.gap < 1:
        raise OptionError(
            Diagnostic("the gap must be at least 0 and less than 1", hint="write `0.01` or `1%`")
        )
    if not options.time_limit >= 0:
        raise OptionError("the time limit cannot be negative")
    if options.solver != "highs":
        from memgdsl.robust.other_solvers import check_available

        check_available(options.solver)


def set_depends_on_decisions(problem: Problem) -> bool:
    shaping, stage = abs(problem.rows.matrix[np.flatnonzero(problem.rows.shapes_set)]), problem.columns.stage
    return bool(((shaping @ (stage == Stage.FIRST) > 0) & (shaping @ (stage == Stage.UNCERTAIN) > 0)).any())


def with_decision_steps(problem: Problem) -> Problem:
    """Give each timeless recourse column the first step at which one of its rows is complete."""
    columns = problem.columns
    row, column, _ = entries(problem.rows.matrix)
    last = int(columns.step.max(initial=0))
    complete = greatest_by(
        row, columns.step[column] * (columns.stage[column] != Stage.FIRST), len(problem.rows), 0
    )
    due = -greatest_by(column, -np.where(complete[row] > 0, complete[row], last), len(columns), -last)
    is_timeless = (columns.stage == Stage.RECOURSE) & (columns.step == 0)
    return replace(
        problem, columns=replace(columns, step=np.where(is_timeless, due, columns.step).astype(np.int64))
    )
