"""The event engine as the planner sees it."""

import dataclasses
import functools

import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, product, xp
from aoi_jax.engines import agenda
from aoi_jax.engines.ancestry import Ancestry
from aoi_jax.engines.base import Loads, Numbers, tie_tolerance
from aoi_jax.engines.events import layout, scores
from aoi_jax.engines.events.kernel import EventKernel
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.engines.totals import Wanted
from aoi_jax.model import checks
from aoi_jax.model.disciplines import MAX_ROOM, Discipline
from aoi_jax.model.distributions import Deterministic
from aoi_jax.model.network import Network
from aoi_jax.model.wiring import Wiring

MAX_ENTRIES = 1_000_000  # pairs of a place and a source that reaches it
_FREE_EVENTS = 8  # for each update: what a line of a few nodes has, and the unit of ``work``


@dataclasses.dataclass(frozen=True)
class Events(QueueingEngine):
    """A network without its numbers."""

    net: Network  # with every finite rate set to 1
    room: int | None
    as_line: bool  # whether it stands for a ``Line``, whose results leave the source's place out
    is_coupled: bool = False
    growth: int = 1  # of its rooms, since the first attempt

    crossings = 4  # a place fed along many ways has few gaps, and a longer tail of ages

    @classmethod
    def of(cls, net: Network, room: int | None = None, *, as_line: bool = False) -> "Events":
        """The engine of a network."""
        rates = np.split(np.where(net.has_clock, 1.0, np.inf), [net.source_count])
        engine = cls(net.distributions, Network.tree_unflatten(net.graph, rates), room, as_line)
        checks.count("the number of places times sources", len(engine._measured), 1, MAX_ENTRIES)
        return engine

    @functools.cached_property
    def _measured(self) -> Host:
        wiring = self.net.wiring
        return np.flatnonzero(wiring.reach & ~wiring.always_fresh)

    @property
    def entries(self) -> Host:
        """Each place and source that has an age. On a line, the source's place comes to -1."""
        return self._measured - self.as_line

    @functools.cached_property
    def _laid_out(self) -> tuple[layout.Features, layout.Layout]:
        return layout.lay_out(self.net, self._measured, self.room, self.growth, self.ties)

    @property
    def shared(self) -> layout.Layout:
        """The network as tables."""
        return self._laid_out[1]

    def kernel(self, wanted: Wanted) -> EventKernel:
        """The kernel that gives these totals."""
        return EventKernel(wanted=wanted, features=self._laid_out[0], coupled=self.is_coupled)

    def coupled(self) -> "Events":
        return dataclasses.replace(self, is_coupled=True)

    def enlarged(self) -> "Events | None":
        """The engine with twice the servers in each pure delay, and four times the queues' room."""
        links, features = self.shared.links.columns, self._laid_out[0]
        more_servers = int((links.unbounded * (links.room == 0)).sum())
        queues = (links.unbounded > 0) & (links.room > 0)
        grows = more_servers or (links.room[queues] < MAX_ROOM).any()
        fits = (
            features.slots + more_servers <= layout.MAX_SLOTS
            and 4 * features.waiting <= layout.MAX_WAITING
        )
        return dataclasses.replace(self, growth=2 * self.growth) if grows and fits else None

    def controls(self, sites: Array, detail: int) -> Array:
        """An entry has a site for each side, with the draws of the updates that come from it."""
        return self._ancestry.controls(sites, detail)

    @functools.cached_property
    def _ancestry(self) -> Ancestry:
        wiring, columns = self.net.wiring, len(self.net.source_names)
        link, column = np.nonzero(wiring.loaded)
        ends = np.stack([end[link] * columns + column for end in (wiring.tail, wiring.head)])
        tails, heads = np.searchsorted(
            self._measured, ends[:, np.isin(ends, self._measured).all(0)]
        )
        sensed = np.isin(self._measured, wiring.home * columns + wiring.column)
        used = scores.used_sites(*self._laid_out)
        return Ancestry.of(tails, heads, sensed, self._measured // columns, used)

    def pace(self, rates: Array) -> Array:
        """The sources' total rate; if all are always fresh, that of the links that leave them."""
        wiring = self.net.wiring
        counted = np.append(~wiring.fresh, np.isin(wiring.tail, wiring.home) & wiring.fresh.all())
        return rates[:, counted].sum(1)

    def means(self, rates: Array) -> Array:
        """The mean time of each clock, and 1 for one that never runs."""
        return xp.where(self.has_clock[None], super().means(rates), 1.0)

    def work(self, rates: Array) -> Array:
        """The events for each update, if no link were ever busy, by their cost."""
        speeds, wiring = 1 / self.means(rates), self.net.wiring
        made = xp.where(wiring.fresh[None], 0, speeds[:, : self.source_count]).T
        offered = product(
            wiring.loaded * 1.0, add_at(len(self.net.source_names), wiring.column, made)
        ).T
        serving = speeds[:, self.source_count :]
        serving = xp.minimum(
            serving * np.minimum(self._servers, 1e9)[None], offered * wiring.share[None]
        )
        ticks = speeds[:, self.source_count :] * wiring.loaded.sum(1)[None]
        events = 1 + xp.where(wiring.polls[None], ticks, serving).sum(1)
        return xp.maximum(events / _FREE_EVENTS, 1)

    def rounding(self, rates: Array) -> Array:
        """Times lie on a grid, which only a clock that is quick on its scale notices."""
        kernel, means = self.kernel(Wanted()), self.means(rates)
        spacing = float(np.finfo(float).eps) * xp.maximum(kernel.chunk / 4, means.max(1))
        grid = xp.minimum((spacing / means.min(1)) ** 2 / 12, 1)
        unordered = self.chance_of_unordered(1e-12 * agenda.leaves(kernel.features.slots))
        return xp.maximum(xp.maximum(grid, spacing), max(1e-12, unordered))

    @functools.cached_property
    def _rules(self) -> list[Discipline]:
        return [link.rule for link in self.net.graph.links]

    @functools.cached_property
    def _servers(self) -> Host:
        return np.array([link.servers for link in self.net.graph.links], float)

    @functools.cached_property
    def has_clock(self) -> Host:
        """The finite sources, and the links that carry anything."""
        return np.append(~self.net.wiring.fresh, self.net.wiring.loaded.any(1))

    @functools.cached_property
    def rooms(self) -> Host:
        """The waiting places of each link."""
        return np.where(self._servers < np.inf, [float(rule.room) for rule in self._rules], 0)

    @functools.cached_property
    def redundancy(self) -> Host:
        """The servers of a link, or the sensors of a source, with the other ways to its place."""
        wiring = self.net.wiring
        inflows = np.asarray(add_at(wiring.places, wiring.head, wiring.loaded * 1.0))
        np.add.at(inflows, (wiring.home, wiring.column), 1)
        onward = wiring.loaded & ~_leads_back(wiring)[:, None]
        inflows -= add_at(wiring.places, wiring.head, (wiring.loaded & ~onward) * 1.0)
        others = np.where(wiring.loaded, inflows[wiring.head] - onward, np.inf).min(1)
        waits = np.array([rule.waits for rule in self._rules])
        links = np.where(waits, self._servers + others, np.inf)
        return np.append(inflows[wiring.home, wiring.column], links)

    @property
    def always_running(self) -> Host:
        """The sources and the poll links."""
        return np.append(np.ones(self.source_count, bool), self.net.wiring.polls)

    @property
    def inflow_variability(self) -> Host:
        """Merges and drops leave gaps about as uneven as Poisson's."""
        return np.ones(len(self.rooms))

    def affected(self, clocks: Host) -> Host:
        """The entries at the places that the clocks lead to."""
        wiring = self.net.wiring
        starts = np.append(wiring.home, wiring.head)[clocks & self.has_clock]
        reached = np.isfinite(wiring.hops(starts)) if starts.size else np.zeros(wiring.places, bool)
        return np.asarray(reached[self._measured // len(self.net.source_names)])

    def upstream(self, entries: Host) -> Host:
        """The clocks that lead to the places of the entries."""
        return self.net.wiring.upstream(self._measured[entries] // len(self.net.source_names))

    def feeds(self, clocks: Host, servers: Host) -> Host:
        """A link's own clock, and those that lead to its tail."""
        wiring = self.net.wiring
        before = np.stack([wiring.upstream(wiring.tail[[link]])[clocks] for link in servers], 1)
        return np.asarray(before | (clocks[:, None] == servers[None] + self.source_count))

    def time_scales(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        """The pilot finds them. Only the slowest clock bounds how long it may look."""
        none = xp.zeros(len(numbers.rates))
        return none, none, self.means(numbers.rates).max(1)

    def rarest_ways(self, numbers: Numbers, loads: Loads) -> Array:
        speeds, first = 1 / self.means(numbers.rates), self.source_count
        busy = xp.where(
            self.net.wiring.polls[None], 1, loads.offered * np.minimum(self._servers, 1e9)[None]
        )
        passing = speeds[:, first:] * xp.minimum(busy, self._servers[None]) * (1 - numbers.loss)
        return xp.where(
            self.has_clock[None], xp.concatenate([speeds[:, :first], passing], 1), np.inf
        )

    def _shares(self, numbers: Numbers) -> Array:
        """A line has no routes, and so no chances."""
        return np.ones((1, 1)) if self.as_line else self.net.wiring.shares(numbers.chances.T).T

    def loads(self, numbers: Numbers, throughput: Array, stderr: Array) -> Loads:
        """A link is offered its share of what lowers the ages at its tail."""
        wiring = self.net.wiring
        link, column = np.nonzero(wiring.loaded & ~wiring.polls[:, None])
        entry = np.searchsorted(
            self._measured, wiring.tail[link] * wiring.carries.shape[1] + column
        )
        means = self.means(numbers.rates)
        # Where only its own sensors feed a place, their rates are known exactly.
        own = np.searchsorted(self._measured, wiring.home * wiring.carries.shape[1] + wiring.column)
        made = add_at(
            len(self._measured) + 1,
            own,
            (1 / means[:, : self.source_count] * ~wiring.fresh[None]).T,
        )
        fed = np.asarray(add_at(wiring.places, wiring.head, wiring.loaded * 1.0)).ravel()[
            self._measured
        ]
        flows = xp.where(fed[None] == 0, made[:-1].T, throughput), stderr * (fed > 0)[None]
        scale = means[:, self.source_count :] * self._shares(numbers) / self._servers[None]
        load, error = (add_at(len(self.rooms), link, part.T[entry]).T * scale for part in flows)

        # One periodic source never queues at a fixed service time that keeps up with it.
        fixed = self.each(lambda shape: shape == Deterministic())
        smooth = (
            fixed[self.source_count :]
            & fixed[self.has_clock].all()
            & (self.always_running[self.has_clock].sum() == 1)
        )
        smooth &= (wiring.share == 1).all() & (len(wiring.tail) < wiring.places)
        margin = 1 + tie_tolerance(numbers.rates, 1)[:, None]
        spaced = smooth[None] & (scale <= margin)
        load = xp.where(load * margin >= 1, xp.maximum(load, 1), load)
        return Loads(load, error, (self.rooms == np.inf)[None] & ~spaced)


def _leads_back(wiring: Wiring) -> Host:
    """(links,): whether a link only returns towards the sources, and so opens no other way."""
    distance = wiring.hops(wiring.home)
    reverse = {*zip(wiring.head.tolist(), wiring.tail.tolist(), strict=True)}
    paired = [
        pair in reverse for pair in zip(wiring.tail.tolist(), wiring.head.tolist(), strict=True)
    ]
    return np.asarray((distance[wiring.tail] > distance[wiring.head]) & paired)
