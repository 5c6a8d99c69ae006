"""A protocol with all that a policy may see in continuous time: how long each clock has run."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.protocols.event import Event, Origin
from aoi_jax.systems.protocols.listing import NONE, NOTHING, ZERO, list_states
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.protocols.structure import PAUSED, RUNNING


def with_running_times(protocol: Protocol) -> tuple[Protocol, dict[str, str]]:
    """The same with one more age for each clock that has a memory, and those ages by their events.

    Each state with choices also gains the choice of nothing, with which a policy looks again.
    """
    listing = protocol.listing
    options = listing.options
    outcomes = listing.outcomes
    speed = protocol.structure.speed
    timed = _clocks_with_memory(protocol)
    own = {name: name + " clock" * (name in listing.ages) for name in timed}

    def names_in(state: int) -> set[str]:
        return {listing.names[options.name[option]] for option in listing.options_of(state)}

    def event(option: int, outcome: int, chance: float | str | None) -> Event:
        name = listing.names[options.name[option]]
        to = int(outcomes.to[outcome])
        restarts = {listing.names[one] for one in listing.restarts[outcomes.restarts[outcome]]}
        sets: dict[str, Origin] = {
            listing.ages[age]: tuple(0 if one == ZERO else listing.ages[one] for one in origins)
            for age, origins in listing.resets[outcomes.reset[outcome]]
        }
        drawn = names_in(to) - (names_in(options.state[option]) - restarts - {name})
        sets |= {age: 0 for clock, age in own.items() if clock in drawn}
        plain = Event(name, to, chance=chance, sets=sets, restarts=sorted(restarts))
        if listing.is_choice[option]:
            return dataclasses.replace(plain, choice=True)
        if options.clock[option] == NONE:
            level = listing.levels[options.level[option]]
            return dataclasses.replace(plain, at=(listing.ages[options.age[option]], level))
        rate, shape = listing.clocks[options.clock[option]]
        return dataclasses.replace(plain, rate=rate, time=shape)

    def rules(state: int) -> Iterator[Event]:
        for option in listing.options_of(state):
            chances = listing.choices[options.choice[option]]
            for outcome, chance in enumerate(chances, options.first[option]):
                yield event(option, outcome, chance)
        if listing.is_choice[listing.options_of(state)].any():
            yield Event(NOTHING, state, choice=True)

    def frozen(state: int) -> list[str]:
        listed = listing.options_of(state)
        paused = {listing.names[options.name[one]] for one in listed if speed[one] == PAUSED}
        still = [listing.ages[age] for age in np.flatnonzero(listing.frozen[state])]
        return still + [own[name] for name in own if name in paused and name in drawn_again]

    # A clock that is drawn only at the start has no age, and no long run depends on it.
    drawn_again = {
        name
        for state in range(len(listing.states))
        for one in rules(state)
        for name, age in own.items()
        if age in one.sets
    }
    larger = list_states(rules, 0, protocol.params, protocol.monitors, frozen)
    larger = dataclasses.replace(larger, states=listing.states, counted=listing.counted)
    return protocol.with_listing(larger), {name: own[name] for name in own if name in drawn_again}


def _clocks_with_memory(protocol: Protocol) -> list[str]:
    listing = protocol.listing
    options = listing.options
    rates = protocol.clock_rates
    found = []
    for number, name in enumerate(listing.names):
        own = (options.name == number) & (options.clock != NONE) & ~listing.is_choice
        running = options.clock[own & (protocol.structure.speed == RUNNING)]
        shapes = {listing.clocks[clock][1] for clock in options.clock[own]}
        if running.size and shapes != {Exponential()}:
            if len(shapes) > 1 or np.ptp(rates[running]):
                raise ValueError(
                    f"the clock {name!r} is not exponential, and has several rates or shapes, so "
                    "its running time does not tell what is left of it. Give each its own name."
                )
            found.append(name)
    return found
