"""The commands that take a saved result."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from memgdsl.cli.common import (
    EXIT_CODES,
    Jobs,
    Json,
    ResultFolder,
    Scheduler,
    Settings,
    faults_as_exit,
    print_json,
    tell,
)
from memgdsl.diagnostics import Diagnostic, OptionError


def verify(result: ResultFolder, as_json: Json = False) -> None:
    """Check a saved proof again, from the saved model and rule alone."""
    from memgdsl.cli import summaries
    from memgdsl.results.verifying import verify as verified

    with faults_as_exit():
        outcome = verified(result)
    tell(tuple(map(Diagnostic, outcome.faults)))
    if as_json:
        print_json(outcome.to_dict())
    else:
        print(summaries.of_verification(outcome))
    raise typer.Exit(0 if outcome.ok else EXIT_CODES["unproved"])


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

    with faults_as_exit():
        if output is not None and output.exists() and observed.exists() and output.samefile(observed):
            raise OptionError("the set points would overwrite the observations")
        found = open_result(result).dispatch(observed)
        tell(found.warnings)
        if output is not None:
            with replaced_file(output) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
                write_time_table(stream, found.values, found.timestamps)
    if as_json:
        print_json(found.to_dict())
    elif output is None:
        write_time_table(sys.stdout, found.values, found.timestamps)


def evaluate(
    result: ResultFolder,
    samples: Annotated[
        int, typer.Option(metavar="N", help="Half are extreme, and half lie inside the set.")
    ] = 200,
    seed: Annotated[int, typer.Option(metavar="S", help="The same seed gives the same scenarios.")] = 0,
    minimize: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="A scalar `let` for the recourse to minimise, in place of the objective."
        ),
    ] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Test a saved first stage on sampled scenarios, inside or outside the set that it was made for."""
    from memgdsl.cli import summaries
    from memgdsl.cli.progress import counted
    from memgdsl.studies import evaluation

    with faults_as_exit(), counted("samples") as progress:
        found = evaluation.evaluate(
            result,
            samples=samples,
            seed=seed,
            set=settings or (),
            minimize=minimize,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    if as_json:
        print_json(found.to_dict())
    else:
        print(summaries.of_evaluation(found))


def report(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A folder that `run --out` or `sweep --out` wrote.")
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="FILE.html", help="The page to write.")],
) -> None:
    """Write one self-contained page about a result or a sweep."""
    from memgdsl.report.writing import write_report

    with faults_as_exit():
        write_report(result, output)
    print(f"Wrote {output}.", file=sys.stderr)
