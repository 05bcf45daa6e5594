"""Proves plans by affine rules, and posts a rule only once the independent check has passed it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, Problem, Stage
from memgdsl.robust import affine
from memgdsl.robust.board import Board
from memgdsl.robust.ccg import seed_scenario
from memgdsl.robust.chains import chains_in
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.outcome import Answer, Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Solution
from memgdsl.robust.rule import Rule, restored_rule
from memgdsl.robust.shapes import shaped
from memgdsl.robust.two_stage import TwoStage, split
from memgdsl.robust.verification import check_rule, set_of

# Checking a rule that came at the time limit may take this long.
_GRACE_SECONDS = 2.0


def post_rule(
    problem: Problem, rule: Rule, proof: str, board: Board, deadline: Deadline, limits: tuple[Limit, ...] = ()
) -> bool:
    deadline = Deadline.after(max(deadline.remaining, _GRACE_SECONDS))
    check = check_rule(problem, rule, deadline)
    if not check.holds:
        board.reason = f"a rule failed its check at `{check.faults[0].name}`; check the model's scaling"
        return False
    values = rule.values(problem, _telling_scenario(problem, rule, deadline))
    board.offer(Answer(check.objective, values, proof, check.is_causal, rule, limits))
    return True


def _telling_scenario(problem: Problem, rule: Rule, deadline: Deadline) -> Floats:
    """The scenario that costs the rule most; where all cost the same, one at the edge of the set, with square waves."""
    columns, scenarios = problem.columns, set_of(problem, rule.constant)
    uncertain = columns.of(Stage.UNCERTAIN)
    scenario = np.zeros(len(columns))
    scenario[uncertain] = seed_scenario(scenarios, deadline)
    cost, products = problem.objective.sign * problem.objective.cost, columns.of(Stage.PRODUCT)
    slope = (
        (cost * (columns.stage == Stage.RECOURSE))
        @ rule.gains[: len(columns)]
        * (scenario[rule.watched] > rule.knot)
    )
    direction = cost + np.bincount(rule.watched, slope, len(columns))
    direction += np.bincount(
        columns.factors[products, 0],
        cost[products] * rule.constant[columns.factors[products, 1]],
        len(columns),
    )
    if not direction[uncertain].any():
        direction = np.ones(len(columns))
        for chain in chains_in(scenarios.boxed(deadline)):
            crossing = np.ptp([chain.low, chain.high]) / max(min(chain.rise.min(), chain.fall.min()), 1e-9)
            hold = int(min(np.ceil(crossing) + 1 + len(chain.columns) // 12, len(chain.columns)))
            direction[uncertain[chain.columns]] = np.where(np.arange(len(chain.columns)) // hold % 2, 1, -1)
    scenario[uncertain] = scenarios.furthest(direction[uncertain], deadline)
    return scenario


@dataclass(frozen=True)
class AffineProver:
    problem: Problem
    reduced: Reduced
    board: Board
    causal: bool

    def prove(self, deadline: Deadline, shape: Floats | None = None) -> Solution:
        """The best rule, for a set that has the shape that it has at a plan in the original columns."""
        stage, board = split(self.reduced), self.board
        held = (
            shaped(stage, self.reduced.reduced_plan(shape), deadline)
            if shape is not None and stage.shaping.size
            else None
        )
        board.tell("solving for an affine rule")
        found, best = affine.best_affine_rule(
            held.stage if held else stage, self.causal, board.options.solver, 0.1 * board.wanted_gap, deadline
        )
        if best is not None:
            count = len(stage.uncertain)
            parts: tuple[Floats, Floats, Matrix, Ints, Floats] = (
                best.plan,
                best.intercept,
                best.gains,
                np.arange(count),
                np.full(count, -np.inf),
            )
            rule = restored_rule(self.reduced, *(held.unshaped(*parts, Deadline()) if held else parts))
            post_rule(
                self.problem,
                rule,
                "affine rule" if len(stage.recourse) else "robust counterpart",
                board,
                deadline,
            )
        if found.status == "stopped":
            raise OutOfTime
        return found

    def search_shapes(self, start: Floats, deadline: Deadline, rounds: int) -> Solution:
        """A pattern search over the plans that give the set its shape. It finds a local best."""
        stage = split(self.reduced)
        best, shape, stride = self.prove(deadline, start), start, 0.25
        for _ in range(rounds):
            if self.board.is_done or best.status == "unbounded" or stride < 1e-3:
                break
            plans = _neighbours(stage, self.reduced.reduced_plan(shape), stride, deadline)
            trials = [self.reduced.original_plan(plan) for plan in plans]
            tried = [(self.prove(deadline, trial), trial) for trial in trials]
            found, trial = min(tried, key=lambda pair: pair[0].objective, default=(best, shape))
            if found.objective < best.objective - 1e-7 * abs(found.objective) or found.status == "unbounded":
                best, shape = found, trial
            else:
                stride /= 2
        return best


def _neighbours(stage: TwoStage, plan: Floats, stride: float, deadline: Deadline) -> list[Floats]:
    first, found = stage.first, []
    columns = stage.set_at(plan).boxed(deadline).columns
    width = max(float((columns.high - columns.low)[stage.dependent].max()), 1.0)
    for column in stage.shaping[:12]:
        move = (
            1.0 if first.integer[column] else stride * width / float(abs(stage.set_first[:, [column]]).max())
        )
        for sign in (-1, 1):
            trial = np.clip(plan + sign * move * (np.arange(len(plan)) == column), first.low, first.high)
            if not np.array_equal(trial, plan) and stage.set_at(trial).is_occupied(deadline):
                found.append(trial)
    return found
