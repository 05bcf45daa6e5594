"""Units of measure.

pint supplies the size and dimension of each symbol. Products and quotients are parsed here, so that
no text from a model reaches an evaluator, and so that `m3` and `kW/10min` mean what engineers expect.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import pint

from memgdsl.diagnostics import did_you_mean

Dimension = tuple[tuple[str, float], ...]

MONEY = "money"
_CURRENCY = re.compile(
    "([kM]?)(money|AED|ARS|AUD|BDT|BGN|BRL|CAD|CHF|CLP|CNY|COP|CZK|DKK|DZD|EGP|ETB|EUR|GBP|GHS|HKD|HUF|IDR|ILS"
    "|INR|IQD|IRR|ISK|JOD|JPY|KES|KRW|KWD|KZT|LKR|MAD|MXN|MYR|NGN|NOK|NPR|NZD|OMR|PEN|PHP|PKR|PLN|QAR|RON|RSD"
    "|RUB|RWF|SAR|SEK|SGD|THB|TND|TRY|TWD|TZS|UAH|UGX|USD|UYU|VND|XAF|XOF|ZAR|ZMW)"
)
_TOKEN = re.compile(r"\^-?[0-9]+(?:\.[0-9]+)?|[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?|°?[^\W\d]\w*|\S")
_RESPELLINGS = {"²": "2", "³": "3", "·": "*", "€": "EUR", "£": "GBP", "℃": "°C"}
_COMMON = ("W", "kW", "MW", "Wh", "kWh", "MWh", "s", "min", "h", "degC", "K", "bar", "mbar", "kg", "m", "EUR")
_LARGEST_EXPONENT = 12


class UnitError(ValueError):
    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.hint = hint


@dataclass(frozen=True)
class Symbol:
    """One named unit, `scale` times the SI unit of its dimension."""

    name: str
    scale: float
    dimension: Dimension
    zero: float = 0.0
    currency: str | None = None


@dataclass(frozen=True)
class Unit:
    powers: tuple[tuple[Symbol, float], ...] = ()
    # The SI value of this unit's zero; only absolute temperatures have one.
    zero: float = 0.0
    spelling: str | None = field(default=None, compare=False)

    @cached_property
    def scale(self) -> float:
        return math.prod(symbol.scale**power for symbol, power in self.powers)

    @cached_property
    def dimension(self) -> Dimension:
        exponents: dict[str, float] = {}
        for symbol, power in self.powers:
            for base, exponent in symbol.dimension:
                exponents[base] = round(exponents.get(base, 0) + exponent * power, 9)
        return tuple(sorted((base, exponent) for base, exponent in exponents.items() if exponent))

    @property
    def is_absolute(self) -> bool:
        return self.zero != 0

    @property
    def currencies(self) -> list[str]:
        return [symbol.currency for symbol, _ in self.powers if symbol.currency]

    def __mul__(self, other: Unit) -> Unit:
        if not self.powers or not other.powers:
            return self if self.powers else other
        return _simplified(self.powers + other.powers)

    def __truediv__(self, other: Unit) -> Unit:
        return self * other**-1

    def __pow__(self, exponent: float) -> Unit:
        if not self.dimension or not exponent:
            return PLAIN
        if abs(exponent) * max(abs(power) for _, power in self.powers) > 2 * _LARGEST_EXPONENT:
            raise UnitError(f"the power {exponent:g} is too large for a quantity in {self}")
        return Unit(tuple((symbol, power * exponent) for symbol, power in self.powers))

    def __str__(self) -> str:
        if self.spelling is not None:
            return self.spelling
        above = [_raised(symbol, power) for symbol, power in self.powers if power > 0]
        below = [_raised(symbol, -power) for symbol, power in self.powers if power < 0]
        if not below:
            return "*".join(above)
        divisor = below[0] if len(below) == 1 else f"({'*'.join(below)})"
        return f"{'*'.join(above) or '1'}/{divisor}"

    def described(self) -> str:
        return f"in {self}" if self.dimension else "a plain number"


PLAIN = Unit()


def _raised(symbol: Symbol, power: float) -> str:
    return symbol.name if power == 1 else f"{symbol.name}^{power:g}"


def _simplified(powers: Iterable[tuple[Symbol, float]]) -> Unit:
    """The unit to show a product in: `EUR/MWh * kW * min` is shown in `EUR`, and `kW * min` in `kWh`."""
    merged: dict[Dimension, tuple[Symbol, float]] = {}
    for whole, power in powers:
        is_watt_hours = re.fullmatch("[kMGT]?Wh", whole.name)
        for symbol in (_symbol(whole.name[:-1]), _symbol("h")) if is_watt_hours else (whole,):
            first, so_far = merged.get(symbol.dimension, (symbol, 0.0))
            merged[symbol.dimension] = (first, so_far + power)
    watts, seconds = _symbol("W").dimension, _symbol("s").dimension
    if watts in merged and seconds in merged and merged[watts][1] == merged[seconds][1]:
        rate, power = merged[watts]
        if re.fullmatch("[kMGT]?W", rate.name):
            merged[watts] = (_symbol(rate.name + "h"), power)
            del merged[seconds]
    unit = Unit(tuple(pair for dimension, pair in merged.items() if dimension and pair[1]))
    return unit if unit.dimension else PLAIN


@cache
def _registry() -> pint.UnitRegistry[Any]:
    registry: pint.UnitRegistry[Any] = pint.UnitRegistry()
    for definition in ("var = volt * ampere = _ = VAr", "MMBtu = 1e6 * Btu", "pu = 1"):
        registry.define(definition)
    return registry


@cache
def _symbol(name: str) -> Symbol:
    if money := _CURRENCY.fullmatch(name):
        prefix, code = money.groups()
        scale = {"": 1.0, "k": 1e3, "M": 1e6}[prefix]
        return Symbol(name, scale, ((MONEY, 1.0),), currency=None if code == MONEY else code)
    registry = _registry()
    # pint reads `dt` as a tenth of a tonne, and `Nm` as a count of yarn.
    known = () if name in ("dt", "Nm") else registry.parse_unit_name(name)
    if not known:
        raise UnitError(f"`{name}` is not a unit", did_you_mean(name, _COMMON))
    try:
        unit = registry.Unit(registry.get_name(name))
    except pint.PintError as error:
        raise UnitError(f"`{name}` is not a unit") from error
    zero, one, two = (float(registry.Quantity(n, unit).to_base_units().magnitude) for n in (0.0, 1.0, 2.0))
    if not math.isclose(two - one, one - zero):
        raise UnitError(f"`{name}` is not a linear unit")
    bases = sorted((base, float(str(power))) for base, power in unit.dimensionality.items())
    return Symbol(name, float(f"{one - zero:.13g}") if zero else one, tuple(bases), zero)


class _Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _TOKEN.findall(text)[::-1]

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def product(self) -> list[tuple[Symbol, float]]:
        powers = self.factor()
        while self.peek() in ("*", "/"):
            sign = 1 if self.tokens.pop() == "*" else -1
            powers += [(symbol, sign * power) for symbol, power in self.factor()]
        return powers

    def factor(self) -> list[tuple[Symbol, float]]:
        if not self.tokens:
            raise UnitError(f"the unit `{self.text}` is incomplete")
        token = self.tokens.pop()
        if token == "(":
            powers = self.product()
            if self.peek() != ")":
                raise UnitError(f"the unit `{self.text}` lacks a `)`")
            self.tokens.pop()
        elif token[0] in "0123456789":
            powers = self.counted(token)
        else:
            name = token.rstrip("0123456789")
            powers = [(_symbol(name), float(token[len(name) :] or 1))]
        exponent = float(self.tokens.pop()[1:] or "nan") if self.peek().startswith("^") else 1.0
        if not all(0 < abs(power * exponent) <= _LARGEST_EXPONENT for _, power in powers):
            raise UnitError(f"the unit `{self.text}` has an exponent that is out of range")
        return [(symbol, power * exponent) for symbol, power in powers]

    def counted(self, count: str) -> list[tuple[Symbol, float]]:
        """`10min`, `1e6 m3`, or the 1 of `1/h`."""
        if float(count) == 1 and self.peek() in ("", "/"):
            return []
        if not 1e-30 < float(count) < 1e30:
            raise UnitError(f"the factor {count} in the unit `{self.text}` is out of range")
        powers = self.factor()
        if len(powers) == 1 and powers[0][1] == 1:
            base = powers[0][0]
            multiple = Symbol(count + base.name, float(count) * base.scale, base.dimension, 0, base.currency)
            return [(multiple, 1.0)]
        return [(Symbol(count, float(count), ()), 1.0), *powers]


@cache
def parse_unit(text: str) -> Unit:
    """The unit written as `text`; `-` and the empty text are a plain number."""
    spelling = text.strip()
    if spelling in ("", "-", "1", "p.u."):
        return PLAIN
    if len(spelling) > 100:
        raise UnitError("this unit is too long")
    reader = _Reader(spelling.translate(str.maketrans(_RESPELLINGS)))
    powers = reader.product()
    if reader.tokens:
        raise UnitError(f"cannot read the unit `{text}`", "write it as in `J/(kg*K)` or `m3/h`")
    stands_alone = len(powers) == 1 and powers[0][1] == 1
    unit = Unit(tuple(powers), powers[0][0].zero if stands_alone else 0.0, spelling)
    if sum(abs(power * math.log10(symbol.scale)) for symbol, power in powers if symbol.scale > 0) > 100:
        raise UnitError(f"the unit `{text}` is out of range")
    return unit


def header_unit(text: str) -> Unit:
    """The same, in any letter case where that leaves no doubt: `KWH` is `kWh`, but `mw` could be either size."""
    spellings = {"w": "W", "wh": "Wh", "v": "V", "va": "VA", "var": "var"}
    words = re.compile(r"\b([kKMG])((?i:wh?|v|var?))\b")
    return parse_unit(words.sub(lambda word: word[1].replace("K", "k") + spellings[word[2].lower()], text))


def is_amount(unit: Unit) -> bool:
    """Whether a value in a time series is a sum over its interval, rather than a rate or a state."""
    return any(unit.dimension == parse_unit(amount).dimension for amount in ("J", "m3", "kg", MONEY))
