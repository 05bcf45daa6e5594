"""Returns freed memory to the system."""

from __future__ import annotations

import ctypes
import sys


def give_back_memory() -> None:
    """glibc keeps what one thread has freed out of the other's reach, which can double a long solve's peak."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
