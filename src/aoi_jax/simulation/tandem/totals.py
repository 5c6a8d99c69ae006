"""What a stream of departures adds to the sums that the metrics are made of."""

import jax.numpy as jnp

from aoi_jax._jax.tracing import Array
from aoi_jax.simulation.tandem.stream import Stream, where_set

# Rows of the totals. SQUARE is there only with the variance; one row a threshold comes last.
AREA, DELIVERIES, DELAY, SQUARE = range(4)


def rows(variance: bool, thresholds: int) -> int:
    """The number of totals for each node."""
    return SQUARE + variance + thresholds


def measure(
    departures: Stream, opens: Array, closes: Array, thresholds: Array, variance: bool
) -> Array:
    """Totals (rows, paths) over the window, from the departures of a node.

    Each tooth of the sawtooth is clipped to the window, so the open ones at both ends count.
    """
    opens, closes = opens[None], closes[None]
    time = departures.stamp + departures.delay
    inside = jnp.minimum(jnp.maximum(time, opens), closes)
    width = inside[1:] - inside[:-1]
    low = jnp.maximum(departures.delay[:-1], opens - departures.stamp[:-1])  # age as a tooth starts
    counted = where_set(
        departures.new, ((time[1:] > opens) & (time[1:] <= closes)).astype(width.dtype)
    )
    terms = [width * (low + width / 2), counted, counted * departures.delay[1:]]
    if variance:
        terms.append(width * (low * (low + width) + width * width / 3))
    totals = jnp.stack([_sum_slots(term) for term in terms])
    if len(thresholds):
        above = (low + width)[:, None] - thresholds[None]
        totals = jnp.concatenate([totals, _sum_slots(jnp.clip(above, 0, width[:, None]))])
    return totals


def _sum_slots(terms: Array) -> Array:
    # XLA fuses written-out additions with their terms; a reduction it does not.
    while len(terms) > 1:
        terms = terms[: len(terms) // 2] + terms[len(terms) // 2 :]
    return terms[0]
