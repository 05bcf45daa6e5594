"""Runs tasks on the local cores, or on a dask.distributed cluster. A task carries all that it needs."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from memgdsl.diagnostics import MemgError, OptionError, SolverError
from memgdsl.extras import needs_extra

Key = TypeVar("Key")
Value = TypeVar("Value")
Submit = Callable[[Callable[[], Any]], Future[Any]]


def completed(
    tasks: Iterable[tuple[Key, Callable[[], Value]]], jobs: int | None, scheduler: str | None
) -> Iterator[tuple[Key, Value | MemgError]]:
    """Each task's value, or its failure, as it ends. Tasks are drawn only as there is room for them."""
    if jobs is not None and jobs < 1:
        raise OptionError("`--jobs` must be at least 1")
    waiting = iter(tasks)
    first = list(itertools.islice(waiting, 2))
    waiting = itertools.chain(first, waiting)
    if scheduler is None and (jobs == 1 or len(first) < 2):
        yield from ((key, _guarded(task)) for key, task in waiting)
        return
    with _cluster(scheduler) if scheduler else _local(jobs) as (submit, room):
        running: dict[Future[Any], tuple[Key, Callable[[], Value], int]] = {}
        while True:
            for key, task in itertools.islice(waiting, max(0, room() - len(running))):
                running[submit(task)] = (key, task, 1)
            if not running:
                return
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                key, task, tries = running.pop(future)
                error = future.exception()
                # One task that kills its process takes the others in the pool with it.
                if isinstance(error, BrokenExecutor) and tries < 3:
                    running[submit(task)] = (key, task, tries + 1)
                else:
                    yield key, future.result() if error is None else _as_fault(error)


def _guarded(task: Callable[[], Value]) -> Value | MemgError:
    try:
        return task()
    except Exception as error:
        return _as_fault(error)


def _as_fault(error: BaseException) -> MemgError:
    return (
        error
        if isinstance(error, MemgError)
        else SolverError(f"the task failed: {type(error).__name__}: {error}")
    )


@contextmanager
def _local(jobs: int | None) -> Iterator[tuple[Submit, Callable[[], int]]]:
    import loky

    count = jobs or loky.cpu_count()
    # The tasks are already side by side, so the numerical libraries should not be.
    single = {name: os.environ.get(name, "1") for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")}
    try:
        yield lambda task: loky.get_reusable_executor(count, env=single).submit(task), lambda: count + 1
    except BaseException:
        loky.get_reusable_executor(count, env=single).shutdown(wait=False, kill_workers=True)
        raise


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Submit, Callable[[], int]]]:
    with needs_extra("cluster", "`--scheduler`", "here and on the workers"):
        import distributed
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"cannot reach the scheduler at `{address}`: {error}") from None
    with client:
        executor = client.get_executor(pure=False)
        yield executor.submit, lambda: 2 * max(1, sum(client.nthreads().values()))
