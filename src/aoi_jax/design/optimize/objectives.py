"""The metric that ``tune`` minimises, with its gradient: exact, or simulated."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.arguments import Key
from aoi_jax.estimate import Estimate
from aoi_jax.exact.front import differentiator
from aoi_jax.simulation.gradients.named import Goal, derivatives
from aoi_jax.simulation.job import Job, prepare
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.report import Report
from aoi_jax.status import Status
from aoi_jax.systems.system import System

DEFAULT_PATHS = 256  # of one step; likewise the next
_LEAST_UPDATES = 2000
_FINAL_PATHS = 4  # times as many, for the figures before and after
HIGHEST_LOAD = 0.95  # that a step may reach, unless it starts from a higher one


class Problem(NamedTuple):
    """What to minimise, over which numbers of a system."""

    system: System
    names: list[str]
    goal: Goal
    options: Options

    def at(self, values: Array) -> System:
        """The system at some values. An always-fresh source's rate has a stand-in there."""
        system = self.system
        if self.only_rates:
            return system.with_rates(xp.where(system.has_clock, values, np.inf))
        return system.with_params(dict(zip(self.names, values, strict=True)))

    @property
    def only_rates(self) -> bool:
        """Whether the numbers are the rates of a line or a network, in their order."""
        return self.system.rates_are_params and self.names == self.system.rate_names

    def label(self, index: int) -> str:
        """One of the numbers in words."""
        return (
            f"the rate of {self.system.clock_name(index)}" if self.only_rates else self.names[index]
        )


class Slope(NamedTuple):
    """The objective at some rates, and its derivatives by their logarithms, over its value."""

    value: float
    elasticity: Host
    stderr: Host  # of the elasticities


@dataclasses.dataclass
class Exact:
    """An objective without noise."""

    evaluate: Callable[[Host], tuple[float, Host]]

    name = "exact"
    steps = 2000

    @classmethod
    def of(cls, problem: Problem, start: Host, quick: bool) -> "Exact | None":
        """The objective, if an exact method serves it."""
        name, entries, weights = problem.goal
        options = problem.options
        query = (
            options.for_system(problem.system)
            .metric(name)
            .exact_query(np.asarray(options.thresholds))
        )
        found = differentiator(problem.at, start, *query, entries, weights, quick=quick)
        return cls(found) if found else None

    def allows(self, rates: Host, current: Host | None = None) -> bool:
        """Whether the system has a steady state."""
        return not np.isnan(self.evaluate(rates)[0])

    def refusal(self, rates: Host) -> str:
        """Why it has none."""
        return "a queue is unstable there. Raise the budget, or lower the arrival rate."

    def measure(self, rates: Host, index: int) -> Slope:
        """The objective and its elasticities."""
        value, gradient = self.evaluate(rates)
        if not (value and np.isfinite(gradient).all()):
            raise ValueError(
                f"the objective is {value:g} at the rates {rates}, which gives no gradient to "
                "follow. Check the threshold and the units of the budget."
            )
        return Slope(value, gradient * rates / abs(value), np.zeros(len(rates)))

    def estimate(self, rates: Host, index: int) -> Estimate:
        """The objective, as an estimate without error. It is infinite without a steady state."""
        return Estimate(
            np.nan_to_num(np.float64(self.evaluate(rates)[0]), nan=np.inf), np.float64(0), 1
        )


class Simulated:
    """An objective from simulated paths. Each ``index`` has its own seed."""

    name = "simulate"
    steps = 60

    def __init__(self, problem: Problem, key: Key, free: Host) -> None:
        self._problem = problem
        self._free = free
        self._words = np.asarray(checks.seed_words(key))
        self._reports: dict[bytes, Report] = {}
        engine = prepare([problem.system], problem.options, key).engine
        self._entries = problem.goal.target(problem.system, engine).entries

    def allows(self, rates: Host, current: Host | None = None) -> bool:
        """Whether there is a steady state; after ``current``, also one clear of overload."""
        plan = self._report(rates).plan
        load = 1 if current is None else self._report(current).plan.load.max(initial=HIGHEST_LOAD)
        return bool(plan.runs[0] and plan.load.max(initial=0) <= load)

    def refusal(self, rates: Host) -> str | None:
        """Why there is no steady state."""
        report = self._report(rates)
        return report.failure(report.plan.status[0])

    def measure(self, rates: Host, index: int) -> Slope:
        """The objective and its elasticities, with their noise."""
        problem = self._problem
        usual = max(_LEAST_UPDATES, int(self._report(rates).plan.advised[0]))
        job = self._job(rates, index, updates=problem.options.updates or usual)
        names = [name for name, free in zip(problem.names, self._free, strict=True) if free]
        task, along = derivatives(job, problem.goal, names)
        outcome = job.attempt(task, along)
        outcome.require()
        value = float(self._total(outcome.estimates.means))
        if value == 0:
            raise ValueError(
                "the gradient is lost in noise: no path saw the age exceed the threshold. "
                "Raise paths or updates, or lower the threshold."
            )
        mean, stderr = np.zeros((2, len(rates)))
        places = [task.position[name] for name in names]
        mean[self._free], stderr[self._free] = (part[places] for part in task.read(outcome))
        # Across a jump there is no derivative, and the step leaves that number alone.
        stderr = np.where(np.isnan(mean), np.inf, stderr)
        scale = rates / abs(value)
        return Slope(value, np.nan_to_num(mean) * scale, np.minimum(stderr * scale, 1e6))

    def estimate(self, rates: Host, index: int) -> Estimate:
        """The objective, from a longer run. It is infinite without a steady state."""
        if (status := self._report(rates).plan.status[0]) >= Status.INVALID:
            value = np.inf if status in (Status.UNSTABLE, Status.SILENT) else np.nan
            return Estimate(np.float64(value), np.float64(np.nan), 1)
        paths = _FINAL_PATHS * self._problem.options.paths
        outcome = self._job(rates, index, paths=paths, max_paths=paths).run()
        # Several sources' errors are summed, which holds however they are correlated.
        mean, stderr = map(self._total, outcome.estimates[:2])
        return Estimate(mean, stderr, outcome.dof())

    def _total(self, values: dict[str, Array]) -> Array:
        goal = self._problem.goal
        return values[goal.metric][0, self._entries].ravel() @ goal.weights

    def _job(self, rates: Host, index: int, **sizes: Any) -> Job:
        seed = int(random.row_seeds(self._words, np.array(index)))
        options = dataclasses.replace(self._problem.options, **sizes)
        return prepare([self._problem.at(rates)], options, seed)

    def _report(self, rates: Host) -> Report:
        if rates.tobytes() not in self._reports:
            self._reports[rates.tobytes()] = self._job(rates, 0).planned().report()
        return self._reports[rates.tobytes()]
