"""The search on switches: its bounds against enumeration and the exact method, and its parts against brute force."""

import itertools
from types import SimpleNamespace

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

import memgdsl
from memgdsl.robust import presolve
from memgdsl.robust.board import Board
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Options
from memgdsl.robust.solve import with_decision_steps
from memgdsl.robust.stepwise import (
    budgeting,
    chaining,
    guide,
    planning,
    schedule,
    sieve,
    stores,
    trees,
)
from memgdsl.robust.stepwise.aims import Aim
from memgdsl.robust.stepwise.bound import Bound
from memgdsl.robust.stepwise.bounding import SAMPLED
from memgdsl.robust.stepwise.polytopes import Region
from memgdsl.robust.stepwise.sieve import Runs, Sieve
from memgdsl.robust.stepwise.stores import Stores
from memgdsl.robust.stepwise.switches import Switches, Terms
from memgdsl.robust.stepwise.switching import SwitchSearch
from memgdsl.robust.two_stage import split

UNITS = """
    import electric, flexibility, forecast
    time(horizon = {steps} * 10 min, step = 10 min)
    b = Bus()
    error = ForecastError(size = 10 %)
    param demand[time]: kW = [{demand}]
    load = Load(bus = b, demand = demand[t] * error.factor[t])
    offer = FlexibilityBus(bus = b)
    maximize offer.flexibility
"""


def site(write, least, most, demand, more="", others=""):
    source = UNITS.format(steps=len(demand), demand=", ".join(f"{one} kW" for one in demand)) + others
    for i, (low, high) in enumerate(zip(least, most, strict=True)):
        source += f"    dg{i} = DieselGenerator(bus = b, p_min = {low} kW, p_max = {high} kW{more})\n"
    return memgdsl.load(write(source))


def surveyed(model, monkeypatch, causal):
    monkeypatch.setattr(trees, "_SMALL", 0)
    problem = with_decision_steps(model._compiled.problem)
    board = Board(Options(), problem.objective.sign, 0.0)
    bound = Bound(presolve.prepared(problem), causal, board, Deadline())
    bound.refine(SAMPLED, -np.inf)
    return bound


def switch_bound(model, monkeypatch, causal, nodes=5000):
    bound = surveyed(model, monkeypatch, causal)
    relaxed = bound.board.bound
    bound.refine_switches(None, Aim(-np.inf, 0.005, nodes))
    return bound.board.bound, relaxed


def widest_range(least, most, demand):
    """For each lowest export that some state gives: the highest that every step can then reach."""
    states = np.array(list(itertools.product((0, 1), repeat=len(least))))
    low, high = states @ least - 0.9 * demand[:, None], states @ most - 1.1 * demand[:, None]
    return max(np.where(low <= end, high, -np.inf).max(axis=1).min() - end for end in low.ravel())


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_just_above_the_best_of_all_switchings(write, monkeypatch, seed):
    """With no ramp limits, each rate is the whole range."""
    chance = np.random.default_rng(seed)
    least, demand = chance.integers(150, 350, 4), chance.integers(100, 800, 10)
    most = least + chance.integers(100, 300, 4)
    best = 3 * widest_range(least, most, demand)
    bound, relaxed = switch_bound(site(write, least, most, demand), monkeypatch, True)
    assert best - 1e-6 <= bound <= 1.01 * best < relaxed
    assert best - 1e-6 <= switch_bound(site(write, least, most, demand), monkeypatch, True, nodes=1)[0]


def widest_range_with_a_store(least, most, demand, power, reserve):
    """One mixed-integer program over every run of extreme steps. The store may move `reserve` either way."""
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 1)
    low, high = (highs.addVariable(-np.inf) for _ in range(2))
    moved = [0]
    for load in demand:
        on, earlier, moved = [highs.addBinary() for _ in least], moved, []
        for before, needed in itertools.product(earlier, (low + 0.9 * load, high + 1.1 * load)):
            given = highs.addVariable(-power, power)
            highs.addConstr(needed - given >= sum(float(p) * one for p, one in zip(least, on, strict=True)))
            highs.addConstr(needed - given <= sum(float(p) * one for p, one in zip(most, on, strict=True)))
            moved.append(before + given * (1 / 6))
            highs.addConstr(-reserve <= moved[-1] <= reserve)
    highs.maximize(high - low)
    return highs.getObjectiveValue()


def site_with_a_store(write, seed):
    """The model, its best offer, and the best if the store never ran low."""
    chance = np.random.default_rng(seed)
    least, demand = chance.integers(150, 350, 3), chance.integers(100, 600, 7)
    most = least + chance.integers(100, 300, 3)
    best, with_endless_energy = (
        3 * widest_range_with_a_store(least, most, demand.tolist(), 150, reserve) for reserve in (40, 1e4)
    )
    store = "    store = ElectricStorage(bus = b, discharge_max = 150 kW, capacity = 80 kWh, initial_level = 40 kWh)\n"
    return site(write, least, most, demand, others=store), best, with_endless_energy


def bounds_with_a_store(write, monkeypatch, seed):
    """The best offer, the bound, and the lesser of two bounds that do not count the store's energy."""
    model, best, with_endless_energy = site_with_a_store(write, seed)
    bound, relaxed = switch_bound(model, monkeypatch, True)
    return best, bound, min(relaxed, with_endless_energy)


@pytest.mark.parametrize(("seed", "most_runs"), [(0, 60), (1, 60), (2, 1000), (3, 1000)])
def test_the_bound_counts_the_energy_in_a_store(write, monkeypatch, seed, most_runs):
    """Also where a large region leaves too many runs to list."""
    monkeypatch.setattr(sieve, "_MOST_RUNS", most_runs)
    best, bound, loose = bounds_with_a_store(write, monkeypatch, seed)
    assert best - 1e-6 <= bound < 0.98 * loose


@pytest.mark.parametrize("seed", [2, 3])
def test_a_paused_search_goes_on_from_where_it_stopped(write, monkeypatch, seed):
    model, best, with_endless_energy = site_with_a_store(write, seed)
    bound, starts, limits = surveyed(model, monkeypatch, True), [], SwitchSearch._limits
    monkeypatch.setattr(SwitchSearch, "_limits", lambda search: starts.append(search) or limits(search))
    bound.refine_switches(None, Aim(-np.inf, 0.005, 5000, looks=1))
    paused = bound.board.bound
    bound.refine_switches(None, Aim(-np.inf, 0.005, 5000))
    assert best - 1e-6 <= bound.board.bound < 0.98 * min(paused, with_endless_energy)
    assert len(starts) == len(set(starts))


def test_a_search_that_asks_more_than_the_last_starts_again(write, monkeypatch):
    """The first has thrown away every region that could not beat its loose bound."""
    model, best, with_endless_energy = site_with_a_store(write, 2)
    bound = surveyed(model, monkeypatch, True)
    for cutoff in (1.01 * with_endless_energy, 0.5 * best):
        bound.refine_switches(None, Aim(cutoff, 0.005, 5000))
    assert best - 1e-6 <= bound.board.bound < 0.98 * with_endless_energy


@pytest.mark.parametrize("seed", [2, 3])
def test_the_search_for_thrifty_plans_gives_each_its_worth_with_the_store(write, monkeypatch, seed):
    model, best, with_endless_energy = site_with_a_store(write, seed)
    bound = surveyed(model, monkeypatch, True)
    plans = bound.cells.switch_search(bound.cells.best).judged_plans((), 0.005, 5000, 1000)
    assert 0.99 * best <= plans[0][0] * bound.reduced.objective_scale < 0.98 * with_endless_energy


def test_every_round_for_a_day_keeps_the_best_offer_between_rule_and_bound(write, monkeypatch):
    """No gap is small enough, so the rounds run to their end."""
    for module in (planning, schedule):
        monkeypatch.setattr(module, "SHORT", 4)
    monkeypatch.setattr(trees, "_SMALL", 0)
    model, best, with_endless_energy = site_with_a_store(write, 2)
    result = model.solve(causal=True, gap=0)
    assert result.reason == "nothing more can be gained"
    assert 0.97 * best < result.objective <= best + 1e-3 <= result.bound < 0.98 * with_endless_energy


@pytest.mark.parametrize("few_runs", [0, np.inf])
def test_the_bound_holds_however_early_the_steps_of_all_budgets_are_listed(write, monkeypatch, few_runs):
    monkeypatch.setattr(budgeting, "_FEW_RUNS", few_runs)
    best, bound, loose = bounds_with_a_store(write, monkeypatch, 3)
    assert best - 1e-6 <= bound < 0.98 * loose


def test_no_run_is_listed_that_stops_or_starts_a_slow_unit_for_one_step(write, monkeypatch):
    slow = ", min_up_time = 40 min, min_down_time = 40 min"
    cells = surveyed(site(write, [100], [400], [200] * 12, slow), monkeypatch, True).cells
    pool = cells.switch_search(cells.best).pool
    corners = np.zeros((1, len(pool.switches.axes)))
    runs = Sieve(pool.switches, pool.terms, corners, 0.005).all_runs(6).states.tolist()
    assert runs == [list(run) for run in itertools.product((0, 1), repeat=3) if run[1] in (run[0], run[2])]


@pytest.mark.parametrize("peak", [2, 3])
def test_the_bound_and_its_plans_keep_to_least_times_that_are_longer_than_a_run(write, monkeypatch, peak):
    """Against every sequence of states in which the second unit does not flip back within four steps."""
    least, most, demand = np.array([0, 250]), np.array([400, 400]), np.repeat([200, 500, 250], [3, peak, 3])
    every = np.array(list(itertools.product((0, 1), repeat=len(demand))))
    allowed = every[[np.diff(np.flatnonzero(np.diff(on))).min(initial=4) >= 4 for on in every]]
    highest, lowest = most[0] + most[1] * allowed - 1.1 * demand, least[1] * allowed - 0.9 * demand
    best = 3 * (highest.min(axis=1) - lowest.max(axis=1)).max()
    model = site(write, least, most, demand, ", min_up_time = 40 min, min_down_time = 40 min")
    bound = surveyed(model, monkeypatch, True)
    bound.refine_switches(None, Aim(-np.inf, 0.005, 5000))
    assert best - 1e-6 <= bound.board.bound <= 1.02 * best < 3 * widest_range(least, most, demand)
    columns = model._compiled.problem.columns
    own = [i for i in range(len(columns)) if columns.label(i).name.startswith("dg1.on")]
    assert bound.better_values()[0][own].round().tolist() in allowed.tolist()


def test_only_whole_values_that_beat_the_present_ones_are_put_forward_and_only_once(write, monkeypatch):
    """The second unit must be on just for the high demand."""
    demand = np.repeat([200, 500], 4)
    model = site(write, [0, 250], [400, 400], demand)
    bound = surveyed(model, monkeypatch, True)
    advice = guide.Guide(bound.reduced, bound.cells, bound.cells.best.plan, Deadline())
    columns = model._compiled.problem.columns
    own = [i for i in range(len(columns)) if columns.label(i).name.startswith("dg1.on")]
    always, never, best = np.ones((3, len(columns)))
    never[own], best[own] = 0, demand > 300
    assert [plan[own].round().tolist() for plan in advice.improvements([never, best], always)] == [
        [0] * 4 + [1] * 4
    ]
    assert advice.improvements([never, best], always) == []


def test_a_lead_is_judged_once_and_only_if_it_keeps_the_least_times(write, monkeypatch):
    """With both units on, the export can be 70 to 580 kW."""
    model = site(write, [0, 250], [400, 400], [200] * 8, ", min_down_time = 40 min")
    bound = surveyed(model, monkeypatch, True)
    search = bound.cells.switch_search(bound.cells.best)
    switches, steady, paused = search.pool.switches, [3] * 10, [3, 3, 3, 1, 1, 3, 3, 3, 3, 3]
    point = bound.cells.best.plan[switches.axes]
    search._leads = [(-1e6, switches.plan(np.array(states), point)) for states in (paused, steady)]
    for _ in range(2):
        search.follow_leads()
    worth = [value * bound.reduced.objective_scale for value, _ in search.better_plans(np.inf)]
    assert worth == [pytest.approx(3 * (580 - 70), rel=0.005)]


def test_a_budget_keeps_to_the_stretches_that_hold_most_of_the_prices():
    prices = np.array([1] * 10 + [50] * 8 + [0] * 4 + [90] + [0] * 4 + [40] * 3, dtype=float)
    recourse = SimpleNamespace(step=np.arange(len(prices)))
    tree = SimpleNamespace(stage=SimpleNamespace(recourse=recourse), last=len(prices))
    found = stores._by_stretch(np.array([prices, 0 * prices]), tree)
    assert [np.flatnonzero(own[0]).tolist() for own in found] == [list(range(10, 18)), [27, 28, 29]]


@pytest.mark.parametrize("seed", [0, 2])
def test_budgets_in_which_each_fork_keeps_its_own_prices_hold_too(write, monkeypatch, seed):
    judged = Stores.judged

    def with_these_budgets_alone(self, plan, forms):
        with monkeypatch.context() as patch:
            patch.setattr(stores, "_FEW_STEPS", 1000)
            found = judged(self, plan, forms)
        self.press(plan)
        return found

    monkeypatch.setattr(Stores, "judged", with_these_budgets_alone)
    best, bound, loose = bounds_with_a_store(write, monkeypatch, seed)
    assert best - 1e-6 <= bound < 0.98 * loose


@pytest.mark.parametrize("small", [0, 10])
def test_a_very_long_offer_switches_its_units(write, monkeypatch, small):
    """The second unit must be off by night and on by day."""
    for module in (guide, planning):
        monkeypatch.setattr(module, "DAYS", 40)
    monkeypatch.setattr(trees, "_SMALL", small)
    least, most, demand = np.array([0, 450]), np.array([400, 500]), np.repeat([100, 600], 24)
    result = site(write, least, most, demand).solve(causal=True, gap=0.05)
    assert result.objective == pytest.approx(3 * widest_range(least, most, demand), rel=0.05)


def test_a_very_long_offer_finds_the_steps_that_its_sample_missed(write, monkeypatch):
    """At the sampled steps the first unit is best alone. Only both together can serve the two peaks."""
    for module in (guide, planning):
        monkeypatch.setattr(module, "DAYS", 40)
    monkeypatch.setattr(trees, "_SMALL", 0)
    monkeypatch.setattr(guide.Guide, "local_values", lambda _: [])
    demand, limit = np.full(96, 200), "    constraint line: offer.p_max <= 200 kW\n"
    demand[[3, 52]] = 600
    result = site(write, [0, 250], [400, 400], demand, others=limit).solve(causal=True, gap=0.01)
    assert result.objective == pytest.approx(3 * ((800 - 1.1 * 600) - (250 - 0.9 * 200)), rel=0.02)


def test_the_bound_with_ramps_holds_against_the_exact_method(write, monkeypatch):
    ramps = ", ramp_up = 160 kW/10min, ramp_down = 130 kW/10min, min_up_time = 20 min"
    model = site(write, [100, 250], [400, 400], [200, 210, 480, 500], ramps)
    exact = model.solve(subproblem="kkt", gap=1e-3)
    bound, relaxed = switch_bound(model, monkeypatch, False)
    assert exact.status == "optimal" and exact.objective - 1e-6 <= bound < relaxed


@pytest.mark.parametrize("seed", range(12))
def test_a_chain_finds_the_cheapest_path_or_shows_that_there_is_none(seed):
    chance, steps = np.random.default_rng(seed), range(2, 7)
    every = list(itertools.product(range(3), repeat=3))
    costs = {step: {run: chance.random() for run in every if chance.random() < 0.33} for step in steps}
    totals = {
        states: sum(costs[step].get(states[step - 2 : step + 1], np.inf) for step in steps)
        for states in itertools.product(range(3), repeat=7)
    }
    least = min(totals.values())
    left = chaining.linked({step: Runs(np.array(list(costs[step])), True) for step in steps})
    assert isinstance(left, range) == (least == np.inf)
    if least < np.inf:
        own = {step: np.array([costs[step][tuple(run)] for run in left[step].states]) for step in steps}
        path, is_unbroken = chaining.cheapest(left, own)
        assert is_unbroken and sum(costs[step][tuple(path[step])] for step in steps) == pytest.approx(least)
        twice = {step: np.column_stack([own[step], 2 * own[step]]) for step in steps}
        for step, found in chaining.least_totals(left, twice).items():
            for run, through in zip(map(tuple, left[step].states), found, strict=True):
                best = min(total for states, total in totals.items() if states[step - 2 : step + 1] == run)
                assert through == pytest.approx([best, 2 * best])


def test_a_chain_is_free_across_steps_that_are_not_listed():
    runs = Runs(np.array([[0, 0, 0], [1, 1, 1]]), True)
    lists, costs = (
        {2: runs, 3: runs, 6: runs},
        {2: np.array([1.0, 5]), 3: np.array([3.0, 1]), 6: np.array([7.0, 2])},
    )
    path, _ = chaining.cheapest(lists, costs)
    assert [int(run[1]) for run in path.values()] == [0, 0, 1]
    totals = chaining.least_totals(lists, {step: own[:, None] for step, own in costs.items()})
    assert totals[2].ravel().tolist() == [6, 8] and totals[6].ravel().tolist() == [11, 6]


def test_a_mix_of_paths_is_parted_where_they_differ_and_no_run_is_lost():
    every = np.array(list(itertools.product(range(4), repeat=3)))
    lists = {step: Runs(every, True) for step in range(2, 6)}
    one, other = (
        {step: np.array(states[step - 2 : step + 1]) for step in lists}
        for states in ([1, 1, 1, 1, 1, 1], [1, 1, 1, 3, 1, 1])
    )
    off, on = chaining.parted(lists, [one, other], np.array([0.5, 0.5]), set(lists))
    assert (set(off[4].states[:, 1]), set(on[4].states[:, 1])) == ({0, 1}, {2, 3})
    assert all(len(off[step].states) + len(on[step].states) == 64 * (1 + (step != 4)) for step in lists)
    assert chaining.parted(lists, [one, other], np.array([1.0, 0.0]), set(lists)) == []
    assert (
        chaining.parted(lists | {4: Runs(every, False)}, [one, other], np.array([0.5, 0.5]), set(lists)) == []
    )


def test_the_parts_beside_a_conflict_hold_each_path_that_avoids_it_once():
    every = np.array(list(itertools.product(range(4), repeat=3)))
    lists, states = {step: Runs(every, True) for step in range(2, 5)}, np.array([1, 1, 2, 3, 0, 0])
    places = [(1, 0), (2, 0), (4, 1)]
    parts = [
        {step: set(map(tuple, runs.states.tolist())) for step, runs in part.items()}
        for part in chaining.differing(lists, states, places)
    ]
    for path in itertools.product(range(4), repeat=5):
        holders = sum(all(path[step - 2 : step + 1] in part[step] for step in lists) for part in parts)
        assert holders == any((path[step - 1] ^ states[step]) >> switch & 1 for step, switch in places)
    assert chaining.differing(lists | {4: Runs(every, False)}, states, places) is None


@pytest.mark.parametrize("seed", range(4))
def test_a_list_that_is_sieved_again_keeps_just_the_runs_that_pass(write, seed):
    """As regions shrink and cuts join, against a sum over each run and cut."""
    model = site(write, [0, 0, 0], [100, 200, 300], [100, 200, 300])
    switches = Switches(split(presolve.prepared(with_decision_steps(model._compiled.problem))))
    chance, every = np.random.default_rng(seed), np.array(list(itertools.product(range(8), repeat=3)))
    cuts = Terms(chance.random((12, 3, 8), np.float32), chance.normal(size=(12, 2)) / 4, np.full(12, 2.3))
    moves = (every[:, :, None] >> np.arange(3) & 1).transpose(0, 2, 1) @ [4, 2, 1]
    added = cuts.on_moves[:, np.arange(3), moves].sum(axis=2)
    runs, corners = Runs(every, True), chance.normal(size=(4, 2))
    for count, share in ((4, 1), (4, 0.7), (8, 0.7), (12, 0.2)):
        terms, own = cuts.take(np.arange(count)), share * (corners - corners.mean(axis=0))
        runs = Sieve(switches, [terms] * 3, own, 0.0).kept(2, runs)
        passes = (added[:count] + (terms.on_axes @ own.T).min(axis=1)[:, None] <= 2.3).all(axis=0)
        assert runs.states.tolist() == every[passes].tolist()
        over = (added[:count, passes] + (terms.on_axes @ own[0])[:, None] - 2.3).max(axis=0, initial=0)
        assert runs.excess(switches, terms, own[0]) == pytest.approx(over, abs=1e-5)
    assert 0 < len(runs.states) < len(every)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_region_keeps_its_corners_and_its_parts_cover_it(size):
    chance = np.random.default_rng(size)
    matrix, limits = chance.normal(size=(6, size)), chance.uniform(0.1, 1, 6)
    box = Region.box(-np.ones(size), np.ones(size))
    parts = box.split(matrix, limits)
    for direction in chance.normal(size=(10, size)):
        least = linprog(direction, matrix, limits, bounds=(-1, 1)).fun
        assert (parts[-1].corners @ direction).min() == pytest.approx(least, abs=1e-5)
    points = chance.uniform(-1, 1, (300, size))
    for cover in (parts, box.halves()):
        assert (sum((points @ part.matrix.T <= part.limit).all(axis=1) for part in cover) == 1).all()
