"""What every system can say of itself, so that each question is written once for all of them."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, cast

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, is_traced
from aoi_jax.arguments import Name, Number
from aoi_jax.systems.distributions import Distribution, Exponential
from aoi_jax.systems.distributions.base import parameter, standard
from aoi_jax.systems.traced import Traced, restored, restored_shape

LOSS_RANGE = "at least 0 and below 1: with a loss of 1, nothing ever leaves the node"


Places: TypeAlias = dict[tuple[str, int], Any]


class Monitors(NamedTuple):
    """Several entries whose metrics an objective adds up."""

    places: list[tuple[Name | None, Name | None]]  # the node and the source of each
    weights: Host  # unless others are given
    word: str  # what each of them is


class System(abc.ABC):
    """A ``Line``, a ``Network``, a ``Protocol``, or a slotted channel under its policy.

    It has numbers with names, clocks with rates, and *entries*: where there is an age.
    """

    service_rates: Array
    rates_are_params: ClassVar[bool] = False  # whether each rate is a named number of its own
    arguments: ClassVar[tuple[str, ...]] = ()  # those that ``with_arguments`` takes
    own_metrics: ClassVar[tuple[str, ...]] = ()  # that only this kind of system has
    headline: ClassVar[str] = "age"  # the metric that a question is about, unless it names one
    server_word: ClassVar[str] = "link"

    @property
    @abc.abstractmethod
    def params(self) -> dict[str, Number]:
        """Every number of the system, by its name."""

    def with_params(self, params: Mapping[str, Number]) -> Self:
        """A copy in which some of ``params`` have other values. These may be traced.

        Raises:
            ValueError: For an unknown name, or a value out of range.
        """
        if not isinstance(params, Mapping):
            raise ValueError(f"params must be a dict from names to numbers, not {params!r}.")
        known = self.params
        changes = {}
        for name, value in params.items():
            if name not in known:
                raise checks.unknown("parameter", name, list(known))
            changes[name] = checks.scalar(name, value)
        with checks.at(", ".join(list(changes)[:3]) + ", ..." * (len(changes) > 3)):
            return self._with_params(changes)

    @abc.abstractmethod
    def _with_params(self, changes: dict[str, Array]) -> Self:
        """``with_params``, once the names are checked."""

    @property
    def slotted(self) -> bool:
        """Whether time and ages are whole numbers."""
        return False

    def event_sums(self, what: str, given: Mapping[Any, Any] | None) -> list[tuple[Host, Any]]:
        """From a dict by an event's name or a tuple of names: each key's mask, and its value."""
        if not isinstance(given := {} if given is None else given, Mapping):
            raise ValueError(
                f"{what} must be a dict by event, as in {{'send': 0.4}}, not {given!r}."
            )
        found = []
        for key, value in given.items():
            names = key if isinstance(key, tuple | frozenset) else (key,)
            for name in (name for name in names if name not in self.event_names):
                raise checks.unknown(f"event in {what}", name, list(self.event_names))
            found.append((np.array([1.0 * (name in names) for name in self.event_names]), value))
        return found

    def with_arguments(self, changes: Mapping[tuple[str, int], Any]) -> Self:
        """A copy with other ``arguments``, each for the part with its number, or at 0 for all."""
        return self

    @property
    def rate_names(self) -> list[str]:
        """The name of each of ``rates``. They come first in ``params``."""
        return list(self.params)[: len(self.rates)]

    def places_of(self, name: str) -> Places:
        """Where a named number is in the system's arrays, and how fast each place moves with it."""
        if name in (names := self.rate_names):
            return {("rates", names.index(name)): 1.0}
        stem = name.split("_")[0]
        index = int(name.split("_")[1]) - 1
        return {("shapes", self.source_count + index) if stem == "shape" else (stem, index): 1.0}

    def range_of(self, name: str) -> tuple[float, float]:
        """The values that a named number can take."""
        for array, index in self.places_of(name):
            if array == "shapes":
                return (standard(self.distributions[index]) or Exponential).bounds
            if array in ("loss", "chances"):
                return 0.0, 1.0
        return 0.0, np.inf

    @property
    def traced(self) -> Traced:
        """The numbers other than rates that were given as tracers."""
        found: Traced = vars(self).get("_traced", {})
        return found

    @property
    def traced_places(self) -> tuple[tuple[str, int], ...]:
        """Where they are in the system's arrays."""
        return tuple(self.traced)

    @property
    def chances(self) -> Array:
        """The chances among which a random choice picks, such as those of routes."""
        return np.ones(0)

    @property
    def levels(self) -> Array:
        """The ages at which something happens."""
        return np.zeros(0)

    @property
    def weights(self) -> Array:
        """The weight of each entry in the system's own cost, if it has one."""
        return np.zeros(0)

    @property
    def shapes(self) -> Array:
        """The parameter of each of ``distributions``, or 1 where there is none."""
        known = {shape: parameter(shape) or 1.0 for shape in set(self.distributions)}
        values = np.array([known[shape] for shape in self.distributions])
        return restored(self.traced, "shapes", values)

    def _server_params(self) -> dict[str, Number]:
        """The names that lines and networks share."""
        shapes = {
            index: restored_shape(self.traced, self.source_count + index, shape)
            for index, shape in enumerate(self.distributions[self.source_count :])
            if parameter(shape) is not None
        }
        own = {f"shape_{index + 1}": parameter(shape) for index, shape in shapes.items()}
        return (
            numbered("mu", self.service_rates)
            | numbered("loss", self.losses)
            | cast(dict[str, Number], own)
        )

    @property
    @abc.abstractmethod
    def rates(self) -> Array:
        """The arrival rates, then the service rates, in one array."""

    @abc.abstractmethod
    def with_rates(self, rates: Array) -> Self:
        """The same system with other ``rates``, which are not checked here."""

    @property
    @abc.abstractmethod
    def distributions(self) -> tuple[Distribution, ...]:
        """The shape of the clock of each of ``rates``."""

    @property
    @abc.abstractmethod
    def losses(self) -> Array:
        """The chance of loss at each server, or of any other failure."""

    @property
    @abc.abstractmethod
    def metric_shape(self) -> tuple[int, ...]:
        """The shape of a metric."""

    @abc.abstractmethod
    def checked(self) -> Self:
        """The system with its rates checked."""

    @abc.abstractmethod
    def clock_name(self, position: int) -> str:
        """What to call the owner of one of ``rates``."""

    @abc.abstractmethod
    def entry(self, node: Name | None, source: Name | None = None) -> int:
        """The flat index, in a metric, of a node or a place and a source."""

    @abc.abstractmethod
    def entry_labels(self, entry: int) -> dict[str, object]:
        """The cells that name a flat index in a table, under their headings."""

    @abc.abstractmethod
    def entry_name(self, entry: int) -> str:
        """A flat index in words."""

    @property
    def source_count(self) -> int:
        """How many of ``rates`` are arrival rates."""
        return 1

    @property
    def has_clock(self) -> Host:
        """Which of ``rates`` belong to a clock. An always-fresh source has none."""
        return np.ones(len(self.distributions), bool)

    @property
    def reached_entries(self) -> Host:
        """The flat indices at which a metric has a value."""
        return np.arange(np.prod(self.metric_shape))

    @property
    def fresh_entries(self) -> Host:
        """The flat indices at which the age is always zero."""
        return np.zeros(0, int)

    @property
    def monitored_entries(self) -> Host:
        """The flat indices that a summary shows, and that a verdict is about."""
        return self.reached_entries

    def entries_at(self, node: Name | None, source: Name | None) -> Host:
        """The flat indices at a node and of a source, in the shape of an answer. None is any."""
        if node is None and source is None:
            return np.arange(np.prod(self.metric_shape)).reshape(self.metric_shape)
        return np.array(self.entry(node, source))

    def monitors_at(self, node: Name | None, source: Name | None) -> Monitors | None:
        """The entries that an objective weighs, unless the node and the source name just one."""
        return None

    @property
    def source_names(self) -> tuple[Name, ...]:
        """The names of the sources, if a metric tells them apart."""
        return ()

    @property
    def event_names(self) -> Sequence[str]:
        """The kinds of event that a run counts."""
        return ()

    @property
    def arrival_index(self) -> int | slice:
        """Where the arrival rate is in ``rates``, or the arrival rates are."""
        return slice(self.source_count)

    @abc.abstractmethod
    def delivered_to(self, entry: int) -> str:
        """What the updates that lower an entry's age did, in words: "reached place m"."""

    @abc.abstractmethod
    def silence(self, entry: int) -> str:
        """The error message for an entry whose age is never lowered."""

    def rate_over_pace(self, position: int) -> tuple[str, str]:
        """What to call one of ``rates``, and the rate that sets the unit of time."""
        return f"the rate of {self.clock_name(position)}", "the sources' total rate"

    def require_versions(self) -> None:
        """Refuse the version age, unless the system has one."""
        if not self.has_clock.all():
            raise ValueError(
                "the version age counts the updates that a source has made, and an always-fresh "
                "source makes none. Give it the rate at which its versions change."
            )


def never_delivered(what: str) -> str:
    """``System.silence`` of a line or a network."""
    return (
        f"nothing ever {what}, or too little to simulate (about one update in a million or less), "
        "so its age has no finite estimate. Its updates are preempted or lost: raise the service "
        "rate, lower the arrival rate or the loss, or use block."
    )


def each(values: Array) -> list[Any]:
    """The entries of a vector, as floats unless they are traced."""
    return list(values) if is_traced(values) else list(np.asarray(values).tolist())


def numbered(stem: str, values: Array) -> dict[str, Number]:
    """``{"mu_1": ..., "mu_2": ...}``."""
    return {f"{stem}_{number}": value for number, value in enumerate(each(values), 1)}


def changed(stem: str, values: Array, changes: Mapping[str, Array]) -> list[Any]:
    """The counterpart of ``numbered``: the values, with those that ``changes`` names replaced."""
    return [changes.get(name, value) for name, value in numbered(stem, values).items()]


def is_loss(loss: Array) -> Array:
    """Elementwise: a chance of loss that lets some updates through."""
    return (loss >= 0) & (loss < 1)
