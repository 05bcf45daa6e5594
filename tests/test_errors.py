"""Each mistake gets its place, its cause, and a mend where one is known."""

import pytest
from helpers import EXAMPLES
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import memgdsl

HOURS = "time(horizon = 4 h, step = 1 h)\n"
SET = "uncertainty s {\nuncertain u in 0 .. 1\n}\n"

MISTAKES = [
    ("param p_max = 1\nlet x = pmax", "pmax", "did you mean `p_max`"),
    ("let x = 1 kW + 2 kWh", "2 kWh", "multiply the rate by `dt`"),
    ("param p: kW = 5", "5", "`5 kW`"),
    ("let x = 1 kWx", "kWx", "not a unit"),
    ("let x = 70 degC + 10 degC", "70 degC + 10 degC", "absolute temperature"),
    ("var x: degC in 0 .. 90 degC", "0", "absolute temperature"),
    ("let x = 1 EUR\nlet y = 2 USD", "USD", "currency is EUR"),
    ("param a = b\nparam b = a", "param a = b", "cycle through `b`"),
    ("param a = 1\nvar a", "a", "declared twice"),
    ("param a", "param a", "--set"),
    ("param e in 0 .. 1 = 120 %", "120 %", "outside its range"),
    ("param x[1 .. 3] = [1, 2]", "[1, 2]", "2 items"),
    ("set s = [1, 1]", "[1, 1]", "twice"),
    (HOURS + "var x[t]\nconstraint c[t]: x[t - 1] <= 1", "t - 1", "before cyclic"),
    (HOURS + "var x[t] before 0\nconstraint c[t]: x[t + 1] <= 1", "t + 1", "past the end"),
    (HOURS + "var x[t]\nconstraint c: x <= 1", "x", "`x[t]`"),
    (HOURS + "var x[t]\nconstraint c: x[t] <= 1", "t", "not in scope"),
    ("var x[t]", "t", "time(horizon"),
    ("time(horizon = 1 h, step = 25 min)", "1 h", "whole number of steps"),
    ('time(horizon = 1 h, step = 1 h, zone = "Mars/Base")', '"Mars/Base"', "not a time zone"),
    ("var x\nvar y\nminimize x * y", "x * y", "not linear"),
    (SET + "var y\nconstraint c: u * y <= 1", "u * y", "make the `var` a `decide`"),
    ("var x\nconstraint c: x < 1", "x < 1", "`<=`"),
    ("var x\nmaximize abs(x)", "abs(x)", "finite limits on `x`"),
    ("var x in 0 .. 1\nvar y in 0 .. 1\nlet z = piecewise(x * y, segments = 2)", "y", "one variable"),
    ("var x\nif x > 0 { let y = 1 }", "x", "must be constant"),
    ("var x\nminimize x\nmaximize x", "maximize x", "one objective"),
    ("let x = 1 / 0", "0", "zero"),
    ("let x = sqrt(-1)", "sqrt(-1)", "no finite value"),
    ("param x = none\nlet y = x + 1", "x", "is `none`"),
    ("uncertain u in 0 .. 1", "u", "`uncertainty` block"),
    (
        "var y\nuncertainty s {\nuncertain u in 0 .. 1\nconstraint c: u <= abs(y)\n}",
        "constraint c: u <= abs(y)",
        "the `var` `y`",
    ),
    (SET + "decide x\nconstraint c: x == u", "constraint c: x == u", "`var`"),
    ("uncertainty s {\nuncertain u in 0 .. inf\n}", "uncertain u in 0 .. inf", "unbounded"),
    ("uncertainty s {\nuncertain u in 0 .. 1\nconstraint far: u >= 2\n}", "uncertain u in 0 .. 1", "`far`"),
    ("param x = 1\nx += 2", "x", "only a `total`"),
    ('require 1 > 2, "one is small"', "1 > 2", "one is small"),
    ("b = Bus()", "Bus", "import electric"),
    ("import electrik", "electrik", "did you mean `electric`"),
    ('table t = read("nowhere.csv")', '"nowhere.csv"', "no file"),
    (
        "import electric\n" + HOURS + "b = Bus()\nl = Load(bus = b, demnd = 1 kW)",
        "demnd",
        "did you mean `demand`",
    ),
    (
        "import electric, gas\n" + HOURS + "n = GasNode()\nl = Load(bus = n, demand = 1 kW)",
        "n",
        "takes a Bus",
    ),
    ("component A extends A {}", "A", "extends itself"),
    ("component A { a = A() }\na = A()", "a = A()", "levels of instances"),
    ("if false { let x = typo }", "typo", "not declared"),
    ("param a = 1\ncase c { b = 2 }", "b", "has no `b`"),
    ("var x[1 .. 1e9]", "1 .. 1e9", "MEMGDSL_MAX_MEMBERS"),
    ("var x in 0 .. 1e30", "var x in 0 .. 1e30", "too large"),
    ("let x = (1 + 2", "(", "never closed"),
]


@pytest.mark.parametrize(("source", "marked", "words"), MISTAKES)
def test_mistake(faults, source, marked, words):
    first = faults(source)[0]
    assert marked in [first.span.text, *(note.span.text for note in first.notes)]
    assert words in str(first)


def test_an_error_shows_its_line_with_the_span_marked(faults):
    text = str(faults("param a = 1\nlet b = a + oops")[0])
    assert ".memg:2:13: error:" in text
    assert "| let b = a + oops\n      |             ^^^^" in text


def test_one_run_reports_independent_errors_once_each(faults):
    assert [one.span.line for one in faults("let a = x\nlet b = a\nlet c = 1 kW + 1 h\nvar d in 2 .. 1")] == [
        1,
        3,
        4,
    ]
    assert [one.span.line for one in faults("let a = = 1\nlet b = 2\nparam 3")] == [1, 3]


def test_an_error_in_the_library_shows_the_users_line(faults):
    (fault,) = faults(
        f"import electric\n{HOURS}b = Bus()\ndg = DieselGenerator(bus = b, p_min = 9 kW, p_max = 5 kW)"
    )
    assert fault.span.source.name == "stdlib/core.memg"
    assert [note.span.line for note in fault.notes] == [4]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("horizon=4 kW", "is in h"),
        ("horizn=4 h", "did you mean `horizon`"),
        ("x=1", "not a `param`"),
        ("horizon=4 h h", "unexpected"),
    ],
)
def test_bad_replacements(faults, setting, words):
    assert words in str(faults("param horizon = 2 h\nvar x", set=[setting])[0])


WORDS = [
    "0",
    "inf",
    "none",
    "-",
    "*",
    "t",
    "[t]",
    "kW",
    "degC",
    "(",
    ")",
    "[",
    "]",
    "..",
    "if",
    '"a"',
    "last",
    "sum",
    "=",
    "\n",
    ".",
    "true",
    "{",
    "}",
]


@settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.sampled_from(["arbitrage", "location", "table4"]), st.data())
def test_any_edit_gives_a_model_or_a_located_error(write, name, data):
    words = (EXAMPLES / f"{name}.memg").read_text().split(" ")
    words[data.draw(st.integers(0, len(words) - 1))] = data.draw(
        st.sampled_from(WORDS) | st.sampled_from(words)
    )
    try:
        memgdsl.load(write(" ".join(words)))
    except memgdsl.ModelError as error:
        assert error.diagnostics[0].span is not None
