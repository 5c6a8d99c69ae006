"""The mean of a function of the age, from the age's tail.

The tail is smooth but dear to evaluate, and the function cheap but perhaps not smooth. So the
logarithm of the tail is interpolated on a few panels, and the function is read on a fine grid.
"""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from aoi_jax import checks
from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, is_traced, loop, xp
from aoi_jax.arguments import Penalty
from aoi_jax.exact import choice, protocols
from aoi_jax.systems import penalties
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System

# The panels end at these quantiles, and then at these multiples of the tail's decay time past them.
_LEVELS = np.array(
    [1e-9, 1e-6, 1e-3, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999, 1 - 1e-6, 1 - 1e-9]
)
_FAR = np.array([10.0, 30, 70, 150, 300, 550])
_NODES = chebyshev.chebpts1(12)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_PIECES = 256  # of the fine grid in a panel; each is cut where the function jumps
_GAUSS, _WEIGHTS = legendre.leggauss(6)
_LEFT_OVER = 1e-6  # of the mean: what may be in doubt past the last panel, for the sum to settle
_TINIEST = 1e-300
_NO_MEAN = (
    "the penalty has no mean at {}: it grows about as fast as the tail of the age falls, or "
    "faster. Use one that grows more slowly."
)


def mean(system: System, entry: int, penalty: penalties.Checked) -> Array:
    """At one flat index."""
    entries = np.array([entry])

    def law(metric: str, points: Array) -> Array:
        return choice.evaluate(system, choice.routes(system, metric, entries), entries, points)[0]

    if isinstance(system, Protocol) and system.slotted:
        choice.routes(system, "violation", entries)
        return _in_slots(system, entry, penalty)
    near = law("quantile", _LEVELS)
    near = jax.lax.stop_gradient(near) if is_traced(near) else near
    decay = (near[-1] - near[-2]) / np.log((1 - _LEVELS[-2]) / (1 - _LEVELS[-1]))
    edges = xp.concatenate([xp.zeros(1, near.dtype), near, near[-1] + decay * _FAR])
    ages = edges[:-1, None] + xp.diff(edges)[:, None] * (_NODES[None] + 1) / 2
    tails = law("violation", xp.append(ages.ravel(), 0))
    total, doubt, size = differentiable(functools.partial(_integrals, penalty), edges, tails)
    settled = doubt <= _LEFT_OVER * size
    if is_traced(total):
        return checks.guarded(total, settled)
    if np.isnan(penalty.at(np.asarray(ages))).any():
        raise ValueError(penalties.NOT_A_NUMBER)
    if not (settled and np.isfinite(total)):
        raise ValueError(_NO_MEAN.format(system.entry_name(entry)))
    return cast(Array, total)


def _in_slots(protocol: Protocol, entry: int, penalty: penalties.Checked) -> Array:
    tail = np.fromiter(protocols.tail_in_slots(protocol, entry), float)
    chances = -np.diff(tail, prepend=1)
    values = np.where(
        chances > 1e-15 * np.append(1, tail[:-1]), penalty.at(np.arange(len(tail))), 0
    )
    if np.isnan(values).any():
        raise ValueError(penalties.NOT_A_NUMBER)
    terms = chances * values
    ends = tail[-1] == 0  # the age is bounded
    if not (np.isfinite(terms).all() and (ends or abs(terms[-1]) <= 1e-12 * np.abs(terms).sum())):
        raise ValueError(_NO_MEAN.format(protocol.entry_name(entry)))
    return np.asarray(terms.sum())


@functools.partial(jax.jit, static_argnums=0)
def _integrals(
    penalty: penalties.Checked, edges: jax.Array, tails: jax.Array
) -> tuple[jax.Array, ...]:
    """The mean, how much of it is in doubt, and the sum of the sizes of all parts."""

    def panel(low: jax.Array, high: jax.Array, tail: jax.Array) -> jax.Array:
        def at(place: jax.Array) -> jax.Array:
            return penalty(low + (high - low) * (place + 1) / 2)

        bounds = jnp.linspace(-1, 1, _PIECES + 1)
        cuts = jax.lax.stop_gradient(_largest_jumps(at, bounds[:-1], bounds[1:]))
        bounds = jnp.append(jnp.stack([bounds[:-1], cuts], 1), 1)
        halves = jnp.diff(bounds)[:, None] / 2
        places = (bounds[:-1, None] + halves * (_GAUSS[None] + 1)).ravel()
        weights = (halves * _WEIGHTS[None]).ravel()
        series = _FIT @ jnp.log(jnp.maximum(tail, _TINIEST))
        seen = tail.min() > _TINIEST

        def interpolated(place: jax.Array) -> jax.Array:
            return jnp.exp(
                jnp.cos(jnp.arccos(place)[:, None] * np.arange(len(_NODES))[None]) @ series
            )

        inside = jnp.clip(places, -1 + 1e-12, 1 - 1e-12)
        density = -jax.jvp(interpolated, (inside,), (jnp.ones_like(inside),))[1]
        terms: jax.Array = weights * density * jnp.where(seen & (high > low), at(inside), 0)
        return terms.reshape(4, -1).sum(1)  # by quarters

    parts = jax.vmap(panel)(edges[:-1], edges[1:], tails[:-1].reshape(-1, len(_NODES)))
    atom = (1 - tails[-1]) * jnp.where(tails[-1] < 1 - 1e-6, penalty(jnp.zeros(1))[0], 0)
    # Past the last panel the quarters go on falling by a ratio, which the last three give twice.
    last = parts[-1]
    falls = (jnp.abs(last[2:]) < jnp.abs(last[1:-1])).all() & (jnp.abs(last[-1]) > _TINIEST**0.5)
    ratios = jnp.where(falls, last[2:] / jnp.where(falls, last[1:-1], 1), 0)
    rests = last[-1] * ratios / (1 - ratios)
    doubt = jnp.abs(jnp.where(falls, rests[1] - rests[0], last.sum()))
    return parts.sum() + atom + rests[1], doubt, jnp.abs(parts).sum() + jnp.abs(atom)


def _largest_jumps(function: Penalty, low: jax.Array, high: jax.Array) -> jax.Array:
    """Where in each interval a function changes most abruptly."""

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low + high) / 2
        first, second = jnp.abs(jnp.diff(function(jnp.stack([low, middle, high])), axis=0))
        return jnp.where(first >= second, low, middle), jnp.where(first >= second, middle, high)

    return loop(0, 40, halve, (low, high))[0]
