"""A solve that keeps checkpoints in a folder, and ends by saving its result there."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from memgdsl.diagnostics import OptionError
from memgdsl.lowering.compiled import Compiled
from memgdsl.results.building import build_result, saved_inputs
from memgdsl.results.checkpoint import CHECKPOINT, fingerprint, read_checkpoint, write_checkpoint
from memgdsl.results.result import Result
from memgdsl.results.store import check_may_write, is_result, open_result
from memgdsl.robust.outcome import Options, Progress, State
from memgdsl.robust.solve import INTERRUPTED, TIME_UP, solve


class NotSaved(OptionError):
    """The solve ended, but its result could not be written. `result` holds it."""

    result: Result


def solve_into(
    folder: Path,
    compiled: Compiled,
    options: Options,
    resume: bool,
    progress: Callable[[Progress], None] | None,
) -> Result:
    check_may_write(folder)
    digests = fingerprint(saved_inputs(compiled), options)
    start = read_checkpoint(folder, digests, compiled.problem) if resume else None

    def keep(state: State) -> None:
        # A full disk should cost a checkpoint, and not the solve.
        with suppress(OptionError):
            write_checkpoint(folder, state, digests)

    result = build_result(compiled, solve(compiled.problem, options, progress, start, keep))
    is_cut_short = result.reason in (INTERRUPTED, TIME_UP)
    try:
        if is_cut_short and not result.values and is_result(folder) and open_result(folder).values:
            raise OptionError(f"this run has no answer, so the earlier result in `{folder}` is left as it is")
        result.save(folder)
    except OptionError as error:
        failure = NotSaved(*error.diagnostics)
        failure.result = result
        raise failure from None
    if not is_cut_short:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return result
