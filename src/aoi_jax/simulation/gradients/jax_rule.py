"""The derivative rule of ``simulate``: what JAX gets in place of the wrong pathwise derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.derivatives import with_derivative
from aoi_jax._jax.tracing import Array, is_traced, product, tree_map, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.estimate import NO_DERIVATIVE
from aoi_jax.simulation.batch import Batch, Estimates
from aoi_jax.simulation.gradients import directions
from aoi_jax.simulation.gradients.choice import Choice
from aoi_jax.simulation.gradients.slopes import Target, weighted
from aoi_jax.simulation.job import Job, Measured, Task

Places = tuple[tuple[str, int], ...]  # the numbers other than rates that are traced
Objectives = Callable[[dict[str, Array], Any], Array]  # a ``Combine``, given some weights


@dataclasses.dataclass(frozen=True)
class Differentiable(Task):
    """Estimates the metrics, with a rule for the derivatives of their means."""

    traced: Places

    def evaluate(self, job: Job, progress: Progress | None, *arguments: Any) -> Measured:
        bare = job.without_numbers()

        def value(numbers: Numbers) -> Estimates:
            return dataclasses.replace(bare, numbers=numbers).execute(self, progress).estimates

        events = len(job.systems[0].event_names)
        forward = functools.partial(_forward, bare, self.traced, events=events)
        reverse = functools.partial(_reverse, bare, self.traced)
        return Measured(with_derivative(value, forward, reverse, job.numbers))


@dataclasses.dataclass(frozen=True)
class _Jacobian(Task):
    """Finds (rates and then traced numbers, objectives). It estimates no metric."""

    choice: Choice
    traced: Places
    objectives: Objectives

    def pilot_runner(self, job: Job) -> Runner:
        return self.choice.first_runner

    def measure(self, batch: Batch, progress: Progress | None, *arguments: Any) -> Measured:
        numbers = batch.numbers
        entries = np.arange(len(batch.engine.entries))
        target = Target(entries, lambda values: self.objectives(values, *arguments), values=False)
        along = directions.units(numbers, self.traced)
        if not is_traced(numbers):
            at_edges = np.flatnonzero(directions.scales(batch.engine, numbers, along) == 0)
            if (index := checks.first(at_edges)) is not None:
                what = f"one of the system's {self.traced[index][0]} is"
                raise ValueError(directions.at_the_edge(what))
        slopes = self.choice.run(batch, target, along, progress).slopes.mean
        rates = xp.pad(numbers.rates[0], (0, len(self.traced)), constant_values=1)
        return Measured(None, slopes / rates[:, None])  # type: ignore[arg-type]


def _forward(
    job: Job, traced: Places, numbers: Numbers, tangent: Numbers, events: int
) -> Estimates:
    """The tangent of the estimates."""
    entries = len(job.engine.entries)
    points = {
        "violation": (numbers.thresholds.shape[1],),
        "quantile": (len(job.options.quantiles),),
    }
    shapes = {one.name: (1, entries, *points.get(one.name, ())) for one in job.options.metrics}
    traced = tuple(place for place in traced if getattr(tangent, place[0]) is not None)
    rates = jnp.zeros(numbers.rates.shape) if tangent.rates is None else tangent.rates
    moves = jnp.hstack([rates, *(getattr(tangent, array)[:, [index]] for array, index in traced)])
    means = {}
    for names in _by_estimator(job, list(shapes)):

        def stacked(values: dict[str, Array], _: object, names: list[str] = names) -> Array:
            return xp.concatenate(
                [values[name].reshape(-1, values[name].shape[-1]) for name in names]
            )

        moved = product(moves, _jacobian(job, traced, numbers, names, stacked, None))
        sizes = np.cumsum([np.prod(shapes[name]) for name in names])[:-1]
        for name, part in zip(names, jnp.split(moved, sizes, axis=1), strict=True):
            means[name] = part.reshape(shapes[name])
    still = jnp.zeros(1)
    none = np.zeros(1, int)
    stderrs = tree_map(jnp.zeros_like, means)
    return Estimates(
        {**means},
        {**stderrs},
        status=none,
        deliveries=stderrs["age"],
        paths=none,
        warmup=still,
        updates=still,
        precision=still,
        noise=jnp.zeros((1, *points["quantile"])),
        starts=none,
        unseen=jnp.zeros((1, 3)),
        counts=jnp.full((1, events, 2), jnp.nan),
    )


def _reverse(job: Job, traced: Places, numbers: Numbers, cotangent: Estimates) -> Numbers:
    """The cotangent of the numbers. Only the metrics that matter are estimated."""
    if jax.tree.leaves(cotangent._replace(means={})):
        raise NotImplementedError(NO_DERIVATIVE)
    weights = {name: c[0] for name, c in cotangent.means.items() if c is not None}
    gradient = jnp.zeros(numbers.rates.shape[1] + len(traced))
    for names in _by_estimator(job, list(weights)):
        own = {name: weights[name] for name in names}
        gradient += _jacobian(job, traced, numbers, names, lambda v, w: weighted(w)(v), own)[:, 0]
    found = tree_map(lambda leaf: jnp.zeros(leaf.shape), numbers)._asdict()
    found["rates"], others = jnp.split(gradient[None], [numbers.rates.shape[1]], axis=1)
    for (array, index), slope in zip(traced, others[0], strict=True):
        found[array] = found[array].at[0, index].set(slope)
    return Numbers(**found)


def _by_estimator(job: Job, names: list[str]) -> list[list[str]]:
    """On the paper's line, the age has an estimator of its own."""
    gated = [name for name in names if name == "age" and job.engine.is_preemptive_line]
    return [group for group in (gated, [name for name in names if name not in gated]) if group]


def _jacobian(
    job: Job,
    traced: Places,
    numbers: Numbers,
    names: list[str],
    objectives: Objectives,
    weights: Any,
) -> Array:
    """(rates and then traced numbers, objectives), for ``objectives(metrics, weights)``."""
    # A quantile takes runs of its own, so it is searched for only if its derivative is wanted.
    kept = tuple(one for one in job.options.metrics if one.read_from is one or one.name in names)
    options = dataclasses.replace(job.options, metrics=kept)
    choice = Choice.of(job.engine, options, names == ["age"], np.arange(len(job.engine.entries)))
    job = dataclasses.replace(job, options=options, numbers=numbers, plan=None)
    found: Array = job.execute(_Jacobian(choice, traced, objectives), None, weights).findings
    return found
