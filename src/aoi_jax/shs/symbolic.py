"""The equations of Theorem 1 over rational functions, whose solutions are formulas."""

import collections
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.shs.rational import Equations, Field, Ratio
from aoi_jax.shs.transitions import ZERO, Transitions
from aoi_jax.systems.chains import closed_classes

Cell = tuple[int, int]  # a state and a variable
_SUM = "sum"  # the unknown that is asked for


class Symbolic:
    """An SHS whose links have rational functions for rates."""

    def __init__(self, field: Field, table: Transitions, rates: Sequence[Ratio]) -> None:
        self.field = field
        self.table = table
        self.rates = rates
        self._zero = field.number(0)
        self._source: list[int] = table.source.tolist()
        live = np.array(list(map(bool, rates)))
        self.states = _closed_class(table, live)
        self._into: dict[int, list[int]] = collections.defaultdict(list)
        self._leaving = dict.fromkeys(self.states, self._zero)
        for link in np.flatnonzero(live & np.isin(table.source, self.states)).tolist():
            self._into[int(table.target[link])].append(link)
            self._leaving[self._source[link]] += rates[link]
        self._weights = self._balance()
        self._total = sum(self._weights.values(), self._zero)

    def chance(self, state: int) -> Ratio:
        """The stationary chance of a state."""
        return self._weights.get(state, self._zero) / self._total

    def mean(self, terms: Iterable[tuple[Cell, Ratio]], order: int = 1) -> Ratio:
        """A weighted sum of E[x ** order; state], for an order of 1 or 2."""
        return self._solve([((order, *cell), weight) for cell, weight in terms], None)

    def moment(self, order: int) -> Ratio:
        """Of the monitor's age."""
        return self.mean((((state, 0), self.field.number(1)) for state in self.states), order)

    def generating_function(self, s: Ratio) -> Ratio:
        """E[exp(s x_0)]."""
        return self._solve([((1, state, 0), self.field.number(1)) for state in self.states], s)

    def flow(self, links: Iterable[int]) -> Ratio:
        """How often any of some links is taken."""
        taken = (
            self._weights.get(self._source[one], self._zero) * self.rates[one] for one in links
        )
        return sum(taken, self._zero) / self._total

    def at_links(self, links: Iterable[int], variables: Iterable[int]) -> Ratio:
        """The sum per unit time of a variable for each link, read just before it is taken."""
        return self.mean(
            ((self._source[link], variable), self.rates[link])
            for link, variable in zip(links, variables, strict=True)
            if variable != ZERO and self._source[link] in self._leaving
        )

    def _balance(self) -> dict[int, Ratio]:
        """The stationary chances times one factor, which makes them all polynomials."""
        equations: Equations[int] = Equations(self.field)
        first, *others = self.states
        equations.add(first, None, self.field.number(1))
        for state in others:
            for link in self._into[state]:
                equations.add(state, self._source[link], self.rates[link] / self._leaving[state])
        weights = equations.solve(set(self.states))
        scale = self.field.number(1)
        for weight in weights.values():
            scale *= Ratio(self.field, (weight * scale).bottom, self.field.ring.constant(1))
        return {state: weight * scale for state, weight in weights.items()}

    def _solve(self, terms: list[tuple[tuple[int, int, int], Ratio]], s: Ratio | None) -> Ratio:
        """A sum of moments, or with ``s`` of generating functions. Only what it needs is set up."""
        equations: Equations[Hashable] = Equations(self.field)
        equations.add(_SUM, None, self._zero)
        pending = [unknown for unknown, _ in terms]
        for unknown, weight in terms:
            equations.add(_SUM, unknown, weight)
        while pending:
            if (unknown := pending.pop()) not in equations.rows:
                equations.add(unknown, None, self._zero)
                for term, weight in self._equation(*unknown, s):
                    equations.add(unknown, term, weight)
                    pending += [term] if term else []
        return equations.solve({_SUM})[_SUM] / self._total

    def _equation(
        self, order: int, state: int, variable: int, s: Ratio | None
    ) -> list[tuple[tuple[int, int, int] | None, Ratio]]:
        """What leaves a state equals what grows in it, and what the links bring into it."""
        growth = self.field.number(exactly(self.table.growth[state, variable]))
        leaving = self._leaving[state] - (self._zero if s is None else s * growth)
        terms: list[tuple[tuple[int, int, int] | None, Ratio]] = []
        if s is None and order == 1:
            terms.append((None, growth * self._weights[state]))
        elif s is None:
            terms.append(((order - 1, state, variable), self.field.number(order) * growth))
        for link in self._into[state]:
            source = self._source[link]
            origins = self.table.reset(link).get(variable, [variable])
            if len(origins) > 1 and (s is not None or order > 1):
                raise ValueError(
                    f"transition {link + 1} adds variables together, so only the mean age has a "
                    "formula."
                )
            terms += [((order, source, origin), self.rates[link]) for origin in origins]
            if s is not None and not origins:
                terms.append((None, self.rates[link] * self._weights[source]))
        return [(term, weight / leaving) for term, weight in terms]


def exactly(value: float) -> Fraction:
    """The fraction that a float was most likely meant to be: 1/10 for 0.1, and 1/3 for 1 / 3."""
    simple = Fraction(float(value)).limit_denominator(10**4)
    return simple if abs(simple - value) <= 1e-15 * abs(value) else Fraction(f"{value:.15g}")


def _closed_class(table: Transitions, live: Host) -> list[int]:
    """The states that the chain keeps coming back to."""
    tails = table.source[live]
    closed = closed_classes(tails, table.target[live], len(table.growth), start=0)
    if len(closed) != 1 or closed[0][0] not in tails:
        raise ValueError(
            "the chain has no single set of states that it keeps coming back to, so it has no "
            "steady state. Connect its states."
        )
    states: list[int] = closed[0].tolist()
    return states
