"""Figures of results, on matplotlib. Each function draws on the axes it gets, and returns them."""

from typing import Any

import numpy as np

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("plots need matplotlib. Install aoi-jax with its 'plot' extra.") from error

from aoi_jax import exact
from aoi_jax._jax.tracing import Array
from aoi_jax.exact import known
from aoi_jax.gradients.sensitivity import Sensitivity, hop_name
from aoi_jax.model import checks
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line, is_papers
from aoi_jax.simulation.paths import SamplePaths
from aoi_jax.simulation.steady import Simulation

__all__ = [
    "COLOURS",
    "age_by_node",
    "age_distribution",
    "running_average",
    "sawtooth",
    "sensitivity",
]

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
"""The palette of Okabe and Ito, which colour-blind readers can tell apart."""

_DASHES = ("-", "--", "-.", ":")
_EXACT: dict[str, Any] = {"color": "black", "linewidth": 1}
_INTERVAL = "simulated, 95% interval"


def sawtooth(
    paths: SamplePaths, ax: Axes | None = None, *, nodes: Any = None, path: int = 0
) -> Axes:
    """The age over time on one path, at the output of each of ``nodes`` (indices)."""
    ax = _axes(ax)
    for order, node in enumerate(_nodes(nodes, paths.departures.shape[-1])):
        ax.plot(
            *paths.sawtooth(node, path), label=f"node {node + 1}", linewidth=1.3, **_style(order)
        )
    ax.set_ylim(bottom=0)
    return _finish(ax, "time", "age")


def running_average(
    paths: SamplePaths, ax: Axes | None = None, *, nodes: Any = None, line: Line | None = None
) -> Axes:
    """The time-average age on every path. Given the ``line``, also any exact limit."""
    ax = _axes(ax)
    times = np.linspace(0, np.min(paths.arrivals[..., -1]), 500)
    averages = paths.running_average(times).reshape(-1, len(times), paths.departures.shape[-1])
    limits = None if line is None else known.values(line).get("age")
    shown = _nodes(nodes, averages.shape[-1])
    for order, node in enumerate(shown):
        curves = ax.plot(times, averages[..., node].T, linewidth=0.8, **_style(order))
        curves[0].set_label(f"node {node + 1}")
    if limits is not None:
        ax.hlines(limits[shown], 0, times[-1], label="exact mean", zorder=3, **_EXACT)
    return _finish(ax, "time", "running average of the age", loc="lower right", ncols=4)


def age_by_node(run: Simulation, ax: Axes | None = None) -> Axes:
    """The mean age at each node's output with its interval, and the exact one where it is known."""
    ax = _axes(ax)
    nodes = np.arange(1, run.line.nodes + 1)
    _points(ax, nodes, run.age, _INTERVAL)
    truth = known.values(run.line).get("age")
    if truth is not None:
        ax.plot(nodes, truth, label="exact", marker="_", **_EXACT)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return _finish(ax, "node", "mean age")


def age_distribution(run: Simulation, ax: Axes | None = None, *, node: int = -1) -> Axes:
    """P(age > x) at the thresholds of a run, against the exact tail of the paper's line."""
    if run.violation is None:
        raise ValueError("the run has no thresholds. Pass thresholds=[...] to simulate.")
    ax = _axes(ax)
    node = checks.node_index(node, run.line.nodes)
    seen = run.violation.mean[node] > 0  # a zero has no place on a logarithmic axis
    _points(ax, run.thresholds[seen], run.violation[node][seen], _INTERVAL)
    if is_papers(run.line):
        ages = np.linspace(0, run.thresholds.max(), 200)
        ax.plot(ages, exact.violation(run.line, ages, node=node), label="exact", **_EXACT)
    ax.set_yscale("log")
    return _finish(ax, f"age x at node {node + 1}", "P(age > x)")


def sensitivity(slopes: Sensitivity, ax: Axes | None = None) -> Axes:
    """The derivative by each rate with its interval, and the exact one where it is known."""
    ax = _axes(ax)
    hops = np.arange(slopes.line.nodes + 1)
    _points(ax, hops, slopes.rates, f"{slopes.estimator}, 95% interval")
    truth = known.gradient(slopes.line, slopes.metric, slopes.threshold, slopes.node)
    if truth is not None:
        ax.plot(hops, truth, "_", label="exact", markersize=18, **_EXACT)
    if len(hops) <= 10:
        ax.set_xticks(hops, [hop_name(int(hop)) for hop in hops])
    name = slopes.metric.replace("_", " ")
    return _finish(ax, "hop", f"derivative of the {name} by the hop's rate")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _nodes(nodes: Any, count: int) -> list[int]:
    """The nodes asked for; by default as many as there are colours, spread along the line."""
    if nodes is None:
        nodes = np.unique(np.linspace(0, count - 1, len(COLOURS)).round())
    return [checks.node_index(node, count) for node in np.ravel(nodes)]


def _style(order: int) -> dict[str, Any]:
    return {"color": COLOURS[order % len(COLOURS)], "linestyle": _DASHES[order % len(_DASHES)]}


def _points(ax: Axes, x: Array, estimate: Estimate, label: str) -> None:
    reach = estimate.interval()[1] - estimate.mean
    ax.errorbar(
        x, estimate.mean, reach, fmt="o", color=COLOURS[0], markersize=4, capsize=3, label=label
    )


def _finish(ax: Axes, x: str, y: str, **legend: Any) -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.legend(**legend)
    return ax
