"""The line network: a source, then nodes in series, then the monitor."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, is_traced, joined, xp
from aoi_jax.arguments import Name, Number, Values
from aoi_jax.systems import disciplines
from aoi_jax.systems.distributions import Distribution, Exponential, check_distribution
from aoi_jax.systems.distributions.base import parameter, with_parameter
from aoi_jax.systems.network import Link, Network, Source
from aoi_jax.systems.system import LOSS_RANGE, System, changed, each, is_loss, never_delivered
from aoi_jax.systems.traced import Traced, restored_shape, stand_in_shape

MAX_NODES = 1_000_000
_EXPONENTIAL = Exponential()
_OF_NODES = ("service", "discipline", "loss", "buffer")  # arguments with one value a node


class _Static(NamedTuple):
    """What a trace keeps concrete."""

    arrivals: Distribution
    service: tuple[Distribution, ...]
    discipline: tuple[str, ...]
    loss: bytes | None  # None when the loss was given as a tracer, and is a leaf
    buffer: tuple[int | None, ...] = ()  # empty if no node has one


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Line(System):
    """A source and the nodes that its updates cross. An immutable pytree of its rates.

    Args:
        arrival_rate: Updates generated per unit time.
        service_rates: One over the mean service time, for each node from the source on.
        arrivals: The shape of the time between updates.
        service: The shape of the service time: one, or one for each node.
        discipline: ``preempt``, ``block``, ``replace`` or ``fcfs``: one, or one for each node.
        loss: The chance that an update is erased as it leaves: one, or one for each node.
        buffer: The waiting places of ``fcfs``: one for all such nodes, or one or None for each
            node. An update that finds them taken is dropped.

    Raises:
        ValueError: For a rate that is not positive, an unknown name, or a list of the wrong length.

    >>> Line(1.0, [1.0, 0.5], discipline=["preempt", "block"])
    Line(1.0, [1.0, 0.5], discipline=['preempt', 'block'])
    """

    arrival_rate: Array
    service_rates: Array
    arrivals: Distribution
    service: tuple[Distribution, ...]
    discipline: tuple[str, ...]
    loss: Array
    _static: _Static

    rates_are_params = True
    arguments = ("arrivals", "service_rates", *_OF_NODES)
    server_word = "node"

    def __init__(
        self,
        arrival_rate: Number,
        service_rates: Values,
        *,
        arrivals: Distribution = _EXPONENTIAL,
        service: Distribution | Sequence[Distribution] = _EXPONENTIAL,
        discipline: str | Sequence[str] = "preempt",
        loss: Values = 0.0,
        buffer: int | Sequence[int | None] | None = None,
    ) -> None:
        rates = _checked_rates(arrival_rate, service_rates)
        nodes = len(rates[1])
        check_distribution("arrivals", arrivals)
        shapes = _entries("service", service, nodes)
        for shape in {id(shape): shape for shape in shapes}.values():
            check_distribution("service", shape)
        given = _entries("discipline", discipline, nodes)
        known = {str(name): name for name in given}
        known = {text: disciplines.named(name) for text, name in known.items()}
        names = tuple(known[str(name)] for name in given)
        loss = checks.vector("loss", loss)
        checks.require("loss", loss, is_loss, LOSS_RANGE)
        loss = checks.per_node("loss", loss, nodes)
        traced: Traced = {}
        shapes, names = (entries * (nodes // len(entries)) for entries in (shapes, names))
        if any(is_traced(parameter(shape)) for shape in _entries("service", service, nodes)):
            shapes = tuple(stand_in_shape(traced, *pair) for pair in enumerate(shapes, 1))
        static = _Static(
            stand_in_shape(traced, 0, arrivals),
            shapes,
            names,
            None if is_traced(loss) else (loss + 0.0).tobytes(),  # adding 0 turns -0 into 0
            _checked_buffers(buffer, names),
        )
        self._assign(static, *rates, loss, traced)

    def _assign(
        self, static: _Static, arrival_rate: Array, rates: Array, loss: Array, traced: Traced
    ) -> None:
        vars(self).update(zip(static._fields[:3], static, strict=False))
        vars(self).update(_static=static, _traced=traced)
        vars(self).update(
            arrival_rate=arrival_rate,
            service_rates=rates,
            loss=loss if static.loss is None else np.frombuffer(static.loss),
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], _Static]:
        """The pytree protocol."""
        loss = self.loss if self._static.loss is None else None
        return (self.arrival_rate, self.service_rates, loss, super().traced), self._static

    @classmethod
    def tree_unflatten(cls, static: _Static, leaves: tuple[Any, ...]) -> "Line":
        """The pytree protocol. Leaves may be gradients or batches, so they are not checked."""
        line = object.__new__(cls)
        line._assign(static, *leaves)
        return line

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.discipline)

    def replace(self, **changes: Any) -> "Line":
        """A copy with some arguments of the constructor changed."""
        arrivals, *service = self._given_shapes()
        present = {
            "arrival_rate": self.arrival_rate,
            "service_rates": self.service_rates,
            "arrivals": arrivals,
            "service": service,
            "discipline": self.discipline,
            "loss": self.loss,
            "buffer": self._static.buffer or None,
        }
        arguments: dict[str, Any] = present | changes
        return Line(**arguments)

    def with_arguments(self, changes: Mapping[tuple[str, int], Any]) -> "Line":
        whole = {name: value for (name, node), value in changes.items() if not node}
        for (name, node), value in changes.items():
            if node:
                most = self.nodes if name in _OF_NODES else 0
                checks.count(f"the node of {name}_{node}", node, 1, most)
                given = whole.get(name, getattr(self, name))
                whole[name] = (
                    list(given) if isinstance(given, list | tuple) else [given] * self.nodes
                )
                whole[name][node - 1] = value
        if "service_rates" in whole:  # there may be another number of nodes
            present = {name: getattr(self, name) for name in _OF_NODES}
            whole = {name: own[0] for name, own in present.items() if len(set(own)) == 1} | whole
        return self.replace(**whole)

    def _given_shapes(self) -> list[Distribution]:
        traced = super().traced
        return [restored_shape(traced, *pair) for pair in enumerate(self.distributions)]

    @property
    def buffer(self) -> tuple[int | None, ...]:
        """The waiting places of each ``fcfs`` node, or None where they are unbounded."""
        return self._static.buffer or (None,) * self.nodes

    @property
    def params(self) -> dict[str, Number]:
        """``arrival_rate``, and each node's ``mu_i``, ``loss_i`` and any ``shape_i``, from 1."""
        return {"arrival_rate": each(xp.reshape(self.arrival_rate, 1))[0]} | self._server_params()

    def _with_params(self, changes: dict[str, Array]) -> "Line":
        service = [
            with_parameter(shape, changes[name]) if (name := f"shape_{node}") in changes else shape
            for node, shape in enumerate(self._given_shapes()[1:], 1)
        ]
        return self.replace(
            arrival_rate=changes.get("arrival_rate", self.arrival_rate),
            service_rates=changed("mu", self.service_rates, changes),
            loss=changed("loss", self.loss, changes),
            service=service,
        )

    @property
    def traced(self) -> Traced:
        lost = enumerate(self.loss) if self._static.loss is None else ()
        return super().traced | {("loss", node): loss for node, loss in lost}

    def to_network(self) -> Network:
        """The same system as a network, with the places ``"source"`` and ``"1"`` to ``"n"``."""
        places = ["source", *map(str, range(1, self.nodes + 1))]
        arrivals, *service = self._given_shapes()
        fields = (places, places[1:], self.service_rates, self.discipline, service, self.loss)
        links = [
            dataclasses.replace(Link(*link), buffer=buffer)
            for buffer, *link in zip(self.buffer, *fields, strict=False)
        ]
        return Network([Source("source", self.arrival_rate, arrivals=arrivals)], links)

    @property
    def rates(self) -> Array:
        """The arrival rate, then the service rates: the paper's mu_0 ... mu_n."""
        return joined(xp.reshape(self.arrival_rate, 1), self.service_rates)

    def with_rates(self, rates: Array) -> "Line":
        """The same line with other ``rates``, which are not checked here."""
        (_, _, *others), static = self.tree_flatten()
        return Line.tree_unflatten(static, (rates[0], rates[1:], *others))

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        return (self.arrivals, *self.service)

    @property
    def losses(self) -> Array:
        return self.loss

    @property
    def metric_shape(self) -> tuple[int, ...]:
        return (self.nodes,)

    def checked(self) -> "Line":
        (arrival_rate, service_rates, *others), static = self.tree_flatten()
        return Line.tree_unflatten(static, (*_checked_rates(arrival_rate, service_rates), *others))

    def clock_name(self, position: int) -> str:
        return f"node {position}" if position else "source"

    def entry(self, node: Name | None, source: Name | None = None) -> int:
        if source is not None:
            raise ValueError("source is for a Network, and a line has only one. Leave it out.")
        return checks.node_index(-1 if node is None else node, self.nodes)

    def entry_labels(self, entry: int) -> dict[str, object]:
        return {"node": entry + 1}

    def entry_name(self, entry: int) -> str:
        return f"node {entry + 1}"

    @property
    def monitored_entries(self) -> Host:
        return np.array([self.nodes - 1])

    @property
    def arrival_index(self) -> int:
        return 0

    def delivered_to(self, entry: int) -> str:
        return f"left {self.entry_name(entry)}"

    def silence(self, entry: int) -> str:
        return never_delivered(f"leaves {self.entry_name(entry)}")

    def rate_over_pace(self, position: int) -> tuple[str, str]:
        return f"service_rates[{position - 1}]", "arrival_rate"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Line) or self._static != other._static:
            return False
        return all(map(np.array_equal, jax.tree.leaves(self), jax.tree.leaves(other)))

    def __hash__(self) -> int:
        return hash(self._static)

    def __repr__(self) -> str:
        parts = [_show(self.arrival_rate), _show(self.service_rates)]
        if self.arrivals != _EXPONENTIAL:
            parts.append(f"arrivals={self.arrivals!r}")
        loss = [self.loss] if self._static.loss is None else self.loss.tolist()
        for name, values, default in (
            ("service", self.service, _EXPONENTIAL),
            ("discipline", self.discipline, "preempt"),
            ("loss", loss, 0.0),
            ("buffer", self.buffer, None),
        ):
            if is_traced(values) or np.ndim(np.asarray(values[0])) or set(values) != {default}:
                same = len(values) == 1 or len(set(values)) == 1
                parts.append(f"{name}={_show(values[0] if same else list(values))}")
        return f"Line({', '.join(parts)})"


def checked(line: object) -> Line:
    """Check a line, for a function that takes no network."""
    if not isinstance(line, Line):
        raise ValueError(f"line must be a Line(arrival_rate, service_rates), not {line!r}.")
    return line.checked()


def as_line(system: System) -> Line | None:
    """The line that a system is, if its links form one in their order."""
    if not isinstance(system, Network):
        return system if isinstance(system, Line) else None
    if not (system.is_chain and system.source_count == 1):
        return None
    links = system._static.links
    static = _Static(
        system.distributions[0],
        system.distributions[1:],
        tuple(link.discipline for link in links),
        None if is_traced(losses := system.losses) else np.asarray(losses).tobytes(),
        _checked_buffers([link.buffer for link in links], [link.discipline for link in links]),
    )
    shapes = {place: value for place, value in system.traced.items() if place[0] == "shapes"}
    leaves = (system.arrival_rates[0], system.service_rates, losses, shapes)
    return Line.tree_unflatten(static, leaves)


def is_valid(line: Line) -> Array:
    """Whether the numbers of a line are in range. It can be false only under a trace."""
    valid: Any = checks.is_positive(line.rates).all() & is_loss(line.loss).all()
    return cast(Array, valid)


def is_lossy(line: Line) -> bool:
    """Whether any node may erase updates."""
    return line._static.loss is None or bool(line.loss.any())


def is_memoryless(line: Line) -> bool:
    """Whether every clock is exponential."""
    return line.arrivals == _EXPONENTIAL and line.service.count(_EXPONENTIAL) == line.nodes


def is_preemptive_line(line: Line) -> bool:
    """Whether this is the paper's line: memoryless, preemptive and without loss."""
    preemptive = line.discipline.count("preempt") == line.nodes
    return preemptive and is_memoryless(line) and not is_lossy(line)


def _checked_rates(arrival_rate: Number, service_rates: Values) -> tuple[Array, Array]:
    rates = checks.vector("service_rates", service_rates)
    checks.count("the length of service_rates", rates.size, 1, MAX_NODES)
    checks.require("service_rates", rates, checks.is_positive, "positive and finite")
    return checks.positive_number("arrival_rate", arrival_rate), rates


def _checked_buffers(buffer: object, names: Sequence[str]) -> tuple[int | None, ...]:
    given = _entries("buffer", buffer, len(names))
    if all(entry is None for entry in given):
        return ()
    if len(given) < len(names):
        queues = [disciplines.rule(name).room == np.inf for name in names]
        given = tuple(given[0] if queue or not any(queues) else None for queue in queues)
    found = []
    for node, pair in enumerate(zip(given, names, strict=True), 1):
        with checks.at(f"node {node}"):
            found.append(disciplines.checked_buffer(*pair))
    return tuple(found) * any(entry is not None for entry in found)


def _entries(name: str, value: object, nodes: int) -> tuple[Any, ...]:
    values = tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)
    if len(values) not in (1, nodes):
        raise ValueError(checks.wrong_count(name, len(values), nodes))
    return values


def _show(value: object) -> str:
    if hasattr(value, "tolist") and not is_traced(value):
        value = value.tolist()
    if isinstance(value, list) and len(value) > 8:
        return f"[{', '.join(map(repr, value[:3]))}, ... {len(value)} in all]"
    return repr(value)
