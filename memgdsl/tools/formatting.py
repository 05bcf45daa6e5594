"""Formats a source file in place."""

from __future__ import annotations

import shutil
from pathlib import Path

from memgdsl import limits
from memgdsl.atomic import replaced_file
from memgdsl.data.decoding import read_source
from memgdsl.syntax.formatter import formatted


def format_file(file: Path, only_check: bool) -> bool:
    """Whether it needed a change. It is then written as UTF-8, with the line ends that it had."""
    source = read_source(file, None, limits.SOURCE_BYTES)
    text = formatted(source)
    if text != source.text and not only_check:
        with replaced_file(file.resolve()) as draft:
            draft.write_text(text, encoding="utf-8", newline="\r\n" if b"\r" in file.read_bytes() else "\n")
            shutil.copymode(file, draft)
    return text != source.text
