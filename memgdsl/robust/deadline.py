"""Wall time, shared by every part of a solve."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import dataclass, field, replace


class OutOfTime(Exception):
    """The time for this part of the solve is used up, or the user has interrupted it."""


@dataclass(frozen=True)
class Deadline:
    end: float = math.inf
    cancelled: threading.Event = field(default_factory=threading.Event)

    @staticmethod
    def after(seconds: float) -> Deadline:
        return Deadline(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return 0.0 if self.cancelled.is_set() else max(0.0, self.end - time.monotonic())

    def share(self, fraction: float) -> Deadline:
        """A deadline that leaves the rest of the time for later work."""
        return replace(self, end=time.monotonic() + fraction * self.remaining)

    def check(self) -> None:
        if not self.remaining:
            raise OutOfTime
