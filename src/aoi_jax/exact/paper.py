"""The paper's line, at every node at once."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, Host
from aoi_jax.exact import hypoexponential, walkers
from aoi_jax.exact.common import LAW, MEANS, Method

PAPER = Method(
    "the paper's closed forms",
    "Yates, arXiv:1803.07993",
    (*MEANS, "age_variance", "version_age", *LAW),
)
MAX_WALK = 100_000  # nodes; the work grows with their square
MAX_TERMS = 20_000_000  # rates times nodes asked for times thresholds; a quantile counts eight


def values(metric: str, rates: Array, positions: Host, points: Array) -> Array:
    """A metric after the clocks at ``positions`` of the rates; position 0 is the source."""
    if metric in ("age", "age_variance"):
        return theorem_2(rates, 1 if metric == "age" else 2)[positions]
    if metric == "version_age":  # the versions that are made while the last one crosses the nodes
        return (rates[0] * theorem_2(rates, 1) - 1)[positions] * (positions > 0)
    if metric in LAW:
        if (
            len(rates) * len(positions) * len(points) * (8 if metric == "quantile" else 1)
            > MAX_TERMS
        ):
            raise ValueError(
                f"{len(points):,} points at {len(positions):,} of {len(rates) - 1:,} nodes are "
                "past the limit. Ask for fewer points, or for one node, as in node=-1."
            )
        return cast(
            Array, differentiable(functools.partial(_law, metric, positions), rates, points)
        )
    checks.count(f"the number of nodes in exact.{metric}", len(rates) - 1, 1, MAX_WALK)
    return differentiable(functools.partial(_walk, metric), rates)[positions]


def theorem_2(rates: Array, order: int) -> Array:
    """The age is a sum of independent exponentials, so their means and variances add."""
    if isinstance(rates, np.ndarray):
        return np.cumsum(rates**-order)
    return differentiable(lambda rates: jnp.cumsum(rates**-order), rates)


def _walk(metric: str, rates: jax.Array) -> jax.Array:
    flow, delay = walkers.throughput_and_delay(rates)
    flow = jnp.append(rates[0], flow)
    delay = jnp.append(0 * rates[0], delay)
    return {"throughput": flow, "delay": delay, "peak_age": delay + 1 / flow}[metric]


@functools.partial(jax.jit, static_argnums=0)
def _law(metric: str, positions: jax.Array, rates: jax.Array, points: jax.Array) -> jax.Array:
    """One position and point at a time."""
    function: Callable[..., jax.Array] = (
        hypoexponential.tail if metric == "violation" else hypoexponential.quantile
    )
    valid = checks.is_time(points) if metric == "violation" else checks.is_level(points)

    def entry(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        return function(rates, jnp.arange(len(rates)) <= pair[0], pair[1])

    pairs = (
        jnp.repeat(positions, len(points)),
        jnp.tile(checks.guarded(points, valid), len(positions)),
    )
    return jnp.reshape(jax.lax.map(jax.checkpoint(entry), pairs), (len(positions), len(points)))
