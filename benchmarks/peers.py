"""Two textbook problems beside RSOME's affine rule and PyROS. Install benchmarks/requirements.txt first.

Times run from the data to the answer, after the imports. All three use HiGHS: RSOME through SciPy, and PyROS
through Pyomo. PyROS takes no binaries, so it gets the relaxation of the sites' choice, with an affine rule.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Figures, answer_if_asked, apart, print_table

LOCATION = """
set n = 1 .. {size}
param fixed[n] = {fixed}
param unit[n] = {unit}
param transport[n, n] = {transport}
param base[n] = {base}
decide open[n]: binary
decide capacity[n] in 0 .. inf
var ship[n, n] in 0 .. inf
uncertainty demands {{
  uncertain g[n] in 0 .. 1
  constraint budget: sum(g[j] for j in n) <= {budget}
}}
constraint built[i in n]: capacity[i] <= 800 * open[i]
constraint sent[i in n]: sum(ship[i, j] for j in n) <= capacity[i]
constraint served[j in n]: sum(ship[i, j] for i in n) >= base[j] * (1 + 0.3 * g[j])
minimize sum(fixed[i] * open[i] + unit[i] * capacity[i] + sum(transport[i, j] * ship[i, j] for j in n) for i in n)
"""
LOT_SIZING = """
set n = 1 .. {size}
param transport[n, n] = {transport}
decide stock[n] in 0 .. 20
var ship[n, n] in 0 .. inf
uncertainty demands {{
  uncertain g[n] in 0 .. 1
  constraint budget: sum(g[j] for j in n) <= {budget}
}}
constraint served[i in n]: stock[i] + sum(ship[j, i] - ship[i, j] for j in n) >= 20 * g[i]
minimize sum(20 * stock[i] + sum(transport[i, j] * ship[i, j] for j in n) for i in n)
"""


def instance(problem: str, size: int) -> Figures:
    chance = np.random.default_rng(size)
    if problem == "lot sizing":
        places = chance.uniform(0, 10, (size, 2))
        return {
            "size": size,
            "budget": size**0.5,
            "transport": np.linalg.norm(places[:, None] - places, axis=2),
        }
    costs = {
        "fixed": chance.uniform(100, 1000, size),
        "unit": chance.uniform(10, 30, size),
        "transport": chance.uniform(10, 40, (size, size)),
    }
    return {"size": size, "budget": 0.3 * size, "base": chance.uniform(100, 300, size), **costs}


def ours(problem: str, size: int, method: str, limit: float) -> Figures:
    from memgdsl import load

    data = {name: np.asarray(value).tolist() for name, value in instance(problem, size).items()}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.memg")).write_text(
            (LOCATION if problem == "location" else LOT_SIZING).format(**data)
        )
        started = time.perf_counter()
        result = load(file).solve(method=method, time_limit=limit)
    return {
        "time [s]": time.perf_counter() - started,
        "status": result.status,
        "objective": result.objective,
        "bound": result.bound,
    }


def rsome(problem: str, size: int) -> Figures:
    from rsome import ro

    data, started, model = instance(problem, size), time.perf_counter(), ro.Model()
    g, held, ship = model.rvar(size), model.dvar(size), model.ldr((size, size))
    ship.adapt(g)
    shipping, demands = (data["transport"] * ship).sum(), (g >= 0, g <= 1, g.sum() <= data["budget"])
    if problem == "location":
        is_open = model.dvar(size, vtype="B")
        model.minmax(data["fixed"] @ is_open + data["unit"] @ held + shipping, demands)
        model.st(
            held <= 800 * is_open, ship.sum(axis=1) <= held, ship.sum(axis=0) >= data["base"] * (1 + 0.3 * g)
        )
    else:
        model.minmax(20 * held.sum() + shipping, demands)
        model.st(held <= 20, held + ship.sum(axis=0) - ship.sum(axis=1) >= 20 * g)
    model.st(held >= 0, ship >= 0)
    model.solve(display=False)
    return {
        "time [s]": time.perf_counter() - started,
        "status": "affine optimum",
        "objective": float(model.get()),
    }


def pyros(problem: str, size: int) -> Figures:
    import pyomo.environ as pyo
    from pyomo.contrib import pyros

    data, started, model, n = instance(problem, size), time.perf_counter(), pyo.ConcreteModel(), range(size)
    model.g, model.ship = pyo.Param(n, initialize=0.0, mutable=True), pyo.Var(n, n, bounds=(0, None))
    model.held, model.open = (
        pyo.Var(n, bounds=(0, 800 if problem == "location" else 20)),
        pyo.Var(n, bounds=(0, 1)),
    )
    sent, taken = [sum(model.ship[i, j] for j in n) for i in n], [sum(model.ship[j, i] for j in n) for i in n]
    model.rows, cost = (
        pyo.ConstraintList(),
        sum(data["transport"][i, j] * model.ship[i, j] for i in n for j in n),
    )
    for i in n:
        if problem == "location":
            cost += data["fixed"][i] * model.open[i] + data["unit"][i] * model.held[i]
            for row in (
                model.held[i] <= 800 * model.open[i],
                sent[i] <= model.held[i],
                taken[i] >= data["base"][i] * (1 + 0.3 * model.g[i]),
            ):
                model.rows.add(row)
        else:
            cost += 20 * model.held[i]
            model.rows.add(model.held[i] + taken[i] - sent[i] >= 20 * model.g[i])
    model.cost, highs = pyo.Objective(expr=cost), pyo.SolverFactory("highs")
    demands = pyros.PolyhedralSet(
        np.vstack([np.eye(size), -np.eye(size), np.ones(size)]), [*[1] * size, *[0] * size, data["budget"]]
    )
    first = [model.held, model.open] if problem == "location" else [model.held]
    found = pyo.SolverFactory("pyros").solve(
        model,
        first,
        [model.ship],
        [model.g],
        demands,
        highs,
        highs,
        objective_focus=pyros.ObjectiveType.worst_case,
        solve_master_globally=True,
        decision_rule_order=1,
    )
    return {
        "time [s]": time.perf_counter() - started,
        "status": found.pyros_termination_condition.name,
        "objective": found.final_objective_value,
    }


def rows(limit: float) -> Iterator[Figures]:
    for problem, sizes in (("location", (10, 20, 30)), ("lot sizing", (8, 15, 30))):
        jobs = {
            "memgdsl, exact": (ours, "auto", limit),
            "memgdsl, affine": (ours, "affine", limit),
            "RSOME, affine": (rsome,),
            "PyROS, affine": (pyros,),
        }
        for size in sizes:
            for tool, (job, *more) in list(jobs.items()):
                found = apart(job, problem, size, *more, timeout=limit + 8)
                yield {"problem": f"{problem} {size}", "tool": tool, **found}
                # A tool that cannot finish one size is not given the next.
                if "time [s]" not in found:
                    del jobs[tool]


if __name__ == "__main__":
    answer_if_asked(globals())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=60)
    print_table(
        ["problem", "tool", "status", "objective", "bound", "time [s]"], rows(parser.parse_args().time_limit)
    )
