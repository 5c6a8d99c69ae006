"""Sparse systems ``diagonal * x = right + W x`` with W >= 0, and how to sweep through them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.tracing import IN_BOUNDS, cond, loop, row
from aoi_jax.shs.ordering import Shape

TOLERANCE = 1e-14  # of an iteration's last relative change
ACCEPTED = 1e-10  # the largest relative residual of a solution
_CONFIRMED = 1e-8  # the relative size of a leap that finds nothing left
_PATIENCE = 48  # sweeps before the first leap
_LEAP = 200  # iterations of one

Sweep = Callable[[Array, Array], Array]


class _Progress(NamedTuple):
    x: Array
    error: Array
    doubt: Array  # what the last leap adds to the error
    sweeps: Array
    next_leap: Array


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
        """The largest residual of an equation, relative to the size of its two sides."""
        inflow = self.inflow(x) + right
        outflow = self.diagonal * x
        return relative(inflow - outflow, jnp.abs(inflow) + jnp.abs(outflow))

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


def iterate(
    step: Callable[[Array], tuple[Array, Array]],
    boost: Callable[[Array], tuple[Array, Array]],
    x: Array,
    limit: Array,
) -> Solved:
    """Repeat ``x, error = step(x)`` until the error is within the tolerance.

    If that is slow, ``x, moved = boost(x)`` leaps ahead now and then. A small step proves little
    after a leap, so then a further leap must confirm the answer.
    """

    def advance(state: _Progress) -> _Progress:
        def leap() -> _Progress:
            x, moved = boost(state.x)
            count = state.sweeps + _LEAP
            return _Progress(
                x, jnp.array(jnp.inf), moved * TOLERANCE / _CONFIRMED, count, count + 4
            )

        def plain() -> _Progress:
            x, error = step(state.x)
            return state._replace(
                x=x, error=jnp.maximum(error, state.doubt), sweeps=state.sweeps + 1
            )

        return cond(state.sweeps == state.next_leap, leap, plain)

    def unfinished(state: _Progress) -> Array:
        return (state.error > TOLERANCE) & (state.sweeps < limit)

    start = _Progress(x, jnp.array(jnp.inf), jnp.zeros(()), jnp.int32(0), jnp.int32(_PATIENCE))
    end = jax.lax.while_loop(unfinished, advance, start)
    return Solved(jnp.where(end.error <= TOLERANCE, end.x, jnp.nan), end.sweeps, jnp.array(False))


def leap(sweep: Sweep, right: Array, x: Array, size: Array) -> Array:
    """What the sweeps would add to x in the end, by BiCGSTAB on changes relative to ``size``.

    Fast cycles with rare exits leave a few slow modes, and a Krylov method finds those at once.
    """
    size = size + 1e-250
    none = jnp.zeros_like(x)
    miss = (sweep(right, x) - x) / size
    unit = jnp.abs(miss).max() + 1e-300

    def apply(change: Array) -> Array:
        return change - sweep(none, change * size) / size

    # Rounding leaves a singular system slightly inconsistent, which is not worth chasing.
    floor = 2e-17 * len(x) ** 0.5 / unit
    change = jax.scipy.sparse.linalg.bicgstab(
        apply, miss / unit, tol=1e-11, atol=floor, maxiter=_LEAP
    )[0]
    return jnp.where(jnp.isfinite(change).all(), change * size * unit, 0)


def sweeper(system: System, shape: Shape, transposed: bool = False) -> Sweep:
    """One Gauss-Seidel sweep ``(right, x) -> x``, of the system or of its transpose.

    It follows the flow through all the terms that lead ahead, however fast or slow, and leaves to
    the next sweep only those that lead back.
    """
    oriented = system.transposed if transposed else system
    split = shape.steps * shape.width
    rows, columns, weights = (
        field[:split].reshape(shape.steps, shape.width) for field in oriented[1:]
    )
    ahead = (rows, columns, weights / system.diagonal[rows])
    behind = System(system.diagonal, *(field[split:] for field in oriented[1:]))

    def step(index: Array, x: Array) -> Array:
        rows, columns, shares = row(ahead, shape.steps - 1 - index if transposed else index)
        return x.at[rows].add(shares * x.at[columns].get(**IN_BOUNDS), **IN_BOUNDS)

    def sweep(right: Array, x: Array) -> Array:
        x = (right + behind.inflow(x)) / system.diagonal
        return loop(0, shape.steps, step, x) if shape.steps else x

    return sweep


def fixed_point(sweep: Sweep, right: Array, limit: Array) -> Solved:
    """Sweep from zero.

    For a right side that is not negative, every entry only grows. A slow mode then still changes
    its entries by about 1 / iterations, so it cannot pass for converged.
    """

    def step(x: Array) -> tuple[Array, Array]:
        new = sweep(right, x)
        return new, relative(new - x, new)

    def boost(x: Array) -> tuple[Array, Array]:
        new = x + leap(sweep, right, x, x)
        new = jnp.where(new > 0, new, x)
        return new, relative(new - x, new)

    return iterate(step, boost, jnp.zeros_like(right), limit)


def first_that_works(
    method: str, iterative: Callable[..., Solved], direct: Callable[..., Array], *args: Any
) -> Solved:
    """Run one of the two, or for the method ``either``, eliminate only if iteration fails.

    Both take ``args`` and close over no tracer, so that under ``vmap`` the rows take turns and each
    pays for elimination only if it needs it.
    """

    def eliminate(*args: Any) -> Solved:
        return Solved(direct(*args), jnp.int32(1), jnp.array(True))

    def either(*args: Any) -> Solved:
        tried = iterative(*args)
        return cond(jnp.isfinite(tried.x).all(), lambda: tried, lambda: eliminate(*args))

    methods: dict[str, Callable[..., Solved]] = {
        "iterate": iterative,
        "direct": eliminate,
        "either": jax.custom_batching.sequential_vmap(either),
    }
    return methods[method](*args)
