"""What each event does to the discrete state of a memoryless network."""

import collections
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from aoi_jax.shs.scope import Scope
from aoi_jax.shs.transitions import ZERO
from aoi_jax.systems.distributions.base import Standard
from aoi_jax.systems.network import Network

T = TypeVar("T")
_STALE = -1  # the rank of an update that its head will ignore, or that is never compared
_NEWEST = 10**6


class Item(NamedTuple):
    """A stored update. A higher rank is fresher."""

    column: int
    rank: int
    phase: int = 0
    age: int = ZERO  # while an event is followed: the variable that held its age before


Items = list[Item]
_item = functools.cache(Item)  # there are few different ones, and making one is slow


class NetworkState(NamedTuple):
    """The discrete state."""

    phases: tuple[int, ...]  # of the sources and poll links
    places: tuple[Item, ...]  # what the places that must remember know
    links: tuple[tuple[tuple[Item, ...], tuple[Item, ...]], ...]  # in service, and waiting
    losing: frozenset[int] = frozenset()  # the links with bursts whose last update was lost


# A chance goes by its kind and its link, so that one table serves any numbers, traced or not.
LOST, KEPT, LOST_AGAIN, KEPT_AGAIN, ROUTED = range(5)  # "again": after a loss, in a burst
Chances = tuple[tuple[int, int], ...]  # factors of a product
Outcomes = list[tuple[Chances, NetworkState]]


def room(net: Network, part: Scope, link: int) -> float:
    """The most updates that can wait at a link."""
    rule = net.graph.links[link].rule
    return rule.room * (int(part.offered[link].sum()) if rule.per_source else 1)


class Rules:
    """The events of one part of a network."""

    def __init__(self, net: Network, part: Scope) -> None:
        self.net = net
        self.part = part
        wiring = net.wiring
        links = part.links.tolist()
        senders = net.source_count
        self.queues = [link for link in links if not wiring.polls[link]]
        self.free = [s for s in part.sensors.tolist() if not wiring.fresh[s]]
        self.free += [senders + link for link in links if wiring.polls[link]]
        self.phases = [
            shape.erlang_phases or 1 if isinstance(shape, Standard) else 1
            for shape in net.distributions
        ]
        self.servers = [link.servers for link in net.graph.links]
        self.kinds = {link: net.graph.links[link].rule for link in self.queues}
        self.rooms = {link: room(net, part, link) for link in self.queues}
        self.tail = wiring.tail.tolist()
        self.head = wiring.head.tolist()
        self.loss = [link.loss for link in net.graph.links]

        # A place compares what it gets with what it has, unless one route keeps all in order.
        useful = part.offered & part.needed[wiring.head] & ~wiring.always_fresh[wiring.head]
        hops = np.zeros(part.needed.shape)
        hops[wiring.home, wiring.column] = 1
        np.add.at(
            hops,
            wiring.head,
            useful * np.where(wiring.polls, 2, np.minimum(self.servers, 2))[:, None],
        )
        self.compares = (hops > 1) & part.needed & ~wiring.always_fresh
        pools = [
            link for link in self.queues if self.servers[link] > 1 and not self.kinds[link].waits
        ]
        self.mixed = any(part.offered[link].sum() > 1 for link in pools)  # ranks span the sources
        self.ranked = self.compares.copy()  # whether the rank of an update there can yet matter
        np.logical_or.at(self.ranked, wiring.tail[pools], part.offered[pools])
        for _ in range(wiring.places):
            np.logical_or.at(self.ranked, wiring.tail, useful & self.ranked[wiring.head])
        self.variables = [  # of each link's servers, and then of its waiting room
            int(size) if useful[link, part.column] else 0
            for link in self.queues
            for size in (self.servers[link], self.rooms[link])
        ]
        remembers = self.compares.copy()
        np.logical_or.at(remembers, wiring.tail, part.offered & wiring.polls[:, None])
        remembers[part.place, part.column] = False
        pairs = [
            (part.place, part.column),
            *map(tuple, np.argwhere(remembers & ~wiring.always_fresh).tolist()),
        ]
        self.memory_of = {pair: index for index, pair in enumerate(pairs)}
        self.place_is_ranked = [bool(self.ranked[pair]) for pair in pairs]
        self.at_heads = [self._at_head(link, link in pools) for link in self.queues]
        self.exits = functools.cache(self._exits)

    def _at_head(self, link: int, is_pool: bool) -> tuple[list[int | None], list[bool]]:
        """By source: the place that can make an update stale, and whether its rank matters."""
        head = self.head[link]
        rivals = [
            self.memory_of[head, column] if compares and not self.mixed else None
            for column, compares in enumerate(self.compares[head])
        ]
        return rivals, (self.ranked[head] | is_pool).tolist()

    def _exits(self, place: int, column: int) -> list[tuple[Chances, list[int]]]:
        """Each choice that a place has for an update, with the queues that it then goes to."""
        wiring = self.net.wiring
        hops = {
            link: [index]
            for index, link in enumerate(self.queues)
            if self.tail[link] == place and self.part.offered[link, column]
        }
        if not wiring.routed[list(hops)].any():
            return [((), list(itertools.chain(*hops.values())))]
        routes = np.flatnonzero((wiring.tail == place) & (wiring.chances > 0)).tolist()
        return [(((ROUTED, link),), hops.get(link, [])) for link in routes]

    @property
    def empty(self) -> NetworkState:
        """No update anywhere, and all ages equal."""
        places = tuple(Item(column, 0) for _, column in self.memory_of)
        return self.canonical(
            NetworkState((0,) * len(self.free), places, (((), ()),) * len(self.queues))
        )[0]

    def ages(self, state: NetworkState) -> tuple[int, ...]:
        """The variable that each one of a state takes its age from; ``ZERO`` for an empty place."""
        return self._ages([state.places, *itertools.chain(*state.links)])

    def _ages(self, groups: Sequence[Sequence[Item]]) -> tuple[int, ...]:
        found = [item.age for item in groups[0] if item.column == self.part.column]
        for items, size in zip(groups[1:], self.variables, strict=True):
            if size:
                found += [item.age for item in items] + [ZERO] * (size - len(items))
        return tuple(found)

    def labelled(self, state: NetworkState) -> NetworkState:
        """The state, with each update of our source marked by its variable."""
        own = self.part.column
        count = itertools.count()
        places = tuple(_item(*i[:3], next(count)) if i.column == own else i for i in state.places)
        first = next(count)
        groups = []
        for index, items in enumerate(itertools.chain(*state.links)):
            link = self.queues[index // 2]
            size = self.variables[index]
            marked = [
                _item(*i[:3], age) if size and i.column == own and self._live(link, i) else i
                for age, i in enumerate(items, first)
            ]
            groups.append(tuple(marked))
            first += size
        links = tuple(zip(groups[::2], groups[1::2], strict=True))
        return NetworkState(state.phases, places, links, state.losing)

    def canonical(self, state: NetworkState) -> tuple[NetworkState, tuple[int, ...]]:
        """The one form of equivalent states, and ``ages`` of it."""
        places = state.places
        by_source = not self.mixed

        def kept(items: tuple[Item, ...], rivals: list[int | None], matters: list[bool]) -> Items:
            return [
                _item(column, _STALE, phase)
                if (rival := rivals[column]) is not None and rank <= places[rival].rank
                else _item(column, rank if matters[column] else _STALE, phase, age)
                for column, rank, phase, age in items
            ]

        groups = [
            [
                item if ranked else _item(item.column, _STALE, item.phase, item.age)
                for item, ranked in zip(places, self.place_is_ranked, strict=True)
            ]
        ]
        for (served, waiting), at_head in zip(state.links, self.at_heads, strict=True):
            groups += sorted(kept(served, *at_head)), kept(waiting, *at_head) if waiting else []
        order = _dense(frozenset([(c * by_source, r) for items in groups for c, r, _, _ in items]))
        bare = [
            tuple([_item(c, order[c * by_source, r], phase) for c, r, phase, _ in items])
            for items in groups
        ]
        links = tuple(zip(bare[1::2], bare[2::2], strict=True))
        return NetworkState(state.phases, bare[0], links, state.losing), self._ages(groups)

    def events(self, state: NetworkState) -> Iterator[tuple[int, Chances, NetworkState]]:
        """Each clock that can end a phase, the chances of an outcome, and the state after."""
        senders = self.net.source_count
        for index, clock in enumerate(self.free):
            phase = (state.phases[index] + 1) % self.phases[clock]
            after = state._replace(phases=_with(state.phases, index, phase))
            for chance, outcome in [((), after)] if phase else self._tick(clock, after):
                yield clock, chance, outcome
        for index, link in enumerate(self.queues):
            served, waiting = state.links[index]
            phases = self.phases[senders + link]
            for server, item in enumerate(served):
                rest = served[:server] + served[server + 1 :]
                if item.phase + 1 < phases:
                    held = ((*rest, item._replace(phase=item.phase + 1)), waiting)
                    outcomes: Outcomes = [
                        ((), state._replace(links=_with(state.links, index, held)))
                    ]
                else:
                    after = state._replace(
                        links=_with(state.links, index, (rest + waiting[:1], waiting[1:]))
                    )
                    outcomes = self._lossy(
                        link, after, self._deliver(after, self.head[link], item._replace(phase=0))
                    )
                for chance, outcome in outcomes:
                    yield senders + link, chance, outcome

    def _live(self, link: int, item: Item) -> bool:
        return item.rank != _STALE or not self.compares[self.head[link], item.column]

    def _tick(self, clock: int, state: NetworkState) -> Outcomes:
        wiring = self.net.wiring
        link = clock - self.net.source_count
        if link < 0:
            return self._deliver(
                state, int(wiring.home[clock]), Item(int(wiring.column[clock]), _NEWEST)
            )
        outcomes: Outcomes = [((), state)]
        for column in np.flatnonzero(self.part.offered[link]).tolist():
            index = self.memory_of.get((self.tail[link], column))
            item = Item(column, _NEWEST) if index is None else state.places[index]
            outcomes = [
                (p + q, after)
                for p, s in outcomes
                for q, after in self._deliver(s, self.head[link], item)
            ]
        return self._lossy(link, state, outcomes)

    def _lossy(self, link: int, erased: NetworkState, outcomes: Outcomes) -> Outcomes:
        if not self.loss[link]:
            return outcomes
        lost, kept = (LOST_AGAIN, KEPT_AGAIN) if link in erased.losing else (LOST, KEPT)
        if self.net.wiring.burst[link]:
            outcomes = [(c, s._replace(losing=s.losing - {link})) for c, s in outcomes]
            erased = erased._replace(losing=erased.losing | {link})
        through = [((*chances, (kept, link)), state) for chances, state in outcomes]
        return [*through, (((lost, link),), erased)]

    def _deliver(self, state: NetworkState, place: int, item: Item) -> Outcomes:
        """An update reaches a place, which passes it on if it is fresher."""
        wiring = self.net.wiring
        at = (place, item.column)
        ignored = not self.part.needed[at] or wiring.always_fresh[at]
        if ignored or (self.compares[at] and item.rank <= state.places[self.memory_of[at]].rank):
            return [((), state)]
        if at in self.memory_of:
            state = state._replace(places=_with(state.places, self.memory_of[at], item))
        return [
            (chances, functools.reduce(lambda s, i: self._offer(s, i, item), queues, state))
            for chances, queues in self.exits(*at)
        ]

    def _offer(self, state: NetworkState, index: int, item: Item) -> NetworkState:
        link = self.queues[index]
        served, waiting = state.links[index]
        kind = self.kinds[link]
        if len(served) < self.servers[link]:
            served = (*served, item)
        elif not kind.waits:
            served = (*sorted(served, key=lambda held: held.rank)[1:], item)
        elif kind.per_source:
            turn = [*(held.column for held in waiting), item.column].index(item.column)
            waiting = _with(waiting, turn, item)
        elif len(waiting) < kind.room or kind.discards == "waiting":
            waiting = (*waiting[len(waiting) == kind.room :], item)
        return state._replace(links=_with(state.links, index, (served, waiting)))


@functools.lru_cache(maxsize=2**14)
def _dense(ranks: frozenset[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """For pairs of a group and a rank: the ranks of each group, counted from 0 without gaps."""
    order = {}
    counts = collections.Counter[int]()
    for group, rank in sorted(ranks):
        order[group, rank] = _STALE if rank == _STALE else counts[group]
        counts[group] += rank != _STALE
    return order


def _with(values: tuple[T, ...], index: int, value: T) -> tuple[T, ...]:
    return (*values[:index], value, *values[index + 1 :])
