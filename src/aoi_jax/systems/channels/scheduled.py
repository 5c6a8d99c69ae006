"""``Scheduled``: a channel under a policy, which is a system like the others."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, is_traced, xp
from aoi_jax.arguments import Name, Number
from aoi_jax.systems.channels import policies
from aoi_jax.systems.channels.channel import Channel, checked
from aoi_jax.systems.channels.policies import Aloha, Policy, WithMemory
from aoi_jax.systems.distributions import Distribution
from aoi_jax.systems.system import Monitors, Places, System, changed, each, numbered


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Scheduled(System):
    """A channel under a policy. Every question takes one, or the pair ``(channel, policy)``.

    Each metric has one entry a source. It has no clocks: all happens at the start of a slot.

    Attributes:
        channel: The channel.
        policy: The policy, as ``slotted.simulate`` takes it.

    >>> Scheduled(Channel([0.9]), Aloha(0.5)).params
    {'success_1': 0.9, 'weight_1': 1.0, 'p': 0.5}
    """

    channel: Channel
    policy: Policy

    arguments = ("policy", *(field.name for field in dataclasses.fields(Channel)))
    own_metrics = ("attempts", "cost")
    headline = "cost"

    def tree_flatten(self) -> tuple[tuple[Channel, Any], Any]:
        """The pytree protocol. A name or a function is static, and its numbers are leaves."""
        if isinstance(self.policy, WithMemory):
            return (self.channel, self.policy.start), dataclasses.replace(self.policy, start=None)
        if isinstance(self.policy, Aloha):
            return (self.channel, self.policy), None
        return (self.channel, None), self.policy

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: tuple[Channel, Any]) -> "Scheduled":
        """The pytree protocol."""
        channel, numbers = leaves
        if isinstance(static, WithMemory):
            return cls(channel, dataclasses.replace(static, start=numbers))
        return cls(channel, numbers if static is None else static)

    @property
    def slotted(self) -> bool:
        return True

    def checked(self) -> "Scheduled":
        name = policies.name_of(self.policy)
        return Scheduled(
            checked(self.channel), name if isinstance(self.policy, str) else self.policy
        )

    @property
    def _chances(self) -> dict[str, Number]:
        """The named chances: of success, of a new sample, and that a source of ALOHA sends."""
        found = numbered("success", self.channel.success)
        if self.channel.arrivals is not None:
            found |= numbered("arrival", self.channel.arrivals)
        if isinstance(self.policy, Aloha):
            p = self.policy.p
            found |= numbered("p", p) if p.ndim else {"p": each(p.reshape(1))[0]}
        return found

    @property
    def params(self) -> dict[str, Number]:
        """``success_i``, ``weight_i``, any ``arrival_i``, and ALOHA's ``p`` or ``p_i``."""
        return self.channel.params | self._chances

    def _with_params(self, changes: dict[str, Array]) -> "Scheduled":
        channel = self.channel.replace(
            success=changed("success", self.channel.success, changes),
            weights=changed("weight", self.channel.weights, changes),
            arrivals=None
            if self.channel.arrivals is None
            else changed("arrival", self.channel.arrivals, changes),
        )
        policy = self.policy
        if isinstance(policy, Aloha):
            p = changed("p", policy.p, changes) if policy.p.ndim else changes.get("p", policy.p)
            policy = Aloha(p, policy.threshold)
        return Scheduled(channel, policy)

    def with_arguments(self, changes: Mapping[tuple[str, int], Any]) -> "Scheduled":
        named = {f"{name}_{n}" if n else name: value for (name, n), value in changes.items()}
        policy = named.pop("policy", self.policy)
        return Scheduled(self.channel.replace(**named), policy).checked()

    @property
    def losses(self) -> Array:
        """One less each named chance."""
        return 1 - xp.concatenate([xp.ravel(one) for one in self._chance_arrays])

    def with_losses(self, losses: Array, weights: Array) -> "Scheduled":
        """The same with other ``losses`` and ``weights``, which are not checked here."""
        count = self.channel.sources
        (_, _, arrivals, burst), static = self.channel.tree_flatten()
        success = 1 - losses[:count]
        rest = 1 - losses[count:]
        if arrivals is not None:
            arrivals = rest[:count]
            rest = rest[count:]
        policy = self.policy
        if isinstance(policy, Aloha):
            policy = Aloha.tree_unflatten(None, (rest.reshape(policy.p.shape), policy.threshold))
        return Scheduled(
            Channel.tree_unflatten(static, (success, weights, arrivals, burst)), policy
        )

    @property
    def _chance_arrays(self) -> list[Array]:
        p = self.policy.p if isinstance(self.policy, Aloha) else None
        given = (self.channel.success, self.channel.arrivals, p)
        return [one for one in given if one is not None]

    @property
    def weights(self) -> Array:
        return self.channel.weights

    def places_of(self, name: str) -> Places:
        if name.startswith("weight_"):
            return {("weights", int(name.removeprefix("weight_")) - 1): 1.0}
        return {("loss", list(self._chances).index(name)): -1.0}

    @property
    def traced_places(self) -> tuple[tuple[str, int], ...]:
        given = self._chance_arrays
        traced = np.repeat([is_traced(one) for one in given], [one.size for one in given])
        places = [("loss", index) for index in np.flatnonzero(traced).tolist()]
        if is_traced(self.weights):
            places += [("weights", index) for index in range(self.channel.sources)]
        return tuple(places)

    @property
    def rates(self) -> Array:
        return np.zeros(0)

    def with_rates(self, rates: Array) -> "Scheduled":
        return self

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        return ()

    @property
    def source_count(self) -> int:
        return 0

    def clock_name(self, position: int) -> str:
        return "the slot"

    @property
    def metric_shape(self) -> tuple[int, ...]:
        return (self.channel.sources,)

    @property
    def source_names(self) -> tuple[Name, ...]:
        return tuple(range(self.channel.sources))

    def entry(self, node: Name | None, source: Name | None = None) -> int:
        count = self.channel.sources
        if node not in (None, -1):
            raise ValueError("a channel has no nodes. Name a source by its index, as source=0.")
        if source is None and count > 1:
            raise ValueError(
                f"the channel has several sources. Name one as source: 0 to {count - 1}."
            )
        return checks.count("source", source or 0, -count, count - 1) % count

    def entry_labels(self, entry: int) -> dict[str, object]:
        return {"source": entry}

    def entry_name(self, entry: int) -> str:
        return f"source {entry}"

    def monitors_at(self, node: Name | None, source: Name | None) -> Monitors | None:
        if source is not None:
            return None
        places: list[tuple[Name | None, Name | None]] = [(node, i) for i in self.source_names]
        return Monitors(places, np.ones(len(places)), "source")

    def delivered_to(self, entry: int) -> str:
        return f"came from source {entry}"

    def silence(self, entry: int) -> str:
        return (
            f"the policy starves source {entry}: its age kept growing through a long pilot run, so "
            "it has no steady age. Let every source send now and then, and not always together."
        )

    def chance_of_no_news(self, throughput: Host) -> Host:
        """(sources,): the least chance that a very old source stays unheard for one more slot."""
        missing = np.asarray(self.channel.failure_chances[1])
        if self.policy == "randomized" or isinstance(self.policy, Aloha):  # these never hurry
            return np.asarray(np.maximum(missing, 1 - throughput))
        if self.policy == "round-robin":
            return np.asarray(missing ** (self.channel.senders / self.channel.sources))
        return missing

    def require_versions(self) -> None:
        raise ValueError(
            "a channel has no version age: its sources are sampled, and count no versions. Leave "
            "versions out."
        )
