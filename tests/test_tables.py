"""Rules that follow a signal by table: what they prove, and that the check refuses what they do not."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import alter_proof, with_fresh_digests
from scipy import optimize, sparse
from test_offers import assert_no_row_is_violated, instructions

import memgdsl
from memgdsl.matrices import Listing
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.interior import Interior
from memgdsl.robust.stepwise import trees
from memgdsl.robust.table import Grid, Table
from memgdsl.robust.table_check import greatest_over_paths
from memgdsl.robust.verification import check_rule

SITE = """
param horizon = 80 min
time(horizon = horizon, step = 10 min)
decide p_max: kW
decide p_min: kW
decide ramp_up: kW/min in 0 .. inf
decide ramp_down: kW/min in 0 .. inf
uncertainty instructions {
  uncertain instruction[t]: kW in p_min .. p_max
  constraint rise[t if t > 1]: instruction[t] - instruction[t - 1] <= ramp_up * dt
  constraint fall[t if t > 1]: instruction[t - 1] - instruction[t] <= ramp_down * dt
  uncertain error: kW in -20 kW .. 20 kW nominal 0
}
constraint useful_up: ramp_up * dt <= p_max - p_min
constraint useful_down: ramp_down * dt <= p_max - p_min
var slow[t]: kW in 0 .. 500 kW
var quick[t]: kW in 0 .. 400 kW
constraint slow_ramp[t if t > 1]: -150 kW <= slow[t] - slow[t - 1] <= 220 kW
var battery[t]: kW in -80 kW .. 80 kW
var level[t]: kWh in 0 .. 80 kWh before 40 kWh
constraint stored[t]: level[t] == level[t - 1] - battery[t] * dt
constraint balance[t]: slow[t] + quick[t] + battery[t] == instruction[t] + 200 kW + 30 kW * sin(t) + error
maximize p_max - p_min + (ramp_up + ramp_down) * dt
"""


@pytest.fixture(scope="module", params=["shared by all steps", "of its own at each step"])
def tabled(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tabled")
    (folder / "site.memg").write_text(SITE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trees, "_SMALL", 10 * ("shared" in request.param))
        result = memgdsl.load(folder / "site.memg").solve(
            causal=True, gap=0.06 if "shared" in request.param else 0.01, out=folder / "result"
        )
    assert result.status == "optimal" and result.proof.startswith("table rule")
    return result, folder / "result"


def test_a_saved_table_verifies_and_follows_thousands_of_paths(tabled):
    assert memgdsl.verify(tabled[1]).ok
    assert_no_row_is_violated(memgdsl.open_result(tabled[1]), "", 1500)


def test_a_table_reads_no_later_instruction(tabled):
    result = tabled[0]
    low, high = result["p_min"].item(), result["p_max"].item()
    middle, firsts = (low + high) / 2, []
    for later in (low, high):
        controller = result.controller()
        firsts.append([controller.step({"instruction": value}) for value in (low, middle, later)][:2])
    assert firsts[0] == firsts[1]


@pytest.mark.parametrize(
    ("name", "change"), [("p_max", 1), ("p_min", -1), ("ramp_up", 0.1), ("ramp_down", 0.1)]
)
def test_a_table_proves_no_wider_offer(tabled, name, change):
    proof = tabled[0]._proof
    constant = proof.rule.constant.copy()
    constant[proof.column_of[name][0].members] += change
    assert not check_rule(proof.problem, replace(proof.rule, constant=constant), Deadline()).holds


@pytest.mark.parametrize(
    ("name", "change", "code"),
    [
        ("table_entries_data", lambda entries: 1.01 * entries, 4),
        ("table_values", lambda values: 1.01 * values, 4),
        ("table_values", lambda values: 0.99 * values, 4),
        ("table_signal", lambda signal: signal[::-1], 4),
        ("table_signal", lambda signal: 0 * signal, 2),
        ("table_values", lambda values: values[1:], 2),
        ("table_values", lambda values: np.nan * values, 2),
        ("table_reach", lambda reach: 10**6 * reach, 2),
        ("table_reach", lambda reach: 0 * reach, 2),
    ],
)
def test_verify_rejects_an_altered_table(tabled, tmp_path, command, name, change, code):
    folder = shutil.copytree(tabled[1], tmp_path / "result")
    alter_proof(folder, name, change)
    assert command("verify", with_fresh_digests(folder)).exit_code == code


@pytest.mark.parametrize("memory", [1, 2, 3])
@pytest.mark.parametrize(
    ("grid", "levels", "rise", "fall"),
    [
        (Grid(4, 2, 2), [0, 3, 7, 10], 7, 7),
        (Grid(6, 4, 3), [0, 1, 2, 8, 9, 10], 9, 8),
        (Grid(2, 1, 1), [0, 10], 10, 10),
    ],
)
def test_the_mean_of_the_rounded_paths_is_the_signal(grid, levels, rise, fall, memory):
    values = np.array(levels, dtype=float)[grid.paths(memory)[:, -1]]
    table = Table(np.arange(9), grid, memory, values, sparse.csr_array((0, 9 * len(values))))
    for path in instructions(0.0, 10.0, rise, fall, 9, 40):
        weights = table.weights(table.places(path)).reshape(9, -1)
        np.testing.assert_allclose(
            weights @ np.column_stack([values, 1 + 0 * values]),
            np.column_stack([path, np.ones(9)]),
            atol=1e-9,
        )


@pytest.mark.parametrize("memory", [1, 2])
def test_a_rows_worst_path_is_that_of_a_full_listing(memory):
    grid, steps, chance = Grid(4, 2, 1), 4, np.random.default_rng(memory)
    windows = [tuple(window) for window in grid.paths(memory).tolist()]
    spans = np.array(
        [[first <= step <= last for step in range(steps)] for first in range(steps) for last in range(steps)]
    )
    on_entries = chance.normal(size=(*spans.shape, len(windows))) * spans[:, :, None]
    on_signal, values = chance.normal(size=spans.shape) * spans, chance.normal(size=len(windows))
    worst = np.full(len(spans), -np.inf)
    for path in itertools.product(range(4), repeat=steps + memory - 1):
        if all(-1 <= later - earlier <= 2 for earlier, later in itertools.pairwise(path)):
            along = [windows.index(path[step : step + memory]) for step in range(steps)]
            worst = np.maximum(
                worst, on_entries[:, range(steps), along].sum(axis=1) + on_signal @ values[along]
            )
    matrices = sparse.csr_array(on_entries.reshape(len(spans), -1)), sparse.csr_array(on_signal)
    table = Table(np.arange(steps), grid, memory, values, matrices[0])
    np.testing.assert_allclose(greatest_over_paths(table, *matrices, Deadline()), worst)


@pytest.mark.parametrize("seed", range(6))
def test_the_frontal_method_agrees_with_the_simplex_method(seed):
    """Rows reach over two stages and a shared column. Some are equalities, and some columns are fixed or free."""
    chance, stages, size = np.random.default_rng(seed), 8, 5
    stage, step = np.repeat(np.arange(stages), 12), np.append(np.repeat(np.arange(stages), size), -1)
    is_near = np.isin(stage[:, None] - step, (0, 1)) | (step < 0)
    matrix = chance.normal(size=is_near.shape) * is_near * (chance.random(is_near.shape) < 0.6)
    inside, kind = chance.uniform(-50, 50, len(step)), chance.integers(0, 8, len(step))
    low, high = (
        np.select([kind == 0, kind == 1], [inside, sign * np.inf], inside + sign * 60) for sign in (-1, 1)
    )
    width = chance.uniform(1, 80, len(stage)) * (chance.random(len(stage)) > 0.08)
    row_low, row_high, cost = matrix @ inside - width, matrix @ inside + width, chance.normal(size=len(step))
    best = optimize.milp(cost, bounds=(low, high), constraints=(matrix, row_low, row_high))
    program = Listing(cost, 0.0, low, high, kind < 0, sparse.csr_array(matrix), row_low, row_high)
    found = next(
        one for one in Interior(program, stage).iterates(Deadline()) if one.gap < 1e-6 and one.excess < 1e-7
    )
    assert found.solution.objective == pytest.approx(best.fun, rel=1e-5)
