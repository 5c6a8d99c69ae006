"""Follows a protocol's rules from its start, and lists all that can happen as tables.

An *option* is an event's name in one state. It has a clock or a level, and one or more *outcomes*.
"""

import dataclasses
import functools
import hashlib
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.model import checks
from aoi_jax.model.distributions import Distribution, Exponential, check_distribution
from aoi_jax.model.protocols.event import Amount, Event

T = TypeVar("T")
Rules = Callable[[Any], Iterable[Event]]
Frozen = Callable[[Any], Iterable[str]]
Reset = tuple[tuple[int, tuple[int, ...]], ...]  # each age that changes, with its origins

MAX_STATES, MAX_OUTCOMES = 200_000, 1_000_000
MAX_CELLS = 50_000_000  # states times names of events, or of ages
ZERO = NONE = -1  # the origin of an age that is set to 0; and no clock, age or level
_EXPONENTIAL = Exponential()


class Options(NamedTuple):
    """Columns, in the order of the states and then of the rules."""

    state: Host
    name: Host
    clock: Host  # into ``Listing.clocks``
    age: Host  # that it waits for, with the next
    level: Host
    choice: Host  # into ``Listing.choices``
    first: Host  # of its outcomes


class Outcomes(NamedTuple):
    """Columns, in the order of the options."""

    option: Host
    to: Host
    reset: Host  # into ``Listing.resets``
    restarts: Host  # into ``Listing.restarts``


@dataclasses.dataclass(frozen=True, eq=False)
class Listing:
    """A protocol without the values of its parameters. State 0 is the start."""

    states: list[str]  # as they print
    names: list[str]
    ages: list[str]  # the monitors come first
    monitors: int
    clocks: list[tuple[Amount, Distribution]]
    levels: list[Amount]
    choices: list[tuple[Amount | None, ...]]  # the chances of an option's outcomes
    resets: list[Reset]
    restarts: list[frozenset[int]]
    frozen: Host  # (states, ages)
    options: Options
    outcomes: Outcomes

    def place(self, option: int) -> str:
        """An option in words, for a message."""
        state, name = self.options.state[option], self.options.name[option]
        return f"state {self.states[state]}, event {self.names[name]!r}"

    @functools.cached_property
    def first_chance(self) -> Host:
        """Where each choice starts among all chances, and then their number."""
        return np.cumsum([0, *map(len, self.choices)])

    @functools.cached_property
    def chance_of(self) -> Host:
        """(outcomes,): the index of each one's chance."""
        option = self.outcomes.option
        turn = np.arange(len(option)) - self.options.first[option]
        return np.asarray(self.first_chance[self.options.choice[option]] + turn)

    @functools.cached_property
    def digest(self) -> str:
        """The same for equal listings, in any process."""
        plain = (self.names, self.ages, self.monitors, self.clocks, self.levels, self.choices)
        found = hashlib.sha256(
            repr((*plain, self.resets, list(map(sorted, self.restarts)))).encode()
        )
        for array in (self.frozen, *self.options, *self.outcomes):
            found.update(array.tobytes())
        return found.hexdigest()

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Listing) and self.digest == other.digest
        return same and (self.clocks, self.states) == (other.clocks, other.states)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.digest)


class _Index(dict[T, int], Generic[T]):
    """Numbers things in the order in which they are first met."""

    def __missing__(self, key: T) -> int:
        self[key] = len(self)
        return len(self) - 1


class _Lister:
    """The tables so far."""

    def __init__(self, params: Collection[str], monitors: list[str]) -> None:
        self.params = params
        self.reached: list[Hashable] = []
        self.states: _Index[Hashable] = _Index()
        self.names: _Index[str] = _Index()
        self.ages: _Index[str] = _Index({name: index for index, name in enumerate(monitors)})
        self.clocks: _Index[tuple[Amount, Distribution]] = _Index()
        self.levels: _Index[Amount] = _Index()
        self.choices: _Index[tuple[Amount | None, ...]] = _Index()
        self.resets: _Index[Reset] = _Index()
        self.restarts: _Index[frozenset[int]] = _Index()
        self.options: list[tuple[int, ...]] = []
        self.outcomes: list[tuple[int, ...]] = []

    def state(self, state: Hashable) -> int:
        """The number of a state, which is queued if it is new."""
        try:
            number = self.states[state]
        except TypeError:
            raise ValueError(
                f"the state {state!r} is not hashable. Use a tuple for a list, and a frozenset "
                "for a set."
            ) from None
        if number == len(self.reached):
            self.reached.append(state)
        return number

    def amount(self, what: str, value: object, most: float = math.inf) -> Amount:
        """A number from 0 up, or the name of a parameter."""
        if isinstance(value, str):
            if value not in self.params:
                raise checks.unknown("parameter", value, list(self.params))
            return value
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not 0 <= float(value) <= most
        ):
            raise ValueError(
                f"its {what} is {value!r}. Give a number from 0 to {most:g}, or the name of one of "
                "params, whose values may be traced."
            )
        return float(value)

    def age(self, name: object) -> int:
        """The number of an age."""
        if not isinstance(name, str):
            raise ValueError(
                f"{name!r} is no name of an age. An age is set to another one, or to 0."
            )
        return self.ages[name]

    def add(self, state: int, events: list[Event]) -> None:
        """The outcomes of one name in one state."""
        first, clock, age, level = events[0], NONE, NONE, NONE
        if (first.rate is None) == (first.at is None):
            raise ValueError("it needs a rate, or at=(age, level), and not both. Give one of them.")
        for other in events[1:]:
            silent = other.rate is None and other.at is None and other.time == _EXPONENTIAL
            if not silent and (other.rate, other.at, other.time) != (
                first.rate,
                first.at,
                first.time,
            ):
                raise ValueError(
                    "its outcomes disagree on their clock. Give each the same rate, time and at, "
                    "or give different clocks different names."
                )
        if first.at is None:
            if (
                not isinstance(first.time, Distribution)
                or (first.rate, first.time) not in self.clocks
            ):
                check_distribution("time", first.time)
            clock = self.clocks[self.amount("rate", first.rate), first.time]
        elif isinstance(first.at, tuple | list) and len(first.at) == 2:
            age, level = (
                self.age(first.at[0]),
                self.levels[self.amount("level", first.at[1], 1e300)],
            )
        else:
            raise ValueError(
                f"at is {first.at!r}. Give an age and a level, as in ('monitor', 2.0)."
            )
        if any(event.chance is None for event in events[:-1]):
            raise ValueError("several events have this name, so each but the last needs a chance.")
        chances = tuple(
            None if e.chance is None else self.amount("chance", e.chance, 1) for e in events
        )
        option = (state, self.names[first.name], clock, age, level, self.choices[chances])
        self.options.append((*option, len(self.outcomes)))
        for event in events:
            again = [event.restarts] if isinstance(event.restarts, str) else event.restarts
            restarts = self.restarts[frozenset(self.names[name] for name in again)]
            reset = self.resets[self.reset(event.sets)]
            self.outcomes.append((len(self.options) - 1, self.state(event.to), reset, restarts))

    def reset(self, sets: object) -> Reset:
        """``sets``, with numbers for names."""
        if not isinstance(sets, Mapping):
            raise ValueError(f"sets must be a dict, as in {{'monitor': 'packet'}}, not {sets!r}.")
        changes = []
        for name, origins in sets.items():
            origins = origins if isinstance(origins, tuple) and origins else (origins,)
            changes.append(
                (self.age(name), tuple(ZERO if o == 0 else self.age(o) for o in origins))
            )
        return tuple(sorted(change for change in changes if change[1] != change[:1]))


def list_states(
    rules: Rules,
    start: Hashable,
    params: Collection[str],
    monitors: list[str],
    frozen: Frozen | None,
) -> Listing:
    """Call the rules once for each state that can be reached."""
    lister, paused = _Lister(params, monitors), []
    lister.state(start)
    for number, state in enumerate(lister.reached):
        by_name: dict[str, list[Event]] = {}
        for event in _called("rules", rules, state):
            if not (isinstance(event, Event) and isinstance(event.name, str)):
                raise ValueError(
                    f"state {state!r}: the rules gave {event!r}. Yield Event(name, to, ...)."
                )
            by_name.setdefault(event.name, []).append(event)
        for name, events in by_name.items():
            try:
                lister.add(number, events)
            except ValueError as error:
                raise ValueError(f"state {state!r}, event {name!r}: {error}") from None
        paused += [(number, name) for name in _called("frozen", frozen, state)] if frozen else []
        count, widest = len(lister.reached), max(len(lister.names), len(lister.ages))
        if count > MAX_STATES or len(lister.outcomes) > MAX_OUTCOMES or count * widest > MAX_CELLS:
            raise ValueError(
                f"the states do not end within the limit of {MAX_STATES:,} states, "
                f"{MAX_OUTCOMES:,} outcomes, and {MAX_CELLS:,} states times names of events or of "
                "ages. The last ones were "
                f"{', '.join(repr(one)[:80] for one in lister.reached[-3:])}, by the event "
                f"{name!r}. Cap any counter or queue in the state."
            )
    still = np.zeros((len(lister.reached), len(lister.ages)), bool)
    for number, name in paused:
        if name not in lister.ages:
            with checks.at(f"frozen of state {lister.reached[number]!r}"):
                raise checks.unknown("age", name, list(lister.ages))
        still[number, lister.ages[name]] = True
    return Listing(
        list(map(repr, lister.reached)),
        list(lister.names),
        list(lister.ages),
        len(monitors),
        list(lister.clocks),
        list(lister.levels),
        list(lister.choices),
        list(lister.resets),
        list(lister.restarts),
        still,
        Options._make(np.array(lister.options, np.int32).reshape(-1, len(Options._fields)).T),
        Outcomes._make(np.array(lister.outcomes, np.int32).reshape(-1, len(Outcomes._fields)).T),
    )


def _called(name: str, function: Callable[[Any], Iterable[T]], state: Hashable) -> list[T]:
    """What a user's function lists for a state."""
    try:
        found: Any = function(state)
        return [found] if isinstance(found, str | Event) else list(found or ())  # type: ignore[list-item]
    except Exception as error:
        raise ValueError(
            f"{name}({state!r}) raised {type(error).__name__}: {error}. Mend it for that state."
        ) from error
