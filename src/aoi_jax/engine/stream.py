"""A stream of updates, laid out as slots by paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from aoi_jax.tracing import Array

NEVER = 1e30  # the stamp of the end marker
END = -1  # its serial number


class Stream(NamedTuple):
    """Updates in order. A slot with no update repeats the slot before it.

    Serial number 0 stands for the start, when every age is zero. After its last update, a stream
    repeats the end marker. Time is split in two so that a short delay survives a late stamp.
    """

    stamp: Array  # when the update was generated
    delay: Array  # the time since then
    serial: Array  # int32: its place among the source's updates, from 1

    def __call__(self, index: Any) -> "Stream":
        """Index every field."""
        return Stream(*(field[index] for field in self))


def filled(shape: tuple[int, ...], dtype: Any, *, ended: bool = False) -> Stream:
    """A stream of start markers, or of end markers."""
    stamp, serial = (NEVER, END) if ended else (0, 0)
    return Stream(
        jnp.full(shape, stamp, dtype), jnp.zeros(shape, dtype), jnp.full(shape, serial, jnp.int32)
    )


def join(*parts: Stream) -> Stream:
    """Concatenate along the slots."""
    return Stream(*map(jnp.concatenate, zip(*parts, strict=True)))


def is_new(stream: Stream) -> Array:
    """For each slot but the first: whether it differs from the slot before."""
    return stream.serial[1:] != stream.serial[:-1]


def thin(first: Stream, stream: Stream, keep: Array) -> Stream:
    """The slot ``first``, then the slots of ``stream``, emptied where ``keep`` is false.

    This is the only sequential step of a preemptive node. XLA's CPU code for it is several times
    faster as one in-place bit blend a slot than as a scan of three selects.
    """
    dtype = stream.stamp.dtype
    bits = jnp.dtype(f"int{8 * dtype.itemsize}")
    stamp, delay, serial = join(first(None), stream)
    as_bits = jax.lax.bitcast_convert_type
    fields = jnp.stack([as_bits(stamp, bits), as_bits(delay, bits), serial.astype(bits)], axis=1)
    mask = -keep.astype(bits)[:, None]

    def step(slot: Array, fields: Array) -> Array:
        old, new, kept = row(fields, slot), row(fields, slot + 1), row(mask, slot)
        return set_row(fields, slot + 1, (new & kept) | (old & ~kept))

    fields = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(keep)), step, fields)
    return Stream(
        as_bits(fields[:, 0], dtype), as_bits(fields[:, 1], dtype), fields[:, 2].astype(jnp.int32)
    )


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
