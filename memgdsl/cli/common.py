"""The options and the ways of reporting that the commands share."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from memgdsl.diagnostics import Diagnostic, MemgError

if TYPE_CHECKING:
    from memgdsl.api import Model

FAULT = 2
EXIT_CODES = {"optimal": 0, "robust": 0, "infeasible": 3, "unbounded": 3, "unproved": 4, "stopped": 4}

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A .memg file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help='Replace a parameter, as in "horizon=4 h". Repeatable.'),
]
ResultFolder = Annotated[Path, typer.Argument(metavar="RESULT", help="A folder that `run --out` wrote.")]
Case = Annotated[str | None, typer.Option(metavar="NAME", help="Apply one of the model's case blocks.")]
Nominal = Annotated[bool, typer.Option("--nominal", help="Hold uncertain values at their forecasts.")]
Folders = Annotated[
    list[Path] | None, typer.Option("--path", metavar="DIR", help="Add a library folder. Repeatable.")
]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Subproblem = Annotated[
    str, typer.Option(metavar="auto|kkt|dual", help="The exact reformulation of the worst-case search.")
]
Method = Annotated[
    str,
    typer.Option(
        metavar="auto|ccg|affine|static", help="Free recourse, the best causal affine rule, or none."
    ),
]
Causal = Annotated[
    bool, typer.Option("--causal", help="Accept only a proof by a rule that needs no later step.")
]
Gap = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE",
        help="Stop this near the bound. Default: 1e-4, or 1% where the set depends on decisions.",
    ),
]
TimeLimit = Annotated[float, typer.Option(metavar="SECONDS", help="Then return the best answer so far.")]
Solver = Annotated[str, typer.Option(metavar="NAME", help="highs, or any other that linopy finds.")]
Jobs = Annotated[int | None, typer.Option(metavar="N", help="Processes to use. Default: one for each core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed cluster.")
]


def print_json(content: Any) -> None:
    print(json.dumps(content, allow_nan=False))


def tell(diagnostics: tuple[Diagnostic, ...]) -> None:
    for diagnostic in diagnostics:
        print(diagnostic, end="\n\n", file=sys.stderr)


@contextmanager
def faults_as_exit(as_json: bool = False) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        raise typer.Exit(EXIT_CODES["stopped"]) from None
    except MemoryError:
        tell((Diagnostic("there is not enough memory for this model", hint="try a shorter horizon"),))
        raise typer.Exit(FAULT) from None
    except MemgError as error:
        tell(error.diagnostics)
        if as_json:
            print_json({"ok": False, "diagnostics": [one.to_dict() for one in error.diagnostics]})
        raise typer.Exit(FAULT) from None


def load_model(
    model: Path, settings: list[str] | None, case: str | None, nominal: bool, folders: list[Path] | None
) -> "Model":
    from memgdsl.api import load

    loaded = load(model, set=settings or (), case=case, nominal=nominal, path=folders or ())
    tell(loaded.warnings)
    return loaded
