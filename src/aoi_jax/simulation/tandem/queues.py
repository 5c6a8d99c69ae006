"""The load of the ``fcfs`` nodes, and how long their queues take to settle."""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.model.distributions import Deterministic
from aoi_jax.simulation import tails
from aoi_jax.simulation.tandem.layout import Layout, tie_tolerance


class Loads(NamedTuple):
    """Arrays of shape (rows, nodes), which are 0 where no queue can build up."""

    mean: Array
    stderr: Array

    @property
    def overloaded(self) -> Array:
        """Where the load is surely 1 or more."""
        return self.mean - 5 * self.stderr >= 1

    @property
    def settles(self) -> Array:
        """Where it is far enough below 1 to size a warm-up from it."""
        return self.mean + 8 * self.stderr < 1


def loads(layout: Layout, rates: Array, loss: Array, throughput: Array, stderr: Array) -> Loads:
    """The loads, from measured throughputs in units of the arrival rate where need be."""
    xp = namespace(rates, loss, throughput)

    def inflow(outflow: Array, source: float) -> Array:
        return xp.concatenate([xp.full_like(outflow[:, :1], source), outflow[:, :-1]], axis=1)

    means = rates[:, :1] / rates
    margin = 1 + tie_tolerance(rates, 1)[:, None]
    known = _only_queues_before(layout)[None]
    mean = xp.where(known, inflow(xp.cumprod(1 - loss, axis=1), 1), inflow(throughput, 1))
    error = xp.where(known, 0, inflow(stderr, 0))

    # A fixed service time never queues behind fixed clocks that space the updates as widely.
    fixed = np.array([shape == Deterministic() for shape in layout.clocks])
    leading = xp.maximum.accumulate(means, axis=1) * np.logical_and.accumulate(fixed)[None]
    spacing = xp.maximum(leading, means * fixed[None])[:, :-1]
    spaced = fixed[None, 1:] & (means[:, 1:] <= spacing * margin)
    queues = _is_queue(layout)[None] & ~spaced
    load = xp.where(queues, mean * means[:, 1:], 0)
    load = xp.where(load * margin >= 1, xp.maximum(load, 1), load)
    return Loads(load, xp.where(queues, error * means[:, 1:], 0))


def settling_time(layout: Layout, rates: Array, load: Loads) -> Array:
    """A time, in mean interarrival times, after which empty queues look stationary: (rows,)."""
    xp = namespace(rates, load)
    spread = tails.moments(layout, 2) - 1  # squared coefficients of variation
    spread = np.where(tails.stalls(layout), spread, 0)
    inflow = np.maximum.accumulate(spread)[:-1]
    inflow = np.maximum(inflow, layout.lossy | ~_only_queues_before(layout))
    slack = 1 - load.mean - 2 * load.stderr
    # The relaxation time of a queue in heavy traffic. A disturbance crosses it in a quarter of it.
    times = 2 * (inflow + spread[1:])[None] * rates[:, :1] / rates[:, 1:] / slack**2
    times = xp.where(load.mean > 0, times, 0)
    return times.sum(1) / 2 + 4 * xp.sqrt((times**2).sum(1)) + 4 * times.max(1)


def _is_queue(layout: Layout) -> Array:
    return np.array([name == "fcfs" for name in layout.discipline])


def _only_queues_before(layout: Layout) -> Array:
    return np.logical_and.accumulate(np.append(True, _is_queue(layout)[:-1]))
