"""The syntax tree. Every node knows the text that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import dataclass_transform

from memgdsl.diagnostics import Span


@dataclass_transform(frozen_default=True, eq_default=False)
@dataclass(frozen=True, eq=False)
class Node:
    span: Span

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    def children(self) -> Iterator[Node]:
        for member in fields(self):
            content = getattr(self, member.name)
            for item in content if isinstance(content, tuple) else (content,):
                if isinstance(item, Node):
                    yield item

    def descendants(self) -> Iterator[Node]:
        """This node and all within it."""
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += node.children()


class Word(Node):
    """A name or a unit where it is not an expression."""

    text: str


class Expression(Node):
    pass


class Number(Expression):
    value: float
    unit: Word | None


class Text(Expression):
    value: str


class Name(Expression):
    name: str


class Attribute(Expression):
    owner: Expression
    name: Word


class Subscript(Expression):
    owner: Expression
    keys: tuple[Expression, ...]


class Listing(Expression):
    items: tuple[Expression, ...]


class Range(Expression):
    low: Expression
    high: Expression


class Negative(Expression):
    operand: Expression


class Not(Expression):
    operand: Expression


class Chain(Expression):
    """Operands of one precedence, with one operator between each two."""

    operands: tuple[Expression, ...]
    operators: tuple[str, ...]


class Arithmetic(Chain):
    pass


class Comparison(Chain):
    pass


class Logic(Chain):
    pass


class Conditional(Expression):
    chosen: Expression
    condition: Expression
    otherwise: Expression


class Keyword(Node):
    name: Word
    value: Expression


class Call(Expression):
    function: Word
    arguments: tuple[Expression, ...]
    keywords: tuple[Keyword, ...]


class Index(Node):
    """`i in sites`, `sites` or `t`, with the filter that follows it."""

    name: Word | None
    members: Expression
    condition: Expression | None = None

    @property
    def is_time_shorthand(self) -> bool:
        return self.name is None and isinstance(self.members, Name) and self.members.name == "t"

    @property
    def variable(self) -> str | None:
        return "t" if self.is_time_shorthand else self.name.text if self.name else None


class Aggregate(Expression):
    function: Word
    operand: Expression
    loops: tuple[Index, ...]


class Step(Node):
    name: Word
    indices: tuple[Index, ...]


class Statement(Node):
    pass


class Definition(Statement):
    """A statement that gives a name a meaning."""

    name: Word


class Declaration(Definition):
    kind: str
    indices: tuple[Index, ...]
    type: Word | None
    limits: Range | None
    before: Expression | None
    nominal: Expression | None
    delay: Expression | None
    value: Expression | None


class SetDefinition(Definition):
    members: Expression


class DataFile(Definition):
    kind: str
    call: Call


class Port(Definition):
    type: Word
    value: Expression | None


class Instance(Definition):
    indices: tuple[Index, ...]
    component: Word
    arguments: tuple[Keyword, ...]


class Network(Definition):
    body: tuple[Statement, ...]


class Component(Definition):
    bases: tuple[Word, ...]
    body: tuple[Statement, ...]


class Constraint(Statement):
    name: Word
    indices: tuple[Index, ...]
    relation: Expression


class Expectation(Constraint):
    """A relation that is checked on the answer, and not imposed."""

    message: str


class Objective(Statement):
    sense: str
    value: Expression


class Require(Statement):
    condition: Expression
    message: str


class Contribution(Statement):
    target: tuple[Step, ...]
    sign: int
    value: Expression


class Branch(Statement):
    condition: Expression
    chosen: tuple[Statement, ...]
    otherwise: tuple[Statement, ...]


class Uncertainty(Statement):
    name: Word
    body: tuple[Statement, ...]


class Replacement(Node):
    target: tuple[Step, ...]
    value: Expression


class Case(Statement):
    name: Word
    replacements: tuple[Replacement, ...]


class Imports(Statement):
    """Library modules are `Word`s, and files are `Text`s."""

    targets: tuple[Word | Text, ...]


class TimeSetting(Statement):
    call: Call
