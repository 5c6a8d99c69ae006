"""The variance of the age over time."""

import dataclasses

from aoi_jax._jax.tracing import Array
from aoi_jax.engines.totals import AREA, Integrand, Wanted
from aoi_jax.simulation.metrics.base import Metric, Terms, time_average
from aoi_jax.simulation.metrics.usual import Age
from aoi_jax.simulation.statistics.pooling import Pooled


@dataclasses.dataclass(frozen=True)
class _Square(Integrand):
    def at(self, age: Array, unit: Array | float) -> Array:
        return age * age

    def under(self, low: Array, width: Array, unit: Array | float, uniform: Array) -> Array:
        return width * (low * (low + width) + width * width / 3)


class Variance(Metric):
    """The mean square of the age, less the square of its mean."""

    name = "age_variance"
    heading = "age variance"
    dimension = 2
    option = "variance"
    stall_power = 3

    def added_to(self, wanted: Wanted) -> Wanted:
        return wanted._replace(integrands=(*wanted.integrands, _Square()))

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        age, of_age = time_average(flows, AREA, wanted)
        square, of_square = time_average(flows, wanted.row(_Square()), wanted)
        return square - age**2, of_square + [(row, -2 * age * slope) for row, slope in of_age]

    def estimate(self, flows: Pooled, wanted: Wanted) -> Pooled:
        """The squared mean errs upward by its own variance."""
        seen = self.of_path(flows, wanted)
        return seen._replace(mean=seen.mean + Age().of_path(flows, wanted).stderr ** 2)
