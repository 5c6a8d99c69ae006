"""From the totals of groups of paths to the metrics and their standard errors.

Every metric is a function of the totals per unit time, pooled across paths. Its error comes from
the groups' residuals, by the delta method. Residuals add like the metrics do, so a weighted sum of
metrics, a difference of coupled runs and a derivative get their errors the same way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, divide, xp
from aoi_jax.engines.totals import AREA, DELAY, DELIVERIES, DROPS, Wanted

_MOST_GROUPS = 1024
_MOST_TOTALS = 2**23


class Pooled(NamedTuple):
    """A mean, and on a last axis what each group of paths adds to its error."""

    mean: Array
    residuals: Array

    @property
    def stderr(self) -> Array:
        """The standard error of the mean, widened where a few groups on one side dominate it.

        Skewness makes a t interval cover less. The factor undoes that term of its Edgeworth series.
        """
        groups = self.residuals.shape[-1]
        size = xp.sqrt((self.residuals**2).sum(-1))
        shares = divide(self.residuals, size[..., None])
        skewness = (shares * shares * shares).sum(-1)
        return size * xp.sqrt((1 + 2.2 * skewness**2) * groups / max(groups - 1, 1))


Terms = list[tuple[Any, Array | float]]  # a row of the totals, and the metric's slope by it


class Metric(NamedTuple):
    """A metric as a function of the totals per unit time, which have the rows on their axis 2."""

    heading: str
    dimension: int  # the power of time in its unit
    linearised: Callable[[Array, Wanted], tuple[Array, Terms]]
    is_wanted: Callable[[Wanted], object] = lambda wanted: True


def _itself(flows: Array, row: int | slice) -> tuple[Array, Terms]:
    return flows[:, :, row], [(row, 1.0)]


def _per_delivery(flows: Array, time: Array | float) -> tuple[Array, Terms]:
    gap = divide(1.0, flows[:, :, DELIVERIES])
    value = (flows[:, :, DELAY] + time) * gap
    return value, [(DELAY, gap), (DELIVERIES, -value * gap)]


def _peak_age(flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
    """A peak is a delay plus the drop that follows. The drops undo the growth, which is time."""
    if not wanted.drops:
        return _per_delivery(flows, 1.0)
    value, terms = _per_delivery(flows, flows[:, :, DROPS])
    return value, [*terms, (DROPS, terms[0][1])]


def _variance(flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
    age = flows[:, :, AREA]
    return flows[:, :, wanted.square] - age**2, [(wanted.square, 1.0), (AREA, -2 * age)]


METRICS = {
    "age": Metric("age", 1, lambda flows, _: _itself(flows, AREA)),
    "peak_age": Metric("peak age", 1, _peak_age),
    "throughput": Metric("throughput", -1, lambda flows, _: _itself(flows, DELIVERIES)),
    "delay": Metric("delay", 1, lambda flows, _: _per_delivery(flows, 0.0)),
    "age_variance": Metric("age variance", 2, _variance, lambda wanted: wanted.variance),
    "version_age": Metric(
        "version age", 0, lambda flows, w: _itself(flows, w.lag), lambda wanted: wanted.versions
    ),
    "penalty": Metric("penalty", 0, lambda flows, w: _itself(flows, w.cost), lambda w: w.penalty),
    "violation": Metric(
        "P(age > {:.10g})",
        0,
        lambda flows, wanted: _itself(flows, slice(wanted.above, None)),
        lambda wanted: wanted.thresholds,
    ),
}
DEFAULT = ("age", "peak_age", "throughput", "delay")


def group_count(paths: int, totals: int) -> int:
    """How many groups to keep, for so many totals a path. Few paths are a group each.

    Otherwise the count is even, so that a group holds paths of one start only.
    """
    return min(paths, _MOST_GROUPS, max(32, _MOST_TOTALS // totals // 2 * 2))


def group_sizes(paths: Array | int, groups: int) -> Array:
    """The number of paths in each group."""
    sizes: Array = paths // groups + (np.arange(groups) < paths % groups)
    return sizes


def per_time(sums: Array, time: Array) -> Pooled:
    """Sums per unit time, pooled over the last axis."""
    total = time.sum(-1, keepdims=True)
    scale = divide(1.0, total)
    mean = sums.sum(-1, keepdims=True) * scale
    return Pooled(mean[..., 0], (sums - mean * time) * scale)


def flows(sums: Array, paths: Array | int, window: Array) -> Pooled:
    """Totals (rows, entries, ·, groups) per unit time, when each path has a ``window`` (rows,)."""
    sizes = group_sizes(paths, sums.shape[-1])
    return per_time(sums, window[:, None, None, None] * sizes[None, None, None])


def pool(flows: Pooled, wanted: Wanted) -> dict[str, Pooled]:
    """Each metric, (rows, entries[, thresholds]), from totals per unit time."""
    found = {
        name: Pooled(metric.linearised(flows.mean, wanted)[0], residuals)
        for name, residuals in changes(flows.mean, flows.residuals, wanted).items()
        for metric in [METRICS[name]]
    }
    if wanted.variance:  # the squared mean errs upward by its own variance
        spread = found["age_variance"]
        found["age_variance"] = spread._replace(mean=spread.mean + found["age"].stderr ** 2)
    return found


def changes(flows: Array, moves: Array, wanted: Wanted) -> dict[str, Array]:
    """What small ``moves`` of the totals per unit time, along a last axis, do to each metric."""
    found = {}
    for name, metric in METRICS.items():
        if metric.is_wanted(wanted):
            first, *others = (
                moves[:, :, row] * (slope if isinstance(slope, float) else slope[..., None])
                for row, slope in metric.linearised(flows, wanted)[1]
            )
            found[name] = sum(others, first)
    return found


def in_time_units(name: str, values: Array, pace: Array) -> Array:
    """Convert a metric with rows first from the engine's time unit, which is 1 / ``pace``."""
    power = METRICS[name].dimension if name in METRICS else 1  # a quantile is an age
    return values * pace.reshape(-1, *[1] * (values.ndim - 1)) ** -power
