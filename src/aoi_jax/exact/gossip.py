"""Gossip: the recursion over sets of places, for exponential poll links.

The least age in a set falls to the least in a larger one when a link from outside ticks, and to
zero when a source in it makes an update. Only the sets that grow from a single place are visited.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, add_at, set_row
from aoi_jax.exact.common import LAW, Method
from aoi_jax.shs import phase_type
from aoi_jax.shs.linear import System
from aoi_jax.shs.scope import Scope
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.graph import Graph
from aoi_jax.systems.network import Network

SUBSETS = Method(
    "gossip, by subsets", "Yates, ISIT 2021", ("age", "age_variance", "version_age", *LAW)
)
MAX_CELLS = 2**25  # sets times places
MAX_LAW = 4_000_000  # the same, for tails and quantiles
_WIDEST = 4096


class Sets(NamedTuple):
    """Sets in steps, of which each needs only earlier ones. Set 0 pads, and stands for age zero."""

    places: Host  # those that are not always fresh
    holds: Host  # (steps, width, places)
    grown: Host  # the set with each place added, or 0 if no link leads in from there
    singles: Host  # the set of each place that was asked for


def serves(net: Network, part: Scope) -> bool:
    """Whether the part is all exponential poll links and Poisson or always-fresh sources."""
    wiring = net.wiring
    clocks = [*part.sensors[~wiring.fresh[part.sensors]], *(part.links + net.source_count)]
    polls = bool((wiring.polls & (wiring.burst == 0))[part.links].all())
    return polls and all(net.distributions[clock] == Exponential() for clock in clocks)


@functools.lru_cache(maxsize=4)
def sets(static: Graph, column: int, asked: tuple[int, ...], most: int = MAX_CELLS) -> Sets:
    """The sets that grow from the places ``asked``."""
    wiring = static.wiring
    used = wiring.loaded[:, column] & ~wiring.always_fresh[wiring.head, column]
    leads = np.isfinite(wiring.hops(np.array(asked), used, backward=True))
    places = np.flatnonzero(leads & ~wiring.always_fresh[:, column])
    size = len(places)
    inner = used & np.isin(wiring.tail, places) & np.isin(wiring.head, places)
    too_many = ValueError(
        f"gossip among {size:,} places needs too many sets of them: the sets times the places must "
        f"not pass the size limit of {most:,}. Ask for one node, or use simulate(line)."
    )
    senders = np.bincount(
        np.unique(np.stack([wiring.head[inner], wiring.tail[inner]]), axis=1)[0], minlength=1
    )
    if size**2 > most or 2.0 ** min(senders.max(), 99) * size > most:
        raise too_many
    feeds = np.zeros((size, size), np.float32)
    feeds[
        np.searchsorted(places, wiring.head[inner]), np.searchsorted(places, wiring.tail[inner])
    ] = 1
    words = -(-size // 64)
    single = np.packbits(np.eye(size, 64 * words, dtype=bool), axis=1).view(np.uint64)
    level = single[np.searchsorted(places, asked)]
    levels = []
    count = 0
    while len(level):
        count += len(level)
        holds = np.unpackbits(level.view(np.uint8), axis=1, count=size).astype(bool)
        rows, added = np.nonzero((holds.astype(np.float32) @ feeds > 0) & ~holds)
        larger = level[rows] | single[added]
        keys = larger[:, 0] if words == 1 else larger.view(f"V{8 * words}")[:, 0]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        if (count + len(first)) * size > most:
            raise too_many
        grown = np.full(holds.shape, -1, np.int32)
        grown[rows, added] = inverse
        levels.append((holds, grown))
        level = larger[first]

    width = int(np.clip(count // len(levels) // 4, 1, _WIDEST))
    blank = (np.zeros((width, size), bool), np.zeros((width, size), np.int32))
    parts = [blank]
    start = width
    before = 0
    for holds, grown in reversed(levels):
        padding = ((0, -len(holds) % width), (0, 0))
        parts.append(
            (np.pad(holds, padding), np.pad(np.where(grown < 0, 0, grown + before), padding))
        )
        before = start
        start = start + len(parts[-1][0])
    members, larger = (
        np.concatenate(column).reshape(-1, width, size) for column in zip(*parts, strict=True)
    )
    return Sets(places, members, larger, before + np.arange(len(asked)))


def values(
    net: Network, column: int, found: Sets, metric: str, rates: Array, losses: Array, points: Array
) -> Array:
    """A metric at the places that the sets grow from."""
    wiring = net.wiring
    size = len(found.places)
    index = np.full(wiring.places, size)  # an always-fresh tail zeroes the age, as a source does
    index[found.places] = np.arange(size)
    links = np.flatnonzero(wiring.loaded[:, column] & (index[wiring.head] < size))
    speeds = rates[net.source_count + links] * (1 - losses[links])
    inflow = add_at(
        size * (size + 1),
        index[wiring.head[links]] * (size + 1) + index[wiring.tail[links]],
        speeds,
    )
    inflow = inflow.reshape(size, size + 1)
    sensors = np.flatnonzero((wiring.column == column) & ~wiring.fresh)
    made = add_at(size + 1, index[wiring.home[sensors]], rates[sensors])
    matrix = inflow[:, :size]
    zeroing = inflow[:, size] + made[:size]
    first, second, versions = _moments(found.holds, found.grown, matrix, zeroing, made)[
        found.singles
    ].T
    if metric not in LAW:
        return cast(
            Array,
            {"age": first, "age_variance": second - first**2, "version_age": versions}[metric],
        )

    checks.count("the sets times the places, for the law of the age,", found.holds.size, 1, MAX_LAW)
    holds, grown = (jnp.asarray(a).reshape(-1, size) for a in (found.holds, found.grown))
    rows, added = np.nonzero(found.grown.reshape(-1, size))
    weights = (holds @ matrix)[rows, added]
    leaving = add_at(len(holds), rows, weights) + holds @ zeroing
    system = System(leaving, rows, grown[rows, added], weights)  # type: ignore[arg-type]
    readout = (found.singles[:, None] == np.arange(len(holds))) * 1.0
    law = phase_type.Law(system, holds.any(1) * 1.0, readout, first)
    return phase_type.evaluate(law, np.ones(len(holds)), points, quantiles=metric == "quantile")


@jax.jit
def _moments(holds: Array, grown: Array, matrix: Array, zeroing: Array, made: Array) -> jax.Array:
    """(sets, 3): the first two moments of the least age, and the mean of the least version age."""

    def step(known: jax.Array, item: tuple[Any, Any, Any]) -> tuple[jax.Array, None]:
        index, holds, grown = item
        weights = jnp.where(grown > 0, holds @ matrix, 0)
        total = weights.sum(1) + holds @ zeroing + ~holds.any(1)
        first, second, versions = (weights[..., None] * known[grown]).sum(1).T
        first = (1 + first) / total
        outside = ~holds @ made[:-1] + made[-1]  # the versions that are made elsewhere
        new = jnp.stack([first, (2 * first + second) / total, (outside + versions) / total], 1)
        return set_row(known, index * len(holds), new), None

    steps = (jnp.arange(len(holds)), holds, grown)
    return jax.lax.scan(
        jax.checkpoint(step), jnp.zeros((holds.shape[0] * holds.shape[1], 3)), steps
    )[0]
