"""The one run. Every question prepares a job from its systems, and runs it.

``prepare`` checks the systems against the options, and picks the engine. ``Job.run`` plans, runs,
makes the queues larger if they overflow, and applies every check. What differs between questions
is a ``Task``: what to measure on the planned rows.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.tracing import Array, is_traced, tree_map, xp
from aoi_jax.arguments import Key
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.choice import Parted, parted
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Progress, Runner, span
from aoi_jax.shs.model import Model
from aoi_jax.shs.protocols import as_protocol
from aoi_jax.simulation import report
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.metrics.base import Evidence
from aoi_jax.simulation.options import SECOND_ORDER, Options
from aoi_jax.simulation.outcome import Outcome, Verdict
from aoi_jax.simulation.plan import Plan, make_plan
from aoi_jax.simulation.report import Report
from aoi_jax.status import Status
from aoi_jax.systems.accept import checked
from aoi_jax.systems.channels.policies import Policy
from aoi_jax.systems.system import System

_PILOTS_SHARE = 0.05  # of the progress
_USUAL_WORK = 5e7  # updates of a short line: some seconds, past which the default sizes shrink
_SHORTER = 4  # times less for derivatives, whose coupled runs are slower, and far less noisy
_SHORTEST_WINDOW = 1000
_FEWEST_PATHS = 128
_PROBE_PATHS = 256  # of the further run that shows how the tail of the age falls


class Measured(NamedTuple):
    """What a task gives."""

    estimates: Estimates
    findings: Any = None  # whatever else its question needs


class Task:
    """What a job does with its planned rows. This one estimates the metrics.

    A task holds no tracer. Any that it needs come to ``measure`` as arguments.
    """

    def pilot_runner(self, job: "Job") -> Runner:
        """The runner of the pilots. It should be one that the task compiles anyway."""
        return job.runner

    def measure(self, batch: Batch, progress: Progress | None, *arguments: Any) -> Measured:
        """Run the rows, in float64."""
        return Measured(batch.run(progress))

    def evaluate(self, job: "Job", progress: Progress | None, *arguments: Any) -> Measured:
        """``measure`` as JAX sees it. A task may give it a rule for derivatives."""
        return job.execute(self, progress, *arguments)

    def cautions(self, row: Report, measured: Measured) -> list[str]:
        """The warnings about a row that has run."""
        return row.run_cautions(measured.estimates)


_ESTIMATE = Task()


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """Some systems that share an engine, with a row of numbers for each."""

    systems: tuple[System, ...]
    engine: Engine
    options: Options
    numbers: Numbers
    rows_in_all: int = 1  # of this job and others like it, which decides the width of a block
    plan: Plan | None = None  # traced numbers are planned inside the run

    @property
    def runner(self) -> Runner:
        """The runner that gives the metrics."""
        return self.options.runner(self.engine, rows=self.rows_in_all)

    def run(
        self, task: Task = _ESTIMATE, *arguments: Any, progress: Progress | None = None
    ) -> Outcome:
        """Plan, run and check. A failure is raised, and a doubt becomes a warning.

        Under a trace a failure gives NaN and a status, unless the plan is concrete and shows it.
        """
        job = self.planned(task, progress)
        job.announce_plan()
        outcome = job.attempt(task, *arguments, progress=progress)
        outcome.announce()
        return outcome

    def attempt(
        self, task: Task = _ESTIMATE, *arguments: Any, progress: Progress | None = None
    ) -> Outcome:
        """The same in silence: the outcome keeps each row's failure or warnings."""
        job = self.planned(task, progress)
        if progress and job.plan is not None:
            waiting.expect(job.report().effort)
        rest = span(progress, _PILOTS_SHARE, 1)
        measured = task.evaluate(job, rest, *arguments)
        while larger := job._enlarged(measured.estimates.status):
            job = larger
            measured = task.evaluate(job, rest, *arguments)
        verdicts: list[Verdict] = []
        if not is_traced(job.numbers, measured):
            measured = measured._replace(estimates=tree_map(np.array, measured.estimates))
            verdicts = [job._check(task, measured, row) for row in range(len(job.systems))]
        else:
            measured = measured._replace(estimates=job._guarded(measured.estimates))
        return Outcome(job.systems, job.engine, job.options, job.numbers, *measured, verdicts)

    def planned(self, task: Task = _ESTIMATE, progress: Progress | None = None) -> "Job":
        """The job with its plan, unless its systems are traced. A traced key does not matter."""
        unseeded = self.numbers._replace(key=None)
        if self.plan is not None or is_traced(unseeded):
            return self
        if progress:
            progress(0.0)
        share = span(progress, 0, _PILOTS_SHARE)

        def make(numbers: Numbers) -> Plan:
            return make_plan(self.engine, numbers, self.options, task.pilot_runner(self), share)

        plan = in_float64(make, unseeded, refusal=SECOND_ORDER)
        larger = self._enlarged(plan.status)
        return larger.planned(task, progress) if larger else dataclasses.replace(self, plan=plan)

    def affordable(self, runs: float = 1, shorter: bool = False) -> "Job":
        """The planned job of one row, with default sizes that follow the cost of its system.

        It will be run so many times. If its window may be ``shorter``, that shrinks first.
        """
        plan = self.plan
        if plan is None or not plan.runs.all():
            return self
        work = runs * float(self.engine.work(self.numbers.rates)[0])
        most = _USUAL_WORK / work / (_SHORTER if shorter else 1)
        if shorter:
            least = np.maximum(_SHORTEST_WINDOW, 4 * plan.warmup)
            window = np.minimum(plan.window, np.maximum(most / self.options.paths, least))
            plan = plan._replace(window=np.ceil(window / 100) * 100)
        fits = most / float((plan.warmup + 2 * plan.spread + plan.window)[0])
        paths = min(
            self.options.paths,
            1 << int(np.log2(max(fits, _FEWEST_PATHS / (_SHORTER if shorter else 1)))),
        )
        options = dataclasses.replace(self.options, paths=paths, max_paths=paths)
        return dataclasses.replace(self, options=options, plan=plan)

    def announce_plan(self) -> None:
        """Raise any failure that the plan shows, and give its warnings."""
        for row in range(len(self.systems) if self.plan else 0):
            account = self.report(row)
            if failure := account.failure(account.plan.status[row]):
                raise ValueError(failure)
            checks.warn(account.plan_cautions())

    def report(self, row: int = 0) -> Report:
        """The checks of one row. The job must have its plan."""
        assert self.plan is not None
        return Report(self.systems[row], self.engine, self.options, self.numbers, self.plan, row)

    def execute(self, task: Task, progress: Progress | None, *arguments: Any) -> Measured:
        """Measure once, in float64, without a check."""
        bare = self.without_numbers()

        def measure(numbers: Numbers, plan: Plan | None, *arguments: Any) -> Measured:
            if plan is None:
                plan = make_plan(bare.engine, numbers, bare.options, task.pilot_runner(bare))
            batch = Batch(bare.engine, bare.options, bare.runner, numbers, plan)
            return task.measure(batch, progress, *arguments)

        return in_float64(measure, self.numbers, self.plan, *arguments, refusal=SECOND_ORDER)

    def without_numbers(self) -> "Job":
        """The job without all that may be traced, for a function that JAX will keep."""
        return dataclasses.replace(self, systems=(), numbers=tree_map(lambda _: None, self.numbers))

    def _enlarged(self, status: Array) -> "Job | None":
        """The job with larger queues, if they overflowed. Under a trace they cannot grow."""
        if is_traced(status) or not np.any(status == Status.OVERFLOW):
            return None
        larger = self.engine.enlarged()
        return None if larger is None else dataclasses.replace(self, engine=larger)

    def _check(self, task: Task, measured: Measured, row: int) -> Verdict:
        """Judge a row. Its metrics become NaN where they do not exist, and its errors inf."""
        account = self.report(row)
        estimates = measured.estimates
        if failure := account.run_failure(estimates):
            return Verdict(failure, [], [])
        cautions = task.cautions(account, measured)
        pace = self.engine.pace(self.numbers.rates)[row]
        seen = Evidence(
            self.systems[row],
            self.engine,
            {name: np.asarray(means[row]) for name, means in estimates.means.items()},
            {name: np.asarray(errors[row]) for name, errors in estimates.stderrs.items()},
            float(estimates.paths[row] * estimates.updates[row] / pace),
            np.asarray(estimates.noise[row]),
            account.remedy,
            functools.cache(lambda levels: np.asarray(self._probe(row, levels))),
        )
        for metric in self.options.metrics:
            try:
                doubts = metric.doubts(seen)
            except ValueError as error:
                seen.means[metric.name][...] = np.nan
                np.asarray(estimates.status)[row] = Status.NO_MEAN
                return Verdict(str(error), [], [])
            for message, added in doubts:
                cautions.append(message)
                np.hypot(seen.stderrs[metric.name], added, out=seen.stderrs[metric.name])
        return Verdict(None, account.plan_cautions(), cautions)

    def _guarded(self, estimates: Estimates) -> Estimates:
        """Under a trace, a metric that does not exist becomes NaN, and sets the status."""
        for metric in self.options.metrics:
            lacks = metric.lacks_mean(functools.partial(self._probe, 0))
            if lacks is not False:
                mean = checks.guarded(estimates.means[metric.name], xp.logical_not(lacks))
                fails = lacks & (estimates.status < int(Status.INVALID))
                estimates = estimates._replace(
                    means=estimates.means | {metric.name: mean},
                    status=xp.where(fails, int(Status.NO_MEAN), estimates.status),
                )
        return estimates

    def _probe(self, row: int, levels: tuple[float, ...]) -> Array:
        """(entries, levels): quantiles of a row's ages, from a small run of default length."""
        plain = Options.of(
            _PROBE_PATHS, quantiles=levels, controls=False, device=self.options.devices
        )
        numbers = tree_map(lambda array: array[row : row + 1], self.numbers)
        numbers = numbers._replace(thresholds=np.zeros((1, 0)))
        numbers = jax.lax.stop_gradient(numbers) if is_traced(numbers) else numbers
        found = Job((), self.engine, plain, numbers).execute(_ESTIMATE, None)
        return found.estimates.means["quantile"][0]


def simulable(value: object, policy: Policy | None = None) -> System:
    """A checked system. An SHS runs as a protocol; ``policy`` is for a channel that has none."""
    return checked(as_protocol(value) if isinstance(value, Model) else value, policy)


def checked_row(system: System, options: Options, met: dict[Engine, Engine]) -> Parted:
    """One system's engine and numbers, once it is clear that it has the metrics.

    ``met`` keeps the engines of earlier rows, so that equal ones are checked and laid out once.
    """
    own = options.for_system(system)
    engine, numbers = parted(system, own.on_events or own.totals().versions, own.capacity)
    if engine not in met:
        report.require_means(system, engine, own)
        own.wanted(engine)
    engine = met.setdefault(engine, engine)
    assert options.thresholds is not None
    warmup = None if options.warmup is None else options.warmup[None]
    return Parted(engine, numbers._replace(thresholds=options.thresholds[None], warmup=warmup))


def prepare(
    systems: Sequence[System],
    options: Options,
    key: Key,
    *,
    streams: Sequence[int] | None = None,
    rows: Sequence[Parted] | None = None,
) -> Job:
    """Check some systems against the options, and pick the engine that they share.

    Args:
        systems: One for each row.
        options: The checked options.
        key: The key of all rows.
        streams: For each row, the number of its stream of random numbers; by default from 0.
        rows: What ``checked_row`` gave for each system, if it has been called already.
    """
    rows = rows or [checked_row(system, options, {}) for system in systems]
    numbers = tree_map(lambda *parts: xp.concatenate(parts), *(row.numbers for row in rows))
    words = xp.broadcast_to(checks.seed_words(key), (len(rows), 2))
    numbers = numbers._replace(key=words, stream=np.array(streams or range(len(rows)), np.int32))
    if is_traced(numbers) and (options.rtol is not None or options.chosen_devices):
        raise ValueError(
            "rtol and device cannot be used under jit, vmap or grad, where sizes are fixed and "
            "the caller places the work. Pass paths instead, or call simulate outside them."
        )
    return Job(tuple(systems), rows[0].engine, options.for_system(systems[0]), numbers)
