"""Integrals over the clocks' laws, and roots, with exact derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax.tracing import Host, is_traced, loop, xp
from aoi_jax.systems.distributions import Gamma
from aoi_jax.systems.distributions.base import Standard

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TIE = 1e-11


def laplace(shape: Standard, s: Array) -> tuple[Array, Array]:
    """E[exp(-s X)] and E[X exp(-s X)]."""
    value, slope = jax.jvp(shape.laplace, (s,), (jnp.ones_like(s),))
    return value, -slope


def root(function: Callable[[Array], Array], most: Array) -> Array:
    """The one root in (0, ``most``] of a function that is positive before it, and not after."""

    def bisect(function: Callable[[Array], Array], start: Array) -> Array:
        return loop(
            1, 72, lambda k, at: at + jnp.where(function(at) > 0, start, -start) / 2.0**k, start
        )

    found: Array = jax.lax.custom_root(
        function,
        jax.lax.stop_gradient(most) * 0.51,
        bisect,
        lambda slope, y: y / slope(jnp.ones_like(y)),
    )
    return found


def race(service: Standard, gaps: Standard, scale: Array) -> tuple[Array, Array, Array]:
    """P(S <= Y), E[S; S <= Y] and E[min(S, Y)], for S of mean ``scale`` and Y of mean 1.

    Both laws are smooth between the points of their quadratures, so those bound the panels.
    """
    edges = jnp.sort(jnp.concatenate([_edges(gaps), _edges(service) * scale]))
    logs = jnp.log(edges)
    half = (logs[1:] - logs[:-1])[:, None] / 2
    x = jnp.exp(logs[:-1, None] + half * (1 + _NODES[None])).ravel()
    dx = (half * _WEIGHTS[None]).ravel() * x

    def done(time: Array) -> Array:
        return service.cdf(time / scale)

    def mean(shape: Standard, unit: Any, function: Callable[[Array], Array]) -> Array:
        if not shape.continuous:
            points, weights = shape.quadrature()
            return jnp.sum(weights * function(jnp.maximum(points * unit, 1e-300)))
        density = jax.jvp(lambda time: shape.cdf(time / unit), (x,), (jnp.ones_like(x),))[1]
        return jnp.sum(density * function(x) * dx)

    shorter = edges[0] + jnp.sum((1 - done(x)) * (1 - gaps.cdf(x)) * dx)
    winning_time = mean(service, scale, lambda s: s * (1 - gaps.cdf(s * (1 - _TIE))))
    if gaps.continuous and not service.continuous:
        return mean(service, scale, lambda s: 1 - gaps.cdf(s)), winning_time, shorter
    return mean(gaps, 1.0, lambda y: done(y * (1 + _TIE))), winning_time, shorter


def _edges(shape: Standard) -> Array | Host:
    if isinstance(shape, Gamma) and is_traced(shape.shape):  # JAX has no gamma quantiles
        spread = jnp.sqrt(jax.scipy.special.polygamma(1, jax.lax.stop_gradient(shape.shape)))
        logs = jnp.append(spread * np.linspace(-40, 12, 400), np.linspace(-30, 12, 160))
        return jnp.exp(jnp.clip(logs, -300, 12))
    points = xp.clip(shape.quadrature()[0], 1e-150, 1e150)
    return points if is_traced(points) else np.unique(points)
