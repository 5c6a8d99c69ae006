"""A quadratic model of some figures near a point, in the logarithms of the numbers."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from scipy import optimize

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.design.optimize.region import Region
from aoi_jax.design.optimize.sampling import Terms

REACH = 0.6  # of a model, in each logarithm
_FINE = 100  # of the objective, for passing a limit by all of itself


def stencil(count: int) -> Host:
    """(points, numbers): the centre, a step each way along each axis, and along each diagonal."""
    axes = np.eye(count)
    ways = [*axes, *(one + other for one, other in itertools.combinations(axes, 2))]
    return np.array([np.zeros(count), *ways, *(-way for way in ways)])


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """Each figure is ``value + slope @ move + move @ bend @ move / 2``, from a ``centre``."""

    centre: Host
    value: Host  # (terms,)
    slope: Host  # (terms, numbers)
    bend: Host

    @classmethod
    def through(cls, centre: Host, widths: Host, figures: Array) -> "Quadratic":
        """From the figures (points, terms) at ``centre + widths * stencil``."""
        count = len(centre)
        figures = np.asarray(figures)
        up, down = np.split(figures[1:] - figures[0], 2)
        second = (up + down).T
        bend = np.zeros((figures.shape[1], count, count))
        bend[:, np.arange(count), np.arange(count)] = second[:, :count]
        for place, (i, j) in enumerate(itertools.combinations(range(count), 2), count):
            bend[:, i, j] = bend[:, j, i] = (second[:, place] - second[:, i] - second[:, j]) / 2
        slope = (up - down)[:count].T / 2
        return cls(centre, figures[0], slope / widths, bend / np.outer(widths, widths))

    def at(self, point: Host) -> Host:
        """(terms,)."""
        move = point - self.centre
        return np.asarray(self.value + (self.slope + self.bend @ move / 2) @ move)

    def stiffer(self, amounts: Host) -> "Quadratic":
        """With an objective that bends more along each axis."""
        bend = self.bend.copy()
        bend[0] += np.diag(amounts)
        return dataclasses.replace(self, bend=bend)

    def best(self, start: Host, region: Region, terms: Terms) -> Host:
        """The least objective within reach of ``start``; or what passes the limits least.

        The last unknown is that excess, which is fined.
        """
        units = np.abs(self.value).clip(1e-300)
        low, high = (end / units[1:] for end in (terms.low, terms.high))
        finite = np.isfinite(np.append(low, high))

        def slopes(point: Host) -> Host:
            return np.asarray((self.slope + self.bend @ (point - self.centre)) / units[:, None])

        def room(unknowns: Host) -> Host:
            figures = (self.at(unknowns[:-1]) / units)[1:]
            return np.asarray(np.append(figures - low, high - figures)[finite] + unknowns[-1])

        def unspent(unknowns: Host) -> Host:
            return np.asarray(region.costs @ np.exp(unknowns[:-1]) / region.budget - 1)

        constraints: list[Any] = [{"type": "ineq", "fun": room}] * bool(finite.any())
        constraints += [{"type": "eq", "fun": unspent}] * bool(region.costs.any())
        lows = np.maximum(np.log(region.low), start - REACH)
        highs = np.minimum(np.log(region.high), start + REACH)
        found = optimize.minimize(
            lambda unknowns: self.at(unknowns[:-1])[0] / units[0] + _FINE * unknowns[-1],
            np.append(start, 0),
            jac=lambda unknowns: np.append(slopes(unknowns[:-1])[0], _FINE),
            method="SLSQP",
            bounds=[*zip(lows, highs, strict=True), (0, np.inf if finite.any() else 0)],
            constraints=constraints,
            options={"ftol": 1e-13},
        )
        return np.asarray(np.clip(found.x[:-1], lows, highs))
