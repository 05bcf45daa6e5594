"""Words for syntax errors, chosen by matching the line against common mistakes."""

from __future__ import annotations

import re

from lark import UnexpectedCharacters, UnexpectedInput, UnexpectedToken

from memgdsl.diagnostics import Diagnostic, Note, Source, Span, did_you_mean

# Kept apart by spaces to stay readable.
STATEMENT_WORDS = re.findall(
    r"\w+",
    "param decide var uncertain let total set table series port constraint minimize maximize require expect "
    "uncertainty component network case import",
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_EXPECTED = {
    "NUMBER": "a value",
    "NAME": "a name",
    "COLON": "`:`",
    "_TO": "`..`",
    "LBRACE": "`{`",
    "EQUAL": "`=`",
    "COMMA": "`,`",
    "RPAR": "`)`",
    "RSQB": "`]`",
    "STRING": "text in double quotes",
    "UNIT": "a unit",
    "ELSE": "`else`",
    "_NL": "the end of the line",
}
# (the line before the fault, the line from the fault on, the mend)
_MISTAKES = (
    (r"^\s*constraint\b.*:.*", r"=(?!=)", "write `==` for an equation"),
    (r"^\s*constraint\b[^:]*$", r"", "a constraint has a name and a colon: `constraint limit[t]: x[t] <= 1`"),
    (r"^\s*require\b", r"$", 'a requirement ends with its message: `require x > 0, "x must be positive"`'),
    (r"\*$", r"\*", "write `^` for a power"),
    (r"", r"≤|≥|=<|=>", "write `<=` or `>=`"),
    (r"", r"'", 'text goes in double quotes: "like this"'),
    (r"", r'"[^"]*$', 'this text lacks its closing `"`'),
    (r"", r";", "a statement ends with its line; leave out the `;`"),
    (r"/$|^\s*$", r"/", "a comment starts with `#`"),
    (
        r"\[[^\]]*\bif\b[^\]]*$",
        r", *[^\W\d]",
        "a filter comes after all the indices: `[i in sites, t if i > 1]`",
    ),
    (r"\d$", r",\d", "write numbers with a decimal point and no separators"),
    (r"", r"&|\||!(?!=)", "write `and`, `or` and `not`"),
    (r"^\s*(var|decide|uncertain)\b", r"[<>]=", "give limits as `in low .. high`, such as `in 0 .. inf`"),
    (r"[-+*/]\s*$", r"$", "to go on in the next line, put the expression in parentheses"),
    (r"^\s*$", r"[-+*]", "to go on from the line above, put the expression in parentheses"),
    (r"^\s*(param|var|decide|uncertain|let|total)\b[^=]*:\s*\S+\s+$", r"[*/]", "a unit has no spaces in it"),
    (r"\d$", r"\(", "write `*` for a product"),
)


def without_prose(text: str) -> str:
    """The text with strings and comments blanked, at the same offsets."""
    return re.sub(r'"[^"\n]*"|#[^\n]*', lambda match: " " * len(match.group()), text)


def bracket_fault(source: Source) -> Diagnostic | None:
    """An unmatched bracket, shown where it opens rather than where the parser gives up."""
    opened: list[Span] = []
    for match in re.finditer(r"[()\[\]{}\"]", without_prose(source.text)):
        span = Span(source, match.start(), match.end())
        if span.text == '"':
            return None
        if span.text in _CLOSERS:
            opened.append(span)
        elif not opened:
            return Diagnostic(f"this `{span.text}` closes nothing", span)
        elif _CLOSERS[(opener := opened.pop()).text] != span.text:
            note = Note(f"`{span.text}` comes first", span)
            return Diagnostic(f"this `{opener.text}` is never closed", opener, notes=(note,))
    return Diagnostic(f"this `{opened[-1].text}` is never closed", opened[-1]) if opened else None


def explain(error: UnexpectedInput, source: Source) -> Diagnostic:
    span, expected = _place(error, source)
    line = source.lines[span.line - 1]
    before, after = line[: span.column - 1], line[span.column - 1 :]
    found = f"`{span.text}`" if span.text.strip() else "end of line"
    first_word = re.fullmatch(r"\s*(\w+)\s+", before)
    if first_word and first_word[1] not in (*STATEMENT_WORDS, "if"):
        word = Span(source, span.start - len(before) + first_word.start(1), span.start)
        hint = did_you_mean(first_word[1], STATEMENT_WORDS)
        if hint:
            return Diagnostic(f"`{first_word[1]}` does not start a statement", word, hint)
    for ending, beginning, mend in _MISTAKES:
        if re.search(ending, before) and re.match(beginning, after):
            return Diagnostic(f"unexpected {found}", span, mend)
    wanted = [words for terminal, words in _EXPECTED.items() if terminal in expected]
    if "NUMBER" in expected:
        wanted = ["a value"]
    return Diagnostic(f"unexpected {found}", span, f"expected {' or '.join(wanted)}" if wanted else None)


def _place(error: UnexpectedInput, source: Source) -> tuple[Span, set[str]]:
    if isinstance(error, UnexpectedToken):
        token = error.token
        start, end = token.start_pos or 0, token.end_pos or 0
        return Span(source, end if token.type == "$END" else start, end), set(error.accepts or error.expected)
    start = error.pos_in_stream or 0
    allowed = error.allowed if isinstance(error, UnexpectedCharacters) else None
    return Span(source, start, start + 1), set(allowed or ())
