"""One tile of cells: the source fills it, and each node in turn passes it on and is measured."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import hints, scans
from aoi_jax._jax.tracing import loop, row, set_row
from aoi_jax.engines import clocks
from aoi_jax.engines.tandem import hops, sources
from aoi_jax.engines.tandem.books import Books, Entry, Ledger, Passed
from aoi_jax.engines.tandem.node import Clock, Node
from aoi_jax.engines.tandem.scores import Gap, Service
from aoi_jax.engines.tandem.stream import NEVER, Update

T = TypeVar("T")


class Tile(NamedTuple):
    """A tile between two nodes, with all that the nodes change."""

    stream: Update
    nodes: Node  # with the node as a first axis
    books: Books


class Generated(NamedTuple):
    """A tile as it leaves the source."""

    stream: Update
    entry: Entry
    gap_scores: Array | None  # if the first node needs them


class Tiles(NamedTuple):
    """What the tiles of one block have in common."""

    ledger: Ledger
    with_source: bool
    size: int  # cells in each
    in_one_function: bool  # whether its work on a tile may go to ``hints.as_one_function``

    @property
    def passes_gap_scores(self) -> bool:
        """Whether the first node needs the source's scores, for the controls of a queue."""
        return self.ledger.form.has_queues and self.ledger.wanted.controls

    def generate(self, cell: Array, before: Update, books: Books) -> Generated:
        """The source's tile after an update."""
        return self._compiled(lambda: self._at_source(cell, before, row(books.known, 0)))

    def _at_source(self, cell: Array, before: Update, known: Update | None) -> Generated:
        form, _, shared, setting, edges = self.ledger
        uniform = hops.by_cell(setting.seeds[0], cell, self.size, form.dtype)
        gaps = clocks.draw(form.families, shared.table, 0, uniform)
        end = edges[-1] + setting.lags[-1]
        stamp = scans.rising_sums(
            before.stamp, gaps, lambda stamp: jnp.where(stamp > end, NEVER, stamp), form.wide
        )
        order = jnp.arange(1 + self.size)[:, None]
        delay = jnp.pad(before.delay[None], ((0, self.size), (0, 0)))
        serial = None if before.serial is None else (cell + order + 0 * delay).astype(form.dtype)
        stream = Update(stamp, delay, serial)
        if before.source is not None:
            lots = hops.by_update(setting.seeds[0], cell + order)(clocks.ROUTE_DRAW)
            stream = stream._replace(source=sources.picked(setting.shares, lots, form.dtype))

        def gap(at: Array) -> Gap:
            return Gap(row(gaps, at), row(stream, at), row(stream, at + 1))

        passed = Passed(0, self.with_source, stream, stream, gap, uniform)
        entry = self.ledger.entry(known, passed)
        if not self.passes_gap_scores:
            return Generated(stream, entry, None)
        gap_scores = clocks.scores(form.families, shared.table, 0, gaps, gaps, True)[0]
        return Generated(stream, entry, gap_scores.astype(form.dtype))

    def _at_node(
        self, place: Array, cell: Array, gap_scores: Array | None, tile: Tile
    ) -> tuple[Update, Node, Entry]:
        """Draw a tile's clocks for the node at a place, pass it through, and measure that."""
        form, _, shared, setting, _ = self.ledger
        arrivals = tile.stream
        index = place - 1
        seed = row(setting.seeds, place)
        if arrivals.serial is None:
            uniform = hops.by_cell(seed, cell, self.size, form.dtype)
        else:
            uniform = hops.by_update(seed, arrivals.serial[:-1].astype(jnp.int32))
        mean = row(setting.means, place)
        draws = clocks.draw(form.families, shared.table, place, uniform)
        times = Clock(draws, hops.erasures(form, row(setting.loss, index), uniform))
        tolerance = setting.tolerance if form.ties else None
        discipline = row(jnp.asarray(shared.discipline), index)
        nodes = hops.cross(
            form, discipline, row(tile.nodes, index), arrivals, times, mean, tolerance
        )

        def service(at: Array) -> Service:
            updates = (row(arrivals, at), row(arrivals, at + 1))
            states = (row(nodes, at), row(nodes, at + 1))
            return Service(index, mean, row(draws, at), *updates, *states, row(gap_scores, at))

        passed = Passed(place, True, arrivals, nodes.sent, service, uniform)
        entry = self.ledger.entry(row(tile.books.known, place), passed)
        return nodes.sent, row(nodes, self.size), entry

    def through(
        self, first: Array, stop: Array, cell: Array, gap_scores: Array | None, tile: Tile
    ) -> Tile:
        """Pass a tile through the nodes ``first`` up to ``stop``."""

        # Where XLA cannot make one function of all the hops, it still makes one of each.
        def hop(place: Array, tile: Tile) -> Tile:
            sent, node, entry = self._compiled(lambda: self._at_node(place, cell, gap_scores, tile))
            nodes = set_row(tile.nodes, place - 1, node)
            return Tile(sent, nodes, tile.books.entered(place, entry))

        def all_hops(tile: Tile) -> Tile:
            return loop(first + 1, stop + 1, hop, tile)

        return self._compiled(all_hops, tile)

    def _compiled(self, function: Callable[..., T], *carried: object) -> T:
        if self.in_one_function:
            return hints.as_one_function(function, *carried)
        return function(*carried)
