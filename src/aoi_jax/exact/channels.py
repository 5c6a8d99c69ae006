"""The lower bound, and the policies whose ages have a formula (Kadota and others, 2018)."""

from aoi_jax._jax.tracing import Array, divide, is_traced, xp
from aoi_jax.exact.common import Method
from aoi_jax.systems.channels import groups, policies
from aoi_jax.systems.channels.channel import Channel, checked
from aoi_jax.systems.channels.policies import Aloha, Policy

SCHEDULES = Method("the formulas of simple schedules", "Kadota and others, 2018", ("age", "cost"))


def lower_bound(channel: Channel) -> Array:
    """A cost that no policy can beat. With arrivals it still holds, but is further from the best.

    Args:
        channel: The channel.

    Raises:
        ValueError: For a channel with a penalty or bursts.

    >>> lower_bound(Channel([0.5] * 4)).round(6).item()
    4.5
    """
    channel = checked(channel)
    if channel.penalty is not None or channel.burst is not None:
        raise ValueError(
            "the lower bound has no form for a channel with a penalty or bursts. Compare policies "
            "with slotted.simulate, or use slotted.optimal."
        )
    roots = ((channel.weights / channel.success) ** 0.5).sum()
    bound: Array = (roots**2 / groups.most_senders(channel) + channel.weights.sum()) / (
        2 * channel.sources
    )
    return bound


def exact_age(channel: Channel, policy: Policy) -> Array:
    """Each source's mean age, for round-robin, randomized, max-age, or Aloha without a threshold.

    Args:
        channel: The channel. With arrivals, max-age has no formula.
        policy: The name of the policy, or an ``Aloha``.

    Raises:
        ValueError: For a policy without a formula.

    >>> exact_age(Channel([0.5] * 4), "round-robin")
    array([6.5, 6.5, 6.5, 6.5])
    """
    channel = checked(channel)
    name = policies.name_of(policy)
    success = channel.success
    count = channel.sources
    plain = channel.burst is None and not channel.conflicts
    if not plain or (channel.senders > 1 and name != "randomized"):
        raise ValueError(f"the policy {name} has no formula on this channel. Use slotted.simulate.")
    # A policy that ignores the ages sends a sample that is, on average, this old.
    waited = 0 if channel.arrivals is None else 1 / channel.arrivals - 1
    named = name if isinstance(policy, str) else None
    if named == "round-robin":
        return count / success - (count - 1) / 2 + waited
    if named == "randomized":
        return 1 / (policies.shares(channel) * success) + waited
    if named == "max-age" and channel.arrivals is None:
        turn = (1 / success).sum()
        spread = ((1 - success) / success**2).sum()
        return (turn + 1 + spread / turn) / 2 * xp.ones(count)
    if isinstance(policy, Aloha) and not is_traced(policy.threshold) and policy.threshold <= 1:
        sends = policy.for_each_source(channel)
        before, after = (
            xp.cumprod(xp.append(1, (1 - order)[:-1])) for order in (sends, sends[::-1])
        )
        return divide(1.0, sends * before * after[::-1] * success, float("inf")) + waited
    raise ValueError(f"the policy {name} has no formula on this channel. Use slotted.simulate.")


def exact_cost(channel: Channel, policy: Policy) -> Array:
    """The mean over the sources of weight times ``exact_age``.

    Args:
        channel: The channel.
        policy: The name of the policy, or an ``Aloha``.

    Raises:
        ValueError: For a policy without a formula.

    >>> exact_cost(Channel([0.5] * 4), "max-age").item()
    5.0
    """
    if checked(channel).penalty is not None:
        raise ValueError("a cost with a penalty has no formula. Use slotted.simulate.")
    cost: Array = (exact_age(channel, policy) * channel.weights).mean()
    return cost
