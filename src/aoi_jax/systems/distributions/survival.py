"""What is left of a clock that has run for some time, as a table of its chance to outlast each."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import float64, sharding
from aoi_jax._jax.tracing import Host
from aoi_jax.systems.distributions.base import Distribution, standard

_OWN_POINTS = np.append(0, np.geomspace(1e-9, 1e9, 40_000))  # where a user's cdf is read
_LEAST_CHANCE = 1e-300


class Survival(NamedTuple):
    """P(X > x) at rising points, and straight between them. One that has a chance comes twice."""

    points: Host
    above: Host

    @classmethod
    @functools.lru_cache(maxsize=16)
    def of(cls, shape: Distribution) -> "Survival":
        """Raises ValueError for a user's distribution that has no ``cdf``."""
        if own := standard(shape):
            points, above = own.survival()
        elif hasattr(shape, "cdf"):
            with sharding.outside_traces(), float64.scope():
                below = np.asarray(shape.cdf(jnp.asarray(_OWN_POINTS[1:])), float)
            points = _OWN_POINTS[1:]
            above = np.minimum.accumulate(np.clip(1 - below, 0, 1))
        else:
            raise ValueError(
                f"{shape!r} needs a method cdf(x), which gives P(X <= x) for an array: this "
                "question must know what is left of a clock that has run for some time."
            )
        return cls(np.hstack([0, points, points[-1]]), np.hstack([1, above, 0]))

    def at(self, times: Host) -> Host:
        """P(X > time)."""
        return np.asarray(np.interp(times, self.points, self.above))

    def area(self, times: Host) -> Host:
        """E[max(X - time, 0)]."""
        strips = np.diff(self.points) * (self.above[1:] + self.above[:-1]) / 2
        beyond = np.append(np.cumsum(strips[::-1])[::-1], 0)
        after = np.minimum(np.searchsorted(self.points, times, "right"), len(beyond) - 1)
        width = np.maximum(self.points[after] - times, 0)
        return np.asarray(beyond[after] + width * (self.at(times) + self.above[after]) / 2)

    @property
    def hazard(self) -> Host:
        """Minus the logarithm of ``above``. An exponential draw moves a clock along it."""
        return np.asarray(-np.log(np.maximum(self.above, _LEAST_CHANCE)))
