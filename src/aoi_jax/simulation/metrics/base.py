"""A metric owns its option, its totals, its estimate, its error rule and its columns."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, divide, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.totals import COUNTED, Integrand, Wanted
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.statistics.pooling import Pooled
from aoi_jax.systems.penalties import Checked
from aoi_jax.systems.system import System

Terms = list[tuple[Any, Array | float]]  # a row of the totals, and the metric's slope by it


class Resolution(NamedTuple):
    """What no spread between paths can show. Each array is (rows, entries)."""

    delivery: Array  # the share of one delivery
    tooth: Array  # the usual size of a tooth of the age's sawtooth, in the engine's unit of time
    rounding: Array  # the relative bias of rounded times
    spell: Array  # the share of the run for which the age stays correlated


class Evidence(NamedTuple):
    """One concrete row of a finished run."""

    system: System
    engine: Engine
    means: dict[str, Host]  # by metric, with the entry first
    stderrs: dict[str, Host]
    time: float  # that all paths measured, in the caller's unit
    noise: Host  # (quantiles,): the largest relative error of the tail at each
    remedy: str  # for a run that is too small
    ages_at: Callable[[tuple[float, ...]], Host]  # (entries, levels): quantiles, from a further run

    def entry_name(self, entry: int) -> str:
        """One of the engine's entries, in words."""
        return self.system.entry_name(max(int(self.engine.entries[entry]), 0))


class Doubt(NamedTuple):
    """A warning about a metric."""

    message: str
    error: Host | float = 0.0  # (entries,): what to add to its error; inf where it has none


@dataclasses.dataclass(frozen=True)
class Metric(abc.ABC):
    """A function of the totals per unit time, which have the shape (rows, entries, totals).

    An instance is a request for the metric, with whatever its option said.
    """

    name: ClassVar[str]
    heading: ClassVar[str]  # of its column; with ``has_points``, a format for one of them
    dimension: ClassVar[int]  # the power of time in its unit
    option: ClassVar[str | None] = None  # the argument that asks for it; None if it needs none
    has_points: ClassVar[bool] = False  # whether the option lists points, which make a last axis
    per_entry: ClassVar[bool] = True  # or else it is one figure for the whole system
    when_fresh: ClassVar[float] = 0.0  # its value at a place whose age is always zero
    is_objective: ClassVar[bool] = True  # whether less is better
    stall_power: ClassVar[int | None] = 2  # a stall of length X adds about X to this power

    # Its option.

    @classmethod
    def asked(cls, value: Any) -> Self | None:
        """The request that a value of its option makes, if it makes one."""
        return cls() if checks.flag(str(cls.option), value) else None

    def require_meaning(self, system: System) -> None:  # noqa: B027
        """Refuse a system that does not have it."""

    def identity(self) -> dict[str, Any]:
        """What tells this request from others, in the resume state of a sweep."""
        return {} if self.option is None else {self.option: True}

    # What the kernels add up for it.

    def added_to(self, wanted: Wanted) -> Wanted:
        """The totals of a run, with those that it needs."""
        return wanted

    # Its estimate.

    @property
    def read_from(self) -> "Metric":
        """The metric that the totals give for it: itself, unless it takes a search."""
        return self

    @abc.abstractmethod
    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        """Its value (rows, entries[, points]), and its slope by each total."""

    def changes(self, flows: Array, moves: Array, wanted: Wanted) -> Array:
        """What small ``moves`` of the totals per unit time, along a last axis, do to it."""
        first, *others = (
            moves[:, :, row] * (slope if isinstance(slope, float) else slope[..., None])
            for row, slope in self.linearised(flows, wanted)[1]
        )
        return sum(others, first)

    def of_path(self, flows: Pooled, wanted: Wanted) -> Pooled:
        """Its value over the time that was seen, with the residuals of the groups."""
        value = self.linearised(flows.mean, wanted)[0]
        return Pooled(value, self.changes(flows.mean, flows.residuals, wanted))

    def estimate(self, flows: Pooled, wanted: Wanted) -> Pooled:
        """The same as an estimate of the steady state."""
        return self.of_path(flows, wanted)

    @classmethod
    def in_time_units(cls, values: Array, pace: Array) -> Array:
        """Convert values with rows first from the engine's time unit, which is 1 / ``pace``."""
        return values * pace.reshape(-1, *[1] * (values.ndim - 1)) ** -cls.dimension

    def in_range(self, mean: Array) -> Array:
        """An estimate, moved into the range of the metric if controls took it outside."""
        return mean

    def reported(self, estimate: Estimate, system: System) -> Estimate:
        """An estimate as the user gets it."""
        return estimate

    def exact_query(self, thresholds: Array) -> tuple[str, Any]:
        """The function of ``aoi_jax.exact`` that gives it, and that function's argument."""
        return self.name, np.zeros(0)

    # Its error rule.

    def heavy_clocks(self, engine: Engine) -> Host:
        """(clocks,): whose tails leave its estimate an infinite variance."""
        return np.asarray(engine.clocks.tail_indices <= 2 * (self.stall_power or 0))

    def least_error(self, mean: Array, resolution: Resolution, engine: Engine) -> Array:
        """One delivery, or rounding. It is infinite downstream of a heavy tail."""
        rounding = resolution.rounding * xp.abs(mean)
        least = xp.maximum(self.of_one_delivery(mean, resolution), rounding)
        heavy = self.heavy_clocks(engine)
        return xp.where(engine.affected(heavy)[None], np.inf, least) if heavy.any() else least

    def of_one_delivery(self, mean: Array, resolution: Resolution) -> Array:
        """About how far one delivery more or less moves it."""
        return resolution.delivery * xp.abs(mean)

    def after_stall(self, mean: Array, age: Array, stall: Array, unit: Array) -> Array:
        """About what one stall of an exponential length adds to its integral over time."""
        power = self.stall_power or 1
        size = xp.abs(mean) if self.stall_power else 0 * mean
        size = xp.maximum(size, xp.where(age > 0, age, 1) ** self.dimension)
        return size * math.factorial(power - 1) * stall * divide(stall, age) ** (power - 1)

    def lacks_mean(self, ages_at: Callable[[tuple[float, ...]], Array]) -> Array | bool:
        """Under a trace, where ``doubts`` cannot look: whether it does not exist."""
        return False

    def doubts(self, seen: Evidence) -> list[Doubt]:
        """Its own warnings about a run. It raises ValueError if the metric does not exist."""
        return []

    # Its columns.

    @classmethod
    def in_words(cls) -> str:
        """What to call it in a message."""
        return cls.name.replace("_", " ")

    @classmethod
    def columns(cls, points: Any = None) -> list[tuple[str, str, Any]]:
        """The key, the heading and the index of each of its columns in a table."""
        if not cls.has_points:
            return [(cls.name, cls.heading, ...)]
        return [
            (f"{cls.name}_{float(point)!r}".removesuffix(".0"), cls.heading.format(point), (..., i))
            for i, point in enumerate(points)
        ]


def one_total(flows: Array, row: int | slice) -> tuple[Array, Terms]:
    """``Metric.linearised`` for a metric that is a total per unit time."""
    return flows[:, :, row], [(row, 1.0)]


def time_average(flows: Array, row: int | slice, wanted: Wanted) -> tuple[Array, Terms]:
    """The same per unit of the time that counts."""
    if COUNTED not in wanted.tallies:
        return one_total(flows, row)
    counted = wanted.row(COUNTED)
    own = slice(counted, counted + 1) if isinstance(row, slice) else counted
    scale = divide(1.0, flows[:, :, own])
    value = flows[:, :, row] * scale
    return value, [(row, scale), (own, -value * scale)]


@dataclasses.dataclass(frozen=True)
class TimeAverage(Metric, Integrand):
    """The time average of a function of the age. A subclass gives that function, as ``at``."""

    def added_to(self, wanted: Wanted) -> Wanted:
        return wanted._replace(integrands=(*wanted.integrands, self))

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return time_average(flows, wanted.row(self), wanted)

    def after_stall(self, mean: Array, age: Array, stall: Array, unit: Array) -> Array:
        points, weights = (part[:, None, None] for part in np.polynomial.laguerre.laggauss(12))
        values = xp.asarray(self.at(age[None] + points * stall[None], unit[None]))
        return stall * xp.sum(weights * xp.abs(values - mean[None]), 0)

    def exact_query(self, thresholds: Array) -> tuple[str, Any]:
        return "penalty", Checked.of(lambda age: self.at(age, 1.0))
