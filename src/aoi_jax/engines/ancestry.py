"""Gives each entry a few controls of its own: sums over the draws between the sources and it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Array, Host, add_at, sparse_product, xp

_GROUPS_A_CONTROL = 16  # with so many, the noise of the coefficients adds 6% to the variance
_MOST_TERMS = 2**20  # in the sums of all entries; past it, far draws are left out


class Ancestry(NamedTuple):
    """Matrices (entries, entries): how much the draws bound for one entry weigh on another."""

    hops: list[sparse.csr_array]  # by their distance: 0, 1, and more
    sensed: Host  # the entries that a sensor feeds
    place: Host  # of each entry
    used: Host  # (entries, inlets of each): the inlets that any clock feeds

    @classmethod
    def of(cls, tails: Host, heads: Host, sensed: Host, place: Host, used: Host) -> "Ancestry":
        """From the entries at the two ends of each hop. Hops that merge share the weight."""
        size = len(sensed)
        graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (size, size))
        starts = np.flatnonzero(sensed | ~np.isin(np.arange(size), heads))
        depth = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
        onward = depth[tails] < depth[heads]
        tails = tails[onward]
        heads = heads[onward]
        shares = 1 / np.bincount(heads, minlength=size)[heads]
        one_hop = sparse.csr_array((shares, (heads, tails)), (size, size))
        # Each round doubles the distance that the sum of the powers reaches.
        power = one_hop
        beyond = one_hop
        while power.nnz and beyond.nnz < _MOST_TERMS / 4:
            beyond = beyond + power @ beyond
            power = power @ power
        return cls(
            [sparse.eye_array(size, format="csr"), one_hop, beyond - one_hop], sensed, place, used
        )

    def controls(self, inlets: Array, detail: int) -> Array:
        """(rows, entries or 1, controls, groups), from (rows, inlets, kinds, groups)."""
        rows, _, kinds, groups = inlets.shape
        entries, entry_inlets = self.used.shape
        if self.used.sum() * kinds * _GROUPS_A_CONTROL <= groups:  # then all entries can use all
            return inlets[:, np.flatnonzero(self.used)].reshape(rows, 1, -1, groups)
        inlets = xp.moveaxis(
            inlets.reshape(rows, entries, entry_inlets, kinds, groups).sum(2), 1, 0
        )
        sensed = self.sensed[:, None, None, None]
        of_sources = (inlets * sensed)[:, :, :2]
        of_links = inlets * ~sensed
        whole = sum(self.hops[1:], self.hops[0])
        bands = [*self.hops[: detail - 1], sum(self.hops[detail:], self.hops[detail - 1])]
        sources = sparse_product(whole, of_sources)
        parts = [sources, *(sparse_product(band, of_links) for band in bands if band.nnz)]
        if len(np.unique(self.place)) < len(self.place):
            # Other sources matter by how much they send, and by how long they hold the servers.
            plain = xp.concatenate([sources[:, :, :1], of_links[:, :, :1]], 2)
            parts.append(add_at(self.place.max() + 1, self.place, plain)[self.place] - plain)
        return xp.moveaxis(xp.concatenate(parts, 2), 0, 1)
