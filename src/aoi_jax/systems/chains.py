"""Where a chain of states ends up."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.tracing import Host


def closed_classes(tails: Host, heads: Host, states: int, start: int | None = None) -> list[Host]:
    """The sets of states that no jump leaves; with a ``start``, only those that it leads to."""
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (states, states))
    label = csgraph.connected_components(graph, connection="strong")[1]
    reached = np.arange(states)
    if start is not None:
        reached = np.sort(csgraph.breadth_first_order(graph, start, return_predecessors=False))
    kept = reached[~np.isin(label[reached], label[tails][label[tails] != label[heads]])]
    kept = kept[np.argsort(label[kept], kind="stable")]
    return np.split(kept, np.flatnonzero(np.diff(label[kept])) + 1)
