"""A rule together with the problem that it is for, in a form that outlives the model's files.

`proof.npz` holds plain arrays only; see docs/results.md for the format.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from memgdsl.diagnostics import Label
from memgdsl.layout import Axis, Layout
from memgdsl.matrices import Columns, Ints, Matrix, Objective, Problem, Rows, Stage
from memgdsl.results.arrays import opened_arrays, write_arrays
from memgdsl.robust.rule import Rule
from memgdsl.robust.table import Grid, Table

_COLUMN_PARTS = ("stage", "low", "high", "integer", "nominal", "step", "delay", "track", "factors")
_ROW_PARTS = ("low", "high", "shapes_set")
_RULE_PARTS = ("constant", "watched", "knot", "carried", "carried_by")


@dataclass(frozen=True)
class Block:
    """The columns or rows of one statement."""

    layout: Layout
    start: int
    unit: str = ""
    # `decide`, `var` or `uncertain`; empty for rows, and for columns that the compiler adds.
    kind: str = ""

    @property
    def members(self) -> Ints:
        return np.arange(self.start, self.start + len(self.layout))


@dataclass(frozen=True)
class Proof:
    problem: Problem
    rule: Rule
    column_blocks: list[Block]
    row_blocks: list[Block]
    step_seconds: float | None

    @cached_property
    def column_of(self) -> dict[str, list[Block]]:
        found: dict[str, list[Block]] = {}
        for block in self.column_blocks:
            if block.kind:
                found.setdefault(block.layout.name, []).append(block)
        return found

    def write(self, file: Path) -> None:
        problem = self.problem
        arrays = rule_arrays(self.rule) | _matrix_arrays("matrix", problem.rows.matrix)
        for prefix, owner, names in (
            ("column", problem.columns, _COLUMN_PARTS),
            ("row", problem.rows, _ROW_PARTS),
        ):
            arrays |= {f"{prefix}_{name}": getattr(owner, name) for name in names}
        objective = problem.objective
        about: dict[str, Any] = {
            "constant": objective.constant,
            "sign": objective.sign,
            "step_seconds": self.step_seconds,
        }
        for prefix, blocks in (("columns", self.column_blocks), ("rows", self.row_blocks)):
            about[prefix] = [_described(block) for block in blocks]
            arrays[f"{prefix}_positions"] = np.concatenate(
                [np.zeros(0, dtype=np.int64), *(block.layout.positions.ravel() for block in blocks)]
            )
        write_arrays(file, about, arrays | {"cost": objective.cost})

    @staticmethod
    def read(file: Path) -> Proof:
        with opened_arrays(file, "proof") as (about, arrays):
            return _from_arrays(about, arrays)


def _matrix_arrays(prefix: str, matrix: Matrix) -> dict[str, Any]:
    return {f"{prefix}_{name}": getattr(matrix, name) for name in ("data", "indices", "indptr")}


def rule_arrays(rule: Rule) -> dict[str, Any]:
    arrays = {f"rule_{name}": getattr(rule, name) for name in _RULE_PARTS} | _matrix_arrays(
        "gains", rule.gains
    )
    if table := rule.table:
        grid = table.grid
        reach = np.array([grid.levels, grid.up, grid.down, table.memory, grid.tallies, grid.rim])
        arrays |= {"table_signal": table.signal, "table_reach": reach, "table_values": table.values}
        arrays |= _matrix_arrays("table_entries", table.entries)
    return arrays


def rule_from(arrays: dict[str, NDArray[Any]], columns: int) -> Rule:
    gains = _matrix(arrays, "gains", (columns + len(arrays["rule_carried"]), len(arrays["rule_watched"])))
    table = _table_from(arrays, gains.shape[0]) if any(name.startswith("table_") for name in arrays) else None
    return Rule(gains=gains, table=table, **{name: arrays[f"rule_{name}"] for name in _RULE_PARTS})


def _table_from(arrays: dict[str, NDArray[Any]], height: int) -> Table:
    signal, values = arrays["table_signal"], arrays["table_values"]
    levels, up, down, memory, tallies, rim = map(int, arrays["table_reach"])
    grid = Grid(levels, up, down, tallies, rim)
    is_sound = signal.dtype.kind == "i" and np.unique(signal).shape == signal.shape != (0,)
    # The cells are listed only if they are few, so that a damaged file cannot fill the memory.
    is_sound &= min(levels - 1, up, down, memory, tallies, rim) > 0 and grid.has_few_paths(memory)
    if not (is_sound and values.shape == (len(grid.paths(memory)),) and np.isfinite(values).all()):
        raise ValueError("its table is malformed")
    shape = height, len(signal) * tallies * len(values)
    return Table(signal, grid, memory, values, _matrix(arrays, "table_entries", shape))


def _described(block: Block) -> dict[str, Any]:
    layout = block.layout
    axes = [
        {"name": axis.name, "keys": axis.keys.tolist(), "counts_steps": axis.counts_steps}
        for axis in layout.axes
    ]
    return {"path": layout.path, "axes": axes, "size": len(layout), "unit": block.unit, "kind": block.kind}


def _blocks(described: list[dict[str, Any]], positions: Ints) -> list[Block]:
    blocks, start, used = [], 0, 0
    for one in described:
        axes = tuple(Axis(axis["name"], pd.Index(axis["keys"]), axis["counts_steps"]) for axis in one["axes"])
        own = positions[used : used + one["size"] * len(axes)].reshape(one["size"], len(axes))
        blocks.append(
            Block(
                Layout(tuple((name, count) for name, count in one["path"]), axes, own),
                start,
                one["unit"],
                one["kind"],
            )
        )
        start, used = start + one["size"], used + own.size
    return blocks


def _labeller(blocks: list[Block]) -> Callable[[int], Label]:
    def label(index: int) -> Label:
        block = blocks[bisect_right(blocks, index, key=lambda one: one.start) - 1]
        return Label(block.layout.label(index - block.start))

    return label


def _matrix(arrays: dict[str, NDArray[Any]], prefix: str, shape: tuple[int, int]) -> Matrix:
    matrix = sparse.csr_array(
        (arrays[f"{prefix}_data"], arrays[f"{prefix}_indices"], arrays[f"{prefix}_indptr"]),
        shape=shape,
        dtype=float,
    )
    matrix.check_format(full_check=True)
    return matrix


def _from_arrays(about: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> Proof:
    column_blocks, row_blocks = (
        _blocks(about[prefix], arrays[f"{prefix}_positions"]) for prefix in ("columns", "rows")
    )
    columns = Columns(
        **{name: arrays[f"column_{name}"] for name in _COLUMN_PARTS}, label=_labeller(column_blocks)
    )
    matrix = _matrix(arrays, "matrix", (len(arrays["row_low"]), len(columns)))
    rows = Rows(matrix, **{name: arrays[f"row_{name}"] for name in _ROW_PARTS}, label=_labeller(row_blocks))
    rule = rule_from(arrays, len(columns))
    gains = rule.gains
    is_sound = (
        len(rule.constant) == gains.shape[0]
        and len(rule.knot) == len(rule.watched)
        and len(rule.carried) == len(rule.carried_by)
    )
    is_sound &= bool(
        np.isin(rule.watched, columns.of(Stage.UNCERTAIN)).all()
        and np.isin(rule.carried_by, np.arange(len(rows))).all()
    )
    is_sound &= bool(
        np.isin(rule.carried, np.arange(len(columns))).all()
        and np.isfinite(rule.constant).all()
        and np.isfinite(rule.on_features.data).all()
        and (rule.table is None or np.isin(rule.table.signal, columns.of(Stage.UNCERTAIN)).all())
    )
    if not is_sound or not (rule.knot < np.inf).all():
        raise ValueError("its rule does not fit its problem")
    problem = Problem(
        columns, rows, Objective(arrays["cost"], about["constant"], about["sign"], Label("objective"))
    )
    return Proof(problem, rule, column_blocks, row_blocks, about["step_seconds"])
