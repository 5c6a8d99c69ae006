"""The kernel of any model that is written as one path's step from event to event.

Steps come in chunks. A path stops where its window opens and where it closes, and its totals are
the difference of two readings there. Between chunks the origin of time moves up, so that short
gaps keep their digits.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from aoi_jax._jax import random
from aoi_jax._jax.memory import Memory, Tables, on_each_path
from aoi_jax._jax.records import look_up
from aoi_jax._jax.tracing import Array, tree_map
from aoi_jax.engines.base import Kernel, PathInputs
from aoi_jax.engines.clocks import AHEAD_DRAW, POINT_DRAW
from aoi_jax.engines.totals import Totals, Wanted

CHUNK = 8192  # steps, unless the state is so large that moving its origin would cost more
_DRAWN_AHEAD = 256  # a power of two; few enough that a short path wastes little
_DRAWN_FOR_A_PAUSE = 32  # likewise: a path often pauses after a few steps
_HOPS_A_STEP = 8  # what a step costs, in the runner's unit of effort


class Path(NamedTuple):
    """What stays fixed while one path runs a chunk."""

    inputs: PathInputs
    shared: Any
    origin: Array  # the time that all others count from
    derived: Any  # what ``derive`` made of the inputs
    draws: Array | None = None  # exponential ones, if they were made ahead


class Glance(NamedTuple):
    """What a path shows at a pause."""

    ages: Array  # (entries,)
    backlog: Array  # (clocks,): about how long each needs for the updates that wait for it
    counts: Array  # whether the time counts
    faults: Array  # whether it has met any


Whole = Callable[[Array, Array, Array], Array]
"""The length that running draws are to have, from their clocks, how far they ran, and their own."""


class SteppingBlock(NamedTuple):
    """A block of paths between two chunks."""

    progress: Array
    sums: Totals
    edges_passed: Array
    origin: Array
    tables: Tables


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteppingKernel(Kernel):
    """A model gives the abstract methods. Each is about one path, and has no axis for paths."""

    wanted: Wanted
    wide: bool = False
    coupled: bool = False  # whether each draw must stay the same when the numbers change
    notes: int = 0  # lines of a trace to keep
    pauses: bool = False  # whether its paths can, for which they keep the length of each draw

    divisible = takes_turns = True

    @abc.abstractmethod
    def derive(self, inputs: PathInputs, shared: Any) -> Any:
        """Whatever the steps need that follows from the inputs alone."""

    @abc.abstractmethod
    def begin(self, path: Path) -> Tables:
        """The tables at time zero."""

    @abc.abstractmethod
    def next_time(self, memory: Memory, path: Path) -> Array:
        """When the next event comes."""

    @abc.abstractmethod
    def step(self, memory: Memory, path: Path) -> None:
        """Let it happen."""

    @abc.abstractmethod
    def reading(self, tables: Tables, path: Path, time: Array) -> Totals:
        """The totals from time zero up to a time at which no event is overdue."""

    @abc.abstractmethod
    def rebased(self, tables: Tables) -> tuple[Tables, Array]:
        """The tables with their times counted from a later origin, and by how much it moved."""

    @abc.abstractmethod
    def glance(self, tables: Tables, path: Path, time: Array) -> Glance:
        """The path at a time at which no event is overdue."""

    @abc.abstractmethod
    def resumed(
        self, tables: Tables, before: Path, path: Path, time: Array, whole: Whole
    ) -> Tables:
        """The tables with which it goes on from then, under other numbers or with other draws."""

    @property
    def draws_a_step(self) -> int:
        """If every draw is exponential and belongs to no update: the most that one step takes.

        They are then drawn ahead, many at a time, and the step gets each from ``take_draw``.
        """
        return 0

    @property
    def _drawn_ahead(self) -> int:
        ahead = self.draws_a_step and not self.wide
        least = _DRAWN_FOR_A_PAUSE if self.pauses else _DRAWN_AHEAD
        return max(least, 8 << self.draws_a_step.bit_length()) if ahead else 0

    @property
    def chunk(self) -> int:
        """The most steps in a chunk."""
        return max(CHUNK, self.bytes_per_path // 2)

    def on(self, platform: str) -> Self:
        return dataclasses.replace(self, wide=platform != "cpu")

    def first_tables(self, path: Path) -> Tables:
        """Those of ``begin``, and the count of the draws that were made ahead."""
        used = {"used": jnp.zeros(1, jnp.int64)} if self._drawn_ahead else {}
        return tree_map(jnp.asarray, self.begin(path)) | used

    def start(self, inputs: PathInputs, shared: Any) -> SteppingBlock:
        def one(inputs: PathInputs) -> SteppingBlock:
            zero = jnp.zeros(())
            path = Path(inputs, shared, zero, self.derive(inputs, shared))
            tables = self.first_tables(path)
            seen = tree_map(jnp.zeros_like, jax.eval_shape(self.reading, tables, path, zero))
            sums = self._counted(seen, jnp.int32(0))
            return SteppingBlock(zero, sums, jnp.int32(0), zero, tables)

        return self._paths_last(jax.vmap(one, -1)(inputs))

    def advance(
        self, inputs: PathInputs, shared: Any, state: SteppingBlock, effort: float
    ) -> SteppingBlock:
        edges = inputs.edges(self.wanted.windows or 1)
        inputs = tree_map(lambda a: jnp.moveaxis(a, -1, 0), inputs)
        state = self._paths_first(state)

        derived = jax.vmap(lambda inputs: self.derive(inputs, shared))(inputs)

        def steps(path: Path, tables: Tables, limit: Array) -> tuple[Tables, Array]:
            memory = Memory.of(tables, self.wide)
            path = path._replace(shared=shared)
            self.run(memory, path, limit, self.chunk)
            return memory.tables(), self.next_time(memory, path) > limit

        @jax.vmap
        def read(path: Path, state: SteppingBlock, limit: Array, arrived: Array) -> Totals:
            seen = self.reading(state.tables, path._replace(shared=shared), limit)
            added = self._counted(seen, state.edges_passed)
            return tree_map(lambda sums, new: sums + jnp.where(arrived, new, 0), state.sums, added)

        def run_chunk(carry: tuple[Any, SteppingBlock]) -> tuple[Any, SteppingBlock]:
            spent, state = carry
            running = state.edges_passed < len(edges)
            edge = jnp.take_along_axis(edges, state.edges_passed[None], 0, mode="clip")[0]
            limit = jnp.where(running, edge - state.origin, -1)
            paths = Path(inputs, None, state.origin, derived)
            tables, arrived = on_each_path(steps, self.wide, paths, state.tables, limit)
            state = state._replace(tables=tables)
            arrived = arrived & running
            reading = functools.partial(read, paths, state, jnp.maximum(limit, 0), arrived)
            sums = jax.lax.cond(arrived.any(), reading, lambda: state.sums)
            tables, shift = jax.vmap(self.rebased)(tables)
            origin = state.origin + shift
            passed = state.edges_passed + arrived
            progress = jnp.where(
                passed == len(edges), 1, jnp.minimum(origin / (edges[-1] + 1), 0.999)
            )
            return spent + self.chunk * _HOPS_A_STEP, SteppingBlock(
                progress, sums, passed, origin, tables
            )

        _, state = jax.lax.while_loop(
            lambda carry: (carry[0] < effort) & jnp.any(carry[1].progress < 1),
            run_chunk,
            (0.0, state),
        )
        return self._paths_last(state)

    def _paths_last(self, state: SteppingBlock) -> SteppingBlock:
        """A block as the runner holds it. No one else reads its tables, so on a CPU they only
        take that shape, and are not moved: to transpose long queues costs as much as their steps.
        """
        moved = tree_map(lambda a: jnp.moveaxis(a, 0, -1), state)
        shaped = tree_map(lambda a: a.reshape(*a.shape[1:], len(a)), state.tables)
        return moved if self.wide else moved._replace(tables=shaped)

    def _paths_first(self, state: SteppingBlock) -> SteppingBlock:
        moved = tree_map(lambda a: jnp.moveaxis(a, -1, 0), state)
        shaped = tree_map(lambda a: a.reshape(a.shape[-1], *a.shape[:-1]), state.tables)
        return moved if self.wide else moved._replace(tables=shaped)

    def _counted(self, seen: Totals, edge: Array) -> Totals:
        """What the reading at an edge adds: it ends one stretch of time, and starts the next."""
        stretch = jnp.arange(1 + self.wanted.windows) if self.wanted.scores else jnp.int32(1)
        signs = 1.0 * (stretch == edge) - (stretch == edge + 1)
        added = tree_map(lambda part: jnp.tensordot(signs, part, 0), seen)
        # A fault in the warm-up counts too.
        return added if self.wanted.scores else added._replace(faults=seen.faults * edge)

    def run(self, memory: Memory, path: Path, limit: Array, most: int = 0) -> None:
        """The steps up to the time ``limit``, but only about ``most`` of them, if that is given."""

        def due() -> Array:
            return self.next_time(memory, path) <= limit

        def draw_and_step() -> None:
            used = memory.table("used")
            size = self._drawn_ahead
            used[0] = first = (used[0] + size - 1) // size * size  # what was left over is not used
            pairs = first // 2 + jnp.arange(1, size // 2 + 1)
            draws = random.exponential(random.uniform_halves(path.inputs.seed, pairs, AHEAD_DRAW))
            memory.repeat(
                lambda: due() & (used[0] + self.draws_a_step <= first + size),
                lambda: self.step(memory, path._replace(draws=draws)),
            )

        if self._drawn_ahead:
            memory.repeat(due, draw_and_step, -(-2 * most // self._drawn_ahead))
        else:
            memory.repeat(due, lambda: self.step(memory, path), most)

    def areas(
        self, path: Path, thresholds: Array, low: Array, width: Array, key: Array
    ) -> list[Array]:
        """What an age adds to the totals as it grows from ``low`` by ``width``: to the area, to
        each integrand, and to the times above the thresholds. ``key`` picks a random number.
        """
        uniform = random.uniform(path.inputs.seed, key, POINT_DRAW)
        return [
            width * (low + width / 2),
            *(one.under(low, width, path.inputs.unit, uniform) for one in self.wanted.integrands),
            jnp.clip(low + width - thresholds, 0, width),
        ]


def take_draw(memory: Memory, draws: Array, needed: Array | bool = True) -> Array:
    """The next of the draws that were made ahead. One that is not ``needed`` stays the next."""
    used = memory.table("used")
    index = used[0]
    used[0] = index + needed
    return look_up(draws, index).astype(jnp.float64)
