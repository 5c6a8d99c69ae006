"""How often each outcome of a protocol happens, and how much area under the age follows it.

Both come from a stand-in with exponential clocks of the same means. They only bound an error, and
are no part of any estimate.
"""

import dataclasses
import functools
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines.protocol.layout import Layout
from aoi_jax.systems.protocols.structure import Structure

_MOST_UNKNOWNS = 6000  # states times ages; a larger protocol is looked at near its start only
_STALLS = 8.0 ** np.arange(1, 8)  # in mean ages: the bounds of the classes of an outcome's stalls
_AT_ONCE = 1e3  # times the quickest clock
_DISCOUNT = 1e-14  # of each state's rate, which makes the singular equations regular


@dataclasses.dataclass(frozen=True, eq=False)
class Ways:
    """A way is a name of an event with one of its chances, and a class of the stall after it."""

    structure: Structure
    layout: Layout

    @functools.cached_property
    def _states(self) -> int:
        listing = self.structure.listing
        return min(len(listing.states), max(_MOST_UNKNOWNS // len(listing.ages), 1))

    @functools.cached_property
    def _outcomes(self) -> Host:
        listing = self.structure.listing
        near = listing.options.state[listing.outcomes.option] < self._states
        return np.flatnonzero(self.structure.live & near)

    @functools.cached_property
    def _kinds(self) -> tuple[Host, Host]:
        """The distinct pairs of a name and a chance (2, kinds), and each outcome's among them."""
        listing = self.structure.listing
        pairs = np.stack([listing.options.name[listing.outcomes.option], listing.chance_of])
        kinds, index = np.unique(pairs[:, self._outcomes], axis=1, return_inverse=True)
        return kinds, index.ravel()

    @property
    def names(self) -> Host:
        """(ways,): the event of each."""
        return np.repeat(self._kinds[0][0], len(_STALLS) + 1)

    def of_row(self, means: Array, levels: Array, chances: Array) -> tuple[Host, Host]:
        """The rate and the stall of each way, from one row of numbers in the engine's unit."""
        listing = self.structure.listing
        outcomes = listing.outcomes
        tails = listing.options.state[outcomes.option[self._outcomes]]
        heads = np.where(outcomes.to < self._states, outcomes.to, 0)[self._outcomes]
        rates = self._rates(*map(np.asarray, (means, levels, chances)))

        chain = _factorised(self._states, tails, rates, rates, tails, heads)
        shares = np.abs(chain.solve(np.eye(1, self._states)[0], "T"))
        shares /= shares.sum()
        growth = self._area_per_time(tails, heads, rates)
        age = shares @ growth
        to_come = chain.solve(growth - age)  # the area, less its usual share
        area = np.abs(to_come[heads] - to_come[tails])

        classes = np.searchsorted((_STALLS * age) ** 2, area)
        way = self._kinds[1] * (len(_STALLS) + 1) + classes
        flow = shares[tails] * rates
        rate, added = (np.bincount(way, part, len(self.names)) for part in (flow, flow * area))
        return rate, np.sqrt(added / np.where(rate > 0, rate, 1))

    def _rates(self, means: Host, levels: Host, chances: Host) -> Host:
        """(outcomes,): a level counts as a clock of that mean."""
        listing = self.structure.listing
        option = listing.outcomes.option[self._outcomes]
        timer = np.asarray(self.layout.timer)[listing.options.state, listing.options.name][option]
        times = np.concatenate([means, [np.inf, 0], levels])
        shortest = times[times > 0].min(initial=1) / _AT_ONCE
        own = chances[listing.chance_of[self._outcomes]]
        share = own / np.bincount(option, own)[option]
        return cast(Host, share / np.maximum(times[timer], shortest))

    def _area_per_time(self, tails: Host, heads: Host, rates: Host) -> Host:
        """(states,): what each growing age will add to the monitors' area, as long as it lives on.

        Where an age takes the least of several, it is taken to follow another one than itself.
        """
        listing = self.structure.listing
        count = len(listing.ages)
        ages = np.arange(count)
        origins = np.asarray(self.layout.origin, int)[:, :count]
        other = np.take_along_axis(origins, (origins != ages[:, None]).argmax(2)[..., None], 2)
        origin = other[listing.outcomes.reset[self._outcomes], :, 0]
        outcome, age = np.nonzero(origin < count)
        lives = _factorised(
            self._states * count,
            (tails[:, None] * count + ages).ravel(),
            np.repeat(rates, count),
            rates[outcome],
            tails[outcome] * count + origin[outcome, age],
            heads[outcome] * count + age,
        ).solve(np.tile(1.0 * (ages < listing.monitors), self._states))
        return cast(Host, (lives.reshape(-1, count) * ~listing.frozen[: self._states]).sum(1))


def _factorised(
    size: int, leaving: Host, rates_out: Host, rates: Host, tails: Host, heads: Host
) -> linalg.SuperLU:
    """The matrix with each unknown's rate of ``leaving`` on its diagonal, less some moves."""
    out = np.bincount(leaving, rates_out, size)
    diagonal = np.where(out > 0, out * (1 + _DISCOUNT), 1)
    moves = sparse.csc_matrix((rates, (tails, heads)), (size, size))
    return linalg.splu(sparse.csc_matrix(sparse.diags(diagonal) - moves))
