"""Warns of what the model's own file declares and nothing mentions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from memgdsl.diagnostics import Diagnostic, Span
from memgdsl.semantics.modules import Program
from memgdsl.syntax import tree


def unused_declarations(program: Program) -> Iterator[Diagnostic]:
    """A `let` is there to be reported, and an imported file may serve other models too."""
    if not program.main.statements:
        yield Diagnostic(
            "this model declares nothing", Span(next(iter(program.paths)), 0, 0), severity="warning"
        )
    nodes = [node for statement in program.main.statements for node in statement.descendants()]
    inherited = {base.text for node in nodes if isinstance(node, tree.Component) for base in node.bases}
    libraries = (statement for module in program.libraries.values() for statement in module.statements)
    used, own_file = _mentioned(nodes), next(iter(program.paths))
    if inherited:
        used |= _mentioned(node for statement in libraries for node in statement.descendants())
    for node in sorted(nodes, key=lambda node: node.span.start):
        is_input = isinstance(node, tree.SetDefinition | tree.DataFile) or (
            isinstance(node, tree.Declaration)
            and node.kind != "let"
            and (node.kind == "param" or node.value is None)
        )
        if (
            is_input
            and isinstance(node, tree.Definition)
            and node.span.source is own_file
            and node.name.text not in used
        ):
            yield Diagnostic(f"`{node.name.text}` is never used", node.name.span, severity="warning")


def _mentioned(nodes: Iterable[tree.Node]) -> set[str]:
    return {
        node.name if isinstance(node, tree.Name) else node.name.text
        for node in nodes
        if isinstance(node, tree.Name | tree.Attribute)
    }
