"""Which of a protocol's events can happen at its present numbers, and the faults that shows.

A rate of 0 or inf, a chance of 0 and a level of 0 change what can happen, and not only how often.
"""

import dataclasses
import functools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.systems.chains import closed_classes
from aoi_jax.systems.protocols.listing import NONE, ZERO, Listing

PAUSED, RUNNING, AT_ONCE = range(3)  # a clock at the rate 0, at a finite one, and at inf


@dataclasses.dataclass(frozen=True)
class Structure:
    """A listing, with which of its numbers are at an end of their range."""

    listing: Listing
    speeds: tuple[int, ...]  # of each clock
    possible: tuple[bool, ...]  # of each chance
    positive: tuple[bool, ...]  # of each level

    @functools.cached_property
    def speed(self) -> Host:
        """(options,): each one's kind of clock. One that waits for a level is ``RUNNING``."""
        return np.append(self.speeds, RUNNING).astype(int)[self.listing.options.clock]

    @functools.cached_property
    def instant(self) -> Host:
        """(states,): the first option that happens as soon as the state is entered, or NONE."""
        options = self.listing.options
        at_once = (self.speed == AT_ONCE) | ~np.append(self.positive, True).astype(bool)[
            options.level
        ]
        found = np.full(len(self.listing.states), NONE)
        chosen = np.flatnonzero(at_once & (not self.listing.slotted))[::-1]
        found[options.state[chosen]] = chosen
        return found

    @functools.cached_property
    def live(self) -> Host:
        """(outcomes,): which can happen, once their state is reached."""
        options = self.listing.options
        option = self.listing.outcomes.option
        first = self.instant[options.state]
        index = np.arange(len(first))
        # Behind an event that is at once, only a tie with an earlier one could have been open.
        runs = (self.speed != PAUSED) & (
            (first == NONE) | (index == first) | (index < first) & self._may_be_due
        )
        if self.listing.slotted:  # no event comes after one that waits for no level
            sure = np.flatnonzero(runs & (options.clock != NONE))[::-1]
            last = np.zeros(len(self.listing.states), int)
            last[options.state[sure]] = sure
            runs &= index <= last[options.state]
        runs |= self.listing.is_choice
        return np.asarray(runs[option] & np.array(self.possible, bool)[self.listing.chance_of])

    @property
    def _may_be_due(self) -> Host:
        atoms = [not shape.continuous for _, shape in self.listing.clocks]
        return np.array([*atoms, True])[self.listing.options.clock]

    @functools.cached_property
    def _ends(self) -> tuple[Host, Host]:
        outcomes = self.listing.outcomes
        return self.listing.options.state[outcomes.option[self.live]], outcomes.to[self.live]

    @functools.cached_property
    def _graph(self) -> sparse.csr_array:
        return sparse.csr_array(
            (np.ones(len(self._ends[0])), self._ends), (len(self.listing.states),) * 2
        )

    @functools.cached_property
    def reached(self) -> Host:
        """The states that the start leads to."""
        return np.sort(csgraph.breadth_first_order(self._graph, 0, return_predecessors=False))

    @functools.cached_property
    def closed_classes(self) -> list[Host]:
        """The first two sets of states that, once reached, are never left."""
        return closed_classes(*self._ends, len(self.listing.states), start=0)[:2]

    def setting(self, age: int) -> Host:
        """(outcomes,): which set an age."""
        sets = [any(changed == age for changed, _ in reset) for reset in self.listing.resets]
        return np.array(sets, bool)[self.listing.outcomes.reset]

    def ages_needed(self, used: Host) -> Host:
        """(states, ages): whose value can yet reach one that ``used`` marks."""
        listing = self.listing
        states, ages = used.shape
        width = max([1, *(len(origins) for reset in listing.resets for _, origins in reset)])
        origin = np.tile(np.arange(ages)[:, None], (len(listing.resets), 1, width))
        for row, reset in zip(origin, listing.resets, strict=True):
            for target, origins in reset:
                row[target] = np.resize(origins, width)
        read = origin[listing.outcomes.reset[self.live]]
        before, to = self._ends
        outcome, age, turn = np.nonzero(read != ZERO)
        ends = (to[outcome] * ages + age, before[outcome] * ages + read[outcome, age, turn])
        back = sparse.csr_matrix((np.ones(len(outcome)), ends), (states * ages,) * 2)
        hops = csgraph.dijkstra(back, indices=np.flatnonzero(used), unweighted=True, min_only=True)
        return np.asarray(np.isfinite(hops).reshape(states, ages))

    def require_decided(self) -> None:
        """Refuse a protocol whose choices have no policy."""
        listing = self.listing
        if listing.chosen is not None and listing.decisions is None:
            raise ValueError(
                f"{listing.place(int(listing.chosen.argmax()))} is a choice, and no policy makes "
                "it. Find the best one with aoi_jax.optimal, and pass its system"
                ", or give the event a clock or a level."
            )

    def require_steady_state(self) -> None:
        """Refuse a protocol that stops, spins, splits, or never tells a monitor anything."""
        listing = self.listing
        options = self.listing.options
        if (state := checks.first(np.setdiff1d(self.reached, self._ends[0]))) is not None:
            into = listing.outcomes.option[listing.outcomes.to == state][:1]
            how = f" It is reached from {listing.place(into[0])}." if into.size else ""
            raise ValueError(
                f"state {listing.states[state]} has no way out: the rules list no event there "
                f"whose rate is above 0. Add one.{how}"
            )
        self._require_ages_set()
        if not listing.slotted:
            self._require_time_passes()
        first, *others = self.closed_classes
        if (other := checks.first(others)) is not None:
            raise ValueError(
                f"the protocol has several closed classes: from state {listing.states[first[0]]} "
                f"no event ever leads to state {listing.states[other[0]]}, nor back, so the long "
                "run depends on chance. Connect them, or start in one of them."
            )
        if (
            listing.counted is not None
            and not listing.counted[first[self.instant[first] == NONE]].any()
        ):
            raise ValueError(
                "counted holds in no state where time passes in the long run, so there is nothing "
                "to average over. Let it hold in one."
            )
        recurs = self.live & np.isin(options.state[listing.outcomes.option], first)
        for monitor in range(listing.monitors):
            if not (self.setting(monitor) & recurs).any():
                raise ValueError(
                    f"the monitor {listing.ages[monitor]!r} is never lowered once state "
                    f"{listing.states[first[0]]} is reached, so its age grows without bound. Name "
                    "it in the sets of an event, or name another in monitors."
                )

    def _require_ages_set(self) -> None:
        listing = self.listing
        written = {age for reset in listing.resets for age, _ in reset} | set(
            range(listing.monitors)
        )
        if (age := checks.first(sorted(set(range(len(listing.ages))) - written))) is not None:
            reads = [any(age in origins for _, origins in reset) for reset in listing.resets]
            readers = listing.outcomes.option[np.array(reads)[listing.outcomes.reset]]
            option = np.append(readers, np.flatnonzero(listing.options.age == age))[0]
            raise ValueError(
                f"{listing.place(option)}: the age {listing.ages[age]!r} is read but never set. "
                "Check its spelling, or set it in an event."
            )

    def _require_time_passes(self) -> None:
        """An event that waits for a level is at once too, if its cycle never sets that age."""
        listing = self.listing
        options = self.listing.options
        outcomes = self.listing.outcomes
        for age in np.unique(np.append(options.age, NONE)):
            forced = self.instant.copy()
            waits = np.flatnonzero((options.age == age) & (age != NONE))[::-1]
            waits = waits[self.instant[options.state[waits]] == NONE]
            forced[options.state[waits]] = waits
            states = options.state[outcomes.option]
            taken = self.live & (outcomes.option == forced[states])
            # Time passes in the end wherever a way leads to a state that has to wait.
            waiting = np.append(np.flatnonzero(forced == NONE), states[taken & self.setting(age)])
            back = sparse.csr_matrix(
                (np.ones(taken.sum()), (outcomes.to[taken], states[taken])), self._graph.shape
            )
            hops = (
                csgraph.dijkstra(back, indices=waiting, min_only=True)
                if waiting.size
                else forced + np.inf
            )
            spinning = self.reached[np.isinf(hops[self.reached])]
            if spinning.size:
                state = spinning[-1]
                raise ValueError(
                    f"{listing.place(forced[state])}: it is on a cycle of events that takes no "
                    "time. Give one of them a finite rate, or reset the age that it waits for."
                )
