"""``Network``: sources and links on any graph."""

import dataclasses
import difflib
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, Host, is_traced, joined
from aoi_jax.model import checks
from aoi_jax.model.disciplines import POLL
from aoi_jax.model.distributions import Distribution
from aoi_jax.model.parts import Link, Name, Source, checked_name, with_rate
from aoi_jax.model.system import System
from aoi_jax.model.wiring import Wiring

__all__ = ["Link", "Network", "Source"]

MAX_PARTS = 100_000  # sources and links
MAX_CELLS = 10_000_000  # links times source names


@dataclasses.dataclass(frozen=True)
class _Static:
    """A network without its rates: each is 1, or inf for an always-fresh source."""

    sources: tuple[Source, ...]
    links: tuple[Link, ...]
    routes: tuple[tuple[Name, tuple[float, ...]], ...]

    def __hash__(self) -> int:
        return hash((len(self.sources), len(self.links), self.sources[0], self.links[-1]))

    def __reduce__(self) -> tuple[Any, ...]:  # what is derived stays out of pickles
        return _Static, (self.sources, self.links, self.routes)

    @functools.cached_property
    def places(self) -> tuple[Name, ...]:
        ends = (end for link in self.links for end in (link.tail, link.head))
        return _distinct("place", [*(source.at for source in self.sources), *ends])

    @functools.cached_property
    def names(self) -> tuple[Name, ...]:
        return _distinct("source", [source.name for source in self.sources])

    @functools.cached_property
    def wiring(self) -> Wiring:
        place = {name: index for index, name in enumerate(self.places)}
        tail = np.array([place[link.tail] for link in self.links], np.int32)
        polls = np.array([link.discipline == POLL for link in self.links])
        checks.count("links times source names", len(tail) * len(self.names), 1, MAX_CELLS)
        carries = np.ones((len(tail), len(self.names)), bool)
        for row, link in zip(carries, self.links, strict=True):
            if isinstance(link.carries, tuple):
                with checks.at(f"link {link.tail!r} -> {link.head!r}, carries"):
                    row[:] = False
                    row[[find("source", name, self.names) for name in link.carries]] = True
        share, offset = np.ones(len(tail)), np.zeros(len(tail))
        for name, chances in self.routes:
            leaving = np.flatnonzero(tail == place[name])
            if len(leaving) != len(chances):
                raise ValueError(
                    f"routes of {name!r}: {len(chances)} chances do not match its {len(leaving)} "
                    "outgoing links. Give one for each, in the order of links."
                )
            share[leaving] = np.divide(chances, sum(chances))
            offset[leaving] = np.cumsum(share[leaving]) - share[leaving]
        column = {name: index for index, name in enumerate(self.names)}
        return Wiring(
            places=len(place),
            home=np.array([place[source.at] for source in self.sources], np.int32),  # type: ignore[index]
            column=np.array([column[source.name] for source in self.sources], np.int32),
            fresh=np.array([source.rate == math.inf for source in self.sources]),
            tail=tail,
            head=np.array([place[link.head] for link in self.links], np.int32),
            polls=polls,
            share=np.where(polls, 1, share),
            offset=offset,
            carries=carries,
        )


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
    _static: _Static

    def __init__(
        self,
        sources: Iterable[Source],
        links: Iterable[Link],
        routes: Mapping[Name, Sequence[float]] | None = None,
    ) -> None:
        sources, links = _parts("sources", sources, Source), _parts("links", links, Link)
        fresh = [not is_traced(source.rate) and source.rate == math.inf for source in sources]
        static = _Static(
            tuple(
                with_rate(s, math.inf if f else 1.0) for s, f in zip(sources, fresh, strict=True)
            ),
            tuple(with_rate(link, 1.0) for link in links),
            (),
        )
        static = dataclasses.replace(static, routes=_checked_routes(routes, static.places))
        _check_graph(static)
        vars(self).update(
            arrival_rates=checks.as_floats("rates", [source.rate for source in sources]),
            service_rates=checks.as_floats("rates", [link.rate for link in links]),
            _static=static,
        )

    @classmethod
    def from_networkx(
        cls, graph: Any, sources: Iterable[Source], rate: Any = "rate", **options: Any
    ) -> "Network":
        """A network from a networkx graph. An undirected edge is two links.

        Args:
            graph: Any graph. An edge's attributes may hold the other arguments of ``Link``.
                A node that is no string or integer goes by its ``str``.
            sources: The sources, at nodes of the graph.
            rate: The name of the attribute that holds an edge's rate, or one rate for all.
            options: ``routes``, and arguments of ``Link`` for the edges that lack them.
        """
        routes, links = options.pop("routes", None), []
        keys = ["discipline", "service", "loss", "servers", "carries"]
        for key in options:
            checks.choice("argument", key, keys)

        def name(node: Any) -> Name:
            return checked_name("a node", node if isinstance(node, int | np.integer) else str(node))

        sources, nodes = _parts("sources", sources, Source), [name(node) for node in graph]
        for source in sources:
            with checks.at(f"source {source.name!r}"):
                find("place", source.at, nodes)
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
        return cls(sources, links, routes)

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
        return tuple(map(with_rate, self._static.sources, _each(self.arrival_rates)))

    @property
    def links(self) -> tuple[Link, ...]:
        """The links, with their present rates."""
        return tuple(map(with_rate, self._static.links, _each(self.service_rates)))

    @property
    def routes(self) -> dict[Name, tuple[float, ...]]:
        """The chances of the places that route at random."""
        return dict(self._static.routes)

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
        return Network.tree_unflatten(net._static, leaves)._checked()

    @property
    def rates(self) -> Array:
        """The arrival rates, then the service rates, in one array."""
        return joined(self.arrival_rates, self.service_rates)

    def with_rates(self, rates: Array) -> "Network":
        """The same network with other ``rates``, which are not checked here."""
        return Network.tree_unflatten(
            self._static, (rates[: self._senders], rates[self._senders :])
        )

    def tree_flatten(self) -> tuple[tuple[Array, Array], _Static]:
        """The pytree protocol."""
        return (self.arrival_rates, self.service_rates), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Sequence[Any]) -> "Network":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        net = object.__new__(cls)
        vars(net).update(arrival_rates=leaves[0], service_rates=leaves[1], _static=static)
        return net

    @property
    def _wiring(self) -> Wiring:
        return self._static.wiring

    @property
    def _senders(self) -> int:
        return len(self._static.sources)

    @property
    def _ticking(self) -> Host:
        return np.append(~self._wiring.fresh, np.ones(len(self._static.links), bool))

    @property
    def _reached(self) -> Host:
        return np.flatnonzero(self._wiring.reach)

    @property
    def _clocks(self) -> tuple[Distribution, ...]:
        arrivals = (source.arrivals for source in self._static.sources)
        return (*arrivals, *(link.service for link in self._static.links))

    @property
    def _losses(self) -> Array:
        return np.array([link.loss for link in self._static.links])

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.places), len(self.source_names))

    def _checked(self) -> "Network":
        counts = {"source": self._senders, "link": len(self._static.links)}
        leaves = [
            checks.per_node(name, checks.vector(name, getattr(self, name)), counts[kind], kind)
            for name, kind in (("arrival_rates", "source"), ("service_rates", "link"))
        ]
        net = Network.tree_unflatten(self._static, leaves)
        expected = np.split(self._ticking, [self._senders])
        for rates, ticking in zip(leaves, expected, strict=True):
            if (
                not is_traced(rates)
                and not np.where(ticking, checks.is_positive(rates), rates == np.inf).all()
            ):
                # The parts name the fault, or take on a change between finite and always fresh.
                sources = map(dataclasses.replace, net.sources)
                return Network(sources, map(dataclasses.replace, net.links), net.routes)
        return net

    def _hop(self, position: int) -> str:
        if position >= self._senders:
            link = self._static.links[position - self._senders]
            return f"link {link.tail} -> {link.head}"
        source = self._static.sources[position]
        shared = len(self.source_names) < self._senders and source.at != source.name
        return f"source {source.name}" + f" at {source.at}" * shared

    def _entry(self, node: Any, source: Any = None) -> int:
        place, column = self.index(self._monitor(node), source)
        if not self._wiring.reach[place, column]:
            raise ValueError(
                f"source {self.source_names[column]!r} cannot reach {self.places[place]!r}, so "
                "it has no age there. Choose another place or source, or add a link."
            )
        return place * len(self.source_names) + column

    def _monitor(self, node: Any) -> Any:
        """A place by its name. The default is the one place that no link leaves, or the last."""
        if node is not None and (node != -1 or node in self.places):
            return node
        ends = np.setdiff1d(np.arange(len(self.places)), self._wiring.tail)
        return self.places[ends[0] if len(ends) == 1 else -1]

    def _labels(self, entry: int) -> dict[str, Any]:
        place, column = divmod(entry, len(self.source_names))
        return {"place": self.places[place], "source": self.source_names[column]}

    def _where(self, entry: int) -> str:
        place, source = self._labels(entry).values()
        return f"place {place}" + f" for source {source}" * (len(self.source_names) > 1)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Network) and self._static == other._static
        return same and all(map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other)))

    def __hash__(self) -> int:
        return hash(self._static)

    def __repr__(self) -> str:
        static = self._static
        sizes = f"sources={len(static.sources)}, places={len(static.places)}"
        return f"<Network: {sizes}, links={len(static.links)}>"


def find(kind: str, name: Any, names: Sequence[Name]) -> int:
    """The index of a name. Files and flags spell the integer 1 as "1", so that finds it too."""
    texts = list(map(str, names))
    if isinstance(name, bool) or str(name) not in texts:
        raise checks.unknown(kind, name, texts)
    return texts.index(str(name))


def _each(rates: Array) -> list[Any]:
    return list(rates) if is_traced(rates) else list(rates.tolist())


def _parts(name: str, values: Any, kind: type) -> tuple[Any, ...]:
    parts = tuple(values) if isinstance(values, Iterable) else (values,)
    for part in parts:
        if not isinstance(part, kind):
            raise ValueError(f"{name} must be a list of {kind.__name__}(...), but holds {part!r}.")
    checks.count(f"the number of {name}", len(parts), 1, MAX_PARTS)
    return parts


def _distinct(kind: str, mentions: list[Any]) -> tuple[Name, ...]:
    names = dict.fromkeys(mentions)
    for name in names:
        if isinstance(name, int) and str(name) in names:
            raise ValueError(f"the {kind} {name} is also spelt {str(name)!r}. Use one spelling.")
    return tuple(names)


def _checked_routes(routes: Any, places: tuple[Name, ...]) -> tuple[Any, ...]:
    if routes is not None and not isinstance(routes, Mapping):
        raise ValueError(f'routes must be a dict, as in {{"gateway": [0.3, 0.7]}}, not {routes!r}.')
    found = {}
    for name, chances in (routes or {}).items():
        with checks.at(f"routes of {name!r}"):
            place = places[find("place", name, places)]
            chances = checks.times("chances", chances)
            if is_traced(chances):
                raise ValueError("they cannot be traced. Pass numbers; only rates can.")
            if abs(chances.sum() - 1) > 1e-6:
                raise ValueError(f"they sum to {chances.sum():.8g}. Make them sum to 1.")
        found[place] = tuple(chances.tolist())
    return tuple(found.items())


def _check_graph(static: _Static) -> None:
    """Refuse what can only be a slip."""
    wiring, places = static.wiring, static.places
    pushed = (wiring.always_fresh[wiring.tail] & wiring.carries).any(1) & ~wiring.polls
    for link in (static.links[index] for index in np.flatnonzero(pushed)):
        raise ValueError(
            f"link {link.tail!r} -> {link.head!r}: the source at {link.tail!r} is always fresh, so "
            "only poll links may leave it. Use discipline='poll', or a finite rate."
        )
    fed = wiring.reach.any(1)
    known = {re.sub(r"\d", "", str(p)).lower(): p for p, ok in zip(places, fed, strict=True) if ok}
    for index in np.setdiff1d(np.flatnonzero(~fed), wiring.head)[:100]:
        name = str(places[index])
        close = [known[w] for w in difflib.get_close_matches(name.lower(), known, 1, cutoff=0.75)]
        if (close and not re.search(r"\d", name)) or not wiring.loaded.any():
            raise ValueError(
                f"no source or link feeds the place {places[index]!r}. Check its spelling"
                + (f": did you mean {close[0]!r}?" if close else ", and the sources' at=.")
            )
    if not wiring.loaded.any():
        raise ValueError("no link carries any update. Check the sources' at= and the links' tails.")
