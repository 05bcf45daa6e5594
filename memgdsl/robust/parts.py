"""The derived programs, with names from the source, for a researcher to inspect."""

from __future__ import annotations

import numpy as np

from memgdsl.diagnostics import OptionError
from memgdsl.matrices import Floats, Problem, Stage, transposed
from memgdsl.robust import conflicts, presolve
from memgdsl.robust.ccg import seed_scenario
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.elastic import elastic_form
from memgdsl.robust.master import Master, Scenario
from memgdsl.robust.program import Program
from memgdsl.robust.reformulations import WorstCaseProgram
from memgdsl.robust.search import Tester
from memgdsl.robust.two_stage import TwoStage, names_of, split
from memgdsl.robust.verification import set_of

PARTS = ("master", "subproblem", "dual")


def first_scenario(problem: Problem, deadline: Deadline) -> Floats:
    """Values for the uncertain columns of the first master problem: NaN where the set depends on decisions."""
    inside = conflicts.occupied_set(problem, deadline)
    values, uncertain = np.full(len(problem.columns), np.nan), problem.columns.of(Stage.UNCERTAIN)
    if uncertain.size:
        moves = split(presolve.prepared(problem, scale=False)).dependent & ~np.isin(
            uncertain, problem.columns.factors
        )
        values[uncertain] = np.where(moves, np.nan, seed_scenario(set_of(problem, inside), deadline))
    return values


def derived_program(problem: Problem, part: str, reformulation: str, deadline: Deadline) -> Program:
    """In the model's own units. The subproblem and the dual are those for the first master's plan."""
    conflicts.occupied_set(problem, deadline)
    stage = split(presolve.prepared(problem, scale=False))
    master = _first_master(stage, deadline)
    if part == "master":
        return master.program
    if not len(stage.uncertain) and part == "subproblem":
        raise OptionError("this model has no uncertain values, so it has no subproblem")
    found = master.solve(deadline)
    if found.status == "infeasible":
        raise OptionError(
            f"the first master problem is infeasible, so there is no plan to write the {part} for"
        )
    plan = found.values[master.plan]
    scenarios, recourse = stage.set_at(plan).boxed(deadline), stage.recourse_at(plan)
    seed = seed_scenario(scenarios, deadline)
    trial = Tester(recourse, deadline)(seed)
    pattern = np.round(trial.response[stage.recourse.integer])
    if part == "subproblem":
        worst_case = WorstCaseProgram(scenarios, reformulation, bool(len(pattern)), "highs")
        worst_case.add(elastic_form(recourse, scenarios, pattern), deadline)
        return worst_case.program
    return _recourse_dual(stage, plan, seed, pattern)


def _first_master(stage: TwoStage, deadline: Deadline) -> Master:
    master = Master(stage, "highs", 1e-6)
    if stage.shaping.size:
        master.add_witness_recourse()
    else:
        master.add(Scenario.frozen(seed_scenario(stage.set_at(np.zeros(len(stage.first))), deadline), stage))
    return master


def _recourse_dual(stage: TwoStage, plan: Floats, scenario: Floats, pattern: Floats) -> Program:
    """The dual of the least-cost recourse, negated so that it is minimised, with any whole values held."""
    recourse = stage.with_bounds_as_rows().recourse_at(
        np.where(np.arange(len(plan)) == stage.ceiling, 0, plan)
    )
    columns = recourse.columns
    whole, free = np.flatnonzero(columns.integer), np.flatnonzero(~columns.integer)
    room = recourse.limit - recourse.on_uncertain @ scenario - recourse.on_recourse[:, whole] @ pattern
    is_cost = recourse.on_ceiling != 0
    rows, cost = recourse.take(np.flatnonzero(~is_cost)), is_cost @ recourse.on_recourse[:, free]
    program = Program()
    prices = program.add_columns(
        len(rows.limit), 0, np.inf, room[~is_cost], names=names_of(rows.label, "dual.")
    )
    program.set_offset(float(room[is_cost].sum()))
    program.add_rows(
        [(transposed(rows.on_recourse[:, free]), prices)], -cost, -cost, names_of(columns.take(free).label)
    )
    return program
