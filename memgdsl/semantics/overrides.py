"""Replacements from `--set` and from cases, each followed down its path to a parameter."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from memgdsl.diagnostics import ModelError, Note, OptionError, Source, Span, did_you_mean, model_error
from memgdsl.matrices import Mask
from memgdsl.semantics.arrays import outside, wrong_count
from memgdsl.semantics.indexing import Grid, keys_of, members, position_on
from memgdsl.semantics.scopes import Entry, Frame, Scope
from memgdsl.syntax import tree
from memgdsl.syntax.parser import parse_expression, parse_path

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context


@dataclass(frozen=True, eq=False)
class Override:
    target: tuple[tree.Step, ...]
    # A syntax error here is raised only if the parameter does not take the bare text instead.
    value: tree.Expression | ModelError
    span: Span
    is_unquoted: bool = False


@dataclass(eq=False)
class Pending:
    """An override that has reached a scope: the rest of its path, and the instances that it is for."""

    override: Override
    steps: tuple[tree.Step, ...]
    instances: Mask
    is_used: bool = False


def parse_setting(text: str) -> Override:
    """An override written as `PATH=VALUE`."""
    parts = re.fullmatch(r'((?:"[^"]*"|[^="])+)=\s*(\S.*)', text, re.DOTALL)
    if parts is None:
        raise OptionError(f'`--set {text}` must have the form PATH=VALUE, as in `--set "horizon=4 h"`')
    source = Source("--set", text.replace("\n", " "))
    value: tree.Expression | ModelError
    try:
        value = parse_expression(source, parts.start(2))
    except ModelError as error:
        value = error
    is_unquoted = '"' not in parts[2] and parts[2].strip() != "none" and not isinstance(value, tree.Text)
    return Override(parse_path(source, parts.end(1)), value, Span(source, *parts.span(2)), is_unquoted)


def model_frame(context: Context, size: int) -> Frame:
    """Replacements are evaluated among the model's top-level names."""
    nowhere = tree.Statement(Span(Source("--set", ""), 0, 0))
    return Frame(context, Entry(nowhere, context.root, None), np.zeros(size, dtype=np.int64))


def matching(name: tree.Word, grid: Grid, is_last: bool) -> list[tuple[Pending, Mask]]:
    """The overrides whose path goes through or ends at a name, each with the rows that it is for."""
    found = []
    for pending in grid.frame.entry.scope.overrides:
        if pending.steps[0].name.text == name.text and (len(pending.steps) == 1) == is_last:
            pending.is_used = True
            found.append(
                (pending, pending.instances[grid.frame.owner] & _subscripted(pending.steps[0], name, grid))
            )
    return found


def _subscripted(step: tree.Step, name: tree.Word, grid: Grid) -> Mask:
    if len(step.indices) > len(grid.axes):
        raise wrong_count(name, grid.axes, len(step.indices), step.span)
    matches = np.ones(len(grid.frame), dtype=bool)
    for index, axis, positions in zip(step.indices, grid.axes, grid.positions, strict=False):
        if index.name is not None or index.condition is not None:
            raise model_error("a replacement takes subscripts such as `[3]` or `[2 .. 5]`", index.span)
        if not index.is_time_shorthand:
            keys = _keys(index.members, axis.keys.dtype == object, grid.frame.context)
            wanted = position_on(axis, keys)
            if (wanted < 0).any():
                raise model_error(outside(name.text, axis, keys[wanted < 0][0])[0], index.span)
            matches &= np.isin(positions, wanted)
    if step.indices and not matches.any():
        raise model_error(f"`{step.span.text}` is not among the members of `{name.text}`", step.span)
    return matches


def _keys(expression: tree.Expression, are_texts: bool, context: Context) -> np.typing.NDArray[np.generic]:
    if are_texts and isinstance(expression, tree.Name) and expression.name not in context.root.names:
        return np.array([expression.name], dtype=object)
    frame = model_frame(context, 1)
    if isinstance(expression, tree.Range | tree.Listing):
        found = members(expression, frame)
        return keys_of(found.value, expression.span, frame.take(found.source))
    return keys_of(frame.evaluate(expression), expression.span, frame)


def passed_down(name: tree.Word, grid: Grid) -> list[Pending]:
    return [Pending(one.override, one.steps[1:], rows) for one, rows in matching(name, grid, is_last=False)]


def unused(pending: Pending, scope: Scope) -> ModelError:
    """Why an override reached no parameter."""
    name = pending.steps[0].name
    if name.text not in scope.names:
        owner = f"`{scope.layout.name}`" if scope.layout.path else "the model"
        return model_error(f"{owner} has no `{name.text}`", name.span, did_you_mean(name.text, scope.names))
    statement = scope.names[name.text][0].statement
    if len(pending.steps) > 1 and not isinstance(statement, tree.Instance | tree.Network):
        cause = "is not an instance or a network"
    elif len(pending.steps) == 1 and getattr(statement, "kind", None) != "param":
        cause = "is not a `param`, so it cannot be replaced"
    else:
        cause = "is inside an `if` that does not hold"
    return model_error(
        f"`{name.text}` {cause}", name.span, notes=[Note("it is declared here", statement.span)]
    )
