"""What the server works out from the text of an open file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from memgdsl.diagnostics import Diagnostic, MemgError, ModelError, Source, Span
from memgdsl.lowering.compiled import Inputs, checked_program
from memgdsl.lsp.lookup import Names
from memgdsl.semantics.modules import Program, read_program
from memgdsl.syntax import tree
from memgdsl.syntax.parser import parse_file
from memgdsl.tools.catalogue import library_components


@dataclass(frozen=True)
class Document:
    path: Path
    text: str
    folders: Sequence[Path]
    # The text of every open file, by its real path.
    unsaved: Mapping[Path, str]

    def _program(self, text: str) -> Program:
        return read_program(self.path, self.folders, unsaved={**self.unsaved, self.path.resolve(): text})

    def diagnostics(self) -> list[Diagnostic]:
        """Each lies in this file: at the fault itself, or at the line that leads to it."""
        try:
            found = checked_program(Inputs(self.path), self._program(self.text))[0].warnings
        except MemgError as error:
            found = error.diagnostics
        return [self._placed(one) for one in found]

    def _is_own(self, span: Span | None) -> bool:
        return span is not None and span.source.text == self.text

    def _placed(self, fault: Diagnostic) -> Diagnostic:
        if self._is_own(fault.span):
            return fault
        span = next(
            (note.span for note in fault.notes if self._is_own(note.span)), Span(Source("", self.text), 0, 0)
        )
        return replace(fault, span=span, message=fault.message + f" ({fault.span})" * bool(fault.span))

    def names(self, offset: int) -> tuple[Names, dict[Source, Path]]:
        """While a statement is being typed, the rest of the file still gives names."""
        text, own = self.text, tuple[tree.Statement, ...]()
        for text in self._repairs(offset):
            with suppress(ModelError):
                own = parse_file(Source(str(self.path), text))
                break
        others: list[tree.Statement] = []
        paths: dict[Source, Path] = {}
        with suppress(MemgError):
            program = self._program(text)
            others, paths = (
                [one for module in (program.main, *program.libraries.values()) for one in module.statements],
                program.paths,
            )
        with suppress(MemgError):
            known = {one.name.text for one in others if isinstance(one, tree.Component)}
            others += [
                component
                for name, (_, component) in library_components(self.folders).items()
                if name not in known
            ]
        return Names(own, others), paths

    def _repairs(self, offset: int) -> list[str]:
        """The text, then the same with ever more lines around a place blanked, and last its imports alone."""
        lines, at = self.text.split("\n"), self.text.count("\n", 0, offset)
        gaps = sorted(((up, down) for up in range(8) for down in range(4)), key=sum)
        blanked = [
            [" " * len(line) if at - up <= i <= at + down else line for i, line in enumerate(lines)]
            for up, down in gaps
        ]
        imports = [line if line.startswith("import ") else "" for line in lines]
        return [self.text, *("\n".join(one) for one in (*blanked, imports))]
