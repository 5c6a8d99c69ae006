"""One tile of cells: the source fills it, and each node in turn passes it on and is measured."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import hints, scans
from aoi_jax._jax.tracing import loop, row, set_row
from aoi_jax.engines import clocks
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.tandem import hops, sawtooth, scores, sources
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.node import Clock, Node
from aoi_jax.engines.tandem.sawtooth import Tooth, Window
from aoi_jax.engines.tandem.sources import View
from aoi_jax.engines.tandem.stream import NEVER, Update
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Uniforms

Scored = Callable[[Array, Window, View | None], list[Array | None]]
"""The scores in a cell. Where sources share the line, it takes the view of one."""


class Books(NamedTuple):
    """What is measured at the source's place and at each node, or at one of them."""

    sums: Array  # (1 + nodes, sources, stretches, rows, paths), float64
    known: Update | None  # (1 + nodes, sources, paths): each one's latest, if there are several


class Tile(NamedTuple):
    """A tile between two nodes, with all that the nodes change."""

    stream: Update
    nodes: Node  # with the node as a first axis
    books: Books


class Setting(NamedTuple):
    """The numbers of each path, as its tiles read them. Every last axis is the path."""

    means: Array  # (1 + nodes, paths)
    loss: Array  # (nodes, paths)
    shares: Array  # (sources, paths), float64: of the updates
    thresholds: Array  # (1 + nodes, sources, thresholds, paths)
    unit: Array
    tolerance: Array
    seeds: Array  # (1 + nodes, paths)
    lags: Array  # likewise: how much later than the source's each one's window is
    lead: Array
    edges: Array  # (1 + stretches, paths), float64: of the stretches of time to sum over

    @classmethod
    def of(cls, inputs: PathInputs, wanted: Wanted, sources: int, dtype: Any) -> "Setting":
        """For times of the type ``dtype``."""
        edges = inputs.edges(wanted.windows or 1)
        if wanted.scores:  # the warm-up is a stretch too
            edges = jnp.pad(edges, ((1, 0), (0, 0)))
        # A draw acts on a later node about that node's mean time later. If the node's window is as
        # much later, the controls explain all of it but its two ends.
        lags = jnp.cumsum(jnp.asarray(inputs.means).at[0].set(0), 0) * wanted.controls
        chances = jnp.asarray(inputs.chances) if sources > 1 else jnp.ones((1, len(inputs.seed)))
        places = len(inputs.means)
        entries, *each = inputs.thresholds.shape
        thresholds = jnp.pad(inputs.thresholds, ((places * sources - entries, 0), (0, 0), (0, 0)))
        return cls(
            means=jnp.asarray(inputs.means, dtype),
            loss=jnp.asarray(inputs.loss, dtype),
            shares=chances / chances.sum(0)[None],
            thresholds=thresholds.reshape(places, sources, *each).astype(dtype),
            unit=jnp.asarray(inputs.unit, dtype),
            tolerance=jnp.asarray(inputs.tolerance),
            seeds=hops.stream_seeds(inputs.seed, places - 1),
            lags=lags.astype(dtype),
            lead=jnp.asarray(inputs.lead, dtype),
            edges=edges,
        )


class Tiles(NamedTuple):
    """What the tiles of one block have in common."""

    form: Form
    wanted: Wanted
    with_source: bool
    size: int  # cells in each
    shared: Shared
    setting: Setting
    edges: Array  # the setting's, from the block's origin

    def generate(
        self, cell: Array, before: Update, books: Books
    ) -> tuple[Update, Books, Array | None]:
        """The source's tile after an update, its own books, and if need be its gaps' scores."""
        form = self.form
        uniform = hops.by_cell(self.setting.seeds[0], cell, self.size, form.dtype)
        gaps = clocks.draw(form.families, self.shared.table, 0, uniform)
        stamp = scans.rising_sums(before.stamp, gaps, form.wide)
        stamp = jnp.where(stamp > (self.edges[-1] + self.setting.lags[-1])[None], NEVER, stamp)
        order = jnp.arange(1 + self.size)[:, None]
        delay = jnp.where(order == 0, before.delay[None], 0)
        serial = None if before.serial is None else (cell + order + 0 * delay).astype(form.dtype)
        stream = Update(stamp, delay, serial)
        if before.source is not None:
            lots = hops.by_update(self.setting.seeds[0], cell + order)(clocks.ROUTE_DRAW)
            stream = stream._replace(source=sources.picked(self.setting.shares, lots, form.dtype))

        def scored(at: Array, window: Window, view: View | None) -> list[Array | None]:
            updates = (row(stream, at), row(stream, at + 1))
            return scores.of_source(
                form,
                self.shared,
                self.wanted,
                window,
                self.setting.lead,
                row(gaps, at),
                updates,
                view,
            )

        books = self._entered(books, None, stream, stream, scored, uniform)
        if not (form.has_queues and self.wanted.controls):
            return stream, books, None
        gap_scores = clocks.scores(form.families, self.shared.table, 0, gaps, gaps, True)[0]
        return stream, books, gap_scores.astype(form.dtype)

    def hop(self, index: Array, cell: Array, gap_scores: Array | None, tile: Tile) -> Tile:
        """Draw a tile's clocks for one node, pass the tile through, and measure what leaves."""
        form = self.form
        arrivals = tile.stream
        seed = row(self.setting.seeds, index + 1)
        if arrivals.serial is None:
            uniform = hops.by_cell(seed, cell, self.size, form.dtype)
        else:
            uniform = hops.by_update(seed, arrivals.serial[:-1].astype(jnp.int32))
        mean = row(self.setting.means, index + 1)
        draws = clocks.draw(form.families, self.shared.table, index + 1, uniform)
        times = Clock(draws, hops.erasures(form, row(self.setting.loss, index), uniform))
        tolerance = self.setting.tolerance if form.ties else None
        discipline = row(jnp.asarray(self.shared.discipline), index)
        nodes = hops.cross(
            form, discipline, row(tile.nodes, index), arrivals, times, mean, tolerance
        )

        def scored(at: Array, window: Window, view: View | None) -> list[Array | None]:
            return scores.of_node(
                form,
                self.shared,
                self.wanted,
                window,
                self.setting.lead,
                index,
                (row(draws, at), mean),
                (row(arrivals, at), row(arrivals, at + 1)),
                (row(nodes, at), row(nodes, at + 1)),
                None if gap_scores is None else row(gap_scores, at),
                view,
            )

        own = self._entered(
            row(tile.books, index + 1), index, arrivals, nodes.sent, scored, uniform
        )
        return Tile(
            nodes.sent,
            set_row(tile.nodes, index, row(nodes, self.size)),
            set_row(tile.books, index + 1, own),
        )

    def _entered(
        self,
        books: Books,
        node: Array | None,
        arrivals: Update,
        departures: Update,
        scored: Scored,
        uniform: Uniforms,
    ) -> Books:
        """The books of a node, or else of the source's place, with a tile entered."""
        place = 0 if node is None else node + 1
        thresholds = row(self.setting.thresholds, place)
        is_entry = node is not None or self.with_source

        def sums(source: Array | int, sent: Update, view: View | None) -> Array:
            return self._sums(
                row(self.setting.lags, place),
                row(thresholds, source) if is_entry else None,
                arrivals,
                sent,
                lambda cell, window: scored(cell, window, view and view.at(cell)),
                uniform,
            )

        def enter(source: Array, books: Books) -> Books:
            before = row(books, source)
            assert before.known is not None
            own = sources.only_of(source, before.known, departures, self.form.wide)
            view = View(source, row(self.setting.shares, source).astype(self.form.dtype), own)
            after = Books(before.sums + sums(source, own, view), row(own, self.size))
            return set_row(books, source, after)

        if books.known is None:
            return Books(books.sums + sums(0, departures, None)[None], None)
        return loop(np.int32(0), len(books.sums), enter, books)

    def _sums(
        self,
        lag: Array,
        thresholds: Array | None,
        arrivals: Update,
        departures: Update,
        scored: Callable[[Array, Window], list[Array | None]],
        uniform: Uniforms,
    ) -> Array:
        """(stretches, rows, paths): what a tile adds. Without ``thresholds``, only its scores."""
        wanted = self.wanted
        unit = self.setting.unit
        points = uniform(clocks.POINT_DRAW) if wanted.samples else departures.stamp

        def between(window: Window) -> Array:
            later = Window(window.opens + lag, window.closes + lag)

            def tooth(cell: Array) -> Tooth:
                return Tooth.between(row(departures, cell), row(departures, cell + 1), later)

            def terms(cell: Array) -> tuple[list[Array | None], list[Array | None]]:
                usual: list[Array | None] = (
                    [None] * 3 if thresholds is None else [*tooth(cell).usual_totals]
                )
                return usual, scored(cell, window) if wanted.any_scores else []

            def further(cell: Array) -> list[Array]:
                own = tooth(cell)
                assert thresholds is not None
                areas = (
                    one.under(own.low, own.width, unit, row(points, cell))
                    for one in wanted.integrands
                )
                return [
                    *(jnp.asarray(area, lag.dtype)[None] for area in areas),
                    own.time_above(thresholds),
                ]

            usual, of_draws = scans.summed(terms, self.size, self.form.wide)
            others = [jnp.zeros((wanted.rows - len(usual), len(lag)), lag.dtype)]
            if thresholds is not None and len(others[0]):
                others = scans.summed(further, self.size, self.form.wide, not wanted.samples)
            rows = [
                (jnp.zeros_like(lag) if one is None else one)[None] for one in (*usual, *of_draws)
            ]
            return jnp.concatenate([*rows[: len(usual)], *others, *rows[len(usual) :]])

        first = jnp.minimum(departures.time[0] - lag, arrivals.stamp[0])
        last = jnp.maximum(departures.time[-1] - lag, arrivals.stamp[-2] + self.setting.lead)
        stretches = functools.partial(sawtooth.by_stretch, between, self.edges, (first, last))
        plain = not (wanted.samples or wanted.thresholds or self.form.wide)
        return hints.as_one_function(stretches) if plain else stretches()
