"""``Protocol``: a system that is written as rules in plain Python."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, is_single, is_traced, peek
from aoi_jax.arguments import Name, Number
from aoi_jax.systems import expressions
from aoi_jax.systems.distributions import Deterministic, Distribution
from aoi_jax.systems.expressions import Expression
from aoi_jax.systems.graph import find
from aoi_jax.systems.protocols import amounts, printing
from aoi_jax.systems.protocols.event import Amount
from aoi_jax.systems.protocols.listing import Frozen, Listing, Rules, list_states
from aoi_jax.systems.protocols.structure import AT_ONCE, PAUSED, RUNNING, Structure
from aoi_jax.systems.system import Monitors, Places, System
from aoi_jax.systems.traced import Traced
from aoi_jax.tables import Table, Tabular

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
        params: Named numbers. A rate, a chance or a level may be one of these names, or an
            expression in them with ``+ - * / ( )`` and whole powers.
        monitors: The names of the ages to measure.
        frozen: A function that lists the ages that do not grow in a state.
        slotted: Whether time passes in slots. In each, the ages count first. Then one event
            happens: the policy's choice, or else the first listed whose level, if it has one, is
            reached. Last, each age that the new state does not freeze grows by 1.
        counted: A function that says in which states the time counts, as at queries. The mean,
            variance, tail and penalty of the age then average over that time alone.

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
        *,
        slotted: bool = False,
        counted: Callable[[Any], bool] | None = None,
    ) -> None:
        given = dict(params or {})
        names = [monitors] if isinstance(monitors, str) else list(monitors)
        if not callable(rules) or not all(
            one is None or callable(one) for one in (frozen, counted)
        ):
            raise ValueError("rules, frozen and counted must be functions of a state.")
        if (
            not names
            or len(set(names)) < len(names)
            or not all(isinstance(n, str) for n in [*names, *given])
        ):
            raise ValueError(
                "monitors and params need different strings as names, and one monitor at least."
            )
        values = {name: checks.scalar(name, value) for name, value in given.items()}
        listing = list_states(
            rules, start, values, names, frozen, checks.flag("slotted", slotted), counted
        )
        vars(self).update(vars(_assembled(listing, values)))
        texts = {*(rate for rate, _ in listing.clocks), *listing.levels}.union(*listing.choices)
        formulas = (expressions.parsed(text, values) for text in texts if isinstance(text, str))
        used = {name for formula in formulas for name in expressions.names(formula)}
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

    def with_listing(self, listing: Listing) -> "Protocol":
        """Other rules, at the same numbers."""
        return _assembled(listing, self.params)

    @property
    def slotted(self) -> bool:
        return self.listing.slotted

    @functools.cached_property
    def clock_rates(self) -> Host:
        """The rate of each of the listing's clocks, whether it runs or not."""
        return np.asarray(amounts.evaluated([rate for rate, _ in self.listing.clocks], self.params))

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
        return amounts.evaluated([rate for rate, _ in self._running], self.params)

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
        return amounts.chances(self.listing, self.params)

    @property
    def levels(self) -> Array:
        return amounts.evaluated(self.listing.levels, self.params)

    @property
    def losses(self) -> Array:
        return np.zeros(0)

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        return tuple(shape for _, shape in self._running)

    @property
    def source_count(self) -> int:
        return len(self._running)

    @functools.cached_property
    def formulas(self) -> dict[tuple[str, int], Expression]:
        """Each of ``rates``, ``levels`` and ``chances`` in the parameters, by its place."""
        names = self.params
        arrays = {
            "rates": [amounts.expression(rate, names) for rate, _ in self._running],
            "levels": [amounts.expression(level, names) for level in self.listing.levels],
            "chances": amounts.chance_expressions(self.listing, names),
        }
        return {(array, i): one for array, own in arrays.items() for i, one in enumerate(own)}

    @functools.cached_property
    def _places(self) -> dict[str, list[tuple[str, int]]]:
        found: dict[str, list[tuple[str, int]]] = {name: [] for name in self.params}
        for place, formula in self.formulas.items():
            for name in expressions.names(formula):
                found[name].append(place)
        return found

    def places_of(self, name: str) -> Places:
        return {
            place: amounts.slope(self.formulas[place], name, self.params)
            for place in self._places[name]
        }

    @property
    def pinned_names(self) -> set[str]:
        """The parameters whose present values keep a rate at 0 or inf, or a chance at 0."""
        params = self.params
        rates = [amounts.expression(rate, params) for rate, _ in self.listing.clocks]
        found = set()
        for formula in (*rates, *amounts.chance_expressions(self.listing, params)):
            now = amounts.value(formula, params)
            for name in expressions.names(formula) if abs(now) < 1e-15 or now == math.inf else ():
                if amounts.value(formula, params | {name: params[name] * 0.9 + 0.0123}) != now:
                    found.add(name)
        return found

    def range_of(self, name: str) -> tuple[float, float]:
        """Where no rate, level or chance that is linear in it falls below 0."""
        least = 0.0
        most = math.inf
        for place, slope in self.places_of(name).items():
            bend = amounts.slope(
                expressions.derivative(self.formulas[place], name), name, self.params
            )
            if slope and not bend:
                root = float(
                    -amounts.value(self.formulas[place], self.params | {name: 0.0}) / slope
                )
                least = max(least, root) if slope > 0 else least
                most = min(most, root) if slope < 0 else most
        is_chance = any(
            self.formulas[place] == name for place in self._places[name] if place[0] == "chances"
        )
        return least, min(most, 1.0) if is_chance else most

    @property
    def traced(self) -> Traced:
        named = {name: value for name, value in self.params.items() if is_traced(value)}
        return {
            place: value  # type: ignore[misc]
            for name, value in named.items()
            for place in self._places[name]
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

    def monitors_at(self, node: Name | None, source: Name | None) -> Monitors | None:
        if node not in (None, -1):
            return None
        places: list[tuple[Name | None, Name | None]] = [(name, source) for name in self.monitors]
        return Monitors(places, np.ones(len(places)), "monitor")

    @property
    def event_names(self) -> list[str]:
        return self.listing.names

    def delivered_to(self, entry: int) -> str:
        return f"reached {self.entry_name(entry)}"

    def silence(self, entry: int) -> str:
        return (
            f"{self.entry_name(entry)} is never lowered, or too seldom to simulate, so its age has "
            "no finite estimate. Follow the events with sample_paths."
        )

    def require_versions(self) -> None:
        raise ValueError("a protocol has no version age. Leave versions out.")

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


def _assembled(listing: Listing, params: Mapping[str, Any]) -> Protocol:
    """Check the numbers, and the structure that they give. Hidden ones count as ordinary."""
    seen = {name: peek(value, math.nan) for name, value in params.items()}
    rates = np.asarray(amounts.evaluated([rate for rate, _ in listing.clocks], seen))
    levels = np.asarray(amounts.evaluated(listing.levels, seen))
    chances = np.asarray(amounts.chances(listing, seen))
    sums = np.bincount(amounts.choice_of(listing), chances, len(listing.choices))
    options = listing.options
    wrong_choice = (np.abs(sums - 1) > _TOLERANCE) | (
        np.bincount(amounts.choice_of(listing), chances < -_TOLERANCE, len(sums)) > 0
    )
    given_nan = [
        name for name, value in params.items() if not is_traced(value) and math.isnan(value)
    ]
    if (name := checks.first(given_nan)) is not None:
        raise ValueError(f"the parameter {name!r} is nan. Give a number.")
    known = not any(map(is_traced, params.values()))
    undefined = "has no value at these parameters, as 0 / 0 has none. Change them"
    for wrong, column, fault in (
        (known & np.isnan(rates), options.clock, f"its rate {undefined}"),
        (known & np.isnan(levels), options.level, f"its level {undefined}"),
        (known & np.isnan(sums), options.choice, f"its chance {undefined}"),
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
        if (index := checks.first(np.flatnonzero(wrong))) is not None:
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
