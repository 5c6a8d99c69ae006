"""A protocol with choices as a semi-Markov decision process on a lattice.

Action 0 of a cell makes no choice; the others are its state's choices. In slots every action takes
one slot. In continuous time a choice takes none, and action 0 waits for the next point of the grid.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies.lattice import Ages, Lattice, Spread, stand_ins
from aoi_jax.design.policies.race import Race, Runner
from aoi_jax.systems.distributions.survival import Survival
from aoi_jax.systems.protocols.listing import NONE, NOTHING, ZERO
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.protocols.structure import AT_ONCE, RUNNING


class Process(NamedTuple):
    """Each array has a row for every cell under action 0, then under action 1, and so on."""

    moves: sparse.csr_matrix  # (rows, cells): the chances of the next cell
    events: sparse.csr_matrix  # (rows, names): the chance that each happens
    duration: Host
    counted: Host  # that part of it which counts
    area: Host  # under the weighted penalties in that part; inf where there is no such action
    dimensions: int = 0  # the most ages that a state needs


class _Action(NamedTuple):
    """Of all cells of one state."""

    moves: Spread
    events: Spread  # with names in place of cells
    duration: Host
    midway: Ages  # the ages that its time passes at, on average


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A protocol, with what its ages cost."""

    protocol: Protocol
    running_times: dict[str, str]  # the age that tells how long an event's clock has run
    penalty: Callable[[int, Host], Host]  # a monitor's weighted cost at some ages

    @functools.cached_property
    def choices(self) -> list[list[int]]:
        """The options among which each state chooses."""
        listing = self.protocol.listing
        real = listing.is_choice & (np.array(listing.names)[listing.options.name] != NOTHING)
        states = range(len(listing.states))
        return [[one for one in listing.options_of(state) if real[one]] for state in states]

    @functools.cached_property
    def same(self) -> Host:
        """``Lattice.same``."""
        listing = self.protocol.listing
        options = listing.options
        used = np.zeros(listing.frozen.shape, bool)
        used[:, : listing.monitors] = True
        waits = options.clock == NONE
        used[options.state[waits], options.age[waits]] = True
        for name, age in self.running_times.items():
            listed = options.name == listing.names.index(name)
            used[options.state[listed], listing.ages.index(age)] = True
        return stand_ins(self.protocol.structure, used)

    @functools.cached_property
    def _chances(self) -> Host:
        """(outcomes,)."""
        listing = self.protocol.listing
        given = np.maximum(np.asarray(self.protocol.chances), 0)[listing.chance_of]
        return np.asarray(
            given / np.bincount(listing.outcomes.option, given)[listing.outcomes.option]
        )

    def process(self, lattice: Lattice) -> Process:
        """All rows."""
        listing = self.protocol.listing
        blocks: list[list[Process]] = [[] for _ in range(1 + max(map(len, self.choices)))]
        for state in range(len(listing.states)):
            actions = self._actions(lattice, state)
            for block in blocks:
                block.append(self._rows(lattice, state, next(actions, None)))
        moves, events, *others, _ = zip(*(part for block in blocks for part in block), strict=True)
        matrices = (sparse.vstack(parts, "csr") for parts in (moves, events))
        found = Process(*matrices, *map(np.concatenate, others))
        return found._replace(dimensions=max(map(len, lattice.axes)))

    def _rows(self, lattice: Lattice, state: int, action: _Action | None) -> Process:
        listing = self.protocol.listing
        shape = lattice.shape(state)
        own = action or _Action([], [], np.ones(()), [])
        counted = own.duration * (listing.counted is None or listing.counted[state])
        costs = (self.penalty(one, ages) for one, ages in enumerate(own.midway[: listing.monitors]))
        area = counted * sum(costs, np.zeros(())) if action else np.array(np.inf)
        duration, counted, area = (
            np.broadcast_to(part, shape).ravel() for part in (own.duration, counted, area)
        )
        moves = _matrix(own.moves, shape, lattice.cells)
        return Process(
            moves, _matrix(own.events, shape, len(listing.names)), duration, counted, area
        )

    def _actions(self, lattice: Lattice, state: int) -> Iterator[_Action]:
        slotted = self.protocol.slotted
        ages = lattice.ages(state)
        yield self._slot(lattice, state) if slotted else self._wait(lattice, state)
        for option in self.choices[state]:
            sure = [(option, np.ones(()))]
            yield _Action(
                self._after(lattice, sure, ages), self._named(sure), np.array(1.0 * slotted), ages
            )

    def _slot(self, lattice: Lattice, state: int) -> _Action:
        """The first event happens whose level, if it has one, is reached."""
        listing = self.protocol.listing
        options = listing.options
        ages = lattice.ages(state)
        still_open = np.ones((), bool)
        happens = []
        for option in listing.options_of(state):
            if not listing.is_choice[option]:
                due = still_open
                if options.clock[option] == NONE:
                    due = due & (ages[options.age[option]] >= self._level(option))
                happens.append((option, 1.0 * due))
                still_open = still_open & ~due
        return _Action(self._after(lattice, happens, ages), self._named(happens), np.ones(()), ages)

    def _wait(self, lattice: Lattice, state: int) -> _Action:
        """A clock that ends within the step does so at its start or its end, keeping its mean."""
        listing = self.protocol.listing
        ages = lattice.ages(state)
        grows = ~listing.frozen[state] & (lattice.same[state] != ZERO)
        spacings = lattice.ages(state, np.diff(lattice.points))
        own = [spacings[age] for age in np.flatnonzero(grows)] or [np.asarray(lattice.grid.step)]
        step = functools.reduce(np.minimum, own)

        def later(time: Host) -> Ages:
            return [age + time if grown else age for age, grown in zip(ages, grows, strict=True)]

        race, ends = self._race(state, ages, step)
        moves = [(cell, share * race.lasts) for cell, share in lattice.spread(state, later(step))]
        for moment, part in ((ages, 1 - race.when), (later(step), race.when)):
            moves += self._after(lattice, [(one, chance * part) for one, chance in ends], moment)
        squares = race.lasts + (1 - race.lasts) * race.when**2
        midway = later(step * squares / np.maximum(2 * race.runs, 1e-100))
        return _Action(moves, self._named(ends), step * race.runs, midway)

    def _race(self, state: int, ages: Ages, step: Host) -> tuple[Race, list[tuple[int, Host]]]:
        """The race of a state's clocks, and the chance that each option wins it."""
        listing = self.protocol.listing
        options = listing.options
        runners: dict[int, Runner] = {}
        memoryless: dict[int, float] = {}
        for option in listing.options_of(state):
            speed = self.protocol.structure.speed[option]
            clock = options.clock[option]
            running_time = self.running_times.get(listing.names[options.name[option]])
            if clock == NONE:
                left = self._level(option) - ages[options.age[option]]
                stuck = listing.frozen[state, options.age[option]] & (left > 0)
                runners[option] = Runner.due_in(np.where(stuck, np.inf, left), step)
            elif speed == AT_ONCE:
                runners[option] = Runner.due_in(np.zeros(()), step)
            elif speed == RUNNING and running_time:
                rate = self.protocol.clock_rates[clock]
                ran = ages[listing.ages.index(running_time)]
                survival = Survival.of(listing.clocks[clock][1])
                runners[option] = Runner.with_memory(survival, ran * rate, step * rate)
            elif speed == RUNNING:
                memoryless[option] = self.protocol.clock_rates[clock]
        total = sum(memoryless.values())
        race = Race.of([*runners.values(), Runner.memoryless(total, step)])
        shared = [(option, race.wins[-1] * rate / total) for option, rate in memoryless.items()]
        return race, [*zip(runners, race.wins, strict=False), *shared]

    def _after(self, lattice: Lattice, happens: list[tuple[int, Host]], ages: Ages) -> Spread:
        """Where some options lead, each with its chance."""
        listing = self.protocol.listing
        outcomes = listing.outcomes
        found: Spread = []
        for option, chance in (pair for pair in happens if pair[1].any()):
            first = listing.options.first[option]
            count = len(listing.choices[listing.options.choice[option]])
            for outcome in first + np.flatnonzero(self._chances[first : first + count]):
                to = outcomes.to[outcome]
                after = list(ages)
                for age, origins in listing.resets[outcomes.reset[outcome]]:
                    values = (np.zeros(()) if one == ZERO else ages[one] for one in origins)
                    after[age] = functools.reduce(np.minimum, values)
                if listing.slotted:
                    after = [
                        age + (not still)
                        for age, still in zip(after, listing.frozen[to], strict=True)
                    ]
                part = chance * self._chances[outcome]
                found += [(cell, share * part) for cell, share in lattice.spread(to, after)]
        return found

    def _named(self, happens: list[tuple[int, Host]]) -> Spread:
        return [(self.protocol.listing.options.name[option], chance) for option, chance in happens]

    def _level(self, option: int) -> float:
        return float(self.protocol.levels[self.protocol.listing.options.level[option]])


def _matrix(spread: Spread, shape: tuple[int, ...], columns: int) -> sparse.csr_matrix:
    """A row for each cell of a state's array."""
    indices = np.empty((*shape, len(spread)), np.int32)
    values = np.empty(indices.shape)
    for place, (index, value) in enumerate(spread):
        indices[..., place] = index
        values[..., place] = value
    rows = math.prod(shape)
    starts = np.arange(rows + 1, dtype=np.int32) * len(spread)
    matrix = sparse.csr_matrix((values.ravel(), indices.ravel(), starts), (rows, columns))
    matrix.eliminate_zeros()
    return matrix
