"""The search for the worst scenario as one mixed-integer program: maximise s(u) over the set.

`dual`: s(u) = max λ·(C u - b) over the multipliers λ, and each product of a multiplier with a column of
the set gets a column of its own. That is exact where the column is binary. A block that stays continuous
is tied down by the KKT conditions of its own small program, max (λ C)·u.

`kkt`: the primal and the dual of s(u), with complementarity. Every big-M is the optimum of a linear
program. The products are added here too, as valid inequalities.

With several patterns of whole recourse values, the least of their s(u) is maximised.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    activity,
    beside,
    diagonal,
    entries,
    from_entries,
    picking,
    transposed,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.elastic import Elastic, add_multipliers, extremes
from memgdsl.robust.program import Names, Program
from memgdsl.robust.sets import Polytope, rows_for_each_owner
from memgdsl.robust.two_stage import bounds_as_rows, names_of
from memgdsl.robust.unit_form import unit_form

# Up to this many, every multiplier is multiplied by every column, which bounds s(u) as an affine rule would.
_MOST_PRODUCTS = 20_000


def dual_applies(scenarios: Polytope, has_patterns: bool) -> bool:
    """The dual form finds only vertices of a continuous block, and only of one that holds no integer."""
    whole = scenarios.columns.integer
    return bool(
        whole.all() if has_patterns else not np.isin(scenarios.block[~whole], scenarios.block[whole]).any()
    )


class WorstCaseProgram:
    def __init__(self, scenarios: Polytope, reformulation: str, has_patterns: bool, solver: str) -> None:
        self.uses_dual = reformulation != "kkt" and dual_applies(scenarios, has_patterns)
        self.form = unit_form(scenarios, vertices_suffice=not has_patterns)
        self.program, self.patterns = Program(solver), 0
        self.point = self.form.points.add_to(self.program)
        self.violation = self.program.add_columns(1, cost=-1.0, names="violation")

    def scenario(self, values: Floats) -> Floats:
        return np.asarray(self.form.to_scenario @ values[self.point] + self.form.origin)

    def add(self, elastic: Elastic, deadline: Deadline) -> None:
        self.patterns += 1
        prefix = f"pattern{self.patterns}." if self.patterns > 1 else ""
        form, program = self.form, self.program
        on_points = Matrix(elastic.on_uncertain @ form.to_scenario)
        elastic = replace(
            elastic, on_uncertain=on_points, limit=elastic.limit - elastic.on_uncertain @ form.origin
        )
        weights = add_multipliers(program, elastic, prefix)
        row, column, products = self._add_products(elastic, weights, prefix)
        coefficient = np.asarray(on_points[row, column]) if len(row) else np.zeros(0)
        terms = np.concatenate([coefficient, -elastic.limit, [-1.0]])
        program.add_row(
            terms, np.concatenate([products, weights, self.violation]), low=0, name=f"{prefix}dual_objective"
        )
        if not self.uses_dual:
            self._add_primal(elastic, weights, prefix, deadline)
            return
        points = form.points
        for block in np.unique(points.block[~points.columns.integer]):
            own = np.flatnonzero(points.block == block)
            inside = np.isin(column, own)
            self._tie_down(
                own, transposed(on_points[:, own]), weights, coefficient[inside], products[inside], deadline
            )

    def _add_products(self, elastic: Elastic, weights: Ints, prefix: str) -> tuple[Ints, Ints, Ints]:
        """Columns for multiplier times point, with each row of the one multiplied by each row of the other."""
        program, points = self.program, self.form.points
        height, width = len(weights), len(points.columns)
        is_full = height * width <= _MOST_PRODUCTS
        members = picking(points.block, int(points.block.max(initial=0)) + 1)
        touched = (
            Matrix(np.ones((height, members.shape[1])))
            if is_full
            else Matrix(abs(elastic.on_uncertain) @ members)
        )
        row, column, _ = entries(Matrix(touched @ transposed(members)))

        def name(i: int) -> str:
            return f"{prefix}dual.{elastic.label(int(row[i])).name}.times.{points.columns.label(int(column[i])).name}"

        products, identity = program.add_columns(len(row), 0, 1, names=name), diagonal(np.ones(len(row)))
        by_weight, by_point, each_point = (
            picking(row, height),
            transposed(picking(column, width)),
            diagonal(np.ones(width)),
        )
        program.add_rows(
            [(identity, products), (-by_weight, weights)], high=0, names=lambda i: f"{name(i)}.cap"
        )
        on = names_of(points.columns.label, f"{prefix}on.")
        program.add_rows([(by_point, products), (-each_point, self.point)], 0 if is_full else -np.inf, 0, on)
        spread = (
            from_entries(row * width + column, np.arange(len(row)), 1.0, (height * width, len(row)))
            if is_full
            else None
        )
        if spread is not None:
            stationary = Matrix(sparse.kron(elastic.matrix.T, each_point, format="csr") @ spread)
            program.add_rows([(stationary, products)], 0, 0, f"{prefix}stationary_product")
        else:
            parts = [(Matrix(by_point @ by_weight), weights), (-by_point, products), (each_point, self.point)]
            program.add_rows(parts, high=1, names=names_of(points.columns.label, f"{prefix}off."))
        lifted, weight, set_row = rows_for_each_owner(points, row, column)
        parts = [(lifted, products), (picking(weight, height, -points.limit[set_row]), weights)]
        program.add_rows(parts, high=0, names=f"{prefix}set_product")
        return row, column, products

    def _tie_down(
        self,
        own: Ints,
        gradient: Matrix,
        weights: Ints,
        coefficient: Floats,
        products: Ints,
        deadline: Deadline,
    ) -> None:
        """Make a continuous block optimal for its gradient, so that its products add up to its dual's value."""
        program, block = self.program, self.form.points.part(own)
        bounds, bound_limit, bound_label, _ = bounds_as_rows(block.columns)
        matrix, limit = (
            Matrix(sparse.vstack([block.matrix, bounds])),
            np.concatenate([block.limit, bound_limit]),
        )

        def label(i: int) -> str:
            return (block.label(i) if i < len(block.limit) else bound_label(i - len(block.limit))).name

        room = limit + block.support(-matrix, deadline)
        loose = np.flatnonzero(room > 1e-7)
        # Each price times its row's slack at any point is at most what the objective can vary by.
        spread = float(abs(gradient).sum(axis=0).max(initial=0))
        prices = program.add_columns(len(limit), 0, np.inf, names=lambda i: f"price.{label(i)}")
        binds = program.add_columns(
            len(loose), 0, 1, integer=True, names=lambda i: f"binds.{label(loose[i])}"
        )
        program.add_rows(
            [(transposed(matrix), prices), (-gradient, weights)],
            0,
            0,
            names_of(block.columns.label, "stationary."),
        )
        program.add_rows(
            [(diagonal(room[loose]), prices[loose]), (diagonal(np.full(len(loose), -spread)), binds)],
            high=0,
            names=lambda i: f"priced.{label(loose[i])}",
        )
        program.add_rows(
            [(-matrix[loose], self.point[own]), (diagonal(room[loose]), binds)],
            high=(room - limit)[loose],
            names=lambda i: f"tight.{label(loose[i])}",
        )
        program.add_row(
            np.concatenate([coefficient, -limit]),
            np.concatenate([products, prices]),
            0,
            0,
            f"strong_duality{own[0] + 1}",
        )

    def _add_primal(self, elastic: Elastic, weights: Ints, prefix: str, deadline: Deadline) -> None:
        program, room = self.program, _largest_slacks(elastic, self.form.points, deadline)
        # A row that can be slackened without end has a multiplier of zero in every dual solution.
        program.set_bounds(weights[np.isinf(room)], 0, 0)
        rows = np.flatnonzero(np.isfinite(room))
        response = program.add_columns(len(elastic.columns), names=names_of(elastic.columns.label, prefix))
        slack = program.add_columns(1, 0, np.inf, names=f"{prefix}shortfall")
        program.add_row(
            np.array([1.0, -1.0]),
            np.concatenate([slack, self.violation]),
            low=0,
            name=f"{prefix}primal_objective",
        )

        def named(part: str) -> Names:
            return lambda i: f"{prefix}{part}.{elastic.label(int(rows[i])).name}"

        binds = program.add_columns(len(rows), 0, 1, integer=True, names=named("binds"))
        left = [
            (elastic.matrix[rows], response),
            (elastic.on_uncertain[rows], self.point),
            (Matrix(-np.ones((len(rows), 1))), slack),
        ]
        identity, limit = diagonal(np.ones(len(rows))), elastic.limit[rows]
        program.add_rows(left, high=limit, names=named("primal"))
        program.add_rows(
            [*left, (diagonal(-room[rows]), binds)], low=limit - room[rows], names=named("tight")
        )
        program.add_rows([(identity, weights[rows]), (-identity, binds)], high=0, names=named("priced"))


def _largest_slacks(elastic: Elastic, points: Polytope, deadline: Deadline) -> Floats:
    """The most that each row can be slack by, where s is no more than some fixed response needs."""
    height = len(elastic.limit)
    most = activity(elastic.on_uncertain, points.columns.low, points.columns.high)[1]
    minus_one, program = Matrix(-np.ones((height, 1))), Program(presolve="off")
    response, slack = program.add_columns(len(elastic.columns)), program.add_columns(1, 0, np.inf, 1.0)
    fixed_rows = program.add_rows([(elastic.matrix, response), (minus_one, slack)], high=elastic.limit - most)
    enough = program.solve(deadline).objective + 1e-3
    program.set_limits(fixed_rows, -np.inf, np.inf)
    program.set_costs(slack, 0.0)
    program.set_bounds(slack, 0, enough)
    point = points.add_to(program)
    program.set_integer(point, False)
    parts = [(elastic.matrix, response), (elastic.on_uncertain, point), (minus_one, slack)]
    program.add_rows(parts, high=elastic.limit)
    left = beside([matrix for matrix, _ in parts])
    return elastic.limit + extremes(program, -left, np.concatenate([response, point, slack]), deadline) + 1e-3
