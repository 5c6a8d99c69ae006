"""Sparse systems ``diagonal * x = right + W x`` with W >= 0, and three ways to solve them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoi_jax._jax.tracing import IN_BOUNDS, Array

TOLERANCE = 1e-14  # of an iteration's last relative change
ACCEPTED = 1e-10  # the largest relative residual of a solution


class System(NamedTuple):
    """The matrix diag(diagonal) - W, with W[row, column] = weight."""

    diagonal: Array
    row: Array
    column: Array
    weight: Array

    @property
    def transposed(self) -> "System":
        """The transposed matrix."""
        return self._replace(row=self.column, column=self.row)

    def inflow(self, x: Array) -> Array:
        """W x."""
        terms = self.weight * x.at[self.column].get(**IN_BOUNDS)
        return jnp.zeros_like(x).at[self.row].add(terms, **IN_BOUNDS)

    def apply(self, x: Array) -> Array:
        """The matrix times x."""
        return self.diagonal * x - self.inflow(x)

    def dense(self) -> Array:
        """W as a full matrix."""
        return jnp.zeros(self.diagonal.shape * 2).at[self.row, self.column].add(self.weight)

    def residual(self, x: Array, right: Array) -> Array:
        """The largest residual of an equation, relative to the size of its terms."""
        size = self.diagonal * jnp.abs(x) + self.inflow(jnp.abs(x)) + jnp.abs(right)
        return relative(self.apply(x) - right, size)

    def verified(self, x: Array, right: Array, scale: Array) -> Array:
        """x, or NaN if it misses the equations by much, next to their largest term or ``scale``."""
        size = (self.diagonal * jnp.abs(x) + jnp.abs(scale)).max()
        return jnp.where(relative(self.apply(x) - right, size) <= 1e-8, x, jnp.nan)


class Solved(NamedTuple):
    """A solution, which is NaN if the method failed, and how it was found."""

    x: Array
    iterations: Array
    direct: Array  # whether it took elimination


def relative(error: Array, size: Array) -> Array:
    """The largest of error / size. Entries near underflow do not count; NaN does."""
    ratios = jnp.abs(error) / (size + 1e-250)
    return jnp.where(jnp.isnan(ratios).any(), jnp.nan, ratios.max())


def iterate(step: Callable[[Array], tuple[Array, Array]], x: Array, limit: Array) -> Solved:
    """Repeat ``x, error = step(x)`` until the error is within the tolerance."""

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > TOLERANCE) & (state[2] < limit)

    start = (x, jnp.array(jnp.inf), jnp.int32(0))
    x, error, count = jax.lax.while_loop(unfinished, lambda s: (*step(s[0]), s[2] + 1), start)
    return Solved(jnp.where(error <= TOLERANCE, x, jnp.nan), count, jnp.array(False))


def fixed_point(system: System, right: Array, limit: Array) -> Solved:
    """Jacobi iteration from zero.

    For a right side that is not negative, every entry only grows. A slow mode then still changes
    its entries by about 1 / iterations, so it cannot pass for converged.
    """

    def step(x: Array) -> tuple[Array, Array]:
        new = (right + system.inflow(x)) / system.diagonal
        return new, relative(new - x, new)

    return iterate(step, jnp.zeros_like(right), limit)


def in_order(system: System, right: Array) -> Solved:
    """Substitution, for terms that are sorted so that each unknown is complete before its use."""
    shares = system.weight / system.diagonal[system.row]

    def add(x: Array, term: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, column, share = term
        return x.at[row].add(share * x[column]), None

    x = jax.lax.scan(add, right / system.diagonal, (system.row, system.column, shares))[0]
    return Solved(x, jnp.int32(1), jnp.array(False))


def first_that_works(
    method: str, iterative: Callable[..., Solved], direct: Callable[..., Array], *args: Array
) -> Solved:
    """Run one of the two, or for the method ``either``, eliminate only if iteration fails.

    Both take ``args`` and close over no tracer, so that under ``vmap`` the rows take turns and each
    pays for elimination only if it needs it.
    """

    def eliminate(*args: Array) -> Solved:
        return Solved(direct(*args), jnp.int32(1), jnp.array(True))

    @jax.custom_batching.sequential_vmap
    def either(*args: Array) -> Solved:
        tried = iterative(*args)
        return jax.lax.cond(jnp.isfinite(tried.x).all(), lambda: tried, lambda: eliminate(*args))

    return {"iterate": iterative, "direct": eliminate, "either": either}[method](*args)
