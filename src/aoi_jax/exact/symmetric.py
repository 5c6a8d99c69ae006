"""Symmetric gossip, on a complete graph or a ring, where only the size of a set matters.

The least age among j neighbours falls to 0 when the source tells one of them, and to the least
among j + 1 when a link from outside ticks. So a single place has the age of the first place of a
chain, whose place j hears from the source and from place j + 1.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.tracing import Array, Host
from aoi_jax.exact.common import LAW, Method
from aoi_jax.shs import phase_type
from aoi_jax.shs.linear import System
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.network import Network

SYMMETRIC = Method(
    "symmetric gossip", "Yates, ISIT 2021", ("age", "age_variance", "version_age", *LAW)
)
_LEAST_NODES = 8  # a smaller network is left to the general recursion, which has derivatives


def chain(net: Network) -> tuple[Host, Host] | None:
    """For each size of a set: the rates at which it hears from the source, and from outside."""
    wiring = net.wiring
    nodes = wiring.places - 1
    links = wiring.tail != wiring.home[0]
    plain = wiring.polls.all() and not wiring.burst.any() and (wiring.share > 0).all()
    if not plain or net.source_count > 1 or nodes < _LEAST_NODES or not wiring.carries.all():
        return None
    if set(net.distributions) != {Exponential()} or (wiring.head == wiring.home[0]).any():
        return None
    speeds = np.asarray(net.service_rates * (1 - net.losses))
    others = np.flatnonzero(np.arange(wiring.places) != wiring.home[0])
    direct = np.bincount(wiring.head[~links], speeds[~links], wiring.places)[others]
    ends = (np.searchsorted(others, end[links]) for end in (wiring.tail, wiring.head))
    matrix = sparse.csr_matrix((speeds[links], tuple(ends)), (nodes, nodes))
    if (
        not (matrix.nnz and _all_alike(direct) and _all_alike(matrix.data))
        or matrix.diagonal().any()
    ):
        return None
    size = np.arange(1, nodes + 1)
    if matrix.nnz == nodes * (nodes - 1):
        return size * direct[0], size * (nodes - size) * matrix.data[0]
    senders = matrix.getnnz(0)
    is_ring = ((matrix + matrix.T).getnnz(0) == 2).all() and (senders == senders[0]).all()
    if is_ring and csgraph.connected_components(matrix, connection="strong")[0] == 1:
        return size * direct[0], (size < nodes) * senders[0] * matrix.data[0]
    return None


def _all_alike(rates: Host) -> bool:
    return bool(rates.min() > 0 and np.ptp(rates) <= 1e-13 * rates.max())


def value(metric: str, made: float, rates: tuple[Host, Host], points: Array) -> Array:
    """A metric at any place but the source's, which makes updates at the rate ``made``."""
    direct, outside = rates
    leaving = direct + outside
    reached = np.cumprod(np.append(1, outside / leaving)[:-1])  # the chance that the set grows so
    elapsed = np.cumsum(1 / leaving)
    crossing = reached @ (1 / leaving)
    if metric not in LAW:
        variance = 2 * reached @ (elapsed / leaving) - crossing**2 + made**-2
        found = {"age": crossing + 1 / made, "age_variance": variance}
        return np.asarray(made * crossing if metric == "version_age" else found[metric])

    # The age is the time to go back along the chain, and then to the source's last update.
    size = len(direct)
    rows = np.arange(size)
    timed = made < np.inf

    def law(points: jax.Array) -> jax.Array:
        terms = (
            np.append(leaving, made if timed else 1),
            np.append(rows[:-1], rows),
            np.append(rows[1:], np.full(size, size)),
            np.append(outside[:-1], direct * timed),
        )
        system = System._make(map(jnp.asarray, terms))
        start = np.append(np.ones(size), timed)
        mean = jnp.array([crossing + 1 / made])
        whole = phase_type.Law(system, start, np.eye(1, size + 1), mean)
        found = phase_type.evaluate(
            whole, np.ones(size + 1), points, quantiles=metric == "quantile"
        )
        return found[0]

    return cast(Array, in_float64(law, points, refusal="This law has no derivative by its ages."))
