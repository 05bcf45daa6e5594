"""Looks names up, and explains those that are not found."""

from __future__ import annotations

import re
from collections.abc import Iterable

from memgdsl.diagnostics import ModelError, Span, did_you_mean, model_error
from memgdsl.resources import STDLIB
from memgdsl.semantics.scopes import Entry, Scope, visible_scopes
from memgdsl.syntax import tree

BUILT_IN = ("true", "false", "none", "cyclic", "pi", "dt", "last", "time")


def find(name: str, entry: Entry) -> Scope | None:
    return next((scope for scope in visible_scopes(entry.scope, entry.home) if name in scope.names), None)


def visible_names(entry: Entry) -> set[str]:
    return {name for scope in visible_scopes(entry.scope, entry.home) for name in scope.names}


def unknown_name(name: str, span: Span, entry: Entry, others: Iterable[str]) -> ModelError:
    if name == "t":
        mend = "give the statement the index `[t]`, or sum over the steps with `for t in time`"
        return model_error("`t` is not in scope here", span, mend)
    hint = did_you_mean(name, {*visible_names(entry), *others, *BUILT_IN})
    return model_error(f"`{name}` is not declared", span, hint)


def unknown_component(name: tree.Word, entry: Entry) -> ModelError:
    declares = re.compile(rf"^component {re.escape(name.text)}\b", re.MULTILINE)
    modules = [
        path.stem for path in sorted(STDLIB.glob("*.memg")) if declares.search(path.read_text("utf-8"))
    ]
    hint = f"add `import {modules[0]}`" if modules else did_you_mean(name.text, visible_names(entry))
    return model_error(f"there is no component `{name.text}`", name.span, hint)
