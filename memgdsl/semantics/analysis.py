"""Runs the analysis over a whole program, and reports every error that it can."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from memgdsl import limits
from memgdsl.diagnostics import Diagnostic, ModelError, Note, OptionError, did_you_mean, listed, model_error
from memgdsl.semantics import arithmetic, instances, overrides, rows, totals
from memgdsl.semantics.arrays import Array
from memgdsl.semantics.clock import Clock
from memgdsl.semantics.context import AlreadyReported, Context
from memgdsl.semantics.definitions import meaning
from memgdsl.semantics.ledger import Goal, Ledger
from memgdsl.semantics.modules import Module, Program
from memgdsl.semantics.networks import Graph, check_connections
from memgdsl.semantics.operands import condition, quantity
from memgdsl.semantics.scopes import Entry, Frame, Scope
from memgdsl.semantics.spelling import misspellings
from memgdsl.semantics.unused import unused_declarations
from memgdsl.semantics.values import Quantity
from memgdsl.syntax import tree

_MOST_ERRORS = 50
_TOP_LEVEL_ONLY = {tree.Imports: "`import`", tree.Case: "a `case`", tree.Component: "a `component`"}
_NOT_IN_INSTANCES = {tree.TimeSetting: "`time`", tree.Objective: "an objective"}


@dataclass(frozen=True)
class Analysis:
    ledger: Ledger
    clock: Clock | None
    currency: str | None
    warnings: tuple[Diagnostic, ...]
    readings: dict[str, list[str]]
    data_files: tuple[Path, ...]
    # The components that have instances, with those that they extend.
    components: tuple[tree.Statement, ...]
    graphs: list[Graph]


def analyse(
    program: Program, settings: Sequence[str] = (), case: str | None = None, nominal: bool = False
) -> Analysis:
    context = _context(program, nominal)
    _hand_out([*_case(program, case), *map(overrides.parse_setting, settings)], context)
    with np.errstate(all="ignore"), _room_to_recurse():
        for scope in (context.root, *context.libraries):
            _run_scope(scope, context)
        context.diagnostics += _unused_overrides(context)
        placed = {fault.span for fault in context.diagnostics}
        context.diagnostics += [fault for fault in misspellings(context.root) if fault.span not in placed]
        _raise_errors(context)
        graphs = check_connections(context)
        context.diagnostics += unused_declarations(program)
        setting = context.time_setting()
    return Analysis(
        context.ledger,
        context.clock(setting.statement.span) if setting else None,
        context.currency,
        tuple(context.diagnostics),
        {file: list(columns) for file, columns in context.readings.items()},
        tuple(dict.fromkeys(context.data_files)),
        tuple({entry.statement: None for scope in context.instance_scopes for entry in scope.lineage}),
        graphs,
    )


@contextmanager
def _room_to_recurse() -> Iterator[None]:
    """A definition is worked out inside those that need it, at some dozens of calls each."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual, 500 * limits.DEFINITION_DEPTH.value))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def _context(program: Program, nominal: bool) -> Context:
    scopes = {module: Scope.of_file() for module in (program.main, *program.libraries.values())}
    for module, scope in scopes.items():
        if module.statements:
            scope.add(tuple(module.statements), Entry(module.statements[0], scope, None))
        scope.imported = [scopes[library] for library in _in_reach(module)]
    root, *libraries = scopes.values()
    context = Context(root, libraries, program, nominal)
    declared: dict[str, Entry] = {}
    for name, (entry, *_) in (item for scope in root.imported for item in scope.names.items()):
        if declared.setdefault(name, entry) is not entry and name not in root.names:
            note = Note("and here", declared[name].statement.span)
            context.diagnostics.append(
                Diagnostic(f"two imported modules declare `{name}`", entry.statement.span, notes=(note,))
            )
    return context


def _in_reach(module: Module) -> list[Module]:
    found = list(dict.fromkeys(module.imports))
    for library in found:
        found += [inner for inner in dict.fromkeys(library.imports) if inner not in found]
    return found


def _case(program: Program, name: str | None) -> list[overrides.Override]:
    if name is None:
        return []
    if name not in program.cases:
        hint = did_you_mean(name, program.cases) or f"its cases are: {listed(program.cases) or 'none'}"
        raise OptionError(Diagnostic(f"the model has no case `{name}`", hint=hint))
    return [
        overrides.Override(one.target, one.value, one.value.span) for one in program.cases[name].replacements
    ]


def _hand_out(replacements: list[overrides.Override], context: Context) -> None:
    for override in replacements:
        name, scopes = override.target[0].name.text, (context.root, *context.root.imported)
        scope = next((scope for scope in scopes if name in scope.names), context.root)
        scope.overrides.append(overrides.Pending(override, override.target, np.ones(1, dtype=bool)))


def _unused_overrides(context: Context) -> Iterator[Diagnostic]:
    has_errors = any(fault.severity == "error" for fault in context.diagnostics)
    for scope in (context.root, *context.libraries, *context.instance_scopes):
        for pending in scope.overrides:
            # After an error, a parameter may have gone unread for that reason alone.
            if not pending.is_used and not (has_errors and pending.steps[0].name.text in scope.names):
                yield from overrides.unused(pending, scope).diagnostics


def _raise_errors(context: Context) -> None:
    errors = {
        (one.span, one.message): one for one in reversed(context.diagnostics) if one.severity == "error"
    }
    if errors:
        ordered = sorted(
            errors.values(), key=lambda one: (one.span.source.name, one.span.start) if one.span else ("", 0)
        )
        more = [Diagnostic(f"and {len(ordered) - _MOST_ERRORS} more errors")] * (len(ordered) > _MOST_ERRORS)
        raise ModelError(*ordered[:_MOST_ERRORS], *more)


def _run_scope(scope: Scope, context: Context) -> None:
    namesakes: dict[tuple[type, str], list[Entry]] = {}
    for entry in scope.entries:
        statement = entry.statement
        with suppress(AlreadyReported):
            if isinstance(statement, tree.Definition | tree.Constraint | tree.Case | tree.Uncertainty):
                kind = tree.Definition if isinstance(statement, tree.Definition) else type(statement)
                earlier = namesakes.setdefault((kind, statement.name.text), [])
                context.once(
                    (entry, "name"),
                    entry,
                    "this name",
                    partial(_claim, statement.name, entry, earlier, context),
                )
            # A library's totals cost nothing, and need no `time`, unless the model uses them.
            if scope not in context.libraries or getattr(statement, "kind", None) != "total":
                context.once((entry, "run"), entry, "this statement", partial(_run, entry, context))
            makes_any = isinstance(statement, tree.Instance | tree.Network) and context.active(entry).any()
            if makes_any and len(inner := instances.scope_of(entry, context)):
                _run_scope(inner, context)


def _claim(name: tree.Word, entry: Entry, earlier: list[Entry], context: Context) -> None:
    for other in earlier:
        if (context.active(other) & context.active(entry)).any():
            note = Note("the first is here", other.statement.span)
            raise model_error(f"`{name.text}` is declared twice", name.span, notes=[note])
    earlier.append(entry)
    if isinstance(entry.statement, tree.Definition):
        is_timed = (
            name.text in ("dt", "last", "time") and entry.scope is context.root and context.time_setting()
        )
        if name.text in ("true", "false", "none", "cyclic") or is_timed:
            raise model_error(f"`{name.text}` is already a name of the language", name.span)


def _run(entry: Entry, context: Context) -> None:
    statement, frame = entry.statement, context.frame(entry)
    _check_place(entry)
    if not len(frame):
        return
    match statement:
        case tree.Definition():
            found = meaning(entry, context)
            if isinstance(found, Array) and found.before is not None:
                found.before(np.zeros(0, dtype=np.int64), Quantity(np.zeros(0)))
        case tree.Constraint():
            rows.add_constraint(statement, frame)
        case tree.Contribution():
            totals.check(entry, context)
        case tree.Require():
            for row in np.flatnonzero(~condition(statement.condition, frame))[:1]:
                raise model_error(statement.message + frame.where(row), statement.condition.span)
        case tree.Objective():
            _set_goal(statement, frame)
        case tree.TimeSetting():
            context.clock(statement.span)
        case tree.Branch():
            condition(statement.condition, frame)


def _check_place(entry: Entry) -> None:
    statement = entry.statement
    in_instance = entry.scope.made_by is not None
    what = (
        _TOP_LEVEL_ONLY.get(type(statement)) if in_instance or entry.guard or entry.in_uncertainty else None
    )
    what = what or (_NOT_IN_INSTANCES.get(type(statement)) if in_instance or entry.in_uncertainty else None)
    if what:
        raise model_error(f"{what} belongs at the top level of a file", statement.span)
    if entry.in_uncertainty and isinstance(statement, tree.Instance | tree.Network | tree.Uncertainty):
        raise model_error("this cannot be inside an `uncertainty` block", statement.span)


def _set_goal(statement: tree.Objective, frame: Frame) -> None:
    ledger, value = frame.context.ledger, quantity(statement.value, frame)
    if ledger.goal is not None:
        raise model_error(
            "a model has one objective at most",
            statement.span,
            notes=[Note("the first is here", ledger.goal.span)],
        )
    if not np.isfinite(value.constant).all():
        raise model_error("the objective is infinite", statement.value.span)
    if not value.fits_any_unit:
        value = arithmetic.converted(value, value.unit, statement.value.span, "the objective")
    ledger.goal = Goal(1 if statement.sense == "minimize" else -1, value, statement.span)
