"""The sums that an engine returns for a block of paths, and that every metric is made of."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import float64, sharding
from aoi_jax._jax.tracing import Array, Host

# Over the window: the area under the age, the deliveries that lowered it, and their delays.
AREA, DELIVERIES, DELAY = range(3)
_USUAL_ROWS = 3

# Tallies are totals that only some engines can keep.
DROPS = "drops"  # how far the deliveries lower the age, if time alone does not raise it
COUNTED = "counted"  # the time that the age is averaged over, if some is left out
VERSIONS = "versions"  # the area under the version age
ATTEMPTS = "attempts"  # a source's transmissions
COST = "cost"  # a source's weight times its penalty, summed over the slots

CONTROLS = 4  # rows, as ``controls_of_a_draw`` lists them
_STRATA = 4  # of an interval of ages, each with two points at which an integrand is read


class Integrand(abc.ABC):
    """A function of the age, whose integral over time every kernel can sum.

    Ages are in the engine's unit of time, which is ``unit`` in the caller's. An integrand must be
    hashable: equal ones share their compiled code.
    """

    @abc.abstractmethod
    def at(self, age: Array, unit: Array | float) -> Array:
        """Its value at each age."""

    def under(self, low: Array, width: Array, unit: Array | float, uniform: Array) -> Array:
        """Its integral while the age grows from ``low`` by ``width``. Override it if that is known.

        It is read at a random point of each stratum, and at that point's mirror image, which
        leaves no bias even where it jumps.
        """
        starts = np.arange(_STRATA).reshape(-1, *[1] * low.ndim)
        points = jnp.concatenate([starts + uniform[None], starts + 1 - uniform[None]]) / _STRATA
        values = self.at(points * width[None] + low[None], unit)
        return jnp.where(width > 0, width * sum(values[1:], values[0]) / len(points), 0)

    @property
    def is_sampled(self) -> bool:
        """Whether its integral needs a random number."""
        return type(self).under is Integrand.under

    def on_host(self, ages: Host) -> Host:
        """``at`` for concrete ages in the caller's unit, in float64."""
        with sharding.outside_traces(), float64.scope():
            return np.asarray(self.at(jnp.asarray(ages, jnp.float64), 1.0))


class Wanted(NamedTuple):
    """The optional totals. Their rows follow the three that are always there, in this order."""

    tallies: tuple[str, ...] = ()
    integrands: tuple[Integrand, ...] = ()
    thresholds: int = 0  # for each, the time above it
    controls: bool = False
    windows: int = 0  # for score gradients: into how many equal ones the window is cut

    def row(self, total: str | Integrand) -> int:
        """The row of a tally or an integrand."""
        return _USUAL_ROWS + (*self.tallies, *self.integrands).index(total)

    @property
    def above(self) -> int:
        """The row of the first threshold."""
        return _USUAL_ROWS + len(self.tallies) + len(self.integrands)

    @property
    def rows(self) -> int:
        """The number of totals for each entry."""
        return self.above + self.thresholds

    @property
    def versions(self) -> bool:
        """Whether updates must carry their versions."""
        return VERSIONS in self.tallies

    @property
    def samples(self) -> bool:
        """Whether any integrand needs random numbers."""
        return any(integrand.is_sampled for integrand in self.integrands)

    @property
    def scores(self) -> bool:
        """Whether each clock's plain scores are summed."""
        return self.windows > 0

    @property
    def any_scores(self) -> bool:
        """Whether the draws are scored at all."""
        return self.controls or self.scores


class Totals(NamedTuple):
    """The last axis is the path, or the group of paths. An entry is a node, or a place's source.

    With ``windows``, each has one more axis in front: the warm-up, and then each window.
    """

    sums: Array  # (entries, rows, ·)
    controls: Array  # (clocks, events or inlets; kinds or 0; ·), of mean zero
    scores: Array  # (clocks, 2 or 0, ·): each clock's scores, and their number
    # With several windows, a kernel may add the same two for scores that explain a window better.
    counts: Array  # (kinds, ·): how often each of a protocol's events happened
    faults: Array  # (1, ·): how often a queue overflowed, or a policy broke its contract


def controls_of_a_draw(
    first: Array, second: Array, mean: Array, gain: Array, age: Array
) -> list[Array]:
    """A draw's scores of the first and second order, weighted by how much the draw matters.

    A score has mean zero, and keeps it when multiplied by anything known as the draw begins: its
    clock's ``mean`` time, the ``gain`` in freshness that the update brings, or the update's
    ``age``.
    """
    return [mean * first, mean * mean * second, mean * gain * first, mean * age * first]
