"""The public functions of ``aoi_jax.exact``: checks, limits and units."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.exact import hypoexponential, walkers
from aoi_jax.model import checks
from aoi_jax.model.line import Line, all_rates, require_papers

MAX_WALK = 100_000  # nodes; the work grows with their square
MAX_TERMS = 20_000_000  # rates times nodes asked for times thresholds; a quantile counts eight


def age(line: Line) -> Array:
    """The mean age at each node's output: 1/lambda + 1/mu_1 + ... + 1/mu_i (Theorem 2).

    >>> age(Line(1.0, [1.0, 0.5, 0.25]))
    array([2., 4., 8.])
    """
    return _cumulant(require_papers(line, "exact.age"), 1)


def age_variance(line: Line) -> Array:
    """The variance of the age at each node's output."""
    return _cumulant(require_papers(line, "exact.age_variance"), 2)


def throughput(line: Line) -> Array:
    """The updates that leave each node per unit time."""
    return _walk(line, "exact.throughput")[0]


def delay(line: Line) -> Array:
    """The mean time since generation of the updates that leave each node."""
    return _walk(line, "exact.delay")[1]


def peak_age(line: Line) -> Array:
    """The mean age just before a delivery: the last delay, plus the time since that delivery."""
    flow, latency = _walk(line, "exact.peak_age")
    return latency + 1 / flow


def violation(line: Line, thresholds: Any, *, node: int | None = None) -> Array:
    """P(age > threshold), of shape (nodes, thresholds), or (thresholds,) for one ``node``."""
    line = require_papers(line, "exact.violation")
    thresholds = checks.times("thresholds", thresholds)
    return _by_node(_tails, line, thresholds, node, cost=1)


def quantile(line: Line, probabilities: Any, *, node: int | None = None) -> Array:
    """Quantiles of the age: (nodes, probabilities), or (probabilities,) for one ``node``."""
    line = require_papers(line, "exact.quantile")
    probabilities = checks.vector("probabilities", probabilities)
    checks.require("probabilities", probabilities, _is_probability, "between 0 and 1, exclusive")
    return _by_node(_quantiles, line, probabilities, node, cost=8)


def _is_probability(values: Array) -> Array:
    return (values > 0) & (values < 1)


def _guarded(rates: Array) -> Array:
    """All NaN if any rate is bad. A product, unlike a choice, spoils the derivative too."""
    return rates * namespace(rates).where(checks.is_positive(rates).all(), 1.0, np.nan)


def _cumulant(line: Line, order: int) -> Array:
    """The age is a sum of independent exponentials, so their means and variances add."""
    rates = _guarded(all_rates(line))
    if isinstance(rates, np.ndarray):
        return np.cumsum(rates**-order)[1:]
    return differentiable(lambda rates: jnp.cumsum(rates**-order)[1:], rates)


def _walk(line: Line, user: str) -> tuple[Array, Array]:
    line = require_papers(line, user)
    checks.count(f"the number of nodes in {user}", line.nodes, 1, MAX_WALK)
    return differentiable(walkers.throughput_and_delay, _guarded(all_rates(line)))


def _by_node(
    function: Callable[..., Array], line: Line, points: Array, node: int | None, cost: int
) -> Array:
    rates, nodes = _guarded(all_rates(line)), np.arange(line.nodes)
    if node is not None:
        nodes = nodes[checks.node_index(node, line.nodes), None]
    if len(rates) * len(nodes) * len(points) * cost > MAX_TERMS:
        raise ValueError(
            f"{len(points):,} points at {len(nodes):,} of {line.nodes:,} nodes are past the limit. "
            "Ask for fewer points, or for one node, as in node=-1."
        )
    table = differentiable(lambda *args: function(*args, nodes), rates, points)
    return table if node is None else table[0]


def _grid(function: Callable[..., Array], rates: Array, points: Array, nodes: Array) -> Array:
    """``function(rates, used, point)`` for each node and point, one at a time."""

    def entry(pair: tuple[Array, Array]) -> Array:
        return function(rates, jnp.arange(len(rates)) <= pair[0] + 1, pair[1])

    pairs = (jnp.repeat(nodes, len(points)), jnp.tile(points, len(nodes)))
    return jax.lax.map(jax.checkpoint(entry), pairs).reshape(len(nodes), len(points))


@jax.jit
def _tails(rates: Array, thresholds: Array, nodes: Array) -> Array:
    thresholds = thresholds * jnp.where(checks.is_time(thresholds), 1, jnp.nan)
    return _grid(hypoexponential.tail, rates, thresholds, nodes)


@jax.jit
def _quantiles(rates: Array, probabilities: Array, nodes: Array) -> Array:
    probabilities = probabilities * jnp.where(_is_probability(probabilities), 1, jnp.nan)
    return _grid(hypoexponential.quantile, rates, probabilities, nodes)
