"""Seeded properties of the front end, its warnings and its limits."""

import random
import re
import shutil

import pytest
from helpers import EXAMPLES, MODELS
from hypothesis import given, settings
from hypothesis import strategies as st

import memgdsl
from memgdsl.diagnostics import Source
from memgdsl.syntax.formatter import formatted
from memgdsl.syntax.parser import parse_file

PIECES = [
    "let",
    "var",
    " ",
    "x",
    "=",
    "1",
    "2.5e3",
    "kW",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
    "\n",
    "#",
    '"',
    "-",
    "^",
    "..",
    ",",
    ":",
    "if",
    "else",
    "−",
    "°C",
    "\t",
    ".",
]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map(lambda pieces: "let x = " + "".join(pieces)))
def test_any_text_gives_a_tree_or_a_located_error(text):
    try:
        parse_file(Source("any", text))
    except memgdsl.ModelError as error:
        assert all(0 <= fault.span.start <= len(text) and str(fault) for fault in error.diagnostics)
    else:
        once = formatted(Source("any", text))
        assert formatted(Source("any", once)) == once


def cost_of(folder):
    return (
        memgdsl.load(folder / "district_cost.memg", set={"horizon": "20 min"}, nominal=True)
        .solve(gap=1e-7)
        .objective
    )


@pytest.fixture(scope="module")
def plain_cost():
    return cost_of(MODELS)


def test_a_model_means_the_same_in_other_units(plain_cost, tmp_path):
    site = shutil.copytree(MODELS, tmp_path / "models") / "district_site.memg"
    text = site.read_text("utf-8")
    for old, new, convert in (
        ("kW/10min", "MW/h", lambda x: 0.006 * x),
        ("kWh", "MJ", lambda x: 3.6 * x),
        ("kW", "W", lambda x: 1e3 * x),
        ("degC", "degF", lambda x: 1.8 * x + 32),
        ("mbar", "Pa", lambda x: 100 * x),
    ):
        text, count = re.subn(
            rf"(?<![\w.])([\d.]+) {old}(?![\w/])",
            lambda found, new=new, convert=convert: f"{convert(float(found[1])):.12g} {new}",
            text,
        )
        assert count
    site.write_text(text, "utf-8")
    assert cost_of(site.parent) == pytest.approx(plain_cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_a_model_means_the_same_with_its_statements_and_rows_shuffled(plain_cost, tmp_path, seed):
    folder, chance = shutil.copytree(MODELS, tmp_path / "models"), random.Random(seed)
    for file in (folder / "data").glob("*.csv"):
        header, *rows = file.read_text("utf-8").splitlines()
        file.write_text("\n".join([header, *chance.sample(rows, len(rows))]), "utf-8")
    site = folder / "district_site.memg"
    statements = [one.span.text for one in parse_file(Source("", site.read_text("utf-8")))]
    site.write_text("\n".join(chance.sample(statements, len(statements))), "utf-8")
    assert cost_of(folder) == pytest.approx(plain_cost, rel=1e-6)


HOUR = "import electric\ntime(horizon = 1 h, step = 1 h)\n"


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("param spare = 1", "`spare` is never used"),
        (HOUR + "b[1 .. 2] = Bus()\nl = Load(bus = b[1], demand = 0)", "nothing connects to `b[2]`"),
        (
            HOUR
            + "network n {\nb[1 .. 4] = Bus()\nl[i in [1, 3]] = Line(from_bus = b[i], to_bus = b[i + 1], rating = 1 kW)\n}",
            "2 islands",
        ),
        ("var x\nvar y\nconstraint c: x <= 1e12 * y", "from 1 to 1e+12"),
    ],
)
def test_warnings(write, source, words):
    (warning,) = memgdsl.load(write(source)).warnings
    assert words in warning.message and warning.span


@pytest.mark.parametrize(
    "file", sorted([*MODELS.glob("*.memg"), *EXAMPLES.glob("*.memg")]), ids=lambda file: file.stem
)
def test_the_shipped_models_give_no_warning(file):
    assert memgdsl.load(file, set=["horizon=1 h"] * file.stem.startswith("district")).warnings == ()


@pytest.mark.parametrize(
    ("variable", "source"),
    [
        ("SOURCE_BYTES", "# " + 20 * "x"),
        ("FILE_BYTES", 'table t = read("t.csv")'),
        ("NESTING", "let x = " + "-(" * 9 + "pi" + ")" * 9),
        ("VARIABLES", "var x[1 .. 9]"),
        ("MEMBERS", "let x = sum(i for i in 1 .. 9)"),
    ],
)
def test_each_limit_refuses_by_name_and_can_be_raised(write, monkeypatch, variable, source):
    write("a,b\n1,2\n3,4\n", "t.csv")
    monkeypatch.setenv(f"MEMGDSL_MAX_{variable}", "8")
    with pytest.raises(memgdsl.ModelError, match=f"MEMGDSL_MAX_{variable}"):
        memgdsl.load(write(source))
    monkeypatch.setenv(f"MEMGDSL_MAX_{variable}", "99")
    assert memgdsl.load(write(source)).size()["columns"] == 9 * (variable == "VARIABLES")


def test_a_unit_in_a_header_is_never_run(write, faults, tmp_path):
    write(f"id,size [__import__('os').mkdir('{tmp_path / 'ran'}')]\n1,2\n", "t.csv")
    assert (
        "in this header" in faults('table t = read("t.csv")\nlet x = t[1].size')[0].message
        and not (tmp_path / "ran").exists()
    )


def test_a_conflict_is_placed_in_time(solve):
    result = solve(
        'time(horizon = 3 h, step = 1 h, start = "2026-03-01 08:00")\nvar p[t] in 0 .. 5\nconstraint need[t]: p[t] >= 2 * t'
    )
    assert "`need[3]`, at 2026-03-01 10:00" in str(result.diagnostics[0])


def test_at_nominal_holds_errors_at_their_forecasts_and_expect_only_warns(solve):
    source = 'decide x in 2 .. 2\nuncertainty s {\nuncertain u in 0 .. 9 nominal 3\n}\nlet y = at_nominal(u * x + u)\nexpect small: y <= 8, "too large"'
    result = solve(source)
    assert (result.status, result["y"], [one.message for one in result.diagnostics]) == (
        "optimal",
        9,
        ["too large"],
    )
