"""Runs each measurement in a process of its own, so that its peak memory is its own."""

import json
import os
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

MODELS = Path(__file__).resolve().parent.parent / "models"
Figures = dict[str, Any]


def apart(job: Callable[..., Figures], *arguments: Any, timeout: float | None = None) -> Figures:
    command = [sys.executable, sys.argv[0], "--measure", json.dumps([job.__name__, *arguments])]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return {"status": f"not done in {timeout:g} s"}
    return (
        json.loads(done.stdout.splitlines()[-1])
        if done.returncode == 0
        else {"status": "failed: " + done.stderr.strip()[-200:]}
    )


class Peak(threading.Thread):
    """The most memory that this process and its children have held together. Children count on Linux alone."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._sampled = 0

    def run(self) -> None:
        while True:
            pages = 0
            for path in Path("/proc").glob("[0-9]*/stat"):
                with suppress(OSError, IndexError):
                    fields = path.read_text().rpartition(")")[2].split()
                    pages += int(fields[21]) * (str(os.getpid()) in (path.parent.name, fields[1]))
            self._sampled = max(self._sampled, pages * resource.getpagesize())
            time.sleep(0.5)

    @property
    def megabytes(self) -> int:
        return max(self._sampled // 1024, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) // 1024


def answer_if_asked(jobs: dict[str, Any]) -> None:
    if sys.argv[1:2] == ["--measure"]:
        name, *arguments = json.loads(sys.argv[2])
        (peak := Peak()).start()
        print(json.dumps(jobs[name](*arguments) | {"MB": peak.megabytes}), flush=True)
        os._exit(0)


def print_table(columns: list[str], rows: Iterable[Figures]) -> None:
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}", flush=True)
    for row in rows:
        cells = (
            f"{cell:.{6 if cell > 999 else 3}g}"
            if isinstance(cell, float)
            else ""
            if cell is None
            else str(cell)
            for cell in map(row.get, columns)
        )
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
