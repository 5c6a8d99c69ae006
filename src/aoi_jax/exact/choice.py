"""The one place that picks an exact method for each entry, and evaluates it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks, shs
from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, Host, is_traced, xp
from aoi_jax.exact import channels, gossip, paper, poisson, pools, renewal, symmetric
from aoi_jax.exact import protocols as of_protocols
from aoi_jax.exact.common import LAW, MEANS, Chain, Feed, Formula, Method, chain
from aoi_jax.shs import automatic, builders, law, phase_type, protocols
from aoi_jax.shs.scope import Scope, scope
from aoi_jax.shs.transitions import MAX_CELLS
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.line import Line, as_line, is_preemptive_line
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System, is_loss
from aoi_jax.systems.traced import Traced, restored_shape

SHS = Method(
    "the occupancy SHS", "Yates, arXiv:1803.07993, Theorem 1", (*MEANS, "age_variance", *LAW)
)
FRESH = Method("an always-fresh place", "its definition", (*MEANS, "age_variance", *LAW))
_QUICK_STATES = 1500
_QUICK_UNKNOWNS = 6500
_QUICK_CELLS = 2**21
_QUICK_MODELS = 40


class Unknown(ValueError):
    """No exact method gives the metric."""


class Route(NamedTuple):
    """A method, the flat indices that it serves, and ``(system, points) -> values`` for them."""

    method: Method
    entries: Host
    evaluate: Callable[[Any, Array], Array]


@functools.singledispatch
def routes(system: System, metric: str, entries: Host, *, quick: bool = False) -> list[Route]:
    """How to find a metric at some flat indices. ``quick`` takes only what costs little."""
    raise Unknown(f"there is no exact method for {system!r}.")


@routes.register
def _(system: Protocol, metric: str, entries: Host, *, quick: bool = False) -> list[Route]:
    return [_of_protocol(system, metric, entry, quick) for entry in entries.tolist()]


@routes.register
def _(system: Scheduled, metric: str, entries: Host, *, quick: bool = False) -> list[Route]:
    def values(system: Scheduled, points: Array) -> Array:
        if metric == "cost":
            return channels.exact_cost(system.channel, system.policy) * xp.ones(len(entries))
        return channels.exact_age(system.channel, system.policy)[entries]

    try:
        if metric not in channels.SCHEDULES.metrics:
            raise ValueError(
                f"only the mean age of a channel has a formula, and not its {metric}. Use simulate."
            )
        values(system, np.zeros(0))
    except ValueError as error:
        raise Unknown(str(error)) from None
    return [Route(channels.SCHEDULES, entries, values)]


@routes.register
def _(system: Line | Network, metric: str, entries: Host, *, quick: bool = False) -> list[Route]:
    shift = int(isinstance(system, Line))  # as a network, a line has the source's place in front
    line = as_line(system)
    if line is not None and is_preemptive_line(line) and metric in paper.PAPER.metrics:
        positions = entries + shift
        return [
            Route(
                paper.PAPER,
                entries,
                lambda s, points: paper.values(metric, _rates(s), positions, points),
            )
        ]
    if isinstance(system, Network) and (route := _symmetric(system, metric, entries)):
        return [route]
    counted = line is not None and builders.is_counted(line)
    net = (system.with_rates(np.ones(len(system.rates))) if shift else system).to_network()
    net = Network.tree_unflatten(net.graph, (None, None))  # the numbers come with each evaluation

    found: list[Route] = []
    polled: dict[int, list[int]] = {}
    for entry in entries[::-1].tolist():  # the furthest is the likeliest to be refused
        part = scope(net, entry + shift)
        own = np.array([entry])
        links = chain(net, part)
        options = (family.formula(links) for family in (poisson, renewal, pools) if links)
        formula = next((f for f in options if f and metric in f.method.metrics), None)
        if net.wiring.always_fresh[part.place, part.column] and metric in FRESH.metrics:
            found.append(Route(FRESH, own, functools.partial(_fresh, metric)))
        elif links and formula:
            found.append(
                Route(formula.method, own, functools.partial(_formula, net, formula, links, metric))
            )
        elif gossip.serves(net, part) and metric in gossip.SUBSETS.metrics:
            polled.setdefault(part.column, []).append(entry)
        elif metric == "version_age":
            raise Unknown(
                f"there is no exact version age at {system.entry_name(entry)}: it needs Poisson "
                "sources and exponential poll links. For this system, use simulate(line)."
            )
        else:
            _require_model(system, net, part, entry, metric, counted, quick)
            node = (entry + shift) if counted and entry + shift else None
            found.append(
                Route(SHS, own, functools.partial(_solved, net, entry + shift, node, metric))
            )
        if quick and len(found) > _QUICK_MODELS:
            raise Unknown("it needs many models")
    for column, listed in polled.items():
        places = tuple((entry + shift) // len(net.source_names) for entry in listed)
        try:
            sets = gossip.sets(
                net.graph, column, places, _QUICK_CELLS if quick else gossip.MAX_CELLS
            )
        except ValueError as error:
            raise Unknown(str(error)) from None
        found.append(
            Route(
                gossip.SUBSETS,
                np.array(listed),
                functools.partial(_gossip, net, column, sets, metric),
            )
        )
    return found


def evaluate(system: System, found: list[Route], entries: Host, points: Array) -> Array:
    """The values at the flat indices that ``found`` was made for, in their order."""
    parts = [route.evaluate(system, points) for route in found]
    served = np.concatenate([route.entries for route in found])
    order = np.argsort(served)[np.searchsorted(np.sort(served), entries)]
    return xp.concatenate(parts)[order]


def _of_protocol(protocol: Protocol, metric: str, entry: int, quick: bool) -> Route:
    ordered = metric in MEANS[1:]

    def values(system: Protocol, points: Array) -> Array:
        return of_protocols.value(system, entry, metric, points)[None]

    try:
        if metric == "version_age":
            raise ValueError("a protocol has none")
        if protocol.slotted and metric in LAW and is_traced(protocol):
            raise ValueError("in slots it takes concrete numbers, and has no derivative")
        most = _QUICK_STATES if quick else protocols.MAX_STATES
        protocols.explore(protocol.structure, entry, ordered, most)
    except ValueError as error:
        raise Unknown(
            f"there is no exact {metric.replace('_', ' ')} at {protocol.entry_name(entry)}: "
            f"{error}. For this system, use simulate(line)."
        ) from None
    return Route(SHS, np.array([entry]), values)


def _symmetric(net: Network, metric: str, entries: Host) -> Route | None:
    rates = None if is_traced(net) else symmetric.chain(net)
    if rates is None or metric not in symmetric.SYMMETRIC.metrics:
        return None
    at_source = entries == net.wiring.home[0]

    def values(system: Network, points: Array) -> Array:
        made = float(system.rates[0])
        own = symmetric.value(metric, made, rates, points)
        found = np.repeat(own[None], len(entries), 0)
        if at_source.any():
            first = np.zeros(1, int)
            fresh = made == np.inf
            found[at_source] = 0 if fresh else paper.values(metric, np.array([made]), first, points)
        return found

    return Route(symmetric.SYMMETRIC, entries, values)


def _rates(system: System) -> Array:
    """All NaN if any rate is bad, as it can be under a trace."""
    rates = xp.where(system.has_clock, system.rates, 1)
    valid = checks.is_positive(rates).all() & is_loss(system.losses).all()
    return checks.guarded(rates, valid & checks.is_time(system.chances).all())


def _require_model(
    system: System, net: Network, part: Scope, entry: int, metric: str, counted: bool, quick: bool
) -> None:
    line = as_line(system)
    reason = None
    if counted and line is not None and part.place:
        unknowns = builders.unknowns(line.discipline[: min(part.place, 64)])
        if unknowns > (_QUICK_UNKNOWNS if quick else MAX_CELLS):
            reason = "its SHS is past the size limit"
    elif any(array == "shapes" for array, _ in system.traced):
        reason = automatic.SHAPE_IS_TRACED
    elif (
        not (
            reason := automatic.obstacle(
                net, part, _QUICK_STATES if quick else automatic.MAX_STATES
            )
        )
        and quick
    ):
        try:
            automatic.explore(
                net.graph, part.place * len(net.source_names) + part.column, _QUICK_STATES
            )
        except ValueError as error:
            reason = str(error)
    if reason:
        raise Unknown(
            f"there is no exact {metric.replace('_', ' ')} at {system.entry_name(entry)}: no "
            f"formula fits, and {reason}. For this system, use simulate(line)."
        )


def _fresh(metric: str, system: System, points: Array) -> Array:
    value = 0 * _rates(system)[:1] + (np.inf if metric == "throughput" else 0)
    return value[:, None] + 0 * points[None] if metric in LAW else value


def _formula(
    net: Network, formula: Formula, links: Chain, metric: str, system: System, points: Array
) -> Array:
    def value(numbers: tuple[Array, Array, Array], shapes: Traced, points: jax.Array) -> jax.Array:
        if not shapes:
            return cast(jax.Array, _compiled(formula, metric, links.feed(*numbers), points))
        own = tuple(
            restored_shape(shapes, links.shape_clocks.get(id(shape), -1), shape)
            for shape in formula.shapes
        )
        return _apply(formula._replace(shapes=own), metric, links.feed(*numbers), points)

    chances = system.chances if len(system.chances) else net.chances  # a line has no routes
    numbers = (_rates(system), system.losses, net.wiring.shares(chances))
    shapes = {place: given for place, given in system.traced.items() if place[0] == "shapes"}
    if is_traced(numbers, shapes, points):
        return differentiable(value, numbers, shapes, points)
    feed = links.feed(*numbers)
    loads = feed.total / feed.speeds * formula.queues
    if (index := checks.first(np.flatnonzero(loads >= 1))) is not None:
        raise ValueError(
            f"fcfs {system.clock_name(net.source_count + links.order[index])} is unstable: its "
            f"load is {loads[index]:.4g}, and at 1 or more its queue and the age grow without "
            "bound. Raise its service rate, or lower the arrival rate."
        )
    found = differentiable(value, numbers, shapes, points)
    if not np.isfinite(found).all():
        raise ValueError(
            f"the {metric.replace('_', ' ')} does not exist, or is beyond float64: a clock has too "
            "heavy a tail, or next to nothing leaves the server. Use a lighter tail, or a faster "
            "server."
        )
    return found


def _apply(formula: Formula, metric: str, feed: Feed, points: jax.Array) -> jax.Array:
    valid = jnp.all(feed.total < feed.speeds) | (not formula.queues)
    found = formula.values(feed, *formula.shapes)
    if metric == "violation":
        result = found[metric](points) * checks.where_valid(checks.is_time(points))
    elif metric == "quantile":
        result = phase_type.invert(found["violation"], points, found["age"][None])
    elif metric == "peak_age":
        result = found["delay"] + 1 / found["throughput"]
    else:
        result = found[metric]
    return jnp.asarray(result * checks.where_valid(valid))[None]


_compiled = jax.jit(_apply, static_argnums=(0, 1))


def _gossip(
    net: Network, column: int, sets: gossip.Sets, metric: str, system: System, points: Array
) -> Array:
    found = differentiable(
        functools.partial(gossip.values, net, column, sets, metric),
        _rates(system),
        system.losses,
        points,
    )
    if not is_traced(found) and np.isnan(found).any():
        raise ValueError(law.TOO_STIFF)
    return found


def _solved(
    net: Network, entry: int, node: int | None, metric: str, system: System, points: Array
) -> Array:
    line = as_line(system)
    if node and line is not None:
        model = shs.occupancy(line, node=node - 1)
    else:
        model = automatic.build(net, entry, system)
    return _of_model(model, metric, points)


def _of_model(model: shs.Model, metric: str, points: Array) -> Array:
    if metric in LAW:
        return (shs.violation if metric == "violation" else shs.quantile)(model, points)[None]
    solution = shs.solve(model, 2 if metric == "age_variance" else 1)
    if metric in ("age", "age_variance"):
        return xp.asarray(getattr(solution, metric))[None]
    flow, delay = law.deliveries(model, solution)
    return {"throughput": flow, "delay": delay, "peak_age": delay + 1 / flow}[metric][None]
