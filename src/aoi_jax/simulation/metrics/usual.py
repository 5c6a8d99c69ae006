"""The four metrics that every run gives."""

import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.totals import AREA, DELAY, DELIVERIES, DROPS, Wanted
from aoi_jax.simulation.metrics.base import Metric, Resolution, Terms, one_total, time_average


class Age(Metric):
    """The age, averaged over time."""

    name = "age"
    heading = "age"
    dimension = 1

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return time_average(flows, AREA, wanted)

    def of_one_delivery(self, mean: Array, resolution: Resolution) -> Array:
        """Without it two teeth become one. The delay below them, however long, stays the same."""
        return resolution.delivery * xp.minimum(xp.abs(mean), 2 * resolution.tooth)

    @classmethod
    def in_words(cls) -> str:
        return "mean age"


class Throughput(Metric):
    """The deliveries that lower the age, per unit time."""

    name = "throughput"
    heading = "throughput"
    dimension = -1
    when_fresh = np.inf
    is_objective = False
    stall_power = None

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return one_total(flows, DELIVERIES)


class Delay(Metric):
    """The mean time since generation of those deliveries."""

    name = "delay"
    heading = "delay"
    dimension = 1

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return _per_delivery(flows, 0.0)

    def heavy_clocks(self, engine: Engine) -> Host:
        """Only a queue makes many updates share one stall."""
        queued = np.zeros(len(engine.clocks), bool)
        if engine.queues:
            queued[engine.queues.sources :] = engine.queues.unbounded
        return np.asarray(super().heavy_clocks(engine) & queued)


class PeakAge(Delay):
    """The mean age just before such a delivery: its delay, plus the drop that it brings."""

    name = "peak_age"
    heading = "peak age"

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        if DROPS not in wanted.tallies:  # the drops undo the growth, which is the time itself
            return _per_delivery(flows, 1.0)
        drops = wanted.row(DROPS)
        value, terms = _per_delivery(flows, flows[:, :, drops])
        return value, [*terms, (drops, terms[0][1])]


def _per_delivery(flows: Array, added: Array | float) -> tuple[Array, Terms]:
    """The delays per unit time, and something ``added`` to them, over the throughput."""
    gap = divide(1.0, flows[:, :, DELIVERIES])
    value = (flows[:, :, DELAY] + added) * gap
    return value, [(DELAY, gap), (DELIVERIES, -value * gap)]
