"""A linear or mixed-integer program that stays in the solver, so that changes to it start warm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import highspy
import numpy as np
from scipy import sparse

from memgdsl.diagnostics import SolverError
from memgdsl.matrices import Floats, Ints, Listing, Mask, Matrix, entries, from_entries
from memgdsl.robust.deadline import Deadline, OutOfTime

Numbers = Floats | float
Names = Callable[[int], str] | str
_Status = highspy.HighsModelStatus
_NONE = np.zeros(0)
_DEFAULTS = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e20,
    "mip_feasibility_tolerance": 1e-7,
    "mip_rel_gap": 1e-7,
    "mip_abs_gap": 1e-9,
}
# For a program that is solved again and again as rows join it. Exact edge weights would be worked out anew each time.
WARM: dict[str, Any] = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}


@dataclass(frozen=True)
class Solution:
    """`stopped` means that a limit was met; there may then be values, a bound, both or neither."""

    status: Literal["optimal", "infeasible", "unbounded", "stopped", "failed"]
    objective: float = np.inf
    bound: float = -np.inf
    values: Floats = field(default_factory=lambda: _NONE)
    # How the objective changes with each row's limit, and with each column's.
    row_duals: Floats = field(default_factory=lambda: _NONE)
    column_duals: Floats = field(default_factory=lambda: _NONE)

    @property
    def has_values(self) -> bool:
        return self.objective < np.inf and self.status != "unbounded"


class Program:
    """Minimises. `solver` is HiGHS, or any other that linopy finds."""

    def __init__(self, solver: str = "highs", **options: Any) -> None:
        self.solver, self.width, self.height, self._runs = solver, 0, 0, 0
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        self._integer, self._may_fail = np.zeros(0, dtype=bool), False
        self._column_names: list[tuple[int, Names]] = []
        self._row_names: list[tuple[int, Names]] = []
        self.configure(**(_DEFAULTS | options))

    def configure(self, **options: Any) -> None:
        for name, value in options.items():
            self._checked(self._highs.setOptionValue(name, value))

    def add_columns(
        self,
        count: int,
        low: Numbers = -np.inf,
        high: Numbers = np.inf,
        cost: Numbers = 0.0,
        integer: Mask | bool = False,
        names: Names = "column",
    ) -> Ints:
        columns = np.arange(self.width, self.width + count)
        self._checked(self._highs.addVars(count, _spread(low, count), _spread(high, count)))
        self.width += count
        self._column_names.append((count, names))
        self._integer = np.concatenate([self._integer, np.zeros(count, dtype=bool)])
        self.set_costs(columns, cost)
        if np.any(integer):
            self.set_integer(columns, integer)
        return columns

    def add_rows(
        self,
        parts: list[tuple[Matrix, Ints]],
        low: Numbers = -np.inf,
        high: Numbers = np.inf,
        names: Names = "row",
    ) -> Ints:
        """Rows that are sums of matrices, each applied to its own columns."""
        count = parts[0][0].shape[0]
        pieces = [(*entries(matrix), columns) for matrix, columns in parts]
        row = np.concatenate([piece[0] for piece in pieces])
        column = np.concatenate([piece[3][piece[1]] for piece in pieces])
        matrix = from_entries(
            row, column, np.concatenate([piece[2] for piece in pieces]), (count, self.width)
        )
        starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        limits = _spread(low, count), _spread(high, count)
        self._checked(self._highs.addRows(count, *limits, matrix.nnz, starts, indices, matrix.data))
        self.height += count
        self._row_names.append((count, names))
        return np.arange(self.height - count, self.height)

    def add_row(
        self, weights: Numbers, columns: Ints, low: float = -np.inf, high: float = np.inf, name: str = "row"
    ) -> Ints:
        return self.add_rows([(Matrix(_spread(weights, len(columns))[None, :]), columns)], low, high, name)

    def set_costs(self, columns: Ints, cost: Numbers) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), _spread(cost, len(columns)))

    def set_offset(self, constant: float) -> None:
        self._highs.changeObjectiveOffset(constant)

    def set_bounds(self, columns: Ints, low: Numbers, high: Numbers) -> None:
        count = len(columns)
        self._checked(
            self._highs.changeColsBounds(
                count, columns.astype(np.int32), _spread(low, count), _spread(high, count)
            )
        )

    def set_limits(self, rows: Ints, low: Numbers, high: Numbers) -> None:
        count = len(rows)
        self._checked(
            self._highs.changeRowsBounds(
                count, rows.astype(np.int32), _spread(low, count), _spread(high, count)
            )
        )

    def set_integer(self, columns: Ints, integer: Mask | bool) -> None:
        self._integer[columns] = integer
        kinds = self._integer[columns].astype(np.uint8)
        self._checked(self._highs.changeColsIntegrality(len(columns), columns.astype(np.int32), kinds))

    def start_from(self, values: Floats, columns: Ints) -> None:
        self._highs.setSolution(len(columns), columns.astype(np.int32), values)

    def watch(
        self,
        on_solution: Callable[[float, Floats], None],
        on_bound: Callable[[float], None],
        deadline: Deadline,
    ) -> None:
        """Report the progress of the next mixed-integer solve, and end it if the deadline is cancelled."""

        def improved(event: Any) -> None:
            if self._runs == watched:
                on_solution(event.data_out.objective_function_value, np.array(event.data_out.mip_solution))

        def polled(event: Any) -> None:
            if self._runs == watched:
                on_bound(event.data_out.mip_dual_bound)

        watched = self._runs + 1
        self._highs.cbMipImprovingSolution.subscribe(improved)
        self._highs.cbMipInterrupt.subscribe(polled)
        self.heed(deadline)

    def heed(self, deadline: Deadline) -> None:
        """End a mixed-integer solve as soon as the deadline is cancelled."""
        self._highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(deadline.is_cancelled))

    @property
    def has_integers(self) -> bool:
        return bool(self._integer.any())

    @property
    def integers(self) -> Ints:
        return np.flatnonzero(self._integer)

    def solve_with_whole_values_held(self, values: Floats, deadline: Deadline) -> Solution:
        """The linear program that is left when the integers are rounded from `values` and fixed."""
        whole = self.integers
        _, _, _, low, high, _ = self._highs.getCols(len(whole), whole.astype(np.int32))
        self.set_integer(whole, False)
        self.set_bounds(whole, np.round(values[whole]), np.round(values[whole]))
        try:
            return self.solve(deadline)
        finally:
            self.set_integer(whole, True)
            self.set_bounds(whole, low, high)

    def contents(self) -> Listing:
        self._highs.ensureColwise()
        lp = self._highs.getLp()
        stored = lp.a_matrix_
        matrix = sparse.csc_array(
            (stored.value_, stored.index_, stored.start_), shape=(self.height, self.width), dtype=float
        )
        cost, low, high, row_low, row_high = map(
            np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_)
        )
        return Listing(cost, lp.offset_, low, high, self._integer.copy(), Matrix(matrix), row_low, row_high)

    def listing(self) -> Listing:
        """The contents, with names."""
        return replace(
            self.contents(), column_names=_spelled(self._column_names), row_names=_spelled(self._row_names)
        )

    def solve(self, deadline: Deadline) -> Solution:
        """A finished solve. Raises `OutOfTime` rather than give a partial one."""
        solution = self.attempt(deadline)
        if solution.status == "stopped":
            raise OutOfTime
        return solution

    def attempt(self, deadline: Deadline) -> Solution:
        deadline.check()
        if not self.width:
            contents = self.contents()
            holds = (contents.row_low <= 1e-9).all() and (contents.row_high >= -1e-9).all()
            found = Solution("optimal", contents.offset, contents.offset, _NONE, np.zeros(self.height))
            return found if holds else Solution("infeasible", bound=np.inf)
        if self.solver != "highs":
            from memgdsl.robust.other_solvers import solve_with

            found = solve_with(self.solver, self.contents(), deadline)
        else:
            found = self._run(deadline)
        return self._told_apart(deadline) if found.status == "unbounded" else found

    def use_interior_point(self) -> None:
        """For a large program that is solved cold. It gives up with `failed` rather than fall back on a slow method."""
        self._may_fail = True
        self.configure(
            solver="ipx",
            run_crossover="off",
            presolve="on",
            ipm_optimality_tolerance=1e-7,
            ipm_iteration_limit=120,
        )

    def _run(self, deadline: Deadline) -> Solution:
        highs = self._highs
        for retry in (
            {},
            {"presolve": "off"},
            {"solver": "simplex", "presolve": "on"},
            {"solver": "ipx", "run_crossover": "on"},
        ):
            usual = {name: highs.getOptionValue(name)[1] for name in retry}
            # The clock of a linear program runs on from one solve to the next.
            self.configure(
                time_limit=deadline.remaining + (0 if self.has_integers else highs.getRunTime()), **retry
            )
            self._runs += 1
            highs.run()
            if highs.getModelStatus() == _Status.kNotset:
                # HiGHS refuses any number of threads but that of its first run in this thread, which may be the caller's.
                self.configure(threads=0)
                highs.run()
            status, found = highs.getModelStatus(), self._read()
            self.configure(**usual)
            if (
                self._may_fail
                and not self.has_integers
                and (found is None or status == _Status.kIterationLimit)
            ):
                return self._imprecise()
            if found is not None:
                return found
            highs.clearSolver()
        raise SolverError(
            f"HiGHS could not solve a subproblem ({highs.modelStatusToString(status)}); check the model's scaling"
        )

    def _imprecise(self) -> Solution:
        """A point that is all but feasible is still of use to a caller who checks it. It gives no bound."""
        info, found = self._highs.getInfo(), self._highs.getSolution()
        if not found.value_valid or not info.max_primal_infeasibility < 1e-5:
            return Solution("failed")
        return Solution(
            "failed",
            info.objective_function_value,
            -np.inf,
            np.array(found.col_value),
            np.array(found.row_dual),
        )

    def _read(self) -> Solution | None:
        highs = self._highs
        status = highs.getModelStatus()
        if status == _Status.kIterationLimit:
            return Solution("failed")
        if status in (_Status.kInfeasible, _Status.kObjectiveBound):
            return Solution("infeasible", bound=np.inf)
        if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
            return Solution("unbounded", -np.inf)
        if status == _Status.kOptimal and not self.has_integers:
            found, value = highs.getSolution(), highs.getObjectiveValue()
            return Solution(
                "optimal",
                value,
                value,
                np.array(found.col_value),
                np.array(found.row_dual),
                np.array(found.col_dual),
            )
        limits = (
            _Status.kTimeLimit,
            _Status.kSolutionLimit,
            _Status.kObjectiveTarget,
            _Status.kInterrupt,
        )
        if status != _Status.kOptimal and status not in limits:
            return None
        info = highs.getInfo()
        bound = info.mip_dual_bound if self.has_integers and info.valid else -np.inf
        if info.primal_solution_status != 2:
            return Solution("stopped", bound=bound) if status in limits else None
        values = np.array(highs.getSolution().col_value)
        return Solution(
            "stopped" if status in limits else "optimal", info.objective_function_value, bound, values
        )

    def _told_apart(self, deadline: Deadline) -> Solution:
        """A solver may say "unbounded" before it knows that there is any solution at all."""
        contents = self.contents()
        if not contents.cost.any():
            return Solution("infeasible", bound=np.inf)
        everything = np.arange(self.width)
        self.set_costs(everything, 0.0)
        try:
            found = self.attempt(deadline)
        finally:
            self.set_costs(everything, contents.cost)
        if found.has_values:
            return Solution("unbounded", -np.inf, values=found.values)
        return found if found.status == "infeasible" else Solution("stopped")

    def ray(self, deadline: Deadline) -> Floats | None:
        """A direction in which the objective falls for ever, with few entries."""
        contents, cone = self.contents(), Program()
        up = cone.add_columns(self.width, 0, np.where(np.isinf(contents.high), np.inf, 0), 1.0)
        down = cone.add_columns(self.width, 0, np.where(np.isinf(contents.low), np.inf, 0), 1.0)
        low, high = (np.where(np.isinf(limit), limit, 0) for limit in (contents.row_low, contents.row_high))
        cone.add_rows([(contents.matrix, up), (-contents.matrix, down)], low, high)
        cone.add_row(np.concatenate([contents.cost, -contents.cost]), np.concatenate([up, down]), high=-1)
        found = cone.solve(deadline)
        return found.values[up] - found.values[down] if found.has_values else None

    def _checked(self, status: Any) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused a subproblem; check the model for extreme numbers")


def _spread(numbers: Numbers, count: int) -> Floats:
    return np.array(np.broadcast_to(numbers, count), dtype=float)


def _spelled(blocks: list[tuple[int, Names]]) -> list[str]:
    return [
        names(i) if callable(names) else names if count == 1 else f"{names}[{i + 1}]"
        for count, names in blocks
        for i in range(count)
    ]
