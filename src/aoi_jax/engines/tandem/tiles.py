"""One tile of cells: the source fills it, and each node in turn passes it on and is measured."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import hints, scans
from aoi_jax._jax.tracing import row, set_row
from aoi_jax.engines import clocks
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.tandem import hops, sawtooth, scores
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.node import Clock, Node
from aoi_jax.engines.tandem.sawtooth import Tooth, Window
from aoi_jax.engines.tandem.stream import NEVER, Update
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Uniforms


class Tile(NamedTuple):
    """A tile between two nodes, with all that the nodes change."""

    stream: Update
    nodes: Node  # with the node as a first axis
    sums: Array  # (1 + nodes, stretches, rows, paths): the source's, and then each node's


class Setting(NamedTuple):
    """The numbers of each path, as its tiles read them. Every last axis is the path."""

    means: Array  # (1 + nodes, paths)
    loss: Array  # (nodes, paths)
    thresholds: Array
    unit: Array
    tolerance: Array
    seeds: Array  # (1 + nodes, paths)
    lags: Array  # likewise: how much later than the source's each one's window is
    edges: Array  # (1 + stretches, paths), float64: of the stretches of time to sum over

    @classmethod
    def of(cls, inputs: PathInputs, wanted: Wanted, dtype: Any) -> "Setting":
        """For times of the type ``dtype``."""
        edges = inputs.edges(wanted.windows or 1)
        if wanted.scores:  # the warm-up is a stretch too
            edges = jnp.pad(edges, ((1, 0), (0, 0)))
        # A draw acts on a later node about that node's mean time later. If the node's window is as
        # much later, the controls explain all of it but its two ends.
        lags = jnp.cumsum(jnp.asarray(inputs.means).at[0].set(0), 0) * wanted.controls
        narrowed = (inputs.means, inputs.loss, inputs.thresholds, inputs.unit)
        means, loss, thresholds, unit = (jnp.asarray(part, dtype) for part in narrowed)
        seeds = hops.stream_seeds(inputs.seed, len(loss))
        tolerance = jnp.asarray(inputs.tolerance)
        return cls(means, loss, thresholds, unit, tolerance, seeds, lags.astype(dtype), edges)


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
        self, cell: Array, before: Update, sums: Array
    ) -> tuple[Update, Array, Array | None]:
        """The source's tile after an update, the source's sums, and if need be its gaps' scores."""
        form = self.form
        uniform = hops.by_cell(self.setting.seeds[0], cell, self.size, form.dtype)
        gaps = clocks.draw(form.families, self.shared.table, 0, uniform)
        stamp = scans.rising_sums(before.stamp, gaps, form.wide)
        stamp = jnp.where(stamp > (self.edges[-1] + self.setting.lags[-1])[None], NEVER, stamp)
        order = jnp.arange(1 + self.size)[:, None]
        delay = jnp.where(order == 0, before.delay[None], 0)
        serial = None if before.serial is None else (cell + order + 0 * delay).astype(form.dtype)
        stream = Update(stamp, delay, serial)

        def scored(index: Array, window: Window) -> list[Array | None]:
            return scores.of_source(
                form, self.shared, self.wanted, window, row(gaps, index), row(stream, index)
            )

        entry = self.shared.stages[-1] if self.with_source else None
        sums = sums + self._sums(0, entry, stream, stream, scored, uniform)
        if not (form.has_queues and self.wanted.controls):
            return stream, sums, None
        gap_scores = clocks.scores(form.families, self.shared.table, 0, gaps, gaps, True)[0]
        return stream, sums, gap_scores.astype(form.dtype)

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

        def scored(at: Array, window: Window) -> list[Array | None]:
            return scores.of_node(
                form,
                self.shared,
                self.wanted,
                window,
                index,
                (row(draws, at), mean),
                (row(arrivals, at), row(arrivals, at + 1)),
                (row(nodes, at), row(nodes, at + 1)),
                None if gap_scores is None else row(gap_scores, at),
            )

        added = self._sums(index + 1, index, arrivals, nodes.sent, scored, uniform)
        sums = set_row(tile.sums, index + 1, row(tile.sums, index + 1) + added)
        return Tile(nodes.sent, set_row(tile.nodes, index, row(nodes, self.size)), sums)

    def _sums(
        self,
        clock: Array | int,
        entry: Array | None,
        arrivals: Update,
        departures: Update,
        scored: Callable[[Array, Window], list[Array | None]],
        uniform: Uniforms,
    ) -> Array:
        """(stretches, rows, paths): what a tile adds at the source, or at a node."""
        wanted = self.wanted
        lag = row(self.setting.lags, clock)
        unit = self.setting.unit
        thresholds = None if entry is None else row(self.setting.thresholds, entry)
        points = uniform(clocks.POINT_DRAW) if wanted.samples else departures.stamp

        def between(window: Window) -> Array:
            later = Window(window.opens + lag, window.closes + lag)

            def tooth(cell: Array) -> Tooth:
                return Tooth.between(row(departures, cell), row(departures, cell + 1), later)

            def terms(cell: Array) -> tuple[list[Array | None], list[Array | None]]:
                usual: list[Array | None] = (
                    [None] * 3 if entry is None else [*tooth(cell).usual_totals]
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
            if entry is not None and len(others[0]):
                others = scans.summed(further, self.size, self.form.wide, not wanted.samples)
            rows = [
                (jnp.zeros_like(lag) if one is None else one)[None] for one in (*usual, *of_draws)
            ]
            return jnp.concatenate([*rows[: len(usual)], *others, *rows[len(usual) :]])

        first = jnp.minimum(departures.time[0] - lag, arrivals.stamp[0])
        last = jnp.maximum(departures.time[-1] - lag, arrivals.stamp[-2])
        stretches = functools.partial(sawtooth.by_stretch, between, self.edges, (first, last))
        plain = not (wanted.samples or wanted.thresholds or self.form.wide)
        return hints.as_one_function(stretches) if plain else stretches()
