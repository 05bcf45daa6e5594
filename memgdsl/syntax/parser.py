"""Parses a source, going on after a bad line so that one run reports several."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from lark import Lark, Token, UnexpectedInput
from lark.exceptions import VisitError
from lark.lark import PostLex

from memgdsl import limits
from memgdsl.diagnostics import Diagnostic, ModelError, Source, model_error
from memgdsl.resources import GRAMMAR
from memgdsl.syntax import tree
from memgdsl.syntax.builder import Builder
from memgdsl.syntax.mistakes import bracket_fault, explain, without_prose

_MOST_SYNTAX_ERRORS = 20
_STRING_OR_LOOKALIKE = re.compile('"[^"\n]*"|[“„][^"“”\n]*[“”"]|[−–×≤≥]')
_LOOKALIKES = {"−": "-", "–": "-", "×": "*"}


class _JoinBracketedLines(PostLex):
    always_accept = ("_NL",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        depth = 0
        for token in stream:
            depth += (token.type in ("LPAR", "LSQB")) - (token.type in ("RPAR", "RSQB"))
            if token.type != "_NL" or depth <= 0:
                yield token


@cache
def _parser() -> Lark:
    return Lark(
        GRAMMAR.read_text(encoding="utf-8"),
        parser="lalr",
        start=["file", "path", "expression"],
        postlex=_JoinBracketedLines(),
        propagate_positions=True,
    )


def parse_file(source: Source) -> tuple[tree.Statement, ...]:
    if fault := bracket_fault(source):
        raise ModelError(fault)
    text = _with_plain_characters(source.text)
    faults: list[Diagnostic] = []
    while len(faults) < _MOST_SYNTAX_ERRORS:
        try:
            parsed = _parser().parse(text, start="file")
        except UnexpectedInput as error:
            fault = explain(error, source)
            faults.append(fault)
            shorter = _without_statement(text, fault.span.start if fault.span else 0)
            if shorter == text:
                break
            text = shorter
        else:
            if faults:
                break
            statements: tuple[tree.Statement, ...] = _build(parsed, source)
            _refuse_deep_nesting(statements)
            return statements
    raise ModelError(*faults)


def tokens_of(text: str) -> list[Token]:
    """The tokens of a text with no syntax errors, less its line ends."""
    stream = _parser().parse_interactive(_with_plain_characters(text), start="file").iter_parse()
    return [token for token in stream if token.type != "_NL"]


def parse_path(source: Source, end: int) -> tuple[tree.Step, ...]:
    """The path that a source holds before the offset `end`."""
    steps: tuple[tree.Step, ...] = _parse_part(source, source.text[:end], "path")
    return steps


def parse_expression(source: Source, start: int = 0) -> tree.Expression:
    """The expression that a source holds from the offset `start`."""
    expression: tree.Expression = _parse_part(source, " " * start + source.text[start:], "expression")
    _refuse_deep_nesting((expression,))
    return expression


def _parse_part(source: Source, text: str, rule: str) -> Any:
    try:
        return _build(_parser().parse(_with_plain_characters(text), start=rule), source)
    except UnexpectedInput as error:
        raise ModelError(explain(error, source)) from None


def _build(parsed: Any, source: Source) -> Any:
    try:
        return Builder(source).transform(parsed)
    except VisitError as error:
        raise error.orig_exc from None


def _with_plain_characters(text: str) -> str:
    """Replace pasted minus signs and quotes one for one, so that offsets still hold."""

    def plain(match: re.Match[str]) -> str:
        found = match.group()
        return _LOOKALIKES.get(found, found) if len(found) == 1 else f'"{found[1:-1]}"'

    return _STRING_OR_LOOKALIKE.sub(plain, text)


def _without_statement(text: str, offset: int) -> str:
    """Blank the statement around `offset`, unless it opens or closes a block."""
    code = without_prose(text)
    depth, start, end = 0, 0, len(text)
    for match in re.finditer(r"[()\[\]\n]", code):
        depth += (match.group() in "([") - (match.group() in ")]")
        if match.group() == "\n" and depth == 0:
            if match.start() >= offset:
                end = match.start()
                break
            start = match.end()
    if re.search("[{}]", code[start:end]):
        return text
    return text[:start] + " " * (end - start) + text[end:]


def _refuse_deep_nesting(roots: tuple[tree.Node, ...]) -> None:
    level: list[tree.Node] = list(roots)
    for _ in range(limits.NESTING.value):
        if not (level := [child for node in level for child in node.children()]):
            return
    hint = f"name the inner parts with `let`, or raise the environment variable {limits.NESTING.variable}"
    raise model_error(f"this is nested more than {limits.NESTING.value} levels deep", level[0].span, hint)
