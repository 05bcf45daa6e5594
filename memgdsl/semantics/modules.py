"""Reads a model's files and the library modules that they import."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from memgdsl import limits
from memgdsl.data.decoding import display_name, read_source
from memgdsl.diagnostics import Diagnostic, ModelError, Note, Source, Span, did_you_mean, listed, model_error
from memgdsl.resources import STDLIB
from memgdsl.syntax import tree
from memgdsl.syntax.parser import parse_file


@dataclass(eq=False)
class Module:
    """The model itself or a library module, with the files that it imports merged into it."""

    statements: list[tree.Statement] = field(default_factory=list)
    imports: list[Module] = field(default_factory=list)
    files: set[Path] = field(default_factory=set)


@dataclass(eq=False)
class Program:
    main: Module
    libraries: dict[Path, Module] = field(default_factory=dict)
    paths: dict[Source, Path] = field(default_factory=dict)
    # The files that are named by an absolute path, by that text. A saved result points them at its copies.
    absolute_paths: dict[str, Path] = field(default_factory=dict)

    # Tables and series that are given in place of their files, as CSV text by name.
    frames: dict[str, str] = field(default_factory=dict)

    def locate(self, text: str, named_in: Source) -> Path:
        path = Path(text.replace("\\", "/"))
        if path.is_absolute():
            return self.absolute_paths.setdefault(text, Path(os.path.abspath(path)))
        return self.paths[named_in].parent / path

    @property
    def cases(self) -> dict[str, tree.Case]:
        return {one.name.text: one for one in self.main.statements if isinstance(one, tree.Case)}


def read_program(
    path: Path,
    library_folders: Sequence[Path] = (),
    moved: Mapping[str, Path] | None = None,
    unsaved: Mapping[Path, str] | None = None,
) -> Program:
    reader = _Reader(
        Program(Module(), absolute_paths=dict(moved or {})), (*library_folders, STDLIB), unsaved or {}
    )
    reader.include(path, reader.program.main, None)
    if reader.faults:
        raise ModelError(*reader.faults)
    return reader.program


@lru_cache(maxsize=64)
def _parsed(name: str, text: str) -> tuple[Source, tuple[tree.Statement, ...]]:
    source = Source(name, text)
    return source, parse_file(source)


@dataclass
class _Reader:
    program: Program
    folders: tuple[Path, ...]
    # The text of files that an editor has changed.
    unsaved: Mapping[Path, str]
    faults: list[Diagnostic] = field(default_factory=list)
    # The files being read, outermost first, each with the import that asked for it.
    open_files: dict[Path, Span | None] = field(default_factory=dict)

    def include(self, path: Path, module: Module, named_at: Span | None) -> None:
        try:
            real = path.resolve()
            read = (
                Source(display_name(path), self.unsaved[real])
                if real in self.unsaved
                else read_source(path, named_at, limits.SOURCE_BYTES)
            )
            self._refuse_cycle(real, named_at)
            if real in module.files:
                return
            module.files.add(real)
            source, statements = _parsed(
                f"stdlib/{path.name}" if real.parent == STDLIB else read.name, read.text
            )
        except ModelError as error:
            self.faults += error.diagnostics
            return
        self.program.paths[source] = path.absolute()
        self.open_files[real] = named_at
        for statement in statements:
            if isinstance(statement, tree.Imports):
                for target in statement.targets:
                    self._import(target, path.parent, module)
            else:
                module.statements.append(statement)
        del self.open_files[real]

    def _refuse_cycle(self, path: Path, named_at: Span | None) -> None:
        if path in self.open_files:
            spans = list(self.open_files.values())[list(self.open_files).index(path) + 1 :]
            notes = [Note("through this import", span) for span in spans if span]
            raise model_error(f"`{path.name}` imports itself, in a cycle", named_at, notes=notes)
        limits.IMPORT_DEPTH.check(len(self.open_files), named_at)

    def _import(self, target: tree.Word | tree.Text, folder: Path, module: Module) -> None:
        if isinstance(target, tree.Text):
            self.include(self.program.locate(target.value, target.span.source), module, target.span)
            return
        available = {path.stem: path for place in reversed(self.folders) for path in place.glob("*.memg")}
        if target.text not in available:
            hint = did_you_mean(target.text, available) or f"the modules are {listed(sorted(available), 20)}"
            if (folder / f"{target.text}.memg").exists():
                hint = f'to import the file beside this one, write `import "{target.text}.memg"`'
            self.faults.append(Diagnostic(f"there is no library module `{target.text}`", target.span, hint))
            return
        path = available[target.text].resolve()
        library = self.program.libraries.setdefault(path, Module())
        module.imports.append(library)
        self.include(path, library, target.span)
