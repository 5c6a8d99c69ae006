"""Coupled differences: derivatives of any metric of any system, from runs that share their clocks.

Each number, or for a rate its mean time, moves by one and two steps each way. A central difference
has a bias of second order in the step. Combining the two cancels it (Richardson extrapolation), and
their disagreement shows how much bias is left. Where that is much, the step shrinks.

A step acts partly by flipping a few races between clocks. The spread of paths cannot show a flip
that none of them saw, so the error also includes the effect of one flip.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import (
    Array,
    Host,
    divide,
    is_traced,
    map_rows,
    product,
    repeat,
    tree_map,
    xp,
)
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress, part
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.gradients import directions
from aoi_jax.simulation.gradients.slopes import Slopes, Target, influence, with_starts
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.simulation.statistics import pooling

DEFAULT_STEP = 0.05
OFFSETS = np.array([1.0, -1.0, 2.0, -2.0])
_SLOPE = np.array([8.0, -8.0, -1.0, 1.0]) / 12
_DISAGREEMENT = np.array([2.0, -2.0, -1.0, 1.0]) / 4  # the narrow difference minus the wide one
_REGULAR = 0.1  # the variance of a draw below which a clock's edges are steep
_SHRINK = 4
_MOST_TRIES = 3


class _Try(NamedTuple):
    """The differences along one direction, at one step."""

    slopes: Slopes
    unsettled: Array  # (objectives,): where the two step sizes disagree by much of the slope
    jumps: Array  # and by much of the metric itself
    step: Array  # for the next try
    tries: Array | int


def estimate(
    engine: Engine,
    batch: Batch,
    target: Target,
    positions: Host,
    others: Array,
    step: float = DEFAULT_STEP,
    progress: Progress | None = None,
) -> Slopes:
    """The derivatives by the rates at ``positions``, and then along the directions ``others``.

    The batch has one row, of a coupled engine. They are NaN where a metric jumps, and at the edge
    of a number's range.
    """
    given = batch.numbers
    paths = batch.options.paths
    plan, ages = tree_map(lambda a: xp.repeat(a, len(OFFSETS), axis=0), (batch.plan, batch.ages))
    by_rate = (
        directions.units(given, [("rates", i) for i in positions]) * directions.vector(given)[None]
    )
    along = xp.concatenate([by_rate, others])
    can_jump = engine.clocks.ties or engine.slotted  # a tie of clocks, or of a policy's scores
    scales = directions.scales(engine, given, along)
    steps = _steps(engine, batch, positions, len(others), step)
    matters = np.pad(
        influence(engine, positions, target.entries).T,
        ((0, len(others)), (0, 0)),
        constant_values=True,
    )

    def differentiate(item: tuple[Array, ...]) -> Slopes:
        index, direction, scale, first_step, reaches = item
        report = progress and not is_traced(index) and part(progress, int(index), len(along))

        def attempt(last: _Try | None) -> _Try:
            step = first_step if last is None else xp.where(last.tries, last.step, first_step)
            numbers = directions.moved(given, direction, step * scale * OFFSETS)
            runs = dataclasses.replace(batch, numbers=numbers, plan=plan, ages=ages)
            # Another pace is another unit of time, in which the further thresholds must stay put.
            if ages is not None:
                paces = engine.pace(numbers.rates) / engine.pace(given.rates)
                runs = dataclasses.replace(runs, ages=ages * paces[:, None, None])
            totals = runs.totals(None, range(paths), report or None)
            pooled = runs.pooled(totals, paths)
            floors = runs.least_errors(pooled, totals, paths * plan.window)
            broken = xp.where((totals.faults.sum() > 0) | (scale == 0), np.nan, 1.0)

            def objectives(values: dict[str, Array], weights: Host) -> Array:
                """Combine the four runs, then the metrics. Equal runs give exactly zero."""
                mixed = {}
                for name, runs in values.items():
                    runs = METRICS[name].in_time_units(runs, engine.pace(numbers.rates))
                    runs = runs[:, target.entries]
                    if weights is _LARGEST:
                        own = xp.abs(runs).max(0)
                    else:
                        own = product(xp.moveaxis(runs - runs[:1], 0, -1), weights) / step
                    mixed[name] = xp.where(reaches.reshape(-1, *[1] * (own.ndim - 1)), own, 0)
                return target.combine(mixed)

            means = {name: p.mean[..., None] for name, p in pooled.items()}
            residuals = {name: p.residuals for name, p in pooled.items()}
            slope, disagreement = (
                pooling.Pooled(objectives(means, w)[:, 0], objectives(residuals, w))
                for w in (_SLOPE, _DISAGREEMENT)
            )
            flips = {name: floor[..., None] for name, floor in floors.items()}
            flip, size = (xp.abs(objectives(v, _LARGEST)[:, 0]) for v in (flips, means))
            noise = xp.hypot(disagreement.stderr, flip / step / 3)
            excess = xp.sqrt(xp.maximum(disagreement.mean**2 - 9 * noise**2, 0))
            steep = xp.abs(slope.mean)
            # In a smooth series, the next term is to the last as that is to the slope.
            bias = xp.where(excess < steep, divide(excess**2, steep), excess)
            unsettled = excess > 0.05 * steep
            found = with_starts(slope, xp.hypot(bias, flip / step))
            unit = divide(broken, scale, np.nan)
            slopes = Slopes(0.0 + found.mean * unit, found.stderr * unit, found.starts)
            jumps = unsettled & (excess > 0.01 * size)
            tries = 1 if last is None else last.tries + 1
            return _Try(slopes, unsettled, jumps, step / _SHRINK, tries)

        found = repeat(attempt, lambda last: last.unsettled.any() & (last.tries < _MOST_TRIES))
        mean, stderr = (xp.where(found.jumps & can_jump, np.nan, a) for a in found.slopes[:2])
        return Slopes(mean, stderr, found.slopes.starts)

    return map_rows(differentiate, (np.arange(len(along)), along, scales, steps, matters))


_LARGEST = np.zeros(0)  # in place of weights: the largest of the four runs


def _steps(engine: Engine, batch: Batch, positions: Host, others: int, step: float) -> Array:
    """The first step of each direction. It stays well short of overload, and of any steep edge."""
    steps = xp.full(len(positions) + others, step)
    if engine.queues and engine.queues.unbounded.any():
        queues = np.flatnonzero(engine.queues.unbounded)
        fed = np.pad(
            engine.queues.feeds(positions, queues), ((0, others), (0, 0)), constant_values=True
        )
        steps = xp.minimum(steps, (1 - (batch.plan.load[0, queues][None] * fed).max(1)) / 12)
    clear = _clear_of_edges(engine, batch.numbers.rates, positions)
    return xp.minimum(steps, xp.pad(clear, (0, others), constant_values=np.inf))


def _clear_of_edges(engine: Engine, rates: Array, positions: Host) -> Array:
    """The largest step of each rate that does not take its period past a multiple of another.

    There a race between two regular clocks turns the other way.
    """
    lattice, variance = engine.clocks.lattice
    regular = (variance < _REGULAR) & engine.clocks.running
    rivals = np.flatnonzero(regular)
    means = engine.means(rates)[0]
    period = lattice * means
    jitter = variance * means**2
    longer = xp.maximum(period[positions, None], period[None, rivals])
    ratio = longer / xp.minimum(period[positions, None], period[None, rivals])
    first_longer = period[positions, None] == longer
    summed = xp.where(
        first_longer,
        jitter[positions, None] + ratio * jitter[None, rivals],
        ratio * jitter[positions, None] + jitter[None, rivals],
    )
    blur = xp.sqrt(summed) / longer
    step = xp.maximum((xp.abs(ratio - xp.round(ratio)) / ratio - 2 * blur) / 2.5, blur / 4)
    # Jitter of half a period washes the edges out; exactly on one, a step must show the jump.
    ignored = (blur * ratio > 0.5) | (step < 1e-6) | (positions[:, None] == rivals[None])
    return xp.min(xp.where(ignored | ~regular[positions, None], np.inf, step), 1, initial=np.inf)
