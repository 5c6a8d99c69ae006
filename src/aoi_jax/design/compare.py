"""``compare``: the difference between two systems, on common random numbers."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.arguments import Key, Name
from aoi_jax.design.comparison import Comparison
from aoi_jax.engines.runner import Progress, part
from aoi_jax.estimate import Estimate
from aoi_jax.shs.model import Model
from aoi_jax.simulation.batch import Batch
from aoi_jax.simulation.gradients import quantiles
from aoi_jax.simulation.job import Job, Measured, Task, prepare, simulable
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.simulation.options import Options, RunOptions
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.plan import Plan, until_starts_agree
from aoi_jax.simulation.statistics import starts
from aoi_jax.simulation.statistics.pooling import Pooled
from aoi_jax.systems.accept import Described
from aoi_jax.systems.channels.channel import Channel
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.system import System

_TIMING = ("warmup", "spread", "window")  # the fields of a plan that the two systems share


class _Errors(NamedTuple):
    """A metric's errors in the caller's time unit, with the entry first."""

    residuals: Array  # what each group of paths adds
    least: Array


class _Matched(NamedTuple):
    """What is compared."""

    flat: Host  # the first system's flat indices
    shape: tuple[int, ...]  # of a metric
    measured: Host  # those of them that both engines measure
    entries: list[Host]  # and for each of the two, its entries there


@dataclasses.dataclass(frozen=True)
class _Paired(Task):
    """Runs a system once, and keeps the residuals that the other's are set against."""

    groups: int

    def measure(self, batch: Batch, progress: Progress | None, *arguments: Any) -> Measured:
        paths = batch.options.paths
        pace = batch.engine.pace(batch.numbers.rates)
        searched = None
        if batch.options.quantiles:
            searched = batch.run()
            batch, with_quantiles = quantiles.as_tails(batch, searched)
        totals = batch.totals(None, range(paths), progress, self.groups)
        pooled = batch.pooled(totals, paths)
        floors = batch.least_errors(pooled, totals, paths * batch.plan.window)
        residuals = {}
        least = {}
        for name, found in pooled.items():
            residuals[name] = METRICS[name].in_time_units(found.residuals, pace)[0]
            least[name] = METRICS[name].in_time_units(floors[name][..., None], pace)[0]
        if searched:
            residuals = with_quantiles(residuals)
            least = with_quantiles(least)
        errors = {name: _Errors(residuals[name], least[name][..., 0]) for name in residuals}
        return Measured(searched or batch.summarise(totals, paths), errors)


def compare(
    a: Described | Channel | Model,
    b: Described | Channel | Model,
    key: Key = 0,
    *,
    node: Name | None = None,
    source: Name | None = None,
    policy: Policy | None = None,
    progress: waiting.Shown = None,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Estimate each metric of ``b`` less that of ``a``, with the error of the difference.

    Both systems get the same random numbers, clock by clock in the order of their sources and
    links, or of their events. What they have in common then cancels.

    Args:
        a: A line, a network or a protocol; or a slotted channel with its policy, as a pair.
        b: The system to set against it.
        key: A JAX key or an int seed.
        node: The node, place or monitor at which to compare. By default it is everywhere if the
            systems have the same shape, and else at the monitor.
        source: The name of one source.
        policy: The policy of a channel that comes without one.
        progress: As in ``simulate``.
        options: Those of ``simulate``, but for ``rtol``.

    Raises:
        ValueError: For bad input, or a system without a steady state.

    >>> from aoi_jax import Line
    >>> compare(Line(1.0, [1.0]), Line(1.0, [2.0])).age.mean.round(2)
    array([-0.5])
    """
    pair = [simulable(one, policy) for one in (a, b)]
    checks.require_host("compare", pair, key, options)
    sizes = Options.of(**options)
    if sizes.rtol is not None:
        raise ValueError("a difference may be 0, so it has no rtol. Set paths instead.")
    if pair[0].slotted != pair[1].slotted:
        raise ValueError("slots and continuous time have no common unit. Compare two of a kind.")

    jobs = _coupled_jobs(pair, sizes, key)
    matched = _matched(jobs, node, source)
    groups = min(
        job.options.groups(job.engine, job.runner.kernel.wanted, sizes.paths) for job in jobs
    )
    with waiting.shown(progress, "comparing") as report:
        outcomes = _run_both(jobs, _Paired(groups), report)

    differences = {}
    for metric in jobs[0].options.metrics:
        entries = matched.entries if metric.per_entry else [np.zeros(1, int)] * 2
        found = Estimate(*_difference(metric.name, outcomes, entries), groups - 1)
        differences[metric.name] = _shaped(found, matched) if metric.per_entry else found[0]
    monitored = set(pair[0].monitored_entries.tolist())
    judged = [index for index, entry in enumerate(matched.flat.tolist()) if entry in monitored]
    return Comparison(
        **Comparison.fields_for(differences),
        labels=list(map(pair[0].entry_labels, matched.flat.tolist())),
        judged=judged or list(range(len(matched.flat))),
        thresholds=jobs[0].numbers.thresholds[0],
        quantiles=sizes.quantiles,
        paths=sizes.paths,
    )


def _coupled_jobs(pair: list[System], options: Options, key: Key) -> list[Job]:
    """The two jobs, planned. Only engines of one kind give a clock the same draws."""
    jobs = [prepare([system], options, key) for system in pair]
    if type(jobs[0].engine) is not type(jobs[1].engine):
        on_events = dataclasses.replace(options, on_events=True)
        jobs = [prepare([system], on_events, key) for system in pair]
    planned = []
    for name, job in zip("ab", jobs, strict=True):
        with checks.at(name):
            planned.append(dataclasses.replace(job, engine=job.engine.coupled()).planned())
            planned[-1].announce_plan()
    return planned


def _run_both(jobs: list[Job], task: _Paired, progress: Progress | None) -> list[Outcome]:
    """Run both over the longer of their windows, after a warm-up that suits both."""
    plans = [job.report().plan for job in jobs]
    given_warmup = jobs[0].numbers.warmup is not None
    longest = {
        name: np.maximum(*(getattr(plan, name) for plan in plans)) for name in (*_TIMING, "advised")
    }

    def attempt(joint: Plan) -> tuple[list[Outcome], Array]:
        shared = {name: getattr(joint, name) for name in _TIMING}
        if given_warmup:  # it is one time, which is another number in each engine's unit
            del shared["warmup"]
        outcomes = [
            dataclasses.replace(job, plan=plan._replace(**shared)).attempt(
                task, progress=part(progress, index, 2)
            )
            for index, (job, plan) in enumerate(zip(jobs, plans, strict=True))
        ]
        return outcomes, np.max([outcome.estimates.starts for outcome in outcomes], 0)

    joint = plans[0]._replace(**longest)
    outcomes = until_starts_agree(joint, given_warmup, attempt, merge=lambda _, new, old: new)
    for name, outcome in zip("ab", outcomes, strict=True):
        with checks.at(name):
            outcome.announce()
    return outcomes


def _difference(name: str, outcomes: list[Outcome], entries: list[Host]) -> tuple[Array, Array]:
    """A metric of the second less that of the first, and the error of that."""
    pairs = list(zip(outcomes, entries, strict=True))
    means = [outcome.estimates.means[name][0][own] for outcome, own in pairs]
    residuals = [outcome.findings[name].residuals[own] for outcome, own in pairs]
    change = Pooled(means[1] - means[0], residuals[1] - residuals[0])
    least = np.hypot(*(outcome.findings[name].least[own] for outcome, own in pairs))
    heavy = np.logical_or(
        *(np.isinf(outcome.estimates.stderrs[name][0][own]) for outcome, own in pairs)
    )
    with np.errstate(all="ignore"):
        gap = starts.gap(change, least, change.mean.size).size
        error = np.sqrt(change.stderr**2 + least**2 + gap**2)
    return change.mean, np.where(heavy, np.inf, error)


def _shaped(found: Estimate, matched: _Matched) -> Estimate:
    """In the shape of a metric, with NaN where either system has no age to measure."""

    def spread(values: Array) -> Array:
        whole = np.full((len(matched.flat), *values.shape[1:]), np.nan)
        whole[matched.measured] = values
        return whole.reshape((*matched.shape, *values.shape[1:]))[()]

    return tree_map(spread, found)


def _matched(jobs: list[Job], node: Name | None, source: Name | None) -> _Matched:
    """Every entry if the systems have the same ones, and else the monitor's."""
    first, second = (job.systems[0] for job in jobs)
    if node is None and source is None and _labels(first) == _labels(second):
        shape = first.metric_shape
        flat = [np.arange(np.prod(shape))] * 2
    else:
        common = [name for name in first.source_names if name in second.source_names]
        several = (
            source is None and common and max(len(first.source_names), len(second.source_names)) > 1
        )
        names = common if several else [source]
        shape = (len(names),) if several else ()
        flat = [
            np.array([one.entry(node, name if one.source_names else None) for name in names])
            for one in (first, second)
        ]
    places = [{entry: i for i, entry in enumerate(job.engine.entries.tolist())} for job in jobs]
    both = np.flatnonzero([a in places[0] and b in places[1] for a, b in zip(*flat, strict=True)])
    entries = [
        np.array([own[entry] for entry in indices[both]], int)
        for own, indices in zip(places, flat, strict=True)
    ]
    return _Matched(flat[0], shape, both, entries)


def _labels(system: System) -> list[dict[str, object]]:
    return list(map(system.entry_labels, range(int(np.prod(system.metric_shape)))))
