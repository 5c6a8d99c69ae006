"""``formula``: a metric as an expression in the system's named numbers."""

import collections
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Name
from aoi_jax.exact.separable import separated
from aoi_jax.exact.symbols import Symbols, library, resolved
from aoi_jax.shs import automatic, protocols
from aoi_jax.shs.exploring import Built
from aoi_jax.shs.model import Model, find_state, table_of
from aoi_jax.shs.rational import MAX_TERMS, Ratio, TooLarge
from aoi_jax.shs.symbolic import Symbolic, exactly
from aoi_jax.shs.transitions import Transitions
from aoi_jax.systems import expressions
from aoi_jax.systems.accept import checked
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.expressions import Expression
from aoi_jax.systems.line import Line, as_line, is_preemptive_line
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System

METRICS = ("age", "peak_age", "age_variance", "throughput", "delay", "mgf", "chance")
MAX_STATES = 300
_OF_DELIVERIES = ("peak_age", "throughput", "delay")
_S = "s"


class _Table(NamedTuple):
    """An SHS with symbols for rates."""

    table: Transitions
    rates: list[Ratio]
    drops: Host | None = None  # as ``Explored`` has them; by default, every change of x_0
    counted: Host | None = None  # as ``Built`` has them
    slotted: bool = False


def formula(
    system: System | Model,
    metric: str = "age",
    *,
    node: Name | None = None,
    source: Name | None = None,
    where: Mapping[str, Any] | None = None,
    state: int | str | None = None,
) -> Any:
    """A metric as a SymPy expression, whose symbols have the names of ``system.params``.

    It solves the equations of Theorem 1 exactly. A number at an end of its range, such as a loss
    of 0, is no symbol, and nor is the shape of a clock. It needs the extra ``formula``.

    Args:
        system: A line, a network or a protocol with exponential or Erlang clocks; or an SHS, whose
            rates are symbols where they have names.
        metric: ``"age"``, ``"peak_age"``, ``"age_variance"``, ``"throughput"``, ``"delay"``, or
            ``"mgf"`` for E[exp(s age)] in the symbol ``s``.
        node: The node, place or monitor; by default the monitor.
        source: The source, on a network that has several.
        where: For some names, a number that fixes it or a name that it is tied to.
        state: With the metric ``"chance"``, the state of an ``shs.Model`` whose stationary chance
            is wanted, by its number or its name.

    Raises:
        ValueError: For a system that is no SHS, or past 300 states or 20,000 terms.

    >>> from aoi_jax import Line
    >>> formula(Line(1.0, [1.0, 0.5]), where={"mu_2": "mu_1"})
    2/mu_1 + 1/arrival_rate
    """
    metric = checks.choice("metric", metric, METRICS)
    system = system if isinstance(system, Model) else checked(system)
    checks.require_concrete(
        system, "formula takes a concrete system. Call it outside jit and grad."
    )
    if (metric == "chance") != (isinstance(system, Model) and state is not None) or (
        state is not None and metric != "chance"
    ):
        raise ValueError(
            "the metric 'chance' and state go together, and need an SHS, as in "
            "formula(shs.occupancy(line), 'chance', state=0)."
        )
    if isinstance(system, Model):
        state = None if state is None else find_state(system, state)
        if node is not None or source is not None:
            raise ValueError("an SHS has one age, its variable 0. Leave node and source out.")
        named = [name for label in _labels(system) for name in expressions.names(label)]
        meanings = resolved(list(dict.fromkeys(named)), where)
        make = functools.partial(_of_model, system)
    else:
        system, meanings = _fixed(system, where)
        entry = system.entry(node, source)
        _require_free(meanings, metric)
        if (known := _known(system, entry, metric, meanings)) is not None:
            return known
        make = functools.partial(_of_system, system, entry, metric)
    _require_free(meanings, metric)
    symbols = Symbols(meanings | ({"": _S} if metric == "mgf" else {}))

    def solve(symbols: Symbols) -> Ratio:
        return _solved(make(symbols), symbols, metric, state)

    try:
        found = symbols.expression(separated(solve, symbols) or solve(symbols))
    except TooLarge:
        raise ValueError(
            f"the formula swells past the size limit of {MAX_TERMS:,} terms, or some seconds of "
            f"work. Its symbols are {', '.join(symbols.free) or 'none'}: fix some or tie them, as "
            "in where={'mu_2': 'mu_1', 'arrival_rate': 1}, or take the number from aoi_jax.exact."
        ) from None
    except ZeroDivisionError:
        raise ValueError(
            f"there is no finite {metric}: an age is never reset. Check the resets, and any rate "
            "that is 0."
        ) from None
    if metric == "mgf" and isinstance(system, Protocol) and system.slotted:
        sympy = library("sympy")  # a slot is exp(s), where an exponential time is 1 / (1 - s)
        return found.xreplace({sympy.Symbol(_S): 1 - sympy.exp(-sympy.Symbol(_S))})
    return found


def _require_free(meanings: dict[str, str | float], metric: str) -> None:
    if metric == "mgf" and _S in meanings.values():
        raise ValueError("mgf is in the symbol s, and so is a parameter. Rename it with where.")


def _fixed(system: System, where: Mapping[str, Any] | None) -> tuple[System, dict[str, Any]]:
    """The system at the numbers that ``where`` fixes, and what each of its names stands for."""
    if system.slotted and not isinstance(system, Protocol):
        raise ValueError("a slotted channel is no SHS, and has no formula. Use slotted.exact_age.")
    meanings = resolved(list(system.params), where)
    given = {name: value for name, value in meanings.items() if not isinstance(value, str)}
    system = system.with_params(given) if given else system
    pinned = system.pinned_names if isinstance(system, Protocol) else set()
    for name, value in system.params.items():
        at_an_end = value in (0, math.inf) or name in pinned
        if at_an_end and meanings[name] != name and isinstance(meanings[name], str):
            raise ValueError(
                f"{name} is {value:g}, which changes what can happen, so it cannot be a symbol. "
                "Give it another value in the system."
            )
        if at_an_end or (name.startswith("shape_") and not isinstance(system, Protocol)):
            meanings[name] = float(value)
    return system, meanings


def _known(system: System, entry: int, metric: str, meanings: dict[str, Any]) -> Any:
    """The closed forms that no finite SHS gives, or none so quickly; or None."""
    sympy = library("sympy")
    line = as_line(system)
    if entry in system.fresh_entries and metric not in _OF_DELIVERIES:
        return sympy.Integer(metric == "mgf")
    if line is None or metric in _OF_DELIVERIES:
        return None
    nodes = entry + isinstance(system, Line)
    rates = [
        sympy.Symbol(meaning) if isinstance(meaning, str) else sympy.Rational(exactly(meaning))
        for meaning in (meanings[name] for name in system.rate_names[: nodes + 1])
    ]
    if is_preemptive_line(line):
        if metric == "mgf":
            return sympy.Mul(*(rate / (rate - sympy.Symbol(_S)) for rate in rates))
        return sympy.Add(*(rate ** -(1 if metric == "age" else 2) for rate in rates))
    is_mm1 = (
        (nodes, line.discipline[0], line.buffer[0]) == (1, "fcfs", None)
        and line.losses[0] == 0
        and set(line.distributions[:2]) == {Exponential()}
    )
    if is_mm1 and metric == "age":
        arrival, service = rates
        if (service - arrival).is_nonpositive:
            raise ValueError("the queue is unstable at these rates. Lower the arrival rate.")
        return 1 / arrival + 1 / service + arrival**2 / (service**2 * (service - arrival))
    return None


def _labels(model: Model) -> list[Expression]:
    """What each rate stands for. Links whose one label has several values keep their numbers."""
    rates: list[float] = np.asarray(model.rates).tolist()
    values: dict[Expression, set[float]] = collections.defaultdict(set)
    for label, rate in zip(model.labels, rates, strict=True):
        values[label].add(rate)
    return [
        label if label and len(values[label]) == 1 else rate
        for label, rate in zip(model.labels, rates, strict=True)
    ]


def _of_model(model: Model, symbols: Symbols) -> _Table:
    checks.count("the number of states", len(model.states), 1, MAX_STATES)
    return _Table(table_of(model), list(map(symbols.value, _labels(model))))


def _of_system(system: System, entry: int, metric: str, symbols: Symbols) -> _Table:
    try:
        if isinstance(system, Protocol):
            built = protocols.explore(system.structure, entry, metric in _OF_DELIVERIES, MAX_STATES)
            clocks, chances = _of_protocol(system, symbols)
            rates = _rates(built, clocks, chances, symbols)
            return _Table(built.table, rates, built.links.drops, built.counted, system.slotted)
        assert isinstance(system, Line | Network)
        net = system.to_network()
        built = automatic.explore(net.graph, entry + isinstance(system, Line), MAX_STATES)
    except ValueError as error:
        reason = str(error).partition("has no model for ")[2] or str(error)
        reason = reason.removesuffix(" For it, use simulate(line).").rstrip(".")
        raise ValueError(
            f"there is no formula: {reason}. Use aoi_jax.exact or simulate for the number."
        ) from None
    clocks = [
        symbols[name] if runs else symbols.number(1)
        for name, runs in zip(system.rate_names, system.has_clock, strict=True)
    ]
    return _Table(built.table, _rates(built, clocks, _chances_of_links(net, symbols), symbols))


def _of_protocol(protocol: Protocol, symbols: Symbols) -> tuple[list[Ratio], list[Ratio]]:
    """The rate of each clock, and each chance. Those of one event are scaled to a sum of 1."""
    values = {place: symbols.value(one) for place, one in protocol.formulas.items()}
    clocks = [values["rates", clock] for clock in range(len(protocol.distributions))]
    chances = []
    for first, stop in itertools.pairwise(protocol.listing.first_chance.tolist()):
        own = [values["chances", index] for index in range(first, stop)]
        chances += [chance / sum(own, symbols.number(0)) for chance in own]
    return clocks, chances


def _chances_of_links(net: Network, symbols: Symbols) -> list[Ratio]:
    """In the order of ``shs.automatic``: lost, passed, those two after a loss, and the route."""
    one = symbols.number(1)
    tails = net.wiring.tail.tolist()

    def named(stem: str, link: int, otherwise: float) -> Ratio:
        name = f"{stem}_{link + 1}"
        return symbols[name] if name in symbols.meanings else symbols.number(otherwise)

    shares = [named("route", link, 1) for link in range(len(tails))]
    columns = []
    for link, burst in enumerate(net.wiring.burst.tolist()):
        lost = again = named("loss", link, 0)
        if burst:
            again = one - one / symbols.number(burst)
            lost = (one - again) * lost / (one - lost)
        beside = (share for share, tail in zip(shares, tails, strict=True) if tail == tails[link])
        route = shares[link] / sum(beside, symbols.number(0))
        columns.append((lost, one - lost, again, one - again, route))
    return [chance for kind in zip(*columns, strict=True) for chance in kind]


def _rates(
    built: Built, clocks: list[Ratio], chances: list[Ratio], symbols: Symbols
) -> list[Ratio]:
    links = built.links
    return [
        math.prod((chances[one] for one in own if one >= 0), start=clocks[clock])
        * symbols.number(phases)
        for clock, phases, own in zip(links.clock, links.phases, links.chances, strict=True)
    ]


def _solved(model: _Table, symbols: Symbols, metric: str, state: Any) -> Ratio:
    system = Symbolic(symbols.field, model.table, model.rates)
    if metric == "chance":
        return system.chance(state)
    share = one = symbols.number(1)
    if model.counted is not None:  # x_0 is 0 in the other states
        share = sum(map(system.chance, np.flatnonzero(model.counted).tolist()), symbols.number(0))
    if metric == "mgf":
        return (system.generating_function(symbols[""]) - one) / share + one
    if metric not in _OF_DELIVERIES:
        age = system.moment(1) / share
        if metric == "age":
            return age
        return system.moment(2) / share - age * (age + symbols.number(model.slotted))
    changes = model.table.changes
    own = changes.variable == 0
    changed = np.stack([changes.link[own], changes.variable[own], changes.origin[own]])
    links, before, after = (changed if model.drops is None else model.drops).tolist()
    if metric == "throughput":
        return system.flow(links)
    return system.at_links(links, after if metric == "delay" else before) / system.flow(links)
