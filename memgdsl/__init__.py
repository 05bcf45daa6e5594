"""A language for multi-energy microgrids under uncertainty. Start with `load`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from memgdsl.diagnostics import Diagnostic, MemgError, ModelError, OptionError, SolverError

if TYPE_CHECKING:
    from memgdsl.api import Model, load
    from memgdsl.report.writing import write_report
    from memgdsl.results.control import Controller, OutsideSet
    from memgdsl.results.observations import Dispatch
    from memgdsl.results.result import Result
    from memgdsl.results.saved_run import NotSaved
    from memgdsl.results.store import open_result
    from memgdsl.results.verifying import Verification, verify
    from memgdsl.robust.outcome import Progress
    from memgdsl.studies.evaluation import Evaluation, evaluate
    from memgdsl.studies.sweeping import Sweep, open_sweep, sweep

__all__ = [
    "Controller",
    "Diagnostic",
    "Dispatch",
    "Evaluation",
    "MemgError",
    "Model",
    "ModelError",
    "NotSaved",
    "OptionError",
    "OutsideSet",
    "Progress",
    "Result",
    "SolverError",
    "Sweep",
    "Verification",
    "evaluate",
    "load",
    "open_result",
    "open_sweep",
    "sweep",
    "verify",
    "write_report",
]

# Imported on first use, so that `--help` and the parser start without the numerical libraries.
_HOMES = {
    "api": ("Model", "load"),
    "results.control": ("Controller", "OutsideSet"),
    "results.observations": ("Dispatch",),
    "results.result": ("Result",),
    "results.store": ("open_result",),
    "results.verifying": ("Verification", "verify"),
    "report.writing": ("write_report",),
    "results.saved_run": ("NotSaved",),
    "studies.evaluation": ("Evaluation", "evaluate"),
    "studies.sweeping": ("Sweep", "open_sweep", "sweep"),
    "robust.outcome": ("Progress",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"memgdsl.{home}"), name)
    raise AttributeError(f"module 'memgdsl' has no attribute {name!r}")
