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
from memgdsl.robust.batches import Batch
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.fronts import Fronts
from memgdsl.robust.helper import Helper, HelperEnded
from memgdsl.robust.interior import Interior
from memgdsl.robust.outcome import Options
from memgdsl.robust.solve import with_decision_steps
from memgdsl.robust.stepwise import staged, tabling, trees
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.ladder import Ladder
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


def tallied(grid, tallies):
    return tabling.tallied(lambda _: grid, tallies)(None)


def with_tallies(attempt):
    def instead(ladder, design, *others):
        if design.kind.is_walked:
            design = replace(design, kind=replace(design.kind, grid=tallied(design.kind.grid, 2)))
        return attempt(ladder, design, *others)

    return instead


@pytest.fixture(scope="module", params=["shared by all steps", "of its own at each step", "with tallies"])
def tabled(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tabled")
    (folder / "site.memg").write_text(SITE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trees, "_SMALL", 10 * ("shared" in request.param))
        if "tallies" in request.param:
            patch.setattr(Ladder, "attempt", with_tallies(Ladder.attempt))
        result = memgdsl.load(folder / "site.memg").solve(
            causal=True, gap=0.06 if "shared" in request.param else 0.01, out=folder / "result"
        )
    assert result.status == "optimal" and result.proof.startswith("table rule")
    assert "tallies" in result.proof or "tallies" not in request.param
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
        ("table_reach", lambda reach: reach[:4], 2),
        ("table_reach", lambda reach: reach * np.array([1, 1, 1, 1, -1, 1]), 2),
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


def cells_along(grid, memory, path, tally):
    """As docs/results.md describes them."""
    windows, cells = grid.paths(memory).tolist(), []
    for step in range(len(path) - memory + 1):
        cells.append(tally * len(windows) + windows.index(list(path[step : step + memory])))
        if path[step] >= grid.levels - grid.rim:
            tally = min(tally + 1, grid.tallies - 1)
        elif path[step] < grid.rim:
            tally = max(tally - 1, 0)
    return cells


@pytest.mark.parametrize(
    ("grid", "memory"), [(Grid(4, 2, 2, 3, 2), 2), (Grid(6, 4, 3, 2, 1), 3), (Grid(4, 2, 2), 2)]
)
def test_a_cells_weight_is_the_share_of_thresholds_that_lead_to_it(grid, memory):
    steps, parts, count = 12, 16, len(grid.paths(memory))
    table = Table(
        np.arange(steps), grid, memory, np.zeros(count), sparse.csr_array((0, steps * grid.tallies * count))
    )
    for path in instructions(0.0, grid.levels - 1.0, grid.up, grid.down, steps, 20):
        places, expected = np.floor(path * parts) / parts, np.zeros((steps, table.cells))
        for threshold in (np.arange(parts) + 0.5) / parts:
            levels = np.ceil(np.pad(places, (memory - 1, 0), "edge") - threshold)
            expected[range(steps), cells_along(grid, memory, levels, grid.tallies // 2)] += 1 / parts
        np.testing.assert_allclose(table.weights(places), expected.ravel(), atol=1e-12)
        np.testing.assert_allclose(
            table.weights(places[:5])[: 5 * table.cells], expected[:5].ravel(), atol=1e-12
        )


@pytest.mark.parametrize(
    ("memory", "tallies", "rim"), [(1, 1, 1), (2, 1, 1), (2, 3, 2), (2, 2, 1), (3, 2, 2)]
)
def test_a_rows_worst_path_is_that_of_a_full_listing(memory, tallies, rim):
    grid, steps, chance = Grid(4, 2, 1, tallies, rim), 4, np.random.default_rng(memory)
    count = len(grid.paths(memory))
    spans = np.array(
        [[first <= step <= last for step in range(steps)] for first in range(steps) for last in range(steps)]
    )
    on_entries = chance.normal(size=(*spans.shape, tallies * count)) * spans[:, :, None]
    on_signal, values = chance.normal(size=spans.shape) * spans, chance.normal(size=count)
    worst = np.full(len(spans), -np.inf)
    for first, tally in itertools.product(range(steps), range(tallies)):
        own = spans.argmax(axis=1) == first
        for path in itertools.product(range(4), repeat=steps - first + memory - 1):
            if all(-1 <= later - earlier <= 2 for earlier, later in itertools.pairwise(path)):
                along = np.array(cells_along(grid, memory, path, tally))
                added = on_entries[:, range(first, steps), along].sum(axis=1)
                worst[own] = np.maximum(worst, added + on_signal[:, first:] @ values[along % count])[own]
    matrices = sparse.csr_array(on_entries.reshape(len(spans), -1)), sparse.csr_array(on_signal)
    table = Table(np.arange(steps), grid, memory, values, matrices[0])
    found, has_terms = greatest_over_paths(table, *matrices, Deadline()), spans.any(axis=1)
    np.testing.assert_allclose(found, worst * has_terms)


def best_offer(folder, kind, source=SITE):
    (folder / "site.memg").write_text(source)
    problem = with_decision_steps(memgdsl.load(folder / "site.memg")._compiled.problem)
    board = Board(Options(causal=True), problem.objective.sign, 0.0)
    ladder = Ladder(problem, board, Deadline())
    trial = ladder.attempt(ladder.design(*np.zeros((2, len(problem.columns))), kind), frozenset(), np.inf)
    assert trial.worth < np.inf, board.reason
    return trial.worth * ladder.reduced.objective_scale


@pytest.mark.parametrize("grid", [Grid(4, 2, 2), Grid(6, 4, 3)])
def test_bounding_rows_through_states_gives_the_offer_of_listing_their_paths(tmp_path, grid):
    """A run that breaks at every step shares nothing, but its paths are listed and it goes to the simplex method."""
    listed = RuleKind(2, shared_steps=2, breaks=frozenset(range(10)), grid=grid)
    assert best_offer(tmp_path, RuleKind(2, grid=grid)) == pytest.approx(
        best_offer(tmp_path, listed), rel=5e-4
    )


def test_a_second_process_finds_the_same_table(tmp_path, monkeypatch):
    kind = RuleKind(2, grid=tallied(Grid(4, 2, 2), 2))
    here = best_offer(tmp_path, kind)
    monkeypatch.setattr(staged, "_MANY_ROWS", 0)
    monkeypatch.setattr(staged, "Interior", None)
    assert best_offer(tmp_path, kind) == pytest.approx(here, rel=1e-6)


def test_a_solve_outlives_its_second_process_and_says_so(write, monkeypatch):
    def killed(*_):
        raise HelperEnded

    monkeypatch.setattr(Helper, "items", killed)
    monkeypatch.setattr(trees, "_SMALL", 0)
    result = memgdsl.load(write(SITE)).solve(causal=True, gap=0.2)
    assert result.status in ("optimal", "robust") and result.objective > 0
    assert sum("was killed" in one.message for one in result.diagnostics) == 1


def test_a_method_that_stalls_short_of_its_gap_gives_its_last_rule(tmp_path, monkeypatch):
    kind = RuleKind(2, grid=Grid(4, 2, 2))
    best = best_offer(tmp_path, kind)
    monkeypatch.setattr(staged, "_FINE_GAP", -np.inf)
    assert best_offer(tmp_path, kind) == pytest.approx(best, rel=1e-3)


def test_a_row_over_many_steps_is_bounded_along_whole_paths(tmp_path):
    """A table that steps share adds up the worst case of each step, though no path meets them all."""
    source = SITE + "constraint swing: sum((-1)^t * quick[t] for t in time) <= 300 kW\n"
    by_steps = RuleKind(2, shared_steps=2, breaks=frozenset(range(10)), grid=Grid(4, 2, 2))
    whole = best_offer(tmp_path, RuleKind(2, grid=Grid(4, 2, 2)), source)
    assert best_offer(tmp_path, by_steps, source) < whole < best_offer(tmp_path, by_steps)


def test_tallies_widen_an_offer_that_a_store_limits(tmp_path):
    source, grid = SITE.replace("0 .. 80 kWh before 40 kWh", "0 .. 40 kWh before 20 kWh"), Grid(4, 2, 2)
    plain, wider = (best_offer(tmp_path, RuleKind(2, grid=one), source) for one in (grid, tallied(grid, 3)))
    assert wider > 1.002 * plain


@pytest.mark.parametrize("seed", range(4))
def test_batches_are_solved_as_the_rows_that_they_stand_for(seed):
    chance, copies, shared = np.random.default_rng(seed), 5, 12
    width, batches, rows = shared + 2 * copies * 3, [], []
    for stage in range(2):
        own = shared + stage * copies * 3 + np.arange(copies * 3).reshape(copies, 3)
        others, ceilings = chance.integers(4, shared, (copies, 2)), 2 * stage + np.arange(2)
        on_own, on_others = chance.normal(size=(6, 3)), chance.normal(size=(6, 2))
        batches.append(Batch(on_own, on_others, own, others, ceilings, stage, 6 * stage + np.arange(6)))
        for copy, row in itertools.product(range(copies), range(6)):
            rows.append(np.bincount([*own[copy], *others[copy]], [*on_own[row], *on_others[row]], width))
            rows[-1][ceilings[row : row + 1]] -= 1
    outer = np.pad(
        chance.normal(size=(20, shared)) * (chance.random((20, shared)) < 0.4), ((0, 0), (0, width - shared))
    )
    whole, fronts = np.vstack([outer, *rows]), Fronts(sparse.csr_array(outer), np.arange(20) % 2, batches)
    weights, wanted = chance.uniform(0.1, 10, len(whole)), chance.normal(size=width)
    assert fronts.factorise(weights, 0.01)
    np.testing.assert_allclose(
        fronts.solve(wanted),
        np.linalg.solve(whole.T * weights @ whole + 0.01 * np.eye(width), wanted),
        atol=1e-9,
    )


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
