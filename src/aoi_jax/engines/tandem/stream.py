"""A stream of updates on many paths: a row of *cells*, each of which brings one update or none.

A cell that brings none repeats the cell before it. So the update that a node holds is always in
the cell before, and what it has sent on so far is a stream too.

Two markers frame the updates. The first stands for all ages being zero at time 0. The last one
pushes each node's last update out, and then passes through.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

NEVER = 1e30  # the stamp of the end marker, which a stream repeats after its last update
_BEFORE = -1e-30  # the delay of the start marker


class Update(NamedTuple):
    """An update at some point of the line. In a stream, each field is (1 + cells, paths).

    Its time is split in two, so that a short delay survives a late stamp.
    """

    stamp: Array  # when it was generated. No two have the same, unless they have numbers.
    delay: Array  # the time since then
    serial: Array | None = None  # its number from 1, where clocks must follow their updates
    source: Array | None = None  # the number of its source, where several share the line

    def differs(self, other: "Update") -> Array:
        """Whether the two are different updates."""
        if self.serial is None or other.serial is None:
            return self.stamp != other.stamp
        return self.serial != other.serial

    @property
    def time(self) -> Array:
        """When it is at this point."""
        return self.stamp + self.delay

    @property
    def is_start(self) -> Array:
        """Whether it is the start marker."""
        return self.delay < 0

    @property
    def is_end(self) -> Array:
        """Whether it is the end marker."""
        return self.stamp > NEVER / 2


def start_marker(shape: tuple[int, ...], dtype: Any, *, numbered: bool) -> Update:
    """Start markers. Times have the type ``dtype``, and so do the numbers, if there are any."""
    zeros = jnp.zeros(shape, dtype)
    return Update(zeros, zeros + _BEFORE, zeros if numbered else None)
