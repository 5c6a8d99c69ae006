"""The derivative rule of ``simulate``: what JAX gets in place of the wrong pathwise derivative."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.float64 import sealed
from aoi_jax._jax.tracing import Array, is_traced, product, tree_map, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.gradients import directions
from aoi_jax.gradients.choice import Choice
from aoi_jax.gradients.slopes import Target, weighted
from aoi_jax.model.estimate import NO_DERIVATIVE
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import SECOND_ORDER
from aoi_jax.simulation.simulator import Simulator
from aoi_jax.statistics import metrics

Places = tuple[tuple[str, int], ...]  # the numbers other than rates that are traced


def forward(simulator: Simulator, traced: Places, numbers: Numbers, tangent: Numbers) -> Estimates:
    """The tangent of the estimates."""
    entries, levels = len(simulator.engine.entries), len(simulator.options.quantiles)
    wanted = simulator.wanted(numbers)._replace(thresholds=numbers.thresholds.shape[1])
    flows = np.ones((1, entries, wanted.rows))
    shapes = {n: a.shape[:-1] for n, a in metrics.changes(flows, flows[..., None], wanted).items()}
    shapes |= {"quantile": (1, entries, levels)} if levels else {}
    traced = tuple(place for place in traced if getattr(tangent, place[0]) is not None)
    rates = jnp.zeros(numbers.rates.shape) if tangent.rates is None else tangent.rates
    moves = jnp.hstack([rates, *(getattr(tangent, array)[:, [index]] for array, index in traced)])
    means = {}
    for names in _by_estimator(simulator, list(shapes)):

        def combine(values: dict[str, Array], _: object, names: list[str] = names) -> Array:
            return xp.concatenate(
                [values[name].reshape(-1, values[name].shape[-1]) for name in names]
            )

        moved = product(moves, _jacobian(simulator, traced, numbers, names, combine, None))
        sizes = np.cumsum([np.prod(shapes[name]) for name in names])[:-1]
        for name, part in zip(names, jnp.split(moved, sizes, axis=1), strict=True):
            means[name] = part.reshape(shapes[name])
    still, none, stderrs = jnp.zeros(1), np.zeros(1, int), tree_map(jnp.zeros_like, means)
    return Estimates(
        {**means},
        {**stderrs},
        status=none,
        deliveries=stderrs["age"],
        paths=none,
        warmup=still,
        updates=still,
        precision=still,
        noise=jnp.zeros((1, levels)),
        starts=none,
        unseen=none,
        counts=jnp.full((1, simulator.engine.kinds, 2), jnp.nan),
    )


def reverse(
    simulator: Simulator, traced: Places, numbers: Numbers, cotangent: Estimates
) -> Numbers:
    """The cotangent of the numbers. Only the metrics that matter are estimated."""
    if jax.tree.leaves(cotangent._replace(means={})):
        raise NotImplementedError(NO_DERIVATIVE)
    weights = {name: c[0] for name, c in cotangent.means.items() if c is not None}
    gradient = jnp.zeros(numbers.rates.shape[1] + len(traced))
    for names in _by_estimator(simulator, list(weights)):
        own = {name: weights[name] for name in names}
        gradient += _jacobian(simulator, traced, numbers, names, lambda v, w: weighted(w)(v), own)[
            :, 0
        ]
    found = tree_map(lambda leaf: jnp.zeros(leaf.shape), numbers)._asdict()
    found["rates"], others = jnp.split(gradient[None], [numbers.rates.shape[1]], axis=1)
    for (array, index), slope in zip(traced, others[0], strict=True):
        found[array] = found[array].at[0, index].set(slope)
    return Numbers(**found)


def _by_estimator(simulator: Simulator, names: list[str]) -> list[list[str]]:
    """On the paper's line, the age has an estimator of its own."""
    gated = [name for name in names if name == "age" and simulator.engine.is_preemptive_line]
    return [group for group in (gated, [name for name in names if name not in gated]) if group]


def _jacobian(
    simulator: Simulator,
    traced: Places,
    numbers: Numbers,
    names: list[str],
    combine: Any,
    weights: Any,
) -> Array:
    """(rates and then traced numbers, objectives), for ``combine(metrics, weights)``."""
    if "quantile" not in names:
        simulator = Simulator(
            simulator.engine, dataclasses.replace(simulator.options, quantiles=())
        )
    entries = np.arange(len(simulator.engine.entries))
    choice = Choice.of(simulator, names == ["age"], entries)

    def run(numbers: Numbers, weights: Array) -> Array:
        target = Target(entries, lambda values: combine(values, weights), values=False)
        along = directions.units(numbers, traced)
        if not is_traced(numbers):
            for index in np.flatnonzero(directions.scales(simulator.engine, numbers, along) == 0):
                raise ValueError(
                    directions.at_the_edge(f"one of the system's {traced[index][0]} is")
                )
        slopes = choice.run(numbers, target, along).slopes.mean
        return slopes / xp.pad(numbers.rates[0], (0, len(traced)), constant_values=1)[:, None]

    return sealed(run, numbers, weights, refusal=SECOND_ORDER)
