"""One event of one path of a network. This is the model, and the place for a new kind of link.

A link has two rules: ``offer``, when an update reaches it, and ``finish``, when a service ends.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from aoi_jax._jax import random
from aoi_jax._jax.memory import Memory, MemoryTable
from aoi_jax._jax.records import Int, choose, look_up
from aoi_jax._jax.tracing import Array
from aoi_jax.engines import clocks
from aoi_jax.engines.agenda import Agenda
from aoi_jax.engines.events.layout import (
    NO_LINK,
    POLL,
    SERVER,
    SOURCE,
    Features,
    Layout,
    Link,
    Timer,
)
from aoi_jax.engines.events.ledger import Fate, Ledger, Numbers, Server, Update
from aoi_jax.engines.events.scores import Scores
from aoi_jax.engines.stepping import Path, take_draw
from aoi_jax.systems.distributions import Uniforms

SERIALS = 2**20  # what a clock adds to its serial number at each tick; no system has more clocks


class LinkState(NamedTuple):
    """What a link remembers, besides its servers."""

    joined: Array  # how many updates have joined its waiting room; each takes that as its ticket
    left: Array  # how many have left it
    idle: Any  # how many of its servers are
    losing: Any  # whether the last update to leave was lost


class Step:
    """The rules, for the event that comes next."""

    def __init__(self, features: Features, memory: Memory, path: Path, ledger: Ledger) -> None:
        self.features = features
        self.memory = memory
        self.path = path
        self.ledger = ledger
        self.scores = Scores(ledger.wanted, features, memory, path)
        self.layout: Layout = path.shared
        self.numbers: Numbers = path.derived
        self.agenda = Agenda(memory, features.timers)
        self.servers: MemoryTable[Server] = memory.table("servers")
        self.links: MemoryTable[LinkState] = memory.table("links")
        self.waiting: MemoryTable[Update] = memory.table("waiting")  # a ring for each link
        self.tickets: MemoryTable[Array] = memory.table("tickets")  # the last one given on each hop
        self.idle_servers: MemoryTable[Array] = memory.table("idle")  # a stack for each link
        self.clock: MemoryTable[Array] = memory.table("now")

    def __call__(self) -> None:
        """The earliest clock ends, and what it held or fetched reaches the next place."""
        slack = None
        if self.features.ties:
            slack = self.numbers.slack + clocks.ROUNDING * self.agenda.next_time
        index = self.agenda.earliest(slack)
        timer = self.layout.timers[index]
        server = self.servers[index]
        if self.features.most_servers == 1:
            timer = timer._replace(link=index)
        now = server.due
        if slack is not None:  # ties are made exact, so that rounding cannot build up
            now = jnp.where(now <= self.clock[0] + slack, self.clock[0], now)
        self.clock[0] = self.now = now

        self.scores.ended(index, server, now)
        update = self.ledger.generate(timer.kind == SOURCE, server.update, now)
        lost = self.is_lost(timer, update)
        self.finish(index, timer, update)
        self.ledger.note(Fate.LOST, timer.link, update, now, lost & (timer.kind == SERVER))
        self.memory.when(~lost if self.features.lossy else True, lambda: self.leave(timer, update))
        self.agenda.play_final()

    def finish(self, index: Array, timer: Timer, done: Update) -> None:
        """A service ends, and the update that has waited longest starts its own.

        A source and a poll link never rest. In place of an update they hold its serial number.
        """
        serial = None if done.serial is None else done.serial + SERIALS
        following = done._replace(stamp=self.now, serial=serial)
        busy = timer.kind != SERVER
        pools = self.features.most_servers > 1
        if self.features.waiting or pools:
            link = self.layout.links[timer.link]
            state = self.links[timer.link]
            waits = state.joined > state.left
            following = self.memory.choose(waits, self.waiting[_place(link, state.left)], following)
            busy |= waits
            idle = state.idle + ~busy if pools else None
            self.links[timer.link] = state._replace(left=state.left + waits, idle=idle)
            if pools:
                self.idle_servers.set(timer.link + state.idle, index, where=~busy)
        self.serve(index, self.scores.with_gain(following, done), busy)

    def offer(self, hop: Int, update: Update) -> None:
        """An update reaches a link: it starts its service, waits, or is dropped."""
        number, entry, *_ = self.layout.hops[hop]
        link = self.layout.links[number]
        index = self.server_for(number, link)
        server = self.servers[index]
        busy = server.due < jnp.inf
        preempts = link.preempts > 0
        update = update._replace(entry=entry)
        held_up = busy & ~preempts

        def preempt() -> None:
            self.scores.cut_short(index, server, self.now)
            self.scores.pushed_out(index, server.update, update, self.now)
            self.ledger.note(Fate.PREEMPTED, index, server.update, self.now, True)

        def start() -> None:
            if self.features.most_servers > 1:
                state = self.links[number]
                self.links[number] = state._replace(idle=state.idle - ~busy)
            new = self.scores.with_gain(update)
            self.serve(index, new, True)
            if self.features.preempts:
                self.memory.when(preempts, lambda: self.scores.exposed(hop, index, new, self.now))

        if self.features.preempts:
            self.memory.seldom(busy & preempts, preempt)
        if self.features.waiting:
            self.memory.seldom(held_up & (link.room > 0), lambda: self.wait(hop, number, update))
        self.ledger.dropped(number, update, self.now, held_up & (link.room == 0))
        self.memory.when(~held_up, start)

    def wait(self, hop: Int, number: Array, update: Update) -> None:
        """An update finds every server busy, at a link with a waiting room."""
        link = self.layout.links[number]
        state = self.links[number]
        update = self.scores.with_gain(update, self.servers[number].update)
        ticket = state.joined
        has_turn: Array = jnp.array(False)
        if self.features.conflates:  # it takes over the turn of its source's waiting update
            has_turn = (link.per_source > 0) & (self.tickets[hop] >= state.left)
            ticket = jnp.where(has_turn, self.tickets[hop], ticket)
            self.tickets[hop] = ticket
        full = ~has_turn & (state.joined - state.left >= link.room)
        ousts = full & (link.replaces > 0)
        refused = full & ~ousts

        def oust() -> None:
            ousted = self.waiting[_place(link, jnp.where(has_turn, ticket, state.left))]
            self.scores.ousted(number, ousted, update, self.now)
            self.ledger.note(Fate.REPLACED, number, ousted, self.now, True)

        if self.features.replaces:
            self.memory.when(ousts | has_turn, oust)
            self.memory.when(
                link.replaces > 0, lambda: self.scores.waits(hop, number, update, self.now)
            )
        self.ledger.dropped(number, update, self.now, refused)
        self.waiting.set(_place(link, ticket), update, where=~refused)
        joins = ~has_turn & ~refused
        self.links[number] = state._replace(joined=state.joined + joins, left=state.left + ousts)

    def is_lost(self, timer: Timer, update: Update) -> Array:
        """Whether what leaves a link is erased. In a burst, that depends on the one before."""
        if not self.features.lossy:
            return jnp.array(False)
        state = self.links[timer.link]
        chance = look_up(look_up(self.numbers.loss, timer.link), state.losing)
        lost = self.uniform(timer.clock, update)(clocks.LOSS_DRAW) < chance
        self.links[timer.link] = state._replace(losing=lost)
        return lost

    def leave(self, timer: Timer, update: Update) -> None:
        """An update leaves its source or its server; or a poll link copies what its tail knows."""
        if not self.features.most_copies:
            return self.arrive(update, timer)

        def one(turn: Int) -> None:
            origin, entry = self.layout.copies[timer.first_copy + turn]
            known = self.ledger.known(origin, update, self.now)._replace(entry=entry)
            self.arrive(choose(timer.kind == POLL, known, update), timer)

        self.memory.each(
            jnp.where(timer.kind == POLL, timer.copies, 1), self.features.most_copies, one
        )

    def arrive(self, update: Update, timer: Timer) -> None:
        """An update reaches a place. If it is fresher, the place keeps it and passes it on."""
        fresher = self.ledger.deliver(update, timer, self.now)
        first, count, routed, *_ = self.layout.exits[update.entry]
        if self.features.most_routes:
            hop = self.route(first, count, update)
            takes = self.layout.hops[hop].link != NO_LINK
            first = jnp.where(routed, hop, first)
            count = jnp.where(routed, takes, count)
        if self.features.most_offers:
            most = self.features.most_offers
            self.memory.each(count * fresher, most, lambda turn: self.offer(first + turn, update))

    def route(self, first: Array, count: Array, update: Update) -> Array:
        """The hop that a routed place picks, by bisection."""
        drawn = self.uniform(update.entry, update)(clocks.ROUTE_DRAW)
        picked = 0 * first
        for level in reversed(range((self.features.most_routes - 1).bit_length())):
            tried = jnp.minimum(picked + (1 << level), jnp.maximum(count - 1, 0))
            reached = drawn >= look_up(self.numbers.routes, self.layout.hops[first + tried].route)
            picked = jnp.where(reached, tried, picked)
        return first + picked

    def server_for(self, number: Array, link: Link) -> Array:
        """The timer of an idle server; or else of the one with the oldest update."""
        if self.features.most_servers == 1:
            return number
        idle = self.links[number].idle
        best = self.memory.table("oldest")
        top = self.idle_servers[number + jnp.maximum(idle - 1, 0)]
        best[0] = jnp.where(idle > 0, top, number)

        def compare(turn: Int) -> None:
            rival = number + turn
            held = best[0]
            older = self.servers[rival].update.stamp < self.servers[held].update.stamp
            best[0] = jnp.where(older, rival, held)

        if self.features.preempts:
            self.memory.each(
                link.servers * link.preempts * (idle == 0), self.features.most_servers, compare
            )
        return jnp.asarray(best[0])

    def serve(self, index: Array, update: Update, busy: Array | bool) -> None:
        """Draw a timer's clock for an update, or leave it idle."""
        clock = self.layout.timers[index].clock
        mean = self.numbers.speeds[index].mean
        if self.path.draws is not None:
            draw = take_draw(self.memory, self.path.draws, busy)
            due = self.now + draw * mean
        else:
            uniform = self.uniform(clock, update)
            draw = clocks.draw(self.features.families, self.scores.table, clock, uniform)
            # No time is so short that two updates of a source share a stamp.
            due = jnp.maximum(self.now + draw * mean, self.now * (1 + 2.0**-51) + 1e-30)
        due = jnp.where(busy, due, jnp.inf)
        kept = self.ledger.wanted.any_scores or self.ledger.kernel.pauses
        self.servers[index] = Server(due, update, draw if kept else None)
        self.agenda.set(index, due)

    def uniform(self, owner: Array, update: Update) -> Uniforms:
        """Random numbers that belong to an update at a link, so that two designs can share them."""
        return random.owned_by(self.path.inputs.seed, owner, update.serial)


def _place(link: Link, ticket: Array) -> Array:
    return jnp.asarray(link.ring_start + (ticket & link.ring_mask))
