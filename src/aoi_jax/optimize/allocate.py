"""``allocate``: the rates that minimise a metric under a budget, found with optax."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.exact import known
from aoi_jax.gradients.sensitivity import checked_metric, hop_name
from aoi_jax.model import checks, text
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.line import Line, all_rates, checked, with_rates
from aoi_jax.optimize.objectives import DEFAULT_PATHS, Exact, Measurement, Simulated
from aoi_jax.optimize.region import VARY, Direction, Region
from aoi_jax.simulation.batch import Settings
from aoi_jax.simulation.runner import Progress

OBJECTIVES = ("age", "peak_age", "violation")
_EXACT_TOLERANCE = 1e-8  # of a gradient, relative to the terms that cancel in it
_NOISY_TOLERANCE = 0.03
_LOST = 0.25  # a relative standard error above which the averaged gradient says little
_LONGEST_STEP = 1.0  # in log(rate)
_BEFORE, _AFTER, _FIRST_STEP = range(3)  # seeds


class History(NamedTuple):
    """The rates and the objective at each step. Simulated objectives are noisy."""

    arrival_rate: Array
    service_rates: Array
    objective: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Allocation:
    """The result of ``allocate``.

    Attributes:
        line: The line with the best rates found.
        before: The objective of the line as it was given, whatever that line cost.
        after: The objective of ``line``. Both are exact, or come from seeds that no step used.
        converged: Whether the gradient along the budget is zero, within its tolerance or noise.
        message: Why it did not converge, or an empty string.
        history: ``arrival_rate``, ``service_rates`` and ``objective``, with one row a step.
        method: ``exact`` or ``simulate``.
        metric: The name of the objective.
    """

    line: Line
    before: Estimate
    after: Estimate
    converged: bool
    message: str
    history: History
    method: str
    metric: str

    def __str__(self) -> str:
        rates = all_rates(self.line)
        table = text.table(["hop", "rate"], len(rates), lambda i: [hop_name(i), f"{rates[i]:.6g}"])
        return f"{table}\n{summary(self)}"


def allocate(
    line: Line,
    budget: float | None = None,
    costs: Any = None,
    *,
    metric: str = "age",
    threshold: float | None = None,
    bounds: Any = None,
    vary: str = "service_rates",
    arrival_bounds: Any = None,
    method: str = "auto",
    key: Any = 0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    paths: int | None = None,
    updates: int | None = None,
    device: Any = None,
    progress: Progress | None = None,
) -> Allocation:
    """Minimise a metric at the monitor, with ``sum(costs * service_rates) == budget``.

    The search is local. It starts from the line's rates, scaled to the budget.

    Args:
        line: The line.
        budget: What the service rates must cost in all.
        costs: The cost of a unit of rate: one, or one for each node; 1 by default.
        metric: ``age``, ``peak_age`` or ``violation``.
        threshold: The age of ``metric="violation"``.
        bounds: ``(low, high)`` for the service rates. Each is None, one rate, or one a node.
        vary: ``service_rates``, ``arrival_rate`` (which needs no budget) or ``both``.
        arrival_bounds: ``(low, high)`` for the arrival rate.
        method: ``exact``, ``simulate``, or ``auto`` for exact gradients where they exist.
        key: A JAX key or an int seed.
        optimizer: Any optax optimiser. It sees log(objective) as a function of log(rates).
        steps: 60 by default with simulated gradients; at most 2000 with exact ones.
        paths, updates, device: For each simulated gradient; 256 paths by default.
        progress: Called with the fraction of the steps done.

    >>> allocate(Line(1.0, [1.0, 1.0, 1.0]), budget=12, costs=[1, 4, 9]).line.service_rates.round(4)
    array([2.    , 1.    , 0.6667])
    """
    line = checked(line)
    if is_traced(line, budget, costs, threshold, bounds, arrival_bounds, key):
        raise ValueError("allocate runs its own loop. Call it outside jit, vmap and grad.")
    metric, thresholds = checked_metric(metric, threshold, OBJECTIVES)
    vary = checks.choice("vary", vary, VARY)
    region = Region.of(line, budget, costs, bounds, arrival_bounds, vary)
    method = checks.choice("method", method, ("auto", "exact", "simulate"))
    settings = Settings.of(DEFAULT_PATHS if paths is None else paths, updates, device=device)
    objective: Exact | Simulated
    if method != "simulate" and known.has_exact(line, metric):
        objective = Exact(line, metric, thresholds)
    elif method == "exact":
        raise ValueError(f"this line has no exact {metric}. Use method='simulate'.")
    else:
        wanted = slice(int(vary == "service_rates"), 1 if vary == "arrival_rate" else None)
        objective = Simulated(line, metric, thresholds, key, settings, wanted)
    steps = checks.count("steps", objective.steps if steps is None else steps, 1, 1_000_000)
    if optimizer is None:
        optimizer = _default_optimizer(objective, steps)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be one from optax, as in optax.adam(0.1), not {optimizer!r}."
        )

    start = _start(all_rates(line), region, objective)
    visited, values, directions = _descend(objective, region, optimizer, start, steps, progress)
    # Averaging the last steps of a noisy search averages its noise away.
    tail = 1 if isinstance(objective, Exact) else max(1, len(visited) // 2)
    best = region.project(np.exp(np.log(visited[-tail:]).mean(0)))
    message = _verdict(visited[-tail:], directions[-tail:])
    for side, (edge, given) in enumerate(
        zip(region[:2], arrival_bounds or (None, None), strict=True)
    ):
        if vary != "service_rates" and given is None and abs(best[0] / edge[0] - 1) < 0.05:
            way = ("falls", "rises")[side]
            message = (
                f"the objective keeps improving as the arrival rate {way}. Set arrival_bounds."
            )
    if message:
        warnings.warn(f"allocate did not converge: {message}", checks.AccuracyWarning, stacklevel=2)
    return Allocation(
        line=checked(with_rates(line, best)),
        before=objective.estimate(all_rates(line), _BEFORE),
        after=objective.estimate(best, _AFTER),
        converged=not message,
        message=message,
        history=History(visited[:, 0], visited[:, 1:], values),
        method=objective.name,
        metric=metric,
    )


def summary(result: Allocation) -> str:
    """The objective before and after, and how the search ended."""
    exact = result.method == "exact"
    before, after = (f"{e.mean:.10g}" if exact else str(e) for e in (result.before, result.after))
    return (
        f"{result.metric.replace('_', ' ')}: {before} before, {after} after; "
        f"{'converged' if result.converged else 'not converged'} in "
        f"{len(result.history.objective)} steps with {'exact' if exact else 'simulated'} gradients"
    )


def _default_optimizer(objective: Exact | Simulated, steps: int) -> optax.GradientTransformation:
    """Both scale each rate's step by its own gradient, because their costs can differ widely."""
    if isinstance(objective, Exact):
        return optax.rprop(0.1, min_step_size=1e-12, max_step_size=0.5)
    halfway = optax.exponential_decay(0.4, max(1, steps // 2), 0.08, end_value=0.015)
    return optax.adam(halfway, b1=0.3, b2=0.7, eps=1e-30)


def _start(rates: Array, region: Region, objective: Exact | Simulated) -> Array:
    """The given rates within the region; if they overload a queue, equal rates or fewer updates."""
    given = region.project(rates)
    if isinstance(objective, Exact):
        return given
    for service in (given[1:], np.full(len(rates) - 1, given[1:].mean())):
        for halvings in range(8):
            candidate = region.project(np.append(given[0] / 2**halvings, service))
            if objective.allows(candidate):
                return candidate
    raise ValueError(f"no starting point within the budget works: {objective.refusal(given)}")


def _descend(
    objective: Exact | Simulated,
    region: Region,
    optimizer: optax.GradientTransformation,
    rates: Array,
    steps: int,
    progress: Progress | None,
) -> tuple[Array, Array, list[Direction]]:
    """Projected gradient descent: the rates, the objective and the direction at each step."""
    optimizer, origin = optax.with_extra_args_support(optimizer), rates

    @jax.jit
    def propose(state: Any, point: Array, value: Array, direction: Direction) -> tuple[Array, Any]:
        def model(other: Array) -> Array:
            """A line search gets a local quadratic, which costs no run."""
            move = other - point
            return value + direction.gradient @ move + direction.scale @ move**2 / 2

        extras = {"value": value, "grad": direction.gradient, "value_fn": model}
        return optimizer.update(direction.gradient, state, point, **extras)

    with jax.enable_x64(True):
        state = optimizer.init(jax.numpy.zeros(len(rates)))
    visited, values, directions = [], [], []
    for step in range(steps):
        found: Measurement = objective.measure(rates, _FIRST_STEP + step)
        direction = region.direction(rates, found.elasticity, found.stderr)
        visited.append(rates)
        values.append(found.value)
        directions.append(direction)
        if progress:
            progress((step + 1) / steps)
        if isinstance(objective, Exact) and not _verdict(rates[None], [direction]):
            break
        with jax.enable_x64(True):
            move, state = propose(state, np.log(rates / origin), np.log(found.value), direction)
        move = np.clip(np.nan_to_num(np.asarray(move)), -_LONGEST_STEP, _LONGEST_STEP)
        for halvings in range(10):
            candidate = region.step(rates, move / 2**halvings, direction)
            if objective.allows(candidate, rates):
                rates = candidate
                break
    return np.array(visited), np.array(values), directions


def _verdict(visited: Array, directions: list[Direction]) -> str:
    """Why the last steps do not mark an optimum, or an empty string if they do."""
    gradient, stderr, scale = (np.mean(field, axis=0) for field in zip(*directions, strict=True))
    stderr = stderr / np.sqrt(len(directions))
    lost = np.flatnonzero(stderr > _LOST * scale)
    if lost.size:
        return (
            f"the gradient by the rate of {hop_name(int(lost[0]))} is lost in noise. "
            "Raise paths or updates."
        )
    tolerance = _NOISY_TOLERANCE if stderr.any() else _EXACT_TOLERANCE
    drift = np.ptp(np.log(visited), axis=0).max()
    if np.any(np.abs(gradient) > tolerance * scale + 4 * stderr) or drift > 0.5:
        return "the rates were still moving. Raise steps, or start again from the result."
    return ""
