"""What the tails of the clocks do to the age: which of its moments and error bars exist.

A long clock stalls the line, unless the next arrival cuts it short, as at a preemptive node. A
stall of length X adds X**2 / 2 to the area under the age, and X**3 / 3 under its square. So the
mean age needs two moments of X, and its error bar four; the variance needs three and six.
"""

import functools

import numpy as np

from aoi_jax._jax.tracing import Array
from aoi_jax.model.disciplines import DISCIPLINES
from aoi_jax.simulation.tandem.layout import Layout

_NEEDED = {"age": 2, "age_variance": 3}


def moments(layout: Layout, order: int) -> Array:
    """A moment of the source's clock, then of each node's."""
    table = {shape: shape.moment(order) for shape in set(layout.clocks)}
    return np.array([table[shape] for shape in layout.clocks], float)


def stalls(layout: Layout) -> Array:
    """For the source and each node: whether its clock always runs to its end."""
    return np.array([True, *(DISCIPLINES[name].waits for name in layout.discipline)])


def require_means(layout: Layout, variance: bool) -> None:
    """Refuse a line whose mean age, or requested variance, is infinite."""
    for metric, name in (("age", "mean age"), ("age_variance", "age variance"))[: 1 + variance]:
        heavy = np.flatnonzero(_indices(layout) <= _NEEDED[metric])
        if heavy.size:
            raise ValueError(
                f"the {name} does not exist: {_name(layout, heavy[0])} has too heavy a tail. "
                f"It needs a tail index above {_NEEDED[metric]}, and above {2 * _NEEDED[metric]} "
                "for an error bar. Use a lighter tail, or cap the clock with Empirical."
            )


def without_error_bar(layout: Layout, metric: str) -> Array:
    """For each node: whether the estimate of a metric has infinite variance."""
    indices = _indices(layout)
    if metric in ("delay", "peak_age"):  # only a queue makes many updates share one stall
        indices = np.where([False, *(n == "fcfs" for n in layout.discipline)], indices, np.inf)
    elif metric not in _NEEDED:
        return np.zeros(layout.nodes, bool)
    return np.minimum.accumulate(indices)[1:] <= 2 * _NEEDED.get(metric, 2)


def cautions(layout: Layout, variance: bool, draws: Array) -> list[str]:
    """Warnings about heavy tails, given how often the source and each node drew a clock."""
    for metric in ("age", "age_variance")[: 1 + variance]:
        order = _NEEDED[metric]
        heavy, needed = _demands(layout, order)
        if heavy.size:
            return [
                f"{_name(layout, heavy[0])} has so heavy a tail that the error bar of {metric} "
                f"does not exist, and is given as inf. It needs a tail index above {2 * order}."
            ]
        rare = np.flatnonzero((draws < needed) & (needed > 1000))
        if rare.size:
            return [
                f"rare long clocks of {_name(layout, rare[0])} weigh on {metric}, and this run "
                f"has too few for its error bar to hold. It drew {draws[rare[0]]:.2g} clocks and "
                f"needs {needed[rare[0]]:.2g}. Raise paths or updates."
            ]
    return []


@functools.lru_cache(maxsize=4)  # a sweep asks for every row
def _demands(layout: Layout, order: int) -> tuple[Array, Array]:
    """The clocks whose moment ``order`` has no error bar, and the draws that each clock needs."""
    low, high = (np.where(stalls(layout), moments(layout, k), 1) for k in (order, 2 * order))
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(_indices(layout) <= 2 * order), 10 * high / low**2


def _indices(layout: Layout) -> Array:
    return np.where(stalls(layout), [shape.tail_index for shape in layout.clocks], np.inf)


def _name(layout: Layout, index: int) -> str:
    return f"{layout.clocks[index]!r} at " + (f"node {index}" if index else "the source")
