"""Lays out a source in the standard way. Line breaks and comments stay where the author put them."""

from __future__ import annotations

from lark import Token

from memgdsl.diagnostics import Source, Span, model_error
from memgdsl.syntax.parser import parse_file, tokens_of

_OPENERS, _CLOSERS = ("LPAR", "LSQB", "LBRACE"), ("RPAR", "RSQB", "RBRACE")
_OPERAND_ENDS = ("NAME", "NUMBER", "INFINITY", "UNIT", "STRING", "RPAR", "RSQB")
_INDENT = "  "


def formatted(source: Source) -> str:
    parse_file(source)
    tokens, lines = tokens_of(source.text), list[str]()
    # The indent of the line on which each open bracket stands.
    opened: list[int] = []
    level, position = 0, 0
    for number, token in enumerate([*tokens, None]):
        between = source.text[position : token.start_pos if token else None].split("\n")
        if number and "#" in between[0]:
            lines[-1] += "  " + between[0].strip()
        inner = opened[-1] + 1 if opened else 0
        for loose in between[bool(number) : -1 if token else None]:
            if loose.strip() or (lines and lines[-1] and not lines[-1].endswith(("{", "(", "["))):
                lines.append((_INDENT * inner + loose.strip()).rstrip())
        if token is None:
            break
        if len(between) > 1 or not number:
            level = opened[-1] if token.type in _CLOSERS else inner
            if token.type in _CLOSERS and not lines[-1]:
                lines.pop()
            lines.append(_INDENT * level)
        elif _is_spaced(tokens[number - 2] if number > 1 else None, tokens[number - 1], token):
            lines[-1] += " "
        lines[-1] += token
        opened = (
            [*opened, level] if token.type in _OPENERS else opened[:-1] if token.type in _CLOSERS else opened
        )
        position = token.end_pos or 0
    text = "\n".join(lines).rstrip("\n") + "\n" * bool(lines)
    if [(one.type, str(one)) for one in tokens_of(text)] != [(one.type, str(one)) for one in tokens]:
        raise model_error(
            "laying this file out would change its meaning, so it is left as it is", Span(source, 0, 0)
        )
    return text


def _is_spaced(earlier: Token | None, left: Token, right: Token) -> bool:
    if left.type in ("LPAR", "LSQB", "DOT") or right.type in ("RPAR", "RSQB", "COMMA", "COLON"):
        return False
    if right.type == "DOT":
        return left.type in ("NUMBER", "UNIT")
    if left in ("-", "+") and (earlier is None or earlier.type not in _OPERAND_ENDS):
        return False
    # `2 m^2` is an area, and `2 m ^ 2` a square.
    if "^" in (left, right):
        return (left if right == "^" else earlier or left).type == "UNIT"
    if right.type in ("LPAR", "LSQB"):
        return left.type not in _OPERAND_ENDS
    return (left.type, right.type) != ("LBRACE", "RBRACE")
