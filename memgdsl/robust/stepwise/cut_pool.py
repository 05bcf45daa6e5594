"""The cuts of every step on its switches and the axes, learnt by trying runs at a few steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from memgdsl.matrices import Floats, Mask, Matrix, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.stepwise.chaining import Path, states_along
from memgdsl.robust.stepwise.forks import Cuts, Forks
from memgdsl.robust.stepwise.path_rows import PathRows
from memgdsl.robust.stepwise.shifting import Shifter, StepCuts
from memgdsl.robust.stepwise.signals import Crossing
from memgdsl.robust.stepwise.switches import Switches
from memgdsl.robust.stepwise.trees import Tree

_BROKEN = 0.05
_CUTS_PER_STEP, _ENOUGH_FAILED = 2, 3
_WARM_STEPS = 48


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
        terms = self.switches.terms(cuts)
        may_bind = np.flatnonzero(terms.on_axes.any(axis=1) | (terms.reach > terms.limit))
        order = may_bind[np.argsort(cuts.step[may_bind], kind="stable")]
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
            forks.release(_WARM_STEPS)
            for shifted in shifter.shifted(Cuts.joined(found)):
                is_new = True
                self._add(shifted)
        return is_new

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
