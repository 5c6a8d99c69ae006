"""The numbers that a budget and bounds allow."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import optimize

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.system import System

VARY = ("service_rates", "arrival_rate", "both")
_INSIDE = 1e-4  # of its span: how far a number is kept from an end of its range
_REACH = 100.0  # an unbounded arrival rate is searched up to this factor past the line's rates


class Direction(NamedTuple):
    """The gradient of log(objective) by log(rates), along the budget."""

    gradient: Host  # 0 for a rate that is fixed, or pressed against a bound
    stderr: Host
    scale: Host  # the size of the terms that cancel in it at the optimum


class Region(NamedTuple):
    """Rates between ``low`` and ``high`` with ``costs @ rates == budget``."""

    low: Host
    high: Host
    costs: Host  # 0 for a rate outside the budget
    budget: float | None

    @classmethod
    def of(
        cls,
        system: System,
        budget: Number | None,
        costs: Values | None,
        bounds: Any,
        arrival_bounds: Any,
        vary: str,
    ) -> "Region":
        """Check the arguments of ``allocate``."""
        rates = stand_in(system)
        first = system.source_count
        servers = len(rates) - first
        kind = system.server_word
        low = rates.copy()
        high = rates.copy()
        prices = np.zeros(len(rates))
        if vary != "service_rates":
            reach = (rates.min() / _REACH, max(rates[:first].max(), rates[first:].min() * _REACH))
            limits = _bounds("arrival_bounds", arrival_bounds, first, "source", reach)
            low[:first], high[:first] = np.where(system.has_clock[:first], limits, rates[:first])
        elif arrival_bounds is not None:
            raise ValueError("arrival_bounds needs vary='arrival_rate' or vary='both'.")
        if vary == "arrival_rate" and budget is not None and bounds is None:
            given = checks.times("costs", 1.0 if costs is None else costs)
            prices[:first] = (
                checks.per_node("costs", given, first, "source") * system.has_clock[:first]
            )
            return cls(
                low, high, prices, float(checks.positive_number("budget", budget))
            ).possible()
        if vary == "arrival_rate":
            if budget is not None or bounds is not None or costs is not None:
                raise ValueError(
                    "bounds are about service rates, and costs need a budget: use vary='both'."
                )
            return cls(low, high, prices, None)

        if budget is None:
            raise ValueError(
                "budget is missing. Give the total of cost times service rate to spend."
            )
        budget = float(checks.positive_number("budget", budget))
        costs = checks.vector("costs", 1.0 if costs is None else costs)
        checks.require("costs", costs, checks.is_positive, "positive and finite")
        prices[first:] = checks.per_node("costs", costs, servers, kind)
        low[first:], high[first:] = _bounds("bounds", bounds, servers, kind, (0.0, np.inf))
        return cls(low, high, prices, budget).possible()

    @classmethod
    def named(cls, system: System, bounds: Mapping[str, Any], budget: Any, costs: Any) -> "Region":
        """Check the arguments of ``tune``. The search stays a little inside each number's range."""
        known = system.params
        ends = []
        for name, pair in bounds.items():
            if name not in known:
                raise checks.unknown("parameter", name, list(known))
            with checks.at(name):
                low, high = (
                    float(end[0]) for end in _bounds("bounds", pair, 1, "number", (0.0, np.inf))
                )
            least, most = system.range_of(name)
            if low >= most or high <= least:
                raise ValueError(
                    f"the bounds of {name} leave nothing of its range, {least:g} to {most:g}."
                )
            low = max(low, least)
            high = min(high, most)
            margin = _INSIDE * (high - low if high < np.inf else max(float(known[name]), low) or 1)
            ends.append((low + margin * (low == least), high - margin * (high == most < np.inf)))
        lows, highs = np.array(ends).T
        if budget is None:
            if costs is not None:
                raise ValueError("costs needs a budget. Give one, or leave costs out.")
            return cls(lows, highs, 0 * lows, None)
        if isinstance(costs, Mapping):
            if (extra := checks.first(costs.keys() - bounds.keys())) is not None:
                raise checks.unknown("name in costs", extra, list(bounds))
            costs = [costs.get(name, 1) for name in bounds]
        prices = checks.per_node(
            "costs", checks.times("costs", 1.0 if costs is None else costs), len(lows), "number"
        )
        return cls(
            lows, highs, np.asarray(prices), float(checks.positive_number("budget", budget))
        ).possible()

    def possible(self) -> "Region":
        """The region, unless the bounds rule out its budget."""
        paid = self.costs > 0
        budget = self.budget or 0
        least = self.costs[paid] @ self.low[paid]
        most = self.costs[paid] @ self.high[paid]
        if least > budget * (1 + 1e-12) or (least >= budget and not self.low[paid].all()):
            raise ValueError(
                f"the budget of {budget:g} is impossible: the lower bounds alone cost {least:g}. "
                "Raise the budget, or lower the bounds."
            )
        if most < budget * (1 - 1e-12):
            raise ValueError(
                f"the budget of {budget:g} is impossible to spend: the upper bounds cost only "
                f"{most:g}. Lower the budget, or raise the bounds."
            )
        return self

    def project(self, rates: Host) -> Host:
        """Scale the service rates until, clipped to their bounds, they meet the budget."""

        def scaled(shift: float) -> Host:
            return cast(
                Host, np.clip(rates * np.exp(shift * (self.costs > 0)), self.low, self.high)
            )

        def excess(shift: float) -> float:
            return float(self.costs @ scaled(shift) / self.budget - 1)

        if self.budget is None:
            return scaled(0)
        centre = np.log(self.budget / (self.costs @ rates))
        for end, sign in ((centre - 200, 1), (centre + 200, -1)):
            if sign * excess(end) >= 0:  # the bounds leave no freedom
                return scaled(end)
        return scaled(optimize.brentq(excess, centre - 200, centre + 200, xtol=1e-15, maxiter=500))

    def step(self, rates: Host, move: Host, direction: Direction) -> Host:
        """Move by ``move`` in log(rates). Scaling must not lift a pressed rate off its bound."""
        at_low, at_high = self._at_bounds(rates)
        press = np.where(direction.gradient == 0, 1.0 * at_high - at_low, 0)
        return self.project(rates * np.exp(np.where(press == 0, move, 2 * press)))

    def _at_bounds(self, rates: Host) -> tuple[Host, Host]:
        return rates <= self.low * (1 + 1e-12), rates >= self.high * (1 - 1e-12)

    def direction(self, rates: Host, elasticity: Host, stderr: Host) -> Direction:
        """Take out of the elasticities what the budget and the bounds forbid."""
        shares = self.costs * rates / (self.budget or 1)
        at_low, at_high = self._at_bounds(rates)

        def allowed(price: float) -> Host:
            gradient = elasticity - price * shares
            return np.where((at_low & (gradient > 0)) | (at_high & (gradient < 0)), 0, gradient)

        paid = shares > 0
        price = 0.0
        if paid.any():  # the Lagrange multiplier: the price at which the allowed moves cost nothing
            ratios = elasticity[paid] / shares[paid]
            ends = (ratios.min() - 1, ratios.max() + 1)
            price = optimize.brentq(
                lambda p: allowed(p)[paid].sum(), *ends, xtol=1e-15, maxiter=500
            )
        scale = np.where(paid, np.abs(elasticity) + abs(price) * shares, 1)
        gradient = allowed(price)
        error = np.hypot(stderr, shares * np.linalg.norm(stderr[paid]))
        return Direction(gradient, np.where(gradient != 0, error, 0), scale)


def stand_in(system: System) -> Host:
    """The rates, with a finite one in place of an always-fresh source's."""
    return np.where(system.has_clock, system.rates, system.service_rates.max())


def _bounds(
    name: str, bounds: Any, count: int, kind: str, default: tuple[float, float]
) -> tuple[Host, Host]:
    bounds = (None, None) if bounds is None else bounds
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"{name} must be a pair (low, high). Each is None, one rate, or one a {kind}."
        )
    low, high = (
        checks.per_node(name, checks.vector(name, usual if given is None else given), count, kind)
        for given, usual in zip(bounds, default, strict=True)
    )
    checks.require(f"the lower {name}", low, checks.is_time, "finite and at least 0")
    checks.require(f"the upper {name}", high, lambda h: h > 0, "positive")
    if bounds[0] is None:
        low = np.minimum(low, high)
    if bounds[1] is None:
        high = np.maximum(low, high)
    checks.require(f"the upper {name}", high, lambda h: h >= low, "at least the lower one")
    return np.asarray(low), np.asarray(high)
