"""Dense factorisation in place, by SciPy's BLAS and LAPACK for compiled code.

Their usual wrappers copy every block, and hold Python's lock, which stalls the job on the other core.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_blas, cython_lapack

from memgdsl.matrices import Floats

_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str) -> tuple[Callable[..., None], Any]:
    """The function, and the type of its whole numbers, which depends on how SciPy was built."""
    found: Any = LowLevelCallable.from_cython(cython_lapack if name == "dpotrf" else cython_blas, name)
    signature = found.signature
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(",") + 1))
    whole = ctypes.c_int if " int *" in signature else ctypes.c_int64
    return prototype(_address_in(found.function, signature.encode())), whole


def _call(name: str, options: str, *arguments: int | float | Floats) -> int:
    """A matrix is passed with the distance between its columns. Gives the last number, where LAPACK notes a failure."""
    function, whole = _routine(name)
    passed: list[Any] = [letter.encode() for letter in options]
    last = whole(0)
    for one in arguments:
        if not isinstance(one, np.ndarray):
            last = ctypes.c_double(one) if isinstance(one, float) else whole(one)
            passed.append(ctypes.byref(last))
            continue
        assert one.dtype == float and (len(one) < 2 or one.strides[0] == one.itemsize)
        passed.append(one.ctypes.data)
        if one.ndim == 2:
            passed.append(ctypes.byref(whole(max(one.strides[1] // one.itemsize, len(one)))))
    function(*passed)
    return int(last.value)


def cholesky(square: Floats) -> bool:
    """Turn a lower triangle into its factor, unless it is not positive definite. Blocks here are stored by columns."""
    return not _call("dpotrf", "L", len(square), square, 0)


def eliminate(factor: Floats, below: Floats, rest: Floats) -> None:
    """Given the factor of a leading block: make the block below it part of the factor, and update the rest."""
    height, count = below.shape
    _call("dtrsm", "RLTN", height, count, 1.0, factor, below)
    _call("dsyrk", "LN", height, count, -1.0, below, 1.0, rest)


def solve_packed(factor: Floats, values: Floats, is_transposed: bool) -> None:
    """With a lower triangle whose columns stand end to end."""
    _call("dtpsv", "LTN" if is_transposed else "LNN", len(values), factor, values, 1)
