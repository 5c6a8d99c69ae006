"""The rows of a sweep over slotted channels and policies. Each runs by itself."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.runner import Progress
from aoi_jax.model.checks import AccuracyWarning
from aoi_jax.model.status import Status
from aoi_jax.simulation.options import Options
from aoi_jax.slotted import run as slotted
from aoi_jax.slotted import theory
from aoi_jax.slotted.scheduled import Scheduled


class ChannelRows(NamedTuple):
    """The counterpart of ``Rows``."""

    systems: list[Scheduled]
    options: Options
    first: Numbers

    @property
    def extra(self) -> tuple[str, ...]:
        """The metrics beside the usual ones."""
        return "attempts", "cost"

    def batches(self, rows: list[int]) -> Iterator[list[int]]:
        """Each row is a batch."""
        return ([row] for row in rows)

    def shown(self, row: int, everywhere: bool) -> Host:
        """Every source gets a record, with the cost of the whole channel."""
        return np.arange(self.systems[row].channel.sources)

    def exact(self, row: int, entry: int, name: str) -> Array | None:
        """A formula's value, where there is one."""
        try:
            found = {"age": theory.exact_age, "cost": theory.exact_cost}[name](*self.systems[row])
        except (KeyError, ValueError):
            return None
        return found[entry] if name == "age" else found

    def run(
        self, chosen: list[int], seeds: Array, everywhere: bool, progress: Progress
    ) -> Iterator[list[dict[str, Any]]]:
        """The records of one row, with each metric's means and errors under its name."""
        (row,), options, warmup = chosen, self.options, self.first.warmup
        sizes = {
            name: getattr(options, name) for name in ("paths", "variance", "quantiles", "rtol")
        }
        sizes |= {"max_paths": options.max_paths} if options.rtol else {}
        sizes |= {
            "slots": options.updates,
            "thresholds": self.first.thresholds[0],
            "device": options.devices,
        }
        try:
            with warnings.catch_warnings(
                record=True, category=AccuracyWarning, action="always"
            ) as caught:
                run = slotted.simulate(
                    *self.systems[row],
                    int(seeds[0]),
                    warmup=None if warmup is None else warmup[0],
                    progress=progress,
                    **sizes,
                )
        except slotted.NoSteadyState as error:
            about = {
                "dof": 1,
                "paths": 0,
                "updates": 0,
                "warmup": 0.0,
                "rtol_reached": False,
                "devices": "",
            }
            yield [
                about
                | {
                    "estimates": {},
                    "controls": False,
                    "status": error.status.name.lower(),
                    "message": str(error),
                }
            ] * len(self.shown(row, True))
            return
        about = {name: getattr(run, name) for name in ("paths", "rtol_reached")}
        about |= {
            "dof": run.age.dof,
            "updates": run.slots,
            "warmup": float(run.warmup),
            "controls": False,
        }
        about |= {"status": Status(int(run.status)).name.lower(), "devices": " ".join(run.devices)}
        about |= {"message": " ".join(str(one.message) for one in caught or ())}
        found = {name: value for name, value in vars(run).items() if hasattr(value, "stderr")}
        yield [
            about
            | {
                "estimates": {
                    name: (e if name == "cost" else e[entry]).tree_flatten()[0]
                    for name, e in found.items()
                }
            }
            for entry in self.shown(row, True)
        ]
