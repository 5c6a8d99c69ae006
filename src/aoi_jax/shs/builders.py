"""The paper's two models of a line."""

import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, is_traced, namespace
from aoi_jax.model import checks
from aoi_jax.model.disciplines import DISCIPLINES
from aoi_jax.model.line import Line, all_rates, checked, is_finite_state, is_valid, require_papers
from aoi_jax.shs.model import Model, guarded
from aoi_jax.shs.table import ZERO, Changes, Names, Table, require_size

_KEPT, _LOST = 1, 2  # the outcomes of a completion that may be erased; 0 is any other link


class _Occupancy(NamedTuple):
    table: Table
    position: Array  # for each link, the place of its rate in all_rates
    outcome: Array


def fake_updates(line: Line, *, node: int = -1) -> Model:
    """The paper's Table II: one state, in which every node always serves a copy of its last update.

    x_0 is the age at the output of ``node``, and x_(i+1) the age at the output of node i, with the
    nodes counted from 1. x_1 is the age of the source's last update.
    """
    line = require_papers(line, "shs.fake_updates")
    nodes = checks.node_index(node, line.nodes) + 1
    rates = guarded(all_rates(line)[: nodes + 1], is_valid(line))
    return Model.tree_unflatten(_table_two(nodes), (rates,))


def occupancy(line: Line, *, node: int = -1) -> Model:
    """The paper's Table I, for any memoryless line of preempt, block and replace nodes, with loss.

    A state counts the updates at each node, with the first node as its lowest digit. x_0 is the age
    at the output of ``node``, x_i that of the update in service at node i, and later variables
    belong to the waiting places of the replace nodes.
    """
    line = checked(line)
    if not is_finite_state(line):
        raise ValueError(
            "shs.occupancy covers exponential clocks with preempt, block or replace nodes. "
            "For this line, use simulate(line)."
        )
    nodes = checks.node_index(node, line.nodes) + 1
    lossy = np.ones(nodes, bool) if is_traced(line.loss) else line.loss[:nodes] > 0
    table, position, outcome = _table_one(line.discipline[:nodes], tuple(lossy.tolist()))
    xp = namespace(line)
    loss = xp.concatenate([xp.zeros(1), line.loss])
    # A traced loss may be 0, and its link must still have a positive rate.
    shares = xp.stack([xp.ones_like(loss), 1 - loss, loss + 1e-20 * is_traced(line.loss)])
    rates = (all_rates(line)[None] * shares)[outcome, position]
    return Model.tree_unflatten(table, (guarded(rates, is_valid(line)),))


def unknowns(disciplines: tuple[str, ...]) -> int:
    """How many entries of v the occupancy model has that are not always zero."""
    places = [DISCIPLINES[name].places or 0 for name in disciplines]
    return math.prod(count + 1 for count in places) * (2 + sum(places)) // 2


def _rate_name(position: int, outcome: int = 0) -> str:
    name = f"mu_{position}" if position else "lambda"
    return name + ("", f" (1 - loss_{position})", f" loss_{position}")[outcome]


@functools.lru_cache(maxsize=8)
def _table_two(nodes: int) -> Table:
    link = np.arange(nodes + 1, dtype=np.int32)
    changes = Changes(link, (link + 1) % (nodes + 1), np.where(link == 0, ZERO, link))
    names = Names(rates=tuple(map(_rate_name, range(nodes + 1))))
    return Table(np.ones((1, nodes + 1), np.int8), link * 0, link * 0, changes, names)


@functools.lru_cache(maxsize=8)
def _table_one(disciplines: tuple[str, ...], lossy: tuple[bool, ...]) -> _Occupancy:
    nodes = len(disciplines)
    places = np.array([DISCIPLINES[name].places for name in disciplines], np.int32)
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

    def relevant(counts: Array) -> Array:
        return np.hstack(
            [np.ones((len(counts), 1), bool), counts >= 1, counts[:, places == 2] == 2]
        )

    def event(position: int, outcome: int) -> tuple[Array, ...]:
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
    labels = np.array([[_rate_name(p, o) for o in range(3)] for p in range(nodes + 1)], object)
    names = Names(rates=tuple(labels[kind[:, 0], kind[:, 1]]))
    ends = (source.astype(np.int32), target.astype(np.int32))
    return _Occupancy(Table(relevant(counts).astype(np.int8), *ends, changes, names), *kind.T)
