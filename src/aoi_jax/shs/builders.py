"""The paper's two models of a line."""

import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Host, is_traced, xp
from aoi_jax.arguments import Name
from aoi_jax.shs import automatic, protocols
from aoi_jax.shs.model import Model
from aoi_jax.shs.transitions import ZERO, Changes, Names, Transitions, require_size
from aoi_jax.systems.accept import checked as checked_system
from aoi_jax.systems.disciplines import DISCIPLINES
from aoi_jax.systems.expressions import Expression, product
from aoi_jax.systems.line import Line, checked, is_memoryless, is_preemptive_line, is_valid
from aoi_jax.systems.network import Network
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.systems.system import System

_KEPT = 1  # the outcomes of a completion that may be erased; 0 is any other link
_LOST = 2


class _Occupancy(NamedTuple):
    table: Transitions
    position: Host  # for each link, the place of its rate in the line's rates
    outcome: Host


def fake_updates(line: Line, *, node: int = -1) -> Model:
    """The paper's Table II: one state, in which every node always serves a copy of its last update.

    x_0 is the age at the output of ``node``, and x_(i+1) the age at the output of node i, with the
    nodes counted from 1. x_1 is the age of the source's last update.

    Args:
        line: The paper's line.
        node: The index of the node that the monitor follows.

    Raises:
        ValueError: For any other line.

    >>> fake_updates(Line(1.0, [1.0, 0.5]))
    <Model: 1 states, 3 variables, 3 links>
    """
    line = checked(line)
    if not is_preemptive_line(line):
        raise ValueError(
            "shs.fake_updates covers only the paper's line: exponential clocks, preempt nodes and "
            "no loss. For this line, use shs.solve(shs.occupancy(line)) if it is memoryless, and "
            "else use simulate(line)."
        )
    nodes = checks.node_index(node, line.nodes) + 1
    rates = checks.guarded(line.rates[: nodes + 1], is_valid(line))
    return Model.tree_unflatten(_table_two(nodes), (rates,))


def occupancy(line: System, *, node: Name | None = -1, source: Name | None = None) -> Model:
    """The paper's Table I, for any memoryless line or network whose rooms are bounded.

    Erlang clocks count as memoryless, through their phases. x_0 is the monitor's age. On a line of
    exponential preempt, block and replace nodes, a state counts the updates at each node, with the
    first node as its lowest digit; x_i is the age of the update in service at node i, and later
    variables belong to the waiting places.

    Args:
        line: The line or the network.
        node: The index of a line's node, or the name of a network's place; by default the monitor.
        source: The name of the source, on a network that has several.

    Raises:
        ValueError: For another clock or an unbounded room upstream, or too many states.

    >>> occupancy(Line(1.0, [0.5, 0.25]))
    <Model: 4 states, 3 variables, 8 links>
    """
    system = checked_system(line)
    return _occupancy(system, system.entry(node, source))


@functools.singledispatch
def _occupancy(system: System, entry: int) -> Model:
    raise ValueError(
        "an SHS is in continuous time, and a channel is in slots. Use exact.age or simulate."
    )


_occupancy.register(Network, automatic.build)


@_occupancy.register
def _(protocol: Protocol, entry: int) -> Model:
    return protocols.as_model(protocol, entry)


@_occupancy.register
def _(line: Line, entry: int) -> Model:
    nodes = entry + 1
    if not is_counted(line):
        return automatic.build(line.to_network(), nodes)
    lossy = np.ones(nodes, bool) if is_traced(line.loss) else line.loss[:nodes] > 0
    table, position, outcome = _table_one(line.discipline[:nodes], tuple(lossy.tolist()))
    loss = xp.concatenate([xp.zeros(1), line.loss])
    shares = xp.stack([xp.ones_like(loss), 1 - loss, loss])
    rates = (line.rates[None] * shares)[outcome, position]
    return Model.tree_unflatten(table, (checks.guarded(rates, is_valid(line)),))


def is_counted(line: Line) -> bool:
    """Whether a count of the updates at each node is all that a state needs."""
    kinds = [DISCIPLINES[name] for name in set(line.discipline)]
    plain = all(kind.room == (kind.discards == "waiting") for kind in kinds)
    return plain and is_memoryless(line) and not any(size is not None for size in line.buffer)


def unknowns(disciplines: tuple[str, ...]) -> int:
    """How many entries of v the occupancy model has that are not always zero."""
    places = [int(DISCIPLINES[name].room) + 1 for name in disciplines]
    return math.prod(count + 1 for count in places) * (2 + sum(places)) // 2


def _rate_name(position: int, outcome: int = 0) -> Expression:
    loss = f"loss_{position}"
    shares: list[Expression] = [1.0, ("-", 1.0, loss), loss]
    return product([f"mu_{position}" if position else "lambda", shares[outcome]])


@functools.lru_cache(maxsize=8)
def _table_two(nodes: int) -> Transitions:
    link = np.arange(nodes + 1, dtype=np.int32)
    changes = Changes(link, (link + 1) % (nodes + 1), np.where(link == 0, ZERO, link))
    names = Names(rates=tuple(map(_rate_name, range(nodes + 1))))
    return Transitions(np.ones((1, nodes + 1), np.int8), link * 0, link * 0, changes, names)


@functools.lru_cache(maxsize=8)
def _table_one(disciplines: tuple[str, ...], lossy: tuple[bool, ...]) -> _Occupancy:
    nodes = len(disciplines)
    places = np.array([DISCIPLINES[name].room + 1 for name in disciplines], np.int32)
    states = math.prod((places[:64] + 1).tolist())
    links = 1 + sum(
        (1 + loses) * p / (p + 1) for loses, p in zip(lossy, places.tolist(), strict=True)
    )
    remedy = "Use shs.fake_updates or exact for the paper's line, and simulate for any other."
    what = f"the occupancy model of {nodes} nodes"
    require_size(int(states * links), int(1 + places.sum()), what, remedy)

    digit = np.cumprod(np.append(1, places[:-1] + 1)).astype(np.int32)
    counts = (np.arange(states)[:, None] // digit % (places + 1)).astype(np.int8)
    waiting = nodes + np.cumsum(places == 2)  # the variable of each replace node's waiting place

    def relevant(counts: Host) -> Host:
        return np.hstack(
            [np.ones((len(counts), 1), bool), counts >= 1, counts[:, places == 2] == 2]
        )

    def event(position: int, outcome: int) -> tuple[Host, ...]:
        """All links on which an update leaves ``position``, with the origin of each variable."""
        source = np.flatnonzero(counts[:, position - 1]) if position else np.arange(states)
        after = counts[source]
        origin = np.tile(np.arange(1 + places.sum(), dtype=np.int8), (len(source), 1))
        if position:
            after[:, position - 1] -= 1
            if places[position - 1] == 2:
                origin[:, position] = waiting[position - 1]
        update = position or ZERO
        if outcome != _LOST and position == nodes:
            origin[:, 0] = update
        elif outcome != _LOST:
            served = (after[:, position] == 0) | (not DISCIPLINES[disciplines[position]].waits)
            origin[served, position + 1] = update
            if places[position] == 2:
                origin[~served, waiting[position]] = update
            after[:, position] = np.minimum(after[:, position] + 1, places[position])
        origin[~relevant(after)] = ZERO
        return source, after @ digit, np.full((len(source), 2), (position, outcome)), origin

    events = [event(0, 0)]
    for index, loses in enumerate(lossy):
        events += [event(index + 1, outcome) for outcome in ((_KEPT, _LOST) if loses else (0,))]
    columns = [np.concatenate(column) for column in zip(*events, strict=True)]
    order = np.lexsort((columns[1], columns[0]))  # the paper's order: by source, then by target
    source, target, kind, origin = (column[order] for column in columns)
    link, variable = np.nonzero(origin != np.arange(origin.shape[1]))
    changes = Changes(*(a.astype(np.int32) for a in (link, variable, origin[link, variable])))
    labels = [_rate_name(position, outcome) for position, outcome in np.ndindex(nodes + 1, 3)]
    names = Names(rates=tuple(map(labels.__getitem__, (kind @ [3, 1]).tolist())))
    ends = (source.astype(np.int32), target.astype(np.int32))
    return _Occupancy(Transitions(relevant(counts).astype(np.int8), *ends, changes, names), *kind.T)
