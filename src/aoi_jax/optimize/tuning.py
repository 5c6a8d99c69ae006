"""``tune``: the named numbers that minimise a metric, found with optax."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import optax

from aoi_jax._jax.tracing import Host
from aoi_jax.engines.runner import Progress
from aoi_jax.gradients.named import Goal
from aoi_jax.gradients.sensitivity import checked_metric
from aoi_jax.model import checks
from aoi_jax.model.arguments import Device, Key, Name, Penalty, Values
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.network import Network
from aoi_jax.model.protocols.protocol import Protocol
from aoi_jax.model.system import System, checked
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.optimize import descent
from aoi_jax.optimize.objectives import DEFAULT_PATHS, Exact, Problem, Simulated
from aoi_jax.optimize.region import Region
from aoi_jax.simulation.options import Options

OBJECTIVES = (
    "age",
    "peak_age",
    "delay",
    "age_variance",
    "version_age",
    "violation",
    "quantile",
    "penalty",
)
_BEFORE, _AFTER = range(2)  # seeds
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
    progress: Progress | None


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
        converged: Whether the gradient along the budget is zero, within its tolerance or noise.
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
    system: System,
    bounds: Mapping[str, tuple[float | None, float | None]],
    key: Key = 0,
    *,
    budget: float | None = None,
    costs: Values | Mapping[str, float] | None = None,
    **options: Unpack[SearchOptions],
) -> Tuning:
    """Minimise a metric over some named numbers. The search is local, from their present values.

    Args:
        system: The line, the network or the protocol.
        bounds: ``(low, high)`` for each name from its ``params`` that may vary.
        key: A JAX key or an int seed.
        budget: What the sum of the varied numbers, times their costs, must be.
        costs: The cost of a unit: one, one for each name in order, or a dict; 1 by default.
        options: ``metric``, ``threshold``, ``quantile``, ``penalty``, ``node`` and ``source`` pick
            the objective, as in ``sensitivity``. The others are those of ``allocate``.

    Raises:
        ValueError: For an unknown name, a budget that the bounds rule out, or no stable start.

    >>> from aoi_jax import Line
    >>> best = tune(Line(0.3, [1.0], discipline="fcfs"), {"arrival_rate": (0, 1)})
    >>> round(best.params["arrival_rate"], 3)
    0.531
    """
    system = checked(system)
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError('bounds must be a dict of names, as in {"route_1": (0, 1)}.')
    checks.require_host("tune", system, dict(bounds), budget, costs, key)
    region = Region.named(system, bounds, budget, costs)
    given = np.array([system.params[name] for name in bounds], float)
    for name in np.array(list(bounds))[np.isinf(given)]:
        raise ValueError(f"{name} is inf, which no search can start from. Give it a finite value.")
    # Steps are relative, so a start at 0 could never leave it.
    inset = _OFF_THE_EDGE * np.where(region.high < np.inf, region.high - region.low, 1)
    start = np.where(
        given < region.low,
        region.low + inset,
        np.where(given > region.high, region.high - inset, given),
    )
    found = search(system, list(bounds), region, (given, start), key, options)
    checks.warn([f"tune did not converge: {found.message}"] * bool(found.message), depth=1)
    return found


def search(
    system: System,
    names: list[str],
    region: Region,
    values: tuple[Host, Host],
    key: Key,
    options: SearchOptions,
) -> Tuning:
    """Descend. ``values`` are those that the system was given with, and those to start near."""
    for name in options.keys() - SearchOptions.__annotations__.keys():
        raise TypeError(str(checks.unknown("argument", name, list(SearchOptions.__annotations__))))
    own: dict[str, Any] = {name: options.get(name) for name in SearchOptions.__annotations__}
    metric, thresholds, extras = checked_metric(
        own["metric"] or "age", own["threshold"], own["quantile"], own["penalty"], OBJECTIVES
    )
    sizes = Options.of(
        DEFAULT_PATHS if own["paths"] is None else own["paths"],
        own["updates"],
        device=own["device"],
        **extras,
    )
    goal = Goal(metric, *_weighted(system, own["node"], own["source"], own["weights"]))
    problem, (given, near) = Problem(system, names, goal, thresholds, sizes), values
    method = checks.choice("method", own["method"] or "auto", ("auto", "exact", "simulate"))
    exact = None if method == "simulate" else Exact.of(problem, near, quick=method == "auto")
    if method == "exact" and not exact:
        raise ValueError(f"this system has no exact {metric}. Use method='simulate'.")
    objective = exact or Simulated(problem, key, region.low < region.high)
    steps = checks.count(
        "steps", objective.steps if own["steps"] is None else own["steps"], 1, 1_000_000
    )
    optimizer = (
        descent.default_optimizer(objective, steps)
        if own["optimizer"] is None
        else own["optimizer"]
    )
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"optimizer must be one from optax, as in optax.adam(0.1), not {optimizer!r}."
        )

    feeds = np.array([name.startswith(("lambda", "arrival_rate")) for name in names])
    start = descent.starting_point(near, feeds, region, objective)
    visited, seen, directions = descent.descend(
        problem, objective, region, optimizer, start, steps, own["progress"]
    )
    # Averaging the last steps of a noisy search averages its noise away.
    tail = 1 if exact else max(1, len(visited) // 2)
    best = region.project(np.exp(np.log(visited[-tail:]).mean(0)))
    message = descent.verdict(problem, visited[-tail:], directions[-tail:])
    return Tuning(
        params=dict(zip(names, best.tolist(), strict=True)),
        system=checked(problem.at(best)),
        before=objective.estimate(given, _BEFORE),
        after=objective.estimate(best, _AFTER),
        converged=not message,
        message=message,
        history=Steps(dict(zip(names, visited.T, strict=True)), seen),
        method=objective.name,
        metric=metric,
    )


def _weighted(
    system: System, node: Name | None, source: Name | None, weights: Values | None
) -> tuple[Host, Host]:
    """The flat indices of the objective, and their weights."""
    if isinstance(system, Network) and source is None:
        place = system.index(system.monitor(node), system.source_names[0])[0]
        usual, kind = system.wiring.reach[place] | ~system.wiring.reach[place].any(), "source"
        places: list[tuple[Name | None, Name | None]] = [
            (node, name) for name in system.source_names
        ]
    elif isinstance(system, Protocol) and node in (None, -1):
        usual, kind, places = (
            np.ones(len(system.monitors)),
            "monitor",
            [(name, source) for name in system.monitors],
        )
    elif weights is None:
        return np.array([system.entry(node, source)]), np.ones(1)
    else:
        raise ValueError(
            "weights are for the sources of a Network, or a protocol's monitors. Leave them out."
        )
    given = checks.times("weights", 1.0 * usual if weights is None else weights)
    found = np.asarray(checks.per_node("weights", given, len(places), kind))
    if not found.any():
        raise ValueError(f"weights are all zero. Give at least one {kind} a positive weight.")
    return np.array([system.entry(*places[i]) for i in np.flatnonzero(found)]), found[found > 0]


def summary(result: Any) -> str:
    """The objective before and after, and how the search ended."""
    exact = result.method == "exact"
    before, after = (f"{e.mean:.10g}" if exact else str(e) for e in (result.before, result.after))
    return (
        f"{result.metric.replace('_', ' ')}: {before} before, {after} after; "
        f"{'converged' if result.converged else 'not converged'} in "
        f"{len(result.history.objective)} steps with {'exact' if exact else 'simulated'} gradients"
    )
