"""What one slot does to the ages. An array has the source first, and may have paths after it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.derivatives import require_constant
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.arguments import Key
from aoi_jax.systems.channels.channel import Channel, checked

_NO_DERIVATIVE = (
    "One slot has no derivative by the channel's chances: an outcome jumps, and its slope is 0 "
    "wherever it has one. Differentiate slotted.exact_cost, or compare two channels."
)


class State(NamedTuple):
    """The state at the start of a slot, with the shape (sources,).

    Attributes:
        ages: The monitor's age of each source.
        waiting: The age of the sample that each source would send; 0 for a fresh one.
        bad: On a channel with bursts, whether each source's last slot was bad.

    >>> State(jnp.array([1, 4]), jnp.array([0, 2])).ages.tolist()
    [1, 4]
    """

    ages: jax.Array
    waiting: jax.Array
    bad: jax.Array | None = None

    def __repr__(self) -> str:
        bursts = "" if self.bad is None else f", bad={self.bad!r}"
        return f"State(ages={self.ages!r}, waiting={self.waiting!r}{bursts})"


class View(NamedTuple):
    """What a policy may look at in a slot."""

    ages: Any
    waiting: Any
    slot: Any
    words: Any  # (2,): 64 random bits
    sent: Any = None  # who sent in the last slot, if the policy asks; likewise the next
    delivered: Any = None
    memory: Any = None  # the policy's own state
    bad: Any = None  # on a channel with bursts, whether each source's last slot was bad


def step(channel: Channel, state: Any, senders: Any, key: Key) -> Any:
    """One slot, as a pure function, for training a policy under ``jit``, ``vmap`` and ``scan``.

    Args:
        channel: The channel.
        state: The ages, of shape (sources,); or a ``State``, which arrivals and bursts need.
        senders: The index of the source that sends, or a mask of the senders.
        key: A JAX key or an int seed.

    Returns:
        The state at the start of the next slot, in the form that it was given in.

    Raises:
        ValueError: If ``senders`` is no index in range and no mask, or the state does not fit.

    >>> step(Channel([1.0, 1.0]), jnp.array([3, 5]), 1, 0).tolist()
    [4, 1]
    """
    channel = checked(channel)
    whole = isinstance(state, State)
    require_constant((channel.success, channel.arrivals, channel.burst), _NO_DERIVATIVE)
    if channel.arrivals is not None and not whole:
        raise ValueError(
            "a channel with arrivals has samples that wait. Pass a State(ages, waiting)."
        )
    if channel.burst is not None and (not whole or state.bad is None):
        raise ValueError("a channel with bursts has a memory. Pass a State(ages, waiting, bad).")
    ages = jnp.asarray(state.ages if whole else state)
    if ages.shape != (channel.sources,):
        raise ValueError(
            f"the ages have shape {ages.shape}. Give one for each of {channel.sources} sources."
        )
    choice, outside = checked_choice(jnp.asarray(senders), channel.sources)
    if not is_traced(outside) and outside:
        raise ValueError(out_of_range(channel.sources))
    before = State(ages, jnp.asarray(state.waiting), state.bad) if whole else State(ages, 0 * ages)
    key = jax.random.wrap_key_data(jnp.asarray(checks.seed_words(key)))
    sends = choice if choice.ndim else jnp.arange(channel.sources) == choice
    after = advance(channel, before, sends, *jax.random.uniform(key, (2, channel.sources)))[0]
    return after if whole else after.ages


def advance(
    channel: Channel,
    state: State,
    sends: jax.Array,
    for_channel: jax.Array,
    for_arrivals: Any,
    clear: bool = False,
) -> tuple[State, jax.Array]:
    """The next state, and whose sample got through, from two arrays of uniform numbers.

    ``clear`` promises that only one source sends.
    """

    def column(values: Array) -> Array:
        return values.reshape(-1, *[1] * (sends.ndim - 1)).astype(for_channel.dtype)

    if channel.burst is None:
        bad = for_channel > column(channel.success)
    else:
        after_good, after_bad = map(column, channel.failure_chances)
        bad = for_channel < jnp.where(jnp.asarray(state.bad), after_bad, after_good)
    through = sends & ~bad
    if channel.senders < channel.sources and not clear:
        through &= sends.sum(0, keepdims=True, dtype=jnp.int32) <= channel.senders
    if channel.conflicts and not clear:
        one, other = np.array([*channel.conflicts, *(pair[::-1] for pair in channel.conflicts)]).T
        through &= ~jnp.zeros_like(sends).at[one].max(sends[other])
    ages = jnp.where(through, jnp.minimum(state.waiting, state.ages), state.ages) + 1
    waiting = state.waiting
    if channel.arrivals is not None:
        waiting = jnp.where(for_arrivals < column(channel.arrivals), 0, waiting + 1)
    return State(ages, waiting, None if channel.burst is None else bad), through


def checked_choice(choice: jax.Array, sources: int) -> tuple[jax.Array, jax.Array]:
    """A policy's choice as one index or a boolean mask; and whether it was out of range."""
    if choice.shape == () and jnp.issubdtype(choice.dtype, jnp.integer):
        return choice.astype(jnp.int32), (choice < 0) | (choice >= sources)
    if choice.shape == (sources,) and not jnp.issubdtype(choice.dtype, jnp.floating):
        return choice != 0, jnp.array(False) if choice.dtype == bool else jnp.any(
            (choice != 0) & (choice != 1)
        )
    raise ValueError(
        f"the policy returned {choice.dtype} of shape {choice.shape}. It must return one integer "
        f"index, or a boolean mask of the senders, of shape ({sources},)."
    )


def out_of_range(sources: int) -> str:
    """The error message for a choice that names no source."""
    return (
        f"the policy chose an index out of range. Return one from 0 to {sources - 1}, or a boolean "
        "mask, which may be all false to leave the slot idle."
    )
