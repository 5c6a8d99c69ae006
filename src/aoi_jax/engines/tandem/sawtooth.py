"""The age after a node: a sawtooth, with one tooth from each departure to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.scans import larger, smaller
from aoi_jax._jax.tracing import loop, row
from aoi_jax.engines.tandem.stream import Update


class Window(NamedTuple):
    """A stretch of time to sum over."""

    edges: Array  # (2, paths)

    @property
    def opens(self) -> Array:
        """Its first instant."""
        return row(self.edges, 0)

    @property
    def closes(self) -> Array:
        """The first instant after it."""
        return row(self.edges, 1)

    def holds(self, time: Array) -> Array:
        """Whether a time lies in it."""
        return (time >= self.opens) & (time < self.closes)

    def overlap(self, start: Array, stop: Array) -> Array:
        """How much of the time from ``start`` to ``stop`` lies in it."""
        return larger(smaller(stop, self.closes) - larger(start, self.opens), 0)


class Tooth(NamedTuple):
    """The part of one tooth that lies in a window, so that the open ones at both ends count."""

    low: Array  # the age as it starts
    width: Array
    delivers: Array  # whether it ends with a delivery inside the window
    delay: Array  # of that delivery

    @classmethod
    def between(cls, last: Update, new: Update, window: Window) -> "Tooth":
        """From one departure to the next. If both are the same, it is empty."""
        inside = (new.time > window.opens) & (new.time <= window.closes)
        low = larger(last.delay, window.opens - last.stamp)
        return cls(low, window.overlap(last.time, new.time), new.differs(last) & inside, new.delay)

    @property
    def usual_totals(self) -> list[Array]:
        """What it adds to the area under the age, to the deliveries, and to their delays."""
        return [
            self.width * (self.low + self.width / 2),
            jnp.where(self.delivers, jnp.ones_like(self.delay), 0),
            jnp.where(self.delivers, self.delay, 0),
        ]

    def time_above(self, thresholds: Array) -> Array:
        """For how long its age is above each threshold."""
        return smaller(larger((self.low + self.width)[None] - thresholds, 0), self.width[None])


def by_stretch(
    between: Callable[[Window], Array], edges: Array, span: Callable[[], tuple[Array, Array]]
) -> Array:
    """The sums ``between`` each two neighbouring edges, for a tile whose times lie in ``span``.

    A tile touches few stretches, so each path goes through its own alone.
    """
    stretches = len(edges) - 1
    if stretches == 1:
        return between(Window(edges))[None]
    first, last = ((edges[1:-1] <= time[None]).sum(0, dtype=jnp.int32) for time in span())
    order = jnp.arange(1 + stretches, dtype=jnp.int32)[:, None]

    def add(turn: Array, sums: Array) -> Array:
        own = first + turn
        ends = [jnp.where(order == edge[None], edges, 0).sum(0) for edge in (own, own + 1)]
        window = Window(jnp.stack(ends))
        return jnp.where((order[:-1] == own[None])[:, None], between(window)[None], sums)

    like = jax.eval_shape(between, Window(edges[:2]))
    zeros = jnp.zeros((stretches, *like.shape), like.dtype)
    return loop(jnp.int32(0), (last - first).max() + 1, add, zeros)
