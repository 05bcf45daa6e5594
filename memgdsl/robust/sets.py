"""An uncertainty set for one first stage, and the linear programs over it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from memgdsl.diagnostics import Label, SolverError, model_error
from memgdsl.matrices import (
    Columns,
    Floats,
    Ints,
    Mask,
    Matrix,
    activity,
    diagonal,
    entries,
    filled,
    from_entries,
    greatest_by,
    transposed,
)
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points within the columns' bounds with `matrix @ u <= limit`, some of them whole."""

    columns: Columns
    matrix: Matrix
    limit: Floats
    label: Callable[[int], Label]

    @cached_property
    def block(self) -> Ints:
        """Columns that no chain of rows links have different numbers here, and vary independently."""
        count, (row, column, _) = len(self.columns), entries(self.matrix)
        links = from_entries(
            column, self.matrix.indices[self.matrix.indptr[row]].astype(np.int64), 1.0, (count, count)
        )
        return connected_components(links, directed=False)[1].astype(np.int64)

    @cached_property
    def row_block(self) -> Ints:
        row, column, _ = entries(self.matrix)
        return greatest_by(row, self.block[column], len(self.limit), -1).astype(np.int64)

    @cached_property
    def is_linked(self) -> Mask:
        return np.bincount(self.matrix.indices, minlength=len(self.columns)) > 0

    def part(self, columns: Ints) -> Polytope:
        """The set of some whole blocks."""
        rows, label = np.flatnonzero(filled(self.matrix[:, columns]) > 0), self.label
        return Polytope(
            self.columns.take(columns),
            self.matrix[rows][:, columns],
            self.limit[rows],
            lambda i: label(int(rows[i])),
        )

    def add_to(self, program: Program) -> Ints:
        columns = self.columns
        point = program.add_columns(
            len(columns), columns.low, columns.high, 0, columns.integer, lambda i: columns.label(i).name
        )
        program.add_rows([(self.matrix, point)], high=self.limit, names=lambda i: self.label(i).name)
        return point

    @cached_property
    def _program(self) -> Program:
        program = Program(presolve="off" if not self.columns.integer.any() else "choose")
        # A solver's own slack in the first stage must not leave a one-point set empty.
        replace(self, limit=self.limit + 1e-9).add_to(program)
        if self.has_whole_vertices:
            program.set_integer(np.arange(len(self.columns)), False)
        return program

    @cached_property
    def has_whole_vertices(self) -> bool:
        """Whether every block that holds an integer is a box, or a count of its columns with a whole limit."""
        rows = np.flatnonzero(np.isin(self.row_block, self.block[self.columns.integer]))
        row, column, value = entries(self.matrix[rows])
        size = greatest_by(row, np.abs(value), len(rows), 0)
        counts = self.limit[rows] / size
        is_count = self.columns.integer[column].all() and np.allclose(np.abs(value), size[row])
        return bool(
            is_count
            and np.bincount(column).max(initial=0) <= 1
            and np.allclose(counts, np.round(counts), rtol=0)
        )

    def is_occupied(self, deadline: Deadline) -> bool:
        return self._program.solve(deadline).status != "infeasible"

    def furthest(self, direction: Floats, deadline: Deadline) -> Floats:
        """A point of the set that lies furthest in a direction."""
        low, high = self.columns.low, self.columns.high
        if not len(self.limit) and np.isfinite(high - low).all():
            return np.where(direction > 0, high, low)
        self._program.set_costs(np.arange(len(direction)), -direction / max(np.abs(direction).max(), 1e-300))
        found = self._program.solve(deadline)
        if found.status == "unbounded":
            ray = self._program.ray(deadline)
            label = self.columns.label(int(np.argmax(np.abs(direction if ray is None else ray))))
            hint = "give it a range with `in LOW .. HIGH`, or limit it with a constraint in its `uncertainty` block"
            raise model_error(
                f"the uncertainty set is unbounded: nothing limits `{label.name}`", label.span, hint
            )
        if found.status == "infeasible":
            raise SolverError("the uncertainty set became empty through rounding; check the model's scaling")
        return np.where(self.columns.integer, np.round(found.values), np.clip(found.values, low, high))

    def support(self, directions: Matrix, deadline: Deadline) -> Floats:
        """The greatest value of each row of a matrix over the set."""
        box, linked = np.flatnonzero(~self.is_linked), np.flatnonzero(self.is_linked)
        most = activity(directions[:, box], self.columns.low[box], self.columns.high[box])[1]
        rest, part = directions[:, linked], self.part(linked)
        for row in np.flatnonzero(filled(rest)):
            direction = rest[[row]].toarray()[0]
            most[row] += direction @ part.furthest(direction, deadline)
        return most

    def boxed(self, deadline: Deadline) -> Polytope:
        """The same set, with finite bounds on every column."""
        low, high = tightened(self.matrix, self.limit, self.columns.low, self.columns.high)
        for bound, sign in ((low, -1.0), (high, 1.0)):
            for column in np.flatnonzero(np.isinf(bound)):
                bound[column] = self.furthest(sign * (np.arange(len(low)) == column), deadline)[column]
        whole = self.columns.integer
        low, high = np.where(whole, np.ceil(low - 1e-7), low), np.where(whole, np.floor(high + 1e-7), high)
        columns = replace(self.columns, low=np.minimum(low, high), high=high)
        rows, label = (
            np.flatnonzero(activity(self.matrix, columns.low, high)[1] > self.limit + 1e-9),
            self.label,
        )
        return Polytope(columns, self.matrix[rows], self.limit[rows], lambda i: label(int(rows[i])))

    def nearest(self, target: Floats, deadline: Deadline) -> Floats:
        program = Program()
        point = self.add_to(program)
        distance, identity = program.add_columns(len(point), 0, np.inf, 1.0), diagonal(np.ones(len(point)))
        program.add_rows([(identity, distance), (-identity, point)], low=-target)
        program.add_rows([(identity, distance), (identity, point)], low=target)
        return program.solve(deadline).values[point]


def tightened(
    matrix: Matrix, limit: Floats, low: Floats, high: Floats, rounds: int = 8
) -> tuple[Floats, Floats]:
    """Bounds that follow from `matrix @ v <= limit`, one row at a time."""
    row, column, value = entries(matrix)
    low, high = low.copy(), high.copy()
    for _ in range(rounds):
        least = value * np.where(value > 0, low[column], high[column])
        is_open = np.isinf(least)
        finite = np.where(is_open, 0, least)
        others = np.bincount(row, finite, len(limit))[row] - finite
        usable = np.bincount(row, is_open, len(limit))[row] == is_open
        bound = (limit[row] - others) / value
        upper, lower = usable & (value > 0), usable & (value < 0)
        high = np.minimum(high, -greatest_by(column[upper], -bound[upper], len(low), -np.inf))
        low = np.maximum(low, greatest_by(column[lower], bound[lower], len(low), -np.inf))
    return low, high


def rows_for_each_owner(scenarios: Polytope, owner: Ints, column: Ints) -> tuple[Matrix, Ints, Ints]:
    """A copy of a set's rows for each owner, over pairs of an owner and a column that fill whole blocks.

    Gives the matrix over the pairs, and the owner and the original row of each of its rows.
    """
    pair, set_row, value = entries(transposed(scenarios.matrix)[column])
    codes, row = np.unique(owner[pair] * len(scenarios.limit) + set_row, return_inverse=True)
    owners, set_rows = np.divmod(codes, max(len(scenarios.limit), 1))
    return from_entries(row, pair, value, (len(codes), len(column))), owners, set_rows
