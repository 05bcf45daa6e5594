"""Scopes hold names; frames are the rows that an expression is evaluated for.

One scope serves all the instances that one statement makes, so a component's body is evaluated once
however many instances there are.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from memgdsl.diagnostics import Note
from memgdsl.layout import Layout
from memgdsl.matrices import Ints
from memgdsl.semantics.values import Value
from memgdsl.syntax import tree

if TYPE_CHECKING:
    from memgdsl.semantics.context import Context
    from memgdsl.semantics.linearised import Probe
    from memgdsl.semantics.overrides import Pending


@dataclass(frozen=True, eq=False)
class Guard:
    """One side of an `if` statement."""

    branch: Entry
    when: bool


@dataclass(frozen=True, eq=False)
class Entry:
    """A statement in a scope. Names that the scope lacks are looked up from `home`."""

    statement: tree.Statement
    scope: Scope
    home: Scope | None
    guard: Guard | None = None
    in_uncertainty: bool = False


@dataclass(eq=False)
class Scope:
    layout: Layout
    # The statement that made these instances, and the frame that its arguments are evaluated in.
    made_by: Entry | None = None
    made_in: Frame | None = None
    # The component of an instance, and all that it extends.
    lineage: tuple[Entry, ...] = ()
    first_number: int = 0
    entries: list[Entry] = field(default_factory=list)
    names: dict[str, list[Entry]] = field(default_factory=dict)
    # For the scope of a file: the library modules in its reach.
    imported: list[Scope] = field(default_factory=list)
    overrides: list[Pending] = field(default_factory=list)

    @staticmethod
    def of_file() -> Scope:
        return Scope(Layout((), (), np.zeros((1, 0), dtype=np.int64)))

    def __len__(self) -> int:
        return len(self.layout)

    def add(self, body: tuple[tree.Statement, ...], template: Entry) -> None:
        """Enter statements, with the guard and the home that `template` has."""
        for statement in body:
            entry = replace(template, statement=statement)
            self.entries.append(entry)
            if isinstance(statement, tree.Definition):
                self.names.setdefault(statement.name.text, []).append(entry)
            elif isinstance(statement, tree.Branch):
                self.add(statement.chosen, replace(entry, guard=Guard(entry, True)))
                self.add(statement.otherwise, replace(entry, guard=Guard(entry, False)))
            elif isinstance(statement, tree.Uncertainty):
                self.add(statement.body, replace(entry, in_uncertainty=True))

    @property
    def component(self) -> str | None:
        if self.lineage:
            return name_of(self.lineage[-1])
        return self.made_by.scope.component if self.made_by else None

    def ancestry(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.made_by.scope if scope.made_by else None

    @property
    def is_in_network(self) -> bool:
        return any(scope.made_by and not scope.lineage for scope in self.ancestry())

    def notes(self) -> list[Note]:
        """The lines that made these instances, innermost first."""
        made = [scope for scope in self.ancestry() if scope.lineage]
        return [
            Note(f"in `{scope.layout.name}`, the {scope.component} made here", scope.made_by.statement.span)
            for scope in (made if len(made) <= 4 else [*made[:3], made[-1]])
            if scope.made_by
        ]


def name_of(entry: Entry) -> str:
    assert isinstance(entry.statement, tree.Definition)
    return entry.statement.name.text


def visible_scopes(scope: Scope, home: Scope | None) -> Iterator[Scope]:
    """Where a name is looked for, in order."""
    yield scope
    yield from scope.imported
    if home is not None:
        yield from visible_scopes(home, home.lineage[-1].scope if home.lineage else _outer(home))


def _outer(scope: Scope) -> Scope | None:
    return scope.made_by.scope if scope.made_by else None


@dataclass(frozen=True, eq=False)
class Frame:
    context: Context
    entry: Entry
    # The instance of the entry's scope that each row belongs to.
    owner: Ints
    bindings: Mapping[str, Value] = field(default_factory=dict)
    probe: Probe | None = None

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, rows: Ints) -> Frame:
        bindings = {name: value.take(rows) for name, value in self.bindings.items()}
        return Frame(
            self.context, self.entry, self.owner[rows], bindings, self.probe and self.probe.take(rows)
        )

    def bound(self, name: str, value: Value) -> Frame:
        return replace(self, bindings={**self.bindings, name: value})

    def evaluate(self, expression: tree.Expression) -> Value:
        return self.context.evaluate(expression, self)

    def owners_in(self, outer: Scope) -> Ints:
        """For each row, the instance of an enclosing scope that holds it."""
        owner, scope = self.owner, self.entry.scope
        while scope is not outer and scope.made_in is not None:
            owner, scope = scope.made_in.owner[owner], scope.made_in.entry.scope
        return owner if scope is outer else np.zeros_like(owner)

    def where(self, row: int | np.integer) -> str:
        """Words that place one row, such as " (in `load[3]`, at t = 5)"."""
        layout, parts = self.entry.scope.layout, []
        if layout.path:
            parts.append(f"in `{layout.label(int(self.owner[row]))}`")
        if self.bindings:
            parts.append("at " + ", ".join(f"{k} = {v.shown(int(row))}" for k, v in self.bindings.items()))
        return f" ({', '.join(parts)})" if parts else ""
