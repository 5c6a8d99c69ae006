"""What an engine is: a system without its numbers, which makes kernels and informs the planner."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.base import Kernel, Numbers, PathInputs, Timing, tie_tolerance
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.episodes import Episodes
from aoi_jax.engines.in_step import InStep
from aoi_jax.engines.queues import Loads, Queues
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.engines.totals import Totals, Wanted
from aoi_jax.status import Status
from aoi_jax.systems.distributions import Distribution
from aoi_jax.systems.system import System


class Fault(NamedTuple):
    """What it means when a kernel counts a fault."""

    status: Status
    message: str


class Settling(NamedTuple):
    """How long a kind of system takes to forget its start, in what a pilot run measures."""

    crossings: int  # mean ages within which every old update has left, but for the last gaps
    gaps: int = 16  # without news; they leave e**-16 of the start
    can_jam: bool = False  # whether a start can keep the sources colliding for longer than any run
    one_way: bool = False  # whether all updates cross the same nodes in their order


class TimeScales(NamedTuple):
    """A first guess for each row, which a pilot run may improve."""

    age: Array
    spread: Array  # of the age
    slowest: Array  # the longest time that any one thing takes


class Engine(abc.ABC):
    """Equal engines can run in one batch."""

    settling: ClassVar[Settling]
    is_scale_free: ClassVar[bool] = False  # whether its clocks' rates alone set all its times

    # What every engine says for itself.

    @property
    @abc.abstractmethod
    def entries(self) -> Host:
        """For each entry that it measures, the flat index in a metric of the system."""

    @property
    @abc.abstractmethod
    def clocks(self) -> ClockSet:
        """Its clocks, in the order of the system's rates."""

    @property
    @abc.abstractmethod
    def shared(self) -> Any:
        """The arrays that its kernel takes for all paths of all rows."""

    @abc.abstractmethod
    def kernel(self, wanted: Wanted) -> Kernel:
        """The kernel that gives these totals."""

    @abc.abstractmethod
    def coupled(self) -> "Engine":
        """The engine for runs with different numbers that give each update the same draws."""

    @abc.abstractmethod
    def pace(self, rates: Array) -> Array:
        """(rows,): one over its unit of time, which is about the time between two updates."""

    @abc.abstractmethod
    def time_scales(self, numbers: Numbers) -> TimeScales:
        """What is known of the time scales before any run."""

    # What holds for any system, unless an engine knows better.

    @property
    def tallies(self) -> tuple[str, ...]:
        """Those that its kernels always keep."""
        return ()

    @property
    def slotted(self) -> bool:
        """Whether time and ages are whole numbers."""
        return False

    @property
    def drawn_shapes(self) -> tuple[Distribution, ...]:
        """What its kernel draws, in the order of the kernel's table of clocks."""
        return self.clocks.distributions

    @property
    def queues(self) -> Queues | None:
        """Its servers, if it has any."""
        return None

    @property
    def fault(self) -> Fault | None:
        """What can go wrong inside its kernel, if anything can."""
        return None

    @property
    def is_preemptive_line(self) -> bool:
        """Whether this is the paper's line, which needs no pilot and has its own gradient."""
        return False

    def enlarged(self) -> "Engine | None":
        """The engine with larger arrays for its queues, if they can overflow and still grow."""
        return None

    def affected(self, clocks: Host) -> Host:
        """(entries,): which can feel any of the marked clocks."""
        return np.full(len(self.entries), clocks.any())

    def upstream(self, entries: Host) -> Host:
        """(clocks,): which can affect any of the entries."""
        return self.clocks.running

    def controls(self, sums: Array, detail: int) -> Array:
        """(rows, entries or 1, controls, groups): a few for each entry, from ``Totals.controls``.

        ``detail``, from 1 up, is into how many parts the clocks before an entry may be divided.
        """
        return sums.reshape(len(sums), 1, -1, sums.shape[-1])

    def means(self, rates: Array) -> Array:
        """(rows, clocks): the mean time of each clock."""
        return self.pace(rates)[:, None] / rates

    def work(self, rates: Array) -> Array:
        """(rows,): the cost of an update, against that on a short line."""
        return xp.ones(len(rates))

    def rounding(self, rates: Array) -> Array:
        """(rows,): the relative bias that rounded times can cause."""
        return xp.full(len(rates), 1e-12)

    def locking(self, numbers: Numbers) -> Array:
        """(rows,): how long sources may take to fall into step, which no short run foretells."""
        return xp.zeros(len(numbers.loss))

    # What a run may meet too seldom.

    def episodes(self, numbers: Numbers, loads: Loads) -> Episodes:
        """The ways that can be rare."""
        return Episodes.none(len(numbers.rates))

    def passes(self, expected: Array, counts: Array) -> Array:
        """(rows, ways): how often a run meets each, given also its ``Totals.counts``."""
        return expected

    def way_name(self, system: System, way: int) -> str:
        """What to call one of them."""
        return system.clock_name(way)

    def cut_offs(self, numbers: Numbers) -> Array:
        """(rows, clocks): how long, in its own means, a clock can stall before it is cut short.

        It is 0 for one that nothing cuts, and for one that the next update does.
        """
        return xp.zeros(numbers.rates.shape)

    # Running.

    def path_inputs(
        self, numbers: Numbers, timing: Timing, seeds: Any, runs: Array, ages: Array | None = None
    ) -> PathInputs:
        """The kernel's input. Rows where ``runs`` is false get harmless numbers and no time.

        ``ages`` (rows, entries, ·) are further thresholds, in the engine's time unit.
        """
        pace = self.pace(numbers.rates)
        means = self.means(numbers.rates)
        tolerance = tie_tolerance(numbers.rates, 1)
        thresholds = numbers.thresholds // 1 if self.slotted else numbers.thresholds * pace[:, None]
        shape = (len(runs), len(self.entries), thresholds.shape[1])
        thresholds = xp.broadcast_to(thresholds[:, None], shape)
        if ages is not None:
            thresholds = xp.concatenate([thresholds, ages], axis=-1)

        def safe(field: Array, otherwise: float = 0.0) -> Array:
            field = xp.moveaxis(field, 0, -1)
            return xp.where(xp.broadcast_to(runs, field.shape), field, otherwise)

        return PathInputs(
            means=safe(means, 1.0),
            loss=safe(numbers.loss),
            chances=safe(numbers.chances, 1.0),
            shapes=safe(numbers.shapes, 2.0),
            levels=safe(numbers.levels * pace[:, None], 1.0),
            thresholds=safe(thresholds),
            timing=Timing._make(map(safe, timing)),
            lead=xp.zeros(runs.shape),
            unit=safe(1 / pace, 1.0),
            tolerance=safe(tolerance),
            in_step=InStep._make(
                safe(part, 0) for part in self.clocks.in_step(means, tolerance)[0]
            ),
            seed=xp.broadcast_to(seeds, runs.shape),
            path=xp.zeros(runs.shape, int),
        )

    def totals(
        self,
        runner: Runner,
        numbers: Numbers,
        inputs: PathInputs,
        paths: range,
        groups: int,
        progress: Progress | None,
    ) -> Totals:
        """Run some paths of every row, with the ``inputs`` that were made from ``numbers``."""
        found: Totals = runner.totals(inputs, paths, groups, progress)
        return found
