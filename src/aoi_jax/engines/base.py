"""What a kernel is: it turns the numbers of a block of paths into totals.

Time is in units of 1 / pace, so that it also counts updates.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, xp
from aoi_jax.engines.clocks import START_DRAW
from aoi_jax.engines.in_step import InStep
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Uniforms

_DOUBLE_TIE = 1e-11
_SINGLE_TIE = 2.0**-21
_LONGEST_HOLD = 1 / 4  # of the warm-up: the rest must forget that a server was held busy


class Numbers(NamedTuple):
    """What may differ between the rows of a batch, in the caller's time unit."""

    rates: Array  # (rows, clocks): the sources, then the servers
    loss: Array  # (rows, ·): of each server, or each chance of a channel's that fails
    chances: Array  # (rows, ·): of routes or outcomes. A kernel scales each set to a sum of 1.
    shapes: Array  # (rows, clocks): the parameter of each distribution
    levels: Array  # (rows, ·): the ages at which a protocol acts
    weights: Array  # (rows, ·): of a channel's sources
    thresholds: Array  # (rows, thresholds)
    warmup: Array | None  # (rows,); None lets the plan choose
    shared: Any = None  # (rows, ...): arrays that a row's paths share, such as a policy's
    key: Array | None = None  # (rows, 2): its two words. A plan needs none.
    stream: Array | None = None  # (rows,): which of that key's streams of random numbers it takes

    @property
    def seed(self) -> Array:
        """(rows,): the seeds of those streams. They have 64 bits, unlike a caller's numbers."""
        assert self.key is not None
        assert self.stream is not None
        return random.row_seeds(self.key.T, self.stream)


ARRAYS = Numbers._fields[:6]  # those that hold a system's own numbers


class Timing(NamedTuple):
    """When each row is measured. Every path draws its own delay of the window."""

    warmup: Array
    spread: Array  # that delay is a sum of four uniform times, each up to this long
    window: Array


class FirstDraw(NamedTuple):
    """What decides how some clocks start. Each field has an entry for each."""

    time: Array
    uniform: Uniforms
    memoryless: Array | bool
    serves: Array | bool  # whether it is a server's, and so can be idle
    keeps_phase: Array  # whether that server can stay busy for ever, one service after another
    depth: Array  # how many links lie before it


class PathInputs(NamedTuple):
    """The numbers of a run. The last axis is the row of a batch, or in a kernel the path."""

    means: Array  # (clocks, ·): one over each rate
    loss: Array
    chances: Array
    shapes: Array
    levels: Array
    thresholds: Array  # (entries, thresholds, ·)
    timing: Timing
    lead: Array  # how long before a window the updates are generated that act on it, for scores
    unit: Array  # the engine's unit of time, in the caller's
    tolerance: Array  # of ties
    in_step: InStep
    seed: Array  # uint64
    path: Array  # its number

    @property
    def second_start(self) -> Array:
        """Even paths start empty. Odd ones start as unlike that as they can, to show any bias."""
        return self.path % 2 == 1

    def edges(self, windows: int = 1) -> jax.Array:
        """(1 + windows, ·): when each path's window opens, is cut into equal parts, and closes.

        Regular clocks can keep paths in step for ever. A smooth random delay averages over the
        phase, and turns what is left into spread between paths.
        """
        warmup, spread, window = self.timing
        delay = random.uniform(self.seed[None], 0, np.arange(1, 5)[:, None]).sum(0)
        opens = delay * spread + warmup
        return opens[None] + np.linspace(0, 1, 1 + windows)[:, None] * window[None]

    def first_ends(self, clock: Array, draw: FirstDraw) -> jax.Array:
        """When clocks first end, or inf for a server that starts idle.

        On the second start, each is at a random point of its draw. A clock with jitter that always
        runs forgets its phase in the end, so after a warm-up it starts so on every path. Clocks
        that are in step must stay so: they are delayed alike, and a server among them is idle.
        """
        leader, period = (jnp.asarray(part)[clock] for part in self.in_step)
        midway = jnp.where(draw.memoryless, draw.time, draw.time * draw.uniform(START_DRAW))
        delayed = draw.time + period * random.uniform(self.seed, leader, START_DRAW + 3)
        running = jnp.where(self.second_start, delayed, draw.time)
        wanders = (period == 0) & (self.second_start | (self.timing.warmup > 0))

        # A server that fell idle would take its phase from the first update. So it stays busy
        # until updates can be there: two turns for each link before it, and one for the source.
        mean = jnp.asarray(self.means)[clock]
        turns = jnp.minimum(2 * draw.depth + 1, _LONGEST_HOLD * self.timing.warmup // mean)
        held = midway + jnp.where(draw.keeps_phase & ~jnp.asarray(draw.memoryless), turns * mean, 0)
        busy = self.second_start & ((period == 0) | (leader == clock))
        return jnp.where(
            draw.serves, jnp.where(busy, held, jnp.inf), jnp.where(wanders, midway, running)
        )


class Kernel(abc.ABC):
    """Simulates a block of paths. A state has ``progress`` and ``sums``; the path is last."""

    wanted: Wanted
    divisible: ClassVar[bool] = False  # whether ``InPieces`` may cut up its window
    long_step: ClassVar[bool] = False  # whether a step has many small parts, reductions among them
    takes_turns: ClassVar[bool] = False  # whether a CPU runs its paths one by one, step by step

    @property
    def is_elementwise(self) -> bool:
        """Whether its inner loops neither scatter nor reduce, so that simple code serves them."""
        return False

    def widest(self, usual: int) -> int:
        """The most paths in a block, where the device suggests the ``usual`` number."""
        return usual

    @property
    @abc.abstractmethod
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""

    def on(self, platform: str) -> "Kernel":
        """The form of the kernel that suits a JAX platform."""
        return self

    def padded(self, inputs: Any, shared: Any) -> tuple["Kernel", Any, Any]:
        """The kernel to compile, which systems of about one size may share, and its arguments.

        ``totals`` of this kernel must read the sums of that one.
        """
        return self, inputs, shared

    @abc.abstractmethod
    def start(self, inputs: Any, shared: Any) -> Any:
        """The state at time zero. ``shared`` holds the arrays that all paths have in common."""

    @abc.abstractmethod
    def advance(self, inputs: Any, shared: Any, state: Any, effort: float) -> Any:
        """Run until the paths end, or for about ``effort`` hops of each."""

    def totals(self, sums: Any) -> Any:
        """The ``sums`` of a finished block, on its device or on the host, as ``Totals``."""
        return sums


def tie_tolerance(numbers: Array, axis: int | None = None) -> Array:
    """The relative gap below which two times tie: wider if the input was rounded to float32.

    Such a number fits float32 exactly, and fills its mantissa, unlike 10 or 0.25.
    """
    mantissa = xp.frexp(xp.where(xp.isfinite(numbers), numbers, 1))[0]
    rounded = (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0)
    return xp.where(rounded.any(axis), _SINGLE_TIE, _DOUBLE_TIE)
