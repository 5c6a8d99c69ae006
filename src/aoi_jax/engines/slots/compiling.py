"""A channel and its policy as a kernel takes them: programs to compile, and numbers to pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import DTypeLike

from aoi_jax._jax import float64, programs
from aoi_jax._jax.programs import Program
from aoi_jax._jax.tracing import Array, flatten, tree_map
from aoi_jax.systems.channels import policies
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Aloha, WithMemory
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.channels.slot import View, checked_choice


class Form(NamedTuple):
    """What a kernel is compiled for."""

    policy: Program  # from a ``View`` to its choice, whether that is out of range, and its memory
    penalty: Program | None
    sources: int
    picks_one: bool  # whether the policy returns an index
    learns: bool  # whether it asks what became of the last slot
    is_named: bool
    memory: tuple[Any, ...]  # the type of each part of the policy's own state


class Shared(NamedTuple):
    """What all paths of one row have in common."""

    channel: Channel  # without its penalty
    numbers: list[Any]  # of the policy
    penalty_numbers: list[Any]
    memory: list[Any]  # the policy's own state at the start
    aloha: Aloha | None  # the policy itself, if it is one

    @property
    def oldest(self) -> Array:
        """The largest age at the start: about the time that it takes to hear from every source."""
        silence = 0 if self.aloha is None else self.aloha.threshold
        oldest: Array = (1 / self.channel.success).sum(-1) / self.channel.senders + silence
        return oldest


def compiled(system: Scheduled) -> tuple[Form, Shared]:
    """Trace the policy and the penalty. That is quick, and new numbers in them compile nothing."""
    channel = system.channel
    policy = system.policy
    start, tree = flatten(
        tree_map(jnp.asarray, policy.start) if isinstance(policy, WithMemory) else None
    )
    program, numbers, picks_one = _policy_program(system, start, tree)
    penalty = None
    penalty_numbers: list[Any] = []
    if (function := channel.penalty) is not None:
        with float64.scope():
            ages = _like((channel.sources,), jnp.float64)
            penalty, penalty_numbers = programs.hoist(
                lambda ages: jnp.asarray(function(ages), float), ages
            )
    bare = Channel.tree_unflatten(
        (channel.senders, channel.conflicts, None), channel.tree_flatten()[0]
    )
    form = Form(
        program,
        penalty,
        channel.sources,
        picks_one,
        policies.learns(policy),
        is_named=isinstance(policy, str),
        memory=tuple(leaf.dtype for leaf in start),
    )
    aloha = policy if isinstance(policy, Aloha) else None
    return form, Shared(bare, numbers, penalty_numbers, start, aloha)


def _policy_program(
    system: Scheduled, start: list[Any], tree: Any
) -> tuple[Program, list[Any], bool]:
    """The policy's program and numbers, and whether it returns an index."""
    sources = system.channel.sources
    rule = policies.rule_of(system.policy, system.channel)
    choices = []

    def decide(view: View) -> Any:
        found = rule(view._replace(memory=tree.unflatten(view.memory)))
        choice, memory = found if isinstance(system.policy, WithMemory) else (found, None)
        choices.append(choice)
        return *checked_choice(choice, sources), *tree.flatten_up_to(memory)

    feedback = _like((sources,), bool) if policies.learns(system.policy) else None
    view = View(
        ages=_like((sources,)),
        waiting=_like((sources,)),
        slot=_like(()),
        words=_like((2,), jnp.uint32),
        sent=feedback,
        delivered=feedback,
        memory=[_like(leaf.shape, leaf.dtype) for leaf in start],
        bad=None if system.channel.burst is None else _like((sources,), bool),
    )
    try:
        program, numbers = programs.hoist(decide, view)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "the policy cannot be compiled: it treats the ages as Python or NumPy numbers. Use "
            "jax.numpy, and jnp.where in place of if."
        ) from error
    return program, numbers, choices[0].ndim == 0


def _like(shape: tuple[int, ...], dtype: DTypeLike = jnp.int32) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)
