"""Tails and quantiles of a phase-type law, from ``growth * u' = -(diagonal - W) u``.

The exponential is built from sums and products of numbers that are not negative, so a tiny tail
keeps its relative accuracy. A small system is squared up, whatever its stiffness. A large one is
followed jump by jump, and its tail is a Poisson mixture of what was seen.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, add_at, cond, loop, xp
from aoi_jax.shs.linear import System

Tail = Callable[[jax.Array], jax.Array]
DENSE = 512  # unknowns
MAX_FROZEN = 2048  # unknowns
_DOUBLINGS = 48
_TERMS = 22
_ROUND = 512  # jumps in a round, and rounds at most


class Law(NamedTuple):
    """The tail of output k is ``readout[k] @ u``."""

    system: System
    start: Array
    readout: Array  # (outputs, unknowns)
    means: Array  # (outputs,): where the search for a quantile starts


def evaluate(law: Law, growth: Host, points: Array, *, quantiles: bool) -> jax.Array:
    """(outputs, points): the tails at thresholds, or the quantiles at levels. NaN if too stiff."""
    size = len(growth)
    frozen = bool((growth == 0).any())
    if size > DENSE and not frozen:
        found: jax.Array = _by_jumps(law, growth, points, quantiles)
        return found
    checks.count("the number of unknowns, where some ages do not grow,", size, 1, MAX_FROZEN)
    system = law.system
    padded = max(16, 1 << (size - 1).bit_length())
    # Padding lets many models share one compilation.
    weights = add_at(padded**2, system.row * padded + system.column, system.weight).reshape(
        padded, -1
    )
    extra = (0, padded - size)
    matrix = weights - xp.diag(xp.pad(system.diagonal, extra))
    vectors = (
        np.pad(growth, extra, constant_values=1),
        xp.pad(law.start, extra),
        xp.pad(law.readout, ((0, 0), extra)),
    )
    found = _by_squaring(matrix, *vectors, law.means, points, quantiles, frozen)
    return found


def invert(tail: Tail, levels: jax.Array, guess: jax.Array) -> jax.Array:
    """The ages at which an elementwise ``tail`` falls to one less the levels."""

    def miss(log_age: jax.Array) -> jax.Array:
        return tail(jnp.exp(log_age)) / (1 - levels) - 1

    def bisect(function: Tail, start: jax.Array) -> jax.Array:
        def halve(step: jax.Array, at: jax.Array) -> jax.Array:
            return at + jnp.where(function(at) > 0, 1, -1) * 32 / 2.0**step

        return loop(0, 56, halve, start)

    start = jnp.broadcast_to(
        stop_gradient(jnp.log(guess)), jnp.broadcast_shapes(guess.shape, levels.shape)
    )
    root = jax.lax.custom_root(miss, start, bisect, lambda slope, y: y / slope(jnp.ones_like(y)))
    # Where an atom at zero holds the level, the search runs off the bottom.
    found = jnp.where(root < start - 63, 0, jnp.exp(root))
    return found * checks.where_valid(
        checks.is_level(levels) & jnp.isfinite(stop_gradient(miss(root)))
    )


def _answer(tail: Tail, means: jax.Array, points: jax.Array, quantiles: bool) -> jax.Array:
    if quantiles:
        return invert(tail, points[None], means[:, None])
    ages = jnp.broadcast_to(points[None], (len(means), len(points)))
    return tail(ages) * checks.where_valid(checks.is_time(ages))


@functools.partial(jax.jit, static_argnums=(6, 7))
def _by_squaring(
    matrix: jax.Array,
    growth: jax.Array,
    start: jax.Array,
    readout: jax.Array,
    means: jax.Array,
    points: jax.Array,
    quantiles: bool,
    frozen: bool,
) -> jax.Array:
    grows = growth > 0
    identity = jnp.eye(len(growth))
    if frozen:  # an age that does not grow takes no time: it is a mixture of those that do
        lift = jnp.linalg.solve(
            jnp.where(grows[:, None], identity, -matrix), identity * grows[None]
        )
        matrix = matrix @ lift * grows[:, None]
        readout = readout @ lift
    matrix = matrix / jnp.where(grows, growth, 1)[:, None]
    speed = stop_gradient(-jnp.diagonal(matrix).min())
    jump = identity + matrix / speed

    def series(vectors: jax.Array, span: Array | float) -> jax.Array:
        """``vectors`` times the exponential over less than one mean jump."""

        def term(total: jax.Array, order: jax.Array) -> tuple[jax.Array, None]:
            return vectors + total @ jump * (span / order), None

        return jax.lax.scan(term, vectors, jnp.arange(_TERMS, 0.0, -1))[0] * jnp.exp(-span)

    def square(power: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return cond(jnp.any(readout @ power > 0), lambda: power @ power, lambda: 0 * power), power

    powers = jax.lax.scan(square, series(identity, 1.0), length=_DOUBLINGS)[1]

    def tail(ages: jax.Array) -> jax.Array:
        jumps = jnp.minimum(ages * speed, 2.0**_DOUBLINGS - 1).reshape(-1, 1)
        whole = stop_gradient(jnp.floor(jumps))

        def double(vectors: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            odd = jnp.floor(whole / item[1]) % 2 == 1
            return cond(
                odd.any(), lambda: jnp.where(odd, vectors @ item[0], vectors), lambda: vectors
            ), None

        vectors = series(jnp.repeat(readout, ages.shape[1], axis=0), jumps - whole)
        vectors = jax.lax.scan(
            double, vectors, (powers, jnp.asarray(2.0 ** np.arange(_DOUBLINGS)))
        )[0]
        return jnp.asarray(vectors @ (start * grows)).reshape(ages.shape)

    return _answer(tail, means, points, quantiles)


@functools.partial(jax.jit, static_argnums=3)
def _by_jumps(law: Law, growth: jax.Array, points: Any, quantiles: bool) -> jax.Array:
    system = law.system
    speed = stop_gradient(jnp.max(system.diagonal / growth))
    stays = 1 - system.diagonal / growth / speed
    reach = jnp.inf if quantiles else stop_gradient(points.max()) * speed
    enough = stop_gradient(1 - points.max()) * 1e-20 if quantiles else 1e-300

    def jump(u: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return stays * u + system.inflow(u) / (growth * speed), jnp.asarray(law.readout @ u)

    def pending(u: jax.Array, done: Any) -> jax.Array:
        return cast(
            jax.Array,
            (done < reach + 12 * jnp.sqrt(reach) + 40) & (jnp.max(law.readout @ u) > enough),
        )

    def round_of_jumps(u: jax.Array, done: jax.Array) -> tuple[jax.Array, jax.Array]:
        skipped = (u, jnp.zeros((_ROUND, len(law.means))))
        return cond(pending(u, done), lambda: jax.lax.scan(jump, u, length=_ROUND), lambda: skipped)

    counts = np.arange(_ROUND**2.0)
    last, seen = jax.lax.scan(
        jax.checkpoint(round_of_jumps), jnp.asarray(law.start), counts[::_ROUND]
    )
    seen = seen.reshape(len(counts), -1).T
    factorials = jax.scipy.special.gammaln(counts + 1)

    def tail(ages: jax.Array) -> jax.Array:
        def one(item: tuple[jax.Array, jax.Array]) -> jax.Array:
            mean = jnp.maximum(item[1] * speed, 1e-300)
            return cast(
                jax.Array, jnp.exp(counts * jnp.log(mean) - mean - factorials) @ seen[item[0]]
            )

        outputs = jnp.repeat(jnp.arange(len(ages)), ages.shape[1])
        return jnp.asarray(jax.lax.map(jax.checkpoint(one), (outputs, ages.ravel()))).reshape(
            ages.shape
        )

    return _answer(tail, jnp.asarray(law.means), points, quantiles) * checks.where_valid(
        ~pending(last, len(counts))
    )
