"""Which clock ends first: a tournament, so that a change costs the log of their number.

A key is a time with the clock's index in its lowest bits. Times are never negative, so keys sort as
whole numbers do. The table ``agenda`` holds a few finalists, and then each earlier round in turn,
down to the clocks themselves. The final is played once after each event, and its winner is kept in
the table ``winner``.
"""

from typing import NamedTuple

import jax.numpy as jnp

from aoi_jax._jax.memory import LONGEST_RUN, Memory, MemoryTable
from aoi_jax._jax.records import Int
from aoi_jax._jax.tracing import Array, loop

_PLAYERS = 4  # of a match: half the rounds of a binary tree, for little more work in each
_MOST_FINALISTS = LONGEST_RUN  # an event sets about two clocks, so a wide final beats a round


class _Bracket(NamedTuple):
    finalists: int
    rounds: int  # before the final

    @classmethod
    def of(cls, clocks: int) -> "_Bracket":
        finalists = 1 << (clocks - 1).bit_length()
        rounds = 0
        while finalists > _MOST_FINALISTS:
            finalists = finalists // _PLAYERS
            rounds = rounds + 1
        return cls(finalists, rounds)

    @property
    def leaves(self) -> int:
        return int(self.finalists * _PLAYERS**self.rounds)

    @property
    def first_leaf(self) -> int:
        return (self.leaves - self.finalists) // (_PLAYERS - 1)


def leaves(clocks: int) -> int:
    """The places in a tournament of so many clocks."""
    return _Bracket.of(clocks).leaves


def build(due: Array) -> dict[str, Array]:
    """The tables for clocks that end at the times ``due``."""
    bracket = _Bracket.of(len(due))
    size = bracket.leaves
    keys = _key(jnp.pad(due, (0, size - len(due)), constant_values=jnp.inf), jnp.arange(size), size)

    def play(_: Array, tree: Array) -> Array:
        return jnp.concatenate([tree[bracket.finalists :].reshape(-1, _PLAYERS).min(1), keys])

    unplayed: Array = jnp.pad(keys, (bracket.first_leaf, 0))
    return {"agenda": loop(0, bracket.rounds, play, unplayed), "winner": keys.min(keepdims=True)}


def shifted(keys: Array, clocks: int, shift: Array) -> Array:
    """Either table, with its times counted from a whole number ``shift``."""
    size = leaves(clocks)
    return _key(jnp.maximum(_time(keys, size) - shift, 0), keys & (size - 1), size)


class Agenda:
    """The tournament, while a step changes it."""

    def __init__(self, memory: Memory, clocks: int) -> None:
        self._tree: MemoryTable[Array] = memory.table("agenda")
        self._winner: MemoryTable[Array] = memory.table("winner")
        self._bracket = _Bracket.of(clocks)

    @property
    def next_time(self) -> Array:
        """When the earliest clock ends, to within the bits that its index takes."""
        return _time(self._winner[0], self._bracket.leaves)

    def earliest(self, slack: Array | None) -> Array:
        """The clock that ends first. Of those within ``slack`` of it, the one listed first."""
        finalists, rounds = self._bracket
        size = self._bracket.leaves
        if slack is None:
            return self._winner[0] & (size - 1)
        bound = _key(self.next_time + slack, size - 1, size) + size

        def first_within(keys: Array) -> Array:
            found = jnp.asarray(len(keys) - 1)
            for place in reversed(range(len(keys) - 1)):
                found = jnp.where(keys[place] <= bound, place, found)
            return found

        node = first_within(self._tree.run(0, finalists))
        for _ in range(rounds):
            first = finalists + _PLAYERS * node
            node = first + first_within(self._tree.run(first, _PLAYERS))
        return node - self._bracket.first_leaf

    def set(self, clock: Array, due: Array) -> None:
        """Let a clock end at ``due``, which is inf for one that is idle."""
        finalists = self._bracket.finalists
        node = clock + self._bracket.first_leaf
        self._tree[node] = _key(due, clock, self._bracket.leaves)
        for _ in range(self._bracket.rounds):
            node = (node - finalists) >> 2  # the match of four that it plays in
            self._tree[node] = self._tree.least(finalists + _PLAYERS * node, _PLAYERS)

    def play_final(self) -> None:
        """Find the earliest clock, once an event has set all of its own."""
        self._winner[0] = self._tree.least(0, self._bracket.finalists)


def _key(time: Array, clock: Int, size: int) -> Array:
    return (time.view(jnp.int64) & -size) | clock


def _time(key: Array, size: int) -> Array:
    return (key & -size).view(jnp.float64)
