"""The sums that an engine returns for a block of paths, and that every metric is made of."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array

# Over the window: the area under the age, the deliveries that lowered it, and their delays.
AREA, DELIVERIES, DELAY, DROPS = range(4)

CONTROLS = 4  # rows, as ``controls_of_a_draw`` lists them
_STRATA = 4  # of an interval of ages, each with two points at which a penalty is read


class Wanted(NamedTuple):
    """The optional totals. Their rows follow the three that are always there."""

    variance: bool = False  # the area under the squared age
    versions: bool = False  # the area under the version age
    thresholds: int = 0  # for each, the time above it
    penalty: Callable[[jax.Array], jax.Array] | None = None  # the area under it
    controls: bool = False
    windows: int = 0  # for score gradients: into how many equal ones the window is cut
    drops: bool = False  # how far the deliveries lower the age, if time alone does not raise it

    @property
    def scores(self) -> bool:
        """Whether each clock's plain scores are summed."""
        return self.windows > 0

    @property
    def any_scores(self) -> bool:
        """Whether the draws are scored at all."""
        return self.controls or self.scores

    @property
    def square(self) -> int:
        """The row of the squared age."""
        return DROPS + self.drops

    @property
    def lag(self) -> int:
        """The row of the version age."""
        return self.square + self.variance

    @property
    def cost(self) -> int:
        """The row of the penalty."""
        return self.lag + self.versions

    @property
    def above(self) -> int:
        """The row of the first threshold."""
        return self.cost + (self.penalty is not None)

    @property
    def rows(self) -> int:
        """The number of totals for each entry."""
        return self.above + self.thresholds


class Totals(NamedTuple):
    """The last axis is the path, or the group of paths. An entry is a node, or a place's source.

    With ``windows``, each has one more axis in front: the warm-up, and then each window.
    """

    sums: Array  # (entries, rows, ·)
    controls: Array  # (sites, kinds or 0, ·), of mean zero. The engine says what a site is.
    scores: Array  # (clocks, 2 or 0, ·): each clock's scores, and their number
    counts: Array  # (kinds, ·): how often a protocol's events happened, or a source sent
    faults: Array  # (1, ·): how often a room overflowed, or a policy broke its contract


def controls_of_a_draw(
    first: Array, second: Array, mean: Array, gain: Array, age: Array
) -> list[Array]:
    """A draw's scores of the first and second order, weighted by how much the draw matters.

    A score has mean zero, and keeps it when multiplied by anything known as the draw begins: its
    clock's ``mean`` time, the ``gain`` in freshness that the update brings, or the update's
    ``age``.
    """
    return [mean * first, mean * mean * second, mean * gain * first, mean * age * first]


def penalty_area(
    penalty: Callable[[jax.Array], jax.Array], low: Array, width: Array, uniform: jax.Array
) -> jax.Array:
    """The integral of a penalty from ``low`` over ``width``, without bias even where it jumps.

    It is read at a random point of each stratum, and at that point's mirror image.
    """
    starts = np.arange(_STRATA).reshape(-1, *[1] * low.ndim)
    points = jnp.concatenate([starts + uniform[None], starts + 1 - uniform[None]]) / _STRATA
    values = penalty(points * width[None] + low[None])
    return jnp.where(width > 0, width * sum(values[1:], values[0]) / len(points), 0)
