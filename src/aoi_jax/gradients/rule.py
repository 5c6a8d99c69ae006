"""The derivative rule of ``simulate``: what JAX gets in place of the wrong pathwise derivative."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, cond, namespace
from aoi_jax.gradients import differences, gated
from aoi_jax.model.estimate import NO_DERIVATIVE
from aoi_jax.simulation.batch import Numbers, Settings, first_seed
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.plan import Plan, make_plan
from aoi_jax.simulation.runner import Runner
from aoi_jax.simulation.tandem.layout import Layout

SECOND_ORDER = (
    "Simulated metrics have first derivatives only. For higher ones, use aoi_jax.exact or "
    "aoi_jax.shs, or take differences of sensitivity()."
)
ONLY_RATES = (
    "Simulated metrics have derivatives by arrival_rate and service_rates only. Keep loss, "
    "thresholds and warmup constant (jax.lax.stop_gradient), or use aoi_jax.exact or aoi_jax.shs."
)


class Inputs(NamedTuple):
    """What may be traced in a call of ``simulate``."""

    numbers: Numbers
    words: Array  # of the key


def prepare(layout: Layout, numbers: Numbers, settings: Settings) -> tuple[Runner, Plan]:
    """The runner of coupled differences, and the plan that all their runs share."""
    runner = settings.runner(layout, numbers, copies=len(differences.OFFSETS))
    return runner, make_plan(layout, numbers, settings, runner)


@dataclasses.dataclass(frozen=True)
class Rule:
    """Both halves of the rule, for one call."""

    layout: Layout  # a coupled one
    settings: Settings

    def forward(self, inputs: Inputs, tangent: Inputs) -> Outcome:
        """The tangent of the outcome. What has no derivative gets NaN."""
        jacobians = self._differences(inputs)
        if self.layout.papers:
            jacobians["age"] = self._age(inputs, np.eye(self.layout.nodes))
        means = {
            name: jnp.tensordot(tangent.numbers.rates, jacobian, 1)
            for name, jacobian in jacobians.items()
        }
        unknown = jnp.full(1, jnp.nan)
        stderrs = jax.tree.map(lambda mean: mean * jnp.nan, means)
        return Outcome(means, stderrs, None, stderrs["age"], None, unknown, unknown, unknown)

    def reverse(self, inputs: Inputs, cotangent: Outcome) -> Inputs:
        """The cotangent of the inputs. Only the metrics that matter are estimated."""
        if jax.tree.leaves(cotangent._replace(means={})):
            raise NotImplementedError(NO_DERIVATIVE)
        wanted = {name: c[0] for name, c in cotangent.means.items() if c is not None}
        gradient = jnp.zeros(self.layout.nodes + 1)
        if self.layout.papers and "age" in wanted:
            gradient += self._age(inputs, wanted.pop("age")[:, None])[:, 0]
        jacobians = self._differences(inputs) if wanted else {}
        for name, weights in wanted.items():
            # A node that does not matter must not spread its NaN.
            terms = jnp.where(weights[None] == 0, 0, jacobians[name] * weights[None])
            gradient += terms.reshape(len(terms), -1).sum(1)
        unknown = jax.tree.map(lambda a: jnp.full(a.shape, jnp.nan), inputs)
        return unknown._replace(numbers=unknown.numbers._replace(rates=gradient[None]))

    def _differences(self, inputs: Inputs) -> dict[str, Array]:
        return sealed(self._all_slopes, inputs, refusal=SECOND_ORDER)

    def _age(self, inputs: Inputs, weights: Array) -> Array:
        return sealed(self._age_slopes, inputs, weights, refusal=SECOND_ORDER)

    def _all_slopes(self, inputs: Inputs) -> dict[str, Array]:
        runner, plan = prepare(self.layout, inputs.numbers, self.settings)
        positions = np.arange(self.layout.nodes + 1)
        seed = first_seed(inputs.words)
        slopes = differences.jacobians(
            self.layout, inputs.numbers, self.settings, runner, plan, seed, positions
        )
        return {name: slope.mean for name, slope in slopes.items()}

    def _age_slopes(self, inputs: Inputs, weights: Array) -> Array:
        _, plan = prepare(self.layout, inputs.numbers, self.settings)
        rates, seed = inputs.numbers.rates[0], first_seed(inputs.words)

        def ticks() -> Array:
            return gated.gradients(rates, weights, self.settings, plan, seed, groups=1).mean

        def steps() -> Array:
            return namespace(inputs, weights).dot(self._all_slopes(inputs)["age"], weights)

        return cond(gated.is_affordable(rates, plan), ticks, steps)
