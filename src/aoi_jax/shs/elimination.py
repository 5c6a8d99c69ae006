"""The inverse of an M-matrix, by elimination that never subtracts.

A matrix M = diag(d) - W is given by W >= 0 and its row sums, the slack. Each pivot is rebuilt as
a sum of what is left in its row (Grassmann, Taksar and Heyman, 1985). So every entry of the inverse
keeps its relative accuracy, however stiff the rates. A banded matrix is eliminated a block at a
time.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.tracing import loop
from aoi_jax.shs.linear import System
from aoi_jax.shs.ordering import Shape

_BLOCK = 64


def solve(
    system: System, place: Array, shape: Shape, slack: Array, right: Array, transposed: bool
) -> Array:
    """Solve M x = right, or its transpose. The system gives W, and ``place`` its band."""
    lower, upper, inverses = _factors(system, place, shape, slack)
    if transposed:
        lower, upper = jnp.roll(upper, 1, 0).swapaxes(1, 2), jnp.roll(lower, -1, 0).swapaxes(1, 2)
        inverses = inverses.swapaxes(1, 2)

    def down(before: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        partial = block[1] @ (block[2] + block[0] @ before)
        return partial, partial

    def up(after: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = block[2] + block[1] @ (block[0] @ after)
        return x, x

    none = jnp.zeros(shape.block)
    partials = jax.lax.scan(down, none, (lower, inverses, _blocks(right, place, shape, 0)))[1]
    return jax.lax.scan(up, none, (upper, inverses, partials), reverse=True)[1].ravel()[place]


def stationary(rates: System, place: Array, shape: Shape) -> Array:
    """The stationary distribution of a chain whose rates go from row to column."""
    ground = jnp.where(place == place.max(), 1.0, 0)
    lower, _, inverses = _factors(rates, place, shape, ground)

    # Along a long chain the probabilities can span more than float64, so each block has a scale.
    def up(carry: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[Any, Any]:
        pi = carry[0] @ block[1]
        size = jnp.maximum(pi.max(), 1e-300)
        scale = carry[1] + jnp.log(size)
        return (pi / size @ block[0], scale), (pi / size, scale)

    start = (jnp.zeros(shape.block).at[-1].set(1), jnp.zeros(()))
    blocks, scales = jax.lax.scan(up, start, (lower, inverses), reverse=True)[1]
    pi = (blocks * jnp.exp(scales - scales.max())[:, None]).ravel()[place]
    return cast(Array, pi / pi.sum())


def _blocks(values: Array, place: Array, shape: Shape, padding: float) -> Array:
    full = jnp.full(shape.blocks * shape.block, padding, values.dtype)
    return full.at[place].set(values).reshape(shape.blocks, shape.block)


def _factors(
    system: System, place: Array, shape: Shape, slack: Array
) -> tuple[Array, Array, Array]:
    """The blocks below and above the diagonal, and the inverse of what is left of each on it."""
    size = shape.block
    slack = _blocks(slack, place, shape, 1)
    block, row = jnp.divmod(place[system.row], size)
    other, column = jnp.divmod(place[system.column], size)
    if shape.blocks == 1:
        weights = jnp.zeros((size, size)).at[row, column].add(system.weight)
        none = jnp.zeros((1, size, size))
        return none, none, invert(weights, slack[0])[None]
    bands = jnp.zeros((3, shape.blocks, size, size)).at[other - block + 1, block, row, column]
    lower, middle, upper = bands.add(system.weight)

    def step(carry: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Array]:
        returns, leaks = carry
        below, weights, above, slack = own
        slack = slack + below @ leaks
        inverse = invert(weights + below @ returns, slack + above.sum(1))
        return (inverse @ above, inverse @ slack), inverse

    start = (jnp.zeros((size, size)), jnp.zeros(size))
    return lower, upper, jax.lax.scan(step, start, (lower, middle, upper, slack))[1]


def invert(weights: Array, slack: Array) -> Array:
    """The inverse of M. The diagonal of ``weights`` is ignored. A singular M gives NaN."""
    size = len(slack)
    if size <= _BLOCK:
        return _sweep(weights, slack, 1)
    padding = (0, -size % _BLOCK)
    padded = _sweep(jnp.pad(weights, padding), jnp.pad(slack, padding, constant_values=1), _BLOCK)
    return padded[:size, :size]


def _sweep(weights: Array, slack: Array, block: int) -> Array:
    """Gauss-Jordan elimination in place, ``block`` pivots at a time."""

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, slack = carry
        first = index * block
        rows = jax.lax.dynamic_slice_in_dim(matrix, first, block, 0)
        columns = jax.lax.dynamic_slice_in_dim(matrix, first, block, 1)
        own = jax.lax.dynamic_slice_in_dim(slack, first, block)
        later = jnp.arange(len(slack)) >= first + block
        outflow = own + jnp.where(later[None], rows, 0).sum(1)
        if block == 1:
            pivot = jnp.where(outflow > 0, 1 / outflow, jnp.nan)[None]
        else:
            pivot = _sweep(jax.lax.dynamic_slice_in_dim(rows, first, block, 1), outflow, 1)
        through = columns @ pivot
        matrix = jax.lax.dynamic_update_slice_in_dim(matrix + through @ rows, through, first, 1)
        rows = jax.lax.dynamic_update_slice_in_dim(pivot @ rows, pivot, first, 1)
        return jax.lax.dynamic_update_slice_in_dim(matrix, rows, first, 0), slack + through @ own

    return loop(0, len(slack) // block, step, (weights, slack))[0]
