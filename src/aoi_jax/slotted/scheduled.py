"""A channel with its policy, which is what ``compare`` and ``sweep`` take for a system."""

from typing import NamedTuple

from aoi_jax.model.channel import Channel, checked
from aoi_jax.slotted import policies
from aoi_jax.slotted.policies import Policy


class Scheduled(NamedTuple):
    """A channel, and a policy as ``slotted.simulate`` takes it."""

    channel: Channel
    policy: Policy

    def entry_labels(self, entry: int) -> dict[str, object]:
        """The cell that names a source in a table."""
        return {"source": entry}


def scheduled(value: object, policy: Policy | None = None) -> Scheduled | None:
    """A pair ``(channel, policy)``, or a channel with a default policy; None for anything else."""
    if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], Channel):
        value, policy = value
    if not isinstance(value, Channel):
        return None
    if policy is None:
        raise ValueError(
            "a channel needs a policy. Pass policy=, or give the pair (channel, policy)."
        )
    policies.name_of(policy)
    return Scheduled(checked(value), policy)
