"""A protocol as an SHS, and an SHS as a protocol.

A state of the SHS is one of the protocol's in which time passes, with the phase of each Erlang
clock. Events that are at once are folded into the transition that leads to them. To tell which
transitions lower the monitor's age, a state can also hold the order of the ages.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.shs import exploring
from aoi_jax.shs.exploring import Built, Move
from aoi_jax.shs.model import Model, checked
from aoi_jax.shs.solver import Solution
from aoi_jax.shs.transitions import ZERO, Names, require_size
from aoi_jax.systems import expressions
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.distributions.base import standard
from aoi_jax.systems.expressions import Expression
from aoi_jax.systems.protocols.event import Event
from aoi_jax.systems.protocols.listing import NONE, Listing
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.protocols.structure import AT_ONCE, RUNNING, Structure
from aoi_jax.systems.system import numbered

MAX_STATES = 200_000
_NAMED_LINKS = 64  # an SHS with more shares its clocks between states, to keep the tables narrow
_MOST_IN_A_ROW = 200  # events that are at once


class ProtocolState(NamedTuple):
    """A state of the SHS; or on the way to one, with what has happened since the last."""

    state: int
    phases: tuple[
        tuple[int, int], ...
    ]  # the name of each clock past its first phase, and its phase
    ranks: tuple[int, ...]  # of each age: 0 for exactly 0, and NONE if it does not matter
    origins: tuple[int, ...] = ()  # the age that each one has taken its value from
    chances: tuple[int, ...] = ()
    drops: tuple[tuple[int, int], ...] = ()  # the monitor's origin before and after each


def obstacle(structure: Structure) -> str | None:
    """Why a protocol is no SHS, naming the event."""
    listing = structure.listing
    options = structure.listing.options
    if listing.chosen is not None:
        place = listing.place(int(listing.chosen.argmax()))
        known = "a policy that looks at the ages" if listing.decisions else "aoi_jax.optimal"
        return f"{place} is a choice, which is left to {known}"
    least = np.array([any(len(origins) > 1 for _, origins in reset) for reset in listing.resets])
    phases = _phases(listing)
    timed = (options.clock != NONE) & (structure.speed != AT_ONCE)
    most = np.zeros(len(listing.names), int)
    np.maximum.at(most, options.name[timed], phases[options.clock[timed]])
    for wrong, why in (
        (np.flatnonzero(options.clock == NONE), "waits for an age to reach a level"),
        (
            np.flatnonzero(timed & (phases[options.clock] == 0)),
            "has a time that is neither exponential nor Erlang",
        ),
        (
            np.flatnonzero(timed & (phases[options.clock] != most[options.name])),
            "has another time in another state",
        ),
        (
            listing.outcomes.option[least[listing.outcomes.reset]],
            "sets an age to the least of several",
        ),
    ):
        if wrong.size:
            option = wrong[0]
            name = listing.names[options.name[option]]
            state = listing.states[options.state[option]]
            return f"the event {name!r} in state {state} {why}"
    return None


def build(protocol: Protocol, monitor: int, ordered: bool = False) -> tuple[Model, Built]:
    """The model whose x_0 is a monitor's age. If ``ordered``, it knows its deliveries."""
    built = explore(protocol.structure, monitor, ordered, MAX_STATES)
    rates = protocol.rates
    chances = protocol.chances
    valid = checks.is_time(rates).all() & checks.is_time(chances + 1e-6).all()
    return built.model(rates, chances, valid), built


def as_model(protocol: Protocol, monitor: int) -> Model:
    """The same for a user, with the parameters in the labels of its rates."""
    if protocol.slotted or protocol.listing.counted is not None:
        raise ValueError(
            "an SHS is in continuous time, and counts all of it. For a protocol with slotted or "
            "counted, use aoi_jax.exact, or aoi_jax.transient."
        )
    with checks.at("the protocol is no SHS"):
        model, built = build(protocol, monitor)
    formulas = protocol.formulas

    @functools.cache
    def label(clock: int, phases: int, *chances: int) -> Expression:
        shares = (formulas["chances", one] for one in chances if one >= 0)
        found = expressions.product([float(phases), formulas["rates", clock], *shares])
        return found if expressions.names(found) else ""

    links = built.links
    rows = np.column_stack([links.clock, links.phases, links.chances]).tolist()
    names = built.table.names._replace(rates=tuple(label(*row) for row in rows))
    return Model.tree_unflatten(dataclasses.replace(built.table, names=names), (model.rates,))


@checked.register
def _(protocol: Protocol) -> Model:
    return as_model(protocol.checked(), protocol.entry(None))


def require_one_start(protocol: Protocol) -> None:
    """Refuse a protocol whose first state of the SHS is left to chance."""
    if not obstacle(protocol.structure):
        ages = tuple(range(len(protocol.listing.ages)))
        starts = _Walk(protocol.structure, 0, False).at_rest(ProtocolState(0, (), (), ages))
        if len({state.state for state in starts}) > 1:
            raise ValueError(
                "the protocol leaves its start at once, for one of several states. Start it in a "
                "state where time passes, or use aoi_jax.transient."
            )


def deliveries(model: Model, built: Built, solution: Solution) -> dict[str, Array]:
    """The metrics of the transitions that lower the monitor's age."""
    link, before, after = built.links.drops
    rates = model.rates[link]
    state = built.table.source[link]
    flow = xp.sum(rates * solution.pi[state])
    peak, delay = (
        xp.sum(rates * solution.v[state, age] * (age != ZERO)) / flow for age in (before, after)
    )
    return {"throughput": flow, "peak_age": peak, "delay": delay}


@functools.lru_cache(maxsize=32)
def explore(structure: Structure, monitor: int, ordered: bool, most: int) -> Built:
    """List the states with their transitions."""
    if reason := obstacle(structure):
        raise ValueError(reason)
    walk = _Walk(structure, monitor, ordered)
    listing = structure.listing
    ages = len(listing.ages)
    same = tuple(range(ages))
    # The monitor becomes x_0, and an age that no longer matters is held at 0.
    order = [monitor, *(age for age in same if age != monitor)]
    # If only some states count, x_0 is a copy of it that is held at 0 in the others.
    counted = None if ordered else listing.counted
    order = order if counted is None else [monitor, *order]
    variable = {ZERO: ZERO} | {age: index for index, age in enumerate(order)}
    kept = walk.matters[:, order]
    if counted is not None:
        kept[:, 0] &= counted
    running = np.cumsum(np.array(structure.speeds) == RUNNING) - 1

    def moves_from(state: ProtocolState) -> Iterator[Move[ProtocolState]]:
        for clock, phases, after in walk.moves(state._replace(origins=same)):
            pairs = zip(order, kept[after.state].tolist(), strict=True)
            origins = tuple(variable[after.origins[age]] if keep else ZERO for age, keep in pairs)
            drops = tuple((variable[peak], variable[delay]) for peak, delay in after.drops)
            yield Move(walk.settled(after), running[clock], phases, origins, after.chances, drops)

    first = walk.settled(next(walk.at_rest(ProtocolState(0, (), (0,) * ages * ordered, same))))
    too_many = f"its SHS is past the size limit of {most:,} states"
    found = exploring.explore(first, moves_from, most, too_many)
    require_size(len(found.source), len(order), "the protocol's SHS", "Use simulate.")
    of_protocol = np.array([state.state for state in found.states])
    growth = (kept & ~listing.frozen[:, order])[of_protocol].astype(np.int8)
    labels = tuple(f"{number} ({listing.states[one]})" for number, one in enumerate(of_protocol))
    built = Built.of(growth, found, Names(labels, tuple(listing.ages[age] for age in order)))
    return built if counted is None else built._replace(counted=counted[of_protocol])


class _Walk:
    """What follows from each state."""

    def __init__(self, structure: Structure, monitor: int, ordered: bool) -> None:
        self.structure = structure
        self.monitor = monitor
        self.ordered = ordered
        self.listing = listing = structure.listing
        self.phases = _phases(listing)
        used = np.arange(len(listing.ages)) == monitor
        self.matters = structure.ages_needed(np.broadcast_to(used, listing.frozen.shape))
        self.first_option = np.searchsorted(
            listing.options.state, np.arange(len(listing.states) + 1)
        )
        self.first_outcome = np.append(listing.options.first, len(listing.outcomes.to))

    def moves(self, state: ProtocolState) -> Iterator[tuple[int, int, ProtocolState]]:
        """Each clock that can end a phase, its phases, and each state where that comes to rest."""
        options = self.listing.options
        for option in range(*self.first_option[state.state : state.state + 2]):
            if self.structure.speed[option] == RUNNING:
                clock = int(options.clock[option])
                name = int(options.name[option])
                done = dict(state.phases)
                done[name] = done.get(name, 0) + 1
                ends = done[name] == self.phases[clock]
                for after in (
                    self.fired(state, option)
                    if ends
                    else [state._replace(phases=tuple(sorted(done.items())))]
                ):
                    yield clock, self.phases[clock], after

    def at_rest(self, state: ProtocolState) -> Iterator[ProtocolState]:
        """The states in which time next passes."""
        option = self.structure.instant[state.state]
        if len(state.chances) > _MOST_IN_A_ROW:
            raise ValueError(f"{self.listing.place(option)} can repeat without end at one instant")
        return iter([state]) if option == NONE else self.fired(state, option)

    def fired(self, state: ProtocolState, option: int) -> Iterator[ProtocolState]:
        """Each outcome of an option, followed until it comes to rest."""
        listing = self.listing
        names = self.listing.options.name
        for outcome in range(*self.first_outcome[option : option + 2]):
            if not self.structure.live[outcome]:
                continue
            to, reset, restarts = (int(column[outcome]) for column in listing.outcomes[1:])
            kept = {*names[slice(*self.first_option[to : to + 2])]} - {
                names[option],
                *listing.restarts[restarts],
            }
            origins = list(state.origins)
            ranks = list(state.ranks)
            for age, (origin,) in listing.resets[reset]:
                origins[age] = ZERO if origin == ZERO else state.origins[origin]
                if self.ordered:
                    ranks[age] = 0 if origin == ZERO else state.ranks[origin]
            lowers = self.ordered and ranks[self.monitor] < state.ranks[self.monitor]
            drop = (state.origins[self.monitor], origins[self.monitor])
            phases = tuple(pair for pair in state.phases if pair[0] in kept)
            chances = (*state.chances, int(listing.chance_of[outcome]))
            yield from self.at_rest(
                ProtocolState(
                    to,
                    phases,
                    tuple(ranks),
                    tuple(origins),
                    chances,
                    state.drops + (drop,) * lowers,
                )
            )

    def settled(self, state: ProtocolState) -> ProtocolState:
        """The state once some time has passed in it, so that no age that grows is still 0."""
        if not self.ordered:
            return ProtocolState(state.state, state.phases, ())
        matters = self.matters[state.state]
        frozen = self.listing.frozen[state.state]
        ranks = np.array(state.ranks)
        for age in np.flatnonzero(matters & frozen & (ranks > 0)):
            if (matters & ~frozen & (ranks <= ranks[age])).any():
                raise ValueError(f"other ages overtake the frozen age {self.listing.ages[age]!r}")
        dense = np.searchsorted(np.unique(ranks[matters & ~(frozen & (ranks == 0))]), ranks) + 1
        found = np.where(matters, np.where(frozen & (ranks == 0), 0, dense), NONE)
        return ProtocolState(state.state, state.phases, tuple(found.tolist()))


def _phases(listing: Listing) -> Host:
    """The Erlang phases of each clock, or 0 if it has none; and a last entry for no clock.

    A slot counts as an exponential time, as ``exact.protocols`` explains.
    """
    shapes = (standard(Exponential() if listing.slotted else shape) for _, shape in listing.clocks)
    return np.array([*((own.erlang_phases or 0) if own else 0 for own in shapes), 1])


def as_protocol(model: Model) -> Protocol:
    """An SHS as a protocol, with the parameter ``rate_l`` for its link l, counted from 1."""
    model = checked(model)
    table = model._table
    variables = model.variables
    states = model.states
    if not np.isin(table.growth, (0, 1)).all():
        raise ValueError("the simulator takes models whose variables grow at the slope 0 or 1.")
    order = np.argsort(table.source, kind="stable")
    first = np.searchsorted(table.source[order], np.arange(len(states) + 1))
    number = {name: q for q, name in enumerate(states)}

    def rules(state: str) -> Iterator[Event]:
        for turn, link in enumerate(order[slice(*first[number[state] :][:2])].tolist(), 1):
            reset = table.reset(link)
            if any(len(origins) > 1 for origins in reset.values()):
                raise ValueError(f"transition {link + 1} adds variables, which no simulation can")
            sets = {
                variables[j]: variables[origins[0]] if origins else 0
                for j, origins in reset.items()
            }
            name = f"link {link + 1}" if len(order) <= _NAMED_LINKS else f"way out {turn}"
            yield Event(name, states[table.target[link]], rate=f"rate_{link + 1}", sets=sets)

    named = {*table.changes.variable.tolist(), *table.changes.origin.tolist(), 0}

    def frozen(state: str) -> list[str]:
        return [
            variables[j] for j in np.flatnonzero(table.growth[number[state]] == 0) if j in named
        ]

    return Protocol(
        rules, states[table.source[0]], numbered("rate", model.rates), variables[:1], frozen
    )
