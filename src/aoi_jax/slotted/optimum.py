"""``optimal``: the best policy for a few sources, by relative value iteration on truncated ages."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from aoi_jax._jax.tracing import Host, is_traced
from aoi_jax.model import checks
from aoi_jax.model.channel import Channel, checked, penalties_at
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.slotted import groups, policies

MAX_STATES = 4_000_000
_DAMPING = 0.75  # undamped, it cycles on a perfect channel
_MOST_WORK, _LEAST_WORK_A_SWEEP = 2e10, 20_000  # states times actions times sweeps
_SEARCHES = 40  # halvings of the range of a price, or of a chance


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum(Tabular):
    """The result of ``optimal``.

    Attributes:
        cost: The least mean over the sources of weight times age, or times its penalty.
        actions: Who sends, with an axis for each source: entry ``ages - 1``, up to the truncation.
            It is the index of a source, or of a row of ``groups`` if there are any.
        error: The accuracy that was reached: how much the cost moved when the truncation was last
            raised, or how closely the iteration brackets it, if that is more.
        groups: (groups, sources): masks of who sends, where several may or none need.
        other_actions: Under a budget: what is done in place of ``actions``, with the next chance.
        chance: Of ``other_actions``, drawn anew in each slot.

    >>> optimal(Channel([1.0, 1.0])).policy(jnp.array([1, 2]), None).item()
    1
    """

    cost: float
    actions: Host
    error: float
    groups: Host | None = None
    other_actions: Host | None = None
    chance: float = 0.0

    @property
    def policy(self) -> Callable[[jax.Array, Any], jax.Array]:
        """The policy, as a function for ``simulate``."""
        limits = np.array(self.actions.shape, np.int32)
        strides = np.append(np.cumprod(limits[:0:-1])[::-1], 1).astype(np.int32)

        def optimal(ages: jax.Array, key: jax.Array) -> jax.Array:
            state = ((jnp.minimum(ages, limits) - 1) * strides).sum()
            action = jnp.asarray(self.actions.ravel())[state]
            if self.other_actions is not None:
                other = jnp.asarray(self.other_actions.ravel())[state]
                action = jnp.where(jax.random.uniform(key) < self.chance, other, action)
            return action if self.groups is None else jnp.asarray(self.groups)[action]

        return optimal

    def to_table(self) -> Table:
        rows = (
            {"source": index, "truncation": limit} for index, limit in enumerate(self.actions.shape)
        )
        return Table.labelled(
            rows,
            f"a shorter truncation moved it by {self.error:.1g}",
            f"optimal: cost {self.cost:.7g}",
        )


def optimal(channel: Channel, *, budget: float | None = None, rtol: float = 1e-5) -> Optimum:
    """Find the policy with the least cost.

    Ages are capped. The caps rise until that no longer moves the cost, or until the next ones would
    pass the limit on states. ``error`` is the accuracy that was reached.

    Args:
        channel: A channel without arrivals or bursts, of about four sources at most.
        budget: The most transmissions a slot, on average. The policy may then randomise.
        rtol: By how much of itself the cost may still move.

    Raises:
        ValueError: If even coarse caps need more than 4 million states.

    >>> round(optimal(Channel([0.5, 0.5])).cost, 3)
    3.0
    """
    channel, rtol = checked(channel), checks.fraction("rtol", rtol, "1e-5")
    if is_traced(channel) or channel.arrivals is not None or channel.burst is not None:
        raise ValueError(
            "optimal takes a concrete channel with fresh samples at will and no bursts, whose "
            "state the ages tell in full. Call it outside jit and vmap, and for other channels "
            "compare policies with slotted.simulate, or use slotted.train."
        )
    most = groups.most_senders(channel)
    share = (
        1.0 if budget is None else min(float(checks.positive_number("budget", budget)) / most, 1)
    )
    success = np.asarray(channel.success)
    # A source's usual gap, and then a run of failures of the worst channel.
    gaps = 1 / (np.asarray(policies.shares(channel.replace(senders=most))) * share * success)
    failures = 1 / -math.log(max(1 - success.min(), 1e-3))
    caps, step = np.ceil(1.25 * gaps + 4 * failures + 1), np.ceil(2 * failures + gaps / 8)
    logarithm = np.log10(caps + step).sum()  # the check needs the next truncation too
    listed = (
        groups.groups(channel, maximal=share == 1) if logarithm <= math.log10(MAX_STATES) else None
    )
    if listed is None:
        raise ValueError(
            f"optimal needs about 1e{logarithm:.0f} states for this channel, past the limit of "
            f"{MAX_STATES:,}. Use fewer sources; the policy 'whittle' comes close."
        )
    before, values = None, np.zeros((1,) * channel.sources)
    while True:
        values = np.pad(
            values,
            [(0, int(cap) - size) for cap, size in zip(caps, values.shape, strict=True)],
            "edge",
        )
        grid = _Grid(channel, listed, values, rtol / 10)
        found = grid.best() if share == 1 else grid.within(share * most)
        values, caps = grid.values, caps + step
        moved = math.inf if before is None else abs(found.cost - before)
        if moved <= rtol * abs(found.cost) or caps.prod() > MAX_STATES:
            alone = share == 1 and np.array_equal(listed, np.eye(channel.sources))
            return dataclasses.replace(
                found, error=max(moved, found.error), groups=None if alone else listed
            )
        before = found.cost


class _Grid:
    """The problem at one truncation. ``values`` are the relative values so far."""

    def __init__(self, channel: Channel, listed: Host, values: Host, rtol: float) -> None:
        self.groups, self.values, self.rtol = listed, values, rtol
        self.success, self.sizes = np.asarray(channel.success), listed.sum(1)
        costs = (
            penalties_at(channel, np.arange(1, max(values.shape) + 1))
            * channel.weights
            / channel.sources
        )
        self.costs: Any = sum(
            np.ix_(*(costs[:size, source] for source, size in enumerate(values.shape)))
        )

    def best(self, price: float = 0.0) -> Optimum:
        """The best policy, when each transmission costs a price."""

        def least(outlooks: list[Host]) -> Host:
            priced = (
                one + price * size if price else one
                for one, size in zip(outlooks, self.sizes, strict=True)
            )
            return np.asarray(self.costs + functools.reduce(np.minimum, priced))

        cost, error, self.values = self._iterate(least, self.values)
        priced = [
            one + price * size
            for one, size in zip(self._outlooks(self.values), self.sizes, strict=True)
        ]
        return Optimum(cost, np.argmin(priced, 0).astype(np.int16), error)

    def within(self, budget: float) -> Optimum:
        """Two policies are best at the price that meets the budget. A mix of them spends it."""
        spends = functools.cache(
            lambda actions: self._mean(self._by_action(actions, actions, 0), None)
        )

        def over(found: Optimum) -> bool:
            return bool(spends(found.actions.tobytes()) > budget)

        low, high = 0.0, float(self.costs.mean() - self.costs.min()) / 8 + 1e-9
        eager = self.best(low)
        if not over(eager):
            return eager
        while over(thrifty := self.best(high)):
            low, high, eager = high, 4 * high, thrifty
        for _ in range(_SEARCHES):
            # Where the two policies' priced costs cross, either a better one shows, or none exists.
            (rate, cost), (other_rate, other_cost) = (
                (own := spends(one.actions.tobytes()), one.cost - price * own)
                for one, price in ((eager, low), (thrifty, high))
            )
            price = float(np.clip((other_cost - cost) / (rate - other_rate), low, high))
            found = self.best(price)
            if found.cost >= cost + price * rate - 2 * self.rtol * abs(found.cost):
                break
            low, eager, high, thrifty = (
                (price, found, high, thrifty) if over(found) else (low, eager, price, found)
            )

        def mixed(chance: float) -> list[Host]:
            return self._by_action(thrifty.actions.tobytes(), eager.actions.tobytes(), chance)

        chance = optimize.brentq(
            lambda q: self._mean(mixed(q), None) - budget, 0, 1, xtol=self.rtol
        )
        cost = self._mean(mixed(chance), self.costs)
        error = max(abs(cost - (found.cost - price * budget)), found.error)
        return Optimum(cost, thrifty.actions, error, other_actions=eager.actions, chance=chance)

    def _by_action(self, actions: bytes, others: bytes, chance: float) -> list[Host]:
        """For each group, the chance that it sends in each state."""
        one, other = (
            np.frombuffer(a, np.int16).reshape(self.values.shape) for a in (actions, others)
        )
        return [
            (1 - chance) * (one == group) + chance * (other == group)
            for group in range(len(self.groups))
        ]

    def _mean(self, chances: list[Host], costs: Host | None) -> float:
        """A policy's long-run mean of some costs; by default, of its transmissions."""
        each = sum(map(np.multiply, chances, self.sizes)) if costs is None else costs
        return self._iterate(
            lambda outlooks: np.asarray(each + sum(map(np.multiply, chances, outlooks))),
            0 * self.values,
        )[0]

    def _outlooks(self, values: Host) -> list[Host]:
        """For each group that may send, the mean of the values in the next slot."""
        older, found = np.pad(values, (0, 1), "edge"), []
        for group in self.groups:
            mean = older[tuple(slice(None) if sends else slice(1, None) for sends in group)]
            for source in np.flatnonzero(group):
                renewed, missed = np.split(mean, [1], source)
                mean = missed + self.success[source] * (renewed - missed)
            found.append(mean)
        return found

    def _iterate(
        self, backup: Callable[[list[Host]], Host], values: Host
    ) -> tuple[float, float, Host]:
        """Relative value iteration: the mean cost, how closely that is known, and the values."""
        for _ in range(int(_MOST_WORK / max(values.size * len(self.groups), _LEAST_WORK_A_SWEEP))):
            change = backup(self._outlooks(values)) - values
            low, high = float(change.min()), float(change.max())  # these bracket the cost
            if high - low <= self.rtol * abs(high) + 1e-14 * np.abs(values.flat[-1]) + 1e-12:
                break
            values = values + _DAMPING * (change - change.flat[0])
        return (low + high) / 2, (high - low) / 2, values
