"""Reads a barrier formula in `t`. The text is parsed against a fixed grammar and never executed.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | "t" | "pi" | function "(" sum {("," | ";") sum} ")" | "(" sum ")"
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmc.core._errors import InputError
from jaxmc.formulas._normal import cdf

LONGEST = 1000
DEEPEST = 40

Formula = Callable[[Any], Any]

_TOKEN = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|[a-z_][a-z_0-9]*|\*\*|\S)")
_UNARY: dict[str, Any] = {
    **{name: getattr(jnp, name) for name in ("abs", "cos", "exp", "floor", "log", "sin", "sqrt", "tanh")},
    "ndtr": cdf,
}
_FOLDS: dict[str, Any] = {"max": jnp.maximum, "min": jnp.minimum}
_OPERATORS: dict[str, Any] = {
    "+": lambda total, term: jnp.add(total, jnp.multiply(1.0, term)),
    "-": lambda total, term: jnp.add(total, jnp.multiply(-1.0, term)),
    "*": jnp.multiply,
    "/": jnp.divide,
}
"""Signs are numbers, so that `80+10*t` and `80-10*t` share a compilation."""


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [*_TOKEN.findall(text.lower()), ""][::-1]
        self.depth = 0

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def refuse(self, expected: str) -> InputError:
        found = repr(self.tokens[-1][:20]) if self.tokens[-1] else "its end"
        return InputError(f"the formula has {found} where {expected} belongs")

    def expect(self, token: str, described: str) -> None:
        if self.take(token) is None:
            raise self.refuse(described)

    def chain(self, operand: Callable[[], Formula], *operators: str) -> Formula:
        first, rest = operand(), []
        while operator := self.take(*operators):
            rest.append((_OPERATORS[operator], operand()))
        return lambda t: functools.reduce(lambda total, step: step[0](total, step[1](t)), rest, first(t))

    def sum(self) -> Formula:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Formula:
        self.depth += 1
        if self.depth > DEEPEST:
            raise InputError(f"the formula is nested more than {DEEPEST} deep; simplify it")
        sign = self.take("+", "-")
        if sign and re.match(r"\.?[0-9]", self.tokens[-1]) and self.tokens[-2] not in ("^", "**"):
            self.tokens[-1], sign = sign + self.tokens[-1], None
        if sign:
            result = _applied(jnp.negative if sign == "-" else jnp.positive, self.signed())
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = _applied(jnp.power, result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> Formula:
        token = self.tokens[-1]
        if self.take("t"):
            return lambda t: t
        if token == "pi" or re.match(r"[+-]?\.?[0-9]", token):
            value = math.pi if self.tokens.pop() == "pi" else float(token)
            return lambda t: value
        if self.take("("):
            inner = self.sum()
            self.expect(")", "')'")
            return inner
        if not self.take(*_UNARY, *_FOLDS):
            raise self.refuse(f"a number, t, pi or one of {', '.join([*_UNARY, *_FOLDS])}")
        self.expect("(", "'('")
        arguments = [self.sum()]
        while token in _FOLDS and self.take(",", ";"):
            arguments.append(self.sum())
        self.expect(")", "')'")
        if token in _UNARY:
            return _applied(_UNARY[token], *arguments)
        return _applied(lambda *values: functools.reduce(_FOLDS[token], values), *arguments)


def _applied(function: Callable[..., Any], *arguments: Formula) -> Formula:
    return lambda t: function(*(argument(t) for argument in arguments))


def _with_decimal_points(text: str) -> str:
    if re.search(r"(?<![0-9.])[1-9][0-9]{0,2},[0-9]{3}(?![0-9])", text):
        raise InputError("the formula may hold a thousands separator; drop it, or add a zero after the decimals")
    return re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)


def _refuse_thousands(text: str, spot: float) -> None:
    """In `max(80,100*t)` the comma parts two arguments. It may not, if joining the digits gives a likely amount."""
    for whole, rest in re.findall(r"(?<![0-9.])([1-9][0-9]{0,2}),(?=([0-9]{3})(?![0-9]))", text):
        if rest.startswith("0") or int(whole + rest) < 5 * spot:
            raise InputError(f"{whole},{rest} may hold a thousands separator; drop it, or put a space after the comma")


def parse_formula(text: str, decimal_comma: bool = False, spot: float = 0.0) -> Formula:
    if len(text) > LONGEST:
        raise InputError(f"the formula has {len(text)} characters; the limit is {LONGEST}")
    folds = len(re.findall("max|min", text, re.IGNORECASE))
    if ";" in text or not folds:
        text = _with_decimal_points(text)
    elif decimal_comma and re.search("[0-9],[0-9]", text) and text.count(",") > folds:
        raise InputError("a comma in the formula could be a decimal one or part two arguments; part them with ';'")
    _refuse_thousands(text, spot)
    parser = _Parser(text)
    formula = parser.sum()
    parser.expect("", "an operator")
    return formula
