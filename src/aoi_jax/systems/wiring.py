"""A network's graph as index arrays: who feeds whom, and what can be reached."""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Array, Host, add_at, xp


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    """Places, sources and links by their numbers. Sensors of one process share a column."""

    places: int
    home: Host  # (sources,): the place of each
    column: Host  # (sources,)
    fresh: Host  # (sources,): whether it is always fresh
    tail: Host  # (links,)
    head: Host
    polls: Host  # (links,)
    share: Host  # (links,): the chance that its tail offers it an update
    routed: Host  # (links,): whether its tail picks one link, where others copy to all
    chances: Host  # (links,): the chances of the routes, poll links among them; else 1
    burst: Host  # (links,): the mean run of losses, or 0 where they are independent
    carries: Host  # (links, columns)

    @functools.cached_property
    def reach(self) -> Host:
        """(places, columns): whether a source's updates can get to a place."""
        found = np.zeros((self.places, self.carries.shape[1]), bool)
        known: dict[bytes, Host] = {}  # many sources may share a place and its links
        for column, carried in enumerate(self.carries.T):
            starts = self.home[self.column == column]
            key = starts.tobytes() + carried.tobytes()
            if key not in known:
                known[key] = np.isfinite(self.hops(starts, carried & (self.share > 0)))
            found[:, column] = known[key]
        return found

    @functools.cached_property
    def always_fresh(self) -> Host:
        """(places, columns): where the age is always zero."""
        found = np.zeros_like(self.reach)
        found[self.home[self.fresh], self.column[self.fresh]] = True
        return found

    @functools.cached_property
    def loaded(self) -> Host:
        """(links, columns): whether a link ever gets a source's updates."""
        return np.asarray(self.reach[self.tail] & self.carries & (self.share > 0)[:, None])

    def shares(self, chances: Array) -> Array:
        """``share`` at other ``chances``, which may be traced. The link is the first axis."""
        routes = (self.routed & ~self.polls).reshape(-1, *[1] * (chances.ndim - 1))
        return xp.where(routes, chances / add_at(self.places, self.tail, chances)[self.tail], 1)

    def hops(self, starts: Host, used: Host | None = None, *, backward: bool = False) -> Host:
        """The fewest ``used`` links from one of ``starts`` to each place, or inf."""
        used = self.share > 0 if used is None else used
        ends = (self.tail[used], self.head[used])
        graph = sparse.csr_matrix(
            (np.ones(len(ends[0])), ends[:: -1 if backward else 1]), shape=(self.places,) * 2
        )
        return np.asarray(csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True))

    def upstream(self, places: Host) -> Host:
        """(sources + links,): whose clock can affect any of the places."""
        leads = np.isfinite(self.hops(places, backward=True))
        return np.append(leads[self.home] & ~self.fresh, leads[self.head] & self.loaded.any(1))
