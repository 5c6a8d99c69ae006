"""Graphs: of a network's places, and of a protocol's states."""

import collections
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from scipy.sparse import csgraph, csr_matrix

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Name
from aoi_jax.plots import style
from aoi_jax.simulation.result import Simulation
from aoi_jax.systems.graph import find
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol

MAX_PLACES = 2000
_LABELLED = 40
_ARROWS = 400
_TEXT: dict[str, Any] = {
    "ha": "center",
    "fontsize": 8,
    "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 1},
}


def network(
    run: Simulation | Network | Line,
    ax: Axes | None = None,
    *,
    source: Name | None = None,
    positions: Mapping[Any, Any] | None = None,
) -> Axes:
    """The graph of a network or a line: with its links described, or coloured by the mean age.

    Args:
        run: A system of up to 2000 places, or a simulation of one.
        ax: The axes to draw on; by default new ones.
        source: The name of one source. By default the labels list up to three, and the colour is
            the mean over those that reach the place.
        positions: A dict from each place to (x, y), as networkx's layouts give.

    Raises:
        ValueError: For more places than that, or an unknown source.

    >>> import aoi_jax as aoi
    >>> len(network(aoi.simulate(aoi.Line(1.0, [1.0, 0.5, 0.25]))).patches)
    3
    """
    style.require(run, Simulation, Network, Line)
    system = run.system if isinstance(run, Simulation) else run
    style.require(system, Network, Line)
    net = cast(Line | Network, system).to_network()
    count = checks.count("the number of places to draw", len(net.places), 1, MAX_PLACES)
    ax = style.axes(ax)
    points = _layout(net) if positions is None else _placed(net, positions)
    size = 420 if count <= _LABELLED else 12_000 / count
    ax.scatter(points[:, 0], points[:, 1], size, "0.85", zorder=2)
    labels = [""] * len(net.links)
    if isinstance(run, Simulation):
        ages = np.asarray(run.age.mean)
        ages = ages if system.source_names else np.append(np.nan, ages)[:, None]
        means, notes = _ages(net, ages, source)
        dots = ax.scatter(points[:, 0], points[:, 1], size, means, cmap="viridis", zorder=3)
        ax.figure.colorbar(dots, ax=ax, label="mean age")
    else:
        notes = [
            [
                f"{style.literal(one.name)}: λ = {one.rate:.3g}"
                for one in net.sources
                if one.at == place
            ][:3]
            for place in net.places[:_LABELLED]
        ]
        labels = _described(net) if len(labels) <= _LABELLED else labels
    _arrows(ax, points, net.wiring.tail, net.wiring.head, labels, size)
    for place in range(count * (count <= _LABELLED)):
        label = "\n".join([style.literal(net.places[place]), *notes[place]])
        ax.annotate(
            label, tuple(points[place]), (0, -14), textcoords="offset points", va="top", **_TEXT
        )
    ax.margins(0.18)
    ax.set_axis_off()
    return ax


def protocol(model: Protocol, ax: Axes | None = None) -> Axes:
    """The state diagram of a protocol. The start is shaded.

    Args:
        model: A protocol of up to 40 states.
        ax: The axes to draw on; by default new ones.

    >>> from aoi_jax import models
    >>> len(protocol(models.energy_harvesting([1.0])).patches) > 1
    True
    """
    style.require(model, Protocol)
    listing = model.listing
    ax = style.axes(ax)
    count = checks.count("the number of states to draw", len(listing.states), 1, _LABELLED)
    turns = np.pi - 2 * np.pi * np.arange(count) / count
    points = np.stack([np.cos(turns), np.sin(turns)], 1)
    events: dict[tuple[int, int], dict[str, None]] = collections.defaultdict(dict)
    for option, head in zip(listing.outcomes.option, listing.outcomes.to, strict=True):
        name = listing.names[listing.options.name[option]]
        events[listing.options.state[option], head][style.literal(name)] = None
    moves = {ends: ", ".join(names) for ends, names in events.items() if ends[0] != ends[1]}
    tails, heads = np.array(list(moves), int).reshape(-1, 2).T
    _arrows(ax, points, tails, heads, list(moves.values()), 1800)
    for state, name in enumerate(listing.states):
        stays = [f"↻ {event}" for event in events.get((state, state), ())]
        box = {"boxstyle": "round,pad=0.5", "facecolor": "white" if state else "0.85"}
        label = "\n".join([style.literal(name), *stays])
        ax.annotate(label, tuple(points[state]), ha="center", va="center", fontsize=9, bbox=box)
    ax.set(xlim=(-1.4, 1.4), ylim=(-1.3, 1.3))
    ax.set_axis_off()
    return ax


def _arrows(
    ax: Axes, points: Host, tails: Host, heads: Host, labels: list[str], size: float
) -> None:
    """Arrows between dots of a size, bent where they would cover each other."""
    if len(tails) > _ARROWS:
        ax.plot(
            *np.stack([points[tails], points[heads]]).transpose(2, 0, 1), color="0.8", linewidth=0.3
        )
        return
    drawn: collections.Counter[tuple[int, int]] = collections.Counter()
    ends = list(zip(tails.tolist(), heads.tolist(), strict=True))
    for (tail, head), label in zip(ends, labels, strict=True):
        bend = 0.15 * (1 + bool(label)) * (drawn[tail, head] + ((head, tail) in ends))
        drawn[tail, head] += 1
        start = points[tail]
        end = points[head]
        radius = size**0.5 / 2
        ax.add_patch(
            FancyArrowPatch(
                start,
                end,
                arrowstyle="-|>",
                color="0.55",
                connectionstyle=f"arc3,rad={bend}",
                shrinkA=radius,
                shrinkB=radius,
                mutation_scale=11,
            )
        )
        if label:
            middle = (start + end) / 2 + bend / 2 * (end - start)[::-1] * [1, -1]
            ax.annotate(label, tuple(middle), va="center", **_TEXT)


def _ages(net: Network, ages: Host, source: Name | None) -> tuple[Host, list[list[str]]]:
    """Each place's mean age over the sources, and the lines of its label."""
    names = [f"{style.literal(name)}: " for name in net.source_names]
    if source is not None or len(names) == 1:
        ages = ages[:, [0 if source is None else find("source", source, net.source_names)]]
        names = [""]
    seen = np.isfinite(ages)
    with np.errstate(invalid="ignore"):
        means = np.where(seen, ages, 0).sum(1) / seen.sum(1)
    return means, [
        [f"{names[i]}{own[i]:.3g}" for i in np.flatnonzero(known)]
        if known.sum() <= 3
        else [f"mean {mean:.3g}"]
        for own, known, mean in zip(ages[:_LABELLED], seen, means, strict=False)
    ]


def _described(net: Network) -> list[str]:
    """Each link's rate and discipline, and what else it has."""
    labels = []
    params = net.params
    for number, link in enumerate(net.links, 1):
        extras = {
            "servers": link.servers if link.servers != 1 else None,
            "buffer": link.buffer,
            "loss": link.loss or None,
            "route": params.get(f"route_{number}"),
        }
        lines = (f"{name} {value:.3g}" for name, value in extras.items() if value is not None)
        labels.append("\n".join([f"μ = {link.rate:.3g}", link.discipline, *lines]))
    return labels


def _placed(net: Network, positions: Mapping[Any, Any]) -> Host:
    """Positions by a place's name, or by the networkx node that gave it its name."""
    known = {str(node): point for node, point in positions.items()} | dict(positions)
    if (place := checks.first(place for place in net.places if place not in known)) is not None:
        raise ValueError(f"positions lacks the place {place!r}. Give every place an (x, y).")
    return np.array([known[place] for place in net.places], float)


def _layout(net: Network) -> Host:
    """In columns by the distance from the sources; or by graph distance, if links run both ways."""
    wiring = net.wiring
    graph = csr_matrix(
        (np.ones(len(wiring.tail)), (wiring.tail, wiring.head)), shape=(wiring.places,) * 2
    )
    if csgraph.connected_components(graph, connection="strong")[0] == wiring.places:
        depth = np.zeros(wiring.places, int)
        for _ in range(wiring.places):
            np.maximum.at(depth, wiring.head, depth[wiring.tail] + 1)
        row = np.array([np.sum(depth[:place] == own) for place, own in enumerate(depth)])
        return np.stack([depth, (np.bincount(depth)[depth] - 1) / 2 - row], 1)
    # Classical scaling. A hub is far from all, or it would pull every place to the same distance.
    degree = np.bincount(np.append(wiring.tail, wiring.head), minlength=wiring.places)
    lengths = graph.sign().multiply(degree[:, None] + degree[None])
    distances = csgraph.shortest_path(lengths.tocsr(), directed=False)
    squares = (
        np.where(np.isinf(distances), 1.5 * distances[np.isfinite(distances)].max(), distances) ** 2
    )
    values, vectors = np.linalg.eigh(
        squares.mean(0) + squares.mean(1)[:, None] - squares - squares.mean()
    )
    return np.asarray(vectors[:, -2:] * np.sqrt(np.abs(values[-2:])))
