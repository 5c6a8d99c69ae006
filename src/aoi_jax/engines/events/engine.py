"""The event engine as the planner sees it."""

import dataclasses
import functools

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, add_at, divide, product, xp
from aoi_jax.engines import agenda
from aoi_jax.engines.ancestry import Ancestry
from aoi_jax.engines.base import Kernel, Numbers
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.engine import Engine, Fault, Settling, TimeScales
from aoi_jax.engines.episodes import Episodes
from aoi_jax.engines.events import layout, scores
from aoi_jax.engines.events.kernel import EventKernel
from aoi_jax.engines.events.queues import NetworkQueues, servers_of
from aoi_jax.engines.queues import Loads
from aoi_jax.engines.totals import Wanted
from aoi_jax.status import Status
from aoi_jax.systems.disciplines import MAX_ROOM
from aoi_jax.systems.network import Network
from aoi_jax.systems.system import System
from aoi_jax.systems.wiring import Wiring

MAX_ENTRIES = 1_000_000  # pairs of a place and a source that reaches it
_FREE_EVENTS = 8  # for each update: what a line of a few nodes has, and the unit of ``work``


@dataclasses.dataclass(frozen=True)
class Events(Engine):
    """A network without its numbers."""

    net: Network  # with every finite rate set to 1
    capacity: int | None  # of its queues and pure delays at first, if the user set it
    as_line: bool  # whether it stands for a ``Line``, whose results leave the source's place out
    is_coupled: bool = False
    growth: int = 1  # of that capacity, since the first attempt

    # A place that many links feed has few gaps, and a longer tail of ages.
    settling = Settling(crossings=4)
    is_scale_free = True

    @classmethod
    def of(cls, net: Network, capacity: int | None = None, *, as_line: bool = False) -> "Events":
        """The engine of a network."""
        rates = np.split(np.where(net.has_clock, 1.0, np.inf), [net.source_count])
        engine = cls(Network.tree_unflatten(net.graph, rates), capacity, as_line)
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
        return layout.lay_out(
            self.net, self._measured, self.capacity, self.growth, self.clocks.ties
        )

    @property
    def shared(self) -> layout.Layout:
        """The network as tables."""
        return self._laid_out[1]

    def kernel(self, wanted: Wanted) -> Kernel:
        """The kernel that gives these totals."""
        return EventKernel(wanted=wanted, features=self._laid_out[0], coupled=self.is_coupled)

    @property
    def fault(self) -> Fault:
        return Fault(
            Status.OVERFLOW,
            "a queue or a pure delay holds more updates than the simulator has room for. Lower its "
            "load, or raise room.",
        )

    def coupled(self) -> "Events":
        return dataclasses.replace(self, is_coupled=True)

    def enlarged(self) -> "Events | None":
        """With twice the servers in each pure delay, and four times the queues' capacity."""
        links = self.shared.links.columns
        features = self._laid_out[0]
        more_servers = int((links.unbounded * (links.room == 0)).sum())
        queues = (links.unbounded > 0) & (links.room > 0)
        grows = more_servers or (links.room[queues] < MAX_ROOM).any()
        fits = (
            features.timers + more_servers <= layout.MAX_TIMERS
            and 4 * features.waiting <= layout.MAX_WAITING
        )
        return dataclasses.replace(self, growth=2 * self.growth) if grows and fits else None

    def controls(self, sums: Array, detail: int) -> Array:
        """The sums go by inlet."""
        return self._ancestry.controls(sums, detail)

    @functools.cached_property
    def _ancestry(self) -> Ancestry:
        wiring = self.net.wiring
        columns = len(self.net.source_names)
        link, column = np.nonzero(wiring.loaded)
        ends = np.stack([end[link] * columns + column for end in (wiring.tail, wiring.head)])
        tails, heads = np.searchsorted(
            self._measured, ends[:, np.isin(ends, self._measured).all(0)]
        )
        sensed = np.isin(self._measured, wiring.home * columns + wiring.column)
        used = scores.used_inlets(*self._laid_out)
        return Ancestry.of(tails, heads, sensed, self._measured // columns, used)

    def pace(self, rates: Array) -> Array:
        """The sources' total rate; if all are always fresh, that of the links that leave them."""
        wiring = self.net.wiring
        counted = np.append(~wiring.fresh, np.isin(wiring.tail, wiring.home) & wiring.fresh.all())
        return rates[:, counted].sum(1)

    def means(self, rates: Array) -> Array:
        """The mean time of each clock, and 1 for one that never runs."""
        return xp.where(self.clocks.running[None], super().means(rates), 1.0)

    def work(self, rates: Array) -> Array:
        """The events for each update, if no link were ever busy, by their cost."""
        speeds = 1 / self.means(rates)
        wiring = self.net.wiring
        made = xp.where(wiring.fresh[None], 0, speeds[:, : self.net.source_count]).T
        offered = product(
            wiring.loaded * 1.0, add_at(len(self.net.source_names), wiring.column, made)
        ).T
        serving = speeds[:, self.net.source_count :]
        serving = xp.minimum(
            serving * np.minimum(self.queues.servers, 1e9)[None], offered * wiring.share[None]
        )
        ticks = speeds[:, self.net.source_count :] * wiring.loaded.sum(1)[None]
        events = 1 + xp.where(wiring.polls[None], ticks, serving).sum(1)
        return xp.maximum(events / _FREE_EVENTS, 1)

    def rounding(self, rates: Array) -> Array:
        """Times lie on a grid, which only a clock that is quick on its scale notices."""
        kernel = EventKernel(wanted=Wanted(), features=self._laid_out[0])
        means = self.means(rates)
        spacing = float(np.finfo(float).eps) * xp.maximum(kernel.chunk / 4, means.max(1))
        grid = xp.minimum((spacing / means.min(1)) ** 2 / 12, 1)
        unordered = self.clocks.chance_of_unordered(1e-12 * agenda.leaves(kernel.features.timers))
        return xp.maximum(xp.maximum(grid, spacing), max(1e-12, unordered))

    def _needed_to_stall(self) -> Host:
        """The servers of a link, or the sensors of a source, with the other links to its place."""
        wiring = self.net.wiring
        inflows = np.asarray(add_at(wiring.places, wiring.head, wiring.loaded * 1.0))
        np.add.at(inflows, (wiring.home, wiring.column), 1)
        onward = wiring.loaded & ~_leads_back(wiring)[:, None]
        inflows -= add_at(wiring.places, wiring.head, (wiring.loaded & ~onward) * 1.0)
        others = np.where(wiring.loaded, inflows[wiring.head] - onward, np.inf).min(1)
        waits = np.array([link.rule.waits for link in self.net.graph.links])
        links = np.where(waits, servers_of(self.net) + others, np.inf)
        return np.append(inflows[wiring.home, wiring.column], links)

    @functools.cached_property
    def clocks(self) -> ClockSet:
        """The finite sources run, and the links that carry anything."""
        running = np.append(~self.net.wiring.fresh, self.net.wiring.loaded.any(1))
        return ClockSet(self.net.distributions, running, self._needed_to_stall(), running)

    @functools.cached_property
    def queues(self) -> NetworkQueues:
        return NetworkQueues.of(self.net, self.clocks, self._measured, self.as_line)

    def affected(self, clocks: Host) -> Host:
        """The entries at the places that the clocks lead to."""
        wiring = self.net.wiring
        starts = np.append(wiring.home, wiring.head)[clocks & self.clocks.running]
        reached = np.isfinite(wiring.hops(starts)) if starts.size else np.zeros(wiring.places, bool)
        return np.asarray(reached[self._measured // len(self.net.source_names)])

    def upstream(self, entries: Host) -> Host:
        """The clocks that lead to the places of the entries."""
        return self.net.wiring.upstream(self._measured[entries] // len(self.net.source_names))

    def episodes(self, numbers: Numbers, loads: Loads) -> Episodes:
        """A delivery by each clock, and then a burst of losses on each link that has bursts."""
        deliveries = self.queues.delivery_rates(numbers, self.means(numbers.rates), loads)
        links = self._bursty
        burst = self.net.wiring.burst[None, links]
        loss = numbers.loss[:, links]
        attempts = divide(deliveries[:, self.net.source_count + links], 1 - loss)
        return Episodes(
            xp.concatenate([deliveries, attempts * loss / burst], 1),
            xp.concatenate([xp.zeros(deliveries.shape), divide(burst, attempts)], 1),
        )

    @property
    def _bursty(self) -> Host:
        return np.flatnonzero((self.net.wiring.burst > 0) & self.net.wiring.loaded.any(1))

    def way_name(self, system: System, way: int) -> str:
        if way < len(self.clocks):
            return f"an update from {system.clock_name(way)}"
        link = int(self._bursty[way - len(self.clocks)])
        return f"a burst of losses on {system.clock_name(self.net.source_count + link)}"

    def time_scales(self, numbers: Numbers) -> TimeScales:
        """The pilot finds them. Only the slowest clock bounds how long it may look."""
        none = xp.zeros(len(numbers.rates))
        return TimeScales(none, none, self.means(numbers.rates).max(1))


def _leads_back(wiring: Wiring) -> Host:
    """(links,): whether a link only returns towards the sources, and so opens no other route."""
    distance = wiring.hops(wiring.home)
    reverse = {*zip(wiring.head.tolist(), wiring.tail.tolist(), strict=True)}
    paired = [
        pair in reverse for pair in zip(wiring.tail.tolist(), wiring.head.tolist(), strict=True)
    ]
    return np.asarray((distance[wiring.tail] > distance[wiring.head]) & paired)
