"""What the results that hold metrics have in common."""

import dataclasses
from collections.abc import Callable
from typing import Any

from aoi_jax.estimate import Estimate
from aoi_jax.simulation.metrics import METRICS
from aoi_jax.tables import Table, Tabular


class WithMetrics(Tabular):
    """A dataclass with every metric as an attribute, which is None if it was not asked for.

    A metric that has no field of its own is kept in the field ``further``.
    """

    further: dict[str, Estimate] | None

    @classmethod
    def fields_for(cls, estimates: dict[str, Estimate]) -> dict[str, Any]:
        """The arguments of the constructor that hold these estimates."""
        own = {field.name for field in dataclasses.fields(cls)} & METRICS.keys()  # type: ignore[arg-type]
        further = {name: found for name, found in estimates.items() if name not in own}
        return {name: estimates.get(name) for name in own} | {"further": further or None}

    def __getattr__(self, name: str) -> Estimate | None:
        if name not in METRICS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return (self.further or {}).get(name)

    def estimates(self) -> dict[str, Estimate]:
        """The metrics that it has, by name."""
        found = {name: getattr(self, name) for name in METRICS}
        return {name: estimate for name, estimate in found.items() if estimate is not None}

    def with_columns(
        self, table: Table, rows: Callable[[Estimate], Estimate] = lambda estimate: estimate
    ) -> Table:
        """Add the columns of each metric to a table. ``rows`` picks the table's entries."""
        for name, estimate in self.estimates().items():
            metric = METRICS[name]
            if metric.per_entry:
                points = getattr(self, str(metric.option)) if metric.has_points else None
                for key, heading, index in metric.columns(points):
                    table.add(key, heading, rows(estimate)[index])
        return table
