"""Finds what a place in a source refers to, from the syntax alone, so that it works on a model with errors."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from memgdsl.syntax import tree
from memgdsl.syntax.mistakes import without_prose
from memgdsl.tools.catalogue import is_input, lineage, members

_PATH_BEFORE = re.compile(r"((?:[^\W\d]\w*(?:\[[^\[\]]*\])?\.)*)([^\W\d]\w*)?$")


@dataclass(frozen=True)
class Names:
    """`own` holds the statements of the file itself, and `others` those of all that it can see."""

    own: Sequence[tree.Statement]
    others: Sequence[tree.Statement]

    @property
    def components(self) -> dict[str, tree.Component]:
        return {one.name.text: one for one in (*self.others, *self.own) if isinstance(one, tree.Component)}

    def inside(self, definition: tree.Node | None) -> list[tree.Definition]:
        """The members of a component or a network, or of what an instance or a port stands for."""
        known = self.components
        if isinstance(definition, tree.Network):
            return list(members(definition.body))
        if isinstance(definition, tree.Instance | tree.Port):
            definition = known.get(
                (definition.component if isinstance(definition, tree.Instance) else definition.type).text
            )
        if not isinstance(definition, tree.Component):
            return []
        return [one for part in reversed(lineage(definition, known)) for one in members(part.body)]

    def in_scope(self, offset: int) -> list[tree.Definition]:
        """The innermost first."""
        holders = [
            node
            for statement in self.own
            if statement.span.start <= offset <= statement.span.end
            for node in statement.descendants()
            if isinstance(node, tree.Component | tree.Network) and node.span.start <= offset <= node.span.end
        ]
        inner = (
            one
            for holder in sorted(holders, key=lambda node: -node.span.start)
            for one in self.inside(holder)
        )
        return [*inner, *members(self.own), *members(self.others)]

    def candidates(self, text: str, offset: int) -> list[tree.Definition]:
        """What the word that ends at `offset` could name: a member after a dot, an argument in a call, or anything in scope."""
        code = without_prose(text)[:offset]
        path = _PATH_BEFORE.search(code[-300:])
        assert path is not None
        found = self.in_scope(offset)
        for owner in re.sub(r"\[[^\]]*\]", "", path[1]).split(".")[:-1]:
            found = self.inside(_first(found, owner))
        before = code[: len(code) - len(path[0])].rstrip()
        if not path[1] and before.endswith(("(", ",")) and (called := self.components.get(_called(before))):
            return [one for one in self.inside(called) if is_input(one)]
        return found

    def at(self, text: str, offset: int) -> tree.Definition | None:
        rest = re.match(r"\w*", text[offset:])
        end = offset + (rest.end() if rest else 0)
        word = re.search(r"[^\W\d]\w*$", without_prose(text)[max(0, end - 200) : end])
        return _first(self.candidates(text, end), word[0]) if word else None


def _first(definitions: Iterable[tree.Definition], name: str) -> tree.Definition | None:
    return next((one for one in definitions if one.name.text == name), None)


def _called(code: str) -> str:
    """The name before the innermost bracket that is still open."""
    depth = 0
    for bracket in reversed(list(re.finditer(r"(\w*)\s*([(\[])|[)\]]", code))):
        depth += -1 if bracket[2] else 1
        if depth < 0:
            return bracket[1] if bracket[2] == "(" else ""
    return ""
