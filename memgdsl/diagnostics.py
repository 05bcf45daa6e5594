"""Source positions, located messages, and the exceptions that carry them."""

from __future__ import annotations

import difflib
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

_EXCERPT_WIDTH = 160


@dataclass(frozen=True, eq=False)
class Source:
    """A text with the name that messages give it. Its line ends are all `\\n`."""

    name: str
    text: str = field(repr=False)
    # The code page that it was read in, if the file did not say.
    guessed_encoding: str | None = None

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def line_starts(self) -> list[int]:
        starts = [0]
        for line in self.lines[:-1]:
            starts.append(starts[-1] + len(line) + 1)
        return starts

    def position(self, offset: int) -> tuple[int, int]:
        """The line and column of a character, both counted from 1."""
        line = bisect_right(self.line_starts, offset)
        return line, offset - self.line_starts[line - 1] + 1


@dataclass(frozen=True)
class Span:
    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.position(self.start)[0]

    @property
    def column(self) -> int:
        return self.source.position(self.start)[1]

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def __str__(self) -> str:
        return f"{self.source.name}:{self.line}:{self.column}"

    def through(self, other: Span) -> Span:
        return Span(self.source, self.start, other.end)

    def holds(self, other: Span) -> bool:
        return self.source is other.source and self.start <= other.start and other.end <= self.end

    def excerpt(self) -> str:
        """The span's first line, with the span marked beneath it."""
        skipped = max(0, self.column - _EXCERPT_WIDTH + 20)
        line = self.source.lines[self.line - 1].replace("\t", " ")[skipped : skipped + _EXCERPT_WIDTH]
        indent = self.column - 1 - skipped
        width = max(1, min(self.end - self.start, len(line) - indent))
        gutter = f"{self.line:>5}"
        return f"{gutter} | {line}\n{' ' * len(gutter)} | {' ' * indent}{'^' * width}"

    def to_dict(self) -> dict[str, Any]:
        end_line, end_column = self.source.position(self.end)
        start = {"file": self.source.name, "line": self.line, "column": self.column}
        return start | {"end_line": end_line, "end_column": end_column}


@dataclass(frozen=True)
class Label:
    """What a row or a column is called in the source, with its indices, and where it is declared."""

    name: str
    span: Span | None = None
    step: int = 0


@dataclass(frozen=True)
class Note:
    """A second place that helps to explain a diagnostic."""

    message: str
    span: Span
    # The steps that it is about, which a result turns into times.
    steps: tuple[int, ...] = ()


@dataclass(frozen=True)
class Diagnostic:
    message: str
    span: Span | None = None
    hint: str | None = None
    notes: tuple[Note, ...] = ()
    severity: Literal["error", "warning"] = "error"

    def __str__(self) -> str:
        parts = [f"{self.severity}: {self.message}"]
        if self.span:
            parts = [f"{self.span}: {parts[0]}", self.span.excerpt()]
        if self.hint:
            parts.append(f"  help: {self.hint}")
        for note in self.notes:
            parts += [f"{note.span}: note: {note.message}", note.span.excerpt()]
        return "\n".join(parts)

    @staticmethod
    def from_dict(stored: dict[str, Any]) -> Diagnostic:
        """A saved diagnostic has no source text, so its places become part of its words."""
        lines = [
            stored["message"],
            *(f"{_place(note['span'])}: {note['message']}" for note in stored["notes"]),
        ]
        message = "\n".join(lines) if not stored["span"] else f"{_place(stored['span'])}: " + "\n".join(lines)
        return Diagnostic(message, hint=stored["hint"], severity=stored["severity"])

    def to_dict(self) -> dict[str, Any]:
        return {
            "severity": self.severity,
            "message": self.message,
            "hint": self.hint,
            "span": self.span.to_dict() if self.span else None,
            "notes": [{"message": note.message, "span": note.span.to_dict()} for note in self.notes],
        }


def _place(span: dict[str, Any]) -> str:
    return f"{span['file']}:{span['line']}:{span['column']}"


class MemgError(Exception):
    """The base of every exception that memgdsl raises. `diagnostics` lists the faults."""

    def __init__(self, *diagnostics: Diagnostic | str) -> None:
        self.diagnostics = tuple(Diagnostic(d) if isinstance(d, str) else d for d in diagnostics)
        super().__init__(*self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class ModelError(MemgError):
    """A fault in a model or in its data."""


class OptionError(MemgError):
    """An option that is invalid, or that does not suit the model."""


class SolverError(MemgError):
    """The solver failed, or gave an answer that did not survive checking."""


def model_error(
    message: str, span: Span | None = None, hint: str | None = None, notes: Iterable[Note] = ()
) -> ModelError:
    return ModelError(Diagnostic(message, span, hint, tuple(notes)))


def did_you_mean(word: str, candidates: Iterable[str]) -> str | None:
    by_folded = {candidate.casefold(): candidate for candidate in sorted(candidates)}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return f"did you mean `{by_folded[close[0]]}`?" if close else None


def listed(words: Iterable[object], most: int = 8) -> str:
    quoted = [f"`{word}`" for word in words]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
