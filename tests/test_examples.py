"""The shipped examples reach their known answers, whose sources are in models/README.md."""

import json
import subprocess
import sys

import pytest
from helpers import EXAMPLES, MODELS

import memgdsl

KNOWN = [
    ("arbitrage", {"set": {"step": "10 min"}}, {}, 68.8),
    ("arbitrage", {"set": {"step": "1 h"}}, {}, 68.8),
    ("day_ahead", {"nominal": True}, {}, 2317.7672),
    ("day_ahead", {}, {}, 4348.9056),
    ("location", {}, {}, 33680),
    ("location", {}, {"subproblem": "kkt"}, 33680),
    ("location", {}, {"subproblem": "dual"}, 33680),
    ("location", {}, {"solver": "scip", "subproblem": "dual"}, 33680),
    ("lot_sizing", {}, {}, 1378.789698),
    ("lot_sizing", {}, {"subproblem": "dual"}, 1378.789698),
    ("on_off", {}, {}, 132.5),
    ("portfolio", {}, {}, 1.17089),
    ("table4", {}, {"gap": 1e-6}, 358.88 + 838.28),
    ("table4", {"case": "cautious"}, {"gap": 1e-6}, 336.2 + 830.45),
    ("two_units", {}, {"gap": 1e-4}, 4600 / 3),
    ("belgium", {}, {}, 91.05624),
    ("two_units", {"set": {"ramp_weight": 4}}, {"gap": 1e-4, "subproblem": "kkt"}, 2800),
]


@pytest.mark.parametrize(("name", "inputs", "options", "objective"), KNOWN)
def test_exact_answers(name, inputs, options, objective):
    result = memgdsl.load(EXAMPLES / f"{name}.memg", **inputs).solve(**options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(objective, rel=1e-4))
    assert result.bound == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "objective"),
    [
        ("location", "static", 35616),
        ("lot_sizing", "affine", 1456.729601),
        ("inventory", "affine", 44272.82749),
        ("inventory", "auto", 44272.82749),
    ],
)
def test_restricted_rules_claim_only_robustness(name, method, objective):
    result = memgdsl.load(EXAMPLES / f"{name}.memg").solve(method=method)
    assert (result.status, result.causal, result.objective) == (
        "robust",
        True,
        pytest.approx(objective, rel=1e-6),
    )
    assert result.bound < result.objective


def test_a_causal_offer_is_narrower_than_one_that_sees_ahead():
    # Sharing each instruction by size allows 120 kW a step. From mid-range, not knowing which way it will go,
    # three steps can draw on only half of the fast unit: 400 kW.
    result = memgdsl.load(EXAMPLES / "two_units.memg").solve(causal=True)
    assert result.causal and 1200 + 2 * 120 - 1e-3 <= result.objective <= 1200 + 2 * 400 / 3 + 1e-3


def test_the_starter_meets_its_closed_form():
    # 400 kW of diesel and 200 kW of battery less 40 kW of error would allow 560 kW; two steps of 150 kW and the
    # battery's swing allow 500 kW, and one step 350 kW.
    result = memgdsl.load(MODELS / "starter.memg").solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(500 + 2 * 350, rel=1e-2))


def test_the_district_cost_is_consistent_at_its_forecast():
    result = memgdsl.load(
        MODELS / "district_cost.memg", set={"horizon": "1 h", "start": "2016-01-27 12:00"}, nominal=True
    ).solve()
    assert result.status == "optimal"
    made = sum(result[f"{unit}.heat"] for unit in ("gt1", "gt2", "eb1", "eb2", "eb3")) + result["hst.output"]
    # The published loads add up to 2,164 kW, and the pipes lose 81 kW at the design point.
    assert ((made > 0.7 * 2164 * 0.3) & (made < 0.7 * 2164 + 120)).all()
    assert result["mains.node.pressure"].min() >= 0.025 - 1e-9


def test_a_solvers_own_messages_stay_out_of_the_json():
    command = [
        sys.executable,
        "-m",
        "memgdsl",
        "run",
        EXAMPLES / "location.memg",
        "--solver",
        "scip",
        "--json",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["objective"] == pytest.approx(33680)
