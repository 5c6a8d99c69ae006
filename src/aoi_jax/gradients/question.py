"""The derivatives of one metric at one node, by whichever estimator suits the line."""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, cond, namespace
from aoi_jax.gradients import differences, gated
from aoi_jax.gradients.differences import Slopes
from aoi_jax.gradients.rule import SECOND_ORDER, Inputs, prepare
from aoi_jax.simulation import outcome
from aoi_jax.simulation.batch import Settings, first_seed
from aoi_jax.simulation.plan import Plan
from aoi_jax.simulation.runner import Progress
from aoi_jax.simulation.tandem.layout import Layout


class Answer(NamedTuple):
    """A metric and its derivatives by the arrival rate and each service rate."""

    plan: Plan
    values: outcome.Outcome
    gated: Array  # whether gated ticks were used
    slopes: Slopes


class Question(NamedTuple):
    """What to differentiate, and how."""

    layout: Layout
    settings: Settings
    metric: str
    node: int
    may_gate: bool = True
    step: float = differences.DEFAULT_STEP
    wanted: slice = slice(None)  # of the rates; differences skip the others, and give them as 0

    @property
    def entry(self) -> tuple[int, ...]:
        """The index of the metric among those of all nodes."""
        return (self.node, 0) if self.metric == "violation" else (self.node,)

    def answer(self, inputs: Inputs, progress: Progress | None = None) -> Answer:
        """Run the simulations."""
        return sealed(lambda inputs: self._run(inputs, progress), inputs, refusal=SECOND_ORDER)

    def _run(self, inputs: Inputs, progress: Progress | None) -> Answer:
        layout, settings, numbers = self.layout, self.settings, inputs.numbers
        rates, seed, xp = numbers.rates[0], first_seed(inputs.words), namespace(inputs)
        runner, plan = prepare(layout, numbers, settings)
        values = outcome.run(layout, numbers, settings, runner, plan, seed)
        upstream = np.arange(self.node + 2)[self.wanted]  # later nodes cannot affect this one

        def ticks() -> Slopes:
            weights = (np.arange(layout.nodes) == self.node)[:, None] * 1.0
            groups = outcome.groups_for(layout, numbers, settings, settings.paths)
            pooled = gated.gradients(rates, weights, settings, plan, seed, groups, progress)
            return Slopes(pooled.mean[:, 0], pooled.stderr[:, 0])

        def steps() -> Slopes:
            slopes = differences.jacobians(
                layout, numbers, settings, runner, plan, seed, upstream, self.step, progress
            )[self.metric]
            padding = (upstream[0], layout.nodes - upstream[-1])
            return Slopes._make(xp.pad(a[:, *self.entry], padding) for a in slopes)

        applies = self.may_gate and layout.papers and self.metric == "age"
        gate = applies and gated.is_affordable(rates, plan)
        slopes = cond(gate, ticks, steps)
        value = values.means[self.metric][0, *self.entry]  # NaN if the run failed
        return Answer(plan, values, xp.asarray(gate), slopes._replace(mean=slopes.mean + 0 * value))
