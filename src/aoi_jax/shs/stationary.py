"""The stationary distribution pi of the chain, with its implicit derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from aoi_jax.shs import elimination, linear
from aoi_jax.shs.linear import Solved, System
from aoi_jax.shs.ordering import Shape

_DAMPING = 0.9  # an undamped iteration cycles on a periodic chain


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def distribution(method: str, shape: Shape, chain: System, place: Array, limit: Array) -> Solved:
    """The pi with ``chain.apply(pi) = 0`` that sums to 1."""
    if len(chain.diagonal) == 1:
        return Solved(jnp.ones(1), jnp.int32(0), jnp.array(False))

    def eliminate(chain: System, place: Array, _: Array) -> Array:
        return elimination.stationary(chain.transposed, place, shape)

    return linear.first_that_works(
        method, functools.partial(_iterate, shape), eliminate, chain, place, limit
    )


@distribution.defjvp
def _derivative(
    method: str, shape: Shape, primals: tuple[System, Array, Array], tangents: Any
) -> tuple[Solved, Solved]:
    chain, place, limit = primals
    solved = distribution(method, shape, chain, place, limit)
    pi = solved.x
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, solved)
    if len(pi) == 1:
        return solved, still
    change = chain._replace(diagonal=tangents[0].diagonal, weight=tangents[0].weight)
    frozen, weights = stop_gradient((chain, pi))
    flow = weights * frozen.diagonal

    # The balance equations are singular; adding `anchor * sum(x)` fixes the sum of x as well. A
    # small anchor would add a huge constant to the transposed solution, and drown its differences.
    anchor = weights * frozen.diagonal.max()

    def solve(_: object, right: Array) -> Array:
        total = right.sum() / anchor.sum()
        x = _particular(method, shape, False, frozen, place, flow, right - total * anchor, limit)
        x += (total - x.sum()) * weights
        return frozen.verified(x, right - anchor * x.sum(), right)

    def solve_transposed(_: object, right: Array) -> Array:
        total = weights @ right
        x = _particular(method, shape, True, frozen, place, flow, right - total, limit)
        x += (total - anchor @ x) / anchor.sum()
        return frozen.transposed.verified(x, right - anchor @ x, right)

    slope = jax.lax.custom_linear_solve(
        lambda x: chain.apply(x) + anchor * x.sum(), -change.apply(pi), solve, solve_transposed
    )
    return solved, still._replace(x=slope)


def _iterate(shape: Shape, chain: System, _: Array, limit: Array) -> Solved:
    """Iterate from two starts until they agree. A small step alone could hide a slow mode."""
    states = len(chain.diagonal)
    skewed = np.random.default_rng(0).lognormal(size=states) * np.linspace(1, 2, states)

    sweep = linear.sweeper(chain, shape)

    def relax(pi: Array, damping: float = _DAMPING) -> Array:
        swept = sweep(jnp.zeros_like(pi), pi)
        return (1 - damping) * pi / pi.sum() + damping * swept / swept.sum()

    def step(pair: Array) -> tuple[Array, Array]:
        new = jax.vmap(relax)(pair)
        moved = linear.relative(new - pair, new)
        apart = linear.relative(new[0] - new[1], new[0])
        return new, jnp.maximum(moved, apart / 1e5)

    def boost(pair: Array) -> tuple[Array, Array]:
        new = pair + jax.lax.map(lambda pi: linear.leap(sweep, 0 * pi, pi, pi), pair)
        new = jnp.where(new > 0, new, pair / 100)
        return new / new.sum(1, keepdims=True), jnp.zeros(())  # the two starts confirm each other

    # One whole sweep first, or a tiny probability would have to wait for the start to fade.
    starts = jnp.stack([relax(jnp.divide(start, chain.diagonal), 1.0) for start in (1.0, skewed)])
    solved = linear.iterate(step, boost, starts, limit)
    return solved._replace(x=solved.x[0])


def _particular(method: str, shape: Shape, transposed: bool, *arguments: Any) -> Array:
    """One solution of the singular system, whose right side is consistent."""

    def iterate(chain: System, _: Array, flow: Array, right: Array, limit: Array) -> Solved:
        sweep = linear.sweeper(chain, shape, transposed)
        null = jnp.ones_like(flow) if transposed else flow / chain.diagonal

        def step(x: Array) -> tuple[Array, Array]:
            change = _DAMPING * (sweep(right, x) - x)
            size = jnp.abs((x + change) / null).max()
            # Rounding leaves `right` slightly inconsistent, which drifts x along the null vector.
            return x + change, linear.relative(jnp.ptp(change / null), 10 * size)

        def boost(x: Array) -> tuple[Array, Array]:
            change = linear.leap(sweep, right, x, null * jnp.abs(x / null).max())
            return x + change, linear.relative(
                jnp.ptp(change / null), jnp.abs((x + change) / null).max()
            )

        found = linear.iterate(step, boost, jnp.zeros_like(right), limit)
        x = found.x - null * (flow @ (found.x / null)) / flow.sum()
        return found._replace(
            x=(chain.transposed if transposed else chain).verified(x, right, right)
        )

    def eliminate(chain: System, place: Array, flow: Array, right: Array, _: Array) -> Array:
        # Rounding grows with the time to reach the ground, so that is the likeliest state.
        ground = (flow / chain.diagonal).argmax()
        rates = chain.transposed
        into = jnp.where(rates.column == ground, rates.weight, 0)
        inner = rates._replace(weight=jnp.where(rates.row == ground, 0, rates.weight - into))
        slack = jnp.zeros_like(flow).at[rates.row].add(into).at[ground].set(1)
        return elimination.solve(
            inner, place, shape, slack, right.at[ground].set(0), not transposed
        )

    return linear.first_that_works(method, iterate, eliminate, *arguments).x
