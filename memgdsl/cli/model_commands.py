"""The commands that take a model."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from memgdsl.cli.common import (
    EXIT_CODES,
    FAULT,
    Case,
    Causal,
    Folders,
    Gap,
    Jobs,
    Json,
    Method,
    ModelFile,
    Nominal,
    Scheduler,
    Settings,
    Solver,
    Subproblem,
    TimeLimit,
    faults_as_exit,
    load_model,
    print_json,
    tell,
)
from memgdsl.diagnostics import OptionError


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

    with faults_as_exit(as_json):
        loaded = load_model(model, settings, case, nominal, folders)
        loaded.check()
    if as_json:
        print_json(
            {"ok": True, "diagnostics": [one.to_dict() for one in loaded.warnings], "data": loaded.data_read}
        )
    else:
        print(summaries.of_check(model, loaded))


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

    with faults_as_exit():
        if part is not None and output is None:
            raise OptionError("`--part` needs `-o FILE` to write to")
        loaded = load_model(model, settings, case, nominal, folders)
        if output is None:
            loaded.to_linopy()
        else:
            loaded.write(output, part=part, subproblem=subproblem)
            print(f"Wrote {output}: {summaries.of_export(loaded, part)}.", file=sys.stderr)
    if as_json:
        print_json(loaded.size() | ({"math": loaded.equations()} if math else {}))
    else:
        print(loaded.equations() if math else summaries.of_size(loaded.size()))


def run(
    model: ModelFile,
    method: Method = "auto",
    subproblem: Subproblem = "auto",
    causal: Causal = False,
    gap: Gap = None,
    time_limit: TimeLimit = 600,
    solver: Solver = "highs",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep checkpoints, and save the result, its proof and its inputs."),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint in --out.")] = False,
    settings: Settings = None,
    case: Case = None,
    nominal: Nominal = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """Solve a model for its worst case."""
    from memgdsl.cli import summaries
    from memgdsl.cli.progress import live_progress
    from memgdsl.results.saved_run import NotSaved

    with faults_as_exit():
        loaded, unsaved = load_model(model, settings, case, nominal, folders), None
        try:
            with live_progress() as progress:
                result = loaded.solve(
                    method=method,
                    subproblem=subproblem,
                    causal=causal,
                    gap=gap,
                    time_limit=time_limit,
                    solver=solver,
                    out=out,
                    resume=resume,
                    progress=progress,
                )
        except NotSaved as error:
            result, unsaved = error.result, error
        tell(result.diagnostics)
        if as_json:
            print_json(result.to_dict())
        else:
            print(summaries.of_result(result))
    if unsaved is not None:
        tell(unsaved.diagnostics)
    elif out is not None:
        print(f"Saved in {out}.", file=sys.stderr)
    raise typer.Exit(EXIT_CODES[result.status] or FAULT * (unsaved is not None))


def sweep(
    model: ModelFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,C", help="Values for a parameter. Repeat it for a grid."),
    ] = None,
    method: Method = "auto",
    subproblem: Subproblem = "auto",
    causal: Causal = False,
    gap: Gap = None,
    time_limit: TimeLimit = 600,
    solver: Solver = "highs",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Save each result, and skip those that are already there."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    case: Case = None,
    nominal: Nominal = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """Solve the base model and each case, or a grid of values, into one table."""
    from memgdsl.cli import summaries
    from memgdsl.cli.progress import counted
    from memgdsl.studies import sweeping

    with faults_as_exit(), counted("points") as progress:
        found = sweeping.sweep(
            model,
            vary=vary or (),
            set=settings or (),
            case=case,
            nominal=nominal,
            path=folders or (),
            method=method,
            subproblem=subproblem,
            causal=causal,
            gap=gap,
            time_limit=time_limit,
            solver=solver,
            out=out,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    for point in found.points:
        if faults := point.result.diagnostics if point.result else point.diagnostics:
            print(f"In {point.name}:", file=sys.stderr)
            tell(faults)
    if as_json:
        print_json([point.to_dict() for point in found.points])
    else:
        print(summaries.of_sweep(found))
    codes = [EXIT_CODES[point.result.status] if point.result else FAULT for point in found.points]
    raise typer.Exit(EXIT_CODES["stopped"] if found.was_interrupted else min(codes))
