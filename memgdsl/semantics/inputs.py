"""Finds the value of a parameter or a port: a replacement, else an argument, else its default."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.diagnostics import ModelError, Note, Span, model_error
from memgdsl.matrices import Ints
from memgdsl.semantics import overrides
from memgdsl.semantics.arrays import Key, fill
from memgdsl.semantics.indexing import Grid
from memgdsl.semantics.scopes import Entry, Frame
from memgdsl.semantics.values import Text, Value
from memgdsl.syntax import tree

Input = tree.Declaration | tree.Port


@dataclass(frozen=True)
class Given:
    rows: Ints
    value: Value
    span: Span
    is_override: bool = False


def is_input(entry: Entry) -> bool:
    statement = entry.statement
    return isinstance(statement, tree.Port) or (
        isinstance(statement, tree.Declaration) and statement.kind == "param"
    )


def given(statement: Input, grid: Grid) -> list[Given]:
    parts, is_open = [], np.ones(len(grid.frame), dtype=bool)
    for pending, matches in reversed(overrides.matching(statement.name, grid, is_last=True)):
        rows = np.flatnonzero(matches & is_open)
        is_open &= ~matches
        parts.append(_replacement(pending, statement, grid, rows))
    if is_open.any() or not parts:
        rest = written(statement, grid, np.flatnonzero(is_open))
        if rest is None and is_open.any():
            raise _missing(statement, grid.frame)
        parts += [rest] if rest else []
    return parts


def written(statement: Input, grid: Grid, rows: Ints) -> Given | None:
    """The value that the source gives, as an argument or as the default."""
    scope = grid.frame.entry.scope
    if scope.made_by and scope.made_in is not None and isinstance(scope.made_by.statement, tree.Instance):
        for keyword in scope.made_by.statement.arguments:
            if keyword.name.text == statement.name.text:
                outer = scope.made_in.take(grid.frame.owner[rows])
                return Given(rows, _from_outside(keyword.value, grid, outer, rows), keyword.value.span)
    if statement.value is None:
        return None
    return Given(rows, fill(statement.value, grid, grid.frame.take(rows), rows), statement.value.span)


def _replacement(pending: overrides.Pending, statement: Input, grid: Grid, rows: Ints) -> Given:
    override = pending.override
    if override.is_unquoted and _takes_text(statement, grid):
        return Given(
            rows, Text(np.full(len(rows), override.span.text.strip(), dtype=object)), override.span, True
        )
    if isinstance(override.value, ModelError):
        raise override.value
    frame = overrides.model_frame(grid.frame.context, len(rows))
    depth = len(pending.steps[-1].indices)
    return Given(rows, _from_outside(override.value, grid, frame, rows, depth), override.span, True)


def _takes_text(statement: Input, grid: Grid) -> bool:
    if isinstance(statement, tree.Port) or statement.type is not None:
        return (
            isinstance(statement, tree.Declaration)
            and statement.type is not None
            and statement.type.text == "text"
        )
    default = written(statement, grid, np.zeros(0, dtype=np.int64))
    return default is not None and isinstance(default.value, Text)


def _from_outside(expression: tree.Expression, grid: Grid, frame: Frame, rows: Ints, depth: int = 0) -> Value:
    """Evaluate where the expression was written, with `t` in scope for a parameter over time."""
    from memgdsl.semantics.access import is_indexed_like, read_with_keys

    if grid.time_axis is not None and "t" not in frame.bindings:
        frame = frame.bound("t", grid.keys(grid.time_axis).take(rows))
    if grid.axes and len(rows) and is_indexed_like(expression, grid.axes, frame):
        keys = [Key(grid.keys(axis).take(rows), expression.span) for axis in range(len(grid.axes))]
        return read_with_keys(expression, keys, expression.span, frame)
    return fill(expression, grid, frame, rows, depth)


def _missing(statement: Input, frame: Frame) -> ModelError:
    scope, name = frame.entry.scope, statement.name.text
    if scope.made_by and isinstance(instance := scope.made_by.statement, tree.Instance):
        message = f"`{scope.layout.name}` needs a value for `{name}`"
        note = Note(f"`{scope.component}` declares it without a default", statement.span)
        return model_error(message, instance.span, f"add `{name} = …` to its arguments", [note])
    path = ".".join(filter(None, (scope.layout.name, name)))
    return model_error(
        f"`{name}` has no value", statement.span, f'add `= VALUE`, or pass `--set "{path}=VALUE"`'
    )
