"""What an engine is: it turns a block of paths into totals, and tells the planner its structure.

Time is in units of 1 / pace, so that it also counts updates.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.clocks import START_DRAW
from aoi_jax.engines.in_step import InStep
from aoi_jax.engines.totals import Wanted
from aoi_jax.model.distributions import Uniforms

_DOUBLE_TIE, _SINGLE_TIE = 1e-11, 2.0**-21
_LONGEST_HOLD = 1 / 4  # of the warm-up: the rest must forget that a server was held busy


class Numbers(NamedTuple):
    """What may differ between the rows of a batch, in the caller's time unit."""

    rates: Array  # (rows, clocks): the sources, then the servers
    loss: Array  # (rows, servers)
    chances: Array  # (rows, ·): of routes or outcomes. A kernel scales each set to a sum of 1.
    shapes: Array  # (rows, clocks): the parameter of each distribution
    levels: Array  # (rows, ·): the ages at which a protocol acts
    thresholds: Array  # (rows, thresholds)
    warmup: Array | None  # (rows,); None lets the plan choose
    key: Array | None = None  # (rows, 2): its two words. A plan needs none.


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
    one_function: ClassVar[bool] = False  # whether a CPU runs its steps as one, apart from the rest

    @property
    @abc.abstractmethod
    def bytes_per_path(self) -> int:
        """The memory that one path needs, roughly."""

    def on(self, platform: str) -> "Kernel":
        """The form of the kernel that suits a JAX platform."""
        return self

    @abc.abstractmethod
    def start(self, inputs: Any, shared: Any) -> Any:
        """The state at time zero. ``shared`` holds the arrays that all paths have in common."""

    @abc.abstractmethod
    def advance(self, inputs: Any, shared: Any, state: Any, effort: float) -> Any:
        """Run until the paths end, or for about ``effort`` hops of each."""

    def totals(self, sums: Any) -> Any:
        """The ``sums`` of a finished block, on its device or on the host, as ``Totals``."""
        return sums


class Engine(abc.ABC):
    """A system without its rates. Equal engines can run in one batch."""

    fault = "overflow"  # the name of the status that a fault in its totals stands for
    counts_drops = False  # whether an age can stand still, or be raised by an event

    @property
    @abc.abstractmethod
    def entries(self) -> Host:
        """For each entry that it measures, the flat index in a metric of the system."""

    @property
    @abc.abstractmethod
    def shared(self) -> Any:
        """The arrays that its kernel takes for all paths."""

    @abc.abstractmethod
    def kernel(self, wanted: Wanted) -> Kernel:
        """The kernel that gives these totals."""

    @property
    def kinds(self) -> int:
        """How many kinds of things it counts."""
        return 0

    @property
    def drifts(self) -> bool:
        """Whether its clocks keep their phases for longer than a pilot can show."""
        return False

    @property
    def has_controls(self) -> bool:
        """Whether any of its draws can serve as a control."""
        return False

    def controls(self, sites: Array, detail: int) -> Array:
        """(rows, entries or 1, controls, groups): a few for each entry, from ``Totals.controls``.

        ``detail``, from 1 up, is into how many parts the clocks on an entry's way may be divided.
        """
        raise NotImplementedError

    def in_step(self, rates: Array) -> tuple[InStep, Array]:
        """Which clocks are exactly in step (rows, clocks), and the longest cycle of any (rows,)."""
        return InStep(xp.zeros(rates.shape, int), xp.zeros(rates.shape)), xp.zeros(len(rates))

    def rarest_ways(self, numbers: Numbers, loads: "Loads") -> Array:
        """(rows, clocks): how often each clock brings an update, where others could hide that."""
        return xp.full(numbers.rates.shape, np.inf)

    def pace(self, rates: Array) -> Array:
        """(rows,): updates per unit time."""
        return xp.ones(len(rates))

    def means(self, rates: Array) -> Array:
        """(rows, clocks): the mean time of each clock."""
        return self.pace(rates)[:, None] / rates

    def rounding(self, rates: Array) -> Array:
        """(rows,): the relative bias that rounded times can cause."""
        return xp.full(len(rates), 1e-12)

    def without_error_bar(self, metric: str) -> Host:
        """(entries,): where the estimate of a metric has infinite variance."""
        return np.zeros(len(self.entries), bool)

    def path_inputs(
        self, numbers: Numbers, timing: Timing, seeds: Any, runs: Array, ages: Array | None = None
    ) -> PathInputs:
        """The kernel's input. Rows where ``runs`` is false get harmless numbers and no time.

        ``ages`` (rows, entries, ·) are further thresholds, in the engine's time unit.
        """
        thresholds = numbers.thresholds * self.pace(numbers.rates)[:, None]
        shape = (len(runs), len(self.entries), thresholds.shape[1])
        thresholds = xp.broadcast_to(thresholds[:, None], shape)
        if ages is not None:
            thresholds = xp.concatenate([thresholds, ages], axis=-1)

        def safe(field: Array, otherwise: float = 0.0) -> Array:
            field = xp.moveaxis(field, 0, -1)
            return xp.where(xp.broadcast_to(runs, field.shape), field, otherwise)

        pace = self.pace(numbers.rates)
        return PathInputs(
            means=safe(self.means(numbers.rates), 1.0),
            loss=safe(numbers.loss),
            chances=safe(numbers.chances, 1.0),
            shapes=safe(numbers.shapes, 2.0),
            levels=safe(numbers.levels * pace[:, None], 1.0),
            thresholds=safe(thresholds),
            timing=Timing._make(map(safe, timing)),
            unit=safe(1 / pace, 1.0),
            tolerance=safe(tie_tolerance(numbers.rates, 1)),
            in_step=InStep._make(safe(part, 0) for part in self.in_step(numbers.rates)[0]),
            seed=xp.broadcast_to(seeds, runs.shape),
            path=xp.zeros(runs.shape, int),
        )


class Loads(NamedTuple):
    """Arrays of shape (rows, servers)."""

    offered: Array  # the work that reaches a server, over what it can do
    stderr: Array
    queues: Array  # where an unbounded queue can build up


def tie_tolerance(numbers: Array, axis: int | None = None) -> Array:
    """The relative gap below which two times tie: wider if the input was rounded to float32.

    Such a number fits float32 exactly, and fills its mantissa, unlike 10 or 0.25.
    """
    mantissa = xp.frexp(xp.where(xp.isfinite(numbers), numbers, 1))[0]
    rounded = (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0)
    return xp.where(rounded.any(axis), _SINGLE_TIE, _DOUBLE_TIE)
