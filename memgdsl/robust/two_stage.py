"""The form that every method works on:

    minimise cost · x  such that  for all u in U(x) there is a y with
    on_first x + on_uncertain u + on_products (u ⊗ x) + on_recourse y <= limit,

where U(x) = {u : set_uncertain u + set_first x <= set_limit}. A cost that is uncertain is a row here,
held under the first-stage column `ceiling`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Mask,
    Matrix,
    Rows,
    Stage,
    diagonal,
    empty,
    entries,
    filled,
    picking,
    stacked,
)
from memgdsl.robust.presolve import Reduced
from memgdsl.robust.program import Program
from memgdsl.robust.sets import Polytope


@dataclass(frozen=True, eq=False)
class Recourse:
    """The second stage for one first stage: `on_recourse y + on_uncertain u <= limit`."""

    columns: Columns
    on_recourse: Matrix
    on_uncertain: Matrix
    limit: Floats
    # How far each row's limit rises with the ceiling; 0 for all but the rows of the cost.
    on_ceiling: Floats
    label: Callable[[int], Label]

    def take(self, rows: Ints) -> Recourse:
        label = self.label
        parts = self.on_recourse[rows], self.on_uncertain[rows], self.limit[rows], self.on_ceiling[rows]
        return Recourse(self.columns, *parts, lambda i: label(int(rows[i])))

    def raised(self, extra_cost: float) -> Recourse:
        return replace(self, limit=self.limit + extra_cost * self.on_ceiling)


@dataclass(frozen=True, eq=False)
class TwoStage:
    first: Columns
    uncertain: Columns
    recourse: Columns
    cost: Floats
    constant: float
    ceiling: int | None
    first_rows: Rows
    set_uncertain: Matrix
    set_first: Matrix
    set_limit: Floats
    set_label: Callable[[int], Label]
    on_first: Matrix
    on_uncertain: Matrix
    on_products: Matrix
    # The uncertain and the first-stage column of each product.
    factors: Ints
    on_recourse: Matrix
    limit: Floats
    label: Callable[[int], Label]

    @cached_property
    def shaping(self) -> Ints:
        """The first-stage columns that the set depends on."""
        return np.unique(self.set_first.indices).astype(np.int64)

    @cached_property
    def dependent(self) -> Mask:
        """The uncertain columns whose possible values depend on the first stage."""
        block = self.set_at(np.zeros(len(self.first))).block
        return np.isin(block, block[self.set_uncertain[filled(self.set_first) > 0].indices])

    def set_at(self, plan: Floats) -> Polytope:
        return Polytope(
            self.uncertain, self.set_uncertain, self.set_limit - self.set_first @ plan, self.set_label
        )

    def set_with_bounds(self, bounded: Mask) -> tuple[Matrix, Matrix, Floats]:
        """The three parts of the set's rows, followed by rows for the bounds of some columns."""
        columns = self.uncertain
        upper, lower = (np.flatnonzero(np.isfinite(bound) & bounded) for bound in (columns.high, columns.low))
        matrix = stacked(
            [self.set_uncertain, picking(upper, len(columns)), picking(lower, len(columns), -1.0)]
        )
        on_plan = stacked([self.set_first, empty(len(upper) + len(lower), len(self.first))])
        return matrix, on_plan, np.concatenate([self.set_limit, columns.high[upper], -columns.low[lower]])

    def recourse_at(self, plan: Floats) -> Recourse:
        uncertain, decision = self.factors.T
        on_uncertain = Matrix(
            self.on_uncertain + self.on_products @ picking(uncertain, len(self.uncertain), plan[decision])
        )
        on_ceiling = -(self.on_first @ (np.arange(len(self.first)) == self.ceiling).astype(float))
        return Recourse(
            self.recourse,
            self.on_recourse,
            on_uncertain,
            self.limit - self.on_first @ plan,
            on_ceiling,
            self.label,
        )

    def on_first_at(self, scenario: Floats) -> Matrix:
        uncertain, decision = self.factors.T
        return Matrix(
            self.on_first + self.on_products @ picking(decision, len(self.first), scenario[uncertain])
        )

    def add_first_stage(self, program: Program) -> Ints:
        first, rows = self.first, self.first_rows
        plan = program.add_columns(
            len(first), first.low, first.high, self.cost, first.integer, names_of(first.label)
        )
        program.set_offset(self.constant)
        program.add_rows([(rows.matrix, plan)], rows.low, rows.high, names_of(rows.label))
        return plan

    def keep_set_occupied(self, program: Program, plan: Ints) -> Ints:
        """A decision must not escape its scenarios by leaving none."""
        columns = self.uncertain
        witness = program.add_columns(
            len(columns), columns.low, columns.high, 0, columns.integer, names_of(columns.label, "witness.")
        )
        parts = [(self.set_uncertain, witness), (self.set_first, plan)]
        program.add_rows(parts, high=self.set_limit, names=names_of(self.set_label, "witness."))
        return witness

    def with_bounds_as_rows(self) -> TwoStage:
        """The same problem, with no bounds on continuous recourse."""
        matrix, limit, label, free = bounds_as_rows(self.recourse)
        count, extra = len(self.limit), len(limit)
        on_first, on_uncertain, on_products = (
            stacked([part, empty(extra, part.shape[1])])
            for part in (self.on_first, self.on_uncertain, self.on_products)
        )
        return replace(
            self,
            recourse=free,
            on_first=on_first,
            on_uncertain=on_uncertain,
            on_products=on_products,
            on_recourse=stacked([self.on_recourse, matrix]),
            limit=np.concatenate([self.limit, limit]),
            label=lambda i: self.label(i) if i < count else label(i - count),
        )


def names_of(label: Callable[[int], Label], prefix: str = "") -> Callable[[int], str]:
    return lambda i: prefix + label(i).name


def bounds_as_rows(columns: Columns) -> tuple[Matrix, Floats, Callable[[int], Label], Columns]:
    count, is_whole = len(columns), columns.integer
    low, high = np.where(is_whole, -np.inf, columns.low), np.where(is_whole, np.inf, columns.high)
    rows = Rows(picking(np.arange(count), count), low, high, np.zeros(count, dtype=bool), columns.label)
    free = replace(
        columns, low=np.where(is_whole, columns.low, -np.inf), high=np.where(is_whole, columns.high, np.inf)
    )
    return (*one_sided(rows), free)


def one_sided(rows: Rows) -> tuple[Matrix, Floats, Callable[[int], Label]]:
    upper, lower = np.flatnonzero(np.isfinite(rows.high)), np.flatnonzero(np.isfinite(rows.low))
    source, sign = np.concatenate([upper, lower]), np.repeat([1.0, -1.0], [len(upper), len(lower)])
    limit = np.concatenate([rows.high[upper], -rows.low[lower]])

    def label(i: int) -> Label:
        own, is_twin = rows.label(int(source[i])), np.isfinite(rows.low[source[i]] - rows.high[source[i]])
        return replace(own, name=own.name + (".upper" if sign[i] > 0 else ".lower")) if is_twin else own

    return Matrix(diagonal(sign) @ rows.matrix[source]), limit, label


def split(reduced: Reduced) -> TwoStage:
    columns, rows, objective = reduced.problem.columns, reduced.problem.rows, reduced.problem.objective
    first, uncertain, recourse, products = (columns.of(stage) for stage in Stage)
    row, column, _ = entries(rows.matrix)
    is_later = np.bincount(row, columns.stage[column] != Stage.FIRST, len(rows)) > 0
    first_rows = rows.take(np.flatnonzero(~is_later))
    shape, set_limit, set_label = one_sided(rows.take(np.flatnonzero(is_later & rows.shapes_set)))
    matrix, limit, label = one_sided(rows.take(np.flatnonzero(is_later & ~rows.shapes_set)))
    factors = columns.factors[products]
    return TwoStage(
        columns.take(first),
        columns.take(uncertain),
        columns.take(recourse),
        objective.cost[first],
        objective.constant,
        None if reduced.ceiling is None else int(np.searchsorted(first, reduced.ceiling)),
        replace(first_rows, matrix=first_rows.matrix[:, first]),
        shape[:, uncertain],
        shape[:, first],
        set_limit,
        set_label,
        matrix[:, first],
        matrix[:, uncertain],
        matrix[:, products],
        np.column_stack([np.searchsorted(uncertain, factors[:, 0]), np.searchsorted(first, factors[:, 1])]),
        matrix[:, recourse],
        limit,
        label,
    )


def joined(reduced: Reduced, plan: Floats, scenario: Floats, response: Floats) -> Floats:
    """The values of the original columns."""
    columns = reduced.problem.columns
    values = np.zeros(len(columns))
    for stage, part in zip(Stage, (plan, scenario, response), strict=False):
        values[columns.of(stage)] = part
    return reduced.original(values)
