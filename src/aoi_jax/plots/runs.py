"""Estimates beside their exact values."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from aoi_jax.arguments import Name
from aoi_jax.exact import front
from aoi_jax.logs.log import Log
from aoi_jax.plots import paths, style
from aoi_jax.simulation.gradients.sensitivity import Sensitivity
from aoi_jax.simulation.result import Simulation, flat
from aoi_jax.systems.network import Network


def age_by_node(run: Simulation, ax: Axes | None = None) -> Axes:
    """The mean age at each node or place with its interval, and the exact one where it is known.

    Args:
        run: A simulation.
        ax: The axes to draw on; by default new ones.

    >>> import aoi_jax as aoi
    >>> age_by_node(aoi.simulate(aoi.Line(1.0, [1.0, 0.5, 0.25]))).get_xlabel()
    'node'
    """
    style.require(run, Simulation)
    ax = style.axes(ax)
    system = run.system
    truth = front.known(run.system, "age")
    if not isinstance(system, Network):
        nodes = np.arange(1, len(run.age.mean) + 1)
        style.points(ax, nodes, run.age, style.INTERVAL)
        if truth is not None:
            ax.plot(nodes, truth, label="exact", marker="_", **style.EXACT)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        return style.finish(ax, "node", "mean age")
    places = np.arange(len(system.places))
    for order, name in enumerate(system.source_names[: len(style.COLOURS)]):
        style.points(ax, places, run.age[:, order], style.literal(name), order)
        if truth is not None:
            ax.plot(
                places,
                truth[:, order],
                "_",
                label="exact" * (order == 0),
                markersize=14,
                **style.EXACT,
            )
    if len(places) <= 20:
        ax.set_xticks(places, list(map(style.literal, system.places)))
    return style.finish(ax, "place", "mean age")


def age_distribution(
    run: Simulation | Log,
    ax: Axes | None = None,
    *,
    node: Name | None = -1,
    source: Name | None = None,
) -> Axes:
    """P(age > x): at the thresholds of a simulation, with any exact tail; or over a whole log.

    Args:
        run: A simulation with thresholds, or a log.
        ax: The axes to draw on; by default new ones.
        node: A node's index or a place's name; by default the monitor.
        source: The name of a source.

    Raises:
        ValueError: If the simulation has no thresholds.

    >>> import aoi_jax as aoi
    >>> age_distribution(aoi.Log([0, 1, 2], [0.5, 1.2, 2.4])).get_ylabel()
    'P(age > x)'
    """
    style.require(run, Simulation, Log)
    if isinstance(run, Log):
        ax = style.axes(ax)
        where = paths.log_unit(run)
        for order, (name, curve) in enumerate(
            pair for pair in paths.log_sawtooths(run, source) if pair[1].window
        ):
            tail = np.geomspace(1, min(0.01, 10 / len(curve.times)), 300)
            ax.plot(
                curve.quantiles(1 - tail), tail, label=style.literal(name), **style.series(order)
            )
    elif run.violation is None:
        raise ValueError("the run has no thresholds. Pass thresholds=[...] to simulate.")
    else:
        ax = style.axes(ax)
        entry = run.system.entry(node, source)
        found = flat(run.system, run.violation)[entry]
        where = f" at {style.literal(run.system.entry_name(entry))}"
        seen = found.mean > 0  # a zero has no place on a logarithmic axis
        style.points(ax, run.thresholds[seen], found[seen], style.INTERVAL)
        ages = np.linspace(0, run.thresholds.max(), 200)
        truth = front.known(run.system, "violation", ages, entry)
        if truth is not None:
            ax.plot(ages, truth, label="exact", **style.EXACT)
    ax.set_yscale("log")
    return style.finish(ax, f"age x{where}", "P(age > x)")


def sensitivity(slopes: Sensitivity, ax: Axes | None = None) -> Axes:
    """The derivative by each rate with its interval, and the exact one where it is known.

    Args:
        slopes: The result of ``aoi_jax.sensitivity``.
        ax: The axes to draw on; by default new ones.

    >>> import aoi_jax as aoi
    >>> slopes = aoi.sensitivity(aoi.Line(1.0, [1.0, 0.5]), paths=2048, updates=2000)
    >>> sensitivity(slopes).get_xlabel()
    'hop'
    """
    style.require(slopes, Sensitivity)
    ax = style.axes(ax)
    system = slopes.system
    hops = np.arange(len(slopes.by))
    if list(slopes.by) != list(system.rate_names):
        for order, slope in enumerate(slopes.by.values()):
            style.points(ax, order, slope, style.INTERVAL * (order == 0))
        ax.set_xticks(hops, list(map(style.literal, slopes.by)))
        return style.finish(ax, "number", f"derivative of the {slopes.metric.replace('_', ' ')}")
    style.points(ax, hops, slopes.rates, f"{slopes.estimator}, 95% interval")
    truth = front.gradient(system, slopes.metric, slopes.threshold, slopes.node)
    if truth is not None:
        ax.plot(hops, truth, "_", label="exact", markersize=18, **style.EXACT)
    if len(hops) <= 10:
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if system.source_names else {}
        ax.set_xticks(hops, [style.literal(system.clock_name(int(hop))) for hop in hops], **slant)
    return style.finish(
        ax, "hop", f"derivative of the {slopes.metric.replace('_', ' ')} by the hop's rate"
    )
