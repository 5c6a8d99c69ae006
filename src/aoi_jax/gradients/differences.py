"""Coupled differences: derivatives of any metric on any line, from runs that share their clocks.

Each mean time 1 / rate moves by one and two steps each way. A central difference has a bias of
second order in the step. Combining the two cancels it (Richardson extrapolation), and their
disagreement shows how much bias is left.

A step acts partly by flipping a few races between clocks. The spread of paths cannot show a flip
that none of them saw, so the error also includes the effect of one flip.
"""

from typing import NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, is_traced, map_rows, namespace
from aoi_jax.simulation import metrics, outcome
from aoi_jax.simulation.batch import Numbers, Settings
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.runner import Progress, Runner, part
from aoi_jax.simulation.tandem.layout import Layout
from aoi_jax.simulation.tandem.totals import DELIVERIES

DEFAULT_STEP = 0.05
OFFSETS = np.array([1.0, -1.0, 2.0, -2.0])
_SLOPE = np.array([8.0, -8.0, -1.0, 1.0]) / 12
_DISAGREEMENT = np.array([2.0, -2.0, -1.0, 1.0]) / 4  # the narrow difference minus the wide one


class Slopes(NamedTuple):
    """The derivatives of one metric: (rates, nodes[, thresholds])."""

    mean: Array
    stderr: Array


def jacobians(
    layout: Layout,
    numbers: Numbers,
    settings: Settings,
    runner: Runner,
    plan: Plan,
    seed: Array,
    positions: Array,
    step: float = DEFAULT_STEP,
    progress: Progress | None = None,
) -> dict[str, Slopes]:
    """The derivatives of every metric of one line, by the rates at ``positions``."""
    traced = is_traced(numbers, plan, seed)
    xp = namespace(numbers, plan, seed)
    groups = outcome.groups_for(layout, numbers, settings, settings.paths)
    # Near overload the age bends sharply, so a step must stay well short of it.
    worst = xp.maximum.accumulate(plan.load[0, ::-1])[::-1]
    steps = xp.minimum(step, (1 - xp.concatenate([worst[:1], worst])) / 12)
    copies, planned = jax.tree.map(lambda a: xp.repeat(a, len(OFFSETS), axis=0), (numbers, plan))

    def differentiate(item: tuple[Array, Array]) -> dict[str, Slopes]:
        index, position = item
        moved = (xp.arange(layout.nodes + 1) == position)[None]
        rates = copies.rates / (1 + steps[position] * OFFSETS[:, None] * moved)
        lines = copies._replace(rates=rates)
        job = lines.job(planned.warmup, planned.window, seed, planned.runs)
        report = None if traced else part(progress, int(index), len(positions))
        totals = runner.totals(job, range(settings.paths), groups, report)
        deliveries = totals[:, :, DELIVERIES].sum(-1)
        slopes = {}
        for name, runs in metrics.pool(
            totals, settings.paths, job.window, settings.variance
        ).items():
            flip = outcome.resolution(layout, lines, deliveries, name, runs.mean)
            flip = metrics.in_time_units(name, flip, rates[:, 0]).max(0)
            runs = metrics.Pooled._make(metrics.in_time_units(name, a, rates[:, 0]) for a in runs)
            mean, stderr = _extrapolate(runs, steps[position], layout.ties)
            stderr = xp.hypot(stderr, flip / steps[position])
            rate = copies.rates[0, position]
            slopes[name] = Slopes(0.0 - mean / rate, stderr / rate)
        return slopes

    return map_rows(differentiate, (np.arange(len(positions)), positions), traced=traced)


def _extrapolate(runs: metrics.Pooled, step: Array, may_jump: bool) -> tuple[Array, Array]:
    """The derivative by the logarithm of a mean time, and its error with the bias left in it."""
    xp = namespace(runs)

    def combine(weights: Array) -> metrics.Pooled:
        # Subtracting one run first makes the result exactly zero when all four agree.
        return metrics.Pooled._make(xp.tensordot(weights, a - a[:1], 1) / step for a in runs)

    slope, disagreement = combine(_SLOPE), combine(_DISAGREEMENT)
    excess = xp.sqrt(xp.maximum(disagreement.mean**2 - 9 * disagreement.stderr**2, 0))
    size = xp.abs(slope.mean)
    bias = xp.where(excess < size, excess**2 / size, excess)  # the next term of a smooth series
    stderr = xp.hypot(slope.stderr, bias)
    if not may_jump:
        return slope.mean, stderr
    # Where fixed clocks tie, the metric itself can jump, and then it has no derivative.
    jumps = (excess > 0.1 * size) & (excess > 0.01 * xp.abs(runs.mean).max(0))
    return xp.where(jumps, np.nan, slope.mean), xp.where(jumps, np.nan, stderr)
