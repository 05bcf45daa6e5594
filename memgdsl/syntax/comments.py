"""A declaration's documentation: the comment at the end of its line, or else those directly above it."""

from __future__ import annotations

from memgdsl.syntax import tree


def documentation(node: tree.Node) -> str:
    source, span = node.span.source, node.span
    rest = source.text[span.end :].partition("\n")[0].strip()
    if rest.startswith("#"):
        return rest.lstrip("# ")
    lines: list[str] = []
    if not source.lines[span.line - 1][: span.column - 1].strip():
        for line in reversed(source.lines[: span.line - 1]):
            if not line.lstrip().startswith("#"):
                break
            lines.append(line.strip().lstrip("#").strip())
    return " ".join(reversed(lines))
