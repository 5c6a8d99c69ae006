"""The checks of one concrete row: why it failed, or why its error bars may not hold, in words."""

import functools
from typing import NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.engine import Engine
from aoi_jax.exact import choice
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import DEFAULT_UPDATES, MAX_UPDATES, MAX_WORK, Options
from aoi_jax.simulation.plan import FASTEST, SLOWEST, Plan
from aoi_jax.simulation.statistics import starts
from aoi_jax.status import Status
from aoi_jax.systems.system import System

# Near these counts, 95% intervals cover the truth for about 93% of seeds.
_FEW_DELIVERIES = 100
_FEW_SPELLS = 100
_FEW_DELIVERIES_FOR_MOMENTS = 3000  # for the variance, and any higher moment of the age
_FEW_SPELLS_FOR_MOMENTS = 1000
_FEW_FLIPS_FOR_MOMENTS = 500  # deliveries times the step of a difference
_TWO_STARTS = (
    "the figures still depend on how the paths start, after the longest warm-up that this run can "
    "afford, so their errors are widened by the gap. Either regular clocks are nearly in step, and "
    "their phase drifts too slowly to average, or the system stays for long in either of two "
    "regimes. Give a longer warmup, make the periods exact multiples, or add jitter; for Aloha, "
    "lower p."
)


class Report(NamedTuple):
    """One concrete row of a planned job."""

    system: System
    engine: Engine
    options: Options
    numbers: Numbers
    plan: Plan
    row: int

    @property
    def remedy(self) -> str:
        """The advice for a run that is too small."""
        return f"Raise {self.options.length_name} or paths."

    @property
    def _unit(self) -> str:
        return "slots" if self.system.slotted else "updates"

    @property
    def _or_exact(self) -> str:
        try:
            choice.routes(self.system, "age", self.engine.entries.clip(0)[-1:], quick=True)
        except ValueError:
            return ""
        return " Or use aoi_jax.exact, which solves this system."

    def effort(self) -> str:
        """Why the run is long, and what is quicker."""
        _, engine, options, numbers, plan, row = self
        work = float(engine.work(numbers.rates)[row])
        slow = options.updates is None and plan.window[row] > DEFAULT_UPDATES
        why = ", because the system forgets its start so slowly" * bool(slow)
        why += f", and each costs {work:.0f} times as much as on a short line" * (work >= 2)
        return (
            f"{options.paths:,} paths run {plan.warmup[row] + plan.window[row]:,.0f} {self._unit} "
            f"each{why}. Lower paths or {options.length_name}.{self._or_exact}"
        )

    def failure(self, status: Array | int) -> str | None:
        """The error message for a status, if it is a failure."""
        system, engine, options, _, plan, row = self
        culprit = int(plan.culprit[row])
        status = Status(int(status))
        if engine.fault and status == engine.fault.status:
            return engine.fault.message
        if status == Status.INVALID:
            return out_of_range(system, engine)
        if status == Status.TOO_LONG:
            return (
                f"the run is too long: each path needs {plan.warmup[row]:.3g} {self._unit} of "
                f"warmup and {plan.window[row]:.3g} measured ones. The limits are "
                f"{MAX_UPDATES:.0e} {self._unit} or ticks a path and {MAX_WORK:.0e} on all paths. "
                f"Lower paths, {options.length_name} or warmup, or the load."
            )
        if status == Status.UNSTABLE:
            load = plan.load[row, culprit]
            verdict = "is unstable" if load >= 1 else "is unstable, or too nearly so to simulate"
            return (
                f"fcfs {system.clock_name(system.source_count + culprit)} {verdict}: its load is "
                f"{load:.4g}, and at 1 or more its queue and the age grow without bound. Raise "
                "its service rate, lower the arrival rate, or use a discipline that drops "
                "updates."
            )
        if status == Status.SILENT:
            return system.silence(int(engine.entries[culprit]))
        return None

    def run_failure(self, estimates: Estimates) -> str | None:
        """The same for a finished run."""
        status = estimates.status[self.row]
        if status != Status.NO_DELIVERIES:
            return self.failure(status)
        return f"no update {self._to_the_rarest(estimates)} during the window. {self.remedy}"

    def plan_cautions(self) -> list[str]:
        """Warnings that are known before the run."""
        _, engine, _, numbers, plan, row = self
        messages = []
        if int(plan.status[row]) == Status.SHORT_WARMUP:
            pace = float(engine.pace(numbers.rates)[row])
            locking = float(engine.locking(numbers)[row])
            needed = max(plan.advised[row], locking) / pace
            remedy = ", on fewer paths if need be" if locking else ", or leave it out"
            messages.append(
                f"warmup is {plan.warmup[row] / pace:.4g}, too short for this system to forget its "
                f"start, so the figures may be biased. Use {needed:.4g} or more{remedy}."
            )
        if engine.clocks.chance_of_unordered(1e-12) > 0.01:
            messages.append(
                "two clocks are often both too short for float64 times to order them, so the "
                "figures may be biased, and their errors are widened. Give one a larger shape."
            )
        return messages

    def run_cautions(self, estimates: Estimates, step: float | None = None) -> list[str]:
        """Warnings about a finished run, or about its differences of a relative ``step``."""
        _, _, options, _, plan, row = self
        messages = [self._heavy_tail(estimates), self._too_small(estimates, step)]
        if estimates.starts[row] == starts.APART and plan.status[row] != Status.SHORT_WARMUP:
            messages.append(_TWO_STARTS)
        messages.append(self._too_seldom(estimates))
        if options.rtol is not None and estimates.precision[row] > options.rtol:
            messages.append(
                f"rtol {options.rtol:g} was not reached: {int(estimates.paths[row]):,} paths give "
                f"{estimates.precision[row]:.2g}. Raise max_paths or {options.length_name}."
            )
        return [message for message in messages if message]

    def _too_seldom(self, estimates: Estimates) -> str | None:
        way, passes, needed = np.asarray(estimates.unseen[self.row]).tolist()
        if way < 0:
            return None
        return (
            f"{self.engine.way_name(self.system, int(way))} is so rare that a run of this size "
            f"meets it about {passes:.2g} times, so the errors are widened by its possible effect. "
            f"It takes a run {needed / passes:,.1f} times as large to see it. "
            f"{self.remedy}{self._or_exact}"
        )

    def _to_the_rarest(self, estimates: Estimates) -> str:
        entry = self.engine.entries[estimates.deliveries[self.row].argmin()]
        return self.system.delivered_to(int(entry))

    def _too_small(self, estimates: Estimates, step: float | None) -> str | None:
        """The age is skewed, and only many independent spells of it make its mean normal."""
        _, _, options, _, plan, row = self
        deliveries = float(estimates.deliveries[row].min())
        spells = int(estimates.paths[row]) * max(1, estimates.updates[row] / plan.memory[row])
        moment = checks.first(one for one in options.metrics if (one.stall_power or 0) > 2)
        bars = "the error bars"
        least_deliveries = float(_FEW_DELIVERIES)
        least_spells = _FEW_SPELLS
        if moment and deliveries >= least_deliveries:
            bars += f" of {moment.name}"
            least_deliveries = (
                _FEW_FLIPS_FOR_MOMENTS / step if step else _FEW_DELIVERIES_FOR_MOMENTS
            )
            least_spells = _FEW_SPELLS_FOR_MOMENTS
        if deliveries < least_deliveries:
            return (
                f"only {deliveries:,.0f} updates {self._to_the_rarest(estimates)}, and {bars} need "
                f"{least_deliveries:,.0f} to hold. {self.remedy}"
            )
        if spells < least_spells:
            return (
                f"the age stays correlated for about {plan.memory[row]:.3g} {self._unit}, so the "
                f"run holds only {spells:.0f} independent spells, and {bars} need {least_spells:,} "
                f"to hold. {self.remedy}"
            )
        return None

    def _heavy_tail(self, estimates: Estimates) -> str | None:
        """The first clock whose tail leaves a metric no error bar that this run can show."""
        system, engine, options, numbers, plan, row = self
        time = float(estimates.paths[row] * estimates.updates[row])
        draws = time / np.asarray(engine.means(numbers.rates[row][None])[0])
        if engine.queues:
            draws *= engine.queues.busy_shares(np.asarray(plan.loads.offered[row]))
        for metric in options.metrics:
            if metric.stall_power is None:
                continue
            if (clock := checks.first(np.flatnonzero(metric.heavy_clocks(engine)))) is not None:
                return (
                    f"{_clock(system, clock)} has so heavy a tail that the error bar of "
                    f"{metric.name} does not exist, and is given as inf. It needs a tail index "
                    f"above {2 * metric.stall_power}."
                )
            needed = _draws_needed(engine, metric.stall_power)
            needed = needed + self._draws_until_cut(estimates, metric.stall_power)
            if (
                clock := checks.first(np.flatnonzero((draws < needed) & (needed > 1000)))
            ) is not None:
                return (
                    f"rare long clocks of {_clock(system, clock)} weigh on {metric.name}, and this "
                    f"run has too few for its error bar to hold. It drew {draws[clock]:.2g} clocks "
                    f"and needs {needed[clock]:.2g}. Raise paths or updates."
                )
        return None

    def _draws_until_cut(self, estimates: Estimates, order: int) -> Host | float:
        """``_draws_needed`` of the clocks that another event cuts short, but perhaps only late."""
        clocks = self.engine.clocks
        if clocks.memoryless:
            return 0.0
        numbers = tree_map(lambda a: a[self.row][None], self.numbers._replace(key=None))
        cut = np.asarray(self.engine.cut_offs(numbers))[0]
        if not cut.any():
            return 0.0
        # Each moment of the whole draw bounds that of the cut one.
        bounds = [
            cut.clip(1) ** (2 * order - k) * clocks.moment(k) for k in range(1, 2 * order + 1)
        ]
        age = estimates.means["age"][self.row].min() * np.asarray(numbers.rates[0])
        usual = np.maximum(order * age ** (order - 1), 1)
        return np.where(cut > 1, 10 * np.min(bounds, 0) / usual**2, 0)


def out_of_range(system: System, engine: Engine) -> str:
    """The error message for rates that are too far apart."""
    if not len(engine.clocks):
        return "a chance is too small to simulate. Check the numbers, or use the exact methods."
    rates = np.where(system.has_clock, system.rates, 1)[None]
    with np.errstate(all="ignore"):
        speeds = 1 / np.asarray(engine.means(rates))[0]
    clock = int(speeds.argmin() if speeds.min() < SLOWEST else speeds.argmax())
    name, pace = system.rate_over_pace(clock)
    return (
        f"{name} is {speeds[clock]:.3g} times {pace}, and the simulator takes {SLOWEST:g} to "
        f"{FASTEST:g} times. Check the units, or use the exact methods."
    )


def require_means(system: System, engine: Engine, options: Options) -> None:
    """Refuse a system in which a heavy tail makes one of the metrics infinite."""
    for metric in options.metrics:
        power = metric.stall_power or 0
        if (clock := checks.first(np.flatnonzero(engine.clocks.tail_indices <= power))) is not None:
            raise ValueError(
                f"the {metric.in_words()} does not exist: {_clock(system, clock)} has too heavy a "
                f"tail. It needs a tail index above {power}, and above {2 * power} for an error "
                "bar. Use a lighter tail, or cap the clock with Empirical."
            )


@functools.lru_cache(maxsize=4)  # a sweep asks for every row
def _draws_needed(engine: Engine, order: int) -> Host:
    """The draws of each clock that give its moment ``order`` a sound error bar."""
    clocks = engine.clocks
    low = clocks.moment(order)
    high = clocks.moment(2 * order)
    stalls = (clocks.needed_to_stall < np.inf) & clocks.running & (high < np.inf)
    return np.where(stalls, 10 * np.where(stalls, high, 1) / np.where(stalls, low, 1) ** 2, 0)


def _clock(system: System, position: int | np.integer) -> str:
    hop = system.clock_name(int(position))
    return f"{system.distributions[position]!r} at {'the source' if hop == 'source' else hop}"
