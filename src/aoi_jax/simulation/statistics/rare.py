"""The error from ways that a run met too seldom for the spread between its paths to show them."""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, divide, xp

FEW_STALLS = 100  # near this count, 95% intervals cover the truth for about 93% of seeds
FEW_UPDATES = 25  # the same for a way that brings updates, whose effect is less skewed
_SPREAD = 6  # the mean square of the area of an exponential stall, over its squared mean


class Unseen(NamedTuple):
    """The rare ways of each row, as if all were like the worst. Each array is (rows,)."""

    stalls: Array  # by how many stalls the run may be off
    stall: Array  # their mean length
    updates: Array  # and by how many fresh updates
    way: Array  # (rows, 2): the worst of each of those two kinds
    passes: Array  # (rows, 2): how often the run met it

    @classmethod
    def of(cls, passes: Array, stall: Array) -> "Unseen":
        """From how often a run meets each way, and its stall: (rows, ways).

        A run that meets a way less than a few times most likely lacks its whole effect, and such
        biases add up. Otherwise its count errs by a square root.
        """
        passes, stall = (xp.pad(part, ((0, 0), (0, 1))) for part in (passes, stall))
        passes = xp.minimum(passes, FEW_STALLS)
        off = xp.where(passes < FEW_STALLS, xp.minimum(passes, xp.sqrt(_SPREAD * passes)), 0)
        areas = off * stall**2
        biases = xp.where(passes < _SPREAD, areas, 0)
        area = xp.sqrt(biases.sum(1) ** 2 + ((areas - biases) ** 2).sum(1))
        updates = xp.where((passes < FEW_UPDATES) & (stall == 0), off, 0)
        way = xp.stack([areas.argmax(1), updates.argmax(1)], 1)
        worst = xp.take_along_axis(stall, way[:, :1], 1)[:, 0]
        return cls(
            divide(area, worst**2), worst, updates.max(1), way, xp.take_along_axis(passes, way, 1)
        )

    def culprit(self, by_stalls: Array, by_updates: Array) -> Array:
        """(rows, 3): the way that matters, or -1; how often it was met, and needs to be."""
        kind = xp.where(by_stalls, 0, 1)[:, None]
        way, passes = (xp.take_along_axis(part, kind, 1) for part in (self.way, self.passes))
        way = xp.where((by_stalls | by_updates)[:, None], way, -1)
        return xp.concatenate([way, passes, xp.take(np.array([FEW_STALLS, FEW_UPDATES]), kind)], 1)
