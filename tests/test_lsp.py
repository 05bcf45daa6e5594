"""The language server, through a real client over standard input and output."""

import asyncio
import json
import re
import sys

from helpers import MODELS, ROOT
from lsprotocol import types as lsp
from pygls.lsp.client import LanguageClient

from memgdsl.syntax.mistakes import STATEMENT_WORDS

TEXT = """import electric
time(horizon = 1 h, step = 1 h)
b = Bus()
dg = DieselGenerator(bus = b, p_min = 9 kW, p_max = 5 kW)
let made=dg.p[1]
"""


async def conversation(uri):
    client, published = LanguageClient("test", "1"), asyncio.Queue()
    client.feature(lsp.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(lambda told: published.put_nowait(told.diagnostics))
    await client.start_io(sys.executable, "-m", "memgdsl", "lsp")
    await client.initialize_async(lsp.InitializeParams(capabilities=lsp.ClientCapabilities()))
    client.initialized(lsp.InitializedParams())
    document, versions = lsp.TextDocumentIdentifier(uri), iter(range(2, 99))

    async def changed(text):
        edit = lsp.TextDocumentContentChangeWholeDocument(text)
        client.text_document_did_change(
            lsp.DidChangeTextDocumentParams(lsp.VersionedTextDocumentIdentifier(next(versions), uri), [edit])
        )
        return await published.get()

    async def completed(line, character):
        return {
            item.label
            for item in await client.text_document_completion_async(
                lsp.CompletionParams(document, lsp.Position(line, character))
            )
        }

    try:
        client.text_document_did_open(
            lsp.DidOpenTextDocumentParams(lsp.TextDocumentItem(uri, "memg", 1, TEXT))
        )
        (fault,) = await published.get()
        assert fault.range.start.line == 3 and "`p_min` is above `p_max`" in fault.message

        hover = await client.text_document_hover_async(lsp.HoverParams(document, lsp.Position(3, 32)))
        assert "p_min: kW" in hover.contents.value and "The least electric power" in hover.contents.value
        place = await client.text_document_definition_async(
            lsp.DefinitionParams(document, lsp.Position(4, 12))
        )
        assert place.uri == (ROOT / "stdlib" / "core.memg").resolve().as_uri()
        assert (
            (ROOT / "stdlib" / "core.memg")
            .read_text()
            .split("\n")[place.range.start.line]
            .startswith("  var p[t]")
        )
        (edit,) = await client.text_document_formatting_async(
            lsp.DocumentFormattingParams(document, lsp.FormattingOptions(2, True))
        )
        assert edit.new_text == TEXT.replace("made=", "made = ")

        await changed(TEXT + "s = ElectricStorage(bus = b, ")
        arguments = await completed(5, 29)
        assert {"capacity", "charge_efficiency"} <= arguments and "dg" not in arguments
        await changed(TEXT + "s = Elec")
        assert {"ElectricStorage", "dg"} <= await completed(5, 8)

        (fault,) = await changed('let word = "🔥" if oops else "a"')
        assert (fault.range.start.character, fault.range.end.character) == (19, 23)
        assert not await changed((MODELS / "district.memg").read_text())
    finally:
        await client.shutdown_async(None)
        client.exit(None)
        await client.stop()


def test_a_client_gets_diagnostics_hover_definitions_completions_and_formatting():
    asyncio.run(asyncio.wait_for(conversation((MODELS / "unsaved.memg").resolve().as_uri()), 120))


def test_the_editors_grammar_marks_every_statement_word():
    grammar = json.loads((ROOT / "editors" / "vscode" / "syntaxes" / "memg.tmLanguage.json").read_text())
    patterns = [
        re.compile(one["match"])
        for one in grammar["patterns"]
        if one.get("name", "").startswith(("keyword", "storage"))
    ]
    assert [
        word for word in STATEMENT_WORDS if not any(pattern.fullmatch(word) for pattern in patterns)
    ] == []
