"""Lists the states of an SHS and its transitions, by following every move from a first state."""

import collections
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.shs.model import Model
from aoi_jax.shs.transitions import Changes, Names, Transitions

S = TypeVar("S", bound=Hashable)
_BY_BREADTH = 2000  # states, which are then numbered in the order that a reader expects


class Move(NamedTuple, Generic[S]):
    """One transition out of a state. Its rate is a clock's, times its phases and some chances."""

    target: S
    clock: int
    phases: int
    origins: tuple[int, ...]  # for each variable, the one whose value it takes, or ZERO
    chances: tuple[int, ...]  # indices into the system's chances
    drops: tuple[tuple[int, int], ...] = ()  # x_0's origin before and after each time that it falls


class Explored(NamedTuple, Generic[S]):
    """The states, and a column for each field of the transitions."""

    states: list[S]
    source: Host
    target: Host
    changes: Changes
    clock: Host
    phases: Host
    chances: Host  # (links, factors); -1 stands for no factor
    drops: Host  # (3, ·): a link that lowers x_0, and the variables of its peak and its delay


class Built(NamedTuple):
    """An SHS without its numbers."""

    table: Transitions
    links: Explored[Any]
    counted: Host | None = None  # (states,): whose time the age is averaged over, unless all

    @classmethod
    def of(cls, growth: Host, found: Explored[Any], names: Names) -> "Built":
        """From the growth (states, variables) of what was found. The states are not kept."""
        table = Transitions(growth, found.source, found.target, found.changes, names)
        return cls(table, found._replace(states=[]))

    def model(self, rates: Array, chances: Array, valid: Array | np.bool) -> Model:
        """The model at some rates of clocks and chances. It holds NaN unless ``valid``."""
        links = self.links
        factors = xp.append(xp.maximum(chances, 0), 1)[links.chances].prod(1)
        of_links = rates[links.clock] * links.phases * factors
        return Model.tree_unflatten(self.table, (checks.guarded(of_links, valid),))


def explore(
    first: S, moves: Callable[[S], Iterable[Move[S]]], most: int, too_many: str
) -> Explored[S]:
    """Follow the moves. Past ``most`` states, raise ValueError with the message ``too_many``."""
    states = [first]
    number = {first: 0}
    pending = collections.deque([0])
    links: list[tuple[int, Move[S]]] = []
    while pending:
        # Going deep finds new states far sooner, and so shows at once that a model is too large.
        source = pending.pop() if len(states) > _BY_BREADTH else pending.popleft()
        for move in moves(states[source]):
            if move.target not in number:
                number[move.target] = len(states)
                pending.append(len(states))
                states.append(move.target)
            links.append((source, move))
        if len(states) > most:
            raise ValueError(too_many)
    rows = [(source, number[move.target], move.clock, move.phases) for source, move in links]
    sources, targets, clocks, phases = np.array(rows, np.int32).T
    origins = np.array([move.origins for _, move in links], np.int32)
    link, variable = np.nonzero(origins != np.arange(origins.shape[1]))
    changes = Changes(*(a.astype(np.int32) for a in (link, variable, origins[link, variable])))
    chances = _padded([move.chances for _, move in links])
    drops = [(link, *drop) for link, (_, move) in enumerate(links) for drop in move.drops]
    return Explored(
        states,
        sources,
        targets,
        changes,
        clocks,
        phases,
        chances,
        np.array(drops, int).reshape(-1, 3).T,
    )


def _padded(rows: Sequence[Sequence[int]]) -> Host:
    table = np.full((len(rows), max(map(len, rows))), -1)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table
