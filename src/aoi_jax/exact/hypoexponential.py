"""The law of a sum of independent exponentials, which is the law of the age.

Partial fractions fail for close rates, and matrix exponentials for many or stiff ones. Here the
Laplace transform is inverted along a hyperbola through its saddle point. The integrand is largest
at the saddle and does not cancel, so the smaller of the two tails keeps its relative accuracy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

# The integrand decays along rays that lean up to 45 degrees from the vertical. Leaning half of that
# leaves a strip of pi/8 each side, and the trapezoid rule then errs by exp(-2 pi (pi/8) / step).
_LEAN = np.pi / 8
_STEP = 1 / 16
_U = (np.arange(104) + 0.5) * _STEP
_CONTOUR = np.sin(_LEAN) * (np.cosh(_U) - 1) + 1j * np.cos(_LEAN) * np.sinh(_U)
_TANGENT = np.sin(_LEAN) * np.sinh(_U) + 1j * np.cos(_LEAN) * np.cosh(_U)


def tail(rates: Array, used: Array, time: Array) -> Array:
    """P(sum > time), for the rates where ``used`` is true."""
    start = time == 0
    mean = jnp.sum(used / rates)
    time = jnp.where(start, mean, jnp.minimum(time, 2000 * mean))  # the tail underflows by then
    upper = time > mean
    log = _log_tail(rates * time, used, upper)
    return jnp.where(start, 1 + 0 * log, jnp.where(upper, jnp.exp(log), -jnp.expm1(log)))


def quantile(rates: Array, used: Array, probability: Array) -> Array:
    """The time that the sum stays below with the given probability."""
    upper = probability > 0.5
    target = jnp.where(upper, jnp.log1p(-probability), jnp.log(probability))

    def miss(log_time: Array) -> Array:
        time = jnp.exp(log_time)
        above_mean = time > jnp.sum(used / rates)
        log = _log_tail(rates * time, used, above_mean)
        other = jnp.log1p(-jnp.exp(jnp.where(above_mean == upper, -1, log)))
        return jnp.where(above_mean == upper, log, other) - target

    def newton(function: Callable[[Array], Array], guess: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            value, slope = jax.jvp(function, (state[0],), (jnp.ones(()),))
            change = jnp.clip(value / slope, -50, 50)
            change = jnp.where(upper, jnp.maximum(change, -1), change)
            return state[0] - change, jnp.abs(change), state[2] + 1

        root, change, _ = jax.lax.while_loop(
            lambda state: (state[1] > 1e-9) & (state[2] < 100),
            step,
            (guess, jnp.array(jnp.inf), jnp.array(0)),
        )
        return jnp.where(change <= 1e-9, root, jnp.nan)  # a step of 1e-9 leaves an error of 1e-18

    guess = stop_gradient(jnp.log(jnp.sum(used / rates)))
    return jnp.exp(jax.lax.custom_root(miss, guess, newton, lambda g, y: y / g(jnp.ones(()))))


def _log_tail(rates: Array, used: Array, upper: Array) -> Array:
    """The logarithm of P(sum > 1) if ``upper``, and of P(sum <= 1) otherwise."""
    # The integral does not depend on the contour, so the contour needs no derivative.
    frozen = stop_gradient(rates)
    saddle, gaps = _saddle(frozen, used, upper)
    width = (jnp.sum(used / gaps**2) + 1 / saddle**2) ** -0.5
    gaps = gaps + (rates - frozen)
    shift = width * _CONTOUR
    factors = 1 - jnp.where(used, 1 / gaps, 0)[:, None] * shift[None]
    modulus = jnp.log(factors.real**2 + factors.imag**2).sum(0) / 2
    phase = jnp.arctan2(factors.imag, factors.real).sum(0)
    integrand = jnp.exp(-modulus - 1j * phase - shift) / (1 + shift / saddle) * _TANGENT
    height = jnp.sum(jnp.where(used, jnp.log(rates / gaps), 0)) - saddle
    return height + jnp.log(integrand.imag.sum() * _STEP / np.pi * width / jnp.abs(saddle))


def _saddle(rates: Array, used: Array, upper: Array) -> tuple[Array, Array]:
    """The saddle s, right of 0 for the upper tail and left of it otherwise; and each rate - s."""
    slowest = jnp.min(jnp.where(used, rates, jnp.inf))
    # A fused multiply-add can leave the slowest rate a rounding error below itself.
    excess = jnp.maximum(rates - slowest, 0)

    def at(z: Array) -> tuple[Array, Array]:
        saddle = jnp.where(upper, slowest * jax.nn.sigmoid(z), -jnp.exp(-z))
        gaps = jnp.where(upper, excess + slowest * jax.nn.sigmoid(-z), rates - saddle)
        return saddle, jnp.where(used, gaps, 1)

    def halve(step: Array, z: Array) -> Array:
        saddle, gaps = at(z)
        return z - jnp.sign(jnp.sum(used / gaps) - 1 / saddle - 1) * 128 / 2.0**step

    return at(jax.lax.fori_loop(0, 32, halve, jnp.zeros(())))
