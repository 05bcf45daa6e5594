"""The state of one analysis. Each definition is worked out once, when it is first needed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from memgdsl import limits
from memgdsl.diagnostics import Diagnostic, ModelError, Note, Span, model_error
from memgdsl.matrices import Mask
from memgdsl.semantics import expressions
from memgdsl.semantics.clock import Clock, make_clock
from memgdsl.semantics.ledger import Ledger
from memgdsl.semantics.modules import Program
from memgdsl.semantics.operands import condition
from memgdsl.semantics.scopes import Entry, Frame, Scope
from memgdsl.semantics.values import Value
from memgdsl.syntax import tree
from memgdsl.units import Unit, UnitError, parse_unit

T = TypeVar("T")


class AlreadyReported(Exception):
    """Something that this needs has an error, which has been recorded."""


_FAILED = object()


@dataclass(eq=False)
class Context:
    root: Scope
    libraries: list[Scope]
    program: Program
    at_nominal: bool
    ledger: Ledger = field(default_factory=Ledger)
    instance_scopes: list[Scope] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    data_files: list[Path] = field(default_factory=list)
    # Each data file in words, with the columns that were read from it.
    readings: dict[str, dict[str, None]] = field(default_factory=dict)
    _known: dict[Hashable, Any] = field(default_factory=dict)
    _waiting: dict[Hashable, tuple[str, Span]] = field(default_factory=dict)
    _currency: tuple[str, Span] | None = None

    def evaluate(self, expression: tree.Expression, frame: Frame) -> Value:
        return expressions.evaluate(expression, frame)

    def once(self, key: Hashable, entry: Entry, title: str, compute: Callable[[], T]) -> T:
        """Compute something on first use. Its error is recorded once, and stops all that depend on it."""
        if key not in self._known:
            if key in self._waiting:
                raise self._cycle(key)
            span = entry.statement.span
            limits.DEFINITION_DEPTH.check(len(self._waiting), span)
            self._waiting[key] = (title, span)
            try:
                self._known[key] = compute()
            except ModelError as error:
                self._record(error, entry)
                self._known[key] = _FAILED
            except AlreadyReported:
                self._known[key] = _FAILED
            finally:
                del self._waiting[key]
        if self._known[key] is _FAILED:
            raise AlreadyReported
        known: T = self._known[key]
        return known

    def _cycle(self, key: Hashable) -> ModelError:
        loop = list(self._waiting.values())[list(self._waiting).index(key) :]
        titles = list(dict.fromkeys(title for title, _ in loop))
        message = f"{titles[0]} depends on itself" + (
            f", in a cycle through {', '.join(titles[1:6])}" * (len(titles) > 1)
        )
        hint = "to link one step to the next, use a `var` and a constraint" if len(loop) == 1 else None
        return model_error(
            message, loop[0][1], hint, [Note(f"{title} is here", span) for title, span in loop[1:6]]
        )

    def _record(self, error: ModelError, entry: Entry) -> None:
        for fault in error.diagnostics:
            span = fault.span or entry.statement.span
            notes = tuple(note for note in entry.scope.notes() if not note.span.holds(span))
            self.diagnostics.append(replace(fault, span=span, notes=fault.notes + notes))

    def warn(self, message: str, span: Span, hint: str | None = None) -> None:
        self.diagnostics.append(Diagnostic(message, span, hint, severity="warning"))

    def active(self, entry: Entry) -> Mask:
        """The instances for which the `if` statements around an entry hold."""
        guard = entry.guard
        if guard is None:
            return np.ones(len(entry.scope), dtype=bool)
        chosen = self.once(guard.branch, guard.branch, "this condition", lambda: self._chosen(guard.branch))
        return chosen if guard.when else self.active(guard.branch) & ~chosen

    def _chosen(self, branch: Entry) -> Mask:
        assert isinstance(branch.statement, tree.Branch)
        frame, chosen = self.frame(branch), np.zeros(len(branch.scope), dtype=bool)
        if len(frame):
            chosen[frame.owner] = condition(branch.statement.condition, frame)
        return chosen

    def frame(self, entry: Entry) -> Frame:
        return Frame(self, entry, np.flatnonzero(self.active(entry)))

    def time_setting(self) -> Entry | None:
        entries = (entry for scope in (self.root, *self.libraries) for entry in scope.entries)
        settings = [entry for entry in entries if isinstance(entry.statement, tree.TimeSetting)]
        active = [entry for entry in settings if self.active(entry).any()]
        if len(active) > 1:
            first = Note("the first is here", active[0].statement.span)
            raise model_error("`time` is set twice", active[1].statement.span, notes=[first])
        return active[0] if active else None

    def clock(self, needed_at: Span) -> Clock:
        setting = self._known.get("time") or self.time_setting()
        if setting is None:
            hint = "add a line such as `time(horizon = 24 h, step = 1 h)`"
            raise model_error("this needs the model's time steps, but it has none", needed_at, hint)
        self._known["time"] = setting
        return self.once("clock", setting, "`time`", lambda: make_clock(self.frame(setting)))

    def unit(self, word: tree.Word) -> Unit:
        try:
            return self.in_one_currency(parse_unit(word.text), word.span)
        except UnitError as error:
            raise model_error(str(error), word.span, error.hint) from None

    def in_one_currency(self, unit: Unit, span: Span) -> Unit:
        for code in unit.currencies:
            self._currency = self._currency or (code, span)
            if code != self._currency[0]:
                message = f"this is in {code}, but the model's currency is {self._currency[0]}"
                note = Note(f"{self._currency[0]} is used here", self._currency[1])
                raise model_error(message, span, "convert all prices to one currency", [note])
        return unit

    @property
    def currency(self) -> str | None:
        return self._currency[0] if self._currency else None
