"""Throughput and delay of the paper's line, in O(n^2) time and O(n) memory.

An update (the leader) and its successor (the follower) walk down the line from positions 1 and 0.
Position 0 is the source. The leader is lost when the follower reaches it. A follower that is itself
preempted is replaced in the same place by one with a fresh memoryless clock, which changes nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class _Front(NamedTuple):
    """The pairs that have made the same number of moves, by the leader's node."""

    walking: Array  # (2, nodes): the chance of each pair, and its elapsed time times that chance
    left: Array  # (2, nodes): the same, summed over the leaders that have left each node


@jax.jit
def throughput_and_delay(rates: Array) -> tuple[Array, Array]:
    """Both, for each node, from the rates of the source and of the nodes."""
    nodes = len(rates) - 1
    speeds = rates / rates[0]
    leader = jnp.arange(1, nodes + 1)
    # Moves come in rounds, so that a backward pass stores O(sqrt(n)) fronts.
    length = math.isqrt(2 * nodes) + 1
    moves = jnp.arange(1, length * length + 1).reshape(length, length)
    behind = jnp.pad(speeds[::-1], (length * length, nodes), constant_values=1)

    def move(front: _Front, total: Array) -> tuple[_Front, None]:
        # The follower is at `total - leader`.
        follower = jax.lax.dynamic_slice(behind, (length * length + nodes + 1 - total,), (nodes,))
        wait = 1 / (follower + speeds[1:])
        chance, elapsed = front.walking
        pairs = jnp.stack([chance, elapsed + chance * wait])
        ahead = pairs * (speeds[1:] * wait)[None]
        closer = pairs * jnp.where(total + 1 < 2 * leader, follower * wait, 0)[None]
        return _Front(closer + jnp.pad(ahead[:, :-1], ((0, 0), (1, 0))), front.left + ahead), None

    def round_of_moves(front: _Front, totals: Array) -> tuple[_Front, None]:
        return jax.lax.scan(move, front, totals)

    empty = jnp.zeros((2, nodes))
    start = _Front(empty.at[0, 0].set(1), empty)
    chance, elapsed = jax.lax.scan(jax.checkpoint(round_of_moves), start, moves)[0].left
    return rates[0] * chance, elapsed / chance / rates[0]
