"""``Network``: sources and links on any graph."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, divide, is_traced, joined
from aoi_jax.arguments import Name, Number
from aoi_jax.systems import from_networkx
from aoi_jax.systems.distributions import Distribution
from aoi_jax.systems.distributions.base import with_parameter
from aoi_jax.systems.graph import (
    Graph,
    check_graph,
    checked_parts,
    checked_routes,
    find,
    with_chances,
)
from aoi_jax.systems.parts import OF_LINKS, OF_SOURCES, Link, Source, rebuilt, unchecked
from aoi_jax.systems.system import (
    Monitors,
    Places,
    System,
    changed,
    each,
    never_delivered,
    numbered,
)
from aoi_jax.systems.traced import Traced, restored, restored_shape, stand_in_chance, stand_in_shape
from aoi_jax.systems.wiring import Wiring

__all__ = ["Link", "Network", "Source"]


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Network(System):
    """Sources and links between places. An immutable pytree of its rates.

    A place keeps the freshest update of each source, and passes on only one that is strictly
    fresher. Every metric has the shape (places, sources).

    Args:
        sources: The ``Source`` objects.
        links: The ``Link`` objects.
        routes: For a place that picks one outgoing link, the chance of each, in the order of
            ``links``. Any other place copies to all of its links.

    Attributes:
        arrival_rates: (sources,): the rate of each ``Source``.
        service_rates: (links,): the rate of each ``Link``.

    Raises:
        ValueError: For a misspelt place, routes that do not fit, or an always-fresh source on a
            link that does not poll.

    >>> net = Network(
    ...     [Source("a", 0.5, at="gateway"), Source("b", 1.0, at="gateway")],
    ...     [Link("gateway", "monitor", 1.0)],
    ... )
    >>> net.places, net.index("monitor", "b")
    (('gateway', 'monitor'), (1, 1))
    """

    arrival_rates: Array
    service_rates: Array
    _static: Graph

    rates_are_params = True
    arguments = (*OF_SOURCES, *OF_LINKS)

    def __init__(
        self,
        sources: Iterable[Source],
        links: Iterable[Link],
        routes: Mapping[Name, Sequence[float]] | None = None,
    ) -> None:
        sources = checked_parts("sources", sources, Source)
        links = checked_parts("links", links, Link)
        traced: Traced = {}
        bare_sources = tuple(
            unchecked(
                source,
                rate=math.inf if not is_traced(source.rate) and source.rate == math.inf else 1.0,
                arrivals=stand_in_shape(traced, clock, source.arrivals),
            )
            for clock, source in enumerate(sources)
        )
        bare_links = tuple(
            unchecked(
                link,
                rate=1.0,
                loss=stand_in_chance(traced, ("loss", index), link.loss),
                service=stand_in_shape(traced, len(sources) + index, link.service),
            )
            for index, link in enumerate(links)
        )
        static = Graph(bare_sources, bare_links, ())
        bare_routes = []
        for place, chances in checked_routes(routes, static.places):
            leaving = itertools.chain(static.leaving[place], itertools.repeat(0))
            pairs = zip(leaving, chances, strict=False)  # the graph refuses a wrong count
            own = tuple(stand_in_chance(traced, ("chances", i), chance) for i, chance in pairs)
            bare_routes.append((place, own))
        static = Graph(bare_sources, bare_links, tuple(bare_routes))
        check_graph(static)
        vars(self).update(
            arrival_rates=checks.as_floats("rates", [source.rate for source in sources]),
            service_rates=checks.as_floats("rates", [link.rate for link in links]),
            _static=static,
            _traced=traced,
        )

    @classmethod
    def from_networkx(
        cls, graph: Any, sources: Iterable[Source], rate: Any = "rate", **options: Any
    ) -> "Network":
        """A network from a networkx graph. An undirected edge is two links.

        Args:
            graph: Any graph. An edge's attributes may hold the other arguments of ``Link``.
                A node that is no string or integer goes by its ``str``, with a prime if another
                node has that name.
            sources: The sources, at nodes of the graph.
            rate: The name of the attribute that holds an edge's rate, or one rate for all.
            options: ``routes``, and arguments of ``Link`` for the edges that lack them.
        """
        return cls(*from_networkx.parts(graph, sources, rate, options))

    @property
    def places(self) -> tuple[Name, ...]:
        """The places, in order of first mention."""
        return self._static.places

    @property
    def source_names(self) -> tuple[Name, ...]:
        """The names of the sources, in order of first mention."""
        return self._static.names

    @property
    def sources(self) -> tuple[Source, ...]:
        """The sources, with their present rates."""
        pairs = enumerate(zip(self._static.sources, each(self.arrival_rates), strict=True))
        return tuple(
            unchecked(one, rate=rate, arrivals=restored_shape(self.traced, clock, one.arrivals))
            for clock, (one, rate) in pairs
        )

    @property
    def links(self) -> tuple[Link, ...]:
        """The links, with their present rates."""
        pairs = enumerate(zip(self._static.links, each(self.service_rates), strict=True))
        return tuple(
            unchecked(
                link,
                rate=rate,
                loss=self.traced.get(("loss", index), link.loss),
                service=restored_shape(self.traced, self.source_count + index, link.service),
            )
            for index, (link, rate) in pairs
        )

    @property
    def routes(self) -> dict[Name, tuple[float, ...]]:
        """The chances of the places that route at random."""
        return {
            place: tuple(
                self.traced.get(("chances", link), chance)  # type: ignore[misc]
                for link, chance in zip(self._static.leaving[place], chances, strict=True)
            )
            for place, chances in self._static.routes
        }

    @property
    def params(self) -> dict[str, Number]:
        """``lambda_i`` of each source, and ``mu_i``, ``loss_i``, ``shape_i`` and ``route_i`` of
        each link that has them. They count from 1.
        """
        routes = {
            f"route_{link + 1}": chance
            for place, chances in self.routes.items()
            for link, chance in zip(self._static.leaving[place], chances, strict=True)
        }
        return numbered("lambda", self.arrival_rates) | self._server_params() | routes

    def places_of(self, name: str) -> Places:
        if not name.startswith("route"):
            return super().places_of(name)
        link = int(name.split("_")[1]) - 1
        chances = self.chances
        leaving = self._static.leaving[self._static.links[link].tail]
        others = {("chances", i): divide(-chances[i], 1 - chances[link], -1.0) for i in leaving}
        return others | {("chances", link): 1.0}

    def _with_params(self, changes: dict[str, Array]) -> "Network":
        links = list(self.links)
        routes = self.routes
        for name, value in changes.items():
            stem = name.split("_")[0]
            index = int(name.split("_")[1]) - 1
            if stem == "loss":
                links[index] = dataclasses.replace(links[index], loss=cast(float, value))
            elif stem == "shape":
                service = with_parameter(links[index].service, value)
                links[index] = dataclasses.replace(links[index], service=service)
        for place, chances in routes.items():
            given = [changes.get(f"route_{link + 1}") for link in self._static.leaving[place]]
            routes[place] = with_chances(chances, given)
        only_rates = all(name.startswith(("lambda", "mu")) for name in changes)
        return self.replace(
            arrival_rates=changed("lambda", self.arrival_rates, changes),
            service_rates=changed("mu", self.service_rates, changes),
            **({} if only_rates else {"links": links, "routes": routes}),
        )

    def index(self, place: Name, source: Name | None = None) -> tuple[int, int]:
        """The index of a place and a source in a metric. A lone source need not be named."""
        names = self.source_names
        if source is None and len(names) > 1:
            listed = ", ".join(map(str, names[:20]))
            raise ValueError(f"the network has several sources. Name one as source: {listed}.")
        column = 0 if source is None else find("source", source, names)
        return find("place", place, self.places), column

    def replace(self, **changes: Any) -> "Network":
        """A copy with other ``arrival_rates``, ``service_rates``, or constructor arguments."""
        rates = {"arrival_rates": self.arrival_rates, "service_rates": self.service_rates}
        parts = ("sources", "links", "routes")
        for name in changes:
            checks.choice("argument", name, [*rates, *parts])
        net = self
        if changes.keys() & set(parts):
            net = Network(*(changes.get(name, getattr(self, name)) for name in parts))
        leaves = [changes.get(name, getattr(net, name)) for name in rates]
        return net._with_leaves(leaves).checked()

    def with_arguments(self, changes: Mapping[tuple[str, int], Any]) -> "Network":
        return Network(
            rebuilt(self.sources, OF_SOURCES, changes),
            rebuilt(self.links, OF_LINKS, changes),
            self.routes,
        )

    def to_network(self) -> "Network":
        """The network itself, so that a line and a network can be treated alike."""
        return self

    @property
    def rates(self) -> Array:
        """The arrival rates, then the service rates, in one array."""
        return joined(self.arrival_rates, self.service_rates)

    def with_rates(self, rates: Array) -> "Network":
        """The same network with other ``rates``, which are not checked here."""
        return self._with_leaves([rates[: self.source_count], rates[self.source_count :]])

    def _with_leaves(self, rates: list[Array]) -> "Network":
        return Network.tree_unflatten(self._static, [*rates, self.traced])

    def tree_flatten(self) -> tuple[tuple[Array, Array, Traced], Graph]:
        """The pytree protocol."""
        return (self.arrival_rates, self.service_rates, self.traced), self._static

    @classmethod
    def tree_unflatten(cls, static: Graph, leaves: Sequence[Any]) -> "Network":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        net = object.__new__(cls)
        vars(net).update(arrival_rates=leaves[0], service_rates=leaves[1], _static=static)
        vars(net).update(_traced=leaves[2] if len(leaves) > 2 else {})
        return net

    @property
    def graph(self) -> Graph:
        """The network without its rates. It can be hashed."""
        return self._static

    @property
    def wiring(self) -> Wiring:
        """The graph as index arrays."""
        return self._static.wiring

    @property
    def is_chain(self) -> bool:
        """Whether all updates cross single servers in the links' order, with no bursts of loss."""
        wiring = self.wiring
        order = np.arange(len(wiring.tail))
        return bool(
            np.array_equal(wiring.tail, order)
            and np.array_equal(wiring.head, order + 1)
            and all(link.servers == 1 for link in self._static.links)
            and not (wiring.polls.any() or wiring.burst.any())
            and wiring.reach.all()
        )

    @property
    def source_count(self) -> int:
        return len(self._static.sources)

    @property
    def has_clock(self) -> Host:
        return np.append(~self.wiring.fresh, np.ones(len(self._static.links), bool))

    @property
    def reached_entries(self) -> Host:
        return np.flatnonzero(self.wiring.reach)

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        arrivals = (source.arrivals for source in self._static.sources)
        return (*arrivals, *(link.service for link in self._static.links))

    @property
    def losses(self) -> Array:
        return restored(self.traced, "loss", np.array([link.loss for link in self._static.links]))

    @property
    def chances(self) -> Array:
        return restored(self.traced, "chances", self.wiring.chances)

    @property
    def metric_shape(self) -> tuple[int, ...]:
        return (len(self.places), len(self.source_names))

    def checked(self) -> "Network":
        counts = {"source": self.source_count, "link": len(self._static.links)}
        leaves = [
            checks.per_node(name, checks.vector(name, getattr(self, name)), counts[kind], kind)
            for name, kind in (("arrival_rates", "source"), ("service_rates", "link"))
        ]
        net = self._with_leaves(leaves)
        expected = np.split(self.has_clock, [self.source_count])
        for rates, ticking in zip(leaves, expected, strict=True):
            if (
                not is_traced(rates)
                and not np.where(ticking, checks.is_positive(rates), rates == np.inf).all()
            ):
                # The parts name the fault, or take on a change between finite and always fresh.
                sources = map(dataclasses.replace, net.sources)
                return Network(sources, map(dataclasses.replace, net.links), net.routes)
        return net

    def clock_name(self, position: int) -> str:
        if position >= self.source_count:
            link = self._static.links[position - self.source_count]
            return f"link {link.tail} -> {link.head}"
        source = self._static.sources[position]
        shared = len(self.source_names) < self.source_count and source.at != source.name
        return f"source {source.name}" + f" at {source.at}" * shared

    def entry(self, node: Name | None, source: Name | None = None) -> int:
        place, column = self.index(self.monitor(node), source)
        if not self.wiring.reach[place, column]:
            raise ValueError(
                f"source {self.source_names[column]!r} cannot reach {self.places[place]!r}, so "
                "it has no age there. Choose another place or source, or add a link."
            )
        return place * len(self.source_names) + column

    def monitor(self, node: Name | None) -> Any:
        """A place by its name. The default is the one place that no link leaves, or the last."""
        if node is not None and (node != -1 or node in self.places):
            return node
        ends = np.setdiff1d(np.arange(len(self.places)), self.wiring.tail)
        return self.places[ends[0] if len(ends) == 1 else -1]

    def entry_labels(self, entry: int) -> dict[str, object]:
        place, column = divmod(entry, len(self.source_names))
        return {"place": self.places[place], "source": self.source_names[column]}

    def entry_name(self, entry: int) -> str:
        place, source = self.entry_labels(entry).values()
        return f"place {place}" + f" for source {source}" * (len(self.source_names) > 1)

    @property
    def fresh_entries(self) -> Host:
        return np.flatnonzero(self.wiring.always_fresh)

    @property
    def monitored_entries(self) -> Host:
        return self.entries_at(-1, None).ravel()

    def entries_at(self, node: Name | None, source: Name | None) -> Host:
        found = super().entries_at(None, None)
        if source is not None:
            found = found[:, find("source", source, self.source_names)]
        elif node is not None and len(self.source_names) == 1:
            found = found[:, 0]
        return (
            found
            if node is None
            else np.asarray(found[find("place", self.monitor(node), self.places)])
        )

    def monitors_at(self, node: Name | None, source: Name | None) -> Monitors | None:
        """The sources at a place. By default, those count that reach it."""
        if source is not None:
            return None
        reach = self.wiring.reach[find("place", self.monitor(node), self.places)]
        return Monitors(
            [(node, name) for name in self.source_names], reach | ~reach.any(), "source"
        )

    def delivered_to(self, entry: int) -> str:
        return f"reached {self.entry_name(entry)}"

    def silence(self, entry: int) -> str:
        return never_delivered(f"reaches {self.entry_name(entry)}")

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Network) and self._static == other._static
        return same and all(map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other)))

    def __hash__(self) -> int:
        return hash(self._static)

    def __repr__(self) -> str:
        static = self._static
        sizes = f"sources={len(static.sources)}, places={len(static.places)}"
        return f"<Network: {sizes}, links={len(static.links)}>"
