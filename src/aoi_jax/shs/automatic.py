"""The SHS of a memoryless network, found by following every event from the empty state.

A stored update needs only its rank among the others to decide which is fresher, and only where one
can overtake another. So a state is each clock's phase, and the source and rank of each update. The
ages of one source's updates are the variables.
"""

import functools
import math

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, add_at, xp
from aoi_jax.shs import exploring, moves
from aoi_jax.shs.exploring import Built, Move
from aoi_jax.shs.model import Model
from aoi_jax.shs.moves import Item, NetworkState, Rules
from aoi_jax.shs.scope import Scope, scope
from aoi_jax.shs.transitions import ZERO, Names
from aoi_jax.systems.distributions.base import standard
from aoi_jax.systems.expressions import Expression, product
from aoi_jax.systems.graph import Graph
from aoi_jax.systems.network import Network
from aoi_jax.systems.parts import loss_chances
from aoi_jax.systems.system import System

MAX_STATES = 50_000
SHAPE_IS_TRACED = "a shape is traced, but the phases of an SHS are whole, and have no derivative"


def build(net: Network, entry: int, numbers: System | None = None) -> Model:
    """The model of a flat index of the network's metrics, with the numbers of a like system."""
    system = numbers or net
    if any(array == "shapes" for array, _ in system.traced):
        raise ValueError(f"there is no SHS for this system: {SHAPE_IS_TRACED}.")
    rates = xp.where(net.has_clock, system.rates, 1)
    routes = system.chances if len(system.chances) else net.chances  # a line has none
    chances = _chances(net, system.losses, routes)
    valid = checks.is_positive(rates).all() & checks.is_time(chances + 1e-12).all()
    return explore(net.graph, entry, MAX_STATES).model(rates, chances, valid)


def _chances(net: Network, loss: Array, routes: Array) -> Array:
    """Each kind of chance of ``moves`` for each link, in one array."""
    wiring = net.wiring
    lost, again = loss_chances(loss, wiring.burst)
    routes = routes / add_at(wiring.places, wiring.tail, routes)[wiring.tail]
    return xp.concatenate([lost, 1 - lost, again, 1 - again, routes])


def obstacle(net: Network, part: Scope, most: int = MAX_STATES) -> str | None:
    """Why a part has no model of at most ``most`` states, as far as that shows beforehand."""
    wiring = net.wiring
    count = 1.0
    if wiring.always_fresh[part.place, part.column]:
        return "that place is always fresh, and its age is 0"
    for clock in [*part.sensors[~wiring.fresh[part.sensors]], *(part.links + net.source_count)]:
        own = standard(net.distributions[clock])
        phases = own.erlang_phases if own else None
        if phases is None:
            shape = net.distributions[clock]
            return f"{shape!r} at {net.clock_name(clock)} is neither exponential nor Erlang"
        if clock < net.source_count or wiring.polls[clock - net.source_count]:
            count *= phases
            continue
        link = net.graph.links[clock - net.source_count]
        kinds = int(part.offered[clock - net.source_count].sum())
        room = moves.room(net, part, clock - net.source_count)
        if math.inf in (link.servers, room):
            return f"{net.clock_name(clock)} can hold any number of updates"
        waiting = room + 1 if kinds == 1 else float(kinds) ** min(room, 64)
        if link.rule.per_source:
            waiting = sum(math.perm(min(kinds, 64), held) for held in range(min(kinds, 64) + 1))
        full = math.comb(int(link.servers) + kinds * phases - 1, int(link.servers))
        count = min(
            count
            * (
                math.comb(int(link.servers) + kinds * phases, int(link.servers))
                + full * (waiting - 1)
            ),
            1e300,
        )
    polled = np.unique(wiring.head[part.links][wiring.polls[part.links]])
    count *= 2.0 ** min(
        max(len(polled) - 1, 0) + int(np.count_nonzero(wiring.burst[part.links])), 64
    )
    return (
        f"its SHS would have about {count:.2g} states, past the size limit of {most:,}"
        if count > most
        else None
    )


@functools.lru_cache(maxsize=256)
def explore(static: Graph, entry: int, most: int) -> Built:
    """Count the states, and then list them with their transitions."""
    net = Network.tree_unflatten(static, (None, None))
    part = scope(net, entry)
    if reason := obstacle(net, part, most):
        raise ValueError(
            f"shs.occupancy has no model for {net.entry_name(entry)}: {reason}. For it, use "
            "simulate(line)."
        )
    rules = Rules(net, part)
    growth: dict[NetworkState, tuple[int, ...]] = {}

    def moves_from(state: NetworkState) -> list[Move[NetworkState]]:
        """Events that are alike become one move, and those that change nothing become none."""
        filled = rules.labelled(state)
        growth[state] = ages = rules.ages(filled)
        phases: dict[tuple[NetworkState, int, tuple[int, ...], moves.Chances], int] = {}
        for clock, chances, after in rules.events(filled):
            target, origins = rules.canonical(after)
            if target != state or origins != ages:
                key = (target, clock, origins, chances)
                phases[key] = phases.get(key, 0) + rules.phases[clock]
        size = len(static.links)
        return [
            Move(target, clock, count, origins, tuple(kind * size + link for kind, link in chances))
            for (target, clock, origins, chances), count in phases.items()
        ]

    too_many = (
        f"the SHS of {net.entry_name(entry)} is past the size limit of {most:,} states, because "
        "its updates can be in so many orders. For it, use simulate(line)."
    )
    found = exploring.explore(rules.empty, moves_from, most, too_many)
    factors = found.phases * np.append(_chances(net, net.losses, net.chances), 1)[
        found.chances
    ].prod(1)
    names = Names(
        states=tuple(
            _state_name(rules, state, number) for number, state in enumerate(found.states)
        ),
        rates=tuple(
            _rate_name(net, *pair)
            for pair in zip(found.clock.tolist(), factors.tolist(), strict=True)
        ),
    )
    grows = (np.array([growth[state] for state in found.states]) != ZERO).astype(np.int8)
    return Built.of(grows, found, names)


def _rate_name(net: Network, clock: int, factor: float) -> Expression:
    link = clock - net.source_count
    return product([f"mu_{link + 1}" if link >= 0 else f"lambda_{clock + 1}", factor])


def _state_name(rules: Rules, state: NetworkState, number: int) -> str:
    """Its number, and the sources of the updates that each server holds."""

    def content(items: tuple[Item, ...]) -> str:
        return "+".join(str(rules.net.source_names[item.column]) for item in items) or "-"

    held = "|".join(content(served + waiting) for served, waiting in state.links)
    return f"{number} ({held})" if held else str(number)
