"""The metric that ``allocate`` minimises, with its gradient: exact, or simulated."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array
from aoi_jax.exact import known
from aoi_jax.gradients.question import Question
from aoi_jax.gradients.rule import Inputs, prepare
from aoi_jax.model import checks
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line, with_rates
from aoi_jax.model.status import Status
from aoi_jax.simulation import report, tails
from aoi_jax.simulation.batch import Numbers, Settings
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.steady import simulate
from aoi_jax.simulation.tandem.layout import Layout

DEFAULT_PATHS, _LEAST_UPDATES = 256, 2000  # of one step
_FINAL_PATHS = 4  # times as many, for the figures before and after
_HIGHEST_LOAD = 0.95  # that a step may reach, unless it starts from a higher one


class Measurement(NamedTuple):
    """The objective at some rates, and its derivatives by their logarithms, over its value."""

    value: float
    elasticity: Array
    stderr: Array  # of the elasticities


class Exact:
    """An objective without noise."""

    name, steps = "exact", 2000

    def __init__(self, line: Line, metric: str, thresholds: Array) -> None:
        self._evaluate = known.differentiator(line, metric, thresholds)

    def allows(self, rates: Array, current: Array | None = None) -> bool:
        """Every line with an exact objective is stable."""
        return True

    def measure(self, rates: Array, index: int) -> Measurement:
        """The objective and its elasticities."""
        value, gradient = self._evaluate(rates)
        if not (value > 0 and np.isfinite(gradient).all()):
            raise ValueError(
                f"the objective is {value:g} at the rates {rates[1:]}, which gives no gradient to "
                "follow. Check the threshold and the units of the budget."
            )
        return Measurement(value, gradient * rates / value, np.zeros(len(rates)))

    def estimate(self, rates: Array, index: int) -> Estimate:
        """The objective, as an estimate without error."""
        return Estimate(np.float64(self._evaluate(rates)[0]), np.float64(0), 1)


@dataclasses.dataclass
class Simulated:
    """An objective from simulated paths. Each ``index`` has its own seed."""

    line: Line
    metric: str
    thresholds: Array
    key: Any
    settings: Settings
    wanted: slice

    name, steps = "simulate", 60

    def __post_init__(self) -> None:
        self._layout = Layout.of(self.line, coupled=True)
        self._words = np.asarray(checks.seed_words(self.key))
        self._plans: dict[bytes, Plan] = {}
        tails.require_means(self._layout, variance=False)

    def allows(self, rates: Array, current: Array | None = None) -> bool:
        """Whether the line has a steady state; after ``current``, also one clear of overload."""
        plan = self._plan(rates)
        limit = 1 if current is None else max(_HIGHEST_LOAD, self._plan(current).load.max())
        return bool(plan.runs[0] and plan.load.max() <= limit)

    def refusal(self, rates: Array) -> str | None:
        """Why the line has no steady state."""
        plan = self._plan(rates)
        return report.failure(self._numbers(rates), plan, plan.status[0])

    def measure(self, rates: Array, index: int) -> Measurement:
        """The objective and its elasticities, with their noise."""
        numbers, settings = self._numbers(rates), self.settings
        if settings.updates is None:
            updates = max(_LEAST_UPDATES, int(self._plan(rates).advised[0]))
            settings = dataclasses.replace(settings, updates=updates)
        node = self.line.nodes - 1
        question = Question(self._layout, settings, self.metric, node, wanted=self.wanted)
        plan, values, _, slopes = question.answer(Inputs(numbers, self._seed(index)))
        report.announce(report.failure(numbers, plan, values.status[0]), [], depth=0)
        value = float(values.means[self.metric][0, *question.entry])
        if value == 0:
            raise ValueError(
                "the gradient is lost in noise: no path saw the age exceed the threshold. "
                "Raise paths or updates, or lower the threshold."
            )
        # Across a jump there is no derivative, and the step leaves that rate alone.
        mean, stderr = (
            np.nan_to_num(slopes.mean),
            np.where(np.isnan(slopes.mean), np.inf, slopes.stderr),
        )
        return Measurement(value, mean * rates / value, np.minimum(stderr * rates / value, 1e6))

    def estimate(self, rates: Array, index: int) -> Estimate:
        """The objective, from a longer run. It is infinite for a line without a steady state."""
        status = self._plan(rates).status[0]
        if status >= Status.INVALID:
            value = np.inf if status in (Status.UNSTABLE, Status.SILENT) else np.nan
            return Estimate(np.float64(value), np.float64(np.nan), 1)
        run = simulate(
            with_rates(self.line, rates),
            self._seed(index),
            paths=_FINAL_PATHS * self.settings.paths,
            updates=self.settings.updates,
            thresholds=self.thresholds,
            device=self.settings.devices,
        )
        monitor = getattr(run, self.metric)[-1]
        return monitor[0] if self.metric == "violation" else monitor

    def _numbers(self, rates: Array) -> Numbers:
        return Numbers.of(with_rates(self.line, rates), self.thresholds)

    def _plan(self, rates: Array) -> Plan:
        if rates.tobytes() not in self._plans:
            with np.errstate(all="ignore"):
                plan = prepare(self._layout, self._numbers(rates), self.settings)[1]
            self._plans[rates.tobytes()] = plan
        return self._plans[rates.tobytes()]

    def _seed(self, index: int) -> Array:
        return checks.seed_words(int(random.row_seeds(self._words, np.array(index))))
