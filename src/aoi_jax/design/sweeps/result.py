"""``Sweep``: the records of many runs."""

import dataclasses
from typing import Any

import numpy as np

from aoi_jax import checks
from aoi_jax.estimate import Estimate
from aoi_jax.files.columns import Record
from aoi_jax.simulation.metrics import METRICS, USUAL
from aoi_jax.tables import Table, Tabular, data_frame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabular):
    """The result of ``sweep``. Its estimates have one entry a record.

    Attributes:
        records: A dict for each line or node, or for each source at a place, with the columns of
            the CSV.
        resumed: How many lines came from the output of an earlier run.
        swept: The names in ``over``, as the records have them.

    >>> from aoi_jax import Line, sweep
    >>> sweep([Line(1.0, [1.0, 0.5, 0.25])]).records[0]["status"]
    'ok'
    """

    records: list[Record]
    resumed: int
    swept: tuple[str, ...] = ()

    def estimate(self, name: str) -> Estimate:
        """A column with its standard errors, such as ``age_variance`` or ``violation_8``."""
        names = [key.removesuffix("_stderr") for key in self.records[0] if key.endswith("_stderr")]
        name = checks.choice("metric", name, names)
        mean, stderr, dof = (
            np.array([record[key] for record in self.records])
            for key in (name, f"{name}_stderr", "dof")
        )
        return Estimate(mean, stderr, int(dof.min()))

    def __getattr__(self, name: str) -> Estimate:
        """Each metric without thresholds or levels is an attribute too, such as ``age``."""
        if name not in METRICS or METRICS[name].has_points:
            raise AttributeError(f"'Sweep' object has no attribute {name!r}")
        return self.estimate(name)

    def to_pandas(self) -> Any:
        """The records as a DataFrame."""
        return data_frame(self.records)

    def to_table(self) -> Table:
        labels = [
            key
            for key in (*(self.swept or ["row"]), "node", "place", "source", "monitor")
            if key in self.records[0]
        ]
        table = Table.labelled({key: record[key] for key in labels} for record in self.records)
        for name in METRICS:
            if f"{name}_stderr" in self.records[0]:
                table.add(name, name, self.estimate(name))
            if (key := f"{name}_exact") in self.records[0] and name not in USUAL[1:]:
                table.add(key, key, np.array([record[key] for record in self.records]), ".7g")
        return table.add("status", "status", [record["status"] for record in self.records])

    def __len__(self) -> int:
        return len(self.records)

    def __repr__(self) -> str:
        return str(self.to_table())
