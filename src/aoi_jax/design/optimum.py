"""``slotted.optimal``: a channel as a protocol with choices, and its best policy as a table."""

import ast
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies import reading
from aoi_jax.design.policies.lattice import Lattice
from aoi_jax.design.policies.process import Problem
from aoi_jax.design.policies.search import MAX_CELLS, Search
from aoi_jax.systems.channels import groups, policies
from aoi_jax.systems.channels.channel import Channel, checked, penalties_at
from aoi_jax.systems.protocols.event import Event, Origin
from aoi_jax.systems.protocols.protocol import Protocol
from aoi_jax.tables import Table, Tabular

Flags = tuple[bool, ...]  # one for each source
State = tuple[Flags, Flags]  # whose last slot was bad, and whose sample is new


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum(Tabular):
    """The result of ``optimal``.

    Attributes:
        cost: The least mean over the sources of weight times age, or times its penalty.
        actions: Who sends, with an axis for each source: entry ``ages - 1``, up to the truncation.
            It is the index of a source, or of a row of ``groups`` if there are any. With
            arrivals, an axis for the age of each one's sample follows; and with bursts, last, one
            for whether its last slot was bad.
        error: The accuracy that was reached: twice what the ages past the truncation would add.
        groups: (groups, sources): masks of who sends, where several may or none need.
        other_actions: Under a budget: what is done in place of ``actions``, with the next chance.
        chance: Of ``other_actions``, drawn anew in each slot: its mean where the two differ.
        chances: That chance for each entry.
        sees: Which of ``waiting`` and ``bad`` have axes.

    >>> optimal(Channel([1.0, 1.0])).policy(jnp.array([1, 2]), None).item()
    1
    """

    cost: float
    actions: Host
    error: float
    groups: Host | None = None
    other_actions: Host | None = None
    chance: float = 0.0
    chances: Host | None = None
    sees: tuple[str, ...] = ()

    @property
    def policy(self) -> Callable[..., jax.Array]:
        """The policy, as a function for ``simulate``."""
        limits = np.array(self.actions.shape, np.int32)
        strides = np.append(np.cumprod(limits[:0:-1])[::-1], 1).astype(np.int32)

        def look_up(key: jax.Array, *indices: Any) -> jax.Array:
            state = (jnp.minimum(jnp.hstack(indices), limits - 1) * strides).sum()
            action = jnp.asarray(self.actions.ravel())[state]
            if self.other_actions is not None:
                other = jnp.asarray(self.other_actions.ravel())[state]
                chance = self.chance if self.chances is None else jnp.ravel(self.chances)[state]
                action = jnp.where(jax.random.uniform(key) < chance, other, action)
            return action if self.groups is None else jnp.asarray(self.groups)[action]

        def optimal(ages: jax.Array, key: jax.Array, waiting: Any = None, bad: Any = None) -> Any:
            seen = {"waiting": waiting, "bad": bad}
            if (name := checks.first([one for one in self.sees if seen[one] is None])) is not None:
                raise ValueError(f"on this channel the policy needs {name} too. Pass it by name.")
            others = (jnp.asarray(seen[name], jnp.int32) for name in self.sees)
            return look_up(key, jnp.asarray(ages) - 1, *others)

        return optimal

    def to_table(self) -> Table:
        limits = self.actions.shape[: self.actions.ndim // (1 + len(self.sees))]
        rows = ({"source": index, "truncation": limit} for index, limit in enumerate(limits))
        caption = f"the ages past the truncation move it by {self.error:.1g} at most"
        if "sees" not in vars(self):  # a pickle of 0.3.0 or before, whose error was found so
            caption = f"a shorter truncation moved it by {self.error:.1g}"
        return Table.labelled(rows, caption, f"optimal: cost {self.cost:.7g}")


def optimal(
    channel: Channel,
    *,
    budget: float | None = None,
    rtol: float = 1e-5,
    progress: waiting.Shown = None,
) -> Optimum:
    """Find the policy with the least cost, with the solver of ``aoi_jax.optimal``.

    Ages are capped. The caps rise until the ages past them no longer matter, or until the next ones
    would pass the limit on states. ``error`` is the accuracy that was reached.

    Args:
        channel: A channel of about four sources at most; three with bursts, or two with arrivals.
            The policy then also sees ``bad`` or ``waiting``.
        budget: The most transmissions a slot, on average. The policy may then randomise.
        rtol: By how much of itself the cost may still move.
        progress: Called now and then with the fraction done. False shows no bar.

    Raises:
        ValueError: If even coarse caps need more than 4 million states.

    >>> round(optimal(Channel([0.5, 0.5])).cost, 3)
    3.0
    """
    channel = checked(channel)
    rtol = checks.fraction("rtol", rtol, "1e-5")
    checks.require_host("optimal", channel, budget)
    most = groups.most_senders(channel)
    allowed = most if budget is None else min(float(checks.positive_number("budget", budget)), most)
    caps = _first_caps(channel.replace(senders=most), allowed / most)
    digits = np.log10(list(caps.values())).sum()
    digits += math.log10(2) * channel.sources * (channel.burst is not None)
    fits = digits <= math.log10(MAX_CELLS)
    listed = groups.groups(channel, maximal=allowed == most) if fits else None
    if listed is None:
        raise ValueError(
            f"optimal needs about 1e{digits:.0f} states for this channel, past the limit of "
            f"{MAX_CELLS:,}. Use fewer sources; the policy 'whittle' comes close."
        )

    def penalty(source: int, ages: Host) -> Host:
        values = penalties_at(channel, np.maximum(ages, 1).ravel())[:, source]
        return np.asarray(channel.weights[source] / channel.sources * values.reshape(ages.shape))

    protocol = _as_protocol(channel, listed)
    spent = listed.sum(1, keepdims=True)[:, : int(allowed < most)] / allowed
    with waiting.shown(progress, "solving") as report:
        search = Search(Problem(protocol, {}, penalty), np.zeros(len(listed)), spent, rtol, report)
        found = search.in_slots(np.array([caps[age] for age in protocol.listing.ages]))

    cells = _cells(channel, protocol, found.lattice)
    (actions, others), chances = reading.branches(found)
    alone = allowed == most and np.array_equal(listed, np.eye(channel.sources))
    best = Optimum(
        found.cost,
        actions[cells].astype(np.int16),
        found.error,
        None if alone else listed,
        sees=("waiting",) * (channel.arrivals is not None) + ("bad",) * (channel.burst is not None),
    )
    if not chances.any():
        return best
    return dataclasses.replace(
        best,
        other_actions=others[cells].astype(np.int16),
        chance=float(np.average(chances, weights=found.time * (chances > 0))),
        chances=chances[cells],
    )


def _first_caps(channel: Channel, share: float) -> dict[str, float]:
    """For each age: its usual gap, and then a run of failures of the worst channel."""
    gaps = 1 / (np.asarray(policies.shares(channel) * channel.success) * share)
    failures = 1 / -math.log(max(channel.failure_chances[1].max(), 1e-3))
    arrivals = np.ones(0) if channel.arrivals is None else np.asarray(channel.arrivals)
    droughts = 6 / -np.log(np.maximum(1 - arrivals, 1e-3))
    ages = 1.5 * gaps + 9 * failures + 2 + (droughts if droughts.size else 0)
    return {f"source {i}": cap for i, cap in enumerate(ages)} | {
        f"sample {i}": cap + 1 for i, cap in enumerate(droughts)
    }


def _as_protocol(channel: Channel, listed: Host) -> Protocol:
    """An event for each group of senders. The first happens unless the policy chooses another."""
    sources = range(channel.sources)
    failing = np.array(channel.failure_chances)
    stored = channel.arrivals is not None
    arriving = np.asarray(channel.arrivals) if stored else np.zeros(channel.sources)
    nobody = (False,) * channel.sources

    def draws(chances: Host) -> Iterator[tuple[Flags, float]]:
        sides = ([(s, c) for s, c in ((False, 1 - one), (True, one)) if c] for one in chances)
        for drawn in itertools.product(*sides):
            yield tuple(side for side, _ in drawn), math.prod(chance for _, chance in drawn)

    def rules(state: State) -> Iterator[Event]:
        for number, sends in enumerate(listed):
            matters = sends | (channel.burst is not None)
            fates = draws(np.where(state[0], failing[1], failing[0]) * matters)
            for (bad, one), (new, other) in itertools.product(fates, draws(arriving)):
                sets: dict[str, Origin] = {f"sample {i}": 0 for i in sources if new[i]}
                for i in (i for i in sources if sends[i] and not bad[i]):
                    sets[f"source {i}"] = (f"source {i}", f"sample {i}") if stored else 0
                to = (nobody if channel.burst is None else bad, new)
                yield Event(f"group {number}", to, chance=one * other, sets=sets, choice=number > 0)

    def frozen(state: State) -> list[str]:
        return [f"sample {i}" for i in sources if state[1][i]]

    start = (nobody, (stored,) * channel.sources)
    return Protocol(rules, start, None, [f"source {i}" for i in sources], frozen, slotted=True)


def _cells(channel: Channel, protocol: Protocol, lattice: Lattice) -> Host:
    """The cell of each entry of ``Optimum.actions``."""
    count = channel.sources
    names = protocol.listing.ages
    order = [names.index(name) for name in sorted(names, key=lambda n: ("sample" in n, int(n[7:])))]
    axes = [np.arange(age < count, lattice.sizes[age]) for age in order]
    values = np.ix_(*axes, *[np.arange(2)] * count * (channel.burst is not None))
    ages = [1.0 * values[order.index(age)] for age in range(len(names))]
    cells = np.zeros(np.broadcast_shapes(*(one.shape for one in values)), int)
    for state, text in enumerate(protocol.states):
        bad, new = ast.literal_eval(text)
        flags = [
            *zip((one == 0 for one in values[count : len(axes)]), new, strict=False),
            *zip(values[len(axes) :], bad, strict=False),
        ]
        fits = math.prod(value == flag for value, flag in flags)
        cells = np.where(fits, lattice.spread(state, ages)[0][0], cells)
    return cells
