"""A language for multi-energy microgrids under uncertainty. Start with `load`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from memgdsl.diagnostics import Diagnostic, MemgError, ModelError, OptionError, SolverError

if TYPE_CHECKING:
    from memgdsl.api import Model, load
    from memgdsl.results.result import Result
    from memgdsl.robust.outcome import Progress

__all__ = [
    "Diagnostic",
    "MemgError",
    "Model",
    "ModelError",
    "OptionError",
    "Progress",
    "Result",
    "SolverError",
    "load",
]

# Imported on first use, so that `--help` and the parser start without the numerical libraries.
_HOMES = {"Model": "api", "load": "api", "Result": "results.result", "Progress": "robust.outcome"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'memgdsl' has no attribute {name!r}")
    return getattr(import_module(f"memgdsl.{_HOMES[name]}"), name)
