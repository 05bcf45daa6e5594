"""What the stores can give along one trunk, at fixed prices, against what each step must draw from them.

The draws of all steps add up to no more than the stores' own rows allow, whatever the prices (Geoffrion 1974).
A step's least draw is convex in the first stage, so it has cuts on the switches like any fork.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from memgdsl.matrices import Floats, empty, greatest_by
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.stepwise.chaining import Path, states_along
from memgdsl.robust.stepwise.forks import Forks
from memgdsl.robust.stepwise.path_rows import Sum
from memgdsl.robust.stepwise.shifting import Shifter, StepCuts
from memgdsl.robust.stepwise.sieve import Runs
from memgdsl.robust.stepwise.switches import Switches
from memgdsl.robust.stepwise.trees import Tree

_BROKEN, _NIL = 0.05, 1e-9
_CUTS_PER_LESSON = 8


def _allowance(tree: Tree, prices: Floats, deadline: Deadline) -> float:
    """The most that the shared rows of a tree with one trunk let its recourse be worth."""
    program, rows = Program(), tree.shared_rows
    worth = np.append(np.zeros(len(tree.stage.first)), prices[tree.linking])
    columns = program.add_columns(tree.width, tree.shared("low"), tree.shared("high"), -worth)
    program.add_rows([(rows.matrix, columns)], rows.low, rows.high)
    return -program.solve(deadline).bound


class Budget:
    """Each fork's prices are scaled to one, so that its cuts suit other forks."""

    def __init__(
        self, tree: Tree, forks: Forks, prices: Floats, switches: Switches, deadline: Deadline
    ) -> None:
        """For a tree with one trunk, and its forks with no linking columns. `prices` are `usable` ones."""
        self._switches = switches
        recourse, paid = tree.stage.recourse, np.nonzero(prices)
        size = greatest_by(payer := tree.payers[paid], np.abs(prices[paid]), tree.last + 1, 0)
        steps, self._shares, scaled = np.flatnonzero(size), size / size.sum(), prices.copy()
        scaled[paid] /= size[payer]
        self._allowance = _allowance(tree, prices.sum(axis=0) / size.sum(), deadline)
        self.forks = forks.at_prices(scaled)
        self._shifter = Shifter(self.forks)
        least = np.bincount(payer, scaled[paid] * np.where(scaled > 0, recourse.low, recourse.high)[paid])
        floors = switches.terms(
            StepCuts(empty(len(steps), len(tree.stage.first)), -least[steps].astype(float), steps)
        )
        # The cuts of each step that pays. The most by which they are broken is its draw.
        self.steps = {step: floors.take(np.array([i])) for i, step in enumerate(steps.tolist())}

    @staticmethod
    def usable(tree: Tree, prices: Floats) -> Floats:
        """Those that some fork pays, on columns whose bounds keep its draw finite."""
        recourse, payers = tree.stage.recourse, tree.payers
        is_paid = (payers > 1) & (payers <= tree.last) & (np.abs(prices) > _NIL)
        return np.where(is_paid & np.isfinite(recourse.high - recourse.low), prices, 0)

    def overdrafts(self, step: int, runs: Runs, point: Floats) -> Floats:
        """For each run, a form that its share of the draws less the allowance is at least: the best at a point."""
        terms = self.steps[step]
        at_point = terms.on_axes @ point
        on_moves = terms.on_moves * runs.is_complete
        # Each run has just one move of the first switch, so a single product gives the whole draw.
        on_moves[:, 0] += (at_point - terms.limit)[:, None].astype(np.float32)
        draws = self._switches.chosen(runs.states) @ on_moves.reshape(len(on_moves), -1).T
        best = draws.argmax(axis=1)
        forms = self._shares[step] * np.column_stack([terms.on_axes, -at_point - self._allowance])[best]
        forms[:, -1] += self._shares[step] * draws[np.arange(len(best)), best]
        return np.asarray(forms)

    def along(self, moves: dict[int, NDArray[np.uint8]]) -> Sum:
        """A step that has no moves may have any."""
        forms, every = [], np.arange(self._switches.count)
        for step, terms in self.steps.items():
            added = terms.on_moves[:, every, moves[step]].sum(axis=1) if step in moves else 0
            forms.append(
                self._shares[step] * np.column_stack([terms.on_axes, added - terms.limit - self._allowance])
            )
        return Sum(np.vstack(forms), np.repeat(list(self.steps), [len(own) for own in forms]))

    def learn(self, path: Path, point: Floats, deadline: Deadline) -> float:
        """Try a path at a point, and say by how much new cuts raise its draws."""
        last, switches = self.forks.tree.last, self._switches
        states, known = states_along(path, last + 2), np.full(last + 1, np.inf)
        for step in self.steps:
            form = self.overdrafts(step, Runs(states[None, step - 1 : step + 2], True), point)[0]
            known[step] = form @ np.append(point, 1) / self._shares[step] + self._allowance
        plan = switches.plan(states, point)
        bundles = [own for own in self.forks.bundles_over(1, last) if not self.steps.keys().isdisjoint(own)]
        cuts = self.forks.cuts_at(plan, bundles, known + _BROKEN, deadline)
        gains = (cuts.matrix @ plan - cuts.limit - known[cuts.fork]) * self._shares[cuts.fork]
        lessons = self._shifter.shifted(cuts.take(np.argsort(-gains, kind="stable")), _CUTS_PER_LESSON)
        for lesson in lessons:
            terms = switches.terms(lesson)
            for step, earlier in self.steps.items():
                self.steps[step] = earlier.followed_by(
                    terms.take(np.flatnonzero((lesson.step == step) & np.isfinite(terms.limit)))
                )
        return float(gains.sum()) if lessons else 0.0
