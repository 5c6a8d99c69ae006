"""What a stream of departures adds to the sums that the metrics are made of."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.tracing import loop
from aoi_jax.engines.clocks import PENALTY_DRAW
from aoi_jax.engines.tandem.hops import TILE
from aoi_jax.engines.tandem.stream import Stream, where_set
from aoi_jax.engines.totals import Wanted, penalty_area
from aoi_jax.model.distributions import Uniforms


def measure(
    departures: Stream,
    window: tuple[Array, Array],
    wanted: Wanted,
    thresholds: Array,
    unit: Array,
    uniform: Uniforms,
) -> Array:
    """Totals (rows, paths) over the window, from the departures of a node.

    Each tooth of the sawtooth is clipped to the window, so the open ones at both ends count.
    """
    opens, closes = (edge[None] for edge in window)
    time = departures.stamp + departures.delay
    inside = jnp.minimum(jnp.maximum(time, opens), closes)
    width = inside[1:] - inside[:-1]
    low = jnp.maximum(departures.delay[:-1], opens - departures.stamp[:-1])  # age as a tooth starts
    counted = where_set(
        departures.new, ((time[1:] > opens) & (time[1:] <= closes)).astype(width.dtype)
    )
    terms = [width * (low + width / 2), counted, counted * departures.delay[1:]]
    if wanted.variance:
        terms.append(width * (low * (low + width) + width * width / 3))
    if wanted.penalty:
        area = penalty_area(
            wanted.penalty, low * unit[None], width * unit[None], uniform(PENALTY_DRAW)
        )
        terms.append((area / unit[None]).astype(width.dtype))
    totals = jnp.stack([sum_slots(term) for term in terms])
    if len(thresholds):
        totals = jnp.concatenate([totals, _time_above(thresholds, low + width, width)])
    return totals


def by_stretch(
    between: Callable[[Array, Array], Array], edges: Array, span: tuple[Array, Array]
) -> Array:
    """The sums ``between`` each two neighbouring edges, for a tile whose times lie in ``span``.

    A tile touches few stretches, so each path goes through its own alone.
    """
    stretches = len(edges) - 1
    if stretches == 1:
        return between(edges[0], edges[1])[None]
    first, last = ((edges[1:-1] <= time[None]).sum(0) for time in span)

    paths = jnp.arange(len(first))

    def add(turn: Array, sums: Array) -> Array:
        own = first + turn
        opens, closes = (edges.at[index, paths].get(mode="clip") for index in (own, own + 1))
        return sums.at[own, :, paths].set(between(opens, closes).T, mode="drop")

    like = jax.eval_shape(between, edges[0], edges[1])
    return loop(0, (last - first).max() + 1, add, jnp.zeros((stretches, *like.shape), like.dtype))


def _time_above(thresholds: Array, tops: Array, widths: Array) -> Array:
    def add(total: Array, tooth: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jnp.clip(tooth[0][None] - thresholds, 0, tooth[1][None]), None

    if len(tops) > TILE:
        return jnp.clip(tops[:, None] - thresholds[None], 0, widths[:, None]).sum(0)
    # On a CPU, a loop over the slots is several times as fast as a sum over them.
    return jax.lax.scan(add, jnp.zeros_like(thresholds), (tops, widths))[0]


def sum_slots(terms: Array) -> Array:
    """The sum over the first axis, whose length is a power of two."""
    if len(terms) > TILE:
        return terms.sum(0)
    # On a CPU, XLA fuses written-out additions with their terms; a reduction it does not.
    while len(terms) > 1:
        terms = terms[: len(terms) // 2] + terms[len(terms) // 2 :]
    return terms[0]
