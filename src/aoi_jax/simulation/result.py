"""``Simulation``: a run as users see it."""

import dataclasses
from typing import Any

import jax
import numpy as np

from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.metrics.results import WithMetrics
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.status import Status
from aoi_jax.systems.system import System
from aoi_jax.tables import Table

STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation(WithMetrics):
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
        rtol_reached: Whether ``rtol`` was met, or None if there was none. It is about the first
            four metrics; for a relative error in ``violation``, use ``tail``.
        devices: The names of the devices used. Empty under a trace, where the caller chooses.
        quantile: The quantiles of the age over time, with a last axis for the levels, or None.
        version_age: How many updates of its source a place is behind, over time, or None.
        quantiles: The levels.
        controls: Whether control variates were used.
        penalty: The penalty of the age, averaged over time, or None.
        events: For a protocol, how often each event happens per unit time.
        further: Any other metrics by name, such as a channel's ``cost`` and ``attempts``. Each is
            an attribute too.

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
    further: dict[str, Estimate] | None = dataclasses.field(default=None, repr=False)

    @classmethod
    def of(cls, outcome: Outcome) -> "Simulation":
        """The first row of a job."""
        return cls(
            **cls.fields_for(outcome.metrics()),
            thresholds=outcome.numbers.thresholds[0],
            line=outcome.systems[0],
            events=outcome.events(),
            quantiles=outcome.options.quantiles,
            controls=outcome.options.wanted(outcome.engine).controls,
            **outcome.about(),
        )

    @property
    def system(self) -> System:
        """The system that was simulated."""
        system: System = self.line
        return system

    network = system

    def to_table(self) -> Table | None:
        if is_traced(self) or np.ndim(self.warmup):
            return None
        rows = self.system.reached_entries
        title = "" if self.cost is None else f"cost {self.cost}"
        table = Table.labelled(map(self.system.entry_labels, rows.tolist()), caption(self), title)
        return self.with_columns(table, lambda estimate: flat(self.system, estimate)[rows])


def flat(system: System, estimate: Estimate) -> Estimate:
    """An estimate with one first axis for all nodes, or all places and sources."""
    axes = len(system.metric_shape)
    mean, stderr = (a.reshape(-1, *a.shape[axes:]) for a in (estimate.mean, estimate.raw_stderr))
    return Estimate(mean, stderr, estimate.dof)


def caption(run: Any, window: str | None = None) -> str:
    """How a concrete run was made. ``window`` is the length of a path in words."""
    window = window or f"{int(run.updates):,} {'slots' if run.system.slotted else 'updates'}"
    where = f", on {', '.join(run.devices)}" if run.devices else ""
    controls = ", with control variates" * getattr(run, "controls", False)
    passed_over = getattr(run, "rtol_reached", None) is not None and run.violation is not None
    note = "\nrtol does not cover P(age > x). For that, use aoi_jax.tail." * passed_over
    return (
        f"mean ± standard error; {run.paths:,} paths of {window} "
        f"after a warm-up of {run.warmup:.4g}{controls}{where}{note}"
    )
