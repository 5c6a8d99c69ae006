"""Puts into words why one concrete row failed, or why its error bars may not hold."""

import functools
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.model import checks
from aoi_jax.model.line import Line
from aoi_jax.model.protocols.protocol import Protocol
from aoi_jax.model.status import Status
from aoi_jax.model.system import System
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import MAX_UPDATES, MAX_WORK, Options
from aoi_jax.simulation.plan import FASTEST, SLOWEST, Plan
from aoi_jax.statistics import quantiles, starts

# Near these counts, 95% intervals cover the truth for about 93% of seeds.
_FEW_DELIVERIES, _FEW_SPELLS = 100, 100
_FEW_FOR_VARIANCE = 3000
_FEW_FLIPS_FOR_VARIANCE = 500  # deliveries times the step of a difference
TWO_STARTS = (
    "the figures still depend on how the paths start, after the longest warm-up that this run can "
    "afford, so their errors are widened by the gap. Either regular clocks are nearly in step, and "
    "their phase drifts too slowly to average, or the system stays for long in either of two "
    "regimes. Give a longer warmup, make the periods exact multiples, or add jitter; for Aloha, "
    "lower p."
)
_MOMENTS = {"age": 2, "age_variance": 3}  # of a stall, that each metric needs


class Report(NamedTuple):
    """One concrete row of a planned batch."""

    system: System
    engine: QueueingEngine
    numbers: Numbers
    plan: Plan
    row: int = 0

    def failure(self, status: Array | int) -> str | None:
        """The error message for a status, if it is a failure."""
        system, engine, _, plan, row = self
        culprit, status = int(plan.culprit[row]), int(status)
        if status == Status.INVALID:
            return out_of_range(system, engine)
        if status == Status.TOO_LONG:
            return (
                f"the run is too long: each path needs {plan.warmup[row]:.3g} updates of warmup "
                f"and {plan.window[row]:.3g} measured ones. The limits are {MAX_UPDATES:.0e} "
                f"updates or ticks a path and {MAX_WORK:.0e} on all paths. Lower paths, updates or "
                "warmup, or the load."
            )
        if status == Status.UNSTABLE:
            load = plan.load[row, culprit]
            verdict = "is unstable" if load >= 1 else "is unstable, or too nearly so to simulate"
            return (
                f"fcfs {system.clock_name(engine.source_count + culprit)} {verdict}: its load is "
                f"{load:.4g}, and at 1 or more its queue and the age grow without bound. Raise "
                "its service rate, lower the arrival rate, or use a discipline that drops "
                "updates."
            )
        if status == Status.SILENT and isinstance(system, Protocol):
            return (
                f"{system.entry_name(culprit)} is never lowered, or too seldom to simulate, so "
                "its age has no finite estimate. Follow the events with sample_paths."
            )
        if status == Status.SILENT:
            verb = "leaves" if isinstance(system, Line) else "reaches"
            return (
                f"nothing ever {verb} {system.entry_name(int(engine.entries[culprit]))}, or too "
                "little to simulate (about one update in a million or less), so its age has no "
                "finite estimate. Its updates are preempted or lost: raise the service rate, "
                "lower the arrival rate or the loss, or use block."
            )
        if status == Status.OVERFLOW:
            return (
                "a queue or a pure delay holds more updates than the simulator has room for. "
                "Lower its load, or raise room."
            )
        if status == Status.STUCK:
            return (
                "the protocol is on a cycle of events that takes no time. Follow it with "
                "sample_paths, and give one of those events a finite rate."
            )
        if status == Status.NO_DELIVERIES:
            where = "left the last node" if isinstance(system, Line) else "reached some place"
            return f"no update {where} during the window. Raise updates or paths."
        return None

    def require(self, status: Array | int) -> None:
        """Raise the error for a status, if it is a failure."""
        if message := self.failure(status):
            raise ValueError(message)

    def plan_cautions(self) -> list[str]:
        """Warnings that are known before the run."""
        _, engine, numbers, plan, row = self
        messages = warmup_cautions(plan, float(engine.pace(numbers.rates)[row]), row)
        if engine.chance_of_unordered(1e-12) > 0.01:
            messages.append(
                "two clocks are often both too short for float64 times to order them, so the "
                "figures may be biased, and their errors are widened. Give one a larger shape."
            )
        return messages

    def run_cautions(
        self, options: Options, estimates: Estimates, step: float | None = None
    ) -> list[str]:
        """Warnings about a finished run, or about its differences of a relative ``step``."""
        system, engine, numbers, plan, row = self
        time = float(estimates.paths[row] * estimates.updates[row])
        loads = np.asarray(plan.loads.offered[row])
        shares = np.append(
            np.ones(engine.source_count),
            loads / np.where(engine.rooms > 0, np.maximum(loads, 1), 1 + loads),
        )
        draws = time / np.asarray(engine.means(numbers.rates[row][None])[0]) * shares
        messages = _tail_cautions(system, engine, options.variance, draws)
        verb = "left" if isinstance(system, Line) else "reached"

        def where(entry: int) -> str:
            return f"{verb} {system.entry_name(int(engine.entries[entry]))}"

        return messages + size_cautions(options, plan, estimates, where, "updates", row, step)


def warmup_cautions(plan: Plan, pace: float, row: int = 0) -> list[str]:
    """The warning for a given warm-up that is too short."""
    if int(plan.status[row]) != Status.SHORT_WARMUP:
        return []
    return [
        f"warmup is {plan.warmup[row] / pace:.4g}, too short for this system to forget its start, "
        f"so the figures may be biased. Use {plan.advised[row] / pace:.4g} or more, or leave it "
        "out."
    ]


def size_cautions(
    options: Options,
    plan: Plan,
    estimates: Estimates,
    where: Any,
    length: str,
    row: int = 0,
    step: float | None = None,
) -> list[str]:
    """Warnings that a run is too small. ``length`` names its option for the window."""
    messages, paths = [], int(estimates.paths[row])
    entry = int(estimates.deliveries[row].argmin())
    deliveries = float(estimates.deliveries[row, entry])
    # The age is skewed, and only many independent spells of it make its mean normal.
    spells = paths * max(1.0, float(estimates.updates[row] / plan.memory[row]))
    needed, bars, scale = float(_FEW_DELIVERIES), "the error bars", 1
    if options.variance and deliveries >= needed:
        needed = _FEW_FOR_VARIANCE if step is None else _FEW_FLIPS_FOR_VARIANCE / step
        bars, scale = bars + " of age_variance", 10
    if deliveries < needed:
        messages.append(
            f"only {deliveries:,.0f} updates {where(entry)}, and {bars} need {needed:,.0f} to "
            f"hold. Raise {length} or paths."
        )
    elif spells < _FEW_SPELLS * scale:
        messages.append(
            f"the age stays correlated for about {plan.memory[row]:.3g} {length}, so the run holds "
            f"only {spells:.0f} independent spells, and {bars} need {_FEW_SPELLS * scale:,} to "
            f"hold. Raise {length} or paths."
        )
    if estimates.starts[row] == starts.APART and plan.status[row] != Status.SHORT_WARMUP:
        messages.append(TWO_STARTS)
    if estimates.unseen[row]:
        messages.append(
            "some link or source delivers so rarely that few paths saw it, so the errors are "
            f"widened by its possible effect. Raise {length} or paths."
        )
    for level, noise in zip(options.quantiles, estimates.noise[row], strict=True):
        if not noise <= quantiles.NOISIEST:
            messages.append(
                f"the quantile {level:.10g} is too extreme for this run: the age passed it too few "
                f"times for its error bar to hold. Raise {length} or paths."
            )
    if options.rtol is not None and estimates.precision[row] > options.rtol:
        messages.append(
            f"rtol {options.rtol:g} was not reached: {paths:,} paths give "
            f"{estimates.precision[row]:.2g}. Raise max_paths or {length}."
        )
    return messages


def out_of_range(system: System, engine: QueueingEngine) -> str:
    """The error message for rates that are too far apart."""
    rates = np.where(system.has_clock, system.rates, 1)[None]
    with np.errstate(all="ignore"):
        speeds = 1 / np.asarray(engine.means(rates))[0]
    clock = int(speeds.argmin() if speeds.min() < SLOWEST else speeds.argmax())
    name, pace = f"the rate of {system.clock_name(clock)}", "the sources' total rate"
    if isinstance(system, Line):
        name, pace = f"service_rates[{clock - 1}]", "arrival_rate"
    return (
        f"{name} is {speeds[clock]:.3g} times {pace}, and the simulator takes {SLOWEST:g} to "
        f"{FASTEST:g} times. Check the units, or use the exact methods."
    )


def require_means(system: System, engine: QueueingEngine, variance: bool) -> None:
    """Refuse a system whose mean age, or requested variance, is infinite."""
    for metric, name in (("age", "mean age"), ("age_variance", "age variance"))[: 1 + variance]:
        for clock in np.flatnonzero(engine.tail_indices <= _MOMENTS[metric])[:1]:
            raise ValueError(
                f"the {name} does not exist: {_clock(system, int(clock))} has too heavy a tail. "
                f"It needs a tail index above {_MOMENTS[metric]}, and above {2 * _MOMENTS[metric]} "
                "for an error bar. Use a lighter tail, or cap the clock with Empirical."
            )


def announce(
    report: Report, options: Options, estimates: Estimates, step: float | None = None
) -> None:
    """Raise the failure of a finished run, or warn the caller of the caller."""
    report.require(estimates.status[0])
    checks.warn(report.plan_cautions() + report.run_cautions(options, estimates, step), depth=2)


def _tail_cautions(
    system: System, engine: QueueingEngine, variance: bool, draws: Host
) -> list[str]:
    """Warnings about heavy tails, given about how often each clock was drawn."""
    for metric in ("age", "age_variance")[: 1 + variance]:
        order = _MOMENTS[metric]
        for clock in np.flatnonzero(engine.tail_indices <= 2 * order)[:1]:
            return [
                f"{_clock(system, int(clock))} has so heavy a tail that the error bar of {metric} "
                f"does not exist, and is given as inf. It needs a tail index above {2 * order}."
            ]
        needed = _draws_needed(engine, order)
        for clock in np.flatnonzero((draws < needed) & (needed > 1000))[:1]:
            return [
                f"rare long clocks of {_clock(system, int(clock))} weigh on {metric}, and this run "
                f"has too few for its error bar to hold. It drew {draws[clock]:.2g} clocks and "
                f"needs {needed[clock]:.2g}. Raise paths or updates."
            ]
    return []


@functools.lru_cache(maxsize=4)  # a sweep asks for every row
def _draws_needed(engine: QueueingEngine, order: int) -> Host:
    """The draws of each clock that give its moment ``order`` a sound error bar."""
    low, high = (engine.each(lambda shape, k=k: float(shape.moment(k))) for k in (order, 2 * order))
    stalls = (engine.redundancy < np.inf) & engine.has_clock & (high < np.inf)
    return np.where(stalls, 10 * np.where(stalls, high, 1) / np.where(stalls, low, 1) ** 2, 0)


def _clock(system: System, position: int) -> str:
    hop = system.clock_name(position)
    return f"{system.distributions[position]!r} at {'the source' if hop == 'source' else hop}"
