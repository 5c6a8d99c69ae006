"""``allocate``: the rates that minimise a metric under a budget. It is a form of ``tune``."""

import dataclasses
from typing import NamedTuple

import numpy as np
import optax

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Device, Key, Name, Number, Values
from aoi_jax.design.optimize.region import VARY, Region, stand_in
from aoi_jax.design.optimize.tuning import SearchOptions, search, summary
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.job import simulable
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular


class History(NamedTuple):
    """The rates and the objective at each step. Simulated objectives are noisy."""

    arrival_rate: Host
    service_rates: Host
    objective: Host


@dataclasses.dataclass(frozen=True, eq=False)
class Allocation(Tabular):
    """The result of ``allocate``.

    Attributes:
        line: The line or network with the best rates found; ``system`` and ``network`` name it too.
        before: The objective of the line as it was given, whatever that line cost.
        after: The objective of ``line``. Both are exact, or come from seeds that no step used.
        converged: Whether the gradient along the budget is zero, within its tolerance or noise.
        message: Why it did not converge, or an empty string.
        history: ``arrival_rate``, ``service_rates`` and ``objective``, with one row a step.
        method: ``exact`` or ``simulate``.
        metric: The name of the objective.

    >>> allocate(Line(1.0, [1.0, 1.0, 1.0]), budget=12, costs=[1, 4, 9]).converged
    True
    """

    line: System
    before: Estimate
    after: Estimate
    converged: bool
    message: str
    history: History
    method: str
    metric: str

    @property
    def system(self) -> System:
        """The line or the network, with the best rates found."""
        system: System = self.line
        return system

    network = system

    def to_table(self) -> Table:
        hops = ({"hop": self.system.clock_name(i)} for i in range(len(self.system.rates)))
        return Table.labelled(hops, summary(self)).add("rate", "rate", self.system.rates, ".6g")


def allocate(
    line: Line | Network,
    budget: float | None = None,
    costs: Values | None = None,
    *,
    metric: str = "age",
    threshold: float | None = None,
    node: Name | None = -1,
    weights: Values | None = None,
    bounds: tuple[Values | None, Values | None] | None = None,
    vary: str = "service_rates",
    arrival_bounds: tuple[Number | None, Number | None] | None = None,
    method: str = "auto",
    key: Key = 0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    paths: int | None = None,
    updates: int | None = None,
    device: Device | None = None,
    progress: waiting.Shown = None,
) -> Allocation:
    """Minimise a metric at the monitor, with ``sum(costs * service_rates) == budget``.

    The search is local. It starts from the line's rates, scaled to the budget.

    Args:
        line: The line or the network.
        budget: What the service rates must cost in all; or the arrival rates, if only they vary.
        costs: The cost of a unit of rate: one, or one for each node or link; 1 by default.
        metric: ``age``, ``peak_age``, ``version_age`` or ``violation``.
        threshold: The age of ``metric="violation"``.
        node: The index of a node or the name of a place; by default the monitor.
        weights: On a network, the weight of each source's metric in the sum that is minimised; by
            default 1 for each that reaches the place.
        bounds: ``(low, high)`` for the service rates. Each is None, one rate, or one a node.
        vary: ``service_rates``, ``arrival_rate`` (for which a budget is optional) or ``both``.
        arrival_bounds: ``(low, high)`` for the arrival rate.
        method: ``exact``, ``simulate``, or ``auto`` for exact gradients where they exist.
        key: A JAX key or an int seed.
        optimizer: Any optax optimiser. It sees log(objective) as a function of log(rates).
        steps: 60 by default with simulated gradients; at most 2000 with exact ones.
        paths: For each simulated gradient; 256 by default.
        updates: The window of each of those paths.
        device: ``"cpu"``, ``"gpu"`` or JAX devices.
        progress: Called with the fraction of the steps done.

    Raises:
        ValueError: For bad input, a budget that the bounds rule out, or no stable start.

    >>> allocate(Line(1.0, [1.0, 1.0, 1.0]), budget=12, costs=[1, 4, 9]).line.service_rates.round(4)
    array([2.    , 1.    , 0.6667])
    """
    system = simulable(line)
    if not system.rates_are_params:
        raise ValueError(
            "allocate is for the rates of a line or a network. For any other system, use tune."
        )
    checks.require_host(
        "allocate", system, budget, costs, threshold, bounds, arrival_bounds, weights, key
    )
    region = Region.of(
        system, budget, costs, bounds, arrival_bounds, checks.choice("vary", vary, VARY)
    )
    options = SearchOptions(
        metric=metric,
        threshold=threshold,
        node=node,
        weights=weights,
        method=method,
        optimizer=optimizer,
        steps=steps,
        paths=paths,
        updates=updates,
        device=device,
        progress=progress,
    )
    found = search(system, system.rate_names, region, (stand_in(system),) * 2, key, options)
    best = np.array(list(found.params.values()))
    senders = system.source_count
    message = found.message
    for trend, edge, given in zip(
        ("falls", "rises"), region[:2], arrival_bounds or (None, None), strict=True
    ):
        near = (np.abs(best / edge[: len(best)].clip(1e-300) - 1) < 0.05) & (
            region.low < region.high
        )
        if given is None and (near & (region.costs == 0))[:senders].any():
            message = (
                f"the objective keeps improving as the arrival rate {trend}. Set arrival_bounds."
            )
    checks.warn([f"allocate did not converge: {message}"] * bool(message))
    visited = np.stack(list(found.history.params.values()), 1)
    arrivals = np.where(system.has_clock[:senders], visited[:, :senders], np.inf)
    history = History(
        arrivals[:, system.arrival_index],
        visited[:, senders:],
        found.history.objective,
    )
    return Allocation(
        found.system,
        found.before,
        found.after,
        not message,
        message,
        history,
        found.method,
        found.metric,
    )
