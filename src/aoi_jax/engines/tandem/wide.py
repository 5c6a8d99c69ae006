"""A node's passage in the form for accelerators, which takes all cells at once where it can.

Only the time at which the server is free runs from cell to cell, and at a node that preempts not
even that. Given it, each cell's step stands alone, and the gaps in what is sent are filled after.
"""

import jax
import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import scans
from aoi_jax._jax.tracing import row, tree_map
from aoi_jax.engines.tandem.node import Node, Passage


def cross(passage: Passage, nodes: Node) -> Node:
    """The same as ``node.cross``."""
    cells = len(passage.clocks.draw)
    nothing = tree_map(lambda field: jnp.full_like(field, -jnp.inf), nodes.sent)

    def next_free(free: Array, cell: Array) -> tuple[Array, Array]:
        after = passage.step(nodes._replace(free=free), cell).free
        return after, after

    free = None if nodes.free is None else passage.arrivals.delay
    if passage.rule.waits:
        order = jnp.arange(cells, dtype=jnp.int32)
        later = jax.lax.scan(next_free, nodes.free, order, unroll=scans.UNROLLED)[1]
        free = jnp.concatenate([nodes.free[None], later])

    def alone(cell: Array) -> Node:
        return passage.step(Node(nothing, row(free, cell), nodes.served), cell)

    after = scans.of_all_cells(alone, cells)
    sent = scans.filled(nodes.sent, after.sent, after.sent.stamp > -jnp.inf)
    served = tree_map(
        lambda first, rest: jnp.concatenate([first[None], rest]), nodes.served, after.served
    )
    return Node(sent, free, served)
