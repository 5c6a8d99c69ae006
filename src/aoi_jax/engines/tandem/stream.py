"""A stream of updates, laid out as slots by paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import DTypeLike

from aoi_jax._jax.tracing import loop, row, set_row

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


def mask(flags: Array, dtype: DTypeLike) -> Array:
    """Flags as integers of the width of ``dtype``, with all bits set where they are true."""
    return -flags.astype(f"int{8 * jnp.dtype(dtype).itemsize}")


def where_set(bits: Array, values: Array) -> Array:
    """The values where a mask is set, and zero elsewhere."""
    recast = jax.lax.bitcast_convert_type
    return recast(recast(values, bits.dtype) & bits, values.dtype)


def thin(first: Array, slots: Array, keep: Array, wide: bool) -> Stream:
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
    if wide:
        own = jnp.where(keep != 0, jnp.arange(1, len(slots), dtype=jnp.int32)[:, None], 0)
        latest = jnp.pad(jax.lax.cummax(own), ((1, 0), (0, 0)))[:, None]
        return Stream(jnp.take_along_axis(slots, latest, 0, mode="promise_in_bounds"), keep)
    return Stream(loop(jnp.int32(0), jnp.int32(len(keep)), step, slots), keep)


def running_sum(first: Array, steps: Array, wide: bool = False) -> Array:
    """Sums in slot order, which never decrease, unlike the tree sums of ``jnp.cumsum``."""

    def step(slot: Array, sums: Array) -> Array:
        return set_row(sums, slot + 1, row(sums, slot) + row(sums, slot + 1))

    if wide:
        return jax.lax.cummax(first[None] + jnp.cumsum(steps, 0))
    return loop(jnp.int32(0), jnp.int32(len(steps) - 1), step, steps.at[0].add(first))
