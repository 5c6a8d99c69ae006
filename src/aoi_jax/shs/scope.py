"""The part of a network that one source's age at one place depends on."""

import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.systems.network import Network


class Scope(NamedTuple):
    """Other sources matter only on their way to a server that they share with this one."""

    place: int
    column: int
    needed: Host  # (places, columns)
    offered: Host  # (links, columns): the updates that a link takes, and that matter
    sensors: Host  # the sources whose clocks matter, and the always-fresh ones

    @property
    def links(self) -> Host:
        """The links that matter."""
        return np.flatnonzero(self.offered.any(1))


def scope(net: Network, entry: int) -> Scope:
    """Follow the links back from a flat index of the network's metrics."""
    wiring = net.wiring
    place, column = divmod(entry, len(net.source_names))
    endless = np.array([link.servers == math.inf for link in net.graph.links])
    apart = wiring.polls | (endless & (wiring.burst == 0))
    needed = np.zeros_like(wiring.reach)
    needed[place, column] = True
    while True:
        useful = wiring.loaded & (needed & ~wiring.always_fresh)[wiring.head]
        offered = np.where(apart[:, None], useful, wiring.loaded & useful.any(1, keepdims=True))
        wider = needed.copy()
        np.logical_or.at(wider, wiring.tail, offered)
        if np.array_equal(wider, needed):
            return Scope(
                place, column, needed, offered, np.flatnonzero(needed[wiring.home, wiring.column])
            )
        needed = wider
