"""Clocks that are exactly in step, such as two sensors with the periods 2 and 3.

They never forget their relative phases. That belongs to the system, so the second start keeps them.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp

_LONGEST_CYCLE = 64  # periods of the slower clock; a longer cycle is treated as a slow drift
_MOST_TESTS = 2**22  # pairs of clocks times lengths of cycles


class InStep(NamedTuple):
    """For each clock."""

    leader: Array  # the first clock that it is in step with, which may be itself
    period: Array  # the longest among those with that leader; 0 for a clock that has jitter


def find_in_step(periods: Array, exact: Host, tolerance: Array) -> tuple[InStep, Array]:
    """From the ``periods`` (rows, clocks), of which those at ``exact`` have no jitter.

    Also returns the longest time (rows,) after which two clocks in step repeat their pattern.
    """
    rows, clocks = periods.shape
    itself = xp.broadcast_to(np.arange(clocks)[None], periods.shape)
    if not exact.size:
        return InStep(itself, xp.zeros(periods.shape)), xp.zeros(rows)
    own = periods[:, exact]
    turns = np.arange(1, _LONGEST_CYCLE + 1)[None, None, None]
    leaders = own[:, : max(1, _MOST_TESTS // (len(exact) * _LONGEST_CYCLE))]
    longer = xp.maximum(own[:, :, None], leaders[:, None])
    ratio = (longer / xp.minimum(own[:, :, None], leaders[:, None]))[..., None] * turns
    meets = xp.abs(ratio - xp.round(ratio)) <= ratio * tolerance[:, None, None, None]
    paired = meets.any(-1)
    leader = xp.where(paired.any(-1), xp.take(exact, paired.argmax(-1)), exact[None])
    follows = leader[:, :, None] == exact[None, None, : leaders.shape[1]]
    longest = xp.where(follows, own[:, :, None], 0).max(1, keepdims=True)
    period = xp.maximum(xp.where(follows, longest, 0).max(-1), own)
    cycle = xp.where(paired, longer * (meets.argmax(-1) + 1), 0).max((1, 2))

    place = np.minimum(np.searchsorted(exact, np.arange(clocks)), len(exact) - 1)
    is_exact = (exact[place] == np.arange(clocks))[None]
    found = InStep(
        xp.where(is_exact, leader[:, place], itself), xp.where(is_exact, period[:, place], 0)
    )
    return found, cycle
