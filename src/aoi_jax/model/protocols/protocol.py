"""``Protocol``: a system that is written as rules in plain Python."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, is_single, is_traced, peek, xp
from aoi_jax.model import checks
from aoi_jax.model.arguments import Name, Number
from aoi_jax.model.distributions import Deterministic, Distribution
from aoi_jax.model.graph import find
from aoi_jax.model.protocols import printing
from aoi_jax.model.protocols.event import Amount
from aoi_jax.model.protocols.listing import Frozen, Listing, Rules, list_states
from aoi_jax.model.protocols.structure import AT_ONCE, PAUSED, RUNNING, Structure
from aoi_jax.model.system import Places, System
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.model.traced import Traced

_TOLERANCE = 1e-6  # of a sum of chances, which may have been rounded to float32


class _Static(NamedTuple):
    """What a trace keeps concrete."""

    structure: Structure
    names: tuple[str, ...]  # of the parameters


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Protocol(System, Tabular):
    """A discrete state, ages that grow, and events that reset them. A pytree of its ``params``.

    Ages are named by the events' ``sets`` and ``at``, and by ``monitors``. They start at 0 and grow
    at slope 1. Every metric has one entry a monitor. It prints as its table of transitions.

    Args:
        rules: A function that yields the ``Event`` objects that can happen in a state. It is called
            once for each state that can be reached, of which there may be 200,000.
        start: The first state. A state is any hashable value.
        params: Named numbers, which events can use for a rate, a chance or a level.
        monitors: The names of the ages to measure.
        frozen: A function that lists the ages that do not grow in a state.

    Raises:
        ValueError: For rules that fail or have no steady state, naming the state and the event.

    >>> from aoi_jax import Event
    >>> def rules(busy):
    ...     yield Event("arrive", True, rate="lam", sets={"packet": 0})
    ...     if busy:
    ...         yield Event("serve", False, rate="mu", sets={"monitor": "packet"})
    >>> print(Protocol(rules, start=False, params={"lam": 0.5, "mu": 1.0}))
    state   event     to       when              sets
    False  arrive   True  lam = 0.5        packet = 0
     True  arrive   True  lam = 0.5        packet = 0
     True   serve  False     mu = 1  monitor = packet
    """

    _values: tuple[Any, ...]
    _static: _Static

    def __init__(
        self,
        rules: Rules,
        start: Hashable,
        params: Mapping[str, Number] | None = None,
        monitors: Iterable[str] | str = ("monitor",),
        frozen: Frozen | None = None,
    ) -> None:
        given, names = (
            dict(params or {}),
            [monitors] if isinstance(monitors, str) else list(monitors),
        )
        if not callable(rules) or not (frozen is None or callable(frozen)):
            raise ValueError("rules and frozen must be functions of a state.")
        if (
            not names
            or len(set(names)) < len(names)
            or not all(isinstance(n, str) for n in [*names, *given])
        ):
            raise ValueError(
                "monitors and params need different strings as names, and one monitor at least."
            )
        values = {name: checks.scalar(name, value) for name, value in given.items()}
        listing = list_states(rules, start, values, names, frozen)
        vars(self).update(vars(_assembled(listing, values)))
        used = {*(rate for rate, _ in listing.clocks), *listing.levels}.union(*listing.choices)
        for name in (name for name in values if name not in used):
            warnings.warn(f"no rule uses the parameter {name!r}. Check its spelling.", stacklevel=2)

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Static]:
        """The pytree protocol."""
        return self._values, self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: Sequence[Any]) -> "Protocol":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        protocol = object.__new__(cls)
        vars(protocol).update(_values=tuple(leaves), _static=static, service_rates=np.zeros(0))
        return protocol

    @property
    def params(self) -> dict[str, Number]:
        """The named numbers, as they were given."""
        plain = (float(v) if isinstance(v, np.floating) else v for v in self._values)
        return dict(zip(self._static.names, plain, strict=True))

    def _with_params(self, changes: dict[str, Array]) -> "Protocol":
        return _assembled(self.listing, self.params | changes)

    def checked(self) -> "Protocol":
        return self._with_params({name: checks.scalar(name, v) for name, v in self.params.items()})

    @property
    def structure(self) -> Structure:
        """What can happen at these numbers."""
        return self._static.structure

    @property
    def listing(self) -> Listing:
        """The rules as tables."""
        return self.structure.listing

    @property
    def states(self) -> list[str]:
        """The states that the rules reach, as they print."""
        return self.listing.states

    @property
    def monitors(self) -> list[str]:
        """The names of the ages that are measured, in the order of a metric's entries."""
        return self.listing.ages[: self.listing.monitors]

    @functools.cached_property
    def _running(self) -> list[tuple[Amount, Distribution]]:
        """The clocks whose rate is finite and above 0; a protocol without any gets an idle one."""
        pairs = zip(self.listing.clocks, self.structure.speeds, strict=True)
        return [clock for clock, speed in pairs if speed == RUNNING] or [(1.0, Deterministic())]

    @property
    def rates(self) -> Array:
        return _evaluated([rate for rate, _ in self._running], self.params)

    @property
    def rate_names(self) -> list[str]:
        return [
            rate if isinstance(rate, str) else f"the rate {rate:g}" for rate, _ in self._running
        ]

    def with_rates(self, rates: Array) -> "Protocol":
        named = zip(self.rate_names, rates, strict=True)
        return self.with_params({name: rate for name, rate in named if name in self.params})

    @property
    def chances(self) -> Array:
        return _chances(self.listing, self.params)

    @property
    def levels(self) -> Array:
        return _evaluated(self.listing.levels, self.params)

    @property
    def losses(self) -> Array:
        return np.zeros(0)

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        return tuple(shape for _, shape in self._running)

    @property
    def source_count(self) -> int:
        return len(self._running)

    def places_of(self, name: str) -> Places:
        found = {("rates", i): 1.0 for i, (rate, _) in enumerate(self._running) if rate == name}
        found |= {
            ("levels", i): 1.0 for i, level in enumerate(self.listing.levels) if level == name
        }
        for first, choice in zip(
            self.listing.first_chance.tolist(), self.listing.choices, strict=False
        ):
            own = {("chances", first + i): 1.0 for i, chance in enumerate(choice) if chance == name}
            rest = {("chances", first + len(choice) - 1): -1.0 * len(own)}
            found |= own | (rest if own and choice[-1] is None else {})
        return found

    @property
    def traced(self) -> Traced:
        named = {name: value for name, value in self.params.items() if is_traced(value)}
        return {
            place: value  # type: ignore[misc]
            for name, value in named.items()
            for place in self.places_of(name)
            if place[0] != "rates"
        }

    @property
    def metric_shape(self) -> tuple[int, ...]:
        return (self.listing.monitors,)

    def clock_name(self, position: int) -> str:
        clock = (
            self.listing.clocks.index(self._running[position])
            if RUNNING in self.structure.speeds
            else -1
        )
        names = self.listing.options.name[self.listing.options.clock == clock]
        return f"event {self.listing.names[names[0]]}" if names.size else "no event"

    def entry(self, node: Name | None, source: Name | None = None) -> int:
        if source is not None:
            raise ValueError("source is for a Network. Name a protocol's monitor as node.")
        if node in (None, -1) and "monitor" in self.monitors:
            node = "monitor"
        if isinstance(node, str):
            return find("monitor", node, self.monitors)
        return checks.node_index(-1 if node is None else node, len(self.monitors))

    def entry_labels(self, entry: int) -> dict[str, object]:
        return {"monitor": self.monitors[entry]}

    def entry_name(self, entry: int) -> str:
        return f"the monitor {self.monitors[entry]!r}"

    def to_table(self) -> Table | None:
        if not all(map(is_single, self._values)):
            return None
        return printing.transitions(self.listing, self.params)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Protocol) and self._static == other._static
        return same and all(map(np.array_equal, self._values, jax.tree.leaves(other)))

    def __hash__(self) -> int:
        return hash(self._static)

    def __repr__(self) -> str:
        sizes = f"{len(self.states)} states, {len(self.listing.names)} events"
        return f"<Protocol: {sizes}, {self.params}>"


def _evaluated(amounts: Sequence[Amount | None], params: Mapping[str, Any]) -> Array:
    """Numbers and names as one array. None counts as 0."""
    index = {name: number for number, name in enumerate(params)}
    named = np.array([index[one] if isinstance(one, str) else -1 for one in amounts], int)
    plain = np.array([amount if isinstance(amount, float) else 0 for amount in amounts], float)
    used = [params[name] if number in named else 0.0 for name, number in index.items()]
    return xp.where(named < 0, plain, xp.stack([*used, 0.0])[named])


def _chances(listing: Listing, params: Mapping[str, Any]) -> Array:
    amounts = [chance for choice in listing.choices for chance in choice]
    given, choice = _evaluated(amounts, params), _choice_of(listing)
    rest = 1 - add_at(len(listing.choices), choice, given)[choice]
    rest = xp.where(xp.abs(rest) < 1e-15, 0, rest)
    return xp.where(np.array([amount is None for amount in amounts], bool), rest, given)


def _choice_of(listing: Listing) -> Host:
    return np.repeat(np.arange(len(listing.choices)), np.diff(listing.first_chance))


def _assembled(listing: Listing, params: Mapping[str, Any]) -> Protocol:
    """Check the numbers, and the structure that they give. Hidden ones count as ordinary."""
    seen = {name: peek(value, math.nan) for name, value in params.items()}
    rates = np.asarray(_evaluated([rate for rate, _ in listing.clocks], seen))
    levels, chances = (
        np.asarray(_evaluated(listing.levels, seen)),
        np.asarray(_chances(listing, seen)),
    )
    sums, options = np.bincount(_choice_of(listing), chances, len(listing.choices)), listing.options
    wrong_choice = (np.abs(sums - 1) > _TOLERANCE) | (
        np.bincount(_choice_of(listing), chances < -_TOLERANCE, len(sums)) > 0
    )
    given_nan = [
        name for name, value in params.items() if not is_traced(value) and math.isnan(value)
    ]
    for name in given_nan:
        raise ValueError(f"the parameter {name!r} is nan. Give a number.")
    for wrong, column, fault in (
        (rates < 0, options.clock, "its rate is negative. Give one from 0 up"),
        (
            (levels < 0) | (levels == np.inf),
            options.level,
            "its level must be finite and at least 0",
        ),
        (
            wrong_choice,
            options.choice,
            "its chances must each be from 0 to 1, and sum to 1. The last may be left out",
        ),
    ):
        for index in np.flatnonzero(wrong)[:1]:
            raise ValueError(f"{listing.place(np.flatnonzero(column == index)[0])}: {fault}.")
    speeds = np.select([rates == 0, rates == np.inf], [PAUSED, AT_ONCE], RUNNING)
    structure = _checked(
        Structure(
            listing,
            tuple(speeds.tolist()),
            tuple((~(chances <= 0)).tolist()),
            tuple((levels != 0).tolist()),
        )
    )
    return Protocol.tree_unflatten(_Static(structure, tuple(params)), list(params.values()))


@functools.lru_cache(maxsize=16)
def _checked(structure: Structure) -> Structure:
    structure.require_steady_state()
    return structure
