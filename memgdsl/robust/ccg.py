"""Column-and-constraint generation (Zeng and Zhao 2013), with feasibility checked before any cost.

The master's value over a region of plans bounds every plan in it. An answer is proved only when the
exact separation finds no scenario without a recourse. Where the set does not depend on the plan there
is one region; otherwise regions split as `regions` describes, and the lowest bound goes first.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field

import numpy as np

from memgdsl.matrices import Floats, Stage
from memgdsl.robust import regions, separation
from memgdsl.robust.board import Board
from memgdsl.robust.conflicts import why_unbounded
from memgdsl.robust.deadline import Deadline, OutOfTime
from memgdsl.robust.master import Master, Scenario
from memgdsl.robust.outcome import Answer, Limit
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.rays import holds_along
from memgdsl.robust.regions import Region
from memgdsl.robust.scaling import TOLERANCE, TYPICAL
from memgdsl.robust.search import Tester, Trial, search, starting_directions, worst_first
from memgdsl.robust.separation import Finding, Stalled
from memgdsl.robust.sets import Polytope
from memgdsl.robust.two_stage import joined, split

_CUTS_PER_ROUND = 3
_STARTS = 12


@dataclass(order=True)
class _Node:
    bound: float
    number: int
    region: Region = field(compare=False)
    scenarios: list[Scenario] = field(compare=False)
    master: Master | None = field(default=None, compare=False)


class Generation:
    """One search, which can be run again to go on from where it stopped."""

    def __init__(self, reduced: Reduced, board: Board) -> None:
        self.reduced, self.stage, self.board = reduced, split(reduced), board
        self._open = [_Node(-np.inf, 0, Region.everywhere(self.stage), [])]
        self._closed_bound, self._made, self._reach = np.inf, 1, 10 * TYPICAL
        self._note = f"scenarios for {len(self.stage.recourse)} columns"
        self._limits: tuple[Limit, ...] = ()
        self._directions: list[Floats] = []
        self._may_list = board.options.subproblem == "auto"
        # The scenarios that a verdict of infeasibility rests on.
        self.tried: list[Floats] = []
        # The last plan that the master gave, in the original columns.
        self.last_plan: Floats | None = None
        # False if the recourse here is freer than the model allows, so that only the bound is of use.
        self.may_answer = True
        self.is_causal = not reduced.problem.columns.step[reduced.problem.columns.of(Stage.UNCERTAIN)].any()
        regions.must_freeze(self.stage)

    def run(self, deadline: Deadline, exact: bool = True, rounds: float = np.inf) -> None:
        """Without `exact`, stop at the first plan that only a mixed-integer subproblem could judge."""
        board = self.board
        while self._open and not board.is_done and rounds > 0:
            node, rounds = self._open[0], rounds - 1
            if board.is_closed_by(node.bound * self.reduced.objective_scale):
                self._close(node)
            elif not self._advance(node, deadline, exact):
                return
        if not self._open and self._closed_bound == np.inf and board.proved is None:
            board.verdict, board.reason = "infeasible", "no first stage has a recourse in every scenario"

    def _close(self, node: _Node) -> None:
        self._open.remove(node)
        self._closed_bound = min(self._closed_bound, node.bound)
        self._publish_bound()

    def _publish_bound(self) -> None:
        heapq.heapify(self._open)
        lowest = min(self._closed_bound, self._open[0].bound if self._open else np.inf)
        self.board.raise_bound(lowest * self.reduced.objective_scale)

    def _master(self, node: _Node, deadline: Deadline) -> Master:
        if node.master is None:
            node.master = Master(self.stage, self.board.options.solver, 0.1 * self.board.wanted_gap)
            node.master.restrict(node.region.matrix, node.region.limit)
            if not node.scenarios and not self.stage.shaping.size:
                seed = seed_scenario(self.stage.set_at(np.zeros(len(self.stage.first))), deadline)
                self.tried.append(self._in_original_columns(seed))
                earlier = [one for one in self.board.notes.get(self._note, ()) if len(one) == len(seed)]
                self.tried += map(self._in_original_columns, earlier)
                node.scenarios += [Scenario.frozen(one, self.stage) for one in (seed, *earlier)]
            for scenario in node.scenarios:
                node.master.add(scenario)
        return node.master

    def _advance(self, node: _Node, deadline: Deadline, exact: bool) -> bool:
        self.board.iterations += 1
        self.board.tell("solving the master problem")
        master = self._master(node, deadline)
        found, ray = master.solve(deadline), None
        node.bound = max(node.bound, found.bound)
        self._publish_bound()
        if found.status == "stopped":
            raise OutOfTime
        if found.status == "infeasible":
            self._close(node)
        if found.status == "infeasible" or node is not self._open[0] or self.board.is_done:
            return True
        plan = found.values[master.plan]
        if found.status == "unbounded":
            far = master.far_plan(found.values, self._reach, deadline)
            if far is None or self._reach > 1e13:
                raise Stalled
            plan, ray = far
        self.last_plan = self.reduced.original_plan(plan)
        self._limits = master.limits(found)
        tester, scenarios = (
            Tester(self.stage.recourse_at(plan), deadline),
            self.stage.set_at(plan).boxed(deadline),
        )
        finding = self._examine(plan, tester, scenarios, exact)
        cuts = [trial for trial in finding.trials if self._breaks(trial, plan)]
        if cuts:
            self._cut(node, plan, cuts, deadline)
        elif finding.proof is None or (ray is not None and not self.may_answer):
            return False
        elif ray is None:
            self._close(node)
        elif holds_along(self.stage, plan, ray, self.board.options.solver, deadline):
            self.board.verdict = "unbounded"
            self.board.diagnostics.append(why_unbounded(self.stage.first, ray))
        else:
            self._reach *= 100
        return True

    def _in_original_columns(self, scenario: Floats) -> Floats:
        return joined(
            self.reduced, np.zeros(len(self.stage.first)), scenario, np.zeros(len(self.stage.recourse))
        )

    def _size(self, plan: Floats) -> float:
        return abs(float(self.stage.cost @ plan + self.stage.constant))

    def _breaks(self, trial: Trial, plan: Floats) -> bool:
        return trial.extra_cost > max(TOLERANCE, 0.3 * self.board.wanted_gap * self._size(plan))

    def _examine(self, plan: Floats, tester: Tester, scenarios: Polytope, exact: bool) -> Finding:
        self.board.tell("searching for the worst scenario")
        fresh = starting_directions(tester.recourse, scenarios, _STARTS, self.board.iterations)
        trials = search(tester, scenarios, [*self._directions[-_STARTS:], *fresh])
        if not self._breaks(trials[0], plan):
            trials = worst_first([*trials, *separation.worst_for_rigid_rows(tester, scenarios)])
        if self._breaks(trials[0], plan):
            return Finding(trials)
        if not len(self.stage.recourse):
            return self._offer(plan, Finding(trials, "worst-case search"), 0.0)
        self._offer(plan, Finding(trials), 0.0)
        if self._may_list and self.may_answer:
            self.board.tell("trying every vertex")
            if listed := separation.listed_worst_case(tester, scenarios):
                return self._offer(plan, listed, 0.0)
            self._may_list = False
        return self._separate(plan, tester, scenarios, trials) if exact else Finding(trials)

    def _separate(self, plan: Floats, tester: Tester, scenarios: Polytope, trials: list[Trial]) -> Finding:
        options, has_patterns = self.board.options, self.stage.recourse.integer.any()
        self.board.tell("proving by the worst-case subproblem")
        # With whole recourse values the worst cost may be a limit that no scenario reaches.
        margin = self._size(plan) * (
            0.4 * self.board.wanted_gap if has_patterns else min(1e-6, 0.1 * self.board.wanted_gap)
        )
        while not self._breaks(trials[0], plan) or (has_patterns and np.isfinite(trials[0].extra_cost)):
            allowance = max(trials[0].extra_cost, -1e9) + margin
            worse = separation.counterexample(
                tester, scenarios, trials, allowance, options.subproblem, options.solver
            )
            if worse is None:
                return self._offer(
                    plan,
                    Finding(trials, "worst-case search"),
                    margin if has_patterns and tester.has_cost else 0.0,
                )
            trials = [worse, *trials]
        return Finding(trials)

    def _offer(self, plan: Floats, finding: Finding, margin: float) -> Finding:
        worst, stage = finding.trials[0], self.stage
        if np.isfinite(worst.extra_cost) and self.may_answer:
            objective = (
                stage.cost @ plan + stage.constant + worst.extra_cost + margin
            ) * self.reduced.objective_scale
            values = joined(self.reduced, plan, worst.scenario, worst.response)
            self.board.offer(
                Answer(
                    float(objective),
                    values,
                    finding.proof,
                    self.is_causal and finding.proof is not None,
                    limits=self._limits,
                )
            )
        return finding

    def _cut(self, node: _Node, plan: Floats, trials: list[Trial], deadline: Deadline) -> None:
        master = self._master(node, deadline)
        new = [trial for trial in trials if not master.holds(trial.scenario, plan)][:_CUTS_PER_ROUND]
        if not new:
            raise Stalled
        for number, trial in enumerate(new):
            scenario = regions.moving_scenario(self.stage, plan, trial.scenario, deadline)
            if self.stage.shaping.size:
                valid = regions.validity(self.stage, scenario, node.region, deadline)
                if len(valid.limit) and number:
                    continue
                self._split(node, valid)
                master.restrict(valid.matrix, valid.limit)
            self.tried.append(self._in_original_columns(trial.scenario))
            self._directions.append(trial.gradient)
            node.scenarios.append(scenario)
            master.add(scenario)
        if not self.stage.shaping.size:
            self.board.notes[self._note] = np.array([one.offset for one in node.scenarios[1:]])

    def _split(self, node: _Node, inside: Region) -> None:
        for outside in inside.outside():
            self._made += 1
            heapq.heappush(
                self._open, _Node(node.bound, self._made, node.region.within(outside), list(node.scenarios))
            )
        node.region = node.region.within(inside)


def seed_scenario(scenarios: Polytope, deadline: Deadline) -> Floats:
    """The point of the set nearest to its forecast, or to its middle where it has none."""
    columns = scenarios.boxed(deadline).columns
    return scenarios.nearest(
        np.where(np.isnan(columns.nominal), (columns.low + columns.high) / 2, columns.nominal), deadline
    )
