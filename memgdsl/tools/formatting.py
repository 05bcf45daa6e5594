"""Formats a source file in place."""

from __future__ import annotations

import shutil
from pathlib import Path

from memgdsl import limits
from memgdsl.atomic import replaced_file
from memgdsl.data.decoding import MIXED, read_source
from memgdsl.diagnostics import Span, model_error
from memgdsl.syntax.formatter import formatted


def format_file(file: Path, only_check: bool) -> bool:
    """Whether it needed a change. It keeps its line ends, and its code page if it is not Unicode."""
    source = read_source(file, None, limits.SOURCE_BYTES)
    text = formatted(source)
    if text != source.text and not only_check:
        page, unread = source.guessed_encoding, source.text.find("\ufffd")
        if page and unread >= 0:
            raise model_error(
                "some characters of this file could not be read, so it is left as it is",
                Span(source, unread, unread + 1),
                "save it as UTF-8",
            )
        # The guess may be wrong, and writing in the same page keeps the bytes all the same.
        encoding = "utf-8" if page in (None, MIXED) else page
        with replaced_file(file.resolve()) as draft:
            draft.write_text(text, encoding=encoding, newline="\r\n" if b"\r" in file.read_bytes() else "\n")
            shutil.copymode(file, draft)
    return text != source.text
