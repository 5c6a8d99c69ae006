"""The inverse of an M-matrix, by elimination that never subtracts.

A matrix M = diag(d) - W is given by W >= 0 and its row sums, the slack. Each pivot is rebuilt as
a sum of what is left in its row (Grassmann, Taksar and Heyman, 1985). So every entry of the inverse
keeps its relative accuracy, however stiff the rates.
"""

import jax
import jax.numpy as jnp

from aoi_jax._jax.tracing import Array

_BLOCK = 64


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

    return jax.lax.fori_loop(0, len(slack) // block, step, (weights, slack))[0]
