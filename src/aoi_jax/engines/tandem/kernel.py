"""The tandem kernel: blocks of updates cross the line in stages, a tile of slots at a time.

Time is counted from an origin that moves with each block. Between stages the empty slots are
squeezed out, so the work follows the updates that survive. The slot in which a node decides on an
update depends on that path alone, so clocks can be drawn by slot. An accelerator has lanes to spare
and pays for each launch, so its form has one stage, and a whole block for a tile.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import random
from aoi_jax._jax.tracing import IN_BOUNDS, Host, loop, row, set_row
from aoi_jax.engines import clocks
from aoi_jax.engines.base import FirstDraw, Kernel, PathInputs
from aoi_jax.engines.tandem import hops, node, sawtooth, scores
from aoi_jax.engines.tandem.hops import TILE, Form, Shared
from aoi_jax.engines.tandem.stream import (
    NEVER,
    SERIAL,
    STAMP,
    Stream,
    is_end,
    mask,
    running_sum,
    start_markers,
)
from aoi_jax.engines.totals import CONTROLS, Totals, Wanted
from aoi_jax.model.distributions import Uniforms

_FIRST_STAGES = (3, 10, 28)  # the nodes before which a stream is squeezed
_LONGEST_STAGE = 64  # nodes; the end marker needs one more slot for each
_SHORT_BLOCK, _LONG_BLOCK = 128, 4096  # slots, for a line of one stage and of several
_WIDE_BLOCK, _SHORT_PATH_BLOCK = 1024, 512


_Tile = tuple[Stream, Array, Array]


class State(NamedTuple):
    """A block of paths between two calls. Every last axis is the path."""

    progress: Array  # 1 when every node has reached the end of the window
    sums: Array  # (1 + nodes, stretches, totals + controls + scores, paths), float64
    origin: Array  # float64: the time that stamps are counted from
    generated: Array  # slots so far
    source: Array  # (fields, paths): the last update generated
    nodes: node.NodeState  # with the node as a first axis


class _Site(NamedTuple):
    """The numbers of the source or of one node."""

    mean: Array
    lag: Array  # how much later than the source's its window is


class _Run(NamedTuple):
    """What stays fixed through a block."""

    inputs: Any
    shared: Shared
    seeds: Array  # (nodes + 1, paths)
    generated: Array  # slots before this block
    edges: Array  # (1 + stretches, paths), from the origin: of the stretches of time to sum over
    lags: Array  # (1 + nodes, paths)

    def site(self, index: Any) -> _Site:
        """The source's numbers at 0, and then each node's."""
        return _Site(row(self.inputs.means, index), row(self.lags, index))


class _Block(NamedTuple):
    """A block on its way through the stages."""

    squeezed: Array  # (1 + capacity, fields, paths): a stage's input, which its output overwrites
    last: Array  # (paths,): the last slot of it that is in use
    # To read these two from ``squeezed`` or ``nodes``, XLA would copy the whole array.
    before: Array  # (fields, paths): the slot before that input
    final: Array  # and its last one
    source: Array
    nodes: node.NodeState
    sums: Array


@dataclasses.dataclass(frozen=True)
class LineKernel(Kernel):
    """Simulates a block of paths of one line."""

    form: Form
    nodes: int
    wanted: Wanted
    with_source: bool = False

    def on(self, platform: str) -> "LineKernel":
        """The form that suits a JAX platform."""
        return dataclasses.replace(self, form=self.form._replace(wide=platform != "cpu"))

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""
        slot = np.dtype(self.form.dtype).itemsize * (SERIAL + self.form.coupled)
        rows = self.wanted.rows * (1 + self.wanted.windows)
        copies = 8 + self.wanted.thresholds if self.form.wide else 1
        return cast(int, 8 * self.nodes * (8 + rows) + slot * self._capacity * copies)

    @property
    def stamp_spacing(self) -> float:
        """The spacing of floating-point numbers among the latest stamps of a block."""
        return float(np.finfo(self.form.dtype).eps) * self._capacity / 2

    @property
    def _stages(self) -> Host:
        """The first node of each stage, then the number of nodes."""
        later = range(_FIRST_STAGES[-1] + _LONGEST_STAGE // 2, self.nodes, _LONGEST_STAGE)
        inner = [first for first in (*_FIRST_STAGES, *later) if first < self.nodes - 3]
        return np.array([0, *inner * (not self.form.wide), self.nodes], np.int32)

    @property
    def _squeezes(self) -> bool:
        return len(self._stages) > 2

    @property
    def _capacity(self) -> int:
        """Slots in a block. A long block evens out the paths' numbers of survivors."""
        if self.form.wide or not self._squeezes:
            return self._tile if self.form.wide else _SHORT_BLOCK
        return _SHORT_PATH_BLOCK if self._short_paths else _LONG_BLOCK

    @property
    def _tile(self) -> int:
        return TILE if not self.form.wide else _SHORT_BLOCK if self._short_paths else _WIDE_BLOCK

    @property
    def _short_paths(self) -> bool:
        """Whether it serves score gradients, whose paths are short."""
        return self.wanted.scores

    @property
    def _rows(self) -> int:
        return self.wanted.rows + CONTROLS * self.wanted.controls + 2 * self.wanted.scores

    def start(self, inputs: PathInputs, shared: Shared) -> State:
        """The state at time zero."""
        paths, clock = len(inputs.seed), jnp.arange(1, self.nodes + 1)

        holds = [kind.waits and kind.room < np.inf for kind in self.form.disciplines]

        def busy_until(own: PathInputs) -> Array:
            uniform, families = random.owned_by(own.seed, clock, -clock), self.form.families
            table = shared.table._replace(parameter=own.shapes)
            first = FirstDraw(
                time=clocks.draw(families, table, clock, uniform) * own.means[1:],
                uniform=uniform,
                memoryless=clocks.is_exponential(families, table, clock),
                serves=True,
                keeps_phase=jnp.array(holds)[shared.discipline],
                depth=clock - 1,
            )
            ends = own.first_ends(clock, first)
            return jnp.where(ends < jnp.inf, ends, -jnp.inf).astype(self.form.dtype)

        nodes = node.idle(self._markers((self.nodes,), paths))
        return State(
            progress=jnp.zeros(paths),
            sums=jnp.zeros((1 + self.nodes, 1 + self.wanted.windows, self._rows, paths)),
            origin=jnp.zeros(paths),
            generated=jnp.zeros(paths, jnp.int64),
            source=self._markers((), paths),
            nodes=nodes._replace(start=jax.vmap(busy_until, -1, -1)(inputs)),
        )

    def totals(self, sums: Array) -> Totals:
        """What a finished block has summed."""
        rows = self.wanted.rows
        entries = np.append(np.arange(self.nodes) + 1, np.zeros(int(self.with_source), int))
        stop = rows + CONTROLS * self.wanted.controls
        sums = sums.swapaxes(0, 1)
        none = 0 * sums[:, :1, 0]
        parts = (
            sums[:, entries, :rows],
            sums[:, :, rows:stop],
            sums[:, :, stop:],
            none[:, :0],
            none,
        )
        return Totals._make(part if self.wanted.scores else part[0] for part in parts)

    def advance(self, inputs: PathInputs, shared: Shared, state: State, effort: float) -> State:
        """Run until the paths end, or for about ``effort`` hops of each."""
        dtype, paths = self.form.dtype, len(inputs.seed)
        seeds, edges = (
            hops.stream_seeds(inputs.seed, self.nodes),
            inputs.edges(self.wanted.windows or 1),
        )
        if self.wanted.scores:  # the warm-up is a stretch too
            edges = jnp.pad(edges, ((1, 0), (0, 0)))
        shared = shared._replace(table=shared.table._replace(parameter=inputs.shapes))
        # A draw acts on a later node about that node's mean time later. If the node's window is as
        # much later, the controls explain all of it but its two ends.
        lags = (
            jnp.cumsum(jnp.asarray(inputs.means).at[0].set(0), 0).astype(dtype)
            * self.wanted.controls
        )
        narrowed = ("means", "loss", "thresholds", "unit")
        inputs = inputs._replace(**{name: getattr(inputs, name).astype(dtype) for name in narrowed})
        stop = state.generated[0] + effort / self.nodes**0.5

        def unfinished(carry: tuple[State, Array]) -> Array:
            return cast(Array, (carry[0].generated[0] < stop) & jnp.any(carry[0].progress < 1))

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, buffer = carry
            ahead = (edges - state.origin[None]).astype(dtype)
            run = _Run(inputs, shared, seeds, state.generated[0], ahead, lags)
            state, buffer = self._block(run, state, buffer)
            ended = is_end(state.nodes.departed[-1, STAMP])
            progress = jnp.where(
                ended, 1, jnp.minimum(state.origin / (edges[-1] + lags[-1] + 1), 0.999)
            )
            return state._replace(progress=progress), buffer

        buffer = self._markers((1 + self._capacity * self._squeezes,), paths)
        return jax.lax.while_loop(unfinished, block, (state, buffer))[0]

    def _markers(self, shape: tuple[int, ...], paths: int) -> Array:
        return start_markers(shape, paths, self.form.dtype, serial=self.form.coupled)

    def _block(self, run: _Run, state: State, buffer: Array) -> tuple[State, Array]:
        """Pass a block of updates through every stage, and move the origin."""
        stages = jnp.asarray(self._stages)
        last = jnp.full(len(state.origin), self._capacity, jnp.int32)
        source = state.source
        block = _Block(buffer, last, source, source, source, state.nodes, state.sums)
        if self._squeezes:
            block = loop(
                0,
                len(stages) - 1,
                lambda index, block: self._stage(run, block, stages[index], stages[index + 1]),
                block,
            )
        else:
            block = self._stage(run, block, np.int32(0), np.int32(self.nodes))
        stamp = block.source[STAMP]
        shift = jnp.where(is_end(stamp), 0, jnp.floor(stamp))  # whole, so exact
        moved = jnp.zeros_like(block.source).at[STAMP].set(shift)
        state = state._replace(
            sums=block.sums,
            origin=state.origin + shift,
            generated=state.generated + self._capacity,
            source=block.source - moved,
            nodes=block.nodes._replace(departed=block.nodes.departed - moved[None]),
        )
        return state, block.squeezed

    def _stage(self, run: _Run, block: _Block, first: Any, stop: Any) -> _Block:
        """Pass a block through the nodes ``first`` up to ``stop``, and squeeze what leaves."""
        paths, used = jnp.arange(len(block.last), dtype=jnp.int32), block.last
        final, ends = block.final, is_end(block.final[STAMP]) & (first > 0)

        def unfinished(carry: tuple[Array, Array, _Block]) -> Array:
            offset, _, out = carry
            ended = is_end(row(out.nodes.departed, stop - 1)[STAMP])
            return (offset < self._capacity) & jnp.any(((offset < used) | ends) & ~ended)

        def read(offset: Array, before: Array, squeezed: Array, own: Array) -> _Tile:
            new = offset + jnp.arange(TILE, dtype=jnp.int32)[:, None] < used[None]
            tile = jax.lax.dynamic_slice_in_dim(
                squeezed, offset + 1, TILE, allow_negative_indices=False
            )
            slots = jnp.concatenate([before[None], jnp.where(new[:, None], tile, final[None])])
            return Stream(slots, mask(new, slots.dtype)), own, jnp.zeros(new.shape, slots.dtype)

        def tile(carry: tuple[Array, Array, _Block]) -> tuple[Array, Array, _Block]:
            offset, before, out = carry
            slot = run.generated + offset

            def generate(offset: Array, before: Array, _: Array, own: Array) -> _Tile:
                stream, added, gap_scores = self._generate(run, slot, before)
                return stream, own + added, gap_scores

            given = (offset, before, out.squeezed, out.sums[0])
            if self._squeezes:
                arrivals, own, gap_scores = jax.lax.cond(first == 0, generate, read, *given)
            else:
                arrivals, own, gap_scores = generate(*given)
            sums = (
                set_row(out.sums, 0, own)
                if self._rows > self.wanted.rows or self.with_source
                else out.sums
            )
            stream, nodes, sums, _ = loop(
                first,
                stop,
                lambda index, crossing: self._hop(run, index, slot, gap_scores, *crossing),
                (arrivals, out.nodes, sums, run.site(first + 1)),
            )
            out = out._replace(nodes=nodes, sums=sums)
            if self._squeezes:
                # An empty slot repeats its update, so it may overwrite that update's place.
                brings = (stream.new != 0) & ~is_end(stream.stamp[:-1])
                places = running_sum(out.last, brings.astype(jnp.int32))
                updates = stream.slots[1:].transpose(0, 2, 1)
                squeezed = out.squeezed.at[places, :, paths[None]].set(updates, **IN_BOUNDS)
                opening = jnp.where(offset == 0, stream.slots[0], out.before)
                out = out._replace(
                    squeezed=squeezed, last=places[-1], before=opening, final=stream.slots[-1]
                )
            return offset + self._tile, arrivals.slots[-1], out

        start = (jnp.int32(0), block.before, block._replace(last=jnp.zeros_like(used)))
        _, latest, out = (
            tile(start) if self.form.wide else jax.lax.while_loop(unfinished, tile, start)
        )
        return out._replace(source=jnp.where(first == 0, latest, block.source))

    def _generate(self, run: _Run, slot: Array, before: Array) -> _Tile:
        """The source's next tile, what it adds to the source's sums, and its gaps' scores."""
        form, table = self.form, run.shared.table
        uniform = hops.by_slot(run.seeds[0], slot, self._tile, form.dtype)
        gaps = clocks.draw(form.families, table, 0, uniform)
        stamp = running_sum(before[STAMP], gaps, form.wide)
        stamp = jnp.maximum(
            stamp, (stamp > (run.edges[-1] + run.lags[-1])[None]) * jnp.asarray(NEVER, stamp.dtype)
        )
        serial = jnp.broadcast_to(slot + jnp.arange(1, self._tile + 1)[:, None], stamp.shape)
        fields = (stamp, jnp.zeros_like(stamp), serial.astype(stamp.dtype))[: len(before)]
        slots = jnp.concatenate([before[None], jnp.stack(fields, axis=1)])
        stream = Stream(slots, mask(jnp.ones(stamp.shape, bool), stamp.dtype))

        scored = scores.of_source(form, run.shared, gaps, stream)
        entry = self.nodes if self.with_source else None
        added = self._sums(run, run.site(0), entry, stream, scored, uniform)
        return stream, added, scored.score.astype(form.dtype)

    def _hop(
        self,
        run: _Run,
        index: Array,
        slot: Array,
        gap_scores: Array,
        arrivals: Stream,
        nodes: node.NodeState,
        sums: Array,
        site: _Site,
    ) -> tuple[Stream, node.NodeState, Array, _Site]:
        """Draw a tile's clocks for one node, pass the tile through, and measure what leaves.

        LLVM does not vectorise a loop that slices its own ``site``, so each hop fetches the next.
        """
        form, inputs, seed = self.form, run.inputs, row(run.seeds, index + 1)
        if form.coupled:
            uniform = hops.by_update(seed, arrivals.slots[:-1, SERIAL].astype(jnp.int32))
        else:
            uniform = hops.by_slot(seed, slot, self._tile, form.dtype)
        table, discipline = run.shared.table, row(run.shared.discipline, index)
        draws = clocks.draw(form.families, table, index + 1, uniform)
        mean = site.mean[None]
        erased = hops.erasures(form, row(inputs.loss, index), uniform)
        tolerance = inputs.tolerance if form.ties else None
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
        scored = scores.of_node(form, run.shared, index, mean, draws, service, streams, gap_scores)
        added = self._sums(run, site, index, departures, scored, uniform)
        sums = set_row(sums, index + 1, row(sums, index + 1) + added)
        return departures, set_row(nodes, index, state), sums, run.site(index + 2)

    def _sums(
        self,
        run: _Run,
        site: _Site,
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
                thresholds, unit = row(run.inputs.thresholds, entry), run.inputs.unit
                measured = sawtooth.measure(stream, window, self.wanted, thresholds, unit, uniform)
            return jnp.concatenate([measured, *scored.sums(self.form, self.wanted, opens, closes)])

        times = stream.stamp + stream.delay
        span = jnp.minimum(times[0], scored.stamp[0]), jnp.maximum(times[-1], scored.stamp[-1])
        return sawtooth.by_stretch(between, run.edges, span)
