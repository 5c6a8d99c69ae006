"""A block of updates crosses a long line in stages. Between them the empty cells are squeezed out.

Preemption thins a stream, so the work then follows the updates that survive: with equal rates, it
grows as the square root of the number of nodes. The cell in which a node decides on an update
depends on that path alone, so clocks can still be drawn by cell.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import scans
from aoi_jax._jax.records import choose
from aoi_jax._jax.tracing import Host, loop, row, tree_map
from aoi_jax.engines.tandem.books import Books, Entry
from aoi_jax.engines.tandem.hops import TILE
from aoi_jax.engines.tandem.node import Node
from aoi_jax.engines.tandem.stream import Update
from aoi_jax.engines.tandem.tiles import Generated, Tile, Tiles

LONGEST_UNSQUEEZED = 6  # nodes
_FIRST_STAGES = (3, 10, 28)  # the nodes before which a stream is squeezed
_LONGEST_STAGE = 64  # nodes; the end marker needs one more cell for each
_SHORTEST_STAGE = 3


class Block(NamedTuple):
    """What a block changes."""

    source: Update  # the last update generated
    nodes: Node  # with the node as a first axis
    books: Books

    def earlier(self, shift: Array) -> "Block":
        """The same, with its stamps counted from an origin that is so much later."""

        def moved(update: Update) -> Update:
            return update._replace(stamp=update.stamp - jnp.broadcast_to(shift, update.stamp.shape))

        known = self.books.known
        return Block(
            moved(self.source),
            self.nodes._replace(sent=moved(self.nodes.sent)),
            self.books._replace(known=known and moved(known)),
        )


class Squeezed(NamedTuple):
    """The stream between two stages."""

    cells: Update  # (1 + capacity, paths): a stage's input, which its output overwrites
    used: Array  # (paths,): the last of them that is in use
    # To read these two from ``cells``, XLA would copy the whole array.
    before: Update  # the cell before them
    final: Update  # the last cell of the stream


def first_nodes(nodes: int, room: int) -> Host:
    """The first node of each stage, and then ``nodes``: as many as a line of ``room`` nodes has."""

    def inner(nodes: int) -> list[int]:
        later = range(_FIRST_STAGES[-1] + _LONGEST_STAGE // 2, nodes, _LONGEST_STAGE)
        return [first for first in (*_FIRST_STAGES, *later) if first < nodes - _SHORTEST_STAGE]

    spare = len(inner(room)) - len(inner(nodes))
    return np.array([0, *inner(nodes), *[nodes] * (1 + spare)], np.int32)


def in_one_stage(tiles: Tiles, cell: Array, block: Block) -> Block:
    """Pass one tile, whose first cell has the number ``cell``, through the whole line."""
    stream, entry, gap_scores = tiles.generate(cell, block.source, block.books)
    stages = jnp.asarray(tiles.ledger.shared.stages)
    # The first of them is 0. With that constant as its index, XLA may copy all the books.
    tile = Tile(stream, block.nodes, block.books.entered(stages[0], entry))
    tile = tiles.through(stages[0], stages[-1], cell, gap_scores, tile)
    return Block(row(stream, tiles.size), tile.nodes, tile.books)


def in_stages(tiles: Tiles, cell: Array, block: Block, buffer: Update) -> tuple[Block, Update]:
    """Pass as many cells as the ``buffer`` holds through every stage."""
    stages = jnp.asarray(tiles.ledger.shared.stages)
    capacity = jnp.full(buffer.stamp.shape[1], len(buffer.stamp) - 1, jnp.int32)

    def stage(index: Array, both: tuple[Block, Squeezed]) -> tuple[Block, Squeezed]:
        return _stage(tiles, cell, stages[index], stages[index + 1], *both)

    count = (stages < stages[-1]).sum(dtype=jnp.int32)
    start = (block, Squeezed(buffer, capacity, block.source, block.source))
    block, squeezed = loop(np.int32(0), count, stage, start)
    return block, squeezed.cells


def _stage(
    tiles: Tiles, cell: Array, first: Array, stop: Array, block: Block, given: Squeezed
) -> tuple[Block, Squeezed]:
    """Pass a stream through the nodes ``first`` up to ``stop``, and squeeze what leaves."""
    capacity = len(given.cells.stamp) - 1
    ends = given.final.is_end & (first > 0)
    squeezes = (stop < tiles.ledger.shared.stages[-1]).astype(jnp.int32)
    Carry = tuple[Array, Update, Block, Squeezed]

    def unfinished(carry: Carry) -> Array:
        offset, _, block, _ = carry
        ended = row(block.nodes.sent, stop - 1).is_end
        return (offset < capacity) & jnp.any(((offset < given.used) | ends) & ~ended)

    def one_tile(carry: Carry) -> Carry:
        offset, before, block, out = carry

        def generate(cells: Update) -> Generated:
            return tiles.generate(cell + offset, before, block.books)

        def read(cells: Update) -> Generated:
            order = offset + jnp.arange(1 + TILE, dtype=jnp.int32)[:, None]
            stream = tree_map(
                lambda a: jax.lax.dynamic_slice_in_dim(
                    a, offset, 1 + TILE, allow_negative_indices=False
                ),
                cells,
            )
            stream = choose(
                order > given.used[None], tree_map(lambda a: a[None], given.final), stream
            )
            stream = choose(order == offset, tree_map(lambda a: a[None], before), stream)
            nothing = jnp.zeros(block.books.sums.shape[1:], stream.stamp.dtype)
            gap_scores = jnp.zeros_like(stream.stamp[1:]) if tiles.passes_gap_scores else None
            return Generated(stream, Entry(nothing, row(block.books.known, first)), gap_scores)

        arrivals, entry, gap_scores = jax.lax.cond(first == 0, generate, read, out.cells)
        tile = Tile(arrivals, block.nodes, block.books.entered(first, entry))
        tile = tiles.through(first, stop, cell + offset, gap_scores, tile)
        # The last stage squeezes nothing. A branch in place of this loop would copy the buffer.
        squeeze = functools.partial(_squeeze, tiles, tile.stream, offset == 0)
        out = loop(np.int32(0), squeezes, lambda _, out: squeeze(out), out)
        return (
            offset + TILE,
            row(arrivals, TILE),
            block._replace(nodes=tile.nodes, books=tile.books),
            out,
        )

    start = (jnp.int32(0), given.before, block, given._replace(used=jnp.zeros_like(given.used)))
    _, latest, block, out = jax.lax.while_loop(unfinished, one_tile, start)
    return block._replace(source=choose(first == 0, latest, block.source)), out


def _squeeze(tiles: Tiles, stream: Update, is_first: Array, out: Squeezed) -> Squeezed:
    """Append the updates that a tile brings."""

    def count(used: Array, cell: Array) -> Array:
        last = row(stream, cell)
        return used + (row(stream, cell + 1).differs(last) & ~last.is_end)

    # An empty cell repeats its update, so it may overwrite that update's place.
    places = scans.states(count, out.used, TILE, in_place=True)
    cells = scans.scattered(out.cells, places, stream, tiles.in_one_function)
    before = choose(is_first, row(stream, 0), out.before)
    return Squeezed(cells, places[-1], before, row(stream, TILE))
