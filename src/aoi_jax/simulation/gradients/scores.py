"""Score gradients: every derivative from one forward run.

The score of a clock is the derivative of a path's log-likelihood by the log of its rate, so a
total's covariance with it is the total's derivative. The variance of that grows with the time that
the score is summed over. So the work goes into many short windows, each paired with the scores of
its own time and of the warm-up before it. On one path, each window is the next one's warm-up.

Each total is regressed on all those scores together, and on a second score of each clock that
explains the window's own time. The covariance of either with the whole score is known from the
count of its draws. Those times the slopes add up to the total's covariance.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, inverse, product, tree_map, xp
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress
from aoi_jax.engines.totals import AREA, DELAY, DELIVERIES, Totals, Wanted
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.gradients.slopes import Slopes, Target, influence, with_starts
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.simulation.statistics import pooling
from aoi_jax.systems.distributions import Distribution
from aoi_jax.systems.distributions.base import standard

MAX_CLOCKS = 2048
MAX_PRODUCTS = 2**25  # clocks times the totals that they are regressed on
_FEWEST_WINDOWS = 2048
_WINDOWS_A_SCORE = 32
_GROUPS = 64
_WINDOWS = 6  # of a path. Only the first shows its start, so more would blunt the test of that.
_FEW_PRODUCTS = 2**16  # past so many, they cost more than the windows save


class _Sums(NamedTuple):
    """Over some windows of the paths of each group, which is the last axis."""

    totals: Totals  # with a row of scores for each regressor
    products: Array  # (regressors, regressors + entries * totals, groups)


def information(engine: Engine) -> Host:
    """(clocks,): the variance of one draw's score, or 0 for a clock that has none."""

    def one(shape: Distribution) -> float:
        own = standard(shape)
        return (own.information if own else None) or 0.0

    return np.asarray(engine.clocks.each(one) * engine.clocks.scorable)


def wanted_for(engine: Engine, wanted: Wanted) -> Wanted:
    """The totals that give the derivatives of those that are ``wanted``."""
    clocks = int(np.count_nonzero(information(engine)))
    few = clocks * (clocks + len(engine.entries) * wanted.rows) <= _FEW_PRODUCTS
    return wanted._replace(windows=_WINDOWS if few else 1, controls=False)


def group_count(engine: Engine, wanted: Wanted, entries: int) -> int:
    """How many groups the error bars come from, when the totals of ``entries`` are regressed."""
    parts = min(wanted_for(engine, wanted).windows, 2)
    regressors = parts * int(np.count_nonzero(information(engine)))
    fits = max(1, 2**23 // (parts * regressors * (regressors + entries * wanted.rows)))
    return int(np.clip(1 << fits.bit_length() - 1, 16, _GROUPS))


def estimate(
    engine: Engine, batch: Batch, target: Target, progress: Progress | None = None
) -> tuple[Slopes, Estimates]:
    """The derivatives by every rate that has a score, and the metrics from the same paths."""
    wanted = batch.runner.kernel.wanted
    variances = information(engine)
    clocks = np.flatnonzero(variances)
    pace = engine.pace(batch.numbers.rates)
    batch, paths, (first, *rest) = _run(batch, clocks, target.entries, progress)
    every = tree_map(xp.add, first, *rest) if rest else first
    windows = paths * wanted.windows
    window = batch.plan.window / wanted.windows

    def summary(sums: _Sums, window: Array) -> Estimates:
        shorter = dataclasses.replace(batch, plan=batch.plan._replace(window=window))
        return shorter.summarise(tree_map(lambda part: part[None], sums.totals), paths)

    values = summary(every, batch.plan.window)
    if rest:
        values = values._replace(starts=summary(first, window).starts)
    flows = pooling.flows(every.totals.sums[None], paths, batch.plan.window)
    means = flows.mean[:, target.entries]
    reaches = influence(engine, clocks, target.entries)
    time = xp.where(batch.plan.runs, window, 1)[0]
    fit = _Regression.of(every, windows, time, means.ravel(), variances[clocks])

    information_of = fit.known(every)[: len(clocks)].sum(-1)[None] * reaches / windows
    rescales = engine.is_scale_free and len(clocks) == engine.clocks.running.sum()
    rescales &= not wanted.integrands  # in a variance, the noise of two totals must cancel

    def objectives(moves: Array, totals: Array | None = None) -> Array:
        """From (clocks, entries * totals, ·) to (clocks, objectives, ·)."""
        moves = xp.moveaxis(moves.reshape(len(clocks), *means.shape[1:], -1), 0, 2)
        moves = moves * reaches[:, None, :, None]
        if rescales and totals is not None:
            moves = _with_their_known_sum(moves, totals[0, target.entries], information_of)
        moves = moves.reshape(1, *means.shape[1:], -1)
        changed = {
            one.name: one.changes(means, moves, wanted) for one in batch.options.pooled_metrics
        }
        found = target.combine(
            {n: METRICS[n].in_time_units(a, pace)[0] for n, a in changed.items()}
        )
        return xp.moveaxis(found.reshape(len(found), len(clocks), -1), 1, 0)

    slopes = objectives(fit.covariances(every, windows)[..., None], flows.mean[..., None])[..., 0]
    found = pooling.Pooled(slopes, objectives(fit.residuals(every, windows), flows.residuals))
    early = found._replace(residuals=objectives(fit.residuals(first, paths))) if rest else None

    # What a metric cannot resolve, its derivative cannot, by the score of the window that holds it.
    floors = batch.least_errors(
        {one.name: one.estimate(flows, wanted) for one in batch.options.pooled_metrics},
        tree_map(lambda part: part[None], every.totals),
        windows * window,
    )
    spread = xp.sqrt(information_of)

    def floor(name: str, least: Array) -> Array:
        least = METRICS[name].in_time_units(least, pace)[0, target.entries]
        own = spread.reshape(len(spread), *[1] * (least.ndim - 1), -1)
        return xp.where(own > 0, least[..., None], 0) * own

    floor_of = xp.abs(target.combine({name: floor(name, least) for name, least in floors.items()}))
    return with_starts(found, floor_of.T, early), values


def _with_their_known_sum(moves: Array, totals: Array, information: Array) -> Array:
    """Derivatives (entries, totals, clocks, ·), corrected by what their sum must be.

    To raise all rates alike only changes the unit of time. What the sum misses is noise, to which
    each clock adds in proportion to its ``information``. That holds for the usual totals.
    """
    powers = np.zeros(moves.shape[1])
    powers[[AREA, DELIVERIES]] = -1, 1
    usual = np.isin(np.arange(len(powers)), (AREA, DELIVERIES, DELAY))
    excess = (moves.sum(2) - powers[None, :, None] * totals) * usual[None, :, None]
    shares = divide(information, information.sum(1, keepdims=True))
    return moves - excess[:, :, None] * shares[:, None, :, None]


def _run(
    batch: Batch, clocks: Host, entries: Host, progress: Progress | None
) -> tuple[Batch, Array, tuple[_Sums, ...]]:
    """Spend a batch's work on short paths: the batch with their plan, their number, their sums."""
    plan = batch.plan
    numbers = batch.numbers
    wanted = batch.runner.kernel.wanted
    warmup = plan.short_warmup if numbers.warmup is None else plan.warmup
    window = xp.maximum(plan.short_warmup, 4 * plan.spread)
    if wanted.windows > 1:
        window = xp.maximum(window, warmup)
    least = max(_FEWEST_WINDOWS, _WINDOWS_A_SCORE * len(clocks) * min(wanted.windows, 2))
    windows = batch.options.paths * plan.window[0] / xp.where(plan.runs, window, 1)[0]
    paths = xp.where(plan.runs[0], xp.maximum(windows, least) / wanted.windows, 1)
    paths = (_GROUPS * xp.ceil(paths / _GROUPS)).astype(int)

    short = plan._replace(warmup=warmup, window=window * wanted.windows)
    inputs = batch.engine.path_inputs(
        numbers, short.timing, batch.numbers.seed, plan.runs, batch.ages
    )
    # An update acts on an entry about as long after its stamp as the clocks on its way take.
    lead = xp.where(batch.engine.upstream(entries)[None], batch.engine.means(numbers.rates), 0)
    inputs = inputs._replace(lead=xp.where(plan.runs, xp.minimum(lead.sum(1), window), 0))
    runner = dataclasses.replace(batch.runner, size=max(batch.options.paths * 64, least))
    groups = group_count(batch.engine, wanted, len(entries))
    sums = runner.fold(inputs, paths, _Adder(clocks, entries, groups), _GROUPS, progress)
    return dataclasses.replace(batch, plan=short), paths, sums


class _Regression(NamedTuple):
    """Of the totals per unit time, less their ``means``, on the scores."""

    fits: Array  # (regressors, entries * totals)
    time: Array  # of a window
    means: Array
    variances: Host  # (clocks,): of one draw's score

    @classmethod
    def of(
        cls, sums: _Sums, windows: Array, time: Array, means: Array, variances: Host
    ) -> "_Regression":
        scores = sums.totals.scores[:, 0].sum(-1)
        unfitted = cls(xp.zeros(0), time, means, variances)
        gram = sums.products[:, : len(scores)].sum(-1) - xp.outer(scores, scores) / windows
        scale = divide(1.0, xp.sqrt(xp.diagonal(gram)))
        unit = scale[:, None] * scale[None]
        solver = inverse(gram * unit + 1e-10 * np.eye(len(scores))) * unit
        return unfitted._replace(fits=product(solver, unfitted.crossed(sums).sum(-1)))

    def crossed(self, sums: _Sums) -> Array:
        """Each group's sums of a regressor times a total."""
        scores = sums.totals.scores[:, 0]
        expected = scores[:, None] * self.means[None, :, None]
        return sums.products[:, len(scores) :] / self.time - expected

    def known(self, sums: _Sums) -> Array:
        """(regressors, groups): its covariance with the whole score, from the counts."""
        counts = sums.totals.scores[:, 1]
        return counts * np.resize(self.variances, len(counts))[:, None]

    def by_clock(self, values: Array) -> Array:
        """The sum over each clock's regressors."""
        return values.reshape(-1, len(self.variances), *values.shape[1:]).sum(0)

    def covariances(self, sums: _Sums, windows: Array) -> Array:
        """(clocks, entries * totals): the derivatives."""
        return self.by_clock(self.fits * self.known(sums).sum(-1)[:, None] / windows)

    def residuals(self, sums: _Sums, windows: Array) -> Array:
        """What each group adds to their error."""
        whole = slice(len(self.variances))
        squares = xp.moveaxis(sums.products[whole, : len(self.fits)], -1, 0)
        explained = xp.moveaxis(product(squares, self.fits[None]), 0, -1)
        known = self.by_clock(self.fits[..., None] * self.known(sums)[:, None])
        each = self.crossed(sums)[whole] - explained + known
        return (each - each.mean(-1, keepdims=True)) / windows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Adder:
    """Folds in a block, whose paths take the groups in turn: its first windows, and any others."""

    clocks: Host
    entries: Host
    groups: int = dataclasses.field(metadata={"static": True})

    def __call__(
        self, sums: tuple[_Sums, ...] | None, block: Totals, row: Array, _: Array
    ) -> tuple[_Sums, ...]:
        def grouped(part: Array) -> Array:
            kept = xp.where(row.reshape(*[1] * (part.ndim - 1), -1) == 0, part, 0)
            return kept.reshape(*part.shape[:-1], len(row) // self.groups, self.groups)

        block = tree_map(grouped, block)
        within = block.scores[1:, self.clocks]
        whole = block.scores[:-1, self.clocks, :2] + within[:, :, :2]
        scores = xp.concatenate([whole, within[:, :, -2:]], 1) if len(within) > 1 else whole
        faults = xp.concatenate([block.faults[:1] + block.faults[1:2], block.faults[2:]])
        windows = tree_map(lambda part: part[1:], block)._replace(scores=scores, faults=faults)

        def summed(some: slice) -> _Sums:
            totals = tree_map(lambda part: part[some], windows)
            scores = totals.scores[:, :, 0]
            own = totals.sums[:, self.entries].reshape(len(scores), -1, *scores.shape[2:])
            both = xp.concatenate([scores, own], 1)
            products = product(_by_group(scores), _by_group(both).swapaxes(1, 2))
            sums = tree_map(lambda part: part.sum((0, -2)), totals)
            return _Sums(sums, xp.moveaxis(products, 0, -1))

        added = tuple(map(summed, [slice(1), slice(1, None)][: len(within)]))
        return added if sums is None else tree_map(xp.add, sums, added)


def _by_group(values: Array) -> Array:
    """From (windows, columns, paths, groups) to (groups, columns, windows * paths)."""
    return values.transpose(3, 1, 0, 2).reshape(values.shape[3], values.shape[1], -1)
