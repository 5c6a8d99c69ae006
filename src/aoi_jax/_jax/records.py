"""Tables of records that one path's step reads and writes, as a plain program would.

A step is written once, with ``when`` for a branch and ``each`` for a loop. A branch is a mask on
the writes inside it, so that no table is ever copied. The step then has two forms.

- On a CPU, the paths take turns, and XLA compiles a whole loop of steps into one function.
- On an accelerator, the paths run together under ``jax.vmap``. That is the *wide* form.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from aoi_jax._jax.tracing import IN_BOUNDS, row, set_row, tree_map, xp

R = TypeVar("R")
T = TypeVar("T")
Int = Array | int
Action = Callable[[], object]

_PATHS = "paths_of_a_block"
_FEW_TURNS = 4  # of a loop, which is then unrolled
_MANY_ROWS = 1024  # of a table, which is then no longer padded to a power of two
_FEW_ROWS = 16  # of a table, which an accelerator then writes by a mask that fuses with the rest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Records(Generic[R]):
    """Records of one type, such as a named tuple of numbers. Each is a row of 64-bit words.

    The last row is a spare, which takes the writes of a branch that is not taken.
    """

    cells: Any  # (rows, fields)
    count: int = dataclasses.field(metadata={"static": True})
    form: tuple[Any, tuple[bool, ...]] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, columns: R) -> "Records[R]":
        """From one record whose fields are vectors. A number serves all rows."""
        leaves, tree = jax.tree.flatten(columns)
        arrays = xp.broadcast_arrays(*leaves)
        floats = tuple(array.dtype.kind == "f" for array in arrays)
        words = [a.astype(np.float64).view(np.int64) if a.dtype.kind == "f" else a for a in arrays]
        cells, count = xp.stack([word.astype(np.int64) for word in words], -1), len(words[0])
        rows = 1 << count.bit_length() if count < _MANY_ROWS else count + 1
        return cls(xp.pad(cells, ((0, rows - count), (0, 0))), count, (tree, floats))

    @property
    def columns(self) -> R:
        """The counterpart of ``of``."""
        return self.unpacked(self.cells[..., : self.count, :])

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: Int) -> R:
        return self.unpacked(look_up(self.cells, index))

    def unpacked(self, words: Array) -> R:
        """The record in a row."""
        tree, floats = self.form
        fields = (words[..., field] for field in range(len(floats)))
        typed = (w.view(np.float64) if real else w for w, real in zip(fields, floats, strict=True))
        return cast(R, tree.unflatten(typed))

    def packed(self, record: R) -> Array:
        """The row of a record."""
        tree, floats = self.form
        pairs = zip(tree.flatten_up_to(record), floats, strict=True)
        return jnp.stack(
            [
                jnp.asarray(v, jnp.float64 if real else jnp.int64).view(jnp.int64)
                for v, real in pairs
            ]
        )


class Memory:
    """The tables of one path, while a step changes them. A table is ``Records`` or an array."""

    def __init__(self, tables: dict[str, Any], wide: bool) -> None:
        self.tables, self.wide = dict(tables), wide
        self._live: Array | bool = True  # whether this path is in the branch
        self._reads: dict[str, list[Array]] = {}  # of each table, since it was last written

    def table(self, name: str) -> "Table[Any]":
        """A table to index, read and write."""
        return Table(self, name)

    def when(
        self, condition: Array | bool, action: Action, otherwise: Action | None = None
    ) -> None:
        """``action() if condition else otherwise()``. They may only write to the tables."""
        if condition is not False:
            outer, self._live = self._live, self._live & condition
            action()
            self._live = outer
        if otherwise:
            self.when(jnp.logical_not(condition), otherwise)

    def each(self, count: Int, most: int, action: Callable[[Int], object]) -> None:
        """``for turn in range(count): action(turn)``, where ``count`` is at most ``most``."""
        if isinstance(count, int) and count <= _FEW_TURNS:
            for turn in range(count):
                action(turn)
        elif most <= (_FEW_TURNS if self.wide else 1):
            for turn in range(most):
                self.when(turn < count, functools.partial(action, turn))
        else:
            self._loop(lambda turn: turn < count, action)

    def repeat(self, condition: Callable[[], Array], action: Action, most: float = np.inf) -> None:
        """``action()`` while ``condition()``, but at most so many times."""
        self._loop(lambda turn: condition() & (most == np.inf or turn < most), lambda _: action())

    def read(self, name: str, index: Int, reader: Callable[..., Array] | None = None) -> Array:
        """``reader(cells, index)``: by default, one row of a table."""
        table = self.tables[name]
        cells = table.cells if isinstance(table, Records) else table
        reader = reader or look_up
        if self.wide or cells.size == 1:
            return reader(cells, index)
        found = (
            _apart(lambda cells: reader(cells, index), cells)
            if isinstance(index, int)
            else _apart(reader, cells, index)
        )
        self._reads.setdefault(name, []).append(found)
        return found

    def whole(self, name: str) -> Array:
        """All of a small array."""
        return self.read(name, 0, lambda cells, _: cells + 0)

    def replace(self, name: str, values: Array) -> None:
        """The counterpart of ``whole``."""
        self.tables[name] = choose(self._live, values, self.tables[name])

    def write(self, name: str, index: Int, value: Any) -> None:
        """Set one row of a table."""
        table = self.tables[name]
        records = isinstance(table, Records)
        cells = table.cells if records else table
        new = table.packed(value) if records else jnp.asarray(value, cells.dtype)
        if not self.wide:
            if self._live is not True and records:
                index = jnp.where(self._live, index, len(cells) - 1)
            elif self._live is not True:
                new = jnp.where(self._live, new, self.read(name, index))
            cells = set_row(cells, _within(cells, index + _after(self._reads.pop(name, []))), new)
        elif len(cells) <= _FEW_ROWS:
            hit = (jnp.arange(len(cells)) == index) & self._live
            cells = jnp.where(hit.reshape(-1, *[1] * new.ndim), new[None], cells)
        else:
            cells = cells.at[jnp.where(self._live, index, len(cells))].set(new, mode="drop")
        self.tables[name] = dataclasses.replace(table, cells=cells) if records else cells

    def add(self, name: str, index: Int, terms: Array) -> None:
        """Add to one row of an array."""
        cells, taken = self.tables[name], terms if self._live is True else terms * self._live
        if self.wide or name in self._reads:
            outer, self._live = self._live, True
            self.write(name, index, self.read(name, index) + taken)
            self._live = outer
        else:  # nothing else reads the old row, so XLA needs no help
            self.tables[name] = set_row(cells, _within(cells, index), look_up(cells, index) + taken)

    def _loop(self, holds: Callable[[Array], Array], action: Callable[[Array], object]) -> None:
        """``action(turn)`` for the turns from 0 on, while ``holds(turn)``."""
        outer, reads = self._live, [word for found in self._reads.values() for word in found]

        def enter(state: tuple[Array, dict[str, Any]]) -> Array:
            self.tables, self._reads, self._live = dict(state[1]), {}, outer
            return state[0]

        def goes_on(state: tuple[Array, dict[str, Any]]) -> Array:
            own = holds(enter(state)) & outer
            return jax.lax.pmax(own.astype(jnp.int32), _PATHS) > 0 if self.wide else own

        def one_turn(state: tuple[Array, dict[str, Any]]) -> tuple[Array, dict[str, Any]]:
            turn = enter(state)
            self._live = outer & holds(turn) if self.wide else True
            action(turn)
            return turn + 1, self.tables

        start = (jnp.asarray(_after(reads), jnp.int64), self.tables)
        last = enter(jax.lax.while_loop(goes_on, one_turn, start))
        self._reads = {} if self.wide else {name: [last] for name in self.tables}


@dataclasses.dataclass(frozen=True)
class Table(Generic[R]):
    """One table of a ``Memory``."""

    memory: Memory
    name: str

    def __len__(self) -> int:
        return len(self.memory.tables[self.name])

    def __getitem__(self, index: Int) -> R:
        table, found = self.memory.tables[self.name], self.memory.read(self.name, index)
        return cast(R, table.unpacked(found) if isinstance(table, Records) else found)

    def __setitem__(self, index: Int, value: R) -> None:
        self.memory.write(self.name, index, value)

    def set(self, index: Int, value: R, *, where: Array) -> None:
        """``if where: table[index] = value``."""
        self.memory.when(where, lambda: self.memory.write(self.name, index, value))

    def run(self, first: Int, count: int) -> list[Array]:
        """A few neighbouring numbers."""
        return list(self.memory.read(self.name, first, functools.partial(_run, count)))

    def least(self, first: Int, count: int) -> Array:
        """The least of them. Their count is a power of two."""

        def find(cells: Array, first: Int) -> Array:
            values = list(_run(count, cells, first))
            while len(values) > 1:
                values = list(map(jnp.minimum, values[::2], values[1::2]))
            return values[0]

        return self.memory.read(self.name, first, find)


def _run(count: int, cells: Array, first: Int) -> Array:
    start = first if isinstance(first, int) else first.astype(jnp.uint64)
    return jax.lax.dynamic_slice_in_dim(cells, start, count, allow_negative_indices=False)


def _after(reads: list[Array]) -> Int:
    """Zero, in a form that makes XLA finish the reads first, and that LLVM then folds away.

    If a write need not wait for a read of the same table, XLA gives the read a copy.
    """
    zero: Int = 0
    for found in reads:
        word = found.ravel()[0]
        zero |= word.view(f"int{8 * word.dtype.itemsize}").astype(jnp.int64) & 1 & 2
    return zero


def _within(cells: Array, index: Int) -> Int:
    """XLA keeps an index within its array. This halves that work, or for a power of two saves it."""
    if isinstance(index, int) or len(cells) == 1:
        return index if isinstance(index, int) else 0
    last = len(cells) - 1
    return (index if len(cells) & last else index & last).astype(jnp.uint64)


def _apart(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function so that XLA cannot fuse it with what follows.

    If a read were fused past a later write, XLA would copy the table to keep the old value.
    """

    @jax.jit
    def apart(*arguments: Any) -> T:
        with set_xla_metadata(inlineable=None):
            return function(*arguments)

    with set_xla_metadata(inlineable="false"):
        return cast(T, apart(*arguments))


def look_up(table: Any, index: Int) -> Array:
    """One row of an array that no step changes."""
    return row(jnp.asarray(table), _within(table, index))


def pick(values: Array, index: Array) -> Array:
    """``values[index]``, for indices that are known to be in range."""
    return jnp.asarray(values).at[index].get(**IN_BOUNDS)


def choose(condition: Array | bool, one: T, other: T) -> T:
    """``one if condition else other``, for records."""
    if isinstance(condition, bool):
        return one if condition else other
    return tree_map(lambda a, b: jnp.where(condition, a, b), one, other)


def on_each_path(function: Callable[..., T], wide: bool, *arguments: Any) -> T:
    """Map a function that runs steps over the first axis of its arguments."""
    if wide:
        return jax.vmap(function, axis_name=_PATHS)(*arguments)

    @jax.jit
    def in_turn(*arguments: Any) -> T:
        with set_xla_metadata(xla_cpu_small_call=None, inlineable=None):
            return cast(T, jax.lax.map(lambda own: function(*own), arguments))

    # XLA's CPU runtime would else dispatch each small operation of the loop as a task of its own.
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return cast(T, in_turn(*arguments))
