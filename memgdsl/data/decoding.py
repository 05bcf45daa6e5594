"""The one place where a user's bytes become text."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from memgdsl import limits
from memgdsl.diagnostics import Source, Span, did_you_mean, model_error

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

MIXED = "UTF-8 with some cp1252"
_HOME: ContextVar[Path | None] = ContextVar("home", default=None)


@contextmanager
def shown_from(folder: Path) -> Iterator[None]:
    """Name files from a scratch folder that holds copies, rather than by where it happens to be."""
    token = _HOME.set(folder)
    try:
        yield
    finally:
        _HOME.reset(token)


def display_name(path: Path) -> str:
    """A path as a user would type it from where they are."""
    absolute, home = Path(os.path.abspath(path)), _HOME.get() or Path.cwd()
    return str(absolute.relative_to(home) if absolute.is_relative_to(home) else absolute)


def read_bytes(path: Path, named_at: Span | None, limit: limits.Limit = limits.FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            limit.check(os.fstat(file.fileno()).st_size, named_at)
            # A device or a pipe has no size to ask for.
            content = file.read() if path.is_file() else file.read(limit.value + 1)
        limit.check(len(content), named_at)
        return content
    except FileNotFoundError:
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise model_error(f"there is no file `{display_name(path)}`", named_at, hint) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise model_error(f"cannot read `{display_name(path)}`: {cause}", named_at) from None


def read_source(
    path: Path,
    named_at: Span | None = None,
    limit: limits.Limit = limits.FILE_BYTES,
    encoding: str | None = None,
) -> Source:
    content = read_bytes(path, named_at, limit)
    try:
        text, guess = (content.decode(encoding), None) if encoding else decoded(content)
    except (LookupError, ValueError) as error:
        raise model_error(f"cannot read `{display_name(path)}` as {encoding}: {error}", named_at) from None
    if "\0" in text:
        raise model_error(f"`{display_name(path)}` is not a text file", named_at, "save it as UTF-8")
    return Source(display_name(path), re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a"), guess)


def decoded(content: bytes) -> tuple[str, str | None]:
    """The text, with a null character for what is no text; and the code page, if one had to be guessed."""
    even, odd = content[::2].count(0), content[1::2].count(0)
    unmarked = ("utf-16-le" if odd > even else "utf-16-be") if even + odd > len(content) / 4 else None
    if encoding := next((name for mark, name in _MARKS if content.startswith(mark)), unmarked):
        try:
            return content.decode(encoding), None
        except UnicodeError:
            return "\0", None
    text = content.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text)) if not text.isascii() else 0
    if not strays:
        return text, None
    # Some Western text pasted into a UTF-8 file should not garble the rest.
    if len(re.findall("[^\0-\x7f]", text)) >= 3 * strays:
        return re.sub(
            "[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text
        ), MIXED
    page = _code_page(content)
    return content.decode(page, "replace"), page


def _code_page(content: bytes) -> str:
    # Western text has lone accents and signs among its ASCII; statistics misjudge so few bytes.
    if any(len(run) == 1 for run in re.findall(rb"[\x80-\xff]+", content)) and not re.search(
        rb"[\x80-\xff]{4}", content
    ):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content, cp_isolation=["cp1252", "gb18030"]).best()
    return best.encoding if best else "cp1252"
