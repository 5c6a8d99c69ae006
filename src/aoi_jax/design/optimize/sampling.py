"""The objective of ``tune`` and all that it is subject to, at many points in one batch.

Simulated points share their random numbers, so their differences are far less noisy than they are.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.arguments import Key
from aoi_jax.design.optimize.objectives import HIGHEST_LOAD, Exact, Problem
from aoi_jax.engines.runner import Progress
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.gradients.named import Goal
from aoi_jax.simulation.job import Job, Measured, Task, prepare
from aoi_jax.simulation.metrics import METRICS, USUAL
from aoi_jax.simulation.statistics import pooling
from aoi_jax.simulation.statistics.pooling import Pooled
from aoi_jax.status import Status
from aoi_jax.systems.system import System

_LEAST_UPDATES = 1000
_ROWS = 64  # that a block of paths is sized for, so that every batch runs the same program


class Terms(NamedTuple):
    """The figures that matter: first the objective, and then each one that has limits."""

    prices: Host  # (events,): what each adds to the objective
    limited: list[Goal | Host]  # a metric at an entry, or a mask of events
    low: Host
    high: Host
    names: list[str]

    @classmethod
    def of(cls, system: System, goal: Goal, subject_to: Any, prices: Any) -> "Terms":
        """Check the arguments of ``tune``."""
        if not isinstance(subject_to := {} if subject_to is None else subject_to, Mapping):
            raise ValueError("subject_to must be a dict, as in {'send': (0, 0.4)}.")
        priced = np.zeros(len(system.event_names))
        for marks, price in system.event_sums("prices", prices):
            priced += marks * checks.times("prices", price)[0]
        metrics = (*USUAL, "age_variance", "version_age", *system.own_metrics)
        limited: list[Goal | Host] = []
        ends = []
        names = []
        for name, pair in subject_to.items():
            own: list[Goal | Host]
            if name in metrics and name not in system.event_names:
                entries = goal.entries if METRICS[name].per_entry else goal.entries[:1]
                own = [Goal(name, np.array([entry]), np.ones(1)) for entry in entries]
            elif isinstance(name, str) and name not in system.event_names:
                raise checks.unknown("event or metric", name, [*system.event_names, *metrics])
            else:
                own = [system.event_sums("subject_to", {name: pair})[0][0]]
            limited += own
            ends += [_limits(name, pair)] * len(own)
            names += [str(name)] * len(own)
        low, high = np.reshape(ends, (-1, 2)).T
        return cls(priced, limited, low, high, names)

    @property
    def counts_events(self) -> bool:
        """Whether the rate of any event matters."""
        return bool(self.prices.any()) or not all(isinstance(one, Goal) for one in self.limited)

    @property
    def metric_options(self) -> dict[str, bool]:
        """What a run needs for the limited metrics."""
        options = (METRICS[one.metric].option for one in self.limited if isinstance(one, Goal))
        return {option: True for option in options if option}

    def excess(self, figures: Array) -> Host:
        """(points, limits): by what share of itself each limited figure is out of its range."""
        values = figures[:, 1:]
        beyond = np.maximum(np.maximum(self.low - values, values - self.high), 0)
        return np.asarray(beyond / np.maximum(np.abs(values), beyond).clip(1e-300))


def _limits(name: object, pair: Any) -> tuple[float, float]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"subject_to needs a pair (low, high) for {name!r}. Either may be None.")
    low, high = (
        usual if end is None else float(checks.scalar(f"a limit of {name!r}", end))
        for end, usual in zip(pair, (0, np.inf), strict=True)
    )
    if not low <= high:
        raise ValueError(f"the limits of {name!r} leave no room. Give the lower one first.")
    return low or -np.inf, high  # no figure is ever negative


@dataclasses.dataclass(frozen=True)
class ExactSampler:
    """Without noise. It knows no rates of events."""

    objectives: list[Exact]

    def __call__(self, points: Host, paths: int, index: int) -> Pooled:
        """The figures (points, terms), which are NaN without a steady state."""
        found = np.array([[one.evaluate(point)[0] for one in self.objectives] for point in points])
        return Pooled(found, np.zeros((*found.shape, 1)))

    def estimate(self, point: Host, paths: int, index: int) -> Estimate:
        """Of the objective."""
        return self.objectives[0].estimate(point, index)


class _WithResiduals(Task):
    """Keeps what each group of paths adds to each metric, and to the rate of each event."""

    def measure(self, batch: Batch, progress: Progress | None, *arguments: Any) -> Measured:
        paths = batch.options.paths
        pace = batch.engine.pace(batch.numbers.rates)
        totals = batch.totals(None, range(paths), progress)
        found = {
            name: Pooled(*(METRICS[name].in_time_units(part, pace) for part in pooled))
            for name, pooled in batch.pooled(totals, paths).items()
        }
        counts = totals.counts[:, None] * pace[:, None, None, None]
        events = tree_map(lambda part: part[:, 0], pooling.flows(counts, paths, batch.plan.window))
        return Measured(batch.summarise(totals, paths), (found, events))


@dataclasses.dataclass(frozen=True)
class SimulatedSampler:
    """Each ``index`` has its own seed."""

    problem: Problem
    terms: Terms
    key: Key

    def __call__(self, points: Host, paths: int, index: int) -> Pooled:
        """The figures (points, terms). They are NaN without a steady state, or near overload."""
        job = self._job(points, paths, index).planned()
        assert job.plan is not None
        plan = job.plan
        load = plan.load.max(1, initial=0)
        runs = plan.runs & (load <= max(HIGHEST_LOAD, (1 + load[0]) / 2 if load[0] < 1 else 0))
        # Points that take about as long share one window, and so their draws.
        usual = np.median(plan.warmup[runs]) if runs.any() else 0
        near = runs & (plan.warmup <= 2 * usual)
        warmup, spread = (
            np.maximum(own, own.max(where=near, initial=0)) for own in plan.timing[:2]
        )
        window = self.problem.options.updates or np.maximum(2 * warmup, _LEAST_UPDATES)
        status = np.where(runs, plan.status, int(Status.INVALID))
        plan = plan._replace(
            status=status, warmup=warmup, spread=spread, window=window + 0 * warmup
        )
        slow = waiting.Pace(
            lambda: "each step of tune needs long runs. " + job.report().effort(), 4
        )
        measured = dataclasses.replace(job, plan=plan).execute(_WithResiduals(), slow)
        figures = self._figures(job, *measured.findings)
        failed = measured.estimates.status >= int(Status.INVALID)
        return figures._replace(mean=np.where(failed[:, None], np.nan, figures.mean))

    def estimate(self, point: Host, paths: int, index: int) -> Estimate:
        """Of the objective, from a run with every check. It is inf without a steady state."""
        job = self._job(point[None], paths, index).planned()
        if (status := job.report().plan.status[0]) >= Status.INVALID:
            value = np.inf if status in (Status.UNSTABLE, Status.SILENT) else np.nan
            return Estimate(np.float64(value), np.float64(np.nan), 1)
        outcome = job.run()
        means, stderrs = (
            (
                tree_map(lambda part: part[..., None], values),
                outcome.estimates.counts[..., [column]],
            )
            for column, values in enumerate(outcome.estimates[:2])
        )
        # Several figures' errors are summed, which holds however they are correlated.
        mean, stderr = (self._terms(job, *parts)[0, 0, 0] for parts in (means, stderrs))
        return Estimate(mean, stderr, outcome.dof())

    def _job(self, points: Host, paths: int, index: int) -> Job:
        seed = int(random.row_seeds(np.asarray(checks.seed_words(self.key)), np.array(index)))
        options = dataclasses.replace(self.problem.options, paths=paths, max_paths=paths)
        systems = [self.problem.at(point) for point in points]
        job = prepare(systems, options, seed, streams=[0] * len(points))
        return dataclasses.replace(job, engine=job.engine.coupled(), rows_in_all=_ROWS)

    def _figures(self, job: Job, metrics: dict[str, Pooled], events: Pooled) -> Pooled:
        means = {name: one.mean[..., None] for name, one in metrics.items()}
        residuals = {name: one.residuals for name, one in metrics.items()}
        mean = self._terms(job, means, events.mean[..., None])[..., 0]
        return Pooled(mean, self._terms(job, residuals, events.residuals))

    def _terms(self, job: Job, metrics: dict[str, Array], events: Array) -> Host:
        """(points, terms, ·), from arrays that all have that last axis."""

        def total(term: Goal | Host) -> Host:
            if not isinstance(term, Goal):
                return np.asarray(np.einsum("pe...,e->p...", events, term))
            values = metrics[term.metric][:, term.target(job.systems[0], job.engine).entries]
            values = values.reshape(*values.shape[:2], values.shape[-1])
            return np.asarray(np.einsum("pe...,e->p...", values, term.weights))

        objective = total(self.problem.goal) + total(self.terms.prices)
        return np.stack([objective, *map(total, self.terms.limited)], 1)
