"""Hands a program to any solver that linopy finds."""

from __future__ import annotations

import logging
import tempfile
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from memgdsl.diagnostics import Diagnostic, OptionError, SolverError, listed
from memgdsl.matrices import Floats, Ints, Listing, Matrix, entries, filled
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution

_TIME_OPTIONS = {
    "scip": "limits/time",
    "gurobi": "TimeLimit",
    "cplex": "timelimit",
    "cbc": "sec",
    "copt": "TimeLimit",
    "xpress": "timelimit",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
}
# The solves must be as tight as those of HiGHS, since bounds and proofs rest on them.
_OPTIONS: dict[str, dict[str, Any]] = {
    "scip": {"display/verblevel": 0, "numerics/feastol": 1e-8},
    "gurobi": {"OutputFlag": 0, "MIPGap": 1e-8, "IntFeasTol": 1e-8},
    "cplex": {"mip.tolerances.mipgap": 1e-8},
    "copt": {"RelGap": 1e-8},
    "xpress": {"miprelstop": 1e-8},
    "mosek": {"MSK_DPAR_MIO_TOL_REL_GAP": 1e-8},
}


def check_available(solver: str) -> None:
    if solver not in linopy.available_solvers:
        hint = f"linopy finds {listed(linopy.available_solvers)}; the `scip` extra installs SCIP"
        raise OptionError(Diagnostic(f"the solver `{solver}` is not installed", hint=hint))


def solve_with(solver: str, contents: Listing, deadline: Deadline) -> Solution:
    is_empty = filled(contents.matrix) == 0
    if (contents.low > contents.high).any() or (
        is_empty & ((contents.row_low > 1e-9) | (contents.row_high < -1e-9))
    ).any():
        return Solution("infeasible", bound=np.inf)
    options = dict(_OPTIONS.get(solver, {}))
    if solver in _TIME_OPTIONS:
        options[_TIME_OPTIONS[solver]] = min(deadline.remaining, 1e9)
    logger = logging.getLogger("linopy")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with tempfile.TemporaryDirectory() as folder:
            model = _model(contents, folder)
            _, condition = model.solve(solver, progress=False, **options)
    except Exception as error:
        raise SolverError(f"the solver `{solver}` failed: {error}") from error
    finally:
        logger.setLevel(level)
    if condition == "infeasible":
        return Solution("infeasible", bound=np.inf)
    if condition in ("unbounded", "infeasible_or_unbounded"):
        return Solution("unbounded", -np.inf)
    if condition != "optimal":
        if deadline.remaining > 1:
            raise SolverError(f"the solver `{solver}` ended with `{condition}`")
        return Solution("stopped")
    values = np.zeros(len(contents.cost))
    for name in model.variables:
        variable = model.variables[name]
        values[variable.coords[name].to_numpy()] = variable.solution.to_numpy()
    values = np.where(np.isnan(values), np.clip(0, contents.low, contents.high), values)
    objective = float(contents.cost @ values + contents.offset)
    return Solution("optimal", objective, objective, values)


def _model(contents: Listing, folder: str) -> linopy.Model:
    model, labels = linopy.Model(solver_dir=folder), np.zeros(len(contents.cost), dtype=np.int64)
    for name, integer in (("continuous", False), ("integer", True)):
        own = pd.Index(np.flatnonzero(contents.integer == integer), name=name)
        if len(own):
            low, high = (xr.DataArray(limit[own], [own]) for limit in (contents.low, contents.high))
            labels[own] = model.add_variables(low, high, name=name, integer=integer).labels.to_numpy()
    # Rows of like length share an array, so that one long row does not widen all the others.
    lengths = filled(contents.matrix)
    size_class = np.ceil(np.log2(np.maximum(lengths, 1)))
    for sign, limit in ((">=", contents.row_low), ("<=", contents.row_high)):
        for size in np.unique(size_class):
            rows = np.flatnonzero(np.isfinite(limit) & (lengths > 0) & (size_class == size))
            if rows.size:
                dim = f"row_{len(model.constraints)}"
                expression = _expression(model, contents.matrix[rows], labels, dim)
                model.add_constraints(
                    expression, sign, xr.DataArray(limit[rows], {dim: np.arange(len(rows))}, [dim])
                )
    cost = xr.Dataset({"coeffs": ("_term", contents.cost), "vars": ("_term", labels)})
    model.add_objective(linopy.LinearExpression(cost, model))
    return model


def _expression(model: linopy.Model, matrix: Matrix, labels: Ints, dim: str) -> linopy.LinearExpression:
    row, column, value = entries(matrix)
    shape = (matrix.shape[0], int(filled(matrix).max()))
    coefficients: Floats = np.full(shape, np.nan)
    variables, place = np.full(shape, -1), np.arange(len(row)) - matrix.indptr[row]
    coefficients[row, place], variables[row, place] = value, labels[column]
    arrays = {"coeffs": ((dim, "_term"), coefficients), "vars": ((dim, "_term"), variables)}
    return linopy.LinearExpression(xr.Dataset(arrays, {dim: np.arange(shape[0])}), model)
