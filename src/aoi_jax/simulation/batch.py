"""Lines of one layout as rows of numbers, and the settings that they run with."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from aoi_jax._jax import devices, random
from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.model import checks
from aoi_jax.model.line import Line, all_rates
from aoi_jax.simulation.runner import Runner
from aoi_jax.simulation.tandem.kernel import Job, LineKernel
from aoi_jax.simulation.tandem.layout import Layout, tie_tolerance

DEFAULT_PATHS = 1024
DEFAULT_MAX_PATHS = 1_000_000
MAX_NODES = 20_000
MAX_PATHS = 100_000_000
MAX_UPDATES = 1_000_000_000  # on one path, with the warm-up; serial numbers are int32
MAX_WORK = 10**12  # paths times updates
MAX_THRESHOLDS = 1000
_MAX_TOTALS = 1_000_000  # nodes times thresholds
_LEAST_ADAPTIVE_PATHS = 64  # with fewer, a lucky small error would stop a run early


class Numbers(NamedTuple):
    """What may differ between the rows of a batch, in the caller's time unit."""

    rates: Array  # (rows, 1 + nodes): the source, then the nodes
    loss: Array  # (rows, nodes)
    thresholds: Array  # (rows, thresholds)
    warmup: Array | None  # (rows,); None lets the plan choose

    @classmethod
    def of(cls, line: Line, thresholds: Any = None, warmup: Any = None) -> "Numbers":
        """One checked row."""
        checks.count("the length of service_rates", line.nodes, 1, MAX_NODES)
        empty = thresholds is None or getattr(thresholds, "size", None) == 0
        if empty or (isinstance(thresholds, list | tuple) and not thresholds):
            thresholds = np.zeros(0)
        else:
            thresholds = checks.times("thresholds", thresholds)
        most = min(MAX_THRESHOLDS, _MAX_TOTALS // line.nodes)
        checks.count("the number of thresholds", thresholds.size, 0, most)
        if warmup is not None:
            warmup = checks.scalar("warmup", warmup)
            checks.require("warmup", warmup, checks.is_time, "finite and at least 0")
            warmup = warmup[None]
        return cls(all_rates(line)[None], line.loss[None], thresholds[None], warmup)

    def job(self, warmup: Array, window: Array, seeds: Array, runs: Array) -> Job:
        """The kernel's input. Rows where ``runs`` is false get harmless numbers and no time."""
        xp = namespace(self, warmup, window, seeds, runs)
        arrival_rate = self.rates[:, :1]
        fields = (
            (arrival_rate / self.rates[:, 1:]).T,
            self.loss.T,
            (self.thresholds * arrival_rate).T,
            warmup,
            window,
            tie_tolerance(self.rates, 1),
        )
        safe = (xp.where(xp.broadcast_to(runs, f.shape), f, 0.0) for f in fields)
        return Job._make((*safe, xp.broadcast_to(seeds, runs.shape)))


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked options of a run that are never traced."""

    paths: int
    updates: int | None
    variance: bool
    rtol: float | None
    max_paths: int
    devices: tuple[Any, ...]

    @classmethod
    def of(
        cls,
        paths: Any = None,
        updates: Any = None,
        variance: Any = False,
        rtol: Any = None,
        max_paths: Any = DEFAULT_MAX_PATHS,
        device: Any = None,
    ) -> "Settings":
        """Check the options, and fill in the defaults."""
        reason = ", because error bars come from the spread between paths"
        max_paths = checks.count("max_paths", max_paths, _LEAST_ADAPTIVE_PATHS, MAX_PATHS)
        if paths is None:
            paths = DEFAULT_PATHS if rtol is None else min(DEFAULT_PATHS, max_paths)
        paths = checks.count("paths", paths, 2, MAX_PATHS, reason)
        if updates is not None:
            updates = checks.count("updates", updates, 1, MAX_UPDATES)
            checks.count("paths times updates", paths * updates, 1, MAX_WORK)
        if not isinstance(variance, bool | np.bool_):
            raise ValueError(f"variance must be True or False, not {variance!r}.")
        if rtol is not None:
            rtol = checks.fraction("rtol", rtol, "0.001")
            if paths > max_paths:
                raise ValueError(f"paths is {paths:,}, above max_paths. Raise max_paths.")
            paths = max(paths, _LEAST_ADAPTIVE_PATHS)
        most = paths if rtol is None else max_paths
        return cls(paths, updates, bool(variance), rtol, most, devices.select(device))

    def runner(self, layout: Layout, numbers: Numbers, copies: int = 1) -> Runner:
        """The runner for a batch, each row of which runs ``copies`` times."""
        kernel = LineKernel(layout, self.variance, numbers.thresholds.shape[1])
        return Runner.of(kernel, self.devices, self.paths * len(numbers.rates) * copies)


def first_seed(words: Array) -> Array:
    """The seed of a single run, as a batch of one row."""
    return random.row_seeds(words, np.zeros(1, np.int64))
