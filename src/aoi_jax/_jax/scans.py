"""Scans over the cells of a stream, in the form that is quickest on each kind of device.

A step is a function of a cell's index, and works on all paths at once. On a CPU a scan is compiled
as one function, and keeps its rows in place. An accelerator pays for each launch and has lanes to
spare, so its *wide* forms take all cells at once wherever the steps allow that.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import hints
from aoi_jax._jax.tracing import IN_BOUNDS, row, set_row, tree_map

T = TypeVar("T")
UNROLLED = 32  # cells in one turn of an accelerator's loop
_NEIGHBOURS = 8  # paths that are scattered together, so that they share the lines of a cache


def states(
    step: Callable[[T, Array], T],
    first: T,
    cells: int,
    in_place: bool = False,
    over: T | None = None,
) -> T:
    """The state ``first``, and that after each of ``cells`` steps: (1 + cells, ...).

    If each field of the state follows from that field alone, the scan may run ``in_place``: it
    reads the state from the rows that it returns, which saves a third of its time. Where one field
    reads another, XLA would then copy all rows at each step.

    If the result takes the place of other rows in a loop, to write ``over`` those saves copies.
    """

    def room(old: Array, new: Array) -> Array:
        if old is new:
            return jnp.broadcast_to(new, (1 + cells, *new.shape))
        return set_row(old, 0, new)

    def write_next(carry: Any, _: None) -> tuple[Any, None]:
        cell, state, rows = carry
        state = step(row(rows, cell) if state is None else state, cell)
        return (cell + 1, None if in_place else state, set_row(rows, cell + 1, state)), None

    def scan() -> T:
        rows = tree_map(room, first if over is None else over, first)
        start = (np.int32(0), None if in_place else first, rows)
        found: T = jax.lax.scan(write_next, start, length=cells)[0][2]
        return found

    small = all(hints.is_small(field, 1 + cells) for field in jax.tree.leaves(first))
    return hints.as_one_function(scan) if small else scan()


def summed(term: Callable[[Array], T], cells: int, wide: bool, plain: bool = True) -> T:
    """The sum of a term over the cells. It is ``plain`` unless it may hold a user's function.

    On a CPU a scan is twice as quick as XLA's own sum along a first axis.
    """
    if wide:
        return tree_map(lambda terms: terms.sum(0), of_all_cells(term, cells))

    term = jax.jit(term, inline=True)  # so that it is traced once
    like = jax.eval_shape(term, np.int32(0))

    def scan() -> T:
        zeros: T = tree_map(jnp.zeros_like, like)
        return _repeated(lambda cell, sums: tree_map(jnp.add, sums, term(cell)), zeros, cells)

    return hints.as_one_function(scan) if plain and hints.is_small(like) else scan()


def mapped(function: Callable[[Array], T], cells: int, wide: bool) -> T:
    """A function of each cell: (cells, ...)."""
    if wide:
        return of_all_cells(function, cells)
    found: T = jax.lax.map(function, jnp.arange(cells, dtype=jnp.int32))
    return found


def of_all_cells(function: Callable[[Array], T], cells: int) -> T:
    """A function of each cell, for all of them at once."""
    return jax.vmap(function)(jnp.arange(cells, dtype=jnp.int32))


def filled(first: T, values: T, present: Array) -> T:
    """``first``, and then for each cell the latest of ``values`` that is ``present``."""
    own = jnp.where(present, jnp.arange(1, len(present) + 1, dtype=jnp.int32)[:, None], 0)
    latest = jnp.pad(jax.lax.cummax(own), ((1, 0), (0, 0)))

    def fill(first: Array, values: Array) -> Array:
        rows = jnp.concatenate([first[None], values])
        return jnp.take_along_axis(rows, latest, 0, mode="promise_in_bounds")

    return tree_map(fill, first, values)


def rising_sums(first: Array, steps: Array, then: Callable[[Array], Array], wide: bool) -> Array:
    """``first``, which is not negative, and its running sums with the steps. No two are equal.

    Each goes through ``then``, which may replace those past some limit by one number beyond it.
    """
    tiny = 1e-30  # far from the numbers that a CPU flushes to zero
    if not wide:
        above = 1 + np.finfo(first.dtype).eps
        return states(
            lambda s, cell: then(larger(s + row(steps, cell), s * above + tiny)),
            first,
            len(steps),
            in_place=True,
        )
    # Floats that are not negative sort as their bits do. A tree of sums may be out of order.
    sums = jnp.concatenate([first[None], jnp.maximum(first[None] + jnp.cumsum(steps, 0), tiny)])
    bits = sums.view(f"int{8 * sums.dtype.itemsize}")
    order = jnp.arange(len(sums), dtype=bits.dtype)[:, None]
    return jax.vmap(then)((jax.lax.cummax(bits - order) + order).view(sums.dtype))


def larger(one: Array, other: Array | float) -> Array:
    """``jnp.maximum`` without its care for NaN, which takes a CPU four instructions for one."""
    return jnp.where(one > other, one, other)


def smaller(one: Array, other: Array | float) -> Array:
    """The same for ``jnp.minimum``."""
    return jnp.where(one < other, one, other)


def scattered(rows: T, places: Array, values: T, own_options: bool) -> T:
    """The ``rows``, with each path's ``values`` (cells, paths) written in turn at its ``places``.

    A loop takes half the time of a scatter, if XLA can make it one function.
    """
    paths = places.shape[1]
    flat = tree_map(jnp.ravel, rows)
    if own_options and hints.OLDER_XLA:
        flat = hints.as_one_function(functools.partial(_put_in_turn, places, values), flat)
    else:
        at = (places * paths + jnp.arange(paths, dtype=places.dtype)[None]).ravel()
        flat = tree_map(lambda old, new: old.at[at].set(new.ravel(), **IN_BOUNDS), flat, values)
    return tree_map(lambda a: a.reshape(-1, paths), flat)


def _put_in_turn(places: Array, values: T, flat: T) -> T:
    """Its indices are unsigned, so that XLA keeps only one end of them in range."""
    cells, paths = places.shape
    width = math.gcd(paths, _NEIGHBOURS)

    def put_cell(first: Array, cell: Array, flat: T) -> T:
        place, value = tree_map(
            lambda a: jax.lax.dynamic_slice(a, (cell, first), (1, width)).ravel(), (places, values)
        )
        start = place.astype(np.uint32) * paths + first
        for path in range(width):
            flat = set_row(flat, row(start, path) + path, row(value, path))
        return flat

    def put_paths(group: Array, flat: T) -> T:
        return _repeated(functools.partial(put_cell, group * width), flat, cells, np.uint32)

    return _repeated(put_paths, flat, paths // width, np.uint32)


def _repeated(body: Callable[[Array, T], T], state: T, count: int, dtype: Any = np.int32) -> T:
    """``lax.fori_loop``, which would become a scan, with a second counter to compile."""

    def turn(both: tuple[Any, T]) -> tuple[Any, T]:
        return both[0] + 1, body(*both)

    return jax.lax.while_loop(lambda both: both[0] < count, turn, (dtype(0), state))[1]
