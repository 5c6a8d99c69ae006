"""Named numbers as symbols: which are free, fixed or tied, and the way to a SymPy expression."""

import copy
import dataclasses
import importlib
import numbers
from collections.abc import Mapping
from typing import Any

from aoi_jax import checks
from aoi_jax.shs.rational import Field, Ratio
from aoi_jax.shs.symbolic import exactly
from aoi_jax.systems import expressions
from aoi_jax.systems.expressions import Expression

MOST_SYMBOLS = 200
_MOST_SPLIT = 24  # terms of a numerator for which partial fractions are tried


def library(name: str) -> Any:
    """One of the two libraries that only formulas need."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            'formulas need SymPy and python-flint. Run pip install "aoi-jax[formula]".'
        ) from None


def resolved(names: list[str], where: Mapping[str, Any] | None) -> dict[str, str | float]:
    """What each name stands for in the end: a symbol's name, or a number."""
    if not isinstance(where := {} if where is None else where, Mapping):
        raise ValueError(f"where must be a dict, as in {{'mu_2': 'mu_1'}}, not {where!r}.")
    for name, value in where.items():
        if name not in names:
            raise checks.unknown("parameter", name, names)
        is_name = isinstance(value, str) and (value in names or value.isidentifier())
        if not (is_name or (isinstance(value, numbers.Real) and float(value) >= 0)):
            raise ValueError(
                f"where sets {name} to {value!r}. Give a number from 0 up, or the name of a symbol."
            )

    def follow(name: str) -> str | float:
        value: Any = name
        for _ in range(len(where) + 1):
            if not isinstance(value, str) or where.get(value, value) == value:
                return value if isinstance(value, str) else float(value)
            value = where[value]
        raise ValueError(f"where ties {name} in a circle. Leave one of those names free.")

    return {name: follow(name) for name in names}


@dataclasses.dataclass
class Symbols:
    """The field of some names. Each stands for a symbol, which others may share, or a number."""

    meanings: dict[str, str | float]

    def __post_init__(self) -> None:
        self.free = list(dict.fromkeys(m for m in self.meanings.values() if isinstance(m, str)))
        checks.count("the number of symbols", len(self.free), 0, MOST_SYMBOLS)
        variables = ("x", max(len(self.free), 1))
        self._values: dict[str, Ratio] = {}
        self.field = Field(library("flint").fmpz_mpoly_ctx.get(variables, "lex"))

    def __getitem__(self, name: str) -> Ratio:
        meaning = self.meanings[name]
        if meaning in self._values:
            return self._values[meaning]
        if isinstance(meaning, str):
            return self.field.variable(self.free.index(meaning))
        return self.number(meaning)

    def at(self, values: dict[str, Ratio]) -> "Symbols":
        """The same field, with these values in place of some free symbols."""
        other = copy.copy(self)
        other._values = values
        return other

    def value(self, formula: Expression) -> Ratio:
        """Of an expression in the names."""
        ratio: Ratio = expressions.value(formula, self, self.number)
        return ratio

    def number(self, value: float) -> Ratio:
        """A constant."""
        return self.field.number(exactly(value))

    def expression(self, ratio: Ratio) -> Any:
        """Factored, or split into a sum, whichever is shorter."""
        sympy = library("sympy")
        bottom = self._factored(ratio.bottom)
        forms = [self._factored(ratio.top) / bottom]
        if len(ratio.bottom) == 1:
            forms.insert(0, sympy.Add(*(term / bottom for term in self._terms(ratio.top))))
        elif 1 < ratio.terms <= _MOST_SPLIT and len(self.free) <= 4:
            for symbol in sorted(bottom.free_symbols, key=str):
                parts = sympy.Add.make_args(sympy.apart(forms[0], symbol))
                forms.append(sympy.Add(*map(sympy.factor, parts)))
        return min(forms, key=lambda form: len(str(form))) if len(forms) > 1 else forms[0]

    def _terms(self, polynomial: Any) -> list[Any]:
        sympy = library("sympy")
        symbols = list(map(sympy.Symbol, self.free))
        return [
            sympy.Mul(int(factor), *(s ** int(p) for s, p in zip(symbols, powers, strict=False)))
            for powers, factor in polynomial.terms()
        ]

    def _factored(self, polynomial: Any) -> Any:
        sympy = library("sympy")
        constant, factors = polynomial.factor()
        powers = (sympy.Add(*self._terms(factor)) ** int(power) for factor, power in factors)
        return sympy.Mul(int(constant), *powers)
