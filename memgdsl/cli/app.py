"""The commands. Heavy libraries are imported inside them, so that `--help` is quick."""

import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from memgdsl.diagnostics import Diagnostic, MemgError, OptionError

if TYPE_CHECKING:
    from memgdsl.api import Model

FAULT = 2
EXIT_CODES = {"optimal": 0, "robust": 0, "infeasible": 3, "unbounded": 3, "unproved": 4, "stopped": 4}

app = typer.Typer(
    help="Model multi-energy microgrids under uncertainty, and get proved robust answers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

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


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"memgdsl {version('memgdsl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _print_json(content: Any) -> None:
    print(json.dumps(content, allow_nan=False))


def _report(diagnostics: tuple[Diagnostic, ...]) -> None:
    for diagnostic in diagnostics:
        print(diagnostic, end="\n\n", file=sys.stderr)


@contextmanager
def _faults_as_exit(as_json: bool = False) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        _report((Diagnostic("there is not enough memory for this model", hint="try a shorter horizon"),))
        raise typer.Exit(FAULT) from None
    except MemgError as error:
        _report(error.diagnostics)
        if as_json:
            _print_json({"ok": False, "diagnostics": [one.to_dict() for one in error.diagnostics]})
        raise typer.Exit(FAULT) from None


def _load(
    model: Path, settings: list[str] | None, case: str | None, nominal: bool, folders: list[Path] | None
) -> "Model":
    from memgdsl.api import load

    loaded = load(model, set=settings or (), case=case, nominal=nominal, path=folders or ())
    _report(loaded.warnings)
    return loaded


@app.command()
def check(
    model: ModelFile,
    settings: Settings = None,
    case: Case = None,
    nominal: Nominal = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """Report every error in a model and its cases, without solving."""
    from memgdsl.cli import summaries

    with _faults_as_exit(as_json):
        loaded = _load(model, settings, case, nominal, folders)
        loaded.check()
    if as_json:
        _print_json(
            {"ok": True, "diagnostics": [one.to_dict() for one in loaded.warnings], "data": loaded.data_read}
        )
    else:
        print(summaries.of_check(model, loaded))


@app.command("compile")
def compile_(
    model: ModelFile,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="FILE", help="Write a .lp, .mps or .nc file.")
    ] = None,
    part: Annotated[
        str | None,
        typer.Option(metavar="master|subproblem|dual", help="Write this part of the robust method instead."),
    ] = None,
    subproblem: Subproblem = "auto",
    math: Annotated[bool, typer.Option("--math", help="Print the equations as Markdown with LaTeX.")] = False,
    settings: Settings = None,
    case: Case = None,
    nominal: Nominal = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """Build the linopy model, and print its size by stage and component."""
    from memgdsl.cli import summaries

    with _faults_as_exit():
        if part is not None and output is None:
            raise OptionError("`--part` needs `-o FILE` to write to")
        loaded = _load(model, settings, case, nominal, folders)
        if output is None:
            loaded.to_linopy()
        else:
            loaded.write(output, part=part, subproblem=subproblem)
            print(f"Wrote {output}: {summaries.of_export(loaded, part)}.", file=sys.stderr)
    if as_json:
        _print_json(loaded.size() | ({"math": loaded.equations()} if math else {}))
    else:
        print(loaded.equations() if math else summaries.of_size(loaded.size()))


@app.command()
def run(
    model: ModelFile,
    method: Annotated[
        str,
        typer.Option(
            metavar="auto|ccg|affine|static", help="Free recourse, the best causal affine rule, or none."
        ),
    ] = "auto",
    subproblem: Subproblem = "auto",
    causal: Annotated[
        bool, typer.Option("--causal", help="Accept only a proof by a rule that needs no later step.")
    ] = False,
    gap: Annotated[
        str | None,
        typer.Option(
            metavar="SHARE",
            help="Stop within this of the bound, as in 1%. Default: 1e-4, or 1% where the set depends on decisions.",
        ),
    ] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="Then return the best answer so far.")
    ] = 600,
    solver: Annotated[
        str, typer.Option(metavar="NAME", help="highs, or any other that linopy finds.")
    ] = "highs",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save the result, its proof and its inputs.")
    ] = None,
    settings: Settings = None,
    case: Case = None,
    nominal: Nominal = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """Solve a model for its worst case."""
    from memgdsl.cli import summaries
    from memgdsl.cli.progress import live_progress
    from memgdsl.results.store import check_may_write

    with _faults_as_exit():
        if out is not None:
            check_may_write(out)
        loaded = _load(model, settings, case, nominal, folders)
        with live_progress() as progress:
            result = loaded.solve(
                method=method,
                subproblem=subproblem,
                causal=causal,
                gap=gap,
                time_limit=time_limit,
                solver=solver,
                progress=progress,
            )
        _report(result.diagnostics)
        if as_json:
            _print_json(result.to_dict())
        else:
            print(summaries.of_result(result))
        if out is not None:
            result.save(out)
            print(f"Saved in {out}.", file=sys.stderr)
    raise typer.Exit(EXIT_CODES[result.status])


@app.command()
def verify(result: ResultFolder, as_json: Json = False) -> None:
    """Check a saved proof again, from the saved model and rule alone."""
    from memgdsl.cli import summaries
    from memgdsl.results.verifying import verify as verified

    with _faults_as_exit():
        outcome = verified(result)
    _report(tuple(map(Diagnostic, outcome.faults)))
    if as_json:
        _print_json(outcome.to_dict())
    else:
        print(summaries.of_verification(outcome))
    raise typer.Exit(0 if outcome.ok else EXIT_CODES["unproved"])


@app.command()
def dispatch(
    result: ResultFolder,
    observed: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A table with one row a step, and one column for each observed value."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write the set points to a CSV file."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn observed values, such as instructions, into set points for every unit."""
    from memgdsl.atomic import replaced_file
    from memgdsl.results.store import open_result
    from memgdsl.results.tables import write_time_table

    with _faults_as_exit():
        if output is not None and output.exists() and observed.exists() and output.samefile(observed):
            raise OptionError("the set points would overwrite the observations")
        found = open_result(result).dispatch(observed)
        _report(found.warnings)
        if output is not None:
            with replaced_file(output) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
                write_time_table(stream, found.values, found.timestamps)
    if as_json:
        _print_json(found.to_dict())
    elif output is None:
        write_time_table(sys.stdout, found.values, found.timestamps)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        app(prog_name="memgdsl")
    except SystemExit as ending:
        # A solver that was left behind at the time limit would hold up, or crash, an orderly exit.
        if any(thread.name.startswith("memgdsl") for thread in threading.enumerate()):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(ending.code if isinstance(ending.code, int) else 1)
        raise
