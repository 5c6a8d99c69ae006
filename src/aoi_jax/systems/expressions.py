"""Arithmetic on named numbers, such as ``3 * mu`` or ``1 - p``. A text is parsed, and never run.

sum     = product { (+ | -) product }
product = factor { [* | /] factor }
factor  = - factor | atom [ (^ | **) whole number ]
atom    = number | name | ( sum )
"""

import functools
import operator
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeAlias

from aoi_jax import checks

Expression: TypeAlias = float | str | tuple[str, Any, Any]
"""A number, a name, or an operator with its two operands."""

_TOKEN = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]\w*|\*\*|\S)")
_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}
_MOST_TOKENS = 200
_HIGHEST_POWER = 100


def parsed(text: str, known: Collection[str]) -> Expression:
    """A parameter's exact name wins over parsing. Raises ValueError for any other name."""
    if text in known:
        return text
    expression = _parsed(text)
    if (name := checks.first([one for one in names(expression) if one not in known])) is not None:
        raise checks.unknown("parameter", name, list(known))
    return expression


@functools.lru_cache(maxsize=4096)
def _parsed(text: str) -> Expression:
    parser = _Parser(text)
    expression = parser.sum()
    parser.take("")
    return expression


class _Parser:
    """One method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = [*_TOKEN.findall(text), ""]
        checks.count("the number of parts of an expression", len(self.tokens) - 1, 0, _MOST_TOKENS)

    def take(self, pattern: str) -> str:
        token = self.tokens[0]
        if not re.fullmatch(pattern, token):
            raise ValueError(
                f"{self.text!r} cannot be read at {repr(token) if token else 'its end'}. Give the "
                "name of one of params, or write names and numbers with + - * / ( ) and whole "
                f"powers up to {_HIGHEST_POWER}, as in '3 * mu'."
            )
        return self.tokens.pop(0)

    def sum(self) -> Expression:
        left = self.product()
        while self.tokens[0] in ("+", "-"):
            left = (self.take("[-+]"), left, self.product())
        return left

    def product(self) -> Expression:
        left = self.factor()
        while re.match(r"[*/(]|[^\W\d]", self.tokens[0]):
            sign = self.take("[*/]") if self.tokens[0] in ("*", "/") else "*"
            left = (sign, left, self.factor())
        return left

    def factor(self) -> Expression:
        if self.tokens[0] == "-":
            return (self.take("-"), 0.0, self.factor())
        base = self.atom()
        if self.tokens[0] not in ("^", "**"):
            return base
        self.take(r"\^|\*\*")
        return ("^", base, float(self.take(rf"\d\d?|{_HIGHEST_POWER}")))

    def atom(self) -> Expression:
        token = self.take(r"\(|\w.*|\.\d.*")
        if token != "(":
            return float(token) if re.match(r"[\d.]", token) else token
        inner = self.sum()
        self.take(r"\)")
        return inner


def names(expression: Expression) -> list[str]:
    """The names in it, each once."""
    if isinstance(expression, tuple):
        return list(dict.fromkeys(names(expression[1]) + names(expression[2])))
    return [expression] if isinstance(expression, str) else []


def value(expression: Expression, named: Any, number: Callable[[float], Any]) -> Any:
    """Its value in any arithmetic: ``named[name]`` and ``number(float)`` give the operands."""
    if not isinstance(expression, tuple):
        return named[expression] if isinstance(expression, str) else number(expression)
    sign, left, right = expression
    first = value(left, named, number)
    if sign == "^":
        return functools.reduce(operator.mul, [first] * int(right), number(1.0))
    return _OPERATIONS[sign](first, value(right, named, number))


def derivative(expression: Expression, name: str) -> Expression:
    """By one name."""
    if not isinstance(expression, tuple) or name not in names(expression):
        return float(expression == name)
    sign, left, right = expression
    of_left = derivative(left, name)
    if sign == "^":
        return ("*", ("*", right, ("^", left, max(right - 1, 0.0))), of_left)
    of_right = derivative(right, name)
    if sign == "*":
        return ("+", ("*", of_left, right), ("*", left, of_right))
    if sign == "/":
        return ("/", ("-", of_left, ("*", expression, of_right)), right)
    return (sign, of_left, of_right)


def product(factors: Iterable[Expression]) -> Expression:
    """Without the factors that are 1."""
    kept = [factor for factor in factors if factor != 1] or [1.0]
    return functools.reduce(lambda left, right: ("*", left, right), kept)


def shown(expression: Expression, name: Callable[[str], str] = str, times: str = " * ") -> str:
    """As text, with no more brackets than it needs. ``times`` stands before a number."""
    if not isinstance(expression, tuple):
        return name(expression) if isinstance(expression, str) else f"{expression:.6g}"
    sign, left, right = expression

    def operand(part: Expression, least: int) -> str:
        text = shown(part, name, times)
        return f"({text})" if isinstance(part, tuple) and _BINDING[part[0]] < least else text

    first = operand(left, _BINDING[sign] + (sign == "^"))
    second = operand(right, _BINDING[sign] + (sign in "-/"))
    if sign == "^":
        return f"{first}^{second}"
    if sign == "*":
        return first + (times if second[:1].isdigit() else " ") + second
    return f"{first} {sign} {second}"
