"""Offers over many steps: their proofs hold on sampled paths, by arithmetic that is written here."""

import threading

import numpy as np
import pytest
from helpers import LONG_RUN, MODELS

import memgdsl
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Options
from memgdsl.robust.solve import with_decision_steps
from memgdsl.robust.stepwise import gain_jobs, planning, schedule, staged, trees
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.bounding import FULL

OFFER = ("p_min", "p_max", "ramp_up", "ramp_down")


def instructions(low, high, rise, fall, steps, count):
    """Square waves at full ramp of every period, and random walks that lean to the limits."""
    chance = np.random.default_rng(1)
    period, phase = chance.integers(1, steps + 1, (2, count))
    paths = np.where((np.arange(steps)[:, None] + phase) // period % 2, high, low)
    paths[:, ::2] = np.clip(low + (high - low) * chance.uniform(-0.4, 1.4, paths[:, ::2].shape), low, high)
    for step in range(1, steps):
        paths[step] = np.clip(paths[step], paths[step - 1] - fall, paths[step - 1] + rise)
    return paths.T


def assert_no_row_is_violated(result, prefix, count):
    problem, rule = result._proof.problem, result._proof.rule
    columns, rows, chance = problem.columns, problem.rows, np.random.default_rng(2)
    low, high, rise, fall = (result[prefix + name].item() for name in OFFER)
    signal = result._proof.column_of[prefix + "instruction"][0].members
    errors = np.flatnonzero((columns.stage == 1) & (columns.step == 0))
    for number, path in enumerate(instructions(low, high, 10 * rise, 10 * fall, len(signal), count)):
        scenario = np.nan_to_num(columns.nominal)
        scenario[errors], scenario[signal] = (
            np.where(chance.random(len(errors)) < chance.random(), columns.low[errors], columns.high[errors]),
            path,
        )
        values = rule.values(problem, scenario)
        level = rows.matrix @ values
        assert (
            max(
                (level - rows.high).max(),
                (rows.low - level).max(),
                (values - columns.high).max(),
                (columns.low - values).max(),
            )
            < 2e-3
        )
        if number % 200 == 0:
            controller = result.controller()
            for step in range(1, len(signal) + 1):
                controller.advance(np.where((columns.stage == 1) & (columns.step <= step), scenario, np.nan))
            np.testing.assert_allclose(controller._values, values, atol=1e-6)


@pytest.fixture(scope="module")
def district():
    return memgdsl.load(MODELS / "district.memg", set={"horizon": "1 h", "start": "2016-01-28 12:00"}).solve(
        causal=True, gap=0.15
    )


def test_the_district_follows_thousands_of_paths(district):
    assert (district.status, district.causal) == ("optimal", True)
    assert_no_row_is_violated(district, "offer.", 3000)


def test_the_district_is_limited_by_both_a_network_and_a_ramp(district):
    names = [limit["name"] for limit in district.limits]
    assert any(name.startswith(("feeder.", "heating.")) for name in names) and any(
        name.endswith(("rise", "fall")) for name in names
    )


def test_no_sample_breaks_the_district_until_the_errors_grow(district):
    assert memgdsl.evaluate(district, samples=50, jobs=1).failed == 0
    assert memgdsl.evaluate(district, samples=50, jobs=1, set={"load_error": "60 %"}).failed > 0


def test_the_same_inputs_give_the_same_offer():
    one, other = (
        memgdsl.load(LONG_RUN, set={"horizon": "2 h"}).solve(causal=True, gap=0.08) for _ in range(2)
    )
    assert (one.status, one.objective, one.bound, one.values["p"].data.tolist()) == (
        "optimal",
        other.objective,
        other.bound,
        other.values["p"].data.tolist(),
    )
    assert_no_row_is_violated(one, "", 1000)


SITE = """
    import electric, flexibility, forecast
    time(horizon = {horizon}, step = 10 min)
    b = Bus()
    e = ForecastError(size = 10 %)
    dg[i in 1 .. 2] = DieselGenerator(
      bus = b, p_min = 100 kW, p_max = 400 kW, ramp_up = 15 kW/min, ramp_down = 15 kW/min, min_up_time = 1 h, commitment = "{commitment}",
    )
    store = ElectricStorage(bus = b, capacity = 200 kWh, discharge_max = 50 kW, initial_level = 100 kWh, charge_efficiency = {efficiency})
    load = Load(bus = b, demand = (200 kW + 20 kW * sin(t / 9)) * e.factor[t])
    offer = FlexibilityBus(bus = b)
    maximize offer.flexibility
"""


def test_a_long_horizon_is_proved_window_by_window(solve, monkeypatch):
    monkeypatch.setattr(trees, "_SMALL", 0)
    monkeypatch.setattr(planning, "SHORT", 12)
    monkeypatch.setattr(schedule, "SHORT", 12)
    monkeypatch.setattr(gain_jobs, "SHORT", 12)
    monkeypatch.setattr(staged, "_MOST_PIECES", 0)
    seen = []
    result = solve(
        SITE.format(horizon="5 h", commitment="first_stage", efficiency=1), causal=True, progress=seen.append
    )
    assert result.status in ("optimal", "robust") and result.gap < 0.15
    assert any("sweeping" in progress.activity for progress in seen)
    assert_no_row_is_violated(result, "offer.", 500)


@pytest.mark.parametrize(("commitment", "efficiency"), [("recourse", 1), ("first_stage", 0.9)])
def test_whole_recourse_gets_a_valid_proof_and_a_bound_above_it(solve, commitment, efficiency):
    result = solve(
        SITE.format(horizon="2 h", commitment=commitment, efficiency=efficiency), causal=True, gap=0.3
    )
    # With both units on and the store idle, a range of 600 kW less 80 kW of load can be crossed at 280 kW a step.
    assert result.status in ("optimal", "robust") and 520 + 2 * 280 <= result.objective <= result.bound
    assert_no_row_is_violated(result, "offer.", 300)


def test_the_district_cost_is_proved_for_every_error_and_exceeds_the_forecasts():
    robust, nominal = (
        memgdsl.load(MODELS / "district_cost.memg", set={"horizon": "1 h"}, nominal=flag).solve(gap=0.1)
        for flag in (False, True)
    )
    assert robust.status in ("optimal", "robust") and robust.bound > nominal.objective
    assert memgdsl.evaluate(robust, samples=40, jobs=1).objective.worst <= robust.objective * (1 + 1e-6)


SWITCHING = """
    import electric, flexibility
    time(horizon = 3 h, step = 10 min)
    b = Bus()
    param least[1 .. 2]: kW = [100 kW, 250 kW]
    dg[i in 1 .. 2] = DieselGenerator(bus = b, p_min = least[i], p_max = 400 kW, min_up_time = 30 min)
    load = Load(bus = b, demand = 200 kW if t <= 9 else 500 kW)
    offer = FlexibilityBus(bus = b)
    maximize offer.flexibility
"""


def relaxed_switching(write, monkeypatch, is_best):
    """The bound with the units' states relaxed, and the best states or else both units on throughout."""
    monkeypatch.setattr(trees, "_SMALL", 0)
    problem = with_decision_steps(memgdsl.load(write(SWITCHING))._compiled.problem)
    bound = Bound(presolve.prepared(problem), True, Board(Options(), problem.objective.sign, 0.0), Deadline())
    bound.refine(FULL, -np.inf)
    columns = problem.columns
    is_second = np.array([columns.label(i).name.startswith("dg[2].on") for i in range(len(columns))])
    return bound, np.where(is_second, (columns.step > 9) | (not is_best), 1.0)


def test_a_search_beside_other_work_posts_nothing_until_that_has_ended(write, monkeypatch):
    bound, values = relaxed_switching(write, monkeypatch, False)
    bound.prepare_whole(values)
    relaxed, search, seen = bound.board.bound, bound.cells.best.whole, []
    has_ended, bounded = threading.Event(), search.bound
    monkeypatch.setattr(search, "bound", lambda *given: (bounded(*given), has_ended.set()))

    def work():
        assert has_ended.wait(60)
        seen.extend([bound.board.bound, *bound.better_values()])

    bound.refine_whole_beside(work, Aim(-np.inf, 0.005, 1000))
    assert seen == [relaxed]
    assert 900 - 1e-6 <= bound.board.bound < relaxed and bound.better_values()


def test_a_search_beside_work_that_meets_the_gap_is_called_off_and_not_used(write, monkeypatch):
    bound, values = relaxed_switching(write, monkeypatch, False)
    bound.prepare_whole(values)
    relaxed, search, was_called_off = bound.board.bound, bound.cells.best.whole, []
    has_proved, bounded = threading.Event(), search.bound

    def lingering(aim, deadline):
        bounded(aim, deadline)
        has_proved.set()
        was_called_off.append(deadline.cancelled.wait(60))

    def work():
        assert has_proved.wait(60)
        bound.board.verdict = "infeasible"

    monkeypatch.setattr(search, "bound", lingering)
    bound.refine_whole_beside(work, Aim(-np.inf, 0.005, 1000))
    assert was_called_off == [True] and bound.board.bound == relaxed


def test_an_inner_deadline_ends_with_the_outer_one_and_not_the_other_way_round():
    outer = Deadline.after(1000)
    one, other = outer.inner(), outer.inner()
    one.cancelled.set()
    assert not one.remaining and other.remaining and outer.remaining
    outer.cancelled.set()
    assert not other.remaining


@pytest.mark.parametrize("given", [0, 1, None])
def test_the_bound_on_whole_values_holds_whichever_it_starts_from(write, monkeypatch, given):
    """With one unit and then two, the net export can be -100 to 200 kW and then -150 to 300 kW.

    So 300 kW of range and of each ramp is best: no other choice of units leaves as much common to both halves.
    """
    bound, values = relaxed_switching(write, monkeypatch, given)
    board, relaxed = bound.board, bound.board.bound
    aim = Aim(-np.inf, 0.005, 1000)
    bound.refine_switches(None, aim) if given is None else bound.refine_whole(values, aim)
    assert 900 - 1e-6 <= board.bound < 915 < relaxed
