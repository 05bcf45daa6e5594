"""The one place where a user's bytes become text."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from memgdsl.diagnostics import Source, Span, did_you_mean, model_error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def display_name(path: Path) -> str:
    """A path as a user would type it from where they are."""
    absolute = Path(os.path.abspath(path))
    return str(absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute)


def read_bytes(path: Path, named_at: Span | None) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise model_error(f"there is no file `{display_name(path)}`", named_at, hint) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise model_error(f"cannot read `{display_name(path)}`: {cause}", named_at) from None


def read_source(path: Path, named_at: Span | None = None) -> Source:
    content = read_bytes(path, named_at)
    try:
        text = content.decode(_encoding(content))
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise model_error(f"`{display_name(path)}` is not a text file", named_at, "save it as UTF-8")
    return Source(display_name(path), re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[::2].count(0), content[1::2].count(0)
    if even + odd > len(content) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _code_page(content)
    return "utf-8"


def _code_page(content: bytes) -> str:
    # Western text has lone accents and signs among its ASCII; statistics misjudge so few bytes.
    if any(len(run) == 1 for run in re.findall(rb"[\x80-\xff]+", content)) and not re.search(
        rb"[\x80-\xff]{4}", content
    ):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=["cp1252", "gb18030"]).best()
    return best.encoding if best else "cp1252"
