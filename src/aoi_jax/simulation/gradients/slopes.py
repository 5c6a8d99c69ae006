"""What every estimator of derivatives is asked, and what it answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.simulation.statistics import starts
from aoi_jax.simulation.statistics.pooling import Pooled

Combine = Callable[[dict[str, Array]], Array]
"""A linear map from metrics (entries[, thresholds], ·) to objectives (objectives, ·)."""


class Target(NamedTuple):
    """What to differentiate: linear combinations of the metrics at some entries."""

    entries: Host
    combine: Combine
    values: bool  # whether the metrics themselves are wanted too


class Slopes(NamedTuple):
    """Derivatives (directions, objectives). Those by a rate are by its logarithm."""

    mean: Array
    stderr: Array
    starts: Array  # the verdict of the test of two starts


def weighted(weights: dict[str, Array]) -> Combine:
    """One objective: a weighted sum of metrics. What has no weight cannot spread its NaN."""

    def combine(values: dict[str, Array]) -> Array:
        terms = [
            xp.where(w[..., None] == 0, 0, values[n]) * w[..., None] for n, w in weights.items()
        ]
        return xp.concatenate([term.reshape(-1, term.shape[-1]) for term in terms]).sum(0)[None]

    return combine


def influence(engine: Engine, clocks: Host, entries: Host) -> Host:
    """(entries, clocks): whether a clock can affect an entry at all."""
    marks = np.arange(len(engine.clocks))
    found = [engine.affected(marks == clock)[entries] for clock in clocks]
    return np.array(found, bool).reshape(len(clocks), len(entries)).T


def with_starts(found: Pooled, floor: Array, early: Pooled | None = None) -> Slopes:
    """Derivatives with their least errors, and with any gap between the two starts added.

    That gap shows best in their ``early`` part, if they have one.
    """
    gap = starts.gap(found if early is None else early, floor, found.mean.size)
    return Slopes(found.mean, xp.sqrt(found.stderr**2 + floor**2 + gap.size**2), gap.verdict)
