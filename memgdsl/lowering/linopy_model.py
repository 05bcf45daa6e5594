"""Builds the linopy model: one variable or constraint, with its dimensions, for each statement."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from memgdsl.layout import Layout
from memgdsl.matrices import Floats, Ints, Matrix, Problem, Stage, entries, filled, from_entries
from memgdsl.semantics.ledger import Ledger

if TYPE_CHECKING:
    import linopy

# linopy has no constant in an objective and no row without a variable, so these use one fixed at 1.
ONE = "constant.one"


def to_linopy(ledger: Ledger, problem: Problem, held: Floats) -> linopy.Model:
    """The model with each uncertain column fixed at its value in `held`, where that is not NaN."""
    import linopy

    model, columns, rows = linopy.Model(), problem.columns, problem.rows
    low, high = (np.where(np.isnan(held), limit, held) for limit in (columns.low, columns.high))
    labels, names = np.full(len(columns) + 1, -1), _Names()
    for block in ledger.column_blocks:
        layout, own = block.origin.layout, block.columns
        if len(own) and columns.stage[own[0]] != Stage.PRODUCT:
            is_binary = block.integer and not low[own].any() and (high[own] == 1).all()
            limits: dict[str, Any] = (
                {}
                if is_binary
                else {"lower": _array(layout, low[own], 0), "upper": _array(layout, high[own], 0)}
            )
            variable = model.add_variables(
                **limits,
                coords=_array(layout, low[own], 0).coords,
                name=names.fresh(layout.name),
                mask=_mask(layout),
                binary=is_binary,
                integer=block.integer and not is_binary,
            )
            labels[own] = variable.labels.to_numpy()[tuple(layout.positions.T)]
    matrix = without_products(rows.matrix, problem, held)
    objective = without_products(Matrix(problem.objective.cost[None, :]), problem, held)
    if problem.objective.constant or not objective.nnz or (filled(matrix) == 0).any():
        labels[-1] = model.add_variables(1, 1, name=ONE).labels.item()
    start, names = 0, _Names()
    for constraint in ledger.row_blocks:
        layout, size = constraint.origin.layout, len(constraint.limit)
        model.add_constraints(
            _expression(model, layout, matrix[start : start + size], labels),
            "=" if constraint.sense == "==" else constraint.sense,
            _array(layout, constraint.limit, 0),
            name=names.fresh(layout.name),
            mask=_mask(layout, np.isfinite(constraint.limit)),
        )
        start += size
    cost = _expression(model, Layout((), (), np.zeros((1, 0), dtype=np.int64)), objective, labels)
    if problem.objective.constant:
        cost = cost + problem.objective.constant * model.variables[ONE]
    model.add_objective(cost, sense="min" if problem.objective.sign > 0 else "max")
    return model


class _Names:
    """The two sides of an `if` may declare one name for different instances."""

    def __init__(self) -> None:
        self._seen: Counter[str] = Counter()

    def fresh(self, name: str) -> str:
        self._seen[name] += 1
        return name if self._seen[name] == 1 else f"{name}.{self._seen[name]}"


def _array(layout: Layout, values: np.typing.NDArray[Any], fill: object) -> xr.DataArray:
    coords = {dim: axis.keys.to_numpy() for dim, axis in zip(layout.dims, layout.axes, strict=True)}
    dims = layout.dims + ("_term",) * (values.ndim - 1)
    return xr.DataArray(layout.dense(values, fill), coords, dims)


def _mask(layout: Layout, present: np.typing.NDArray[np.bool_] | None = None) -> xr.DataArray | None:
    mask = _array(layout, np.ones(len(layout), dtype=bool) if present is None else present, False)
    return None if mask.all() else mask


def without_products(matrix: Matrix, problem: Problem, held: Floats) -> Matrix:
    row, column, value = entries(matrix)
    uncertain, decision = problem.columns.factors[column].T
    is_product = decision >= 0
    value = np.where(is_product, value * held[uncertain], value)
    return from_entries(
        row, np.where(is_product, decision, column), value, (matrix.shape[0], matrix.shape[1])
    )


def _expression(model: linopy.Model, layout: Layout, matrix: Matrix, labels: Ints) -> linopy.LinearExpression:
    from linopy import LinearExpression

    row, column, value = entries(matrix)
    shape = (matrix.shape[0], max(1, int(filled(matrix).max())))
    coefficients, variables = np.full(shape, np.nan), np.full(shape, -1)
    coefficients[:, 0], variables[:, 0] = 0, labels[-1]
    place = np.arange(len(row)) - matrix.indptr[row]
    coefficients[row, place], variables[row, place] = value, labels[column]
    data = xr.Dataset({"coeffs": _array(layout, coefficients, np.nan), "vars": _array(layout, variables, -1)})
    return LinearExpression(data, model)
