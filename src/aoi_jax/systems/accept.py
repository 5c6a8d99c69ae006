"""What the questions accept as a system."""

from typing import TypeAlias

from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.system import System

Described: TypeAlias = System | tuple[Channel, Policy]
"""A line, a network or a protocol; or a slotted channel with its policy, as a pair."""


def is_described(value: object) -> bool:
    """Whether a value is one system, or a channel that lacks only its policy."""
    is_pair = isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], Channel)
    return is_pair or isinstance(value, System | Channel)


def checked(value: object, policy: Policy | None = None) -> System:
    """Check a system at an entry point: pytree operations can build one from any numbers.

    ``policy`` is that of a channel that comes without one.
    """
    if isinstance(value, tuple) and is_described(value):
        value, policy = value
    if isinstance(value, Channel):
        if policy is None:
            raise ValueError(
                "a channel needs a policy. Give the pair (channel, policy), or "
                "pass policy= to a call that takes it."
            )
        value = Scheduled(value, policy)
    if not isinstance(value, System):
        raise ValueError(
            "line must be a Line(arrival_rate, service_rates), a Network or a Protocol, or the "
            f"pair of a channel and its policy, not {value!r}."
        )
    return value.checked()
