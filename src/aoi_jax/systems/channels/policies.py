"""The named policies. Each is a plain function of what one path's scheduler sees."""

import ast
import dataclasses
import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, divide, is_traced, xp
from aoi_jax.arguments import Number, Values
from aoi_jax.systems.channels import groups
from aoi_jax.systems.channels.channel import Channel, chances, penalties_at
from aoi_jax.systems.channels.slot import View

Rule = Callable[[View], Any]  # gives a choice; with a memory, also the next one

_INDEXED_AGES = 1024  # an index for a penalty is a table
_HUGE = 1e30  # within the range of its float32
_FEEDBACK = ("sent", "delivered")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Aloha:
    """Random access: in each slot, each source sends with the chance ``p``.

    Args:
        p: One chance, or one for each source.
        threshold: A source stays silent while its age is below this.

    Raises:
        ValueError: For a chance that is not above 0 and at most 1, or a negative threshold.

    >>> Aloha(0.1, threshold=20)
    Aloha(0.1, threshold=20)
    """

    p: Array
    threshold: Array

    def __init__(self, p: Values, threshold: Number | None = 1) -> None:
        p = checks.as_floats("p", p)
        vars(self).update(
            p=chances("p", p).reshape(p.shape)[()], threshold=checks.scalar("threshold", threshold)
        )
        checks.require("threshold", self.threshold, checks.is_time, "finite and at least 0")

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        """The pytree protocol."""
        return (self.p, self.threshold), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "Aloha":
        """The pytree protocol."""
        policy = object.__new__(cls)
        vars(policy).update(p=leaves[0], threshold=leaves[1])
        return policy

    def __repr__(self) -> str:
        if is_traced(self):
            return "Aloha(...)"
        return (
            f"Aloha({np.asarray(self.p).tolist()}, "
            f"threshold={np.asarray(self.threshold).tolist():g})"
        )

    def for_each_source(self, channel: Channel) -> Array:
        return checks.per_node("p", xp.reshape(self.p, -1), channel.sources, "source")


@dataclasses.dataclass(frozen=True)
class WithMemory:
    """A policy that carries a state of its own from slot to slot, such as debts or a belief.

    Attributes:
        policy: A JAX function ``(ages, key, state)`` that returns its choice and its next state.
            Like any policy, it also gets ``waiting``, ``slot``, ``sent`` and ``delivered`` if it
            has arguments of those names. The last two are masks, about the slot before.
        start: The first state: any pytree of arrays, whose shapes never change.

    >>> turns = WithMemory(lambda ages, key, last: ((last + 1) % 2,) * 2, start=0)
    """

    policy: Callable[..., tuple[Any, Any]]
    start: Any


Policy: TypeAlias = str | Aloha | WithMemory | Callable[..., object]
"""A policy's name, one of the two classes above, or a function of the ages and a key."""


def shares(channel: Channel) -> Array:
    """The best randomized policy's chances: in proportion to sqrt(weight / success), up to 1."""
    roots = (channel.weights / channel.success) ** 0.5
    full = xp.zeros(channel.sources, bool)
    for _ in range(channel.senders):
        found = xp.where(
            full, 1, divide(roots * (channel.senders - full.sum()), (roots * ~full).sum())
        )
        full = found >= 1
    return xp.minimum(found, 1)


def _require_no_conflicts(name: str, channel: Channel) -> None:
    if channel.conflicts:
        raise ValueError(
            f"{name} has no form for a channel with conflicts. Use max-age, max-weight or whittle."
        )


def _round_robin(channel: Channel) -> Rule:
    _require_no_conflicts("round-robin", channel)
    count = channel.sources
    each = channel.senders
    if each == 1:
        return lambda view: view.slot % count
    return lambda view: (np.arange(count, dtype=np.int32) - view.slot % count * each) % count < each


def _randomized(channel: Channel) -> Rule:
    _require_no_conflicts("randomized", channel)
    edges = xp.append(0, shares(channel).cumsum()).astype(np.float32)
    if channel.senders == 1:
        return lambda view: (_uniform(view.words, 1) >= edges[1:-1]).sum(dtype=jnp.int32)
    # Points one apart fall on the line of all shares, so each source is hit with its own chance.
    edges = xp.append(xp.minimum(edges[:-1], channel.senders), channel.senders)
    return lambda view: (
        jnp.diff(jnp.minimum(jnp.floor(edges + _uniform(view.words, 1)), channel.senders)) > 0
    )


def _max_age(channel: Channel) -> Rule:
    if channel.arrivals is None:
        return lambda view: groups.heaviest(channel, view.ages)
    return lambda view: groups.heaviest(channel, jnp.where(view.waiting < view.ages, view.ages, 0))


def _by_index(channel: Channel, whittle: bool) -> Rule:
    """The largest p w h (h + shift). With a sample of age z, h - z is what a delivery gains."""
    scale = (channel.success * channel.weights / channel.weights.max()).astype(np.float32)
    shift = (2 / channel.success - 1 if whittle else 2 + 0 * channel.success).astype(np.float32)

    def index(ages: jax.Array) -> jax.Array:
        return ages * (ages + shift)

    if channel.penalty is not None:
        table = _penalised_index(channel, whittle)

        def index(ages: jax.Array) -> jax.Array:
            rows = jnp.minimum(ages.astype(jnp.int32), len(table) - 1)
            return jnp.asarray(table)[rows, np.arange(channel.sources)]

    def rule(view: View) -> jax.Array:
        gain = index(view.ages.astype(jnp.float32))
        if channel.arrivals is not None:
            gain -= index(view.waiting.astype(jnp.float32))
        return groups.heaviest(channel, scale * gain)

    return rule


def _penalised_index(channel: Channel, whittle: bool) -> Array:
    """(ages, sources): an index, over p w, for any penalty f (Tripathi and Modiano, 2019).

    Max-weight takes h (f(h + 1) - f(1)). Whittle's is h times the mean penalty at the next success
    after h, less the penalties up to h.
    """
    checks.require_concrete(
        channel.success,
        "an index for a penalty needs concrete chances. Build the channel outside jit.",
    )
    ages = np.arange(_INDEXED_AGES + 64 * channel.sources)[:, None]
    costs = np.minimum(penalties_at(channel, ages[:, 0] + 1), _HUGE)
    if not whittle:
        return np.asarray(np.minimum(ages * (costs - costs[:1]), _HUGE), np.float32)
    ahead = costs.copy()
    for age in reversed(range(len(ages) - 1)):
        ahead[age] = channel.success * costs[age] + (1 - channel.success) * ahead[age + 1]
    return np.asarray(np.minimum(ages * ahead - (np.cumsum(costs, 0) - costs), _HUGE), np.float32)


_NAMED: dict[str, Callable[[Channel], Rule]] = {
    "round-robin": _round_robin,
    "randomized": _randomized,
    "max-age": _max_age,
    "max-weight": lambda channel: _by_index(channel, whittle=False),
    "whittle": lambda channel: _by_index(channel, whittle=True),
}
POLICIES = tuple(_NAMED)
"""The names of the built-in policies."""


def name_of(policy: Policy) -> str:
    """What to call a policy. A name is checked."""
    if isinstance(policy, WithMemory):
        return name_of(policy.policy)
    if isinstance(policy, Aloha):
        return repr(policy)
    if not callable(policy):
        word = str(policy).replace("_", "-").replace(" ", "-").replace("ised", "ized")
        return checks.choice("policy", word, POLICIES)
    function = policy.func if isinstance(policy, functools.partial) else policy
    name = getattr(function, "__name__", type(function).__name__)
    return _text_of_lambda(function) if name == "<lambda>" else name


def _text_of_lambda(function: Callable[..., object]) -> str:
    """Its body, if its source can be found."""
    try:
        nodes = ast.walk(ast.parse("".join(inspect.findsource(function)[0])))
    except (OSError, SyntaxError):
        return "own policy"
    line = function.__code__.co_firstlineno
    found = [node for node in nodes if isinstance(node, ast.Lambda) and node.lineno == line]
    found = [
        node
        for node in found
        if tuple(a.arg for a in node.args.args)
        == function.__code__.co_varnames[: len(node.args.args)]
        and node.args.args
    ]
    return (
        textwrap.shorten(ast.unparse(found[0].body), 48, placeholder=" ...")
        if len(found) == 1
        else f"policy of line {line}"
    )


def learns(policy: Policy) -> bool:
    """Whether a policy asks what became of the last slot."""
    return callable(function := getattr(policy, "policy", policy)) and any(
        name in inspect.signature(function).parameters for name in _FEEDBACK
    )


def rule_of(policy: Any, channel: Channel) -> Rule:
    """Any policy as a function of a ``View``."""
    if isinstance(policy, Aloha):
        each = policy.for_each_source(channel).astype(np.float32)
        threshold = policy.threshold.astype(np.float32)
        return lambda view: (
            (_uniform(view.words, channel.sources) < each) & (view.ages >= threshold)
        )
    remembers = isinstance(policy, WithMemory)
    function = policy.policy if remembers else policy
    if not callable(function):
        return _NAMED[name_of(policy)](channel)
    try:
        signature = inspect.signature(function)
        offered = ["waiting", "slot", *_FEEDBACK, *["bad"] * (channel.burst is not None)]
        extras = [name for name in offered if name in signature.parameters]
        signature.bind(0, 0, *[0] * remembers, **dict.fromkeys(extras))
    except TypeError:
        raise ValueError(
            "a policy must take the ages and a key, as in lambda ages, key: ages.argmax(). One "
            "with a memory takes its state too, and goes into slotted.WithMemory(policy, start). "
            "It may also take waiting, slot, sent, delivered, and with bursts bad."
        ) from None

    def rule(view: View) -> Any:
        key = jax.random.wrap_key_data(view.words, impl="threefry2x32")
        found = function(
            view.ages,
            key,
            *[view.memory] * remembers,
            **{name: getattr(view, name) for name in extras},
        )
        if remembers and not (isinstance(found, tuple) and len(found) == 2):
            raise ValueError("a policy with a memory must return its choice and its next state.")
        choice = found[0] if remembers else found
        if not isinstance(choice, jax.Array | np.ndarray | np.generic | int | float | list):
            raise ValueError(
                f"the policy returned a {type(choice).__name__}. Return an index, or a mask."
            )
        return (
            (jnp.asarray(choice), _same_form(view.memory, found[1]))
            if remembers
            else jnp.asarray(choice)
        )

    return rule


def _same_form(before: Any, after: Any) -> Any:
    """A policy's next state, in the types of the last."""
    forms = [
        jax.tree.map(
            lambda leaf: (jnp.shape(leaf), jnp.issubdtype(jnp.result_type(leaf), jnp.floating)),
            state,
        )
        for state in (before, after)
    ]
    if forms[0] != forms[1]:
        old, new = (
            jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", state)
            for state in (before, after)
        )
        raise ValueError(
            f"the policy's state changes its shape or type, from {old} to {new}. Give it a start "
            "of the shape that it returns, with floats where it will hold fractions."
        )
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), before, after)


def _uniform(words: jax.Array, count: int) -> jax.Array:
    """Numbers in [0, 1) from 64 random bits, through the finaliser of MurmurHash3."""
    bits = words[0] + np.arange(count, dtype=np.uint32) * np.uint32(0x9E3779B9)
    bits = ((bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)) ^ words[1]
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return ((bits ^ (bits >> 16)) >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)
