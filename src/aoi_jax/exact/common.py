"""What an exact method is, and the view of a network that the formulas for one queue need."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.shs.scope import Scope
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.distributions.base import Standard, standard
from aoi_jax.systems.network import Network
from aoi_jax.systems.parts import Link

MEANS = ("age", "peak_age", "throughput", "delay")
LAW = ("violation", "quantile")
Values = dict[str, Any]  # by metric; under "violation", the tail as a function of the age


@dataclasses.dataclass(frozen=True)
class Method:
    """How an exact answer is found.

    Attributes:
        name: The method.
        source: Where it was published.
        metrics: The metrics that it gives.

    >>> from aoi_jax import Line, exact
    >>> exact.method(Line(0.5, [1.0], discipline="fcfs")).name
    'M/M/1 FCFS'
    """

    name: str
    source: str
    metrics: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.name} ({self.source})"


class Feed(NamedTuple):
    """The rates that reach one queue, and its own."""

    own: jax.Array  # the updates of our source that will survive the link's loss
    total: jax.Array
    speeds: jax.Array  # the service rate of each link


class Formula(NamedTuple):
    """A method with its formulas, as a function of a ``Feed`` and of the clocks' shapes."""

    method: Method
    values: Callable[..., Values]
    shapes: tuple[Any, ...] = ()
    queues: bool = False  # whether the links' loads must be below 1


class Chain(NamedTuple):
    """Sources at one place, and then links in series. Nothing else affects the last place."""

    links: tuple[Link, ...]
    service: tuple[Standard, ...]
    arrivals: Standard | None  # the shape of a lone source whose updates all take the chain
    poisson: bool
    alone: bool  # whether all updates are our source's, and none is lost
    sensors: Host  # (2, clocks): marks those of our source, and all that feed the chain
    order: Host  # the indices of the links
    shape_clocks: dict[int, int]  # from the ``id`` of each shape above to its clock

    def feed(self, rates: Array, losses: Array, shares: Array) -> Feed:
        """The rates that reach the chain. The last two arrays have an entry for each link."""
        own, total = self.sensors @ rates * shares[self.order].prod()
        speeds = rates[len(rates) - len(losses) + self.order]
        return Feed(own * (1 - losses[self.order]).prod(), total, speeds)


def chain(net: Network, part: Scope) -> Chain | None:
    """The part as a chain, if it is one."""
    wiring = net.wiring
    order = []
    place = part.place
    for _ in part.links:
        into = part.links[wiring.head[part.links] == place]
        if len(into) != 1:
            return None
        order.append(int(into[0]))
        place = int(wiring.tail[order[-1]])
    order.reverse()
    sensors = part.sensors
    links = tuple(net.graph.links[index] for index in order)
    shapes = [
        standard(net.distributions[clock])
        for clock in (*sensors, *(net.source_count + i for i in order))
    ]
    known = [copy.copy(shape) for shape in shapes if shape]
    if any(link.burst or link.buffer is not None for link in links):
        return None
    if len(set(order)) < len(order) or len(known) < len(shapes) or wiring.polls[order].any():
        return None
    if (
        (wiring.home[sensors] != place).any()
        or wiring.fresh[sensors].any()
        or (wiring.share[order[1:]] < 1).any()
    ):
        return None
    share = np.prod(wiring.share[order])
    ours = wiring.column[sensors] == part.column
    marks = np.zeros((2, len(net.distributions)))
    marks[0, sensors] = ours
    marks[1, sensors] = 1
    alone = bool(ours.all()) and not any(link.loss for link in links)
    return Chain(
        links,
        tuple(known[len(sensors) :]),
        known[0] if len(sensors) == 1 and alone and share == 1 else None,
        all(shape == Exponential() for shape in known[: len(sensors)]),
        alone,
        marks,
        np.array(order, int),
        dict(zip(map(id, known), [*sensors, *(net.source_count + i for i in order)], strict=True)),
    )
