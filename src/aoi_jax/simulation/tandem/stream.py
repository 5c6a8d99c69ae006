"""A stream of updates, laid out as slots by paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aoi_jax._jax.tracing import Array

# An update is a column of numbers. Time is split in two, so that a short delay survives a late
# stamp. The serial number is there only where clocks must follow their updates.
STAMP, DELAY, SERIAL = range(3)  # when it was generated; the time since; its number, from 1

NEVER = 1e30  # the stamp of the end marker, which a stream repeats after its last update
_BEFORE = -1e-30  # the delay of the start marker, which stands for all ages being zero at time 0


class Stream(NamedTuple):
    """Updates in order. A slot with no update repeats the slot before it."""

    slots: Array  # (1 + slots, fields, paths); the first is the last one of the previous stream
    new: Array  # (slots, paths): -1, all bits set, where a slot brings an update, and else 0

    @property
    def stamp(self) -> Array:
        """When each slot's update was generated."""
        return self.slots[:, STAMP]

    @property
    def delay(self) -> Array:
        """The time since then."""
        return self.slots[:, DELAY]


def start_markers(shape: tuple[int, ...], paths: int, dtype: Any, *, serial: bool) -> Array:
    """Start markers, of shape (*shape, fields, paths)."""
    return jnp.zeros((*shape, SERIAL + serial, paths), dtype).at[..., DELAY, :].set(_BEFORE)


def is_end(stamp: Array) -> Array:
    """Whether a stamp is the end marker's."""
    return stamp > NEVER / 2


def is_start(delay: Array) -> Array:
    """Whether a delay is the start marker's."""
    return delay < 0


def mask(flags: Array, dtype: Any) -> Array:
    """Flags as integers of the width of ``dtype``, with all bits set where they are true."""
    return -flags.astype(f"int{8 * jnp.dtype(dtype).itemsize}")


def where_set(bits: Array, values: Array) -> Array:
    """The values where a mask is set, and zero elsewhere."""
    recast = jax.lax.bitcast_convert_type
    return recast(recast(values, bits.dtype) & bits, values.dtype)


def thin(first: Array, slots: Array, keep: Array) -> Stream:
    """The slot ``first``, then ``slots``, emptied where the mask ``keep`` is not set.

    This is the only sequential step of a preemptive node. XLA's CPU code for it is several times
    faster as one in-place bit blend a slot than as a scan of selects.
    """
    recast = jax.lax.bitcast_convert_type

    def step(slot: Array, slots: Array) -> Array:
        old, new = (recast(row(slots, index), keep.dtype) for index in (slot, slot + 1))
        kept = row(keep, slot)[None]
        return set_row(slots, slot + 1, recast((new & kept) | (old & ~kept), slots.dtype))

    slots = jnp.concatenate([first[None], slots])
    return Stream(jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(keep)), step, slots), keep)


def row(tree: Any, index: Array) -> Any:
    """Entry ``index`` along the first axis of every leaf, without a test for negative indices."""
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False, allow_negative_indices=False),
        tree,
    )


def set_row(tree: Any, index: Array, value: Any) -> Any:
    """The counterpart of ``row``. It also takes a run of rows."""
    return jax.tree.map(
        lambda a, v: jax.lax.dynamic_update_index_in_dim(
            a, v, index, 0, allow_negative_indices=False
        ),
        tree,
        value,
    )
