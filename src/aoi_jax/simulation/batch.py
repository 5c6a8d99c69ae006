"""Runs a planned batch and summarises it: controls, error bars, quantiles and ``rtol``."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, divide, repeat, tree_map, while_loop, xp
from aoi_jax.engines.base import Engine, Numbers
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.engines.totals import DELIVERIES, Totals
from aoi_jax.model import checks
from aoi_jax.model.estimate import student_quantile
from aoi_jax.model.status import Status
from aoi_jax.simulation.options import MAX_WORK, Options
from aoi_jax.simulation.plan import Plan, until_starts_agree
from aoi_jax.statistics import controls, metrics, quantiles, starts
from aoi_jax.statistics.quantiles import Bracket

_FEW_PASSES = 25  # over a way, below which the spread between paths may miss its effect
_SEARCH_SHARE, _SEARCH_PATHS, _MOST_SEARCHES, _MOST_RUNS = 16, 256, 40, 6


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
    unseen: Array  # whether a way so rare that few paths met it widened the errors
    counts: Array  # (rows, kinds, 2): each count per unit time, and its error


@dataclasses.dataclass(frozen=True)
class Batch:
    """Rows of one engine, planned and ready to run. No row's result depends on the others."""

    engine: Engine
    options: Options
    runner: Runner
    numbers: Numbers
    plan: Plan
    seeds: Array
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
            seen, pace = read(bracket, found, 1.0), self.engine.pace(self.numbers.rates)
            valid = checks.where_valid(found.status < int(Status.INVALID))[:, None, None]
            for part, values in ((found.means, seen.mean), (found.stderrs, seen.stderr)):
                part["quantile"] = metrics.in_time_units("quantile", values * valid, pace)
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
        engine, plan, rates = self.engine, self.plan, self.numbers.rates
        window = plan.window
        if isinstance(paths, int):
            totals = tree_map(lambda part: part[..., :paths], totals)
        deliveries, groups = totals.sums[:, :, DELIVERIES].sum(-1), totals.sums.shape[-1]
        status = xp.where((deliveries == 0).any(1), int(Status.NO_DELIVERIES), plan.status)
        status = xp.where(totals.faults.sum((1, 2)) > 0, int(Status[engine.fault.upper()]), status)
        status = xp.where(plan.runs, status, plan.status)
        valid = checks.where_valid(status < int(Status.INVALID))

        pooled, means, stderrs, verdicts = self.pooled(totals, paths), {}, {}, []
        counts = tree_map(lambda a: a[:, 0], metrics.flows(totals.counts[:, None], paths, window))
        floors, biases = (self.resolution(pooled, n, paths * window) for n in (deliveries, np.inf))
        rare = self._unseen_effect(pooled["age"].mean, paths * window)
        tests = sum(mean[0].size for mean, _ in pooled.values())
        for name, (mean, _) in pooled.items():
            factor = valid.reshape(-1, *[1] * (mean.ndim - 1))
            gap = starts.gap(pooled[name], floors[name], tests)
            verdicts.append(gap.verdict.reshape(len(mean), -1).max(1))
            hidden = (
                divide(rare, pooled["age"].mean).reshape(*rare.shape, *[1] * (mean.ndim - 2)) * mean
            )
            # A bias comes on top of the spread. One delivery is part of it, and only a floor.
            bias = xp.sqrt(biases[name] ** 2 + gap.size**2 + hidden**2)
            stderr = xp.maximum(xp.hypot(pooled[name].stderr, bias), floors[name])
            mean = xp.minimum(mean, 1) if name == "violation" else mean
            means[name] = metrics.in_time_units(name, mean * factor, engine.pace(rates))
            stderrs[name] = metrics.in_time_units(name, stderr * factor, engine.pace(rates))

        relative = [divide(stderrs[name], means[name]).max(1) for name in metrics.DEFAULT]
        return Estimates(
            means,
            stderrs,
            status,
            deliveries,
            paths=xp.full(status.shape, paths),
            warmup=plan.warmup / engine.pace(rates),
            updates=plan.window + 0,
            precision=xp.stack(relative).max(0) * student_quantile(0.95, max(groups - 1, 1)),
            noise=xp.zeros((len(status), 0)),
            starts=xp.stack(verdicts).max(0),
            unseen=xp.any(rare > pooled["age"].stderr / 2, 1),
            counts=xp.stack(
                [counts.mean, xp.hypot(counts.stderr, divide(1.0, paths * window[:, None]))], -1
            )
            * (valid * engine.pace(rates))[:, None, None],
        )

    def pooled(self, totals: Totals, paths: Array | int) -> dict[str, metrics.Pooled]:
        """Each metric in the engine's time unit, less what the controls explain."""
        wanted, (_, entries, _, groups) = self.runner.kernel.wanted, totals.sums.shape
        flows = metrics.flows(totals.sums, paths, self.plan.window)
        if wanted.controls and groups >= controls.LEAST_GROUPS:
            own = self.engine.controls(totals.controls, controls.detail(entries, groups))
            flows = controls.corrected(flows, own)
        return metrics.pool(flows, wanted)

    def _unseen_effect(self, ages: Array, time: Array) -> Array:
        """(rows, entries): the error that ways can cause which deliver only a few times in a run.

        A fresh update lowers the area under the age by about half its square.
        """
        expected = self.engine.rarest_ways(self.numbers, self.plan.loads) * time[:, None]
        missed = xp.where(expected < _FEW_PASSES, xp.minimum(expected, 2 * xp.sqrt(expected)), 0)
        return divide(ages**2 / 2 * missed.max(1, keepdims=True), time[:, None])

    def resolution(
        self, pooled: dict[str, metrics.Pooled], deliveries: Array | float, time: Array
    ) -> dict[str, Array]:
        """The least error of each metric: what no spread between paths can show.

        That is one delivery, rounding, and for a tail the bursts that no path met.
        It is infinite where a heavy tail leaves a metric no error bar.
        """
        unseen = self.engine.rounding(self.numbers.rates)[:, None] + xp.zeros(
            pooled["age"].mean.shape
        )
        one = divide(1.0, deliveries + xp.zeros_like(unseen))
        relative = xp.maximum(one, unseen)
        floors = {}
        for name, (mean, _) in pooled.items():
            if name == "violation":
                # A run that should hold four bursts holds none one time in fifty.
                burst = xp.maximum(one, divide(self.plan.memory, time)[:, None])[..., None]
                chance = xp.clip(mean, 0, 1)
                floors[name] = xp.hypot(2 * burst, 4 * unseen[..., None] * chance * (1 - chance))
            else:
                infinite = self.engine.without_error_bar(name)[None]
                floors[name] = xp.where(infinite, np.inf, relative * xp.abs(mean))
        return floors

    @property
    def _rows(self) -> tuple[Numbers, Plan, Array]:
        return self.numbers, self.plan, self.seeds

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
            self.numbers, self.plan.timing, self.seeds, self.plan.runs, ages
        )
        totals: Totals = self.runner.totals(inputs, paths, groups or self.groups, progress)
        return totals

    @property
    def groups(self) -> int:
        """How many groups of paths the totals are kept for."""
        return self.options.groups(self.engine, self.runner.kernel.wanted, self.options.max_paths)

    def _precise(self, bracket: Bracket | None, progress: Progress | None) -> Estimates:
        """Run the first paths, then add more to the rows that miss ``rtol``."""
        options, paths = self.options, self.options.paths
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

            part = Batch(self.engine, options, self.runner, *pick(self._rows))
            added = part.totals(pick(bracket), range(paths, more), progress)
            for sums, new in zip(totals, added, strict=True):
                np.asarray(sums)[rows] += new
            paths = more
            newer = part.summarise(pick(totals), paths)
            for old, new in zip(jax.tree.leaves(estimates), jax.tree.leaves(newer), strict=True):
                old[rows] = new
        return estimates
