"""The command line. Heavy libraries are imported inside the commands, so that `--help` is quick."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Annotated

import typer

from memgdsl.cli import authoring_commands as authoring
from memgdsl.cli import model_commands as models
from memgdsl.cli import result_commands as results

app = typer.Typer(
    help="Model multi-energy microgrids under uncertainty, and get proved robust answers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Models": (models.check, models.compile_, models.run, models.sweep),
    "Results": (results.dispatch, results.evaluate, results.verify, results.report),
    "Writing models": (authoring.new, authoring.library, authoring.import_, authoring.fmt, authoring.lsp),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(command.__name__.rstrip("_"), rich_help_panel=panel)(command)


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


def _reserve_standard_output() -> None:
    """What solvers print from C, some before they read their options, goes to standard error and not into JSON."""
    if sys.stdout and sys.stderr:
        own = os.dup(1)
        os.dup2(2, 1)
        sys.stdout = os.fdopen(own, "w", encoding=sys.stdout.encoding)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _reserve_standard_output()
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
