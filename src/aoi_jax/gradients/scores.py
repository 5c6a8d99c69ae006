"""Score gradients: every derivative from one forward run.

The score of a clock is the derivative of a path's log-likelihood by the log of its rate, so a
total's covariance with it is the total's derivative. The variance of that grows with a path's
length, and so the work goes into many short paths. Each total is regressed on all scores together,
and a slope times its score's information, which is known from the count of its draws, is the
covariance.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, inverse, product, tree_map, xp
from aoi_jax.engines.base import Timing
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.engines.runner import Progress
from aoi_jax.engines.totals import DELIVERIES, Totals
from aoi_jax.gradients.slopes import Slopes, Target, influence, tested
from aoi_jax.model.distributions import Distribution
from aoi_jax.model.distributions.base import standard
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.statistics import metrics

MAX_CLOCKS = 2048
MAX_PRODUCTS = 2**25  # clocks times the totals that they are regressed on
_FEWEST_PATHS, _PATHS_A_CLOCK = 2048, 32
_GROUPS = 64


class _Sums(NamedTuple):
    """Over the paths of each group, which is the last axis."""

    totals: Totals
    products: Array  # (clocks, clocks + entries * totals, groups): scores times scores and totals


def information(engine: QueueingEngine) -> Host:
    """(clocks,): the variance of one draw's score, or 0 for a clock that has none."""

    def one(shape: Distribution) -> float:
        own = standard(shape)
        return (own.information if own else None) or 0.0

    return np.asarray(engine.each(one) * engine.scorable)


def group_count(engine: QueueingEngine, columns: int) -> int:
    """How many groups the error bars come from, when ``columns`` totals are regressed."""
    clocks = int(np.count_nonzero(information(engine)))
    fits = max(1, 2**23 // (clocks * (clocks + columns)))
    return int(np.clip(1 << fits.bit_length() - 1, 16, _GROUPS))


def estimate(
    engine: QueueingEngine, batch: Batch, target: Target, progress: Progress | None = None
) -> tuple[Slopes, Estimates]:
    """The derivatives by every rate that has a score, and the metrics from the same paths."""
    plan, numbers, wanted = batch.plan, batch.numbers, batch.runner.kernel.wanted
    variances = information(engine)
    clocks = np.flatnonzero(variances)
    groups = group_count(engine, len(target.entries) * wanted.rows)

    warmup = plan.short_warmup if numbers.warmup is None else plan.warmup
    window = xp.maximum(plan.short_warmup, 4 * plan.spread)
    share = batch.options.paths * plan.window[0] / xp.where(plan.runs, window, 1)[0]
    least = max(_FEWEST_PATHS, _PATHS_A_CLOCK * len(clocks))
    paths = (
        _GROUPS * xp.ceil(xp.where(plan.runs[0], xp.maximum(share, least), 1) / _GROUPS)
    ).astype(int)
    timing = Timing(warmup, plan.spread, window)
    inputs = engine.path_inputs(numbers, timing, batch.seeds, plan.runs, batch.ages)
    runner = dataclasses.replace(batch.runner, size=max(batch.options.paths * 64, least))
    sums: _Sums = runner.fold(
        inputs, paths, _Adder(clocks, target.entries, groups), _GROUPS, progress
    )

    totals = tree_map(lambda part: part[None], sums.totals)
    short = plan._replace(warmup=warmup, window=window)
    values = dataclasses.replace(batch, plan=short).summarise(totals, paths)
    flows = metrics.flows(totals.sums, paths, window)
    means = flows.mean[:, target.entries]

    # Per unit time, less their mean: the totals that each group's products hold.
    size, time = len(clocks), xp.where(plan.runs, window, 1)[0]
    scores, counts = (sums.totals.scores[clocks, index] for index in (0, 1))
    squares = sums.products[:, :size]
    crossed = sums.products[:, size:] / time - scores[:, None] * means.reshape(1, -1, 1)
    gram = squares.sum(-1) - xp.outer(scores.sum(-1), scores.sum(-1)) / paths
    scale = divide(1.0, xp.sqrt(xp.diagonal(gram)))
    unit = scale[:, None] * scale[None]
    fits = product(inverse(gram * unit + 1e-10 * np.eye(size)) * unit, crossed.sum(-1))
    known = counts * variances[clocks, None]
    slopes = fits * known.sum(-1)[:, None] / paths
    explained = xp.moveaxis(product(xp.moveaxis(squares, -1, 0), fits[None]), 0, -1)
    each = (crossed - explained + fits[..., None] * known[:, None]) / paths
    residuals = each - each.mean(-1, keepdims=True)

    reaches, pace = influence(engine, clocks, target.entries), engine.pace(numbers.rates)

    def objectives(moves: Array) -> Array:
        """From (clocks, entries * totals, ·) to (clocks, objectives, ·)."""
        moves = (
            xp.moveaxis(moves.reshape(size, *means.shape[1:], -1), 0, 2) * reaches[:, None, :, None]
        )
        changed = metrics.changes(means, moves.reshape(1, *means.shape[1:], -1), wanted)
        found = target.combine(
            {n: metrics.in_time_units(n, a, pace)[0] for n, a in changed.items()}
        )
        return xp.moveaxis(found.reshape(len(found), size, -1), 1, 0)

    found = metrics.Pooled(objectives(slopes[..., None])[..., 0], objectives(residuals))
    # What a metric cannot resolve, its derivative cannot, by the score of the path that holds it.
    deliveries = totals.sums[:, :, DELIVERIES].sum(-1)
    floors = batch.resolution(metrics.pool(flows, wanted), deliveries, paths * window)
    spread = xp.sqrt(known.sum(-1) / paths)[None] * reaches

    def floor(name: str, least: Array) -> Array:
        least = metrics.in_time_units(name, least, pace)[0, target.entries]
        own = spread.reshape(len(spread), *[1] * (least.ndim - 1), -1)
        return xp.where(own > 0, least[..., None], 0) * own

    floor_of = xp.abs(target.combine({name: floor(name, least) for name, least in floors.items()}))
    return tested(found, floor_of.T), values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Adder:
    """Folds in a block, whose paths take the groups in turn."""

    clocks: Host
    entries: Host
    groups: int = dataclasses.field(metadata={"static": True})

    def __call__(self, sums: _Sums | None, block: Totals, row: Array, _: Array) -> _Sums:
        def grouped(part: Array) -> Array:
            kept = jnp.where(row.reshape(*[1] * (part.ndim - 1), -1) == 0, part, 0)
            return kept.reshape(*part.shape[:-1], len(row) // self.groups, self.groups)

        block = tree_map(grouped, block)
        scores = block.scores[self.clocks, 0]
        both = jnp.concatenate([scores, block.sums[self.entries].reshape(-1, *scores.shape[1:])])
        products = jnp.einsum("ikg,jkg->ijg", scores, both, precision="highest")
        added = _Sums(tree_map(lambda part: part.sum(-2), block), products)
        return added if sums is None else tree_map(jnp.add, sums, added)
