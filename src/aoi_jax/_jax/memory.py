"""The tables that one path's step reads and writes, as a plain program would.

A step is written once, with ``when`` for a branch and ``each`` for a loop. A branch is a mask on
the writes inside it, so that no table is ever copied. The step then has two forms.

- On a CPU, the paths take turns, and XLA compiles a whole loop of steps into one function.
- On an accelerator, the paths run together under ``jax.vmap``. That is the *wide* form.
"""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp

from aoi_jax._jax.hints import apart, as_one_function, is_small
from aoi_jax._jax.records import Int, Records, choose, roomy, within
from aoi_jax._jax.tracing import Array, flatten, tree_map

R = TypeVar("R")
T = TypeVar("T")
Tables = dict[str, Any]  # each is ``Records``, or an array of 64-bit numbers
Action = Callable[[], object]
Reader = Callable[[Array], Array]

LONGEST_RUN = 16  # rows that may be read at once from a traced index
_PATHS = "paths_of_a_block"
_FEW_TURNS = 4  # of a loop, which is then unrolled
_FEW_ROWS = 16  # of a table, which an accelerator then writes by a mask that fuses with the rest


class Memory(abc.ABC):
    """The tables of one path, while a step changes them."""

    _state: Any  # what the tables hold now
    _unrolled: int  # the most turns of a loop of unknown length that are masks instead

    def __init__(self, tables: Tables) -> None:
        self.initial = tables
        self._live: Array | bool = True  # whether this path is in the branch

    @staticmethod
    def of(tables: Tables, wide: bool) -> "Memory":
        """The memory of either form."""
        return _Wide(tables) if wide else _Narrow(tables)

    def table(self, name: str) -> "MemoryTable[Any]":
        """A table to index, read and write."""
        return MemoryTable(self, name)

    def tables(self) -> Tables:
        """All of them, as they are now."""
        return {
            name: jax.tree.map(lambda _, name=name: self._cells(name), table)
            for name, table in self.initial.items()
        }

    def when(self, condition: Array | bool, action: Action) -> None:
        """``if condition: action()``. The action may only write to the tables."""
        outer = self._live
        self._live = self._live & condition
        action()
        self._live = outer

    def choose(self, condition: Array | bool, one: T, other: T) -> T:
        """``one if condition else other``, for records, and a condition that is hard to predict."""
        return choose(condition, one, other)

    def seldom(self, condition: Array, action: Action) -> None:
        """``when``, for a long action that most steps can skip."""
        self.when(condition, action)

    def each(self, count: Int, most: int, action: Callable[[Int], object]) -> None:
        """``for turn in range(count): action(turn)``, where ``count`` is at most ``most``."""
        if most <= (_FEW_TURNS if isinstance(count, int) else self._unrolled):
            for turn in range(most):
                self.when(turn < count, functools.partial(action, turn))
        else:
            self._loop(lambda turn: turn < count, action)

    def repeat(self, condition: Callable[[], Array], action: Action, most: int = 0) -> None:
        """``action()`` while ``condition()``, but no more often than ``most``, if that is given."""
        self._loop(lambda turn: condition() & (not most or turn < most), lambda _: action())

    @abc.abstractmethod
    def read(self, name: str, first: Int, count: int, reader: Reader) -> Array:
        """What ``reader`` makes of some neighbouring rows."""

    @abc.abstractmethod
    def write(self, name: str, index: Int, new: Array) -> None:
        """Set one row."""

    @abc.abstractmethod
    def add(self, name: str, index: Int, amounts: Array, column: int = 0) -> None:
        """Add to one row of numbers, from a ``column`` on."""

    @abc.abstractmethod
    def replace(self, name: str, new: Array) -> None:
        """Set all rows."""

    @abc.abstractmethod
    def _cells(self, name: str) -> Array:
        """All rows."""

    @abc.abstractmethod
    def _loop(self, holds: Callable[[Array], Array], action: Callable[[Array], object]) -> None:
        """``action(turn)`` for the turns from 0 on, while ``holds(turn)``."""


@dataclasses.dataclass(frozen=True)
class MemoryTable(Generic[R]):
    """One table of a ``Memory``."""

    memory: Memory
    name: str

    def __len__(self) -> int:
        return len(self.memory.initial[self.name])

    def __getitem__(self, index: Int) -> R:
        like = self.memory.initial[self.name]
        found = self.memory.read(self.name, index, 1, lambda rows: rows[0])
        return cast(R, like.unpacked(found) if isinstance(like, Records) else found)

    def __setitem__(self, index: Int, value: R) -> None:
        like = self.memory.initial[self.name]
        is_record = isinstance(like, Records)
        new = like.packed(value) if is_record else jnp.asarray(value, like.dtype)
        self.memory.write(self.name, index, new)

    def field(self, index: Int, of: Callable[[R], Array]) -> Array:
        """``of(table[index])``, for a record whose other fields are not needed."""
        like = self.memory.initial[self.name]
        return self.memory.read(self.name, index, 1, lambda rows: of(like.unpacked(rows[0])))

    def set(self, index: Int, value: R, *, where: Array) -> None:
        """``if where: table[index] = value``."""
        self.memory.when(where, lambda: self.__setitem__(index, value))

    def run(self, first: Int, count: int) -> Array:
        """A few neighbouring numbers."""
        return self.memory.read(self.name, first, count, lambda rows: rows)

    def least(self, first: Int, count: int) -> Array:
        """The least of them. Their count is a power of two."""

        def find(rows: Array) -> Array:
            values: list[Array] = list(rows)
            while len(values) > 1:
                values = list(map(jnp.minimum, values[::2], values[1::2]))
            return values[0]

        return self.memory.read(self.name, first, count, find)


class _Wide(Memory):
    """An array for each table. A loop goes on while any path needs it."""

    _unrolled = _FEW_TURNS

    def __init__(self, tables: Tables) -> None:
        super().__init__(tables)
        self._state = {name: jax.tree.leaves(table)[0] for name, table in tables.items()}

    def read(self, name: str, first: Int, count: int, reader: Reader) -> Array:
        return reader(_slice(self._state[name], first, count))

    def write(self, name: str, index: Int, new: Array) -> None:
        cells = self._state[name]
        row = jnp.where(self._live, index, len(cells))
        if len(cells) <= _FEW_ROWS:
            rows = jax.lax.broadcasted_iota(row.dtype, cells.shape, 0)
            cells = jnp.where(rows == row, new[None], cells)
        else:
            cells = cells.at[row].set(new, mode="drop")
        self._state = self._state | {name: cells}

    def add(self, name: str, index: Int, amounts: Array, column: int = 0) -> None:
        cells = self._state[name]
        row = jnp.where(self._live, index, len(cells))
        if len(cells) <= 2 * _FEW_ROWS:
            words = jnp.arange(cells.size).reshape(cells.shape) - column
            for offset, amount in enumerate(amounts):
                cells += jnp.where(words == row * cells.shape[1] + offset, amount, 0)
        else:
            cells = cells.at[row, column : column + len(amounts)].add(amounts, mode="drop")
        self._state = self._state | {name: cells}

    def replace(self, name: str, new: Array) -> None:
        self._state = self._state | {name: choose(self._live, new, self._state[name])}

    def _cells(self, name: str) -> Array:
        return cast(Array, self._state[name])

    def _loop(self, holds: Callable[[Array], Array], action: Callable[[Array], object]) -> None:
        outer = self._live

        def goes_on(carry: tuple[Array, Any]) -> Array:
            turn, self._state = carry
            return cast(Array, jax.lax.pmax((holds(turn) & outer).astype(jnp.int32), _PATHS) > 0)

        def one_turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            turn, self._state = carry
            self.when(holds(turn), lambda: action(turn))
            return turn + 1, self._state

        _, self._state = jax.lax.while_loop(goes_on, one_turn, (jnp.int64(0), self._state))


class _Narrow(Memory):
    """All tables end to end in one vector of words, so that a loop carries one address.

    A spare row comes last, and takes the writes of a branch that is not taken. XLA copies an array
    if a read of it could come after a write. So each read is kept apart, and the next write waits.
    """

    _unrolled = 1

    def __init__(self, tables: Tables) -> None:
        super().__init__(tables)
        self._like = {name: jax.tree.leaves(table)[0] for name, table in tables.items()}
        words = [cells.ravel().view(jnp.int64) for cells in self._like.values()]
        *starts, self._spare = itertools.accumulate(map(len, words), initial=0)
        self._start = dict(zip(tables, starts, strict=True))
        self._addresses = roomy(self._spare + 1)
        margin = max(LONGEST_RUN, *map(self._width, tables))  # so that a read at any address fits
        # To concatenate or pad would test every word. The barrier keeps XLA from doing so.
        self._state = jax.lax.optimization_barrier(jnp.zeros(self._addresses + margin, jnp.int64))
        for start, part in zip(starts, words, strict=True):
            self._state = jax.lax.dynamic_update_slice_in_dim(self._state, part, start, 0)
        self._unknown_zero = apart(lambda words: words[-1], self._state)
        self._reads = [self._unknown_zero]  # since the last write

    def choose(self, condition: Array | bool, one: T, other: T) -> T:
        # LLVM selects between floats by a branch, unless it cannot tell that a mask is one.
        mask = self._unknown_zero - jnp.asarray(condition)

        def blend(a: Array, b: Array) -> Array:
            if a.dtype != jnp.float64:
                return jnp.where(condition, a, b)
            a = a.view(jnp.int64)
            b = b.view(jnp.int64)
            return (b ^ (a ^ b) & mask).view(jnp.float64)

        return one if condition is True else tree_map(blend, one, other)

    def seldom(self, condition: Array, action: Action) -> None:
        outer = self._live
        taken = (condition & self._live) + self._after_reads() > 0

        def act(state: Array) -> Any:
            self._state = state
            self._live = True
            action()
            return self._state

        self._state = jax.lax.cond(taken, act, lambda state: state, self._state)
        self._reads = []
        self._live = outer

    def read(self, name: str, first: Int, count: int, reader: Reader) -> Array:
        like = self._like[name]
        width = self._width(name)

        def fetch(words: Array, first: Int = first) -> Array:
            at = self._start[name] + first * width
            if isinstance(at, int) and width > 1:
                # From a fixed address XLA copies in wide moves, which stall on words just written.
                at = at + _zero_from(words)
            at = within(self._addresses, at)
            rows = _slice(words, at, count * width).reshape(count, *like.shape[1:])
            return reader(rows.view(like.dtype))

        found = apart(fetch, self._state, *[] if isinstance(first, int) else [first])
        self._reads.append(found)
        return found

    def write(self, name: str, index: Int, new: Array) -> None:
        at = self._start[name] + index * self._width(name)
        self._store(choose(self._live, at, self._spare), new)

    def add(self, name: str, index: Int, amounts: Array, column: int = 0) -> None:
        at = self._start[name] + index * self._width(name) + column + self._after_reads()
        at = within(self._addresses, at)
        old = _slice(self._state, at, len(amounts)).view(jnp.float64)  # it may fuse with its write
        self._put(at, self.choose(self._live, old + amounts, old))

    def replace(self, name: str, new: Array) -> None:
        if self._live is not True:
            new = choose(self._live, new, self.table(name).run(0, len(new)))
        self._store(self._start[name], new)

    def _store(self, at: Int, new: Array) -> None:
        self._put(within(self._addresses, at + self._after_reads()), new)

    def _put(self, at: Int, new: Array) -> None:
        self._state = jax.lax.dynamic_update_slice_in_dim(
            self._state, new.ravel().view(jnp.int64), at, axis=0, allow_negative_indices=False
        )

    def _cells(self, name: str) -> Array:
        like = self._like[name]
        words = _slice(self._state, self._start[name], like.size)
        return words.reshape(like.shape).view(like.dtype)

    def _width(self, name: str) -> int:
        return math.prod(self._like[name].shape[1:])

    def _loop(self, holds: Callable[[Array], Array], action: Callable[[Array], object]) -> None:
        outer = self._live
        start = (jnp.int64(self._after_reads()), self._state)

        def goes_on(carry: tuple[Array, Array]) -> Array:
            turn, self._state = carry
            self._reads = []
            return holds(turn) & outer

        def one_turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, self._state = carry
            self._reads = []
            self._live = True
            action(turn)
            return turn + 1, self._state

        last, self._state = as_one_function(lambda: jax.lax.while_loop(goes_on, one_turn, start))
        self._reads = [last]
        self._live = outer

    def _after_reads(self) -> Int:
        """A zero that makes XLA finish the reads first."""
        zero: Int = 0
        while self._reads:
            zero |= _zero_from(self._reads.pop())
        return zero


def _zero_from(words: Array) -> Array:
    """Zero, in a form that XLA must compute from the words, and that LLVM then folds away."""
    return words.ravel()[0].view(jnp.int64) & 1 & 2


def _slice(cells: Array, first: Int, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(cells, first, count, allow_negative_indices=False)


def on_each_path(function: Callable[..., T], wide: bool, *arguments: object) -> T:
    """Map a function that runs steps over the first axis of its arguments."""
    if wide:
        return jax.vmap(function, axis_name=_PATHS)(*arguments)

    paths = len(jax.tree.leaves(arguments)[0])
    shapes: list[Any] = []

    def flattened(own: Any) -> T:
        """XLA copies a table of short rows word by word, and a flat one with vectors."""
        found = function(*own)
        shapes[:] = [leaf.shape for leaf in jax.tree.leaves(found)]
        return tree_map(jnp.ravel, found)

    def in_turn() -> T:
        leaves, tree = flatten(jax.lax.map(flattened, arguments))
        whole = (leaf.reshape(paths, *shape) for leaf, shape in zip(leaves, shapes, strict=True))
        return cast(T, tree.unflatten(whole))

    # With large tables, only each path's loop of steps is one function, which costs little more.
    return as_one_function(in_turn) if is_small(arguments, 1 / paths) else in_turn()
