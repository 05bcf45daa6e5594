"""Answers an editor over the Language Server Protocol."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from lsprotocol import types as lsp
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path

from memgdsl.diagnostics import Diagnostic, ModelError, Source, Span
from memgdsl.lsp.documents import Document
from memgdsl.syntax import tree
from memgdsl.syntax.comments import documentation
from memgdsl.syntax.formatter import formatted
from memgdsl.syntax.mistakes import STATEMENT_WORDS
from memgdsl.tools.catalogue import as_input, is_input
from memgdsl.units import parse_unit

# A check waits this long for the typing to pause.
_PAUSE_SECONDS = 0.05
_Place = lsp.HoverParams | lsp.DefinitionParams | lsp.CompletionParams


class Server(LanguageServer):
    def __init__(self, folders: Sequence[Path]) -> None:
        super().__init__("memgdsl", version("memgdsl"))
        self._folders, self._checker = folders, ThreadPoolExecutor(1)
        # Loading the units takes a while, so it is done before the first file comes.
        self._checker.submit(parse_unit, "kW")

    def document(self, uri: str) -> Document:
        texts = {
            key: one.source.replace("\r\n", "\n").replace("\ufeff", " ")
            for key, one in self.workspace.text_documents.items()
        }
        paths = {key: Path(to_fs_path(key) or "untitled.memg") for key in (*texts, uri)}
        return Document(
            paths[uri],
            texts.get(uri, ""),
            self._folders,
            {paths[key].resolve(): text for key, text in texts.items()},
        )

    def place(self, asked: _Place) -> tuple[Document, int]:
        document = self.document(asked.text_document.uri)
        source = Source("", document.text)
        position = self.workspace.position_codec.position_from_client_units(source.lines, asked.position)
        return document, source.line_starts[min(position.line, len(source.lines) - 1)] + position.character

    def range(self, span: Span) -> lsp.Range:
        ends = (span.source.position(offset) for offset in (span.start, span.end))
        own = lsp.Range(*(lsp.Position(line - 1, column - 1) for line, column in ends))
        return self.workspace.position_codec.range_to_client_units(span.source.lines, own)

    async def check(self, uri: str) -> None:
        document = self.document(uri)
        await asyncio.sleep(_PAUSE_SECONDS)

        def unless_stale() -> list[Diagnostic] | None:
            return document.diagnostics() if self.document(uri).text == document.text else None

        found = await asyncio.get_running_loop().run_in_executor(self._checker, unless_stale)
        if found is not None and self.document(uri).text == document.text:
            self.publish(uri, found)

    def publish(self, uri: str, found: list[Diagnostic]) -> None:
        severities = {"error": lsp.DiagnosticSeverity.Error, "warning": lsp.DiagnosticSeverity.Warning}
        listing = [
            lsp.Diagnostic(
                self.range(one.span),
                one.message + f"\n{one.hint}" * bool(one.hint),
                severities[one.severity],
                source="memgdsl",
            )
            for one in found
            if one.span
        ]
        self.text_document_publish_diagnostics(lsp.PublishDiagnosticsParams(uri, listing))


def _heading(definition: tree.Definition) -> str:
    is_block = isinstance(definition, tree.Component | tree.Network)
    return " ".join((definition.span.text.partition("{")[0] if is_block else definition.span.text).split())[
        :300
    ]


async def _changed(
    ls: Server,
    told: lsp.DidChangeTextDocumentParams | lsp.DidOpenTextDocumentParams | lsp.DidSaveTextDocumentParams,
) -> None:
    await ls.check(told.text_document.uri)


def _hover(ls: Server, asked: lsp.HoverParams) -> lsp.Hover | None:
    document, offset = ls.place(asked)
    names = document.names(offset)[0]
    if (found := names.at(document.text, offset)) is None:
        return None
    lines = ["```memg", _heading(found), "```", documentation(found), ""]
    for one in (
        as_input(one, "")
        for one in names.inside(found)
        if isinstance(found, tree.Component) and is_input(one)
    ):
        lines.append(
            f"- `{one.name}{f': {one.type}' * bool(one.type)}{f' = {one.default}' * (one.default is not None)}` {one.about}"
        )
    return lsp.Hover(lsp.MarkupContent(lsp.MarkupKind.Markdown, "\n".join(lines).strip()))


def _definition(ls: Server, asked: lsp.DefinitionParams) -> lsp.Location | None:
    document, offset = ls.place(asked)
    names, paths = document.names(offset)
    if (found := names.at(document.text, offset)) is None:
        return None
    source = found.span.source
    return lsp.Location(paths.get(source, Path(source.name)).absolute().as_uri(), ls.range(found.name.span))


def _completion(ls: Server, asked: lsp.CompletionParams) -> list[lsp.CompletionItem]:
    document, offset = ls.place(asked)
    found = {
        one.name.text: one for one in reversed(document.names(offset)[0].candidates(document.text, offset))
    }
    kinds = lsp.CompletionItemKind
    items = [
        lsp.CompletionItem(
            name,
            kind=kinds.Class if isinstance(one, tree.Component) else kinds.Field,
            detail=_heading(one),
            documentation=documentation(one),
        )
        for name, one in reversed(found.items())
    ]
    line = document.text[:offset].rpartition("\n")[2]
    starts_statement = (not line.strip() or line.strip().isalpha()) and not all(map(is_input, found.values()))
    return items + [
        lsp.CompletionItem(word, kind=kinds.Keyword) for word in STATEMENT_WORDS if starts_statement
    ]


def _formatting(ls: Server, asked: lsp.DocumentFormattingParams) -> list[lsp.TextEdit] | None:
    source = Source("", ls.document(asked.text_document.uri).text)
    try:
        text = formatted(source)
    except ModelError:
        return None
    return [lsp.TextEdit(ls.range(Span(source, 0, len(source.text))), text)] * (text != source.text)


def serve(folders: Sequence[Path]) -> None:
    server = Server(folders)
    for method in (lsp.TEXT_DOCUMENT_DID_OPEN, lsp.TEXT_DOCUMENT_DID_CHANGE, lsp.TEXT_DOCUMENT_DID_SAVE):
        server.feature(method)(_changed)
    server.feature(lsp.TEXT_DOCUMENT_HOVER)(_hover)
    server.feature(lsp.TEXT_DOCUMENT_DEFINITION)(_definition)
    server.feature(lsp.TEXT_DOCUMENT_COMPLETION, lsp.CompletionOptions(trigger_characters=[".", "(", ","]))(
        _completion
    )
    server.feature(lsp.TEXT_DOCUMENT_FORMATTING)(_formatting)
    server.start_io()
