"""The cuts of every step on its switches and the axes, learnt by trying runs at a few steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats, Ints, Mask, Matrix, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program, Solution
from memgdsl.robust.separation import Stalled
from memgdsl.robust.stepwise.chaining import Path, states_along
from memgdsl.robust.stepwise.forks import Cuts, Forks
from memgdsl.robust.stepwise.polytopes import Region
from memgdsl.robust.stepwise.shifting import Shifter, StepCuts
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.switches import Switches
from memgdsl.robust.stepwise.trees import Tree

_BROKEN = 0.05
_CUTS_PER_STEP, _ENOUGH_FAILED, _ROWS_PER_SOLVE = 2, 3, 12


@dataclass(frozen=True)
class PathRows:
    """What the cuts ask of a point along one path: `matrix @ point <= limit`."""

    matrix: Floats
    limit: Floats
    step: Ints

    def nearest(self, region: Region, deadline: Deadline) -> tuple[Floats, float, Ints]:
        """The point of a region that breaks the rows least, and by how much; and rows of which any point breaks one so."""
        found, rows = self._solved(region, np.append(0 * region.corners[0], 1), (-1.0, np.inf), deadline)
        return found.values[:-1], found.objective, rows

    def best_point(self, region: Region, cost: Floats, excess: float, deadline: Deadline) -> Floats:
        """`excess` is one by which some point of the region breaks no row."""
        return self._solved(region, np.append(cost, 0), (excess, excess), deadline)[0].values[:-1]

    def _solved(
        self, region: Region, cost: Floats, excess: tuple[float, float], deadline: Deadline
    ) -> tuple[Solution, Ints]:
        program, rows = Program(presolve="off"), np.zeros(0, dtype=np.int64)
        columns = program.add_columns(len(cost), cost=cost)
        program.set_bounds(columns[-1:], *excess)
        program.add_rows([(Matrix(region.matrix), columns[:-1])], high=region.limit + 1e-5)
        point = region.corners.mean(axis=0)
        over = self.matrix @ point - self.limit
        while True:
            worst = np.argsort(-over)[:_ROWS_PER_SOLVE]
            worst = worst[np.isfinite(over[worst])]
            rows = np.append(rows, worst)
            matrix = np.column_stack([self.matrix[worst], -np.ones(len(worst))])
            program.add_rows([(Matrix(matrix), columns)], high=self.limit[worst])
            if not (found := program.solve(deadline)).has_values:
                raise Stalled("the solver failed on the cuts of one switching")
            over = self.matrix @ found.values[:-1] - self.limit - found.values[-1]
            over[rows] = -np.inf
            if over.max(initial=0) < 1e-6:
                prices = -found.row_duals[len(region.limit) :]
                return found, rows[np.argsort(-prices)[: np.count_nonzero(prices > 1e-12)]]


class CutPool:
    """The stores have no memory here: each fork may start from any level."""

    def __init__(self, tree: Tree, crossings: tuple[Crossing, Crossing], families: Mask) -> None:
        self.tree = tree = replace(tree, linking=np.zeros_like(tree.linking))
        self.switches = switches = Switches(tree.stage)
        # A shorter branch gives a cut on fewer states, which rules out more runs.
        cropped = dict.fromkeys(
            (crossings[0].cropped(steps), crossings[1].cropped(steps)) for steps in (2, 1)
        )
        self.forks = [Forks(tree, own, families) for own in cropped]
        self._shifters = [Shifter(forks) for forks in self.forks]
        self._allowed = np.full((tree.last + 1) * len(tree.trunks), _BROKEN)
        rows = switches.own_rows(tree.last)
        self.terms = [switches.terms(rows).take(np.zeros(0, dtype=np.int64))] * (tree.last + 1)
        self._add(rows)
        forms = np.array(tree.signal.conditions(crossings))
        matrix = Matrix(Matrix(-forms[:, :-1]) @ picking(tree.stage.shaping, tree.width))
        self._add(StepCuts(matrix, forms[:, -1], np.full(len(forms), 2)))

    def _add(self, cuts: StepCuts) -> None:
        terms, order = self.switches.terms(cuts), np.argsort(cuts.step, kind="stable")
        starts = np.searchsorted(cuts.step[order], np.arange(1, len(self.terms)))
        for step, own in enumerate(np.split(order, starts)):
            self.terms[step] = self.terms[step].followed_by(terms.take(own))

    def learn(self, path: Path, point: Floats, deadline: Deadline) -> bool:
        """Try each run at the point, and say whether that gave any new cut."""
        tree, is_new = self.tree, False
        for forks, shifter in zip(self.forks, self._shifters, strict=True):
            found, failed = [forks.found[0]], Path()
            for step, run in path.items():
                plan = self.switches.plan(states_along({step: run}, tree.last + 1), point)
                cuts = forks.cuts_at(plan, [(step,)], self._allowed, deadline)
                found.append(cuts.take(np.argsort(cuts.limit - cuts.matrix @ plan)[:_CUTS_PER_STEP]))
                failed |= {step: run} if len(cuts.limit) else {}
                if len(failed) == _ENOUGH_FAILED:
                    break
            path = failed
            for shifted in shifter.shifted(Cuts.joined(found)):
                is_new = True
                self._add(shifted)
        return is_new

    def failing(self, plan: Floats, deadline: Deadline) -> list[int]:
        """The steps whose forks a first stage does not serve, the worst first."""
        forks, found = self.forks[0], []
        for bundle in forks.bundles_over(1, self.tree.last):
            found.append(forks.cuts_at(plan, [bundle], self._allowed, deadline))
            # A table on the other core needs the memory.
            forks.release()
        cuts = Cuts.joined(found)
        steps = cuts.fork[np.argsort(cuts.limit - cuts.matrix @ plan)] // len(self.tree.trunks)
        return list(dict.fromkeys(steps.tolist()))

    def release(self) -> None:
        for forks in self.forks:
            forks.release()

    def along(self, path: Path) -> PathRows:
        own, every = [self.terms[step] for step in path], np.arange(self.switches.count)
        moves = self.switches.moves(np.array(list(path.values())))
        limits = [
            terms.limit - terms.on_moves[:, every, move].sum(axis=1)
            for terms, move in zip(own, moves, strict=True)
        ]
        matrix, limit = np.vstack([terms.on_axes for terms in own]), np.concatenate(limits)
        step, kept = np.repeat(list(path), [len(one) for one in limits]), matrix.any(axis=1)
        return PathRows(matrix[kept], limit[kept], step[kept])
