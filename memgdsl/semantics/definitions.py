"""Works out what a defined name stands for, once."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from memgdsl.semantics import declarations, files, indexing, instances
from memgdsl.semantics.arrays import Array
from memgdsl.semantics.indexing import Members
from memgdsl.semantics.scopes import Entry, Frame, name_of
from memgdsl.syntax import tree

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context

Meaning = Array | Members | files.KeyedTable | files.Series | tree.Component


def meaning(entry: Entry, context: Context) -> Meaning:
    return context.once(entry, entry, f"`{name_of(entry)}`", lambda: _worked_out(context.frame(entry)))


def _worked_out(frame: Frame) -> Meaning:
    statement = frame.entry.statement
    match statement:
        case tree.Declaration():
            return declarations.declare(statement, frame)
        case tree.SetDefinition():
            return _set(statement, frame)
        case tree.DataFile():
            return files.read(statement, frame)
        case tree.Port():
            return instances.connect(statement, frame)
        case tree.Instance() | tree.Network():
            return instances.references(frame.entry, frame.context)
    assert isinstance(statement, tree.Component)
    instances.lineage(frame.entry)
    return statement


def _set(statement: tree.SetDefinition, frame: Frame) -> Members:
    found, span = indexing.members(statement.members, frame), statement.members.span
    keys = indexing.keys_of(found.value, span, frame.take(found.source))
    indexing.refuse_repeats(found, pd.factorize(keys)[0], span)
    return replace(found, source=frame.owner[found.source], name=statement.name.text)
