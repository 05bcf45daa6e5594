"""The commands, their exit codes, the JSON and the exported files."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import highspy
import linopy
import pytest
from helpers import EXAMPLES, MODELS

import memgdsl

ARBITRAGE, LOCATION = EXAMPLES / "arbitrage.memg", EXAMPLES / "location.memg"


def test_help_imports_no_numerical_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "memgdsl", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "compile" in done.stdout
    assert not any(name in done.stderr for name in ("linopy", "numpy", "xarray"))


def test_run_prints_the_documented_json(command):
    done = command("run", EXAMPLES / "two_units.memg", "--json", "--gap", "0.01%")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["format"], result["status"], result["causal"]) == (0, 1, "optimal", False)
    assert result["values"]["p_max"] == {
        "kind": "decide",
        "unit": "kW",
        "dims": [],
        "coords": {},
        "value": pytest.approx(1200),
    }
    assert result["values"]["slow"]["coords"] == {"time": [1, 2, 3, 4]}


def test_verify_works_after_the_caller_has_run_highs_on_more_threads(tmp_path):
    memgdsl.load(LOCATION).solve(method="affine", out=tmp_path / "result")

    def both():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 3)
        highs.minimize(1 * highs.addBinary())
        return memgdsl.verify(tmp_path / "result")

    with ThreadPoolExecutor(1) as fresh_thread:
        assert fresh_thread.submit(both).result().ok


def test_the_summary_is_in_the_models_units(command):
    assert "objective  68.8 EUR" in command("run", ARBITRAGE).stdout


@pytest.mark.parametrize(
    ("source", "arguments", "code", "words"),
    [
        ("let x = y", [], 2, "not declared"),
        ("var x in 0 .. 1\nconstraint c: x >= 2", [], 3, "infeasible"),
        ("var x\nminimize x", [], 3, "unbounded"),
        ("var x", ["--time-limit", "0"], 4, ""),
        ("var x", ["--method", "magic"], 2, "`affine`"),
        ("var x", ["--gap", "much"], 2, "not a gap"),
        ("var x", ["--solver", "abacus"], 2, "not installed"),
        ("var x", ["--case", "missing"], 2, "no case"),
        ("var x", ["--set", "x"], 2, "PATH=VALUE"),
    ],
)
def test_exit_codes(command, write, source, arguments, code, words):
    done = command("run", write(source), *arguments)
    assert done.exit_code == code
    assert words in done.stderr


def test_check_gives_spans_as_json_and_says_what_it_read(command, write):
    done = command("check", write("let x = oops"), "--json")
    span = json.loads(done.stdout)["diagnostics"][0]["span"]
    assert (done.exit_code, span["line"], span["column"], span["end_column"]) == (2, 1, 9, 13)
    assert "pv [kW] (averaged)" in command("check", EXAMPLES / "day_ahead.memg").stdout


def test_compile_counts_by_stage_and_component(command):
    size = json.loads(command("compile", ARBITRAGE, "--json").stdout)
    assert size["components"]["Cell"] == {"decide": 0, "uncertain": 0, "var": 24, "rows": 8}
    assert size["stages"]["var"]["columns"] == 40


def test_compile_prints_equations(command):
    assert (
        r"\sum_{j \in \mathit{customers}} {\mathit{ship}}_{i, j} \le {\mathit{capacity}}_{i}"
        in command("compile", LOCATION, "--math").stdout
    )


def solved_file(file):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(file)) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getObjectiveValue(), highs.getLp()


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
@pytest.mark.parametrize(
    ("name", "objective"), [("arbitrage", 68.8), ("day_ahead", 2317.7672), ("portfolio", 1.2)]
)
def test_written_files_solve_to_the_nominal_answer(command, tmp_path, suffix, name, objective):
    assert command("compile", EXAMPLES / f"{name}.memg", "-o", tmp_path / f"model{suffix}").exit_code == 0
    value, lp = solved_file(tmp_path / f"model{suffix}")
    assert value == pytest.approx(objective, rel=1e-4)
    assert name != "arbitrage" or (
        "cell.level(3)" in lp.col_names_ and "site.node(2).balance(8)" in lp.row_names_
    )


def test_without_nominal_values_compile_says_that_it_writes_a_master(command, tmp_path):
    assert (
        "first master problem"
        in command("compile", EXAMPLES / "lot_sizing.memg", "-o", tmp_path / "model.lp").stderr
    )


def test_the_derived_parts_agree_with_each_other(command, tmp_path):
    found = {}
    for part, more in (
        ("master", []),
        ("dual", []),
        ("subproblem", ["--subproblem", "kkt"]),
        ("subproblem", ["--subproblem", "dual"]),
    ):
        assert command("compile", LOCATION, "--part", part, *more, "-o", tmp_path / "part.lp").exit_code == 0
        found[f"by {more[-1]}" if more else part] = solved_file(tmp_path / "part.lp")
    master = memgdsl.load(LOCATION, nominal=True).solve()
    assert found["master"][0] == pytest.approx(master.objective)
    # Two plans tie at the forecast, and they ship for 16,250 and 16,662.
    assert round(-found["dual"][0]) in (16250, 16662)
    assert found["by kkt"][0] == pytest.approx(found["by dual"][0], rel=1e-3)
    assert found["by kkt"][0] < -1
    assert "dual.served(2)" in found["by kkt"][1].col_names_


def test_the_linopy_model_has_dimensions_and_can_be_extended(tmp_path):
    model = memgdsl.load(ARBITRAGE).to_linopy()
    assert model.constraints["site.node.balance"].labels.dims == ("k", "time")
    model.add_constraints(model.variables["cell.charge"] <= 0)
    model.solve("highs", output_flag=False)
    assert model.objective.value == pytest.approx(200 * 0.1 + 200 * 0.3)
    memgdsl.load(ARBITRAGE).write(tmp_path / "model.nc")
    assert "cell.level" in linopy.read_netcdf(tmp_path / "model.nc").variables


def test_the_linopy_model_of_the_district_matches_our_own_solve():
    loaded = memgdsl.load(MODELS / "district_cost.memg", set={"horizon": "30 min"}, nominal=True)
    model = loaded.to_linopy()
    model.solve("highs", output_flag=False)
    assert model.objective.value == pytest.approx(loaded.solve().objective, rel=2e-4)
