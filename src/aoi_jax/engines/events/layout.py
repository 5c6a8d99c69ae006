"""A network as tables of whole numbers, so that one compiled kernel serves any graph of its size.

A *timer* holds one clock: a source's, a poll link's, or one server's. Timers are in the order that
events take at a tie: downstream first, and the sources last. An *entry* is what one place knows of
one source. A *hop* leads from an entry over a link to the next entry.

A link goes by the number of its first timer, which spares each event a look-up. A source has the
row of a link with one server and no room.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.records import Records
from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines import clocks
from aoi_jax.systems.disciplines import MAX_ROOM
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.network import Network
from aoi_jax.systems.wiring import Wiring

MAX_TIMERS = 2**18
MAX_HOPS = 10_000_000
MAX_WAITING = 2**24
DELAY_CAPACITY = 32  # of a pure delay, to begin with
QUEUE_CAPACITY = 512  # of an unbounded queue
SOURCE, POLL, SERVER = range(3)  # kinds of timer
NO_LINK = -1


class Timer(NamedTuple):
    """Whose clock a timer holds."""

    kind: Array
    clock: Array
    link: Array
    entry: Array  # that its draws are put down to, unless it serves an update
    first_copy: Array  # a poll link's rows of ``copies``
    copies: Array
    memoryless: Array
    merges: (
        Array  # 1 if an earlier timer feeds one of its entries too. Its controls are kept apart.
    )


class Link(NamedTuple):
    """What never changes about a link."""

    number: Array  # in the network's list
    servers: Array
    preempts: Array
    room: Array  # waiting places
    replaces: Array  # whether a new update pushes the oldest out of a full room
    per_source: Array
    unbounded: Array  # whether to be full is a fault of the simulator
    ring_start: Array  # its rows of the table of waiting updates
    ring_mask: Array  # their number, which is a power of two, less 1


class Exits(NamedTuple):
    """The hops that leave an entry."""

    first: Array
    hops: Array
    routed: Array  # whether one of them is picked
    column: Array
    sensor: Array  # a timer of its source, if that has one


class Hop(NamedTuple):
    """A link, and the entry that an update on it is bound for."""

    link: Array  # NO_LINK for a route whose link does not take this source
    entry: Array
    route: Array  # the number of the link whose chance picks this hop
    rival: Array  # a timer that feeds the link's tail, if possible with other sources only


class Copy(NamedTuple):
    """What a poll link copies for one source."""

    origin: Array
    entry: Array


class Layout(NamedTuple):
    """All the tables. The last entry stands for every place that is always fresh."""

    table: clocks.ClockTable
    timers: Records[Timer]
    links: Records[Link]  # a row for each timer
    exits: Records[Exits]
    hops: Records[Hop]
    copies: Records[Copy]
    phase: Array  # (clocks,): NaN where it is random
    burst: Array  # (links,)
    tail: Array  # (links,)
    depth: Array  # (timers,): how many links lie before each


class Features(NamedTuple):
    """What a kernel is compiled for. What no link has costs nothing."""

    families: tuple[clocks.Family, ...]
    timers: int
    entries: int
    columns: int
    waiting: int  # places in all rings
    most_offers: int  # of one update
    most_routes: int
    most_copies: int  # in one poll
    most_servers: int
    entry_inlets: int
    memoryless: bool  # whether every clock is
    preempts: bool
    replaces: bool
    rivals: bool  # whether one source's update can push out another's
    conflates: bool
    can_overflow: bool
    lossy: bool
    ties: bool


def lay_out(
    net: Network, entries: Host, capacity: int | None, growth: int, ties: bool
) -> tuple[Features, Layout]:
    """The tables of a network. ``entries`` are the flat indices that have an age."""
    wiring = net.wiring
    columns = len(net.source_names)
    fresh = len(entries)
    entry = np.full(wiring.reach.shape, fresh)
    entry.ravel()[entries] = np.arange(fresh)
    depth = _depths(net)[wiring.tail]
    order = np.argsort(-depth, kind="stable")
    links = _links(net, capacity, growth)
    first_timer = np.zeros(len(order), int)
    first_timer[order] = np.cumsum(links.servers[order]) - links.servers[order]

    link, column = np.nonzero(wiring.loaded & wiring.polls[:, None] & (entry[wiring.head] < fresh))
    copies = Copy(
        *(np.append(entry[end[link], column], fresh) for end in (wiring.tail, wiring.head))
    )
    copy_count = np.bincount(link, minlength=len(order))
    first_copy = np.cumsum(copy_count) - copy_count

    sources = np.flatnonzero(~wiring.fresh)
    owner = np.repeat(order, np.asarray(links.servers)[order])
    checks.count("the number of servers and sources", len(owner) + len(sources), 1, MAX_TIMERS)

    def by_timer(of_links: Array, of_sources: Host | int = 0) -> Host:
        return np.append(of_links[owner], np.full(len(sources), of_sources))

    phases = [math.nan if one.phase == "random" else one.phase for one in net.graph.sources]
    phase = np.append(np.array(phases, float), np.ones(len(order)))
    memoryless = np.array([shape == Exponential() for shape in net.distributions]) & (phase == 1)
    clock = by_timer(net.source_count + np.arange(len(order)), sources)
    timers = Timer(
        kind=by_timer(np.where(wiring.polls, POLL, SERVER), SOURCE),
        clock=clock,
        link=by_timer(first_timer, len(owner) + np.arange(len(sources))),
        entry=by_timer(
            np.where(copy_count > 0, copies.entry[first_copy], fresh),
            entry[wiring.home, wiring.column][sources],
        ),
        first_copy=by_timer(first_copy),
        copies=by_timer(copy_count),
        memoryless=memoryless[clock],
        merges=by_timer(_merges(wiring, entry)),
    )
    exits, hops = _hops(net, entry, entries, first_timer, clock)
    families, table = clocks.tabulate(net.distributions)
    displaces = (links.preempts | links.replaces) & ~links.per_source
    waiting = int((links.ring_mask + 1)[links.room > 0].sum())
    features = Features(
        families=families,
        timers=len(timers.kind),
        entries=fresh,
        columns=columns,
        waiting=checks.count("the waiting places of all links", waiting, 0, MAX_WAITING),
        most_offers=int(np.where(exits.routed, 1, exits.hops).max()),
        most_routes=int((exits.hops * exits.routed).max()),
        most_copies=int(copy_count.max()),
        most_servers=int(links.servers.max()),
        memoryless=bool(timers.memoryless.all()),
        entry_inlets=1 + int(timers.merges.any()),
        preempts=bool(links.preempts.any()),
        replaces=bool(links.replaces.any()),
        rivals=bool((displaces & ~wiring.polls & (wiring.loaded.sum(1) > 1)).any()),
        conflates=bool(links.per_source.any()),
        can_overflow=bool(links.unbounded.any()),
        lossy=any(one.loss for one in net.graph.links),
        ties=ties,
    )
    layout = Layout(
        table,
        Records.of(timers),
        Records.of(Link._make(map(by_timer, links))._replace(servers=by_timer(links.servers, 1))),
        Records.of(exits),
        Records.of(hops),
        Records.of(copies),
        phase=phase,
        burst=wiring.burst,
        tail=wiring.tail,
        depth=by_timer(depth),
    )
    return features, layout


def _links(net: Network, capacity: int | None, growth: int) -> Link:
    """The links, in the network's order. One that carries nothing gets no server."""
    wiring = net.wiring
    rules = [link.rule for link in net.graph.links]
    given = np.array([link.servers for link in net.graph.links], float)
    used = wiring.loaded.any(1)
    endless = given == math.inf
    servers = np.where(endless, (capacity or DELAY_CAPACITY) * growth, given).astype(int) * used

    per_source = np.array([rule.per_source for rule in rules])
    rooms = np.where(endless | ~used, 0, [float(rule.room) for rule in rules])
    rooms *= np.where(per_source, wiring.loaded.sum(1), 1)
    places = np.where(
        rooms < np.inf, rooms, min((capacity or QUEUE_CAPACITY) * growth**2, MAX_ROOM)
    )
    ring = np.where(places > 0, 2 ** np.ceil(np.log2(np.maximum(places, 1))), 0).astype(int)
    discards = np.array([rule.discards for rule in rules])
    return Link(
        number=np.arange(len(rules)),
        servers=servers,
        preempts=(discards == "service") & ~endless,
        room=places.astype(int),
        replaces=(discards == "waiting") & (ring > 0),
        per_source=per_source,
        unbounded=endless | (rooms == np.inf),
        ring_start=np.where(ring > 0, np.cumsum(ring) - ring, 0),
        ring_mask=np.maximum(ring - 1, 0),
    )


def _hops(
    net: Network, entry: Host, entries: Host, first_timer: Host, clock: Host
) -> tuple[Exits, Hop]:
    """A routed place has a hop for each link: one that refuses a source still takes its share."""
    wiring = net.wiring
    fresh = len(entries)
    takes = wiring.loaded & ~wiring.polls[:, None]
    link, column = np.nonzero((takes | wiring.routed[:, None]) & (entry[wiring.tail] < fresh))
    checks.count("the links times the sources that they carry", len(link), 0, MAX_HOPS)
    order = np.argsort(entry[wiring.tail[link], column], kind="stable")
    link = link[order]
    column = column[order]
    origin = entry[wiring.tail[link], column]
    count = np.bincount(origin, minlength=fresh + 1)
    routed = np.bincount(origin, wiring.routed[link], fresh + 1) > 0
    columns = np.append(entries % entry.shape[1], 0)
    timer = np.zeros(len(net.distributions), int)  # of each clock
    timer[clock] = np.arange(len(clock))
    sensor = np.zeros(entry.shape[1], int)
    sensor[wiring.column] = timer[: net.source_count]
    exits = Exits(np.cumsum(count) - count, count, routed, columns, sensor[columns])
    over = np.where(takes[link, column], first_timer[link], NO_LINK)
    rival = timer[_rivals(wiring, wiring.tail[link], column)]
    hops = Hop(over, entry[wiring.head[link], column], link, rival)
    return exits, Hop._make(np.append(field, 0) for field in hops)


def _rivals(wiring: Wiring, place: Host, column: Host) -> Host:
    """The first clock that feeds each place, or the last if the first brings that source."""
    feeding = np.flatnonzero(np.append(~wiring.fresh, wiring.loaded.any(1)))
    fed = np.append(wiring.home, wiring.head)[feeding]
    first, last = np.zeros((2, wiring.places), int)
    first[fed[::-1]] = feeding[::-1]
    last[fed] = feeding
    clock = first[place]
    sources = len(wiring.home)
    brings = np.where(
        clock < sources,
        wiring.column[np.minimum(clock, sources - 1)] == column,
        wiring.loaded[np.maximum(clock - sources, 0), column],
    )
    return np.where(brings, last[place], clock)


def _merges(wiring: Wiring, entry: Host) -> Host:
    """(links,): whether an earlier link leads to one of the same entries."""
    link, column = np.nonzero(wiring.loaded)
    _, firsts = np.unique(entry[wiring.head[link], column], return_index=True)
    return np.bincount(np.delete(link, firsts), minlength=len(wiring.head)) > 0


def _depths(net: Network) -> Host:
    """For each place, the longest route to it from a source; with a cycle, the shortest."""
    wiring = net.wiring
    shortest = np.nan_to_num(wiring.hops(wiring.home), posinf=0).astype(int)
    depth = shortest
    for _ in range(min(wiring.places, 256)):
        longer = depth.copy()
        np.maximum.at(longer, wiring.head, depth[wiring.tail] + 1)
        if np.array_equal(longer, depth):
            return depth
        depth = longer
    return np.asarray(shortest)
