"""Sweeps and evaluation, on the local cores and on a cluster."""

import json
import subprocess
import sys
import time

import pandas as pd
import pytest
from helpers import EXAMPLES

import memgdsl
from memgdsl.studies import sweeping

TABLE4 = EXAMPLES / "table4.memg"
SUPPLY = """
    param spread = 10 kW
    param may_shed = false
    decide size: kW in 0 .. inf
    uncertainty s {
      uncertain demand: kW in 100 kW - spread .. 100 kW + spread nominal 100 kW
    }
    var p: kW in 0 .. size
    var shed: kW in 0 .. inf if may_shed else 0
    constraint balance: p + shed == demand
    let lost = shed
    let saving = 200 kW - p
    minimize size + p + 10 * shed
"""


def test_a_sweep_runs_the_base_and_each_case(command):
    points = json.loads(command("sweep", TABLE4, "--gap", "1e-6", "--json", "--jobs", 2).stdout)
    assert [(one["case"], one["set"], one["status"]) for one in points] == [
        (None, {}, "optimal"),
        ("cautious", {}, "optimal"),
    ]
    assert [one["values"]["p_max"]["value"] for one in points] == pytest.approx([358.88, 336.2])


def test_a_grid_survives_failing_points(command, write):
    file = write("param a = 1\nparam b[1 .. 2] = 0\nvar x in a .. 5\nconstraint c: x <= 4\nminimize x + b[2]")
    done = command(
        "sweep", file, "--vary", "a=2,4.5,3 kW", "--vary", "b=[1, 10],[1, 20]", "--json", "--jobs", 1
    )
    points = json.loads(done.stdout)
    assert [(one["status"], one["objective"]) for one in points[::2]] == [
        ("optimal", 12),
        ("infeasible", None),
        (None, None),
    ]
    assert (done.exit_code, points[1]["set"], points[1]["objective"]) == (0, {"a": "2", "b": "[1, 20]"}, 22)


def test_a_sweep_solves_only_what_its_folder_lacks(write, tmp_path, monkeypatch):
    file, solved, solve = write("param a = 1\nvar x in a .. 9\nminimize x"), [], sweeping.solve
    monkeypatch.setattr(sweeping, "solve", lambda *arguments: solved.append(1) or solve(*arguments))
    memgdsl.sweep(file, vary={"a": [1, 2]}, out=tmp_path / "out", jobs=1)
    memgdsl.sweep(file, vary={"a": [1, 2, 3]}, out=tmp_path / "out", jobs=1)
    assert len(solved) == 3 and pd.read_csv(tmp_path / "out" / "table.csv")["objective"].tolist() == [1, 2, 3]
    file.write_text(file.read_text() + " + 1")
    memgdsl.sweep(file, vary={"a": [1]}, out=tmp_path / "out", jobs=1)
    assert memgdsl.open_sweep(tmp_path / "out").to_pandas()["objective"].tolist() == [2]
    with pytest.raises(memgdsl.OptionError, match="not a saved sweep"):
        memgdsl.sweep(file, out=tmp_path)


def test_evaluation_counts_failures_and_measures_shedding(solve):
    result = solve(SUPPLY)
    assert memgdsl.evaluate(result, jobs=1).failed == 0
    # The size is 110 kW: half the extreme samples, and a quarter of those inside, ask for more.
    wider = memgdsl.evaluate(result, samples=2000, set={"spread": "20 kW"}, jobs=1)
    assert (
        wider.failed == pytest.approx(2000 * (0.5 + 0.25) / 2, rel=0.08)
        and wider.first_failure["demand"].data > 110
    )
    shed = memgdsl.evaluate(result, samples=2000, set={"spread": "20 kW", "may_shed": True}, jobs=1)
    assert (shed.failed, shed.values["lost"].worst, shed.objective.worst) == (
        0,
        pytest.approx(10),
        pytest.approx(320),
    )
    assert (shed.values["lost"].mean, shed.values["saving"].worst) == (
        pytest.approx((5 + 1.25) / 2, rel=0.08),
        pytest.approx(90),
    )


def test_a_plan_for_the_forecast_is_evaluated_over_the_whole_set(solve):
    assert memgdsl.evaluate(solve(SUPPLY, nominal=True), samples=400, jobs=1).failed == pytest.approx(
        200, rel=0.15
    )


def test_a_let_can_take_the_place_of_the_objective(solve):
    found = memgdsl.evaluate(solve(SUPPLY), set={"may_shed": True}, minimize="saving", samples=20, jobs=1)
    assert found.values["lost"].max == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [("inventory", {}), ("on_off", {}), ("lot_sizing", {}), ("two_units", {}), ("portfolio", {})],
)
def test_no_sample_is_worse_than_the_proved_worst_case(name, options):
    result = memgdsl.load(EXAMPLES / f"{name}.memg").solve(**options)
    found, sign = (
        memgdsl.evaluate(result, samples=60, jobs=1),
        -1 if name in ("portfolio", "two_units") else 1,
    )
    assert (
        found.failed == 0
        and sign * found.objective.worst <= sign * result.objective + 1e-4 * result.objective
    )


def test_the_seed_settles_the_figures_whatever_the_processes(solve, command, tmp_path):
    solve(SUPPLY).save(tmp_path / "out")
    runs = [
        command("evaluate", tmp_path / "out", "--json", "--seed", seed, "--jobs", jobs).stdout
        for seed, jobs in ((3, 1), (3, 2), (4, 1))
    ]
    assert runs[0] == runs[1] != runs[2] and json.loads(runs[0])["samples"] == 200


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two worker processes on loopback, each in a folder of its own."""
    file, processes = tmp_path / "scheduler.json", []

    def start(role, *arguments):
        (folder := tmp_path / f"{role}{len(processes)}").mkdir()
        command = [
            sys.executable,
            "-m",
            "dask",
            role,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        ]
        processes.append(
            subprocess.Popen(
                [*command, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
        )

    start("scheduler", "--port", "0")
    for _ in range(2):
        start("worker", "--nthreads", "1", "--no-nanny")
    try:
        while processes[0].poll() is None and not (file.exists() and file.read_text().endswith("}")):
            time.sleep(0.1)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(cluster, solve):
    from distributed import Client

    address, workers = cluster
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

    def kill_one(done, total):
        if done < total / 2:
            workers[0].kill()

    result, inputs = solve(SUPPLY), {"samples": 1500, "set": {"spread": "20 kW"}}
    remote = memgdsl.evaluate(result, scheduler=address, progress=kill_one, **inputs)
    assert (
        workers[0].poll() is not None
        and remote.to_dict() == memgdsl.evaluate(result, jobs=1, **inputs).to_dict()
    )
    tables = [
        memgdsl.sweep(TABLE4, **where).to_pandas().drop(columns="seconds")
        for where in ({"scheduler": address}, {"jobs": 1})
    ]
    pd.testing.assert_frame_equal(*tables)
