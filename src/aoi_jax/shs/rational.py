"""Ratios of polynomials, and sparse linear equations over them. It needs python-flint."""

import dataclasses
from collections.abc import Collection, Hashable
from fractions import Fraction
from typing import Any, Generic, TypeVar

K = TypeVar("K", bound=Hashable)

MAX_TERMS = 20_000  # of any polynomial on the way
MAX_WORK = 1_000_000_000  # products of two terms, which is some seconds
_WORK_OF_A_STEP = 2000  # what any operation costs, in that unit


class TooLarge(ValueError):
    """A formula has swollen past the limits."""


@dataclasses.dataclass
class Field:
    """The rational functions of some variables, with a count of the work done in it."""

    ring: Any  # flint's context of polynomials with whole coefficients
    work: int = 0

    def number(self, value: Fraction | int) -> "Ratio":
        """A constant."""
        one = self.ring.constant(1)
        return Ratio(self, one * value.numerator, one * value.denominator)

    def variable(self, index: int) -> "Ratio":
        """One of the variables."""
        return Ratio(self, self.ring.gen(index), self.ring.constant(1))

    def charge(self, one: "Ratio", other: "Ratio") -> None:
        """Count an operation before it is done."""
        self.work += one.terms * other.terms + _WORK_OF_A_STEP
        if self.work > MAX_WORK or max(one.terms, other.terms) > MAX_TERMS:
            raise TooLarge


@dataclasses.dataclass(frozen=True, eq=False)
class Ratio:
    """Two polynomials without a common factor."""

    field: Field
    top: Any
    bottom: Any

    @property
    def terms(self) -> int:
        """Those of the longer polynomial."""
        return max(len(self.top), len(self.bottom))

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __neg__(self) -> "Ratio":
        return Ratio(self.field, -self.top, self.bottom)

    def __add__(self, other: "Ratio") -> "Ratio":
        self.field.charge(self, other)
        common = self.bottom.gcd(other.bottom)
        own = self.bottom / common
        top = self.top * (other.bottom / common) + other.top * own
        if top.is_zero():
            return self.field.number(0)
        left = top.gcd(common)
        return Ratio(self.field, top / left, own * (other.bottom / left))

    def __sub__(self, other: "Ratio") -> "Ratio":
        return self + -other

    def __mul__(self, other: "Ratio") -> "Ratio":
        self.field.charge(self, other)
        one = self.top.gcd(other.bottom)
        two = other.top.gcd(self.bottom)
        top = (self.top / one) * (other.top / two)
        return Ratio(self.field, top, (self.bottom / two) * (other.bottom / one))

    def __truediv__(self, other: "Ratio") -> "Ratio":
        if not other:
            raise ZeroDivisionError
        return self * Ratio(self.field, other.bottom, other.top)


class Equations(Generic[K]):
    """Each unknown is a weighted sum of unknowns, and of 1, whose key is None."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.rows: dict[K, dict[K | None, Ratio]] = {}
        self._readers: dict[K | None, set[K]] = {}

    def add(self, unknown: K, term: K | None, weight: Ratio) -> None:
        """Add ``weight * term`` to the right side of an unknown's equation."""
        row = self.rows.setdefault(unknown, {})
        row[term] = row[term] + weight if term in row else weight
        self._readers.setdefault(term, set()).add(unknown)

    def solve(self, wanted: Collection[K]) -> dict[K, Ratio]:
        """Eliminate the unknowns one at a time, the one that fills in least first."""
        zero = self.field.number(0)
        one = self.field.number(1)
        done = []
        while self.rows:
            unknown = min(self.rows, key=lambda key: (key in wanted, self._fill(key)))
            row = self.rows.pop(unknown)
            for term in row:
                self._readers[term].discard(unknown)
            rest = one - row.pop(unknown, zero)
            row = {term: weight / rest for term, weight in row.items() if weight}
            for reader in self._readers.pop(unknown, ()):
                factor = self.rows[reader].pop(unknown)
                for term, weight in row.items():
                    self.add(reader, term, factor * weight)
            done += [(unknown, row)] * (unknown in wanted)
        values: dict[K | None, Ratio] = {None: one}
        for unknown, row in reversed(done):
            values[unknown] = sum((weight * values[term] for term, weight in row.items()), zero)
        return {unknown: values[unknown] for unknown in wanted}

    def _fill(self, unknown: K) -> int:
        terms = sum(weight.terms for weight in self.rows[unknown].values())
        return terms * len(self._readers.get(unknown, ()))
