"""Seeded random problems. Set MEMGDSL_TEST_SEEDS to try more of them."""

import itertools
import os

import numpy as np
import pytest
from brute_force import Random, RandomOffer

from memgdsl.robust import ccg, search

SEEDS = range(int(os.environ.get("MEMGDSL_TEST_SEEDS", 4)))
KINDS = ["box", "budget", "polyhedron", "binary", "integer"]


@pytest.fixture
def without_search(monkeypatch):
    """Leave the finding of every scenario to the reformulation."""
    monkeypatch.setattr(
        ccg, "search", lambda tester, scenarios, _: [tester(ccg.seed_scenario(scenarios, tester.deadline))]
    )
    monkeypatch.setattr(search, "_CLIMBS", 0)


def assert_agrees(result, problem):
    expected = problem.optimum()
    if expected is None:
        assert (result.status, result.values) == ("infeasible", {})
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1.1e-4))
        assert problem.sign * result.bound <= problem.sign * expected + 1e-5


@pytest.mark.parametrize("subproblem", ["kkt", "dual"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_each_reformulation_is_exact(solve, without_search, seed, kind, subproblem):
    problem = Random(5 * seed + KINDS.index(kind), kind, badly_scaled=seed % 2 == 1)
    assert_agrees(solve(problem.source(), subproblem=subproblem), problem)


@pytest.mark.parametrize("subproblem", ["auto", "kkt", "dual"])
@pytest.mark.parametrize("kind", ["binary", "integer"])
@pytest.mark.parametrize("seed", SEEDS)
def test_whole_recourse_is_exact(solve, without_search, seed, kind, subproblem):
    problem = Random(100 + seed, kind, whole_recourse=True, badly_scaled=seed % 3 == 1)
    assert_agrees(solve(problem.source(), subproblem=subproblem), problem)


def test_the_random_problems_include_infeasible_and_feasible_ones():
    outcomes = {
        Random(5 * seed + i, kind).optimum() is None for seed in range(4) for i, kind in enumerate(KINDS)
    }
    assert outcomes == {True, False}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_free_recourse_beats_affine_which_beats_static(solve, seed, kind):
    problem = Random(200 + 5 * seed + KINDS.index(kind), kind, badly_scaled=seed % 2 == 0)
    results = [solve(problem.source(), method=method) for method in ("auto", "affine", "static")]
    assert_agrees(results[0], problem)
    costs = [
        problem.sign * one.objective if one.status in ("optimal", "robust") else np.inf for one in results
    ]
    assert costs[0] <= costs[1] + 5e-3 and costs[1] <= costs[2] + 5e-3
    assert all(one.status != "infeasible" or costs[0] == np.inf for one in results)


@pytest.mark.parametrize(
    "options", [{}, {"subproblem": "kkt"}, {"subproblem": "dual"}, {"causal": True}], ids=str
)
@pytest.mark.parametrize("seed", SEEDS)
def test_offers_are_deliverable_and_no_better_one_exists(solve, seed, options):
    problem = RandomOffer(seed, 3 + seed % 2)
    result = solve(problem.source(), gap=1e-3, **options)
    high, low, rise, fall = (result[name].item() for name in ("high", "low", "rise", "fall"))
    span = high - low
    assert problem.widest(rise / span, fall / span, (low + 1e-3, low + 1e-3), (span - 3e-3, span)) is not None
    assert result.status == "optimal" or "causal" in options
    if not result.bound_is_causal:
        for up, down in itertools.product((0.25, 0.5, 0.7, 1), repeat=2):
            assert (problem.widest(up, down) or 0) * (1 + problem.weight * (up + down)) <= result.bound * (
                1 + 1e-6
            )
