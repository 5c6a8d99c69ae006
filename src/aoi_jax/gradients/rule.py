"""The derivative rule of ``simulate``: what JAX gets in place of the wrong pathwise derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, namespace, product, tree_map
from aoi_jax.gradients.choice import Choice
from aoi_jax.gradients.slopes import Target, weighted
from aoi_jax.model.estimate import NO_DERIVATIVE
from aoi_jax.simulation import metrics
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.problem import Inputs, Problem
from aoi_jax.simulation.steady import SECOND_ORDER

_NO_QUANTILE = (
    "A simulated quantile has no derivative. Differentiate the violation at that age, or use "
    "aoi_jax.exact.quantile."
)


def forward(problem: Problem, inputs: Inputs, tangent: Inputs) -> Outcome:
    """The tangent of the outcome. A quantile has none, and gets NaN."""
    entries, levels = len(problem.engine.entries), len(problem.settings.quantiles)
    problem, means = _without_quantiles(problem), {}
    flows = np.ones((1, entries, problem.wanted(inputs.numbers).rows))
    blank = metrics.changes(flows, flows[..., None], problem.wanted(inputs.numbers))
    for names in _by_estimator(problem, list(blank)):

        def combine(values: dict[str, Array], _: Any, names: list[str] = names) -> Array:
            parts = [values[name].reshape(-1, values[name].shape[-1]) for name in names]
            return namespace(values).concatenate(parts)

        moved = product(tangent.numbers.rates, _jacobian(problem, inputs, names, combine, None))
        sizes = np.cumsum([blank[name].size for name in names])[:-1]
        for name, part in zip(names, jnp.split(moved, sizes, axis=1), strict=True):
            means[name] = part.reshape(blank[name].shape[:-1])
    if levels:
        means["quantile"] = jnp.full((1, entries, levels), jnp.nan)
    still, none = jnp.zeros(1), np.zeros(1, int)
    stderrs = tree_map(jnp.zeros_like, means)
    return Outcome(
        {**means},
        {**stderrs},
        none,
        stderrs["age"],
        none,
        still,
        still,
        still,
        jnp.zeros((1, levels)),
    )


def reverse(problem: Problem, inputs: Inputs, cotangent: Outcome) -> Inputs:
    """The cotangent of the inputs. Only the metrics that matter are estimated."""
    if jax.tree.leaves(cotangent._replace(means={})):
        raise NotImplementedError(NO_DERIVATIVE)
    weights = {name: c[0] for name, c in cotangent.means.items() if c is not None}
    if "quantile" in weights:
        raise NotImplementedError(_NO_QUANTILE)
    problem, gradient = _without_quantiles(problem), jnp.zeros(inputs.numbers.rates.shape)
    for names in _by_estimator(problem, list(weights)):
        own = {name: weights[name] for name in names}
        gradient += _jacobian(problem, inputs, names, lambda values, w: weighted(w)(values), own).T
    still = tree_map(lambda leaf: jnp.zeros(leaf.shape), inputs)
    return still._replace(numbers=still.numbers._replace(rates=gradient))


def _without_quantiles(problem: Problem) -> Problem:
    return Problem(problem.engine, dataclasses.replace(problem.settings, quantiles=()))


def _by_estimator(problem: Problem, names: list[str]) -> list[list[str]]:
    """On the paper's line, the age has an estimator of its own."""
    gated = [name for name in names if name == "age" and problem.engine.papers]
    return [group for group in (gated, [name for name in names if name not in gated]) if group]


def _jacobian(
    problem: Problem, inputs: Inputs, names: list[str], combine: Any, weights: Any
) -> Array:
    """(rates, objectives), for ``combine(metrics, weights)``."""
    entries = np.arange(len(problem.engine.entries))
    choice = Choice.of(problem, names == ["age"], entries)

    def run(inputs: Inputs, weights: Any) -> Array:
        target = Target(entries, lambda values: combine(values, weights), errors=False)
        return choice.run(inputs, target).slopes.mean / inputs.numbers.rates[0][:, None]

    return sealed(run, inputs, weights, refusal=SECOND_ORDER)
