"""What the engines of lines, networks and protocols share: clocks, queues and their loads."""

import abc
import dataclasses
import functools
from typing import Any

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.base import Engine, Loads, Numbers, tie_tolerance
from aoi_jax.engines.in_step import InStep, find_in_step
from aoi_jax.model.distributions import Distribution, Exponential
from aoi_jax.model.distributions.base import standard

_REGULAR = 0.01  # the variance of a draw below which a phase lasts over five periods


@dataclasses.dataclass(frozen=True)
class QueueingEngine(Engine):
    """An engine for sources and servers in continuous time."""

    clocks: tuple[Distribution, ...]

    crossings = 2  # mean ages within which every old update has left, but for the last gaps

    @property
    @abc.abstractmethod
    def rooms(self) -> Host:
        """(servers,): the waiting places of each."""

    @property
    @abc.abstractmethod
    def redundancy(self) -> Host:
        """(clocks,): how many such clocks must all be long to stall a place; inf if none can."""

    @property
    @abc.abstractmethod
    def always_running(self) -> Host:
        """(clocks,): which run all the time, whatever the others do."""

    @property
    @abc.abstractmethod
    def inflow_variability(self) -> Host:
        """(servers,): the least variability to assume of the gaps between a server's arrivals."""

    @abc.abstractmethod
    def affected(self, clocks: Host) -> Host:
        """(entries,): which are downstream of any of the marked clocks."""

    @abc.abstractmethod
    def upstream(self, entries: Host) -> Host:
        """(clocks,): which can affect any of the entries."""

    @abc.abstractmethod
    def feeds(self, clocks: Host, servers: Host) -> Host:
        """(clocks, servers): whether a clock's rate can change a server's load."""

    @abc.abstractmethod
    def loads(self, numbers: Numbers, throughput: Array, stderr: Array) -> Loads:
        """The loads, from the measured throughput of each entry where need be."""

    @abc.abstractmethod
    def time_scales(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        """(rows,): a first guess of the mean age, of its spread, and of the slowest clock."""

    def work(self, rates: Array) -> Array:
        """(rows,): the cost of an update, against that on a short line."""
        return xp.ones(len(rates))

    @functools.cached_property
    def shape_bounds(self) -> Host:
        """(2, clocks): the range of each clock's parameter."""
        return self.each(lambda shape: (standard(shape) or Exponential).bounds).T

    def shapes_fit(self, shapes: Array) -> Array:
        """(rows,): whether each parameter is in its range, as it may not be under a trace."""
        low, high = self.shape_bounds[:, None]
        return xp.all((shapes > low) & (shapes <= high), 1)

    @property
    def scorable(self) -> Host:
        """(clocks,): whose scores its kernel can sum."""
        return self.has_clock

    def coupled(self) -> "QueueingEngine":
        """The engine for runs with different numbers that give each update the same draws."""
        return self

    def enlarged(self) -> "QueueingEngine | None":
        """The engine with more room, if it has arrays that can overflow and still grow."""
        return None

    @property
    def is_preemptive_line(self) -> bool:
        """Whether this is the paper's line."""
        return False

    @property
    def source_count(self) -> int:
        """How many of the clocks belong to sources."""
        return len(self.clocks) - len(self.rooms)

    @property
    def has_clock(self) -> Host:
        """(clocks,): which ever run."""
        return np.ones(len(self.clocks), bool)

    def each(self, function: Any) -> Host:
        """A function of each clock's distribution, evaluated once for each distinct one."""
        shapes, index = self._distinct
        return np.array([function(shape) for shape in shapes])[index]

    @functools.cached_property
    def _distinct(self) -> tuple[list[Distribution], Host]:
        codes: dict[Distribution, int] = {}
        index = [codes.setdefault(shape, len(codes)) for shape in self.clocks]
        return list(codes), np.array(index)

    @functools.cached_property
    def memoryless(self) -> bool:
        """Whether every clock is exponential."""
        return bool(self.each(lambda shape: shape == Exponential())[self.has_clock].all())

    @functools.cached_property
    def drifts(self) -> bool:
        """That takes two regular clocks."""
        regular = self.each(lambda shape: shape.lattice()[1] < _REGULAR) & self.has_clock
        return bool(regular.sum() > 1)

    @functools.cached_property
    def ties(self) -> bool:
        """Whether two events can coincide, which takes two clocks with fixed values."""
        return bool(self.each(lambda shape: not shape.continuous)[self.has_clock].sum() > 1)

    @functools.cached_property
    def has_controls(self) -> bool:
        varies = self.each(lambda shape: bool(standard(shape)) and shape.moment(2) > 1 + 1e-12)
        return bool((varies & self.has_clock).any())

    def in_step(self, rates: Array) -> tuple[InStep, Array]:
        step, jitter = self.each(lambda shape: shape.lattice()).T
        exact = np.flatnonzero((jitter == 0) & self.has_clock)
        periods = step[None] * self.means(rates)
        return find_in_step(periods, exact, tie_tolerance(rates, 1))

    @functools.cached_property
    def tail_indices(self) -> Host:
        """(clocks,): the tail index of the stalls that each clock causes."""
        indices = self.each(lambda shape: float(shape.tail_index))
        return np.where(self.has_clock, (indices - 1) * self.redundancy + 1, np.inf)

    def without_error_bar(self, metric: str) -> Host:
        """(entries,): where the estimate of a metric has infinite variance.

        A stall of length X adds X**2 / 2 to the area under the age, and X**3 / 3 under its square.
        Only a queue makes many updates share one stall, which spoils the delay too.
        """
        heavy = self.tail_indices <= {"age_variance": 6}.get(metric, 4)
        if metric in ("delay", "peak_age"):
            heavy &= np.append(np.zeros(self.source_count, bool), self.rooms == np.inf)
        if metric in ("throughput", "violation", "penalty") or not heavy.any():
            return np.zeros(len(self.entries), bool)
        return self.affected(heavy)

    def chance_of_unordered(self, spacing: float) -> float:
        """The chance that two clocks race while both are too short for the times to tell apart."""
        chances = np.sort(np.append(self.each(lambda shape: shape.chance_below(spacing)), 0))
        return float(chances[-1] * chances[-2])
