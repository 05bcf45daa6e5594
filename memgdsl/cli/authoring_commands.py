"""The commands that help to write a model."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from memgdsl.cli.common import (
    FAULT,
    Folders,
    Json,
    faults_as_exit,
    print_json,
    tell,
)
from memgdsl.diagnostics import MemgError
from memgdsl.extras import needs_extra


def new(name: Annotated[Path, typer.Argument(metavar="NAME", help="The folder to make.")]) -> None:
    """Start a model: write NAME/NAME.memg with its data."""
    from memgdsl.tools.starting import new_model

    with faults_as_exit():
        model = new_model(name)
    print(f"Wrote {model}. Solve it with:\n  memgdsl run {shlex.quote(str(model))} --causal")


def library(
    component: Annotated[
        str | None, typer.Argument(metavar="[COMPONENT]", help="Show this one in full.")
    ] = None,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print a reference in Markdown.")] = False,
    folders: Folders = None,
    as_json: Json = False,
) -> None:
    """List the components, or show one's parameters, units, defaults and equations."""
    from memgdsl.cli import listings
    from memgdsl.tools import catalogue

    with faults_as_exit():
        found = (
            [catalogue.described(component, folders or ())]
            if component
            else list(catalogue.catalogue(folders or ()).values())
        )
    if as_json:
        print_json(asdict(found[0]) if component else list(map(asdict, found)))
    else:
        print(
            catalogue.as_markdown(found)
            if markdown
            else listings.of_component(found[0])
            if component
            else listings.of_library(found)
        )


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A network that `pandapower.to_json` wrote.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "-o", "--out", metavar="DIR", help="The folder to make. Default: the file's name, here."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Turn a pandapower network into a model and tables."""
    from memgdsl.tools.importing import import_network

    with faults_as_exit():
        found = import_network(file, out or Path(file.stem))
    if as_json:
        print_json({"model": str(found.model), "tables": found.tables, "left_out": found.left_out})
    else:
        print(
            f"Wrote {found.model}, with {', '.join(f'{name}: {count}' for name, count in found.tables.items())}."
        )
        print("Not carried over:", *found.left_out, sep="\n  ")


def fmt(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Sources, or folders of them.")],
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing, and exit with 1 if anything would change.")
    ] = False,
) -> None:
    """Lay out sources in the standard way, keeping their comments and meaning."""
    from memgdsl.tools.formatting import format_file

    code = 0
    for file in (
        file for given in files for file in (sorted(given.rglob("*.memg")) if given.is_dir() else [given])
    ):
        try:
            if format_file(file, check):
                print(f"{'Would change' if check else 'Changed'} {file}")
                code = max(code, int(check))
        except MemgError as error:
            tell(error.diagnostics)
            code = FAULT
    raise typer.Exit(code)


def lsp(
    folders: Folders = None,
    _stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = False,
) -> None:
    """Serve an editor over standard input and output."""
    with faults_as_exit(), needs_extra("editor", "this command"):
        from memgdsl.lsp.server import serve
    serve(folders or ())
