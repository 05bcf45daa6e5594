"""Turns Lark's parse tree into the syntax tree. There is one method for each rule of the grammar."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from lark import Token, v_args
from lark.tree import Meta
from lark.visitors import Transformer_NonRecursive

from memgdsl.diagnostics import Source, Span, did_you_mean, model_error
from memgdsl.syntax import tree

Children = list[Any]
_CLAUSE_OWNERS = {"nominal": "uncertain", "delay": "var"}


@v_args(meta=True)
class Builder(Transformer_NonRecursive[Token, Any]):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source = source

    def _span(self, place: Meta | Token) -> Span:
        return Span(self._source, place.start_pos or 0, place.end_pos or 0)

    def _word(self, token: Token) -> tree.Word:
        return tree.Word(self._span(token), str(token))

    def _all(self, _: Meta, children: Children) -> tuple[Any, ...]:
        return tuple(children)

    file = block = clauses = clause = path = arguments = _all

    def kind(self, _: Meta, children: Children) -> str:
        return str(children[0])

    def declaration(self, meta: Meta, children: Children) -> tree.Declaration:
        kind, name, indices, type_name, limits, clauses, value = children
        given: dict[str, tree.Expression] = {}
        for keyword, expression in clauses:
            if keyword in given:
                raise model_error(f"`{keyword}` is given twice", self._span(keyword))
            if _CLAUSE_OWNERS.get(keyword, kind) != kind:
                message = f"`{keyword}` belongs on `{_CLAUSE_OWNERS[keyword]}`, not on `{kind}`"
                raise model_error(message, self._span(keyword))
            given[str(keyword)] = expression
        return tree.Declaration(
            self._span(meta),
            self._word(name),
            kind,
            indices or (),
            self._word(type_name) if type_name else None,
            limits,
            given.get("before"),
            given.get("nominal"),
            given.get("delay"),
            value,
        )

    def set_definition(self, meta: Meta, children: Children) -> tree.SetDefinition:
        return tree.SetDefinition(self._span(meta), self._word(children[0]), children[1])

    def data_file(self, meta: Meta, children: Children) -> tree.DataFile:
        kind, name, _, call = children
        if not isinstance(call, tree.Call) or call.function.text != "read":
            raise model_error(f"a {kind} comes from a file", call.span, f'write `read("{name}.csv")`')
        return tree.DataFile(self._span(meta), self._word(name), str(kind), call)

    def port(self, meta: Meta, children: Children) -> tree.Port:
        return tree.Port(self._span(meta), self._word(children[0]), self._word(children[1]), children[2])

    def constraint(self, meta: Meta, children: Children) -> tree.Constraint:
        return tree.Constraint(self._span(meta), self._word(children[0]), children[1] or (), children[2])

    def expect(self, meta: Meta, children: Children) -> tree.Expectation:
        name, indices, relation, message = children
        return tree.Expectation(self._span(meta), self._word(name), indices or (), relation, message[1:-1])

    def objective(self, meta: Meta, children: Children) -> tree.Objective:
        return tree.Objective(self._span(meta), str(children[0]), children[1])

    def require(self, meta: Meta, children: Children) -> tree.Require:
        return tree.Require(self._span(meta), children[0], children[1][1:-1])

    def branch(self, meta: Meta, children: Children) -> tree.Branch:
        condition, chosen, otherwise = children
        rest = (otherwise,) if isinstance(otherwise, tree.Branch) else otherwise or ()
        return tree.Branch(self._span(meta), condition, chosen, rest)

    def uncertainty(self, meta: Meta, children: Children) -> tree.Uncertainty:
        return tree.Uncertainty(self._span(meta), self._word(children[0]), children[1])

    def component(self, meta: Meta, children: Children) -> tree.Component:
        return tree.Component(self._span(meta), self._word(children[0]), children[1], children[2])

    def bases(self, _: Meta, children: Children) -> tuple[tree.Word, ...]:
        return tuple(map(self._word, children))

    def network(self, meta: Meta, children: Children) -> tree.Network:
        return tree.Network(self._span(meta), self._word(children[0]), children[1])

    def case(self, meta: Meta, children: Children) -> tree.Case:
        return tree.Case(self._span(meta), self._word(children[0]), tuple(children[1:]))

    def replacement(self, meta: Meta, children: Children) -> tree.Replacement:
        return tree.Replacement(self._span(meta), children[0], children[1])

    def imports(self, meta: Meta, children: Children) -> tree.Imports:
        targets = [
            tree.Text(self._span(token), token[1:-1]) if token.type == "STRING" else self._word(token)
            for token in children
        ]
        return tree.Imports(self._span(meta), tuple(targets))

    def setting(self, meta: Meta, children: Children) -> tree.TimeSetting:
        name = children[0]
        if name != "time":
            hint = did_you_mean(name, ["time"]) or f"an instance needs a name: `my_part = {name}(…)`"
            raise model_error(f"`{name}(…)` is not a statement", self._span(name), hint)
        return tree.TimeSetting(self._span(meta), self._call(meta, children))

    def instance(self, meta: Meta, children: Children) -> tree.Instance:
        path, call = children
        step = path[0]
        if len(path) > 1:
            hint = "pass it as an argument, or put this line in a `case` block"
            raise model_error("a member cannot be assigned here", step.span.through(path[-1].span), hint)
        if not isinstance(call, tree.Call):
            hint = f"write `param {step.span.text} = …` for an input, or `let` for a named expression"
            raise model_error(f"`{step.name.text}` is given a value without a kind", self._span(meta), hint)
        if call.arguments:
            hint = "write `name = value` for each argument"
            raise model_error("an instance's arguments are given by name", call.arguments[0].span, hint)
        return tree.Instance(self._span(meta), step.name, step.indices, call.function, call.keywords)

    def contribution(self, meta: Meta, children: Children) -> tree.Contribution:
        return tree.Contribution(self._span(meta), children[0], 1 if children[1] == "+=" else -1, children[2])

    def step(self, meta: Meta, children: Children) -> tree.Step:
        return tree.Step(self._span(meta), self._word(children[0]), children[1] or ())

    def indices(self, _: Meta, children: Children) -> tuple[tree.Index, ...]:
        *first, last, condition = children
        return (*first, replace(last, condition=condition))

    def index(self, meta: Meta, children: Children) -> tree.Index:
        return tree.Index(self._span(meta), None, children[0])

    def named_index(self, meta: Meta, children: Children) -> tree.Index:
        return tree.Index(self._span(meta), self._word(children[0]), *children[1:])

    loop = named_index

    def span(self, meta: Meta, children: Children) -> tree.Range:
        return tree.Range(self._span(meta), *children)

    def conditional(self, meta: Meta, children: Children) -> tree.Conditional:
        return tree.Conditional(self._span(meta), *children)

    def disjunction(self, meta: Meta, children: Children) -> tree.Logic:
        return tree.Logic(self._span(meta), tuple(children), ("or",) * (len(children) - 1))

    def conjunction(self, meta: Meta, children: Children) -> tree.Logic:
        return tree.Logic(self._span(meta), tuple(children), ("and",) * (len(children) - 1))

    def inversion(self, meta: Meta, children: Children) -> tree.Not:
        return tree.Not(self._span(meta), children[0])

    def comparison(self, meta: Meta, children: Children) -> tree.Comparison:
        return tree.Comparison(self._span(meta), tuple(children[::2]), tuple(map(str, children[1::2])))

    def sum(self, meta: Meta, children: Children) -> tree.Arithmetic:
        return tree.Arithmetic(self._span(meta), tuple(children[::2]), tuple(map(str, children[1::2])))

    product = sum

    def power(self, meta: Meta, children: Children) -> tree.Arithmetic:
        return tree.Arithmetic(self._span(meta), tuple(children), ("^",))

    def negative(self, meta: Meta, children: Children) -> tree.Expression:
        operand, span = children[0], self._span(meta)
        # The sign of `-5 degC` belongs to the number: an absolute temperature cannot be negated.
        if isinstance(operand, tree.Number):
            return tree.Number(span, -operand.value, operand.unit)
        return tree.Negative(span, operand)

    def attribute(self, meta: Meta, children: Children) -> tree.Attribute:
        return tree.Attribute(self._span(meta), children[0], self._word(children[1]))

    def subscript(self, meta: Meta, children: Children) -> tree.Subscript:
        return tree.Subscript(self._span(meta), children[0], tuple(children[1:]))

    def number(self, meta: Meta, children: Children) -> tree.Number:
        digits, unit = children
        if digits != "inf" and math.isinf(float(digits)):
            raise model_error("this number is too large", self._span(digits))
        return tree.Number(self._span(meta), float(digits), self._word(unit) if unit else None)

    def text(self, meta: Meta, children: Children) -> tree.Text:
        return tree.Text(self._span(meta), children[0][1:-1])

    def name(self, meta: Meta, children: Children) -> tree.Name:
        return tree.Name(self._span(meta), str(children[0]))

    def _call(self, meta: Meta, children: Children) -> tree.Call:
        function, arguments = children
        keywords = tuple(item for item in arguments if isinstance(item, tree.Keyword))
        seen: set[str] = set()
        for keyword in keywords:
            if keyword.name.text in seen:
                raise model_error(f"`{keyword.name.text}` is given twice", keyword.name.span)
            seen.add(keyword.name.text)
        positional = tuple(item for item in arguments if not isinstance(item, tree.Keyword))
        return tree.Call(self._span(meta), self._word(function), positional, keywords)

    def call(self, meta: Meta, children: Children) -> tree.Call:
        return self._call(meta, children)

    def aggregate(self, meta: Meta, children: Children) -> tree.Aggregate:
        return tree.Aggregate(self._span(meta), self._word(children[0]), children[1], tuple(children[2:]))

    def listing(self, meta: Meta, children: Children) -> tree.Listing:
        return tree.Listing(self._span(meta), tuple(children))

    def keyword(self, meta: Meta, children: Children) -> tree.Keyword:
        return tree.Keyword(self._span(meta), self._word(children[0]), children[1])
