"""``tune``: the named numbers that minimise a metric, found with optax."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import optax

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Host, divide
from aoi_jax.arguments import Device, Key, Name, Penalty, Values
from aoi_jax.design.optimize import closing_in, descent
from aoi_jax.design.optimize.objectives import DEFAULT_PATHS, Exact, Problem, Simulated
from aoi_jax.design.optimize.region import Region
from aoi_jax.design.optimize.sampling import ExactSampler, SimulatedSampler, Terms
from aoi_jax.engines.runner import Progress
from aoi_jax.estimate import Estimate
from aoi_jax.shs.model import Model
from aoi_jax.simulation.gradients.named import Goal, one_metric
from aoi_jax.simulation.job import simulable
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.simulation.options import Options
from aoi_jax.systems.accept import Described, checked
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular

_BEFORE, _AFTER = range(2)  # seeds
_BEFORE_PATHS = 128
_AFTER_PATHS = 512
_NEGLIGIBLE = 2e-4  # of a simulated objective: a gain that is not worth a longer search
_EXACT_GAIN = 1e-9  # the same for an exact one under limits
_OFF_THE_EDGE = 0.1  # of its span: where a number starts that was given at an end of its range


class SearchOptions(TypedDict, total=False):
    """The options that ``tune`` and ``allocate`` share."""

    metric: str
    threshold: float | None
    quantile: float | None
    penalty: Penalty | None
    node: Name | None
    source: Name | None
    weights: Values | None
    method: str
    optimizer: optax.GradientTransformation | None
    steps: int | None
    paths: int | None
    updates: int | None
    device: Device | None
    progress: waiting.Shown


class Steps(NamedTuple):
    """The numbers and the objective at each step. Simulated objectives are noisy."""

    params: dict[str, Host]
    objective: Host


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning(Tabular):
    """The result of ``tune``.

    Attributes:
        params: The best values found, of the numbers that were varied.
        system: The system with those values.
        before: The objective of the system as it was given, whatever that system cost.
        after: The objective of ``system``. Both are exact, or come from seeds that no step used.
            The error of a simulated one also covers the gain that may be left.
        converged: Whether that gain is below the objective's error, or 0.02% of it. Where optax
            takes the steps, it is whether the gradient is zero, within its tolerance or noise.
        message: Why it did not converge, or an empty string.
        history: ``params`` and ``objective``, with one entry a step.
        method: ``exact`` or ``simulate``.
        metric: The name of the objective.

    >>> from aoi_jax import Line
    >>> tune(Line(0.3, [1.0], discipline="fcfs"), {"arrival_rate": (0, 1)}).converged
    True
    """

    params: dict[str, float]
    system: System
    before: Estimate
    after: Estimate
    converged: bool
    message: str
    history: Steps
    method: str
    metric: str

    def to_table(self) -> Table:
        table = Table.labelled(({"name": name} for name in self.params), summary(self))
        return table.add("value", "value", np.array(list(self.params.values())), ".6g")


def tune(
    system: Described | Model,
    bounds: Mapping[str, tuple[float | None, float | None]],
    key: Key = 0,
    *,
    budget: float | None = None,
    costs: Values | Mapping[str, float] | None = None,
    subject_to: Mapping[Any, tuple[float | None, float | None]] | None = None,
    prices: Mapping[Any, float] | None = None,
    **options: Unpack[SearchOptions],
) -> Tuning:
    """Minimise a metric over some named numbers.

    Exact gradients drive optax. A simulated search for up to ten numbers looks over the region, and
    closes in with runs that grow. For more, or with an ``optimizer``, optax follows simulated
    gradients from the present values.

    Args:
        system: Any system that ``simulate`` takes.
        bounds: ``(low, high)`` for each name from its ``params`` that may vary.
        key: A JAX key or an int seed.
        budget: What the sum of the varied numbers, times their costs, must be.
        costs: The cost of a unit: one, one for each name in order, or a dict; 1 by default.
        subject_to: ``(low, high)`` for the rate of an event, for the sum over a tuple of events, or
            for a metric such as ``throughput``.
        prices: What each event of a name adds to the objective, per unit time.
        options: ``metric``, ``threshold``, ``quantile``, ``penalty``, ``node`` and ``source`` pick
            the objective, as in ``sensitivity``. The others are those of ``allocate``.

    Raises:
        ValueError: For an unknown name, a budget that the bounds rule out, or no stable start.

    >>> from aoi_jax import Line
    >>> best = tune(Line(0.3, [1.0], discipline="fcfs"), {"arrival_rate": (0, 1)})
    >>> round(best.params["arrival_rate"], 3)
    0.531
    """
    system = simulable(system)
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError('bounds must be a dict of names, as in {"route_1": (0, 1)}.')
    checks.require_host("tune", system, dict(bounds), budget, costs, key)
    region = Region.named(system, bounds, budget, costs)
    given = np.array([system.params[name] for name in bounds], float)
    if (name := checks.first(np.array(list(bounds))[np.isinf(given)])) is not None:
        raise ValueError(f"{name} is inf, which no search can start from. Give it a finite value.")
    # Steps are relative, so a start at 0 could never leave it.
    inset = _OFF_THE_EDGE * np.where(region.high < np.inf, region.high - region.low, 1)
    start = np.where(
        given < region.low,
        region.low + inset,
        np.where(given > region.high, region.high - inset, given),
    )
    found = search(system, list(bounds), region, (given, start), key, options, (subject_to, prices))
    checks.warn([f"tune did not converge: {found.message}"] * bool(found.message))
    return found


def search(
    system: System,
    names: list[str],
    region: Region,
    values: tuple[Host, Host],
    key: Key,
    options: SearchOptions,
    terms: tuple[Any, Any] | None = None,
) -> Tuning:
    """``values`` are those that the system was given with, and those to start near.

    ``terms`` are the limits and the prices of ``tune``. Without them optax takes every step.
    """
    if (name := checks.first(options.keys() - SearchOptions.__annotations__.keys())) is not None:
        raise TypeError(str(checks.unknown("argument", name, list(SearchOptions.__annotations__))))
    own: dict[str, Any] = {name: options.get(name) for name in SearchOptions.__annotations__}
    chosen = own["metric"] or (
        "age" if own["source"] is not None or own["weights"] is not None else None
    )
    objectives = [name for name, kind in METRICS.items() if kind.is_objective]
    metric, asked = one_metric(
        system, chosen, own["threshold"], own["quantile"], own["penalty"], objectives
    )
    paths = DEFAULT_PATHS if own["paths"] is None else own["paths"]
    goal = _goal(system, metric, own["node"], own["source"], own["weights"])
    limits = Terms.of(system, goal, *terms or (None, None))
    asked |= limits.metric_options
    sizes = Options.of(paths, own["updates"], device=own["device"], **asked)
    problem = Problem(system, names, goal, sizes)
    given, near = values
    method = checks.choice("method", own["method"] or "auto", ("auto", "exact", "simulate"))
    figures = [goal, *(one for one in limits.limited if isinstance(one, Goal))]
    exact = []
    if method != "simulate" and not limits.counts_events:
        problems = (problem._replace(goal=figure) for figure in figures)
        exact = [one for other in problems if (one := Exact.of(other, near, method == "auto"))]
    exact = exact if len(exact) == len(figures) else []
    if method == "exact" and not exact:
        lacking = "rates of events" if limits.counts_events else metric
        raise ValueError(f"this system has no exact {lacking}. Use method='simulate'.")

    objective = exact[0] if exact else Simulated(problem, key, region.low < region.high)
    feeds = np.array([name.startswith(("lambda", "arrival_rate")) for name in names])
    start = descent.starting_point(near, feeds, region, objective) if exact or not terms else near
    is_limited = limits.counts_events or bool(limits.limited)
    can_close_in = terms and own["optimizer"] is None and _suits_stencil(problem, region, near)
    if is_limited and not can_close_in:
        raise ValueError(
            f"subject_to and prices take up to {closing_in.MOST_NUMBERS} numbers that can each "
            "move alone, and no optimizer or quantile. Vary fewer, or leave those out."
        )
    with waiting.shown(own["progress"], "tuning") as report:
        if can_close_in and (is_limited or not exact):
            sampler = ExactSampler(exact) if exact else SimulatedSampler(problem, limits, key)
            found = _by_closing_in(
                sampler, limits, region, (given, region.project(start)), own, report
            )
        else:
            start = descent.starting_point(start, feeds, region, objective)
            found = _by_optax(problem, objective, region, (given, start), own, report)
    return Tuning(
        params=dict(zip(names, found.best.tolist(), strict=True)),
        system=checked(problem.at(found.best)),
        before=found.before,
        after=found.after,
        converged=not found.message,
        message=found.message,
        history=Steps(dict(zip(names, found.visited.T, strict=True)), found.seen),
        method=objective.name,
        metric=metric,
    )


class _Found(NamedTuple):
    best: Host
    before: Estimate
    after: Estimate
    message: str
    visited: Host
    seen: Host


def _suits_stencil(problem: Problem, region: Region, near: Host) -> bool:
    """Whether the numbers are few, and each can move alone, as one of some chances cannot."""
    free = region.low < region.high
    if not 0 < free.sum() <= closing_in.MOST_NUMBERS or problem.options.quantiles:
        return False
    try:
        for moved in np.eye(len(near), dtype=bool)[free]:
            problem.at(region.project(near) * np.where(moved, 0.99, 1))
    except ValueError:
        return False
    return True


def _steps(given: int | None, default: int) -> int:
    return checks.count("steps", default if given is None else given, 1, 10**6)


def _by_closing_in(
    sampler: ExactSampler | SimulatedSampler,
    terms: Terms,
    region: Region,
    values: tuple[Host, Host],
    own: dict[str, Any],
    progress: Progress | None,
) -> _Found:
    given, start = values
    steps = _steps(own["steps"], closing_in.STEPS)
    before = sampler.estimate(given, _BEFORE_PATHS, _BEFORE)
    error = _EXACT_GAIN
    if isinstance(sampler, SimulatedSampler):  # half of what the longer run at the end will have
        error = max(
            _NEGLIGIBLE, float(np.nan_to_num(divide(before.stderr, before.mean) / 4, posinf=0))
        )
    search = closing_in.ClosingIn(
        sampler, terms, region, own["paths"] or closing_in.FIRST_PATHS, error
    )
    closed = search.run(start, steps, progress)
    after = sampler.estimate(closed.point, _AFTER_PATHS, _AFTER)
    if isinstance(sampler, SimulatedSampler):
        after = Estimate(after.mean, np.hypot(after.stderr, closed.left), after.dof)
    return _Found(closed.point, before, after, closed.message, closed.visited, closed.values)


def _by_optax(
    problem: Problem,
    objective: Exact | Simulated,
    region: Region,
    values: tuple[Host, Host],
    own: dict[str, Any],
    progress: Progress | None,
) -> _Found:
    given, start = values
    steps = _steps(own["steps"], objective.steps)
    optimizer = (
        descent.default_optimizer(objective, steps)
        if own["optimizer"] is None
        else own["optimizer"]
    )
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be one from optax, as in optax.adam(0.1), not {optimizer!r}."
        )
    if isinstance(objective, Simulated):
        waiting.expect(lambda: f"each of {steps} steps simulates a gradient. Lower steps or paths.")
    visited, seen, directions = descent.descend(
        problem, objective, region, optimizer, start, steps, progress
    )
    # Averaging the last steps of a noisy search averages its noise away.
    tail = 1 if isinstance(objective, Exact) else max(1, len(visited) // 2)
    best = region.project(np.exp(np.log(visited[-tail:]).mean(0)))
    message = descent.verdict(problem, visited[-tail:], directions[-tail:])
    before, after = objective.estimate(given, _BEFORE), objective.estimate(best, _AFTER)
    return _Found(best, before, after, message, visited, seen)


def _goal(
    system: System, metric: str, node: Name | None, source: Name | None, weights: Values | None
) -> Goal:
    """The metric at one entry, or its weighted sum over several."""
    per_entry = METRICS[metric].per_entry
    monitors = system.monitors_at(node, source) if per_entry else None
    if monitors is None:
        if weights is not None:
            raise ValueError(
                "weights are for the sources of a Network, or a protocol's monitors. "
                "Leave them out."
            )
        return Goal(metric, np.array([system.entry(node, source) if per_entry else 0]), np.ones(1))
    given = checks.times("weights", 1.0 * monitors.weights if weights is None else weights)
    found = np.asarray(checks.per_node("weights", given, len(monitors.places), monitors.word))
    if not found.any():
        raise ValueError(
            f"weights are all zero. Give at least one {monitors.word} a positive weight."
        )
    entries = [system.entry(*monitors.places[index]) for index in np.flatnonzero(found)]
    return Goal(metric, np.array(entries), found[found > 0])


def summary(result: Any) -> str:
    """The objective before and after, and how the search ended."""
    exact = result.method == "exact"
    before, after = (f"{e.mean:.10g}" if exact else str(e) for e in (result.before, result.after))
    return (
        f"{result.metric.replace('_', ' ')}: {before} before, {after} after; "
        f"{'converged' if result.converged else 'not converged'} in "
        f"{len(result.history.objective)} steps with {'exact gradients' if exact else 'simulation'}"
    )
