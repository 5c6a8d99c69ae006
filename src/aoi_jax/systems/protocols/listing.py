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

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.systems import expressions
from aoi_jax.systems.distributions import (
    Deterministic,
    Distribution,
    Exponential,
    check_distribution,
)
from aoi_jax.systems.protocols.decisions import Decisions
from aoi_jax.systems.protocols.event import Amount, Event

T = TypeVar("T")
Rules = Callable[[Any], Iterable[Event]]
Frozen = Callable[[Any], Iterable[str]]
Reset = tuple[tuple[int, tuple[int, ...]], ...]  # each age that changes, with its origins

MAX_STATES = 200_000
MAX_OUTCOMES = 1_000_000
MAX_CELLS = 50_000_000  # states times names of events, or of ages
ZERO = NONE = -1  # the origin of an age that is set to 0; and no clock, age or level
NOTHING = "(nothing)"  # the event of a slot in which no other happens, or of a policy's second look
_EXPONENTIAL = Exponential()
_SLOT = (1.0, Deterministic())  # the clock of an event that waits for nothing but its slot's end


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
    slotted: bool = False
    counted: Host | None = None  # (states,): whose time counts, unless all does
    chosen: Host | None = None  # (options,): which are left to a policy, if any are
    decisions: Decisions | None = None  # that policy

    @property
    def is_choice(self) -> Host:
        """(options,): which are left to a policy. Their clocks never end."""
        return np.zeros(len(self.options.state), bool) if self.chosen is None else self.chosen

    def options_of(self, state: int) -> range:
        """Those of one state."""
        return range(*np.searchsorted(self.options.state, [state, state + 1]).tolist())

    def place(self, option: int) -> str:
        """An option in words, for a message."""
        state = self.options.state[option]
        name = self.options.name[option]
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
        for part in jax.tree.leaves(
            [self.slotted or None, self.counted, self.chosen, self.decisions]
        ):
            found.update(np.asarray(part).tobytes())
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

    def __init__(self, params: Collection[str], monitors: list[str], slotted: bool) -> None:
        self.params = params
        self.slotted = slotted
        self.chosen: list[bool] = []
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
        """A number from 0 up, or an expression in the parameters."""
        if isinstance(value, str):
            expressions.parsed(value, self.params)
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
        first = events[0]
        clock = NONE
        age = NONE
        level = NONE
        self.require_timing(events)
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
        if first.choice:
            clock = self.clocks[0.0, _SLOT[1] if self.slotted else _EXPONENTIAL]
        elif first.at is None and self.slotted:
            clock = self.clocks[_SLOT]
        elif first.at is None:
            if (
                not isinstance(first.time, Distribution)
                or (first.rate, first.time) not in self.clocks
            ):
                check_distribution("time", first.time)
            clock = self.clocks[self.amount("rate", first.rate), first.time]
        elif isinstance(first.at, tuple | list) and len(first.at) == 2:
            age = self.age(first.at[0])
            level = self.levels[self.amount("level", first.at[1], 1e300)]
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
        self.chosen.append(first.choice)
        self.options.append((*option, len(self.outcomes)))
        for event in events:
            again = [event.restarts] if isinstance(event.restarts, str) else event.restarts
            restarts = self.restarts[frozenset(self.names[name] for name in again)]
            reset = self.resets[self.reset(event.sets)]
            self.outcomes.append((len(self.options) - 1, self.state(event.to), reset, restarts))

    def require_timing(self, events: list[Event]) -> None:
        """Refuse an event that has no way to become due, or two."""
        first = events[0]
        has_clock = any(one.rate is not None or one.time != _EXPONENTIAL for one in events)
        if any(checks.flag("choice", one.choice) != first.choice for one in events):
            raise ValueError("only some of its outcomes have choice=True. Give it to all or none.")
        if first.choice and (has_clock or first.at is not None):
            raise ValueError(
                "a choice happens when the policy says so. Leave out rate, time and at."
            )
        if self.slotted and has_clock:
            raise ValueError("in slots an event has no clock. Give its outcomes chances instead.")
        if not (first.choice or self.slotted) and (first.rate is None) == (first.at is None):
            raise ValueError("it needs a rate, or at=(age, level), and not both. Give one of them.")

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
    slotted: bool = False,
    counted: Callable[[Any], object] | None = None,
) -> Listing:
    """Call the rules once for each state that can be reached."""
    lister = _Lister(params, monitors, slotted)
    paused = []
    for number, by_name in enumerate(_explored(lister, rules, start)):
        state = lister.reached[number]
        for name, events in by_name.items():
            try:
                lister.add(number, events)
            except ValueError as error:
                raise ValueError(f"state {state!r}, event {name!r}: {error}") from None
        paused += [(number, name) for name in _called("frozen", frozen, state)] if frozen else []
        if len(lister.reached) * max(len(lister.names), len(lister.ages)) > MAX_CELLS:
            raise _too_many(lister.reached, name)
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
        slotted,
        _counted(counted, lister.reached),
        np.array(lister.chosen) if any(lister.chosen) else None,
    )


def _explored(lister: _Lister, rules: Rules, start: Hashable) -> list[dict[str, list[Event]]]:
    """The events of each state by their names. Doing no more than this refuses a model soonest."""
    found = []
    outcomes = 0
    lister.state(start)
    for state in lister.reached:
        by_name: dict[str, list[Event]] = {}
        for event in _called("rules", rules, state):
            if not (isinstance(event, Event) and isinstance(event.name, str)):
                raise ValueError(
                    f"state {state!r}: the rules gave {event!r}. Yield Event(name, to, ...)."
                )
            by_name.setdefault(event.name, []).append(event)
        if lister.slotted and all(
            one[0].choice or one[0].at is not None for one in by_name.values()
        ):
            by_name[NOTHING] = [Event(NOTHING, state)]
        for name, events in by_name.items():
            try:
                for event in events:
                    lister.state(event.to)
            except ValueError as error:
                raise ValueError(f"state {state!r}, event {name!r}: {error}") from None
            outcomes += len(events)
            if len(lister.reached) > MAX_STATES or outcomes > MAX_OUTCOMES:
                raise _too_many(lister.reached, name)
        found.append(by_name)
    return found


def _too_many(reached: list[Hashable], event: str) -> ValueError:
    return ValueError(
        f"the states do not end within the limit of {MAX_STATES:,} states, {MAX_OUTCOMES:,} "
        f"outcomes, and {MAX_CELLS:,} states times names of events or of ages. The last ones were "
        f"{', '.join(repr(one)[:80] for one in reached[-3:])}, by the event {event!r}. Cap any "
        "counter or queue in the state."
    )


def _counted(counted: Callable[[Any], object] | None, states: list[Hashable]) -> Host | None:
    if counted is None:
        return None
    marks = np.array([_called("counted", lambda s: [bool(counted(s))], one)[0] for one in states])
    return None if marks.all() else marks


def _called(name: str, function: Callable[[Any], Iterable[T]], state: Hashable) -> list[T]:
    """What a user's function lists for a state."""
    try:
        found: Any = function(state)
        return [found] if isinstance(found, str | Event) else list(found or ())  # type: ignore[list-item]
    except Exception as error:
        raise ValueError(
            f"{name}({state!r}) raised {type(error).__name__}: {error}. Mend it for that state."
        ) from error
