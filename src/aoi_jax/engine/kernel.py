"""The simulation kernel: blocks of updates cross the line in stages, a tile of slots at a time.

Time is in units of the mean interarrival time, from an origin that moves with each block. Between
stages the empty slots are squeezed out, so the work follows the updates that survive.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax.engine import node, random, totals
from aoi_jax.engine.layout import Layout, draw, erasures, service_draws, stream_seeds
from aoi_jax.engine.stream import END, NEVER, Stream, filled, is_new, join, row, set_row
from aoi_jax.tracing import IN_BOUNDS, Array

TILE = 32  # slots; a power of two
_FIRST_STAGES = (4, 12, 36)
_LONGEST_STAGE = 32  # nodes; the end marker needs one more slot for each


class Job(NamedTuple):
    """The numbers of a run. The last axis is the row of a batch, or in a kernel the path."""

    means: Array  # (nodes, ·): mean service times
    loss: Array  # (nodes, ·)
    thresholds: Array  # (thresholds, ·)
    warmup: Array
    window: Array
    tolerance: Array  # of ties
    seed: Array  # uint64


class State(NamedTuple):
    """A block of paths between two calls."""

    progress: Array  # (paths,): 1 when every node has reached the end of the window
    totals: Array  # (nodes, rows, paths), float64
    origin: Array  # (paths,), float64: the time that stamps are counted from
    source: Stream  # (paths,): the last update generated
    nodes: node.NodeState  # (nodes, paths)


class _Run(NamedTuple):
    """What stays fixed through a block."""

    job: Job
    seeds: Array  # (nodes + 1, paths)
    opens: Array  # the window, from the origin
    closes: Array


class _Block(NamedTuple):
    """A block on its way through the stages."""

    slots: Stream  # (1 + capacity, paths): the input of the next stage, from its held slot on
    last: Array  # (paths,): the last slot that is in use
    nodes: node.NodeState
    totals: Array


@dataclasses.dataclass(frozen=True)
class LineKernel:
    """Simulates a block of paths of one layout."""

    layout: Layout
    variance: bool = False
    thresholds: int = 0

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""
        return 8 * self.layout.nodes * (8 + self._rows) + 24 * self._capacity

    @property
    def _rows(self) -> int:
        return totals.rows(self.variance, self.thresholds)

    @property
    def _stages(self) -> Array:
        """The first node of each stage, then the number of nodes."""
        later = range(_FIRST_STAGES[-1] + _LONGEST_STAGE, self.layout.nodes, _LONGEST_STAGE)
        inner = [first for first in (*_FIRST_STAGES, *later) if first < self.layout.nodes - 1]
        return np.array([0, *inner, self.layout.nodes], np.int32)

    @property
    def _capacity(self) -> int:
        """Slots in a block. A long block evens out the paths' numbers of survivors."""
        return 64 if len(self._stages) == 2 else 1024

    def start(self, job: Job) -> State:
        """The state at time zero."""
        paths, nodes, dtype = len(job.seed), self.layout.nodes, self.layout.dtype
        return State(
            progress=jnp.zeros(paths),
            totals=jnp.zeros((nodes, self._rows, paths)),
            origin=jnp.zeros(paths),
            source=filled((paths,), dtype),
            nodes=node.idle((nodes, paths), dtype),
        )

    def advance(self, job: Job, state: State, effort: Array) -> State:
        """Run until the paths end, or for about ``effort`` hops of each."""
        dtype = self.layout.dtype
        seeds = stream_seeds(job.seed, self.layout.nodes)
        opens = job.warmup
        if self.layout.ties and not self.layout.arrivals.continuous:
            # Such a line may cycle. A random phase keeps the window's edges from biasing it.
            opens += job.window * random.uniform(job.seed, 0, 0, jnp.float64)
        closes = opens + job.window
        job = job._replace(**{name: getattr(job, name).astype(dtype) for name in Job._fields[:3]})

        def unfinished(carry: tuple[Array, State]) -> Array:
            return (carry[0] < effort) & jnp.any(carry[1].progress < 1)

        def block(carry: tuple[Array, State]) -> tuple[Array, State]:
            spent, state = carry
            edges = ((edge - state.origin).astype(dtype) for edge in (opens, closes))
            state = self._block(_Run(job, seeds, *edges), state)
            ended = state.nodes.departed.serial[-1] == END
            progress = jnp.where(ended, 1, jnp.minimum(state.origin / (closes + 1), 0.999))
            return spent + self._capacity * self.layout.nodes**0.5, state._replace(
                progress=progress
            )

        return jax.lax.while_loop(unfinished, block, (jnp.zeros(()), state))[1]

    def _block(self, run: _Run, state: State) -> State:
        """Generate a block of updates, pass it through every stage, and move the origin."""
        slots, used, source = self._generate(run, state.source)
        closing = jnp.all(source.serial == END)
        stages = jnp.asarray(self._stages)

        def stage(index: Array, block: _Block) -> _Block:
            return self._stage(run, block, stages[index], stages[index + 1], closing)

        block = _Block(slots, used, state.nodes, state.totals)
        block = jax.lax.fori_loop(0, len(stages) - 1, stage, block)
        shift = jnp.where(source.serial == END, 0, jnp.floor(source.stamp))  # whole, so exact
        departed = block.nodes.departed
        return state._replace(
            totals=block.totals,
            origin=state.origin + shift,
            source=source._replace(stamp=source.stamp - shift),
            nodes=block.nodes._replace(
                departed=departed._replace(stamp=departed.stamp - shift[None])
            ),
        )

    def _generate(self, run: _Run, source: Stream) -> tuple[Stream, Array, Stream]:
        """The source's next block, the last slot in use, and that slot."""
        dtype, paths = self.layout.dtype, len(run.opens)

        def unfilled(carry: tuple[Array, Stream, Stream]) -> Array:
            return (carry[0] < self._capacity) & jnp.any(carry[2].serial != END)

        def tile(carry: tuple[Array, Stream, Stream]) -> tuple[Array, Stream, Stream]:
            used, slots, last = carry
            serial = last.serial[None] + jnp.arange(1, TILE + 1, dtype=jnp.int32)[:, None]
            gaps = draw(self.layout.arrivals, run.seeds[0], serial, dtype)
            stamp = _running_sum(last.stamp, gaps)
            over = stamp > run.closes[None]
            fresh = Stream(
                jnp.where(over, NEVER, stamp), jnp.zeros_like(stamp), jnp.where(over, END, serial)
            )
            return used + TILE, set_row(slots, used + 1, fresh), fresh(-1)

        slots = set_row(filled((1 + self._capacity, paths), dtype), 0, source)
        used, slots, source = jax.lax.while_loop(unfilled, tile, (jnp.int32(0), slots, source))
        return slots, jnp.full(paths, used), source

    def _stage(self, run: _Run, block: _Block, first: Array, stop: Array, closing: Array) -> _Block:
        """Pass a block through the nodes ``first`` up to ``stop``, and squeeze what leaves."""
        paths = jnp.arange(len(block.last), dtype=jnp.int32)
        final = block.slots((block.last, paths))
        needed = jnp.max(block.last) + jnp.where(closing, stop - first, 0)
        tiles = (jnp.minimum(needed, self._capacity) + TILE - 1) // TILE
        squeeze = len(self._stages) > 2
        held = row(block.nodes.departed, stop - 1)

        def tile(index: Array, carry: tuple[_Block, Stream]) -> tuple[_Block, Stream]:
            out, before = carry
            offset = index * TILE + 1
            unused = offset + jnp.arange(TILE, dtype=jnp.int32)[:, None] > block.last[None]
            body = jax.tree.map(
                lambda field, last: jnp.where(
                    unused, last[None], jax.lax.dynamic_slice_in_dim(field, offset, TILE)
                ),
                block.slots,
                final,
            )
            crossing = (join(before(None), body), out.nodes, out.totals)
            stream, nodes, sums = jax.lax.fori_loop(
                first, stop, lambda i, c: self._hop(run, i, *c), crossing
            )
            out = out._replace(nodes=nodes, totals=sums)
            if squeeze:
                # An empty slot repeats its update, so it may overwrite that update's place.
                places = _running_sum(out.last, is_new(stream).astype(jnp.int32))
                slots = jax.tree.map(
                    lambda field, new: field.at[places, paths[None]].set(new[1:], **IN_BOUNDS),
                    out.slots,
                    stream,
                )
                out = out._replace(slots=slots, last=places[-1])
            return out, body(-1)

        out = block._replace(slots=set_row(block.slots, 0, held), last=jnp.zeros_like(block.last))
        if not squeeze:
            out = block
        return jax.lax.fori_loop(jnp.int32(0), tiles, tile, (out, block.slots(0)))[0]

    def _hop(
        self, run: _Run, index: Array, arrivals: Stream, nodes: node.NodeState, sums: Array
    ) -> tuple[Stream, node.NodeState, Array]:
        """Draw a tile's clocks for one node, pass the tile through, and measure what leaves."""
        layout, job = self.layout, run.job
        seed, serial = row(run.seeds, index + 1), arrivals.serial[:-1]
        clocks = service_draws(layout, index, seed, serial) * row(job.means, index)[None]
        erased = erasures(layout, row(job.loss, index), seed, serial)
        tolerance = job.tolerance if layout.ties else None
        state, departures = node.hop(
            layout.discipline, index, row(nodes, index), arrivals, clocks, erased, tolerance
        )
        added = totals.measure(departures, run.opens, run.closes, job.thresholds, self.variance)
        return (
            departures,
            set_row(nodes, index, state),
            set_row(sums, index, row(sums, index) + added),
        )


def _running_sum(first: Array, steps: Array) -> Any:
    """Sums in slot order, which never decrease, unlike the tree sums of ``jnp.cumsum``."""

    def step(slot: Array, sums: Array) -> Array:
        return set_row(sums, slot + 1, row(sums, slot) + row(sums, slot + 1))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(steps) - 1), step, steps.at[0].add(first))
