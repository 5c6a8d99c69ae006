"""The test of two starts.

The spread between paths cannot show what all paths share, such as their start. So even paths start
empty, and odd ones as unlike that as they can. Once the start is forgotten, the two halves agree.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from aoi_jax._jax.tracing import Array, xp
from aoi_jax.simulation.statistics.pooling import Pooled

AGREE, DOUBTFUL, APART = range(3)
# How often chance alone gives each verdict. A doubt costs only a longer run, and the other warns.
_CHANCES = (3e-3, 1e-6)
_HARMLESS = 1e-3  # of a figure: a smaller gap widens its error, and draws no warning
_FLOORS = 4  # times the least error: a smaller gap means nothing


class Gap(NamedTuple):
    """Between the estimates from the two starts."""

    size: Array  # 0 where they agree
    verdict: Array


def by_start(found: Pooled) -> Array:
    """(2, ...): the estimates from each start alone."""
    return xp.stack([found.mean + 2 * found.residuals[..., first::2].sum(-1) for first in (0, 1)])


def gap(found: Pooled, floor: Array | float, tests: int) -> Gap:
    """Compare the even groups with the odd ones, as one of so many ``tests``."""
    groups = found.residuals.shape[-1]
    if groups < 4:
        return Gap(xp.zeros(found.mean.shape), xp.zeros(found.mean.shape, int))
    halves = [found.residuals[..., first::2] for first in (0, 1)]
    even, odd = (half.mean(-1) for half in halves)
    within = sum(half.var(-1) * half.shape[-1] for half in halves) / (groups - 2)
    noise = groups * xp.sqrt(within * sum(1 / half.shape[-1] for half in halves))
    size = groups * xp.abs(even - odd)
    bounds = -special.stdtrit(groups - 2, np.array(_CHANCES) / tests / 2)
    doubtful, apart = (size > bound * noise + _FLOORS * floor for bound in bounds.tolist())
    return Gap(
        xp.where(doubtful, size, 0),
        doubtful.astype(int) + (apart & (size > _HARMLESS * xp.abs(found.mean))),
    )
