"""The parts of a network, from a graph of networkx."""

from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np

from aoi_jax import checks
from aoi_jax.arguments import Name, Number
from aoi_jax.systems.graph import checked_parts, find
from aoi_jax.systems.parts import Link, Source, checked_name, unchecked


def parts(
    graph: Any, sources: Iterable[Source], rate: Number | str, options: dict[str, Any]
) -> tuple[list[Source], list[Link], Any]:
    """The sources, the links and the routes, for the arguments of ``Network.from_networkx``."""
    routes = options.pop("routes", None)
    links = []
    keys = ["discipline", "service", "loss", "servers", "carries", "buffer", "burst"]
    for key in options:
        checks.choice("argument", key, keys)

    nodes: dict[Hashable, Name] = {}  # By networkx's own equality, under which 1.0 is 1.
    taken: set[str] = set()
    for node in sorted(graph, key=lambda node: (not _is_whole(node), not isinstance(node, str))):
        own_name = node if _is_whole(node) else str(node)
        while str(own_name) in taken:  # such as the text "1" beside the number 1
            own_name = f"{own_name}'"
        nodes[node] = checked_name("a node", own_name)
        taken.add(str(own_name))

    def name(node: Hashable) -> Name:
        if node not in nodes:
            find("place", cast(Name, node), list(nodes.values()))
        return nodes.get(node, cast(Name, node))

    placed = []
    for source in checked_parts("sources", sources, Source):
        with checks.at(f"source {source.name!r}"):
            placed.append(unchecked(source, at=name(source.at)))
    routes = routes and {name(node): chances for node, chances in routes.items()}
    for tail, head, data in graph.edges(data=True):
        if isinstance(rate, str) and rate not in data:
            raise ValueError(
                f"the edge {tail!r} - {head!r} has no attribute {rate!r}. Set it, name another "
                "with rate=, or give one number for all edges."
            )
        own = options | {key: data[key] for key in keys if key in data}
        for ends in [(tail, head), (head, tail)][: 1 if graph.is_directed() else 2]:
            speed = data[rate] if isinstance(rate, str) else rate
            links.append(Link(name(ends[0]), name(ends[1]), speed, **own))
    return placed, links, routes


def _is_whole(node: Hashable) -> bool:
    return isinstance(node, int | np.integer) and not isinstance(node, bool)
