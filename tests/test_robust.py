"""Faults that users of other robust-optimisation tools have met."""

import numpy as np
import pytest
from helpers import EXAMPLES, assert_values

import memgdsl
from memgdsl.robust import ccg

EXACT = ["auto", "kkt", "dual"]


def in_set(*lines):
    return "uncertainty s {\n" + "\n".join(lines) + "\n}\n"


@pytest.mark.parametrize("method", ["auto", "affine", "static"])
def test_a_set_of_one_point_gives_the_deterministic_answer_with_its_constant(solve, method):
    source = in_set(
        "uncertain u in 0 .. 9", "uncertain v", "constraint a: u + v == 5", "constraint b: u - v == 1"
    )
    assert solve(
        source + "var y\nconstraint c: y >= u + v\nminimize y + 100", method=method
    ).objective == pytest.approx(105)


def test_a_decision_cannot_escape_by_emptying_its_set(solve):
    source = (
        "decide x in 0 .. 10\nvar y in 0 .. 1\n"
        + in_set("uncertain u in x .. 4")
        + "constraint c: y >= u - 3\nmaximize x"
    )
    assert_values(solve(source), {"x": 4})
    assert solve(source.replace("u - 3", "u")).status == "infeasible"


@pytest.mark.parametrize("subproblem", EXACT)
def test_an_unbounded_first_master_is_not_an_unbounded_model(solve, subproblem):
    source = (
        "decide x\nvar y in 0 .. 5\n"
        + in_set("uncertain u in -1 .. 1 nominal 0")
        + "constraint c: u * x <= y\nmaximize x"
    )
    assert_values(solve(source, subproblem=subproblem), {"x": 5})


@pytest.mark.parametrize(
    "source",
    [
        "var y\nminimize y",
        "decide x\nvar y\n" + in_set("uncertain u in 0 .. 1") + "constraint c: y == x + u\nminimize y",
        "decide x in 0 .. inf\nvar y\n"
        + in_set("uncertain u in 0 .. x")
        + "constraint c: y == u\nmaximize x",
        (EXAMPLES / "two_units.memg").read_text().replace("constraint useful_up", "# "),
    ],
)
def test_unbounded_is_proved_and_gives_no_values(solve, source):
    result = solve(source)
    assert (result.status, result.values, result.objective) == ("unbounded", {}, None)
    assert "nothing limits" in result.diagnostics[0].message


def test_an_infeasible_model_names_its_conflict(solve):
    result = solve(
        "time(horizon = 3 h, step = 1 h)\nvar p[t] in 0 .. 5\nvar other\nconstraint idle: other <= 1\nconstraint need[t]: p[t] >= 2 * t"
    )
    assert (result.status, result.values) == ("infeasible", {})
    assert sorted(note.message for note in result.diagnostics[0].notes) == ["`need[3]`", "`p[3]`"]


def test_a_conflict_among_whole_values_is_named(solve):
    result = solve("var n: integer\nvar x\nconstraint idle: x <= 1\nconstraint half: 2 * n == 1")
    assert {note.message for note in result.diagnostics[0].notes} == {"`half`", "`n`"}


def test_a_robust_conflict_names_its_scenario(solve):
    result = solve(
        "var y in 0 .. 5\n" + in_set("uncertain u in 0 .. 7 nominal 1") + "constraint need: y >= u"
    )
    assert result.status == "infeasible"
    assert "u = 7" in str(result.diagnostics[0])


def test_a_restricted_rule_that_fails_is_not_called_infeasible(solve):
    result = solve(
        "var y\n" + in_set("uncertain u in 0 .. 1") + "constraint c: y == u\nminimize y", method="static"
    )
    assert (result.status, result.values) == ("stopped", {})


@pytest.mark.parametrize("subproblem", EXACT)
def test_a_hole_between_whole_patterns_is_found(solve, subproblem):
    source = "decide gap in 0 .. 50\nvar on: binary\nvar p\n" + in_set("uncertain u in 0 .. 100")
    result = solve(
        source + "constraint c: 60 * on <= p <= 100 * on\nconstraint d: -gap <= p - u <= gap\nminimize gap",
        subproblem=subproblem,
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(30, rel=1e-4))


@pytest.mark.parametrize("subproblem", EXACT)
def test_the_multipliers_of_bounds_count(solve, subproblem):
    source = (
        "var a in 1 .. 2\nvar b in 0 .. inf\n"
        + in_set("uncertain u in 0 .. 5")
        + "constraint c: a + b == 6 - u\nminimize a + 10 * b + 3 * u"
    )
    assert solve(source, subproblem=subproblem).objective == pytest.approx(42)


@pytest.mark.parametrize("uncertain", ["let u = 1", in_set("uncertain u in 0 .. 1")])
def test_a_large_coefficient_cannot_switch_a_unit_on_for_free(solve, uncertain):
    result = solve(
        f"decide open: binary\nvar p in 0 .. inf\nvar q in 0 .. inf\n{uncertain}\nconstraint a: p <= 1e10 * open\nconstraint b: p + q >= u\nminimize 100 * open + p + 500 * q"
    )
    assert (result.status, result.objective, result["open"]) == ("optimal", pytest.approx(101), 1)


def test_a_repeated_scenario_ends_the_loop_with_an_open_gap(monkeypatch):
    monkeypatch.setattr(ccg.Generation, "_breaks", lambda *_: True)
    result = memgdsl.load(EXAMPLES / "location.memg").solve(method="ccg")
    assert result.status == "stopped"
    assert result.bound == pytest.approx(33680)


@pytest.mark.parametrize("subproblem", EXACT)
def test_whole_decisions_can_shrink_the_set(solve, subproblem):
    source = "decide guard[1 .. 3]: binary\nvar short in 0 .. inf\n"
    source += in_set(
        "uncertain fails[i in 1 .. 3]: binary in 0 .. 1 - guard[i]",
        "constraint one: sum(fails[i] for i in 1 .. 3) <= 1",
    )
    source += "constraint c: short >= sum([10, 7, 2][i] * fails[i] for i in 1 .. 3)\nminimize short + 3 * sum(guard[i] for i in 1 .. 3)"
    assert_values(solve(source, subproblem=subproblem, gap=1e-4), {"guard": [1, 1, 0], "short": 2})


def test_an_affine_rule_needs_to_hold_only_at_whole_points(solve):
    source = "var y\n" + in_set(
        "uncertain u[1 .. 3]: binary", *(f"constraint c{i}: u[{i}] + u[{i % 3 + 1}] <= 1" for i in (1, 2, 3))
    )
    assert solve(
        source + "constraint r: y >= u[1] + u[2] + u[3]\nminimize y", method="affine"
    ).objective == pytest.approx(1)


GUESS = (
    "time(horizon = 2 h, step = 1 h)\nvar y[t] {delay}\nvar miss\n"
    + in_set("uncertain u[t] in 0 .. 2")
    + "minimize miss\n"
)


@pytest.mark.parametrize(
    ("delay", "row", "free", "causal"),
    [("", "y[1] - u[2]", 0, 1), ("delay 1", "y[2] - u[2]", 1, 1), ("delay 1", "y[2] - u[1]", 0, 0)],
)
def test_a_causal_rule_sees_only_what_it_may(solve, delay, row, free, causal):
    source = GUESS.replace("{delay}", delay) + f"constraint c: -miss <= {row} <= miss"
    assert solve(source).objective == pytest.approx(free, abs=1e-6)
    result = solve(source, causal=True)
    assert (result.objective, result.causal) == (pytest.approx(causal, abs=1e-6), True)


@pytest.mark.parametrize("options", [{"method": "ccg"}, {"subproblem": "kkt"}])
def test_a_method_that_would_ignore_a_delay_refuses(options):
    with pytest.raises(memgdsl.OptionError, match="`delay`"):
        memgdsl.load(EXAMPLES / "inventory.memg").solve(**options)


def test_with_no_time_there_is_no_claim():
    result = memgdsl.load(EXAMPLES / "location.memg").solve(time_limit=0)
    assert (result.status, result.values, result.reason) == ("stopped", {}, "the time is up")


def test_progress_reports_a_rising_bound():
    seen = []
    memgdsl.load(EXAMPLES / "lot_sizing.memg").solve(progress=seen.append)
    bounds = [one.bound for one in seen if one.bound is not None]
    assert (np.diff(bounds) >= 0).all() and bounds[0] < bounds[-1]
