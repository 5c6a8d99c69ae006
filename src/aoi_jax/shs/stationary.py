"""The stationary distribution pi of the chain, with its implicit derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from aoi_jax._jax.tracing import Array
from aoi_jax.shs import elimination, linear
from aoi_jax.shs.linear import Solved, System

_DAMPING = 0.9  # an undamped iteration cycles on a periodic chain


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def distribution(method: str, chain: System, limit: Array) -> Solved:
    """The pi with ``chain.apply(pi) = 0`` that sums to 1."""
    if len(chain.diagonal) == 1:
        return Solved(jnp.ones(1), jnp.int32(0), jnp.array(False))
    return linear.first_that_works(method, _iterate, _eliminate, chain, limit)


@distribution.defjvp
def _derivative(
    method: str, primals: tuple[System, Array], tangents: tuple[System, Array]
) -> Array:
    chain, limit = primals
    solved = distribution(method, chain, limit)
    pi, still = solved.x, jax.tree.map(jax.custom_derivatives.zero_from_primal, solved)
    if len(pi) == 1:
        return solved, still
    change = chain._replace(diagonal=tangents[0].diagonal, weight=tangents[0].weight)
    frozen, weights = stop_gradient((chain, pi))
    flow = weights * frozen.diagonal

    # The balance equations are singular; adding `flow * sum(x)` fixes the sum of x as well.
    def solve(_: object, right: Array) -> Array:
        total = right.sum() / flow.sum()
        x = _particular(method, False, frozen, flow, right - total * flow, limit)
        x += (total - x.sum()) * weights
        return frozen.verified(x, right - flow * x.sum(), right)

    def solve_transposed(_: object, right: Array) -> Array:
        total = weights @ right
        x = _particular(method, True, frozen, flow, right - total, limit)
        x += (total - flow @ x) / flow.sum()
        return frozen.transposed.verified(x, right - flow @ x, right)

    slope = jax.lax.custom_linear_solve(
        lambda x: chain.apply(x) + flow * x.sum(), -change.apply(pi), solve, solve_transposed
    )
    return solved, still._replace(x=slope)


def _iterate(chain: System, limit: Array) -> Solved:
    """Iterate from two starts until they agree. A small step alone could hide a slow mode."""
    states = len(chain.diagonal)
    skewed = np.random.default_rng(0).lognormal(size=states) * np.linspace(1, 2, states)

    def relax(pi: Array) -> Array:
        pi = (1 - _DAMPING) * pi + _DAMPING * chain.inflow(pi) / chain.diagonal
        return pi / pi.sum()

    def step(pair: Array) -> tuple[Array, Array]:
        new = jnp.stack([relax(pair[0]), relax(pair[1])])
        moved, apart = linear.relative(new - pair, new), linear.relative(new[0] - new[1], new[0])
        return new, jnp.maximum(moved, apart / 100)

    solved = linear.iterate(step, jnp.stack([1 / chain.diagonal, skewed / chain.diagonal]), limit)
    return solved._replace(x=solved.x[0])


def _grounded_inverse(chain: System, ground: Array) -> tuple[Array, Array]:
    """The mean time in each state before ``ground`` is hit, by start; and the rates out of it."""
    rates = chain.dense().T  # from row to column
    other = jnp.arange(len(rates)) != ground
    inner = other[:, None] & other[None]
    inverse = elimination.invert(rates * inner, jnp.where(other, rates[:, ground], 1))
    return inverse * inner, rates[ground]


def _eliminate(chain: System, _: Array) -> Array:
    times, exits = _grounded_inverse(chain, 0)
    pi = (exits @ times).at[0].set(1)
    return pi / pi.sum()


def _particular(
    method: str, transposed: bool, chain: System, flow: Array, right: Array, limit: Array
) -> Array:
    """One solution of the singular system, whose right side is consistent."""

    def iterate(chain: System, flow: Array, right: Array, limit: Array) -> Solved:
        system = chain.transposed if transposed else chain
        null = jnp.ones_like(flow) if transposed else flow / chain.diagonal

        def step(x: Array) -> tuple[Array, Array]:
            change = _DAMPING * (right - system.apply(x)) / system.diagonal
            size = jnp.abs((x + change) / null).max()
            # Rounding leaves `right` slightly inconsistent, which drifts x along the null vector.
            return x + change, linear.relative(jnp.ptp(change / null), 10 * size)

        return linear.iterate(step, jnp.zeros_like(right), limit)

    def eliminate(chain: System, flow: Array, right: Array, limit: Array) -> Array:
        times = _grounded_inverse(chain, flow.argmax())[0]  # the most visited state is soonest hit
        return times @ right if transposed else right @ times

    return linear.first_that_works(method, iterate, eliminate, chain, flow, right, limit).x
