"""The tail of the age: the share of the time above a threshold, and the age at a given share."""

import dataclasses
from typing import Any, Self

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.totals import Wanted
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.metrics.base import Doubt, Evidence, Metric, Resolution, Terms, time_average
from aoi_jax.simulation.statistics import quantiles
from aoi_jax.systems.system import System


@dataclasses.dataclass(frozen=True)
class Violation(Metric):
    """P(age > threshold). The thresholds may be traced, so they travel with a run's numbers."""

    count: int = dataclasses.field(default=0, compare=False)

    name = "violation"
    heading = "P(age > {:.10g})"
    dimension = 0
    option = "thresholds"
    has_points = True
    stall_power = None

    @classmethod
    def asked(cls, value: Any) -> Self | None:
        count = len(checks.optional(checks.times, "thresholds", value))
        return cls(count) if count else None

    def identity(self) -> dict[str, Any]:
        return {}

    def added_to(self, wanted: Wanted) -> Wanted:
        return wanted._replace(thresholds=wanted.thresholds + self.count)

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return time_average(flows, slice(wanted.above, None), wanted)

    def in_range(self, mean: Array) -> Array:
        return xp.minimum(mean, 1)

    def exact_query(self, thresholds: Array) -> tuple[str, Any]:
        return self.name, thresholds

    def least_error(self, mean: Array, resolution: Resolution, engine: Engine) -> Array:
        """The bursts that no path met. A run that should hold four holds none one time in fifty."""
        burst = xp.maximum(resolution.delivery, resolution.spell)[..., None]
        chance = xp.clip(mean, 0, 1)
        return xp.hypot(2 * burst, 4 * resolution.rounding[..., None] * chance * (1 - chance))


@dataclasses.dataclass(frozen=True)
class Quantile(Metric):
    """The age that is not exceeded for a share of the time. It takes a search over thresholds."""

    levels: tuple[float, ...]

    name = "quantile"
    heading = "quantile {:.10g}"
    dimension = 1
    option = "quantiles"
    has_points = True
    stall_power = None

    @classmethod
    def asked(cls, value: Any) -> Self | None:
        levels = checks.optional(checks.levels, "quantiles", value)
        checks.require_concrete(levels, "quantiles cannot be traced. Pass a list of numbers.")
        return cls(tuple(levels.tolist())) if levels.size else None

    def identity(self) -> dict[str, Any]:
        return {"quantiles": list(self.levels)}

    def added_to(self, wanted: Wanted) -> Wanted:
        return wanted._replace(thresholds=wanted.thresholds + quantiles.AGES * len(self.levels))

    @property
    def read_from(self) -> Metric:
        return Violation()

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        """The tails at the thresholds that bracket it."""
        return self.read_from.linearised(flows, wanted)

    def reported(self, estimate: Estimate, system: System) -> Estimate:
        """Whole ages have a whole quantile. Near a step of their tail it is in doubt."""
        if not system.slotted:
            return estimate
        rounding = 1e-6 * estimate.mean
        reach = 2.5 * estimate.raw_stderr + rounding
        low, middle, high = (xp.ceil(estimate.mean + shift) for shift in (-reach, -rounding, reach))
        return Estimate(middle, xp.maximum(high - middle, middle - low) / 1.9, estimate.dof)

    def exact_query(self, thresholds: Array) -> tuple[str, Any]:
        return self.name, xp.asarray(self.levels)

    def doubts(self, seen: Evidence) -> list[Doubt]:
        return [
            Doubt(
                f"the quantile {level:.10g} is too extreme for this run: the age passed it too few "
                f"times for its error bar to hold. {seen.remedy}"
            )
            for level, noise in zip(self.levels, seen.noise, strict=True)
            if not noise <= quantiles.NOISIEST
        ]
