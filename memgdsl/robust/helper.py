"""Runs a generator in a second process.

Two threads that both make many short calls to NumPy pass Python's lock to and fro, and each takes twice as long.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Any, TypeVar

import numpy as np

Item = TypeVar("Item")
# The helper must find the same modules as its parent, wherever that found them.
_START = "import sys; sys.path[:] = sys.argv[1:]; from memgdsl.robust.helper import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class HelperEnded(Exception):
    """The second process has been killed, as the system does when memory runs out."""


class Helper:
    """Where no process is wanted, or none can be started, the work is done in this one."""

    def __init__(self, is_wanted: bool) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        if not is_wanted or not sys.executable or getattr(sys, "frozen", False):
            return
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
                # An interrupt from the keyboard is for the parent to handle.
                start_new_session=True,
            )
            self._answer(None)
        except (OSError, HelperEnded):
            self.close()

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:
                process.kill()

    def items(self, produce: Callable[..., Iterator[Item]], *arguments: Any) -> Iterator[Item]:
        """Each is made when it is asked for. A later call ends this one."""
        if self._process is None:
            yield from produce(*arguments)
            return
        request: object = produce, arguments
        del arguments
        while answer := self._answer(request):
            request = None
            if isinstance(answer, Exception):
                raise answer
            yield answer[0]

    def _answer(self, request: object) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            _send(request, self._process.stdin)
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as failure:
            raise HelperEnded from failure


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    """Until the parent closes the pipe or ends."""
    answers, items = os.fdopen(os.dup(1), "wb"), iter(list[object]())
    os.dup2(2, 1)
    with suppress(EOFError, OSError), np.errstate(all="ignore"):
        while True:
            if request := pickle.load(sys.stdin.buffer):
                items = request[0](*request[1])
                del request
            try:
                answer: object = (next(items),)
            except StopIteration:
                answer = ()
            except Exception as failure:
                answer = failure
            _send(answer, answers)
