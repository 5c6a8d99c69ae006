"""From the totals of groups of paths to the metrics and their standard errors.

Every metric is a ratio pooled across paths. Its error comes from the groups' residuals, by the
delta method. Residuals add like the metrics do, so differences of coupled runs get errors too.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.simulation.tandem.totals import AREA, DELAY, DELIVERIES, SQUARE, rows

DEFAULT = ("age", "peak_age", "throughput", "delay")
# The power of time in the unit of each metric.
DIMENSION = {
    "age": 1,
    "peak_age": 1,
    "throughput": -1,
    "delay": 1,
    "age_variance": 2,
    "violation": 0,
}
_MOST_GROUPS = 1024
_MOST_TOTALS = 2**23


class Pooled(NamedTuple):
    """A mean, and on a last axis what each group of paths adds to its error."""

    mean: Array
    residuals: Array

    @property
    def stderr(self) -> Array:
        """The standard error of the mean."""
        groups = self.residuals.shape[-1]
        return ((self.residuals**2).sum(-1) * groups / (groups - 1)) ** 0.5


def group_count(paths: int, totals: int) -> int:
    """How many groups to keep, for so many totals a path. Few paths are a group each."""
    return min(paths, _MOST_GROUPS, max(32, _MOST_TOTALS // totals))


def group_sizes(paths: int, groups: int) -> Array:
    """The number of paths in each group."""
    return paths // groups + (np.arange(groups) < paths % groups)


def ratio(top: Array, bottom: Array) -> Pooled:
    """The ratio of two sums over the last axis."""
    total = bottom.sum(-1, keepdims=True)
    mean = top.sum(-1, keepdims=True) / total
    return Pooled(mean[..., 0], (top - mean * bottom) / total)


def pool(totals: Array, paths: int, window: Array, variance: bool) -> dict[str, Pooled]:
    """Each metric, (rows, nodes[, thresholds]), in units of the mean interarrival time.

    Args:
        totals: (rows, nodes, totals, groups).
        paths: How many paths they sum.
        window: (rows,): the measured time on each path.
        variance: Whether they include the squared age.
    """
    time = window[:, None, None] * group_sizes(paths, totals.shape[-1])[None, None]
    deliveries, delay = totals[:, :, DELIVERIES], totals[:, :, DELAY]
    age = ratio(totals[:, :, AREA], time)
    metrics = {
        "age": age,
        "peak_age": ratio(delay + time, deliveries),  # the last delay plus the time since
        "throughput": ratio(deliveries, time),
        "delay": ratio(delay, deliveries),
    }
    if variance:
        square = ratio(totals[:, :, SQUARE], time)
        metrics["age_variance"] = Pooled(
            square.mean - age.mean**2 + age.stderr**2,  # the squared mean errs upward by that much
            square.residuals - 2 * age.mean[..., None] * age.residuals,
        )
    if totals.shape[2] > rows(variance, 0):
        above = ratio(totals[:, :, rows(variance, 0) :], time[:, :, None])
        metrics["violation"] = above._replace(mean=namespace(totals).minimum(above.mean, 1))
    return metrics


def in_time_units(name: str, values: Array, arrival_rate: Array) -> Array:
    """Convert a metric with rows first from units of the mean interarrival time."""
    return values * arrival_rate.reshape(-1, *[1] * (values.ndim - 1)) ** -DIMENSION[name]
