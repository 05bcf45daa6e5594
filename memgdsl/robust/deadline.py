"""Wall time, shared by every part of a solve."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np


class OutOfTime(Exception):
    """The time for this part of the solve is used up, or the user has interrupted it."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf
    cancelled: threading.Event = field(default_factory=threading.Event)
    outer: Deadline | None = None

    @staticmethod
    def after(seconds: float) -> Deadline:
        return Deadline(time.monotonic() + seconds)

    @property
    def is_cancelled(self) -> bool:
        return self.cancelled.is_set() or (self.outer is not None and self.outer.is_cancelled)

    @property
    def remaining(self) -> float:
        return 0.0 if self.is_cancelled else max(0.0, self.end - time.monotonic())

    def share(self, fraction: float) -> Deadline:
        """A deadline that leaves the rest of the time for later work."""
        return replace(self, end=time.monotonic() + fraction * self.remaining)

    def inner(self) -> Deadline:
        """The same, for work that may also be cancelled by itself."""
        return Deadline(self.end, outer=self)

    def check(self) -> None:
        if not self.remaining:
            raise OutOfTime


def side_by_side(one: Callable[[], object], other: Callable[[], object]) -> None:
    """Run two jobs on two cores, which the solver allows by releasing Python's lock, and wait for both."""
    failures: list[BaseException] = []

    def guarded(job: Callable[[], object]) -> None:
        try:
            with np.errstate(all="ignore"):
                job()
        except BaseException as failure:
            failures.append(failure)

    helper = threading.Thread(target=guarded, args=(other,), name="memgdsl helper", daemon=True)
    helper.start()
    guarded(one)
    helper.join()
    if failures:
        raise min(failures, key=lambda failure: isinstance(failure, OutOfTime))
