"""Pools the totals of groups of paths into a mean and the groups' residuals.

Residuals add like the means do. So a metric, a weighted sum of metrics, a difference of coupled
runs and a derivative all get their errors the same way, by the delta method.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, divide, xp

_MOST_GROUPS = 1024
_MOST_TOTALS = 2**23


class Pooled(NamedTuple):
    """A mean, and on a last axis what each group of paths adds to its error."""

    mean: Array
    residuals: Array

    @property
    def stderr(self) -> Array:
        """The standard error of the mean, widened where a few groups on one side dominate it.

        Skewness makes a t interval cover less. The factor undoes that term of its Edgeworth series.
        """
        groups = self.residuals.shape[-1]
        size = xp.sqrt((self.residuals**2).sum(-1))
        shares = divide(self.residuals, size[..., None])
        skewness = (shares * shares * shares).sum(-1)
        return size * xp.sqrt((1 + 2.2 * skewness**2) * groups / max(groups - 1, 1))


def group_count(paths: int, totals: int) -> int:
    """How many groups to keep, for so many totals a path. Few paths are a group each.

    Otherwise the count is even, so that a group holds paths of one start only.
    """
    return min(paths, _MOST_GROUPS, max(32, _MOST_TOTALS // totals // 2 * 2))


def group_sizes(paths: Array | int, groups: int) -> Array:
    """The number of paths in each group."""
    sizes: Array = paths // groups + (np.arange(groups) < paths % groups)
    return sizes


def per_time(sums: Array, time: Array) -> Pooled:
    """Sums per unit time, pooled over the last axis."""
    total = time.sum(-1, keepdims=True)
    scale = divide(1.0, total)
    mean = sums.sum(-1, keepdims=True) * scale
    return Pooled(mean[..., 0], (sums - mean * time) * scale)


def flows(sums: Array, paths: Array | int, window: Array) -> Pooled:
    """Totals (rows, entries, ·, groups) per unit time, when each path has a ``window`` (rows,)."""
    sizes = group_sizes(paths, sums.shape[-1])
    return per_time(sums, window[:, None, None, None] * sizes[None, None, None])
