"""The simulation kernel: blocks of updates cross the line in stages, a tile of slots at a time.

Time is in units of the mean interarrival time, from an origin that moves with each block. Between
stages the empty slots are squeezed out, so the work follows the updates that survive. The slot in
which a node decides on an update depends on that path alone, so clocks can be drawn by slot.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import IN_BOUNDS, Array
from aoi_jax.simulation.tandem import layout as clocks
from aoi_jax.simulation.tandem import node, totals
from aoi_jax.simulation.tandem.layout import Layout
from aoi_jax.simulation.tandem.stream import (
    NEVER,
    SERIAL,
    STAMP,
    Stream,
    is_end,
    mask,
    row,
    set_row,
    start_markers,
)

_TILE = 32  # slots; a power of two
_FIRST_STAGES = (3, 10, 28)  # the nodes before which a stream is squeezed
_LONGEST_STAGE = 64  # nodes; the end marker needs one more slot for each
_SHORT_BLOCK, _LONG_BLOCK = 128, 4096  # slots, for a line of one stage and of several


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
    generated: Array  # slots so far
    source: Array  # (fields, paths): the last update generated
    nodes: node.NodeState  # with the node as a first axis


class _Run(NamedTuple):
    """What stays fixed through a block."""

    job: Job
    seeds: Array  # (nodes + 1, paths)
    opens: Array  # the window, from the origin
    closes: Array
    generated: Array  # slots before this block


class _Block(NamedTuple):
    """A block on its way through the stages."""

    squeezed: Array  # (1 + capacity, fields, paths): a stage's input, which its output overwrites
    last: Array  # (paths,): the last slot of it that is in use
    # To read these two from ``squeezed`` or ``nodes``, XLA would copy the whole array.
    before: Array  # (fields, paths): the slot before that input
    final: Array  # and its last one
    source: Array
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
        slot = np.dtype(self.layout.dtype).itemsize * (SERIAL + self.layout.coupled)
        return 8 * self.layout.nodes * (8 + self._rows) + slot * self._capacity

    @property
    def stamp_spacing(self) -> float:
        """The spacing of floating-point numbers among the latest stamps of a block."""
        return float(np.finfo(self.layout.dtype).eps) * self._capacity / 2

    @property
    def _rows(self) -> int:
        return totals.rows(self.variance, self.thresholds)

    @property
    def _stages(self) -> Array:
        """The first node of each stage, then the number of nodes."""
        later = range(_FIRST_STAGES[-1] + _LONGEST_STAGE // 2, self.layout.nodes, _LONGEST_STAGE)
        inner = [first for first in (*_FIRST_STAGES, *later) if first < self.layout.nodes - 3]
        return np.array([0, *inner, self.layout.nodes], np.int32)

    @property
    def _squeezes(self) -> bool:
        return len(self._stages) > 2

    @property
    def _capacity(self) -> int:
        """Slots in a block. A long block evens out the paths' numbers of survivors."""
        return _LONG_BLOCK if self._squeezes else _SHORT_BLOCK

    def start(self, job: Job) -> State:
        """The state at time zero."""
        paths, nodes = len(job.seed), self.layout.nodes
        return State(
            progress=jnp.zeros(paths),
            totals=jnp.zeros((nodes, self._rows, paths)),
            origin=jnp.zeros(paths),
            generated=jnp.int64(0),
            source=self._markers((), paths),
            nodes=node.idle(self._markers((nodes,), paths)),
        )

    def advance(self, job: Job, state: State, effort: Array) -> State:
        """Run until the paths end, or for about ``effort`` hops of each."""
        dtype, paths = self.layout.dtype, len(job.seed)
        seeds = clocks.stream_seeds(job.seed, self.layout.nodes)
        opens = job.warmup
        if self.layout.ties and not self.layout.arrivals.continuous:
            # Such a line may cycle. A random phase keeps the window's edges from biasing it.
            opens += job.window * random.uniform(job.seed, 0)
        closes = opens + job.window
        job = job._replace(**{name: getattr(job, name).astype(dtype) for name in Job._fields[:3]})
        stop = state.generated + effort / self.layout.nodes**0.5

        def unfinished(carry: tuple[State, Array]) -> Array:
            return (carry[0].generated < stop) & jnp.any(carry[0].progress < 1)

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, buffer = carry
            edges = ((edge - state.origin).astype(dtype) for edge in (opens, closes))
            state, buffer = self._block(_Run(job, seeds, *edges, state.generated), state, buffer)  # type: ignore[call-arg]
            ended = is_end(state.nodes.departed[-1, STAMP])
            progress = jnp.where(ended, 1, jnp.minimum(state.origin / (closes + 1), 0.999))
            return state._replace(progress=progress), buffer

        buffer = self._markers((1 + self._capacity * self._squeezes,), paths)
        return jax.lax.while_loop(unfinished, block, (state, buffer))[0]

    def _markers(self, shape: tuple[int, ...], paths: int) -> Array:
        return start_markers(shape, paths, self.layout.dtype, serial=self.layout.coupled)

    def _block(self, run: _Run, state: State, buffer: Array) -> tuple[State, Array]:
        """Pass a block of updates through every stage, and move the origin."""
        stages = jnp.asarray(self._stages)
        last = jnp.full(len(run.opens), self._capacity, jnp.int32)
        source = state.source
        block = jax.lax.fori_loop(
            0,
            len(stages) - 1,
            lambda index, block: self._stage(run, block, stages[index], stages[index + 1]),
            _Block(buffer, last, source, source, source, state.nodes, state.totals),
        )
        stamp = block.source[STAMP]
        shift = jnp.where(is_end(stamp), 0, jnp.floor(stamp))  # whole, so exact
        moved = jnp.zeros_like(block.source).at[STAMP].set(shift)
        state = state._replace(
            totals=block.totals,
            origin=state.origin + shift,
            generated=state.generated + self._capacity,
            source=block.source - moved,
            nodes=block.nodes._replace(departed=block.nodes.departed - moved[None]),
        )
        return state, block.squeezed

    def _stage(self, run: _Run, block: _Block, first: Array, stop: Array) -> _Block:
        """Pass a block through the nodes ``first`` up to ``stop``, and squeeze what leaves."""
        paths, used = jnp.arange(len(block.last), dtype=jnp.int32), block.last
        final, ends = block.final, is_end(block.final[STAMP]) & (first > 0)

        def unfinished(carry: tuple[Array, Array, _Block]) -> Array:
            offset, _, out = carry
            ended = is_end(row(out.nodes.departed, stop - 1)[STAMP])
            return (offset < self._capacity) & jnp.any(((offset < used) | ends) & ~ended)

        def read(offset: Array, before: Array, squeezed: Array) -> Stream:
            new = offset + jnp.arange(_TILE, dtype=jnp.int32)[:, None] < used[None]
            tile = jax.lax.dynamic_slice_in_dim(
                squeezed, offset + 1, _TILE, allow_negative_indices=False
            )
            slots = jnp.concatenate([before[None], jnp.where(new[:, None], tile, final[None])])
            return Stream(slots, mask(new, slots.dtype))

        def tile(carry: tuple[Array, Array, _Block]) -> tuple[Array, Array, _Block]:
            offset, before, out = carry
            slot = run.generated + offset

            def generate(*_: Array) -> Stream:
                return self._generate(run, slot, before)

            if self._squeezes:
                arrivals = jax.lax.cond(first == 0, generate, read, offset, before, out.squeezed)
            else:
                arrivals = generate()
            stream, nodes, sums = jax.lax.fori_loop(
                first,
                stop,
                lambda index, crossing: self._hop(run, index, slot, *crossing),
                (arrivals, out.nodes, out.totals),
            )
            out = out._replace(nodes=nodes, totals=sums)
            if self._squeezes:
                # An empty slot repeats its update, so it may overwrite that update's place.
                brings = (stream.new != 0) & ~is_end(stream.stamp[:-1])
                places = _running_sum(out.last, brings.astype(jnp.int32))
                updates = stream.slots[1:].transpose(0, 2, 1)
                squeezed = out.squeezed.at[places, :, paths[None]].set(updates, **IN_BOUNDS)
                opening = jnp.where(offset == 0, stream.slots[0], out.before)
                out = out._replace(
                    squeezed=squeezed, last=places[-1], before=opening, final=stream.slots[-1]
                )
            return offset + _TILE, arrivals.slots[-1], out

        out = block._replace(last=jnp.zeros_like(used))
        _, latest, out = jax.lax.while_loop(unfinished, tile, (jnp.int32(0), block.before, out))
        return out._replace(source=jnp.where(first == 0, latest, block.source))

    def _generate(self, run: _Run, slot: Array, before: Array) -> Stream:
        """The source's next tile."""
        uniform = clocks.by_slot(run.seeds[0], slot, _TILE, self.layout.dtype)
        stamp = _running_sum(before[STAMP], clocks.draw(self.layout.arrivals, uniform))
        stamp = jnp.maximum(stamp, (stamp > run.closes[None]) * jnp.asarray(NEVER, stamp.dtype))
        serial = jnp.broadcast_to(slot + jnp.arange(1, _TILE + 1)[:, None], stamp.shape)
        fields = (stamp, jnp.zeros_like(stamp), serial.astype(stamp.dtype))[: len(before)]
        slots = jnp.concatenate([before[None], jnp.stack(fields, axis=1)])
        return Stream(slots, mask(jnp.ones(stamp.shape, bool), stamp.dtype))

    def _hop(
        self,
        run: _Run,
        index: Array,
        slot: Array,
        arrivals: Stream,
        nodes: node.NodeState,
        sums: Array,
    ) -> tuple[Stream, node.NodeState, Array]:
        """Draw a tile's clocks for one node, pass the tile through, and measure what leaves."""
        layout, job, seed = self.layout, run.job, row(run.seeds, index + 1)
        if layout.coupled:
            uniform = clocks.by_update(seed, arrivals.slots[:-1, SERIAL].astype(jnp.int32))
        else:
            uniform = clocks.by_slot(seed, slot, _TILE, layout.dtype)
        service = clocks.service_draws(layout, index, uniform) * row(job.means, index)[None]
        erased = clocks.erasures(layout, row(job.loss, index), uniform)
        tolerance = job.tolerance if layout.ties else None
        state, departures = node.hop(
            layout.discipline, index, row(nodes, index), arrivals, service, erased, tolerance
        )
        added = totals.measure(departures, run.opens, run.closes, job.thresholds, self.variance)
        sums = set_row(sums, index, row(sums, index) + added)
        return departures, set_row(nodes, index, state), sums


def _running_sum(first: Array, steps: Array) -> Any:
    """Sums in slot order, which never decrease, unlike the tree sums of ``jnp.cumsum``."""

    def step(slot: Array, sums: Array) -> Array:
        return set_row(sums, slot + 1, row(sums, slot) + row(sums, slot + 1))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(steps) - 1), step, steps.at[0].add(first))
