import itertools
import textwrap

import pytest
from typer.testing import CliRunner

import memgdsl
from memgdsl.cli.app import app


@pytest.fixture
def write(tmp_path):
    numbers = itertools.count(1)

    def written(content, name=None):
        file = tmp_path / (name or f"model{next(numbers)}.memg")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(
            content if isinstance(content, bytes) else textwrap.dedent(content).lstrip("\n").encode()
        )
        return file

    return written


@pytest.fixture
def solve(write):
    def solved(source, set=(), case=None, nominal=False, **options):
        return memgdsl.load(write(source), set=set, case=case, nominal=nominal).solve(**options)

    return solved


@pytest.fixture
def faults(write):
    """The diagnostics of a model that must be refused."""

    def found(source, **options):
        with pytest.raises(memgdsl.ModelError) as raised:
            memgdsl.load(write(source), **options).check()
        return raised.value.diagnostics

    return found


@pytest.fixture
def command():
    return lambda *arguments: CliRunner().invoke(app, [str(one) for one in arguments], catch_exceptions=False)


def pytest_addoption(parser):
    parser.addoption(
        "--record-solved",
        help="List the places of the components and rows of every solved model in this file.",
    )


@pytest.fixture(autouse=True)
def record_solved(request, monkeypatch):
    if file := request.config.getoption("--record-solved"):
        solve = memgdsl.Model.solve

        def recorded(model, **options):
            analysis = model._compiled.analysis
            blocks = [
                block
                for block in (*analysis.ledger.row_blocks, *analysis.ledger.expectations)
                if len(block.origin.layout)
            ]
            with open(file, "a") as record:
                print(
                    *(one.span for one in (*analysis.components, *(block.origin for block in blocks))),
                    sep="\n",
                    file=record,
                )
            return solve(model, **options)

        monkeypatch.setattr(memgdsl.Model, "solve", recorded)
