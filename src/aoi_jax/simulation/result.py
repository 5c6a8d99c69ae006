"""``Simulation``: a run as users see it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from aoi_jax._jax import devices
from aoi_jax._jax.tracing import Array, is_traced, xp
from aoi_jax.engines.base import Engine, Numbers
from aoi_jax.model.estimate import Estimate
from aoi_jax.model.network import Network
from aoi_jax.model.protocols.protocol import Protocol
from aoi_jax.model.status import Status
from aoi_jax.model.system import System
from aoi_jax.model.tables import Table, Tabular
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.simulator import Simulator
from aoi_jax.statistics.metrics import METRICS

NAMES = (*METRICS, "quantile")
STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation(Tabular):
    """The result of ``simulate``, in the time unit of the rates.

    On a line each metric has one entry a node, and the last is the monitor's. On a network it has
    the shape (places, sources), with NaN where a source cannot reach a place.

    Attributes:
        age: The age, averaged over time.
        peak_age: The age just before a delivery that lowers it, averaged over those deliveries.
        throughput: Such deliveries per unit time.
        delay: Their mean time since generation.
        age_variance: The variance of the age over time, or None if it was not asked for.
        violation: P(age > threshold), with a last axis for the thresholds, or None.
        thresholds: The thresholds.
        line: The line or the network; ``system`` and ``network`` name it too.
        updates: The length of the window on each path, in updates.
        warmup: The least time discarded before it.
        status: A ``Status``; under a trace, its number.
        paths: The number of paths.
        rtol_reached: Whether ``rtol`` was met, or None if there was none.
        devices: The names of the devices used. Empty under a trace, where the caller chooses.
        quantile: The quantiles of the age over time, with a last axis for the levels, or None.
        version_age: How many updates of its source a place is behind, over time, or None.
        quantiles: The levels.
        controls: Whether control variates were used.
        penalty: The penalty of the age, averaged over time, or None.
        events: For a protocol, how often each event happens per unit time.

    >>> from aoi_jax import Line, simulate
    >>> simulate(Line(1.0, [1.0, 0.5, 0.25])).to_pandas().columns[:3].tolist()
    ['node', 'age', 'age_stderr']
    """

    age: Estimate
    peak_age: Estimate
    throughput: Estimate
    delay: Estimate
    age_variance: Estimate | None
    violation: Estimate | None
    thresholds: Array
    line: System
    updates: Array | int
    warmup: Array
    status: Status | Array
    paths: int = dataclasses.field(metadata=STATIC)
    rtol_reached: bool | None = dataclasses.field(metadata=STATIC)
    devices: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    quantile: Estimate | None = None
    version_age: Estimate | None = None
    quantiles: tuple[float, ...] = dataclasses.field(default=(), metadata=STATIC)
    controls: bool = dataclasses.field(default=False, metadata=STATIC)
    penalty: Estimate | None = None
    events: dict[str, Estimate] | None = None

    @property
    def system(self) -> System:
        """The line or the network."""
        system: System = self.line
        return system

    network = system

    def to_table(self) -> Table | None:
        if is_traced(self) or np.ndim(self.warmup):
            return None
        rows = self.system.reached_entries
        table = Table.labelled(map(self.system.entry_labels, rows.tolist()), caption(self))
        return with_metrics(table, self, lambda e: flat(self.system, e)[rows])


def flat(system: System, estimate: Estimate) -> Estimate:
    """An estimate with one first axis for all nodes, or all places and sources."""
    axes = len(system.metric_shape)
    mean, stderr = (a.reshape(-1, *a.shape[axes:]) for a in (estimate.mean, estimate.raw_stderr))
    return Estimate(mean, stderr, estimate.dof)


def with_metrics(table: Table, run: Any, rows: Any = lambda estimate: estimate) -> Table:
    """Add a column for each metric that a result has. ``rows`` picks the table's entries."""
    for name in NAMES:
        estimate = getattr(run, name, None)
        if estimate is not None:
            points = {"violation": run.thresholds, "quantile": run.quantiles}.get(name)
            for key, heading, index in columns(name, points):
                table.add(key, heading, rows(estimate)[index])
    return table


def columns(name: str, points: Any = None) -> list[tuple[str, str, Any]]:
    """The key, the heading and the index of each column of a metric."""
    heading = METRICS[name].heading if name in METRICS else "quantile {:.10g}"
    if points is None:
        return [(name, heading, ...)]
    return [
        (f"{name}_{float(point)!r}".removesuffix(".0"), heading.format(point), (..., index))
        for index, point in enumerate(points)
    ]


def from_estimates(
    system: System, simulator: Simulator, numbers: Numbers, result: Estimates, row: int = 0
) -> Simulation:
    """One row of a batch."""
    engine, options, traced = simulator.engine, simulator.options, is_traced(result)
    wanted = simulator.wanted(numbers)
    paths = options.paths if traced else int(result.paths[row])
    dof = options.groups(engine, wanted, paths) - 1
    estimates: dict[str, Any] = dict.fromkeys(NAMES) | by_metric(system, engine, result, row, dof)
    events = None
    if isinstance(system, Protocol):
        counts = zip(system.listing.names, result.counts[row], strict=True)
        events = {name: Estimate(count[0], count[1], dof) for name, count in counts}
    return Simulation(
        **estimates,
        thresholds=numbers.thresholds[row],
        line=system,
        events=events,
        quantiles=options.quantiles,
        controls=wanted.controls,
        **about(options, result, row),
    )


def by_metric(
    system: System, engine: Engine, result: Estimates, row: int, dof: int
) -> dict[str, Estimate]:
    """One row's metrics, each in the shape that the system gives it."""
    found = {}
    for name, means in result.means.items():
        fresh = {"throughput": np.inf, "penalty": np.nan}.get(name, 0.0)
        parts = ((means[row], fresh), (result.stderrs[name][row], 0.0))
        mean, stderr = (spread_out(system, engine.entries, *part) for part in parts)
        found[name] = Estimate(mean, stderr, dof)
    return found


def about(options: Options, result: Estimates, row: int = 0) -> dict[str, Any]:
    """The fields of a result that say how it was made."""
    traced, rtol = is_traced(result), options.rtol
    updates, status = result.updates[row], result.status[row]
    return {
        "updates": updates if traced else int(updates) if np.isfinite(updates) else 0,
        "warmup": result.warmup[row],
        "status": status if traced else Status(int(status)),
        "paths": options.paths if traced else int(result.paths[row]),
        "rtol_reached": None if rtol is None else bool(result.precision[row] <= rtol),
        "devices": () if traced else devices.names(options.devices),
    }


def spread_out(system: System, entries: Array, values: Array, fresh: float = 0.0) -> Array:
    """Values of the measured entries in the shape of a metric: ``fresh`` where the age is always
    zero, and NaN where a source cannot reach.
    """
    size = int(np.prod(system.metric_shape))
    index = np.full(size, len(entries) + 1)
    if isinstance(system, Network):
        index[system.wiring.always_fresh.ravel()] = len(entries)
    shown = np.flatnonzero(entries >= 0)
    index[entries[shown]] = shown
    others = [fresh, np.nan][: max(index.max() + 1 - len(entries), 0)]
    filler = [xp.full((1, *values.shape[1:]), other, values.dtype) for other in others]
    return xp.concatenate([values, *filler])[index].reshape(*system.metric_shape, *values.shape[1:])


def caption(run: Any, length: str = "updates") -> str:
    """How a concrete run was made."""
    where = f", on {', '.join(run.devices)}" if run.devices else ""
    controls = ", with control variates" * getattr(run, "controls", False)
    return (
        f"mean ± standard error; {run.paths:,} paths of {int(getattr(run, length)):,} {length} "
        f"after a warm-up of {run.warmup:.4g}{controls}{where}"
    )
