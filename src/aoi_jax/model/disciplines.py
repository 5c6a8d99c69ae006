"""The rule of each queueing discipline. Every simulated path goes through these functions."""

from collections.abc import Callable
from typing import NamedTuple

from aoi_jax._jax.tracing import Array


class Visit(NamedTuple):
    """The times of one update at one node, all counted from its generation."""

    arrival: Array
    start: Array  # when the server is free for it
    done: Array  # when it would complete, if it were served
    next_arrival: Array  # with the tie tolerance added, so that completions come first


class Discipline(NamedTuple):
    """How a node treats an update."""

    waits: bool  # whether an update must let the one in service finish
    is_served: Callable[[Visit], Array]
    places: int | None  # updates that the node can hold; None is unbounded


DISCIPLINES = {
    "preempt": Discipline(False, lambda visit: visit.done <= visit.next_arrival, 1),
    "block": Discipline(True, lambda visit: visit.start <= visit.arrival, 1),
    "replace": Discipline(True, lambda visit: visit.start <= visit.next_arrival, 2),
    "fcfs": Discipline(True, lambda visit: True, None),
}
