"""A node: a function from a stream of arrivals to a stream of departures.

The fate of an update can depend on the next arrival, so a node releases it in that one's slot. The end
marker pushes the last update out, and then passes through.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from aoi_jax.disciplines import DISCIPLINES, Discipline, Visit
from aoi_jax.engine.layout import switch
from aoi_jax.engine.stream import SERIAL, Stream, is_end, is_start, mask, thin
from aoi_jax.tracing import Array


class NodeState(NamedTuple):
    """What a node remembers between one run of slots and the next."""

    departed: Array  # (fields, paths): the last slot that it sent on
    start: Array  # when the server is free for the last arrival, from that update's stamp


def idle(markers: Array) -> NodeState:
    """The state at time zero, from start markers."""
    return NodeState(markers, jnp.full_like(markers[..., 0, :], -jnp.inf))


def hop(
    disciplines: tuple[str, ...],
    node: Array,
    state: NodeState,
    arrivals: Stream,
    clocks: Array,
    erased: Array,
    tolerance: Array | None,
) -> tuple[NodeState, Stream]:
    """Pass a stream through a node, on all paths at once.

    Args:
        disciplines: The discipline of every node.
        node: The index of this one.
        state: Its state.
        arrivals: The stream that reaches it.
        clocks: (slots, paths): the service time of the update in each slot but the last.
        erased: (slots, paths): whether that update is lost as it leaves.
        tolerance: (paths,): the relative gap below which times tie, or None if none can.

    Returns:
        The new state, and the departures in the form of ``arrivals``.
    """

    def serve(name: str) -> tuple[Array, Array, Array]:
        one_path = functools.partial(_serve, DISCIPLINES[name])
        paths = jax.vmap(one_path, in_axes=(0, Stream(2, 1), 1, 0), out_axes=(0, 1, 1))
        return paths(state.start, arrivals, clocks, tolerance)

    start, done, served = switch(disciplines, node, serve)
    stamp = arrivals.stamp[:-1]
    delivered = served & ~erased & ~is_start(arrivals.delay[:-1])
    leaves = (mask(delivered, done.dtype) & arrivals.new) | mask(is_end(stamp), done.dtype)
    held = jnp.concatenate([stamp[:, None], done[:, None], arrivals.slots[:-1, SERIAL:]], axis=1)
    departures = thin(state.departed, held, leaves)
    return NodeState(departures.slots[-1], start), departures


def _serve(
    discipline: Discipline, start: Array, arrivals: Stream, clocks: Array, tolerance: Array | None
) -> tuple[Array, Array, Array]:
    """One path: the last start, and for each slot the completion time and whether it counts."""
    arrival, following = arrivals.delay[:-1], arrivals.delay[1:]
    gap = arrivals.stamp[1:] - arrivals.stamp[:-1]
    next_arrival = gap + following
    slack = None
    if tolerance is not None:
        rounding = 16 * jnp.finfo(gap.dtype).eps * jnp.abs(arrivals.stamp[:-1])
        slack = tolerance * jnp.where(is_end(arrivals.stamp[1:]), 0, next_arrival) + rounding

    def visit(start: Array, arrival: Array, clock: Array, successor: Array, slack: Array) -> Visit:
        return Visit(arrival, start, start + clock, successor + (0 if slack is None else slack))

    def step(start: Array, slot: tuple[Array, ...]) -> tuple[Array, Array]:
        arrival, clock, gap, following, new, slack = slot
        start = _snap(start, gap + following, slack)
        this = visit(start, arrival, clock, gap + following, slack)
        free = jnp.where(discipline.is_served(this), this.done, start) - gap
        return jnp.where(new, jnp.maximum(_snap(free, following, slack), following), start), start

    starts = arrival
    if discipline.waits:
        slots = (arrival, clocks, gap, following, arrivals.new != 0, slack)
        start, starts = jax.lax.scan(step, start, slots)
    visits = visit(starts, arrival, clocks, next_arrival, slack)
    return start, visits.done, jnp.broadcast_to(discipline.is_served(visits), clocks.shape)


def _snap(time: Array, other: Array, slack: Array | None) -> Array:
    """Make a tie exact, so that rounding cannot build up over a long busy period."""
    return time if slack is None else jnp.where(jnp.abs(time - other) <= slack, other, time)
