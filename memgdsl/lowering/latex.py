"""Prints the equations of a model, and of the components that it uses, as Markdown with LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from memgdsl.lowering.compiled import Compiled
from memgdsl.syntax import tree

_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "*": r"\cdot", "and": r"\land", "or": r"\lor"}
_SYMBOLS = {"dt": r"\Delta t", "pi": r"\pi", "last": "T", "time": r"\mathcal{T}"}
_AGGREGATES = {"sum": r"\sum", "min": r"\min", "max": r"\max", "all": r"\bigwedge", "any": r"\bigvee"}
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


def as_markdown(compiled: Compiled) -> str:
    used = set(compiled.analysis.components)
    modules = (compiled.program.main, *compiled.program.libraries.values())
    components = [
        one
        for module in modules
        for one in module.statements
        if isinstance(one, tree.Component) and one in used
    ]
    lines = ["# Equations", "", *_lines(compiled.program.main.statements)]
    for component in components:
        bases = f" (extends {', '.join(base.text for base in component.bases)})" if component.bases else ""
        lines += [f"## {component.name.text}{bases}", "", *_lines(component.body)]
    return "\n".join(lines)


def _lines(body: Iterable[tree.Statement], conditions: tuple[str, ...] = ()) -> Iterator[str]:
    for statement in body:
        if isinstance(statement, tree.Branch):
            yield from _lines(statement.chosen, (*conditions, _math(statement.condition)))
            yield from _lines(statement.otherwise, (*conditions, rf"\lnot ({_math(statement.condition)})"))
        elif isinstance(statement, tree.Uncertainty | tree.Network):
            yield from _lines(statement.body, conditions)
        elif described := _statement(statement):
            title, formula = described
            when = r" \quad \text{if } " + r" \land ".join(conditions) if conditions else ""
            yield from (f"{title}:", "", f"$$ {formula}{when} $$", "")


def _statement(statement: tree.Statement) -> tuple[str, str] | None:
    match statement:
        case tree.Expectation():
            return None
        case tree.Constraint():
            return f"Constraint `{statement.name.text}`", _math(statement.relation) + _for_all(
                statement.indices
            )
        case tree.Objective():
            return "Objective, in the worst case", rf"\{statement.sense[:3]} \; {_math(statement.value)}"
        case tree.Contribution():
            target = ".".join(_indexed(step.name.text, step.indices) for step in statement.target)
            return (
                "Added to a total",
                rf"{target} \mathrel{{{'+' if statement.sign > 0 else '-'}}}= {_math(statement.value)}",
            )
        case tree.Declaration() if statement.kind != "param":
            formula = _indexed(statement.name.text, statement.indices)
            if statement.limits:
                formula = rf"{_math(statement.limits.low)} \le {formula} \le {_math(statement.limits.high)}"
            formula += f" = {_math(statement.value)}" if statement.value else ""
            kind = f" ({statement.type.text})" if statement.type else ""
            return f"`{statement.kind} {statement.name.text}`{kind}", formula + _for_all(statement.indices)
    return None


def _text(words: str) -> str:
    return (
        r"\text{" + re.sub(r"[\\^~<>{}$&#_%]", lambda odd: _ESCAPES.get(odd[0], "\\" + odd[0]), words) + "}"
    )


def _name(name: str) -> str:
    return _SYMBOLS.get(name) or (
        name if len(name) == 1 and name.isalpha() else r"\mathit{" + name.replace("_", r"\_") + "}"
    )


def _indexed(name: str, indices: tuple[tree.Index, ...]) -> str:
    keys = ", ".join(_name(index.variable) if index.variable else _math(index.members) for index in indices)
    return f"{{{_name(name)}}}_{{{keys}}}" if keys else _name(name)


def _ranges(indices: tuple[tree.Index, ...]) -> str:
    parts = []
    for index in (index for index in indices if index.variable):
        members = _SYMBOLS["time"] if index.is_time_shorthand else _math(index.members)
        parts.append(
            rf"{_name(index.variable or '')} \in {members}"
            + (f" : {_math(index.condition)}" if index.condition else "")
        )
    return r",\ ".join(parts)


def _for_all(indices: tuple[tree.Index, ...]) -> str:
    return rf" \qquad \forall\, {_ranges(indices)}" if _ranges(indices) else ""


def _binding(node: tree.Expression) -> int:
    if isinstance(node, tree.Chain):
        return {"or": 1, "and": 2, "+": 4, "-": 4, "*": 5, "/": 5, "^": 7}.get(node.operators[0], 3)
    is_signed = isinstance(node, tree.Negative) or (isinstance(node, tree.Number) and node.value < 0)
    return 4 if is_signed else 6 if isinstance(node, tree.Aggregate) or getattr(node, "unit", None) else 9


def _grouped(node: tree.Expression, least: int) -> str:
    return _math(node) if _binding(node) >= least else rf"\left({_math(node)}\right)"


def _chain(node: tree.Chain) -> str:
    level = _binding(node)
    if node.operators[0] == "^":
        return f"{{{_grouped(node.operands[0], 8)}}}^{{{_math(node.operands[1])}}}"
    result = _grouped(node.operands[0], level)
    for operator, operand in zip(node.operators, node.operands[1:], strict=True):
        if operator == "/":
            result = rf"\frac{{{result}}}{{{_math(operand)}}}"
        else:
            result += f" {_SIGNS.get(operator, operator)} {_grouped(operand, level + 1)}"
    return result


def _call(node: tree.Call) -> str:
    inside = ", ".join(
        [*map(_math, node.arguments), *(f"{_name(k.name.text)} = {_math(k.value)}" for k in node.keywords)]
    )
    special = {"abs": rf"\left|{inside}\right|", "sqrt": rf"\sqrt{{{inside}}}"}
    return special.get(node.function.text) or rf"{_text(node.function.text)}\left({inside}\right)"


def _math(node: tree.Expression) -> str:
    match node:
        case tree.Number():
            return f"{node.value:.12g}".replace("inf", r"\infty") + (
                rf"\,{_text(node.unit.text)}" if node.unit else ""
            )
        case tree.Name():
            return _name(node.name)
        case tree.Attribute():
            return f"{_math(node.owner)}.{_name(node.name.text)}"
        case tree.Subscript():
            return f"{{{_math(node.owner)}}}_{{{', '.join(map(_math, node.keys))}}}"
        case tree.Listing():
            return rf"\left[{', '.join(map(_math, node.items))}\right]"
        case tree.Range():
            return rf"\{{{_math(node.low)}, \dots, {_math(node.high)}\}}"
        case tree.Negative() | tree.Not():
            return ("-" if isinstance(node, tree.Negative) else r"\lnot ") + _grouped(node.operand, 5)
        case tree.Chain():
            return _chain(node)
        case tree.Conditional():
            chosen, otherwise = _math(node.chosen), _math(node.otherwise)
            sides = rf"{chosen} & \text{{if }} {_math(node.condition)} \\ {otherwise} & \text{{otherwise}}"
            return rf"\begin{{cases}} {sides} \end{{cases}}"
        case tree.Call():
            return _call(node)
        case tree.Aggregate():
            return f"{_AGGREGATES[node.function.text]}_{{{_ranges(node.loops)}}} {_grouped(node.operand, 5)}"
    return _text(node.span.text)
