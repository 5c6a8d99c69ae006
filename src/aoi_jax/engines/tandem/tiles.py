"""One tile of slots: the source fills it, and each node in turn passes it on and measures it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax.tracing import row, set_row
from aoi_jax.engines import clocks
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.tandem import hops, node, sawtooth, scores
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.stream import NEVER, SERIAL, STAMP, Stream, mask, running_sum
from aoi_jax.engines.totals import Wanted
from aoi_jax.model.distributions import Uniforms


class Site(NamedTuple):
    """The numbers of the source or of one node."""

    mean: Array
    lag: Array  # how much later than the source's its window is


class Tile(NamedTuple):
    """A tile as it enters a stage of the line."""

    stream: Stream
    source_sums: Array
    gap_scores: Array  # of the source's gaps, in the first stage


class Tiles(NamedTuple):
    """What the tiles of one block have in common."""

    form: Form
    wanted: Wanted
    with_source: bool
    size: int  # slots in each
    inputs: PathInputs
    shared: Shared
    seeds: Array  # (1 + nodes, paths)
    lags: Array  # likewise
    generated: Array  # slots before this block
    edges: Array  # (1 + stretches, paths), from the origin: of the stretches of time to sum over

    def site(self, index: Array | int) -> Site:
        """The source's numbers at 0, and then each node's."""
        return Site(jnp.asarray(row(self.inputs.means, index)), row(self.lags, index))

    def generate(self, slot: Array, before: Array) -> Tile:
        """The source's next tile, what it adds to the source's sums, and its gaps' scores."""
        form, table = self.form, self.shared.table
        uniform = hops.by_slot(self.seeds[0], slot, self.size, form.dtype)
        gaps = clocks.draw(form.families, table, 0, uniform)
        stamp = running_sum(before[STAMP], gaps, form.wide)
        stamp = jnp.maximum(
            stamp,
            (stamp > (self.edges[-1] + self.lags[-1])[None]) * jnp.asarray(NEVER, stamp.dtype),
        )
        serial = jnp.broadcast_to(slot + jnp.arange(1, self.size + 1)[:, None], stamp.shape)
        fields = (stamp, jnp.zeros_like(stamp), serial.astype(stamp.dtype))[: len(before)]
        slots = jnp.concatenate([before[None], jnp.stack(fields, axis=1)])
        stream = Stream(slots, mask(jnp.ones(stamp.shape, bool), stamp.dtype))

        scored = scores.of_source(form, self.shared, gaps, stream)
        entry = len(self.lags) - 1 if self.with_source else None
        added = self._sums(self.site(0), entry, stream, scored, uniform)
        return Tile(stream, added, scored.score.astype(form.dtype))

    def hop(
        self,
        index: Array,
        slot: Array,
        gap_scores: Array,
        arrivals: Stream,
        nodes: node.NodeState,
        sums: Array,
        site: Site,
    ) -> tuple[Stream, node.NodeState, Array, Site]:
        """Draw a tile's clocks for one node, pass the tile through, and measure what leaves.

        LLVM does not vectorise a loop that slices its own ``site``, so each hop fetches the next.
        """
        form, inputs, seed = self.form, self.inputs, row(self.seeds, index + 1)
        if form.coupled:
            uniform = hops.by_update(seed, arrivals.slots[:-1, SERIAL].astype(jnp.int32))
        else:
            uniform = hops.by_slot(seed, slot, self.size, form.dtype)
        table, discipline = self.shared.table, row(self.shared.discipline, index)
        draws = clocks.draw(form.families, table, index + 1, uniform)
        mean = site.mean[None]
        erased = hops.erasures(form, row(inputs.loss, index), uniform)
        tolerance = jnp.asarray(inputs.tolerance) if form.ties else None
        state, departures, service = node.hop(
            form,
            jnp.asarray(discipline),
            row(nodes, index),
            arrivals,
            draws * mean,
            erased,
            tolerance,
        )

        streams = (arrivals, departures)
        scored = scores.of_node(form, self.shared, index, mean, draws, service, streams, gap_scores)
        added = self._sums(site, index, departures, scored, uniform)
        sums = set_row(sums, index + 1, row(sums, index + 1) + added)
        return departures, set_row(nodes, index, state), sums, self.site(index + 2)

    def _sums(
        self,
        site: Site,
        entry: Array | int | None,
        stream: Stream,
        scored: scores.Scored,
        uniform: Uniforms,
    ) -> Array:
        """(stretches, rows, paths): what a tile adds at the source, or at a node."""

        def between(opens: Array, closes: Array) -> Array:
            measured = jnp.zeros((self.wanted.rows, len(opens)), self.form.dtype)
            if entry is not None:
                window = (opens + site.lag, closes + site.lag)
                thresholds = row(jnp.asarray(self.inputs.thresholds), entry)
                unit = jnp.asarray(self.inputs.unit)
                measured = sawtooth.measure(stream, window, self.wanted, thresholds, unit, uniform)
            return jnp.concatenate([measured, *scored.sums(self.form, self.wanted, opens, closes)])

        times = stream.stamp + stream.delay
        span = jnp.minimum(times[0], scored.stamp[0]), jnp.maximum(times[-1], scored.stamp[-1])
        return sawtooth.by_stretch(between, self.edges, span)
