"""The SHS of a memoryless network, found by following every event from the empty state.

A stored update needs only its rank among the others to decide which is fresher, and only where one
can overtake another. So a state is each clock's phase, and the source and rank of each update. The
ages of one source's updates are the variables.
"""

import collections
import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, xp
from aoi_jax.model import checks
from aoi_jax.model.distributions.base import standard
from aoi_jax.model.graph import Graph
from aoi_jax.model.network import Network
from aoi_jax.model.parts import loss_chances
from aoi_jax.model.system import System
from aoi_jax.shs import moves
from aoi_jax.shs.model import Model
from aoi_jax.shs.moves import Item, Rules, State
from aoi_jax.shs.scope import Scope, scope
from aoi_jax.shs.table import ZERO, Changes, Names, Table

MAX_STATES = 50_000
_BY_BREADTH = 2000  # states, which are then numbered in the order that a reader expects
SHAPE_IS_TRACED = "a shape is traced, but the phases of an SHS are whole, and have no derivative"


class Built(NamedTuple):
    """A table. The rate of each of its links is a clock's, times its phases and some chances."""

    table: Table
    clock: Host
    phases: Host
    chances: Host  # (links, factors): indices into ``_chances``


def build(net: Network, entry: int, numbers: System | None = None) -> Model:
    """The model of a flat index of the network's metrics, with the numbers of a like system."""
    system = numbers or net
    if any(array == "shapes" for array, _ in system.traced):
        raise ValueError(f"there is no SHS for this system: {SHAPE_IS_TRACED}.")
    table, clock, phases, factors = explore(net.graph, entry, MAX_STATES)
    rates = xp.where(net.has_clock, system.rates, 1)
    chances = _chances(net, system.losses, (system if isinstance(system, Network) else net).chances)
    valid = checks.is_positive(rates).all() & checks.is_time(chances + 1e-12).all()
    of_links = rates[clock] * phases * xp.maximum(chances, 0)[factors].prod(1)
    return Model.tree_unflatten(table, (checks.guarded(of_links, valid),))


def _chances(net: Network, loss: Array, routes: Array) -> Array:
    """Each kind of chance of ``moves`` for each link, in one array that ends with 1."""
    wiring = net.wiring
    lost, again = loss_chances(loss, wiring.burst)
    routes = routes / add_at(wiring.places, wiring.tail, routes)[wiring.tail]
    return xp.concatenate([lost, 1 - lost, again, 1 - again, routes, xp.ones(1)])


def obstacle(net: Network, part: Scope, most: int = MAX_STATES) -> str | None:
    """Why a part has no model of at most ``most`` states, as far as that shows beforehand."""
    wiring, count = net.wiring, 1.0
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
        link, kinds = (
            net.graph.links[clock - net.source_count],
            int(part.offered[clock - net.source_count].sum()),
        )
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
    states, index = [rules.empty], {rules.empty: 0}
    links: dict[tuple[int, int, int, tuple[int, ...], moves.Chances], int] = {}
    growth, pending = {}, collections.deque([0])
    while pending:
        # Going deep finds new states far sooner, and so shows at once that a model is too large.
        source = pending.pop() if len(states) > _BY_BREADTH else pending.popleft()
        state = states[source]
        filled = rules.labelled(state)
        growth[source] = rules.ages(filled)
        for clock, chances, after in rules.events(filled):
            target, origins = rules.canonical(after)
            if target not in index:
                index[target] = len(states)
                pending.append(len(states))
                states.append(target)
            if target != state or origins != growth[source]:
                key = (source, index[target], clock, origins, chances)
                links[key] = links.get(key, 0) + rules.phases[clock]
        if len(states) > most:
            raise ValueError(
                f"the SHS of {net.entry_name(entry)} is past the size limit of {most:,} states, "
                "because its updates can be in so many orders. For it, use simulate(line)."
            )

    source, target, clock = np.array([key[:3] for key in links], np.int32).T
    origin = np.array([key[3] for key in links], np.int32)
    link, variable = np.nonzero(origin != np.arange(origin.shape[1]))
    changes = Changes(*(a.astype(np.int32) for a in (link, variable, origin[link, variable])))
    phases, count = np.array(list(links.values())), len(static.links)
    factor_of = np.full((len(links), max(len(key[4]) for key in links)), -1)
    for indices, key in zip(factor_of, links, strict=True):
        indices[: len(key[4])] = [kind * count + link for kind, link in key[4]]
    factors = phases * _chances(net, net.losses, net.chances)[factor_of].prod(1)
    rates = tuple(
        _rate_name(net, *pair) for pair in zip(clock.tolist(), factors.tolist(), strict=True)
    )
    names = Names(
        tuple(_state_name(rules, state, n) for n, state in enumerate(states)), None, rates
    )
    return Built(
        Table(
            (np.array([growth[q] for q in range(len(states))]) != ZERO).astype(np.int8),
            source,
            target,
            changes,
            names,
        ),
        clock,
        phases,
        factor_of,
    )


def _rate_name(net: Network, clock: int, factor: float) -> str:
    return net.clock_name(clock).replace(" -> ", ">").partition(" ")[2] + f" * {factor:.6g}" * (
        factor != 1
    )


def _state_name(rules: Rules, state: State, number: int) -> str:
    """Its number, and the sources of the updates that each server holds."""

    def content(items: tuple[Item, ...]) -> str:
        return "+".join(str(rules.net.source_names[item.column]) for item in items) or "-"

    held = "|".join(content(served + waiting) for served, waiting in state.links)
    return f"{number} ({held})" if held else str(number)
