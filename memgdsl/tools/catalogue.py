"""Describes the components of the library from their source."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from memgdsl.data.decoding import read_source
from memgdsl.diagnostics import Diagnostic, OptionError, Source, did_you_mean
from memgdsl.resources import STDLIB
from memgdsl.syntax import tree
from memgdsl.syntax.comments import documentation
from memgdsl.syntax.parser import parse_file


@dataclass(frozen=True)
class Input:
    """A parameter or a port. `default` is None where a value must be given."""

    name: str
    type: str
    range: str
    default: str | None
    about: str
    # The component that declares it.
    owner: str


@dataclass(frozen=True)
class Description:
    name: str
    module: str
    about: str
    extends: list[str]
    inputs: list[Input]
    # The source of its other statements, with those that it inherits.
    equations: list[str]


def lineage(
    component: tree.Component, known: Mapping[str, tree.Component], seen: tuple[str, ...] = ()
) -> list[tree.Component]:
    """A component after all that it extends."""
    bases = [known[base.text] for base in component.bases if base.text in known and base.text not in seen]
    ancestors = (one for base in bases for one in lineage(base, known, (*seen, component.name.text)))
    return [*dict.fromkeys(ancestors), component]


def members(body: Iterable[tree.Statement]) -> Iterator[tree.Definition]:
    """The names that a body declares, also within its `if` and `uncertainty` blocks."""
    for statement in body:
        if isinstance(statement, tree.Definition):
            yield statement
        elif isinstance(statement, tree.Branch | tree.Uncertainty):
            yield from members(child for child in statement.children() if isinstance(child, tree.Statement))


def is_input(statement: tree.Node) -> bool:
    return isinstance(statement, tree.Port) or (
        isinstance(statement, tree.Declaration) and statement.kind == "param"
    )


def as_input(statement: tree.Definition, owner: str) -> Input:
    assert isinstance(statement, tree.Port | tree.Declaration)
    name, limits = statement.name.text, ""
    if isinstance(statement, tree.Declaration):
        name += f"[{', '.join(index.span.text for index in statement.indices)}]" * bool(statement.indices)
        limits = statement.limits.span.text if statement.limits else ""
    default = (
        " ".join(statement.span.source.text[statement.value.span.start : statement.span.end].split())
        if statement.value
        else None
    )
    return Input(
        name, statement.type.text if statement.type else "", limits, default, documentation(statement), owner
    )


def library_components(folders: Sequence[Path] = ()) -> dict[str, tuple[str, tree.Component]]:
    """Each with its module. A user's module takes the place of a standard one of the same name."""
    files = {
        file.stem: file for folder in (STDLIB, *reversed(folders)) for file in sorted(folder.glob("*.memg"))
    }
    sources = {stem: read_source(file) for stem, file in files.items()}
    return {
        one.name.text: (stem, one)
        for stem, source in sources.items()
        for one in parse_file(Source(str(files[stem]), source.text))
        if isinstance(one, tree.Component)
    }


def catalogue(folders: Sequence[Path] = ()) -> dict[str, Description]:
    found = library_components(folders)
    known, described = {name: component for name, (_, component) in found.items()}, {}
    for name, (module, component) in found.items():
        family = lineage(component, known)
        inputs = [
            as_input(one, part.name.text)
            for part in reversed(family)
            for one in members(part.body)
            if is_input(one)
        ]
        equations = [
            textwrap.dedent(" " * (one.span.column - 1) + one.span.text)
            for part in family
            for one in part.body
            if not is_input(one)
        ]
        described[name] = Description(
            name, module, documentation(component), [base.text for base in component.bases], inputs, equations
        )
    return described


def described(name: str, folders: Sequence[Path] = ()) -> Description:
    known = catalogue(folders)
    if name not in known:
        hint = did_you_mean(name, known) or "`memgdsl library` lists them all"
        raise OptionError(Diagnostic(f"there is no component `{name}`", hint=hint))
    return known[name]


def as_markdown(components: Iterable[Description]) -> str:
    """A reference that gives each input once, under the component that declares it."""
    lines, module = list[str](), ""
    for one in components:
        lines += [f"## `import {one.module}`", ""] * (one.module != module)
        bases = ", ".join(f"[{base}](#{base.lower()})" for base in one.extends)
        lines += [f"### {one.name}", "", one.about + f" Extends {bases}." * bool(bases), ""]
        own, module = [item for item in one.inputs if item.owner == one.name], one.module
        rows = [
            (
                f"`{item.name}`",
                item.type,
                item.range and f"`{item.range}`",
                "required" if item.default is None else f"`{item.default}`",
                item.about,
            )
            for item in own
        ]
        table = [("Input", "Type", "Range", "Default", "Meaning"), ("---",) * 5, *rows]
        lines += [*(f"| {' | '.join(row)} |" for row in table), ""] * bool(own)
    return "\n".join(lines)
