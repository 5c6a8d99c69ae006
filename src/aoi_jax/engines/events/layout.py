"""A network as tables of whole numbers, so that one compiled kernel serves any graph of its size.

A *slot* holds one clock: a source's, a poll link's, or one server's. Slots are in the order that
events take at a tie: downstream first, and the sources last. An *entry* is what one place knows of
one source. A *way* leads from an entry over a link to the next entry.

A link goes by the number of its first slot, which spares each event a look-up. A source has the
row of a link with one server and no room.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.records import Records
from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines import clocks
from aoi_jax.model import checks
from aoi_jax.model.disciplines import MAX_ROOM
from aoi_jax.model.distributions import Exponential
from aoi_jax.model.network import Network
from aoi_jax.model.wiring import Wiring

MAX_SLOTS, MAX_WAYS, MAX_WAITING = 2**18, 10_000_000, 2**24
DELAY_ROOM, QUEUE_ROOM = 32, 512  # of a pure delay and an unbounded queue, to begin with
SOURCE, POLL, SERVER = range(3)  # kinds of slot
NO_LINK = -1


class Slot(NamedTuple):
    """Whose clock a slot holds."""

    kind: Array
    clock: Array
    link: Array
    entry: Array  # that its draws are put down to, unless it serves an update
    first_copy: Array  # a poll link's rows of ``copies``
    copies: Array
    memoryless: Array
    side: Array  # 1 if an earlier slot feeds one of its entries too. Its controls are kept apart.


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
    """The ways that leave an entry."""

    first: Array
    ways: Array
    routed: Array  # whether one of them is picked
    column: Array
    sensor: Array  # a slot of its source, if that has one


class Way(NamedTuple):
    """A link, and the entry that an update on it is bound for."""

    link: Array  # NO_LINK for a route whose link does not take this source
    entry: Array
    route: Array  # the number of the link whose chance picks this way
    rival: Array  # a slot that feeds the link's tail, if possible with other sources only


class Copy(NamedTuple):
    """What a poll link copies for one source."""

    origin: Array
    entry: Array


class Layout(NamedTuple):
    """All the tables. The last entry stands for every place that is always fresh."""

    table: clocks.Table
    slots: Records[Slot]
    links: Records[Link]  # a row for each slot
    exits: Records[Exits]
    ways: Records[Way]
    copies: Records[Copy]
    phase: Array  # (clocks,): NaN where it is random
    burst: Array  # (links,)
    tail: Array  # (links,)
    depth: Array  # (slots,): how many links lie before each


class Features(NamedTuple):
    """What a kernel is compiled for. What no link has costs nothing."""

    families: tuple[clocks.Family, ...]
    slots: int
    entries: int
    columns: int
    waiting: int  # places in all rings
    most_offers: int  # of one update
    most_routes: int
    most_copies: int  # in one poll
    most_servers: int
    sides: int
    memoryless: bool  # whether every clock is
    preempts: bool
    replaces: bool
    rivals: bool  # whether one source's update can push out another's
    conflates: bool
    can_overflow: bool
    lossy: bool
    ties: bool


def lay_out(
    net: Network, entries: Host, room: int | None, growth: int, ties: bool
) -> tuple[Features, Layout]:
    """The tables of a network. ``entries`` are the flat indices that have an age."""
    wiring, columns, fresh = net.wiring, len(net.source_names), len(entries)
    entry = np.full(wiring.reach.shape, fresh)
    entry.ravel()[entries] = np.arange(fresh)
    depth = _depths(net)[wiring.tail]
    order = np.argsort(-depth, kind="stable")
    links = _links(net, room, growth)
    first_slot = np.zeros(len(order), int)
    first_slot[order] = np.cumsum(links.servers[order]) - links.servers[order]

    link, column = np.nonzero(wiring.loaded & wiring.polls[:, None] & (entry[wiring.head] < fresh))
    copies = Copy(
        *(np.append(entry[end[link], column], fresh) for end in (wiring.tail, wiring.head))
    )
    copy_count = np.bincount(link, minlength=len(order))
    first_copy = np.cumsum(copy_count) - copy_count

    sources, owner = (
        np.flatnonzero(~wiring.fresh),
        np.repeat(order, np.asarray(links.servers)[order]),
    )
    checks.count("the number of servers and sources", len(owner) + len(sources), 1, MAX_SLOTS)

    def by_slot(of_links: Array, of_sources: Host | int = 0) -> Host:
        return np.append(of_links[owner], np.full(len(sources), of_sources))

    phases = [math.nan if one.phase == "random" else one.phase for one in net.graph.sources]
    phase = np.append(np.array(phases, float), np.ones(len(order)))
    memoryless = np.array([shape == Exponential() for shape in net.distributions]) & (phase == 1)
    clock = by_slot(net.source_count + np.arange(len(order)), sources)
    slots = Slot(
        kind=by_slot(np.where(wiring.polls, POLL, SERVER), SOURCE),
        clock=clock,
        link=by_slot(first_slot, len(owner) + np.arange(len(sources))),
        entry=by_slot(
            np.where(copy_count > 0, copies.entry[first_copy], fresh),
            entry[wiring.home, wiring.column][sources],
        ),
        first_copy=by_slot(first_copy),
        copies=by_slot(copy_count),
        memoryless=memoryless[clock],
        side=by_slot(_merges(wiring, entry)),
    )
    exits, ways = _ways(net, entry, entries, first_slot, clock)
    families, table = clocks.tabulate(net.distributions)
    displaces = (links.preempts | links.replaces) & ~links.per_source
    waiting = int((links.ring_mask + 1)[links.room > 0].sum())
    features = Features(
        families=families,
        slots=len(slots.kind),
        entries=fresh,
        columns=columns,
        waiting=checks.count("the waiting places of all links", waiting, 0, MAX_WAITING),
        most_offers=int(np.where(exits.routed, 1, exits.ways).max()),
        most_routes=int((exits.ways * exits.routed).max()),
        most_copies=int(copy_count.max()),
        most_servers=int(links.servers.max()),
        memoryless=bool(slots.memoryless.all()),
        sides=1 + int(slots.side.any()),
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
        Records.of(slots),
        Records.of(Link._make(map(by_slot, links))._replace(servers=by_slot(links.servers, 1))),
        Records.of(exits),
        Records.of(ways),
        Records.of(copies),
        phase=phase,
        burst=wiring.burst,
        tail=wiring.tail,
        depth=by_slot(depth),
    )
    return features, layout


def _links(net: Network, room: int | None, growth: int) -> Link:
    """The links, in the network's order. One that carries nothing gets no server."""
    wiring, rules = net.wiring, [link.rule for link in net.graph.links]
    given = np.array([link.servers for link in net.graph.links], float)
    used, endless = wiring.loaded.any(1), given == math.inf
    servers = np.where(endless, (room or DELAY_ROOM) * growth, given).astype(int) * used

    per_source = np.array([rule.per_source for rule in rules])
    rooms = np.where(endless | ~used, 0, [float(rule.room) for rule in rules])
    rooms *= np.where(per_source, wiring.loaded.sum(1), 1)
    places = np.where(rooms < np.inf, rooms, min((room or QUEUE_ROOM) * growth**2, MAX_ROOM))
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


def _ways(
    net: Network, entry: Host, entries: Host, first_slot: Host, clock: Host
) -> tuple[Exits, Way]:
    """A routed place has a way for each link: one that refuses a source still takes its share."""
    wiring, fresh = net.wiring, len(entries)
    takes = wiring.loaded & ~wiring.polls[:, None]
    link, column = np.nonzero((takes | wiring.routed[:, None]) & (entry[wiring.tail] < fresh))
    checks.count("the links times the sources that they carry", len(link), 0, MAX_WAYS)
    order = np.argsort(entry[wiring.tail[link], column], kind="stable")
    link, column = link[order], column[order]
    origin = entry[wiring.tail[link], column]
    count = np.bincount(origin, minlength=fresh + 1)
    routed = np.bincount(origin, wiring.routed[link], fresh + 1) > 0
    columns = np.append(entries % entry.shape[1], 0)
    slot = np.zeros(len(net.distributions), int)  # of each clock
    slot[clock] = np.arange(len(clock))
    sensor = np.zeros(entry.shape[1], int)
    sensor[wiring.column] = slot[: net.source_count]
    exits = Exits(np.cumsum(count) - count, count, routed, columns, sensor[columns])
    over = np.where(takes[link, column], first_slot[link], NO_LINK)
    rival = slot[_rivals(wiring, wiring.tail[link], column)]
    ways = Way(over, entry[wiring.head[link], column], link, rival)
    return exits, Way._make(np.append(field, 0) for field in ways)


def _rivals(wiring: Wiring, place: Host, column: Host) -> Host:
    """The first clock that feeds each place, or the last if the first brings that source."""
    feeding = np.flatnonzero(np.append(~wiring.fresh, wiring.loaded.any(1)))
    fed = np.append(wiring.home, wiring.head)[feeding]
    first, last = np.zeros((2, wiring.places), int)
    first[fed[::-1]], last[fed] = feeding[::-1], feeding
    clock, sources = first[place], len(wiring.home)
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
    """For each place, the longest way to it from a source; with a cycle, the shortest."""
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
