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
from aoi_jax.engines.tandem import hops, node
from aoi_jax.engines.tandem.hops import TILE, Form, Shared
from aoi_jax.engines.tandem.stream import (
    SERIAL,
    STAMP,
    Stream,
    is_end,
    mask,
    running_sum,
    start_markers,
)
from aoi_jax.engines.tandem.tiles import Tile, Tiles
from aoi_jax.engines.totals import CONTROLS, Totals, Wanted

_FIRST_STAGES = (3, 10, 28)  # the nodes before which a stream is squeezed
_LONGEST_STAGE = 64  # nodes; the end marker needs one more slot for each
_SHORT_BLOCK, _LONG_BLOCK = 128, 4096  # slots, for a line of one stage and of several
_WIDE_BLOCK, _SHORT_PATH_BLOCK = 1024, 512


class State(NamedTuple):
    """A block of paths between two calls. Every last axis is the path."""

    progress: Array  # 1 when every node has reached the end of the window
    sums: Array  # (1 + nodes, stretches, totals + controls + scores, paths), float64
    origin: Array  # float64: the time that stamps are counted from
    generated: Array  # slots so far
    source: Array  # (fields, paths): the last update generated
    nodes: node.NodeState  # with the node as a first axis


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
        static = (self.form, self.wanted, self.with_source, self._tile)
        stop = state.generated[0] + effort / self.nodes**0.5

        def unfinished(carry: tuple[State, Array]) -> Array:
            return cast(Array, (carry[0].generated[0] < stop) & jnp.any(carry[0].progress < 1))

        def block(carry: tuple[State, Array]) -> tuple[State, Array]:
            state, buffer = carry
            ahead = (edges - state.origin[None]).astype(dtype)
            tiles = Tiles(*static, inputs, shared, seeds, lags, state.generated[0], ahead)
            state, buffer = self._block(tiles, state, buffer)
            ended = is_end(state.nodes.departed[-1, STAMP])
            progress = jnp.where(
                ended, 1, jnp.minimum(state.origin / (edges[-1] + lags[-1] + 1), 0.999)
            )
            return state._replace(progress=progress), buffer

        buffer = self._markers((1 + self._capacity * self._squeezes,), paths)
        return jax.lax.while_loop(unfinished, block, (state, buffer))[0]

    def _markers(self, shape: tuple[int, ...], paths: int) -> Array:
        return start_markers(shape, paths, self.form.dtype, serial=self.form.coupled)

    def _block(self, tiles: Tiles, state: State, buffer: Array) -> tuple[State, Array]:
        """Pass a block of updates through every stage, and move the origin."""
        stages = jnp.asarray(self._stages)
        last = jnp.full(len(state.origin), self._capacity, jnp.int32)
        source = state.source
        block = _Block(buffer, last, source, source, source, state.nodes, state.sums)
        if self._squeezes:
            block = loop(
                0,
                len(stages) - 1,
                lambda index, block: self._stage(tiles, block, stages[index], stages[index + 1]),
                block,
            )
        else:
            block = self._stage(tiles, block, np.int32(0), np.int32(self.nodes))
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

    def _stage(self, tiles: Tiles, block: _Block, first: Any, stop: Any) -> _Block:
        """Pass a block through the nodes ``first`` up to ``stop``, and squeeze what leaves."""
        paths, used = jnp.arange(len(block.last), dtype=jnp.int32), block.last
        final, ends = block.final, is_end(block.final[STAMP]) & (first > 0)

        def unfinished(carry: tuple[Array, Array, _Block]) -> Array:
            offset, _, out = carry
            ended = is_end(row(out.nodes.departed, stop - 1)[STAMP])
            return (offset < self._capacity) & jnp.any(((offset < used) | ends) & ~ended)

        def read(offset: Array, before: Array, squeezed: Array, own: Array) -> Tile:
            new = offset + jnp.arange(TILE, dtype=jnp.int32)[:, None] < used[None]
            tile = jax.lax.dynamic_slice_in_dim(
                squeezed, offset + 1, TILE, allow_negative_indices=False
            )
            slots = jnp.concatenate([before[None], jnp.where(new[:, None], tile, final[None])])
            return Tile(
                Stream(slots, mask(new, slots.dtype)), own, jnp.zeros(new.shape, slots.dtype)
            )

        def tile(carry: tuple[Array, Array, _Block]) -> tuple[Array, Array, _Block]:
            offset, before, out = carry
            slot = tiles.generated + offset

            def generate(offset: Array, before: Array, _: Array, own: Array) -> Tile:
                stream, added, gap_scores = tiles.generate(slot, before)
                return Tile(stream, own + added, gap_scores)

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
                lambda index, crossing: tiles.hop(index, slot, gap_scores, *crossing),
                (arrivals, out.nodes, sums, tiles.site(first + 1)),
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
