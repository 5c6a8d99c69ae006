"""``Outcome``: a job that has run and has been checked, and how to read its rows."""

from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks
from aoi_jax._jax import devices
from aoi_jax._jax.tracing import Array, is_traced, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.engine import Engine
from aoi_jax.estimate import Estimate
from aoi_jax.simulation.batch import Estimates
from aoi_jax.simulation.options import Options
from aoi_jax.status import Status
from aoi_jax.systems.system import System


class Verdict(NamedTuple):
    """What the checks say of one row."""

    failure: str | None
    plan_cautions: list[str]
    cautions: list[str]

    @property
    def message(self) -> str:
        """All of it as one text."""
        return self.failure or " ".join(self.plan_cautions + self.cautions)


class Outcome(NamedTuple):
    """The estimates of each row. Under a trace there are no verdicts."""

    systems: tuple[System, ...]
    engine: Engine
    options: Options
    numbers: Numbers
    estimates: Estimates
    findings: Any  # of the task
    verdicts: list[Verdict]

    def require(self) -> None:
        """Raise the failure of any row."""
        if failure := checks.first(one.failure for one in self.verdicts if one.failure):
            raise ValueError(failure)

    def announce(self) -> None:
        """The same, and give the warnings that the run has added to those of its plan."""
        self.require()
        checks.warn(message for verdict in self.verdicts for message in verdict.cautions)

    def paths(self, row: int = 0) -> int:
        """How many paths a row ran."""
        return self.options.paths if is_traced(self.estimates) else int(self.estimates.paths[row])

    def dof(self, row: int = 0) -> int:
        """The degrees of freedom of a row's error bars."""
        return (
            self.options.groups(self.engine, self.options.wanted(self.engine), self.paths(row)) - 1
        )

    def metrics(self, row: int = 0) -> dict[str, Estimate]:
        """A row's metrics, each in the shape that its system gives it."""
        system = self.systems[row]
        dof = self.dof(row)
        found = {}
        for metric in self.options.metrics:
            mean = self.estimates.means[metric.name][row]
            stderr = self.estimates.stderrs[metric.name][row]
            if metric.per_entry:
                mean = spread_out(system, self.engine.entries, mean, metric.when_fresh)
                estimate = Estimate(mean, spread_out(system, self.engine.entries, stderr), dof)
            else:
                estimate = Estimate(mean[0], stderr[0], dof)
            found[metric.name] = metric.reported(estimate, system)
        return found

    def events(self, row: int = 0) -> dict[str, Estimate] | None:
        """How often each kind of event happens per unit time, if the system names any."""
        counts = zip(self.systems[row].event_names, self.estimates.counts[row], strict=True)
        return {name: Estimate(count[0], count[1], self.dof(row)) for name, count in counts} or None

    def about(self, row: int = 0) -> dict[str, Any]:
        """The fields of a result that say how it was made."""
        estimates = self.estimates
        traced = is_traced(estimates)
        rtol = self.options.rtol
        updates = estimates.updates[row]
        status = estimates.status[row]
        return {
            "updates": updates if traced else int(updates) if np.isfinite(updates) else 0,
            "warmup": estimates.warmup[row],
            "status": status if traced else Status(int(status)),
            "paths": self.paths(row),
            "rtol_reached": None if rtol is None else bool(estimates.precision[row] <= rtol),
            "devices": () if traced else devices.names(self.options.devices),
        }


def spread_out(system: System, entries: Array, values: Array, fresh: float = 0.0) -> Array:
    """Values of the measured entries in the shape of a metric: ``fresh`` where the age is always
    zero, and NaN where a source cannot reach.
    """
    size = int(np.prod(system.metric_shape))
    index = np.full(size, len(entries) + 1)
    index[system.fresh_entries] = len(entries)
    shown = np.flatnonzero(entries >= 0)
    index[entries[shown]] = shown
    others = [fresh, np.nan][: max(index.max() + 1 - len(entries), 0)]
    filler = [xp.full((1, *values.shape[1:]), other, values.dtype) for other in others]
    return xp.concatenate([values, *filler])[index].reshape(*system.metric_shape, *values.shape[1:])
