"""Runs a planned batch and summarises it: controls, error bars, quantiles and ``rtol``."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, divide, is_traced, repeat, tree_map, while_loop, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.engines.totals import DELIVERIES, Totals
from aoi_jax.estimate import student_quantile
from aoi_jax.simulation import metrics
from aoi_jax.simulation.metrics.base import Resolution
from aoi_jax.simulation.metrics.tail import Quantile
from aoi_jax.simulation.options import MAX_WORK, Options
from aoi_jax.simulation.plan import Plan, until_starts_agree
from aoi_jax.simulation.statistics import controls, pooling, quantiles, rare, starts
from aoi_jax.simulation.statistics.quantiles import Bracket
from aoi_jax.status import Status

_HARMLESS = 3  # deliveries: what a rare way may be worth without a warning
_USUAL_TEETH = 5  # a stall this short is like many an ordinary gap: wider errors, but no warning
_SEARCH_SHARE = 16
_SEARCH_PATHS = 256
_MOST_SEARCHES = 40
_MOST_RUNS = 6


class Estimates(NamedTuple):
    """The figures of a batch in the caller's time unit, with rows first and then entries."""

    means: dict[str, Array]
    stderrs: dict[str, Array]
    status: Array
    deliveries: Array  # (rows, entries), on all paths together
    paths: Array
    warmup: Array
    updates: Array
    precision: Array  # the widest relative half-width of a default metric's 95% interval
    noise: Array  # (rows, quantiles): the largest relative error of the tail at each
    starts: Array  # the verdict of the test of two starts
    unseen: Array  # (rows, 3): the rare way that widened the errors, as ``Unseen.culprit`` gives it
    counts: Array  # (rows, kinds, 2): each count per unit time, and its error


@dataclasses.dataclass(frozen=True)
class Batch:
    """Rows of one engine, planned and ready to run. No row's result depends on the others."""

    engine: Engine
    options: Options
    runner: Runner
    numbers: Numbers
    plan: Plan
    ages: Array | None = None  # (rows, entries, ·): further thresholds, in the engine's unit

    def run(self, progress: Progress | None = None) -> Estimates:
        """Simulate every row."""

        def attempt(plan: Plan) -> tuple[Estimates, Array]:
            found = dataclasses.replace(self, plan=plan)._with_quantiles(progress)
            return found, found.starts

        return until_starts_agree(self.plan, self.numbers.warmup is not None, attempt)

    def _with_quantiles(self, progress: Progress | None) -> Estimates:
        levels = np.array(self.options.quantiles)
        if not levels.size:
            return self._precise(None, progress)
        given = self.numbers.thresholds.shape[1]
        # A search is a share of the run. It fills a block, and has a shorter window instead.
        every = self.options.paths
        paths = min(every, max(_SEARCH_PATHS, every // _SEARCH_SHARE))
        part = min(every, max(32, every // _SEARCH_SHARE)) / paths
        window = xp.ceil(self.plan.window * part)
        short = dataclasses.replace(self, plan=self.plan._replace(window=window))

        def read(bracket: Bracket, found: Estimates, share: float) -> quantiles.Found:
            tails, errors = (
                part["violation"][..., given:] for part in (found.means, found.stderrs)
            )
            return quantiles.read(bracket, levels, tails, errors, share)

        def unsettled(bracket: Bracket, tries: Array | int, most: int) -> Any:
            return (tries < most) & (~bracket.done & self.plan.runs[:, None, None]).any()

        def search(state: tuple[Bracket, Any]) -> tuple[Bracket, Any]:
            found = short.summarise(short.totals(state[0], range(paths)), paths)
            return read(state[0], found, part * paths / (every + 1)).bracket, state[1] + 1

        def measure(bracket: Bracket, tries: Any) -> tuple[Bracket, Any, Estimates]:
            found = self._precise(bracket, progress)
            seen = read(bracket, found, 1.0)
            pace = self.engine.pace(self.numbers.rates)
            valid = checks.where_valid(found.status < int(Status.INVALID))[:, None, None]
            for part, values in ((found.means, seen.mean), (found.stderrs, seen.stderr)):
                part["quantile"] = Quantile.in_time_units(values * valid, pace)
                part["violation"] = part["violation"][..., :given]
                if not given:
                    del part["violation"]
            return seen.bracket, tries + 1, found._replace(noise=seen.noise.max(1))

        start = Bracket.around(self.plan.advised / 12, len(self.engine.entries), len(levels))
        searched, _ = while_loop(
            lambda state: unsettled(*state, _MOST_SEARCHES), search, (start, 0)
        )
        near = searched._replace(done=start.done)

        def again(last: tuple[Bracket, Any, Estimates] | None) -> tuple[Bracket, Any, Estimates]:
            if last is None:
                return measure(near, 0)
            return measure(tree_map(lambda a, b: xp.where(last[1], a, b), last[0], near), last[1])

        return repeat(again, lambda last: unsettled(last[0], last[1], _MOST_RUNS))[2]

    def summarise(self, totals: Totals, paths: Array | int) -> Estimates:
        """The figures, from the groups' totals of ``paths`` paths."""
        plan = self.plan
        pace = self.engine.pace(self.numbers.rates)
        time = paths * plan.window
        if isinstance(paths, int):
            totals = tree_map(lambda part: part[..., :paths], totals)
        deliveries = totals.sums[:, :, DELIVERIES].sum(-1)
        status = self._status(totals, deliveries)
        valid = checks.where_valid(status < int(Status.INVALID))

        pooled = self.pooled(totals, paths)
        floors = self._resolutions(pooled, deliveries, time)
        biases = self._resolutions(pooled, np.inf, time)
        unseen, by_stalls, by_updates = self._unseen(pooled, totals, time)

        def matters(errors: dict[str, Array], names: Iterable[str]) -> Array:
            past = (
                errors[name] > xp.maximum(pooled[name].stderr / 2, _HARMLESS * floors[name])
                for name in names
            )
            return xp.asarray(xp.stack([one.reshape(len(one), -1).any(1) for one in past]).any(0))

        is_outage = unseen.stall > _USUAL_TEETH * _tooth(pooled).max(1)
        tests = sum(mean[0].size for mean, _ in pooled.values())
        means = {}
        stderrs = {}
        verdicts = []
        for metric in self.options.pooled_metrics:
            name = metric.name
            mean = pooled[name].mean
            gap = starts.gap(pooled[name], floors[name], tests)
            verdicts.append(gap.verdict.reshape(len(mean), -1).max(1))
            hidden = xp.hypot(by_stalls[name], by_updates[name])
            # A bias comes on top of the spread. One delivery is part of it, and only a floor.
            bias = xp.sqrt(biases[name] ** 2 + gap.size**2 + hidden**2)
            stderr = xp.maximum(xp.hypot(pooled[name].stderr, bias), floors[name])
            factor = valid.reshape(-1, *[1] * (mean.ndim - 1))
            means[name] = metric.in_time_units(metric.in_range(mean) * factor, pace)
            stderrs[name] = metric.in_time_units(stderr * factor, pace)

        relative = [divide(stderrs[name], means[name]).max(1) for name in metrics.USUAL]
        dof = max(totals.sums.shape[-1] - 1, 1)
        counts = tree_map(
            lambda a: a[:, 0], pooling.flows(totals.counts[:, None], paths, plan.window)
        )
        count_errors = xp.hypot(counts.stderr, divide(1.0, time[:, None]))
        return Estimates(
            means,
            stderrs,
            status,
            deliveries,
            paths=xp.full(status.shape, paths),
            warmup=plan.warmup / pace,
            updates=plan.window + 0,
            precision=xp.stack(relative).max(0) * student_quantile(0.95, dof),
            noise=xp.zeros((len(status), 0)),
            starts=xp.stack(verdicts).max(0),
            unseen=unseen.culprit(
                is_outage & matters(by_stalls, pooled), matters(by_updates, ["age"])
            ),
            counts=xp.stack([counts.mean, count_errors], -1) * (valid * pace)[:, None, None],
        )

    def _status(self, totals: Totals, deliveries: Array) -> Array:
        status = xp.where((deliveries == 0).any(1), int(Status.NO_DELIVERIES), self.plan.status)
        if self.engine.fault:
            status = xp.where(totals.faults.sum((1, 2)) > 0, int(self.engine.fault.status), status)
        return xp.where(self.plan.runs, status, self.plan.status)

    def pooled(self, totals: Totals, paths: Array | int) -> dict[str, pooling.Pooled]:
        """Each metric in the engine's time unit, less what the controls explain."""
        wanted = self.runner.kernel.wanted
        _, entries, _, groups = totals.sums.shape
        flows = pooling.flows(totals.sums, paths, self.plan.window)
        if wanted.controls and groups >= controls.LEAST_GROUPS:
            own = self.engine.controls(totals.controls, controls.detail(entries, groups))
            flows = controls.corrected(flows, own)
        return {
            metric.name: metric.estimate(flows, wanted) for metric in self.options.pooled_metrics
        }

    def least_errors(
        self, pooled: dict[str, pooling.Pooled], totals: Totals, time: Array
    ) -> dict[str, Array]:
        """For each metric, the error that no spread between paths can show."""
        floors = self._resolutions(pooled, totals.sums[:, :, DELIVERIES].sum(-1), time)
        _, stalls, updates = self._unseen(pooled, totals, time)
        return {n: xp.hypot(floors[n], xp.hypot(stalls[n], updates[n])) for n in floors}

    def _unseen(
        self, pooled: dict[str, pooling.Pooled], totals: Totals, time: Array
    ) -> tuple[rare.Unseen, dict[str, Array], dict[str, Array]]:
        """The ways that the run met too seldom, and each metric's error from stalls and updates.

        A fresh update lowers the area under the age by about half its square.
        """
        rate, stall = self.plan.episodes
        passes = self.engine.passes(rate * time[:, None], totals.counts.sum(-1))
        unseen = rare.Unseen.of(passes, stall)
        unit = 1 / self.engine.pace(self.numbers.rates)
        by_stalls = {}
        by_updates = {}
        for metric in self.options.pooled_metrics:
            mean = pooled[metric.name].mean
            parts = (pooled["age"].mean, time, unit, unseen.stall, unseen.stalls, unseen.updates)
            age, length, own_unit, stall, stalls, updates = (
                part.reshape(part.shape + (1,) * (mean.ndim - part.ndim)) for part in parts
            )
            by_updates[metric.name] = divide(updates * age / 2 * xp.abs(mean), length)
            by_stalls[metric.name] = xp.zeros(mean.shape)
            if passes.shape[1] and (is_traced(stalls) or stalls.any()):
                added = xp.where(stalls > 0, metric.after_stall(mean, age, stall, own_unit), 0)
                by_stalls[metric.name] = divide(stalls * added, length)
        return unseen, by_stalls, by_updates

    def _resolutions(
        self, pooled: dict[str, pooling.Pooled], deliveries: Array | float, time: Array
    ) -> dict[str, Array]:
        """For each metric, the effect of one delivery or of rounding."""
        zeros = xp.zeros(pooled["age"].mean.shape)
        resolution = Resolution(
            delivery=divide(1.0, deliveries + zeros),
            tooth=_tooth(pooled),
            rounding=self.engine.rounding(self.numbers.rates)[:, None] + zeros,
            spell=divide(self.plan.memory, time)[:, None] + zeros,
        )
        return {
            metric.name: metric.least_error(pooled[metric.name].mean, resolution, self.engine)
            for metric in self.options.pooled_metrics
        }

    def totals(
        self,
        bracket: Bracket | None,
        paths: range,
        progress: Progress | None = None,
        groups: int | None = None,
    ) -> Totals:
        """Run some paths of every row."""
        ages = self.ages if bracket is None else bracket.ages
        inputs = self.engine.path_inputs(
            self.numbers, self.plan.timing, self.numbers.seed, self.plan.runs, ages
        )
        groups = groups or self.groups
        return self.engine.totals(self.runner, self.numbers, inputs, paths, groups, progress)

    @property
    def groups(self) -> int:
        """How many groups of paths the totals are kept for."""
        return self.options.groups(self.engine, self.runner.kernel.wanted, self.options.max_paths)

    def _precise(self, bracket: Bracket | None, progress: Progress | None) -> Estimates:
        """Run the first paths, then add more to the rows that miss ``rtol``."""
        options = self.options
        paths = self.options.paths
        totals = self.totals(bracket, range(paths), progress)
        estimates = self.summarise(totals, paths)
        length = self.plan.warmup + 4 * self.plan.spread + self.plan.window
        # Each step adds half as many paths again. Fixed steps let rows stop independently.
        while options.rtol is not None and paths < options.max_paths:
            more = paths + max(paths // options.paths // 2, 1) * options.paths
            more = min(more, options.max_paths)
            short = (estimates.precision > options.rtol) & np.isfinite(estimates.precision)
            short |= estimates.status == Status.NO_DELIVERIES
            rows = np.flatnonzero(short & (more * length <= MAX_WORK))
            if not rows.size:
                break

            def pick(tree: Any, rows: Array = rows) -> Any:
                return jax.tree.map(lambda field: field[rows], tree)

            part = Batch(self.engine, options, self.runner, pick(self.numbers), pick(self.plan))
            added = part.totals(pick(bracket), range(paths, more), progress)
            for sums, new in zip(totals, added, strict=True):
                np.asarray(sums)[rows] += new
            paths = more
            newer = part.summarise(pick(totals), paths)
            for old, new in zip(jax.tree.leaves(estimates), jax.tree.leaves(newer), strict=True):
                old[rows] = new
        return estimates


def _tooth(pooled: dict[str, pooling.Pooled]) -> Array:
    """(rows, entries): the usual time from one delivery to the next."""
    age, delay, flow = (pooled[name].mean for name in ("age", "delay", "throughput"))
    return xp.maximum(age - delay, divide(1.0, flow))
