"""The program over a tree's shared columns, which takes on cuts as its solutions break them."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats, Ints, Matrix, beside, filled, greatest_by, picking
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.outcome import Limit
from memgdsl.robust.program import WARM, Program, Solution
from memgdsl.robust.stepwise.forks import Cuts, Forks

# A fork counts as served when its rows hold to this, where a typical value is 100.
SERVED = 0.03
# Keeps the program bounded while it has few cuts. A solution that comes near it proves nothing.
FAR = 1e5
_DEAR = 10.0
# Where only a bound is wanted, no time goes to looking for solutions.
_BOUND_ONLY = {"mip_heuristic_effort": 0.0, "mip_pscost_minreliable": 1} | {
    f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


class Relaxation:
    """Only the `free` columns move, and whole ones are relaxed. The others stay at `values`."""

    def __init__(self, forks: Forks, bundles: list[tuple[int, ...]], values: Floats, free: Ints) -> None:
        self.forks, self.bundles, self.values, self.free = forks, bundles, values.copy(), free
        tree, stage = forks.tree, forks.tree.stage
        self._held = values * ~np.isin(np.arange(tree.width), free)
        cost = np.pad(stage.cost, (0, tree.width - len(stage.cost)))
        self.program = program = Program(**WARM)
        self.low, self.high = tree.shared("low")[free], tree.shared("high")[free]
        self._is_boxed = np.isin(free, np.union1d(stage.shaping, np.flatnonzero(cost)))
        reach = np.where(self._is_boxed, FAR, np.inf)
        self.columns = program.add_columns(
            len(free), np.maximum(self.low, -reach), np.minimum(self.high, reach), cost[free]
        )
        program.set_offset(stage.constant + float(cost @ self._held))
        self._count = (tree.last + 1) * len(tree.trunks)
        self._own = np.flatnonzero(
            np.isin(np.arange(self._count) // len(tree.trunks), np.concatenate(bundles))
        )
        # For each fork, a cheap one and then a dear one.
        self.relaxations = program.add_columns(2 * len(self._own), 0, 0)
        self.add_rows(tree.shared_rows.matrix, tree.shared_rows.low, tree.shared_rows.high)
        for form in tree.signal.conditions(forks.crossings):
            self.add_form(form, np.inf)
        self.centre: Floats | None = None
        self.is_settled = False
        self._pool, self._seen = forks.found[0], 1
        self._row_of = np.zeros(0, dtype=np.int64)

    def add_rows(self, matrix: Matrix, low: Floats, high: Floats) -> Ints:
        part, moved = matrix[:, self.free], matrix @ self._held
        rows = np.flatnonzero(filled(part))
        return self.program.add_rows([(part[rows], self.columns)], (low - moved)[rows], (high - moved)[rows])

    def add_form(self, form: Floats, high: float) -> Ints:
        """Keep a form in the shaping columns between zero and `high`."""
        tree = self.forks.tree
        matrix = Matrix(Matrix(form[None, :-1]) @ picking(tree.stage.shaping, tree.width))
        return self.add_rows(matrix, -form[-1:], high - form[-1:])

    def set_objective(self, cost: Floats) -> None:
        self.program.set_costs(self.columns, cost[self.free])
        self.program.set_offset(0.0)

    def bounding_program(self, whole: Ints, cutoff: float) -> Program:
        """A copy with these columns whole and no artificial limits, whose objective is at most `cutoff`."""
        listing, program, count = self.program.contents(), Program(), len(self.columns)
        low, high = np.append(self.low, listing.low[count:]), np.append(self.high, listing.high[count:])
        columns = program.add_columns(len(low), low, high, listing.cost, np.isin(np.arange(len(low)), whole))
        program.set_offset(listing.offset)
        program.configure(**_BOUND_ONLY)
        program.add_rows([(listing.matrix, columns)], listing.row_low, listing.row_high)
        # HiGHS ignores `objective_bound` in a mixed-integer solve.
        program.add_row(listing.cost, columns, high=cutoff - listing.offset)
        return program

    def soften(self, price: float, usual: float = np.inf) -> None:
        """Let a fork go unserved, at a price for each unit of its relaxation that is far higher beyond the `usual`."""
        cheap, dear = np.split(self.relaxations, 2)
        self.program.set_bounds(cheap, 0, usual)
        self.program.set_bounds(dear, 0, np.inf if np.isfinite(usual) else 0)
        self.program.set_costs(self.relaxations, np.repeat([price, _DEAR * price], len(cheap)))

    def shortfall(self, found: Solution) -> Floats:
        """The relaxation of each fork."""
        return np.bincount(np.tile(self._own, 2), found.values[self.relaxations], self._count).astype(float)

    def solve(
        self, deadline: Deadline, passes: int, cutoff: float = np.inf, tolerance: float = SERVED
    ) -> Solution:
        """Solve with the cuts that are known, and look for more at most `passes` times."""
        while True:
            found = self.program.solve(deadline)
            self.is_settled = not found.has_values
            if not found.has_values or found.objective >= cutoff:
                return found
            self.values[self.free] = found.values[self.columns]
            allowed = self.shortfall(found) + tolerance
            if self._add_broken(allowed):
                continue
            if not passes:
                return found
            passes -= 1
            if self.centre is not None:
                # Cuts from nearer the middle are deeper than those from a wild solution (Ben-Ameur and Neto 2007).
                self.centre = (self.centre + self.values) / 2 if self.proves(found) else self.centre
                self.forks.cuts_at(self.centre, self.bundles, allowed, deadline)
                if self._add_broken(allowed):
                    continue
                self.centre = None
            self.forks.cuts_at(self.values, self.bundles, allowed, deadline)
            if not self._add_broken(allowed):
                self.is_settled = True
                return found

    def _add_broken(self, allowed: Floats) -> bool:
        self._catch_up()
        pool = self._pool
        excess = np.where(self._row_of < 0, pool.matrix @ self.values - pool.limit - allowed[pool.fork], 0)
        worst = np.flatnonzero(
            (excess > 0) & (excess == greatest_by(pool.fork, excess, self._count, 0)[pool.fork])
        )
        self._add_cuts(worst[np.unique(pool.fork[worst], return_index=True)[1]])
        return bool(worst.size)

    def _catch_up(self) -> None:
        """Take in the cuts that any program over these forks has found since the last look."""
        if self._seen < len(self.forks.found):
            fresh = Cuts.joined(self.forks.found[self._seen :])
            is_own = np.isin(fresh.fork, self._own)
            self._pool = Cuts.joined([self._pool, fresh.take(np.flatnonzero(is_own))])
            self._row_of = np.pad(
                self._row_of, (0, len(self._pool.limit) - len(self._row_of)), constant_values=-1
            )
            self._seen = len(self.forks.found)

    def _add_cuts(self, chosen: Ints) -> None:
        if chosen.size:
            cuts = self._pool.take(chosen)
            own = picking(np.searchsorted(self._own, cuts.fork), len(self._own), -1.0)
            parts = [(cuts.matrix[:, self.free], self.columns), (beside([own, own]), self.relaxations)]
            self._row_of[chosen] = self.program.add_rows(parts, high=cuts.limit - cuts.matrix @ self._held)

    def priced_cuts(self, found: Solution) -> tuple[Cuts, Floats]:
        """The cuts that were in the program at a solution, with their prices."""
        priced = np.flatnonzero((self._row_of >= 0) & (self._row_of < len(found.row_duals)))
        return self._pool.take(priced), -found.row_duals[self._row_of[priced]]

    def pressure(self, found: Solution) -> Floats:
        """The price of the forks, by step and trunk."""
        cuts, price = self.priced_cuts(found)
        prices = np.bincount(cuts.fork, price, self._count)
        return prices.astype(float).reshape(-1, len(self.forks.tree.trunks))

    def limits(self, found: Solution) -> tuple[Limit, ...]:
        """The problem's rows that the priced cuts rest on."""
        cuts, price = self.priced_cuts(found)
        tree = self.forks.tree
        weights = (price @ cuts.makeup).reshape(-1, len(tree.stage.limit)).sum(axis=0)
        binding = np.flatnonzero(weights > 1e-3 * weights.max(initial=0)).tolist()
        return tuple(
            Limit(tree.stage.label(row), int(tree.times.last[row]), float(weights[row])) for row in binding
        )

    def proves(self, found: Solution) -> bool:
        """Whether a solution's value holds without the artificial limits."""
        return found.has_values and bool(
            (np.abs(found.values[self.columns[self._is_boxed]]) < 0.5 * FAR).all()
        )

    def confirmed(self, found: Solution, deadline: Deadline) -> Solution:
        """The last solve; or if that was infeasible, one without the artificial limits."""
        if found.status != "infeasible":
            return found
        self.program.set_bounds(self.columns, self.low, self.high)
        return self.solve(deadline, 0)

    def proved_bound(self, found: Solution) -> float:
        """What a `confirmed` solve shows of the problem itself."""
        return found.bound if found.status == "infeasible" or self.proves(found) else -np.inf

    def bound(self, deadline: Deadline, passes: int, tolerance: float = SERVED) -> float:
        return self.proved_bound(self.confirmed(self.solve(deadline, passes, tolerance=tolerance), deadline))
