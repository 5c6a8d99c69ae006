"""The paper's line, one node at a time. This is the model; the other files only make it fast.

The source generates updates, which cross the nodes in turn. ``serve`` is what a node does with one
arrival on one path. ``cross`` puts it on all paths with ``jax.vmap``, and scans it over a block of
clocks that were drawn beforehand. What one node sends on is what the next one gets, and the age
after a node is read from that stream, in ``sawtooth.py``.

On the paper's line every node preempts. Its rule, in ``systems/disciplines.py``, is that an update
is served if it is done before the next one arrives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoi_jax._jax import scans
from aoi_jax._jax.records import choose
from aoi_jax._jax.tracing import row
from aoi_jax.engines.tandem.stream import Update
from aoi_jax.systems.disciplines import Discipline, Visit


class Node(NamedTuple):
    """What a node remembers of one path."""

    sent: Update  # the last update that left it
    # These two are None on a line that has no use for them.
    free: Any  # when the server can start on the update that it holds, from that one's stamp
    served: Any  # whether the update before that one completed its service


class Clock(NamedTuple):
    """What chance has in store for one update at one node."""

    draw: Array  # its service time, over the node's mean
    erased: Array | None  # whether it is lost as it leaves; None where none is


def serve(
    rule: Discipline,
    node: Node,
    held: Update,
    arrival: Update,
    service_time: Array,
    erased: Array,
    tie: Array | None,
) -> Node:
    """An update arrives, which settles the fate of the one that the node has ``held``.

    Times count from the stamp of the held update. Two that are within ``tie`` are the same.
    """
    gap = arrival.stamp - held.stamp
    next_arrival = gap + arrival.delay
    start = _snapped(node.free, next_arrival, tie) if rule.waits else held.delay
    done = start + service_time

    assert rule.is_served, "a discipline without this rule goes to the event engine"
    visit = Visit(held.delay, start, done, next_arrival if tie is None else next_arrival + tie)
    served = jnp.asarray(rule.is_served(visit))
    sent = choose(served & ~erased, held._replace(delay=done), node.sent)

    if not rule.waits:
        return Node(sent, arrival.delay, served)
    free = _snapped(jnp.where(served, done, start) - gap, arrival.delay, tie)
    return Node(sent, scans.larger(free, arrival.delay), served)


class Passage(NamedTuple):
    """A stream on its way through one node, on all paths."""

    rule: Discipline
    arrivals: Update  # (1 + cells, paths)
    clocks: Clock  # (cells, paths): of the update in each cell but the last
    mean: Array  # (paths,): the mean service time
    tolerance: Array | None  # (paths,): the relative gap below which times tie, if any can

    def step(self, nodes: Node, cell: Array) -> Node:
        """The node of every path takes one cell."""
        held = row(self.arrivals, cell)
        arrival = row(self.arrivals, cell + 1)
        return jax.vmap(self._on_one_path)(
            nodes, held, arrival, row(self.clocks, cell), self.mean, self.tolerance
        )

    def _on_one_path(
        self,
        node: Node,
        held: Update,
        arrival: Update,
        clock: Clock,
        mean: Array,
        tolerance: Array | None,
    ) -> Node:
        """``serve``, if the cell brings an update. Of the markers, only the last goes on."""
        tie = None
        if tolerance is not None:
            rounding = 16 * np.finfo(held.stamp.dtype).eps * jnp.abs(held.stamp)
            tie = tolerance * (arrival.stamp - held.stamp + arrival.delay) + rounding
        erased = held.is_start if clock.erased is None else held.is_start | clock.erased
        after = serve(self.rule, node, held, arrival, clock.draw * mean, erased, tie)
        after = Node._make(
            None if old is None else new for old, new in zip(node, after, strict=True)
        )
        node = choose(arrival.differs(held), after, node)
        return node._replace(sent=choose(held.is_end, held, node.sent))


def cross(passage: Passage, nodes: Node) -> Node:
    """The nodes (paths,) before the first cell and after each: (1 + cells, paths)."""
    return scans.states(
        passage.step,
        nodes,
        len(passage.clocks.draw),
        in_place=not passage.rule.waits,
        over=nodes._replace(sent=passage.arrivals),
    )


def _snapped(time: Array, other: Array, tie: Array | None) -> Array:
    """Make a tie exact, so that rounding cannot build up over a long busy period."""
    return time if tie is None else jnp.where(jnp.abs(time - other) <= tie, other, time)
