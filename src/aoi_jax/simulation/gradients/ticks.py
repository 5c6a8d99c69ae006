"""A chunk of gated ticks, in a form for a CPU and one for an accelerator.

A tick at position i copies the stamp at i - 1, and one at the source, position 0, makes a new
stamp. Going forward gives the age that each tick removes. Going back gives how long its result
stays in view of the objectives. Both forms take one path, and give the same sums.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax.memory import Memory
from aoi_jax._jax.records import Int, look_up, pick
from aoi_jax._jax.tracing import IN_BOUNDS, loop, row, set_row

BATCH = 128  # ticks, which an accelerator takes at once
_WORD = 32  # bits
_UNROLLED = 4  # ticks in one turn of a CPU's loop


class Chunk(NamedTuple):
    """Some consecutive batches of ticks."""

    position: Callable[[Array], Array]  # whose clock each tick is, by its number
    first: Array  # the number of its first batch
    batches: Array
    going_back: Array  # its batches and the later ones that show their views; 0 in the warm-up
    most: int  # batches that it may have
    weights: Array  # (positions, objectives): of each position's age in each objective


def terms(view: Array, removed: Array) -> Array:
    """What a tick adds to its position's sums, along a last axis: its effect on each objective, its
    time in view of each, and the age that it removes.
    """
    removed = removed[..., None].astype(view.dtype)
    return jnp.concatenate([view * removed, view, removed], -1)


def one_by_one(chunk: Chunk, stamps: Array, sums: Array) -> tuple[Array, Array]:
    """The new stamps (positions,), and the summed ``terms`` of each position's ticks.

    A position's time in view is its entry of ``views``, plus its weight times the ticks to come.
    """
    start, count, back = (BATCH * n for n in (chunk.first, chunk.batches, chunk.going_back))
    tables = {  # the first two begin with a spare row, which is upstream of the source
        "stamps": jnp.pad(stamps.astype(jnp.int64), (1, 0)),
        "views": jnp.zeros((1 + len(sums), chunk.weights.shape[1])),
        "sums": sums,
        "ticks": jnp.zeros(BATCH * chunk.most, jnp.int64),  # the age removed, and then where
    }
    memory = Memory.of(tables, wide=False)
    held, views, ticks = map(memory.table, ("stamps", "views", "ticks"))

    def forward(tick: Array) -> None:
        at = chunk.position(start + tick)
        upstream, old = held.run(at, 2)
        held[at + 1] = new = upstream + (at == 0) * (start + tick + 1)
        ticks[tick] = (new - old) << 32 | at

    def pass_view_back(tick: Array, at: Array) -> Array:
        upstream, own = views.run(at, 2)
        view: Array = own + look_up(chunk.weights, at) * (back - tick)
        views[at] = upstream + view
        views[at + 1] = own - view
        return view

    def look_ahead(later: Array) -> None:
        pass_view_back(back - 1 - later, chunk.position(start + back - 1 - later))

    def backward(later: Array) -> None:
        record = ticks[count - 1 - later]
        removed = record >> 32
        at = record & 0xFFFFFFFF
        memory.add("sums", at, terms(pass_view_back(count - 1 - later, at), removed))

    def repeat(rule: Callable[[Array], None], times: Array) -> None:
        def turn(index: Int) -> None:
            for offset in range(_UNROLLED):
                rule(jnp.asarray(_UNROLLED * index + offset))

        memory.each(times // _UNROLLED, BATCH * chunk.most, turn)

    repeat(forward, count)
    repeat(look_ahead, back - count)
    repeat(backward, jnp.minimum(count, back))
    tables = memory.tables()
    return tables["stamps"][1:].astype(stamps.dtype), tables["sums"]


def by_batches(chunk: Chunk, stamps: Array, sums: Array) -> tuple[Array, Array]:
    """The same in few, wide steps."""

    def positions(batch: Array) -> Array:
        numbers = (chunk.first + batch) * BATCH + jnp.arange(BATCH)
        return chunk.position(numbers).astype(jnp.int32)

    def forward(batch: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before = ((chunk.first + batch) * BATCH).astype(stamps.dtype)
        new, changes = _forward(positions(batch), carry[0], before)
        return new, set_row(carry[1], batch, changes)

    def backward(later: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        batch = chunk.going_back - 1 - later
        views, seen = _backward(positions(batch), carry[0], chunk.weights, later * BATCH)
        added = terms(seen, row(removed, jnp.minimum(batch, chunk.most - 1)))
        added *= batch < chunk.batches
        return views, carry[1].at[positions(batch)].add(added, **IN_BOUNDS)

    removed = jnp.zeros((chunk.most, BATCH), stamps.dtype)
    stamps, removed = loop(0, chunk.batches, forward, (stamps, removed))
    return stamps, loop(0, chunk.going_back, backward, (jnp.zeros(chunk.weights.shape), sums))[1]


def _forward(positions: Array, stamps: Array, before: Array) -> tuple[Array, Array]:
    """The new stamps, and what each tick adds: it follows its chain of copies back by doubling."""
    size = len(stamps)
    order = jnp.arange(BATCH, dtype=jnp.int32)
    origin = jnp.where(positions == 0, size + order, _holder(positions, size, 1))
    for _ in range((BATCH - 1).bit_length()):
        origin = jnp.where(origin < size, origin, pick(origin, jnp.maximum(origin - size, 0)))
    new = pick(jnp.concatenate([stamps, before + order + 1]), origin)
    changes = new - pick(jnp.concatenate([stamps, new]), _holder(positions, size, 0))
    return stamps.at[positions].add(changes, **IN_BOUNDS), changes


def _backward(positions: Array, views: Array, weights: Array, later: Array) -> tuple[Array, Array]:
    """The new views, and that of each tick: it passes its view to what it copied, by doubling."""
    size = len(views)
    none = len(views) + BATCH
    # A holder is in view from its tick to the next one at its position, or else to the end.
    to_come = later + jnp.arange(BATCH, 0, -1)[:, None]
    own = pick(weights, positions) * to_come + pick(views, positions)
    seen = jnp.concatenate([views, own]).at[_holder(positions, size, 0)].add(-own, **IN_BOUNDS)
    parent = jnp.where(positions == 0, none, _holder(positions, size, 1))
    for _ in range(BATCH.bit_length()):
        seen = seen.at[parent].add(seen[size:], mode="drop")
        inside = (parent >= size) & (parent < none)
        parent = jnp.where(inside, pick(parent, jnp.where(inside, parent - size, 0)), none)
    return seen[:size], seen[size:]


def _holder(positions: Array, size: int, upstream: int) -> Array:
    """Who holds the position ``upstream`` of each tick: ``size`` + an earlier tick, or itself."""
    # Each position has a bit for each tick. To compare all pairs would take minutes to compile.
    word, bit = np.divmod(np.arange(BATCH), _WORD)
    own = np.uint32(1) << bit.astype(np.uint32)
    marks = jnp.zeros((size, BATCH // _WORD), np.uint32).at[positions, word].add(own, **IN_BOUNDS)
    starts = np.arange(0, BATCH, _WORD, dtype=np.int32)
    before = (2 ** np.clip(np.arange(BATCH)[:, None] - starts, 0, _WORD) - 1).astype(np.uint32)
    wanted = jnp.maximum(positions - upstream, 0)
    earlier = pick(marks, wanted) & before
    latest = size + starts[None] + _WORD - 1 - jax.lax.clz(earlier).astype(jnp.int32)
    return functools.reduce(jnp.maximum, jnp.where(earlier > 0, latest, 0).T, wanted)
