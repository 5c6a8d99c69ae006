"""Who may send together: the channel's limit on senders, and its conflicts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.systems.channels.channel import Channel

MAX_GROUPS = 1024
_MOST_STEPS = 200_000  # of the search for groups


def adjacency(channel: Channel) -> Host:
    """(sources, sources): which pairs cannot both send. A source cannot send twice."""
    found = np.eye(channel.sources, dtype=bool)
    for one, other in channel.conflicts:
        found[one, other] = found[other, one] = True
    return found


def groups(channel: Channel, maximal: bool = True) -> Host | None:
    """(groups, sources): the sets that may send together, or None if there are too many.

    To a ``maximal`` set no source can be added.
    """
    return _groups(adjacency(channel).tobytes(), channel.sources, channel.senders, maximal)


@functools.lru_cache(maxsize=8)
def _groups(packed: bytes, sources: int, most: int, maximal: bool) -> Host | None:
    blocks = np.frombuffer(packed, bool).reshape(sources, sources)
    found = []
    pending: list[tuple[int, ...]] = [()]
    for steps, group in enumerate(pending):
        free = np.flatnonzero(~blocks[list(group)].any(0) & (len(group) < most))
        pending += [(*group, source) for source in free.tolist() if source > max(group, default=-1)]
        if not (maximal and free.size):
            found.append(np.isin(np.arange(sources), group))
        if len(found) > MAX_GROUPS or max(steps, len(pending)) > _MOST_STEPS:
            return None
    return np.array(found)


def most_senders(channel: Channel) -> int:
    """How many can get through in one slot, or a bound on that."""
    listed = groups(channel) if channel.conflicts else None
    return channel.senders if listed is None else int(listed.sum(1).max())


def greedily(channel: Channel, scores: jax.Array) -> jax.Array:
    """The senders that take the largest score, then the largest that still may send, and so on."""
    if channel.senders == 1:
        return jnp.argmax(scores)
    source = np.arange(channel.sources)
    blocks = adjacency(channel) if channel.conflicts else None

    def take(_: object, masks: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        sends, free = masks
        best = jnp.argmax(jnp.where(free, scores, -jnp.inf))
        taken = source == best
        return sends | (taken & free), free & ~(
            taken if blocks is None else jnp.asarray(blocks)[best]
        )

    masks = (jnp.zeros(channel.sources, bool), jnp.ones(channel.sources, bool))
    turns = most_senders(channel)
    if turns > 4:
        return jnp.asarray(jax.lax.fori_loop(0, turns, take, masks)[0])
    for turn in range(turns):
        masks = take(turn, masks)
    return masks[0]


def heaviest(channel: Channel, weights: jax.Array) -> jax.Array:
    """The senders with the largest sum of weights. Among very many groups it is found greedily."""
    listed = groups(channel) if channel.conflicts else None
    if listed is None:
        return greedily(channel, weights)
    return jnp.asarray(listed)[jnp.argmax((listed * weights[None]).sum(1))]
