"""The age over time, on simulated paths and in logs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from aoi_jax import checks
from aoi_jax.arguments import Name
from aoi_jax.exact import front
from aoi_jax.logs.log import Log
from aoi_jax.logs.sawtooth import Sawtooth
from aoi_jax.plots import style
from aoi_jax.simulation.paths import SamplePaths
from aoi_jax.simulation.traces import NetworkTrace, ProtocolTrace
from aoi_jax.systems.graph import find
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol

_MOST_DELIVERIES = 200


def sawtooth(
    paths: SamplePaths | NetworkTrace | ProtocolTrace | Log,
    ax: Axes | None = None,
    *,
    nodes: Name | Sequence[Name] | None = None,
    path: int = 0,
    source: Name | None = None,
) -> Axes:
    """The age over time, on one sample path or over the first 200 deliveries of a log.

    Args:
        paths: Sample paths, or a log.
        ax: The axes to draw on; by default new ones.
        nodes: The nodes, places or monitors to show; by default up to six.
        path: The index of the path.
        source: The name of a source; by default the first six.

    >>> import aoi_jax as aoi
    >>> sawtooth(aoi.sample_paths(aoi.Line(1.0, [1.0]), updates=20)).get_ylabel()
    'age'
    """
    style.require(paths, SamplePaths, NetworkTrace, ProtocolTrace, Log)
    ax = style.axes(ax)
    unit = ""
    if isinstance(paths, Log):
        unit = log_unit(paths)
        for order, (name, curve) in enumerate(log_sawtooths(paths, source)):
            times = curve.times[:_MOST_DELIVERIES]
            delays = curve.delays[:_MOST_DELIVERIES]
            corners = np.repeat(times, 2)[1:-1]
            ages = corners - np.repeat((times - delays)[:-1], 2)
            ax.plot(corners, ages, label=style.literal(name), linewidth=1, **style.series(order))
    elif not isinstance(paths, SamplePaths):
        for order, (label, node, own) in enumerate(_entries(paths.system, nodes, source)):
            corners, ages = paths.sawtooth(node, path, own)
            ax.plot(corners, ages, label=style.literal(label), linewidth=1.3, **style.series(order))
    else:
        for order, node in enumerate(_nodes(nodes, paths.departures.shape[-1])):
            ax.plot(
                *paths.sawtooth(node, path),
                label=f"node {node + 1}",
                linewidth=1.3,
                **style.series(order),
            )
    ax.set_ylim(bottom=0)
    return style.finish(ax, f"time{unit}", f"age{unit}")


def running_average(
    paths: SamplePaths | ProtocolTrace,
    ax: Axes | None = None,
    *,
    nodes: Name | Sequence[Name] | None = None,
    line: Line | None = None,
) -> Axes:
    """The age averaged from time 0, on every path.

    Args:
        paths: Sample paths.
        ax: The axes to draw on; by default new ones.
        nodes: The indices of the nodes, or a protocol's monitors; by default up to six.
        line: Their line, to draw any exact limit too. A protocol's paths know their own.

    >>> import aoi_jax as aoi
    >>> running_average(aoi.sample_paths(aoi.Line(1.0, [1.0]), updates=20)).get_xlabel()
    'time'
    """
    style.require(paths, SamplePaths, ProtocolTrace)
    ax = style.axes(ax)
    system: Line | Protocol | None = line
    if isinstance(paths, ProtocolTrace):
        system = paths.system
        end = np.min(paths.time[..., -1])
        names = {system.entry(name): label for label, name, _ in _entries(system, nodes, None)}
    else:
        end = np.min(paths.arrivals[..., -1])
        names = {node: f"node {node + 1}" for node in _nodes(nodes, paths.departures.shape[-1])}
    times = np.linspace(0, end, 500)
    averages = paths.running_average(times)
    averages = averages.reshape(-1, *averages.shape[-2:])
    limits = None if system is None else front.known(system, "age")
    shown = list(names)
    for order, node in enumerate(shown):
        curves = ax.plot(times, averages[..., node].T, linewidth=0.8, **style.series(order))
        curves[0].set_label(style.literal(names[node]))
    if limits is not None:
        ax.hlines(
            limits[np.array(shown)], 0, times[-1], label="exact mean", zorder=3, **style.EXACT
        )
    return style.finish(ax, "time", "running average of the age", loc="lower right", ncols=4)


def _entries(system: Network | Protocol, nodes: Any, source: Name | None) -> list[tuple[Any, ...]]:
    """The label, the place and the source of each age to show: by default the last few."""
    chosen = None if nodes is None else list(nodes) if isinstance(nodes, list | tuple) else [nodes]
    if isinstance(system, Protocol):
        return [(str(name), name, None) for name in chosen or system.monitors[: len(style.COLOURS)]]
    asked = [system.entries_at(node, source).ravel() for node in chosen or [None]]
    entries = np.intersect1d(np.concatenate(asked), system.reached_entries).tolist()
    return [
        (system.entry_name(entry), *system.entry_labels(entry).values())
        for entry in entries[0 if chosen else -len(style.COLOURS) :]
    ]


def log_sawtooths(log: Log, source: Name | None) -> list[tuple[Any, Sawtooth]]:
    """The sawtooth of one source of a log, or of as many as there are colours."""
    shown = range(len(style.COLOURS)) if source is None else [find("source", source, log.sources)]
    return [
        (log.sources[i], Sawtooth.of(rows)) for i, rows in enumerate(log.by_source()) if i in shown
    ]


def log_unit(log: Log) -> str:
    """What to add to the label of an axis."""
    return " (s)" if log.unit else " (the log's own unit)"


def _nodes(nodes: Any, count: int) -> list[int]:
    """The nodes asked for; by default as many as there are colours, spread along the line."""
    if nodes is None:
        nodes = np.unique(np.linspace(0, count - 1, len(style.COLOURS)).round())
    return [checks.node_index(node, count) for node in np.ravel(nodes)]
