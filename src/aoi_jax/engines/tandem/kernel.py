"""The tandem kernel: block after block of updates crosses the line, until the window has closed.

Time is counted from an origin that moves with each block. A long line on a CPU takes a block in
``stages``. An accelerator has lanes to spare and pays for each launch, so its block is one tile.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import random
from aoi_jax._jax.tracing import row
from aoi_jax.engines import clocks
from aoi_jax.engines.base import FirstDraw, Kernel, PathInputs
from aoi_jax.engines.in_step import InStep
from aoi_jax.engines.tandem import hops, scores, stages
from aoi_jax.engines.tandem.books import Books, Ledger
from aoi_jax.engines.tandem.hops import TILE, Form, Shared
from aoi_jax.engines.tandem.setting import Setting
from aoi_jax.engines.tandem.stages import Block
from aoi_jax.engines.tandem.stream import Update, start_marker
from aoi_jax.engines.tandem.tiles import Tiles
from aoi_jax.engines.totals import Totals, Wanted
from aoi_jax.systems.distributions import Deterministic, Exponential, LogNormal, Pareto, Uniform

_LONG_BLOCK = 4096  # cells. A long block evens out the paths' numbers of survivors.
_WIDE_BLOCK = 1024
_SHORT_PATH_BLOCK = 512  # for score gradients, whose paths are short; likewise the next
_SHORT_WIDE_BLOCK = 128
_DRAWN_AT_ONCE = (Exponential, Deterministic, Uniform, LogNormal, Pareto)
_FEWEST_PADDED = 16  # nodes, of a line that is squeezed


class Paths(NamedTuple):
    """All that changes as the paths run."""

    progress: Array  # 1 when every node has reached the end of the window
    origin: Array  # float64: the time that stamps are counted from
    generated: Array  # cells so far
    line: Block


class LineBlock(NamedTuple):
    """A block of paths between two calls. Every last axis is the path."""

    paths: Paths
    setting: Setting  # it never changes, and is worked out once

    @property
    def progress(self) -> Array:
        """Of each path, from 0 to 1."""
        return self.paths.progress

    @property
    def sums(self) -> Array:
        """All that is summed so far."""
        return self.paths.line.books.sums


@dataclasses.dataclass(frozen=True)
class LineKernel(Kernel):
    """Simulates a block of paths of one line. Its arrays may have room for more nodes."""

    form: Form
    nodes: int
    wanted: Wanted
    with_source: bool = False
    sources: int = 1  # that share the line. If there are several, ``chances`` are their shares.
    is_launched: bool = False  # by us, whose options keep XLA from splitting any operation

    def on(self, platform: str) -> "LineKernel":
        """The form that suits a JAX platform."""
        return dataclasses.replace(self, form=self.form._replace(wide=platform != "cpu"))

    def padded(self, inputs: PathInputs, shared: Shared) -> tuple["LineKernel", PathInputs, Shared]:
        """Spare nodes, which no update reaches, let lines of about one length share their code."""
        room = stages.LONGEST_UNSQUEEZED
        if self.nodes > room:
            room = max(_FEWEST_PADDED, 1 << (self.nodes - 1).bit_length())

        def pad(array: Any, value: float = 0, each: int = 1) -> Any:
            spare = [(0, each * (room - self.nodes)), *[(0, 0)] * (array.ndim - 1)]
            return np.pad(array, spare, constant_values=value)

        inputs = inputs._replace(
            means=pad(inputs.means),
            loss=pad(inputs.loss),
            shapes=pad(inputs.shapes, 2),
            thresholds=pad(inputs.thresholds, each=self.sources),
            in_step=InStep._make(map(pad, inputs.in_step)),
        )
        table = shared.table
        by_clock = {name: pad(getattr(table, name)) for name in table._fields if name != "numbers"}
        shared = Shared(
            table._replace(**by_clock), pad(shared.discipline), stages.first_nodes(self.nodes, room)
        )
        return dataclasses.replace(self, nodes=room, is_launched=True), inputs, shared

    @property
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""
        cell = np.dtype(self.form.dtype).itemsize * (2 + self.form.coupled + (self.sources > 1))
        words = self.sources * (8 + self.wanted.rows * (1 + self.wanted.windows))
        copies = 8 + self.wanted.thresholds if self.form.wide else 1
        return cast(int, 8 * self.nodes * words + cell * self._capacity * copies)

    @property
    def is_elementwise(self) -> bool:
        """A user's function may do either, and a draw by rejection reduces."""
        simple = all(family in _DRAWN_AT_ONCE for family in self.form.families)
        return self.is_launched and simple and not (self.form.wide or self.wanted.samples)

    def widest(self, usual: int) -> int:
        """A CPU's tile keeps its size in bytes, so that it stays in cache."""
        return usual // 2 if self.form.dtype == np.float64 and not self.form.wide else usual

    @property
    def stamp_spacing(self) -> float:
        """The spacing of floating-point numbers among the latest stamps of a block."""
        return float(np.finfo(self.form.dtype).eps) * self._capacity / 2

    @property
    def _controls(self) -> int:
        return scores.control_rows(self.wanted, self.sources)

    @property
    def _squeezes(self) -> bool:
        return self.nodes > stages.LONGEST_UNSQUEEZED and not self.form.wide

    @property
    def _capacity(self) -> int:
        """The cells in a block."""
        if self.form.wide:
            return _SHORT_WIDE_BLOCK if self.wanted.scores else _WIDE_BLOCK
        if self._squeezes:
            return _SHORT_PATH_BLOCK if self.wanted.scores else _LONG_BLOCK
        return TILE

    def start(self, inputs: PathInputs, shared: Shared) -> LineBlock:
        """The state at time zero."""
        paths = len(inputs.seed)
        clock = jnp.arange(1, self.nodes + 1)
        holds = [kind.waits and kind.room < np.inf for kind in self.form.disciplines]

        def busy_until(own: PathInputs) -> Array:
            uniform = random.owned_by(own.seed, clock, -clock)
            families = self.form.families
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

        nodes = hops.idle(self.form, self._markers(self.nodes, paths))
        if nodes.free is not None:
            nodes = nodes._replace(free=jax.vmap(busy_until, -1, -1)(inputs))
        rows = self.wanted.rows + self._controls + scores.score_rows(self.wanted)
        entries = (1 + self.nodes, self.sources)
        known = self._markers(*entries, paths)._replace(source=None) if self.sources > 1 else None
        books = Books(jnp.zeros((*entries, 1 + self.wanted.windows, rows, paths)), known)
        line = Block(self._markers(paths), nodes, books)
        return LineBlock(
            Paths(jnp.zeros(paths), jnp.zeros(paths), jnp.zeros(paths, jnp.int64), line),
            Setting.of(inputs, self.wanted, self.sources, self.form.dtype),
        )

    def totals(self, sums: Array) -> Totals:
        """What a finished block has summed."""
        rows = self.wanted.rows
        stop = rows + self._controls
        places = 1 + self.nodes
        sums = sums[:places].reshape(places * self.sources, *sums.shape[2:]).swapaxes(0, 1)
        # Each source has its own scores, and they all have the same for a node.
        of_clocks = np.append(np.arange(self.sources), np.arange(1, places) * self.sources)
        none = 0 * sums[:, :1, 0]
        parts = (
            sums[:, int(not self.with_source) :, :rows],
            sums[:, :, rows:stop],
            sums[:, of_clocks, stop:],
            none[:, :0],
            none,
        )
        return Totals._make(part if self.wanted.scores else part[0] for part in parts)

    def advance(
        self, inputs: PathInputs, shared: Shared, state: LineBlock, effort: float
    ) -> LineBlock:
        """Run until the paths end, or for about ``effort`` hops of each."""
        shared = shared._replace(table=shared.table._replace(parameter=inputs.shapes))
        stop = state.paths.generated[0] + effort / self.nodes**0.5

        def unfinished(carry: tuple[Paths, Update]) -> Array:
            return cast(Array, (carry[0].generated[0] < stop) & jnp.any(carry[0].progress < 1))

        def one_block(carry: tuple[Paths, Update]) -> tuple[Paths, Update]:
            return self._one_block(shared, state.setting, *carry)

        buffer = self._markers(1 + self._capacity * self._squeezes, len(inputs.seed))
        paths, _ = jax.lax.while_loop(unfinished, one_block, (state.paths, buffer))
        return state._replace(paths=paths)

    def _one_block(
        self, shared: Shared, setting: Setting, paths: Paths, buffer: Update
    ) -> tuple[Paths, Update]:
        """Pass a block through the line, and move the origin to its last stamp."""
        ahead = (setting.edges - paths.origin[None]).astype(self.form.dtype)
        ledger = Ledger(self.form, self.wanted, shared, setting, ahead)
        size = TILE if self._squeezes else self._capacity
        tiles = Tiles(ledger, self.with_source, size, self.is_elementwise)
        if self._squeezes:
            block, buffer = stages.in_stages(tiles, paths.generated[0], paths.line, buffer)
        else:
            block = stages.in_one_stage(tiles, paths.generated[0], paths.line)

        shift = jnp.where(block.source.is_end, 0, jnp.floor(block.source.stamp))  # whole, so exact
        origin = paths.origin + shift
        ended = row(block.nodes.sent, shared.stages[-1] - 1).is_end
        end = setting.edges[-1] + setting.lags[-1]
        progress = jnp.where(ended, 1, jnp.minimum(origin / (end + 1), 0.999))
        generated = paths.generated + self._capacity
        return Paths(progress, origin, generated, block.earlier(shift)), buffer

    def _markers(self, *shape: int) -> Update:
        marker = start_marker(shape, self.form.dtype, numbered=self.form.coupled)
        return marker._replace(source=marker.stamp) if self.sources > 1 else marker
