"""The metrics, one object each. To add one, write a ``Metric`` in a new file and list it here."""

from collections.abc import Mapping
from typing import Any

from aoi_jax import checks
from aoi_jax.simulation.metrics import channel, penalty, tail, usual, variance, versions
from aoi_jax.simulation.metrics.base import Metric

_IN_THE_ORDER_OF_COLUMNS: tuple[type[Metric], ...] = (
    usual.Age,
    usual.PeakAge,
    usual.Throughput,
    usual.Delay,
    variance.Variance,
    versions.VersionAge,
    penalty.Penalty,
    tail.Violation,
    tail.Quantile,
    channel.Attempts,
    channel.Cost,
)
METRICS = {metric.name: metric for metric in _IN_THE_ORDER_OF_COLUMNS}
USUAL = ("age", "peak_age", "throughput", "delay")
OPTIONS = {metric.option: metric for metric in METRICS.values() if metric.option}


def asked_for(options: Mapping[str, Any], others: list[str]) -> tuple[Metric, ...]:
    """The usual metrics, and those that some options ask for. ``others`` are a call's own ones."""
    if (name := checks.first(options.keys() - OPTIONS.keys())) is not None:
        raise TypeError(str(checks.unknown("argument", name, [*others, *OPTIONS])))
    found = (OPTIONS[name].asked(options[name]) for name in OPTIONS if name in options)
    return (*(METRICS[name]() for name in USUAL), *(metric for metric in found if metric))
