"""The loads of a network's links."""

import dataclasses

import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, xp
from aoi_jax.engines.base import Numbers, tie_tolerance
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.queues import Loads, Queues
from aoi_jax.systems.distributions import Deterministic
from aoi_jax.systems.network import Network


def servers_of(net: Network) -> Host:
    """(links,): the servers of each, which are inf for a pure delay."""
    return np.array([link.servers for link in net.graph.links], float)


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkQueues(Queues):
    """The links of a network."""

    net: Network
    clocks: ClockSet
    servers: Host
    measured: Host  # the flat indices that have an age
    as_line: bool

    @classmethod
    def of(cls, net: Network, clocks: ClockSet, measured: Host, as_line: bool) -> "NetworkQueues":
        """Merges and drops leave gaps about as uneven as Poisson's."""
        servers = servers_of(net)
        places = np.where(servers < np.inf, [float(link.rule.room) for link in net.graph.links], 0)
        uneven = np.ones(len(servers))
        return cls(net.source_count, places, uneven, net, clocks, servers, measured, as_line)

    def feeds(self, clocks: Host, servers: Host) -> Host:
        """A link's own clock, and those that lead to its tail."""
        wiring = self.net.wiring
        before = np.stack([wiring.upstream(wiring.tail[[link]])[clocks] for link in servers], 1)
        return np.asarray(before | (clocks[:, None] == servers[None] + self.sources))

    def delivery_rates(self, numbers: Numbers, means: Array, loads: Loads) -> Array:
        """(rows, clocks): how often each clock brings an update."""
        speeds = 1 / means
        first = self.sources
        busy = xp.where(
            self.net.wiring.polls[None], 1, loads.offered * np.minimum(self.servers, 1e9)[None]
        )
        passing = speeds[:, first:] * xp.minimum(busy, self.servers[None]) * (1 - numbers.loss)
        return xp.where(
            self.clocks.running[None], xp.concatenate([speeds[:, :first], passing], 1), np.inf
        )

    def _shares(self, numbers: Numbers) -> Array:
        """A line has no routes, and so no chances."""
        return np.ones((1, 1)) if self.as_line else self.net.wiring.shares(numbers.chances.T).T

    def loads(self, numbers: Numbers, means: Array, throughput: Array, stderr: Array) -> Loads:
        """A link is offered its share of what lowers the ages at its tail."""
        wiring = self.net.wiring
        link, column = np.nonzero(wiring.loaded & ~wiring.polls[:, None])
        entry = np.searchsorted(self.measured, wiring.tail[link] * wiring.carries.shape[1] + column)
        # Where only its own sensors feed a place, their rates are known exactly.
        own = np.searchsorted(self.measured, wiring.home * wiring.carries.shape[1] + wiring.column)
        made = add_at(
            len(self.measured) + 1,
            own,
            (1 / means[:, : self.sources] * ~wiring.fresh[None]).T,
        )
        fed = np.asarray(add_at(wiring.places, wiring.head, wiring.loaded * 1.0)).ravel()[
            self.measured
        ]
        flows = xp.where(fed[None] == 0, made[:-1].T, throughput), stderr * (fed > 0)[None]
        scale = means[:, self.sources :] * self._shares(numbers) / self.servers[None]
        load, error = (add_at(len(self.servers), link, part.T[entry]).T * scale for part in flows)

        # One periodic source never queues at a fixed service time that keeps up with it.
        fixed = self.clocks.are(Deterministic())
        always_running = np.append(np.ones(self.sources, bool), wiring.polls)
        smooth = (
            fixed[self.sources :]
            & fixed[self.clocks.running].all()
            & (always_running[self.clocks.running].sum() == 1)
        )
        smooth &= (wiring.share == 1).all() & (len(wiring.tail) < wiring.places)
        margin = 1 + tie_tolerance(numbers.rates, 1)[:, None]
        spaced = smooth[None] & (scale <= margin)
        load = xp.where(load * margin >= 1, xp.maximum(load, 1), load)
        return Loads(load, error, self.unbounded[None] & ~spaced)
