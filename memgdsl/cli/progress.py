"""Shows a solve's progress on standard error: live in a terminal, and as a few lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Display

from memgdsl.results.words import number, percent
from memgdsl.robust.outcome import Progress

_SECONDS_BETWEEN_LINES = 2.0


def _figures(progress: Progress) -> str:
    return (
        f"proved {number(progress.objective)}   bound {number(progress.bound)}   gap {percent(progress.gap)}"
    )


@contextmanager
def live_progress() -> Iterator[Callable[[Progress], None]]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Log()
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Display(*columns, console=console, transient=True) as display:
        task = display.add_task("starting", total=None)
        yield lambda progress: display.update(task, description=f"{_figures(progress)}   {progress.activity}")


@contextmanager
def counted(things: str) -> Iterator[Callable[[int, int], None]]:
    console, latest = Console(stderr=True), -_SECONDS_BETWEEN_LINES

    def log(done: int, total: int) -> None:
        nonlocal latest
        if done == total or time.monotonic() >= latest + _SECONDS_BETWEEN_LINES:
            latest = time.monotonic()
            print(f"{done} of {total} {things}", file=sys.stderr, flush=True)

    if not console.is_terminal:
        yield log
        return
    with Display(
        SpinnerColumn(),
        TimeElapsedColumn(),
        BarColumn(),
        MofNCompleteColumn(),
        things,
        console=console,
        transient=True,
    ) as display:
        task = display.add_task("", total=None)
        yield lambda done, total: display.update(task, completed=done, total=total)


class _Log:
    def __init__(self) -> None:
        self._figures, self._seconds = "", 0.0

    def __call__(self, progress: Progress) -> None:
        figures = _figures(progress)
        if figures != self._figures and progress.seconds >= self._seconds + _SECONDS_BETWEEN_LINES:
            self._figures, self._seconds = figures, progress.seconds
            print(f"{progress.seconds:6.1f} s   {figures}   {progress.activity}", file=sys.stderr, flush=True)
