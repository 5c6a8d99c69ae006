"""What a line and a network have in common, so that each question is written once for both."""

import abc
from collections.abc import Mapping
from typing import Any, Self, TypeAlias, cast

import numpy as np

from aoi_jax._jax.tracing import Array, Host, is_traced
from aoi_jax.model import checks
from aoi_jax.model.arguments import Name, Number
from aoi_jax.model.distributions import Distribution
from aoi_jax.model.distributions.base import parameter
from aoi_jax.model.traced import Traced, restored, restored_shape

LOSS_RANGE = "at least 0 and below 1: with a loss of 1, nothing ever leaves the node"


Places: TypeAlias = dict[tuple[str, int], Any]


class System(abc.ABC):
    """A ``Line``, a ``Network`` or a ``Protocol``: numbers with names, and clocks with rates."""

    service_rates: Array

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
        known, changes = self.params, {}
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
    def rate_names(self) -> list[str]:
        """The name of each of ``rates``. They come first in ``params``."""
        return list(self.params)[: len(self.rates)]

    def places_of(self, name: str) -> Places:
        """Where a named number is in the system's arrays, and how fast each place moves with it."""
        if name in (names := self.rate_names):
            return {("rates", names.index(name)): 1.0}
        stem, index = name.split("_")[0], int(name.split("_")[1]) - 1
        return {("shapes", self.source_count + index) if stem == "shape" else (stem, index): 1.0}

    @property
    def traced(self) -> Traced:
        """The numbers other than rates that were given as tracers."""
        found: Traced = vars(self).get("_traced", {})
        return found

    @property
    def chances(self) -> Array:
        """The chances among which a random choice picks, such as those of routes."""
        return np.ones(0)

    @property
    def levels(self) -> Array:
        """The ages at which something happens."""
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
        """The chance of loss at each server."""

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


def checked(system: object) -> System:
    """Check a system at an entry point: pytree operations can build one from any numbers."""
    if not isinstance(system, System):
        raise ValueError(
            "line must be a Line(arrival_rate, service_rates), a Network or a Protocol, not "
            f"{system!r}."
        )
    return system.checked()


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
