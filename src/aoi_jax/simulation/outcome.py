"""Runs a planned batch, adding paths until a target precision is met."""

from typing import NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.model.estimate import student_quantile
from aoi_jax.model.status import Status
from aoi_jax.simulation import metrics, tails
from aoi_jax.simulation.batch import MAX_WORK, Numbers, Settings
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.runner import Progress, Runner
from aoi_jax.simulation.tandem import totals
from aoi_jax.simulation.tandem.kernel import LineKernel
from aoi_jax.simulation.tandem.layout import Layout


class Outcome(NamedTuple):
    """The figures of a batch in the caller's time unit, with rows first."""

    means: dict[str, Array]
    stderrs: dict[str, Array]
    status: Array
    deliveries: Array  # (rows, nodes), on all paths together
    paths: Array
    warmup: Array
    updates: Array
    precision: Array  # the widest relative half-width of a default metric's 95% interval


def groups_for(layout: Layout, numbers: Numbers, settings: Settings, paths: int) -> int:
    """How many groups the error bars of a run of ``paths`` paths come from."""
    rows = totals.rows(settings.variance, numbers.thresholds.shape[1])
    return metrics.group_count(paths, layout.nodes * rows)


def run(
    layout: Layout,
    numbers: Numbers,
    settings: Settings,
    runner: Runner,
    plan: Plan,
    seeds: Array,
    progress: Progress | None = None,
) -> Outcome:
    """Simulate every row. A row's result does not depend on the others."""
    job = numbers.job(plan.warmup, plan.window, seeds, plan.runs)
    paths = settings.paths
    groups = groups_for(layout, numbers, settings, settings.max_paths)
    sums = runner.totals(job, range(paths), groups, progress)
    outcome = _summarise(layout, numbers, settings, plan, sums, paths)
    if settings.rtol is None:
        return outcome

    # Each step adds half as many paths again. Fixed steps let rows stop independently.
    while paths < settings.max_paths:
        more = min(
            paths + max(paths // settings.paths // 2, 1) * settings.paths, settings.max_paths
        )
        wanted = (outcome.precision > settings.rtol) & np.isfinite(outcome.precision)
        wanted |= outcome.status == Status.NO_DELIVERIES
        rows = np.flatnonzero(wanted & (more * (plan.warmup + plan.window) <= MAX_WORK))
        if not rows.size:
            break
        jobs = jax.tree.map(lambda field, rows=rows: field[..., rows], job)
        sums[rows] += runner.totals(jobs, range(paths, more), groups, progress)
        paths = more
        part, planned = jax.tree.map(lambda field, rows=rows: field[rows], (numbers, plan))
        newer = _summarise(layout, part, settings, planned, sums[rows], paths)
        for old, new in zip(jax.tree.leaves(outcome), jax.tree.leaves(newer), strict=True):
            old[rows] = new
    return outcome


def resolution(
    layout: Layout, numbers: Numbers, deliveries: Array, metric: str, mean: Array
) -> Array:
    """The least error of a metric: no run resolves less than one delivery, or than rounding.

    It matters when all paths agree. It is infinite where a tail leaves the metric no error bar.
    """
    xp = namespace(deliveries, numbers)
    relative = xp.maximum(1 / deliveries, _rounding(layout, numbers)[:, None])
    if metric == "violation":  # 1.5 / N: an interval from no event at all reaches 3 / N
        return 1.5 * relative[..., None]
    return xp.where(tails.without_error_bar(layout, metric)[None], np.inf, relative * mean)


def _rounding(layout: Layout, numbers: Numbers) -> Array:
    """The relative bias that rounded times can cause in each row."""
    xp, spacing = namespace(numbers), LineKernel(layout).stamp_spacing
    # Only a first node that is quick on the scale of the spacing notices that stamps are on a grid.
    speed = numbers.rates[:, 1] / numbers.rates[:, 0]
    grid = xp.minimum(spacing / 4, speed * spacing**2 / 12)
    return xp.maximum(grid, max(2 * float(np.finfo(layout.dtype).eps), 1e-12))


def _summarise(
    layout: Layout, numbers: Numbers, settings: Settings, plan: Plan, sums: Array, paths: int
) -> Outcome:
    xp = namespace(sums, numbers, plan)
    sums = sums[..., :paths]
    arrival_rate = numbers.rates[:, 0]
    deliveries = sums[:, :, totals.DELIVERIES].sum(-1)
    empty = plan.runs & (deliveries == 0).any(1)
    status = xp.where(empty, int(Status.NO_DELIVERIES), plan.status)
    scale = xp.where(status < int(Status.INVALID), 1.0, np.nan)[:, None]

    means, stderrs = {}, {}
    for name, pooled in metrics.pool(sums, paths, plan.window, settings.variance).items():
        factor = scale[..., None] if name == "violation" else scale
        stderr = xp.hypot(pooled.stderr, resolution(layout, numbers, deliveries, name, pooled.mean))
        means[name] = metrics.in_time_units(name, pooled.mean * factor, arrival_rate)
        stderrs[name] = metrics.in_time_units(name, stderr * factor, arrival_rate)

    widest = xp.stack([stderrs[name] / means[name] for name in metrics.DEFAULT]).max((0, 2))
    return Outcome(
        means,
        stderrs,
        status,
        deliveries,
        paths=xp.full(status.shape, paths),
        warmup=plan.warmup / arrival_rate,
        updates=plan.window + 0,
        precision=widest * student_quantile(0.95, sums.shape[-1] - 1),
    )
