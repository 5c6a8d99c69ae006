"""The servers of a system as the planner sees them: where updates can pile up, and how fast."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines.base import Numbers


class Loads(NamedTuple):
    """Arrays of shape (rows, servers)."""

    offered: Array  # the work that reaches a server, over what it can do
    stderr: Array
    queues: Array  # where an unbounded queue can build up

    @classmethod
    def idle(cls, rows: int, servers: int = 0) -> "Loads":
        """No load anywhere."""
        none = np.zeros((rows, servers))
        return cls(none, none, none > 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Queues(abc.ABC):
    """The servers of a line or a network. Their clocks follow those of the sources."""

    sources: int
    waiting_places: Host  # (servers,)
    inflow_variability: Host  # (servers,): the least to assume of the gaps between arrivals

    @property
    def unbounded(self) -> Host:
        """(servers,): which have no limit on their queue."""
        return np.asarray(self.waiting_places == np.inf)

    @abc.abstractmethod
    def feeds(self, clocks: Host, servers: Host) -> Host:
        """(clocks, servers): whether a clock's rate can change a server's load."""

    @abc.abstractmethod
    def loads(self, numbers: Numbers, means: Array, throughput: Array, stderr: Array) -> Loads:
        """The loads, from the clocks' mean times and where need be each entry's throughput."""

    def busy_shares(self, offered: Host) -> Host:
        """(clocks,): about what share of the time each clock runs, at some loads (servers,)."""
        capacity = np.where(self.waiting_places > 0, np.maximum(offered, 1), 1 + offered)
        return np.append(np.ones(self.sources), offered / capacity)
