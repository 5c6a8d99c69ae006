"""Tables of records, such as named tuples of numbers, that a traced index reads a row at a time."""

import dataclasses
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import tracing
from aoi_jax._jax.tracing import IN_BOUNDS, row, tree_map, xp

R = TypeVar("R")
T = TypeVar("T")
Int = tracing.Array | int

_MOST_PADDED = 2**12  # rows; a longer array is not worth doubling for a quicker index


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Records(Generic[R]):
    """Records of one type. Each is a row of 64-bit words."""

    cells: Array  # (rows, fields), with some padding after the last record
    count: int = dataclasses.field(metadata={"static": True})
    form: tuple[Any, tuple[bool, ...]] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, columns: R) -> "Records[R]":
        """From one record whose fields are vectors. A number serves all rows."""
        leaves, tree = jax.tree.flatten(columns)
        arrays = xp.broadcast_arrays(*leaves)
        floats = tuple(array.dtype.kind == "f" for array in arrays)
        words = [a.astype(np.float64).view(np.int64) if a.dtype.kind == "f" else a for a in arrays]
        cells: tracing.Array = xp.stack([word.astype(np.int64) for word in words], -1)
        padded = xp.pad(cells, ((0, roomy(len(cells)) - len(cells)), (0, 0)))
        return cls(cast(Array, padded), len(cells), (tree, floats))

    @property
    def columns(self) -> R:
        """The counterpart of ``of``."""
        return self.unpacked(self.cells[..., : self.count, :])

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: Int) -> R:
        return self.unpacked(look_up(self.cells, index))

    def unpacked(self, words: tracing.Array) -> R:
        """The record in a row."""
        tree, floats = self.form
        fields = (words[..., field] for field in range(len(floats)))
        typed = (w.view(np.float64) if real else w for w, real in zip(fields, floats, strict=True))
        return cast(R, tree.unflatten(typed))

    def packed(self, record: R) -> Array:
        """The row of a record."""
        tree, floats = self.form
        pairs = zip(tree.flatten_up_to(record), floats, strict=True)
        words = [jnp.asarray(value, jnp.float64 if real else jnp.int64) for value, real in pairs]
        return jnp.stack([word.view(jnp.int64) for word in words])


def roomy(rows: int) -> int:
    """So many rows or more: a power of two, if that is not too many."""
    return rows if rows > _MOST_PADDED else 1 << (rows - 1).bit_length()


def within(rows: int, index: Int) -> Int:
    """XLA keeps each index in range. This halves that work, and for a power of two saves it."""
    if isinstance(index, int) or rows == 1:
        return index if isinstance(index, int) else 0
    return (index if rows & (rows - 1) else index & (rows - 1)).astype(jnp.uint64)


def look_up(table: tracing.Array, index: Int) -> Array:
    """One row of an array that no step changes."""
    return row(jnp.asarray(table), within(len(table), index))


def pick(values: tracing.Array, index: tracing.Array) -> Array:
    """``values[index]``, for indices that are known to be in range."""
    return jnp.asarray(values).at[index].get(**IN_BOUNDS)


def pick_rows(table: tracing.Array, rows: tracing.Array) -> Array:
    """``pick`` for whole rows. XLA copies them with vectors only if they are flat."""
    return pick(table.reshape(len(table), -1), rows).reshape(len(rows), *table.shape[1:])


def choose(condition: tracing.Array | bool, one: T, other: T) -> T:
    """``one if condition else other``, for records."""
    if isinstance(condition, bool):
        return one if condition else other
    return tree_map(lambda a, b: jnp.where(condition, a, b), one, other)
