"""A batch of gated ticks, forward and backward, in a form for a CPU and one for an accelerator.

A tick at position i copies the stamp at i - 1, and one at the source, position 0, makes a new
stamp. Forward, a batch gives the age that each tick removes. Backward, it gives how long the result
of each stays in view of the objectives. Both forms give the same integers.
"""

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.tracing import IN_BOUNDS, loop, row, set_row


def forward(positions: Array, stamps: Array, first: Array) -> tuple[Array, Array]:
    """The new stamps (positions, paths), and what each tick (ticks, paths) adds to its stamp."""
    paths = jnp.arange(stamps.shape[1], dtype=jnp.int32)

    def tick(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stamps, changes = carry
        at = row(positions, k)
        upstream = stamps.at[jnp.maximum(at - 1, 0), paths].get(**IN_BOUNDS)
        new = jnp.where(at == 0, first + k + 1, upstream)
        # Adding the change lets XLA update in place; setting the new stamp would copy.
        changes = set_row(changes, k, new - stamps.at[at, paths].get(**IN_BOUNDS))
        return stamps.at[at, paths].add(row(changes, k), **IN_BOUNDS), changes

    return loop(jnp.int32(0), jnp.int32(len(positions)), tick, (stamps, jnp.zeros_like(positions)))


def backward(positions: Array, views: Array, weights: Array, later: Array) -> tuple[Array, Array]:
    """The new views (positions, paths, objectives), and that of each tick (ticks, paths, ·).

    A position's time in view is its entry of ``views``, plus its weight times the ticks to come.
    """
    paths, count = jnp.arange(views.shape[1], dtype=jnp.int32), len(positions)
    to_come = later + jnp.arange(count, 0, -1)[:, None, None]

    def tick(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        views, seen = carry
        k = count - 1 - j
        at = row(positions, k)
        seen = set_row(seen, k, row(seen, k) + views.at[at, paths].get(**IN_BOUNDS))
        view, both = row(seen, k), jnp.stack([at, jnp.maximum(at - 1, 0)])
        moved = jnp.stack([-view, jnp.where(at[:, None] > 0, view, 0)])
        return views.at[both, paths[None]].add(moved, **IN_BOUNDS), seen

    own = weights.at[positions].get(**IN_BOUNDS) * to_come
    return loop(jnp.int32(0), jnp.int32(count), tick, (views, own))


def wide_forward(positions: Array, stamps: Array, first: Array) -> tuple[Array, Array]:
    """``forward`` for all ticks at once: each follows its chain of copies back by doubling."""
    size, order = len(stamps), jnp.arange(len(positions), dtype=jnp.int32)[:, None]
    holders = jnp.concatenate([stamps, jnp.broadcast_to(first + order + 1, positions.shape)])
    origin = jnp.where(positions == 0, size + order, _holder(positions, size, 1))
    for _ in range((len(positions) - 1).bit_length()):
        origin = jnp.where(origin < size, origin, _pick(origin, jnp.maximum(origin - size, 0)))
    new = _pick(holders, origin)
    changes = new - _pick(jnp.concatenate([stamps, new]), _holder(positions, size, 0))
    return stamps.at[positions, jnp.arange(stamps.shape[1])[None]].add(
        changes, **IN_BOUNDS
    ), changes


def wide_backward(
    positions: Array, views: Array, weights: Array, later: Array
) -> tuple[Array, Array]:
    """``backward`` for all ticks at once: each passes its view to what it copied, by doubling."""
    size, count, paths = len(views), len(positions), jnp.arange(views.shape[1])[None]
    own = weights.at[positions].get(**IN_BOUNDS) * (later + jnp.arange(count, 0, -1)[:, None, None])
    # A holder is in view from its tick to the next one at its position, or else to the end.
    replaced, outlasting = _holder(positions, size, 0), views.at[positions, paths].get(**IN_BOUNDS)
    seen = jnp.concatenate([views, own + outlasting])
    seen = seen.at[replaced, paths].add(-(own + outlasting), **IN_BOUNDS)
    none = size + count
    parent = jnp.where(positions == 0, none, _holder(positions, size, 1))
    for _ in range(count.bit_length()):
        seen = seen.at[parent, paths].add(seen[size:], mode="drop")
        inside = (parent >= size) & (parent < none)
        parent = jnp.where(inside, _pick(parent, jnp.where(inside, parent - size, 0)), none)
    return seen[:size], seen[size:]


def _holder(positions: Array, size: int, upstream: int) -> Array:
    """Who holds the position ``upstream`` of each tick: ``size`` + an earlier tick, or itself."""
    order, wanted = jnp.arange(len(positions), dtype=jnp.int32), positions - upstream
    earlier = (order[:, None] > order[None])[..., None] & (positions[None] == wanted[:, None])
    latest = jnp.where(earlier, size + order[None, :, None], 0).max(1)
    return jnp.maximum(latest, wanted)


def _pick(values: Array, index: Array) -> Array:
    return jnp.take_along_axis(values, index, 0, mode="promise_in_bounds")
