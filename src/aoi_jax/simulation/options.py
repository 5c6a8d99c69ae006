"""The checked options of a run, and the limits on its size."""

import dataclasses
from typing import Any, TypedDict

import numpy as np

from aoi_jax import checks
from aoi_jax._jax import devices
from aoi_jax._jax.derivatives import without_derivative
from aoi_jax._jax.tracing import Array
from aoi_jax.arguments import Device, Number, Penalty, Values
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.runner import Runner
from aoi_jax.engines.totals import CONTROLS, Wanted
from aoi_jax.simulation import metrics
from aoi_jax.simulation.metrics.base import Metric
from aoi_jax.simulation.metrics.tail import Quantile
from aoi_jax.simulation.statistics import controls, pooling
from aoi_jax.systems.disciplines import MAX_ROOM
from aoi_jax.systems.system import System

_NO_SETTING = (
    "Simulated metrics have derivatives by the numbers of the system only. Keep thresholds and "
    "warmup constant (jax.lax.stop_gradient), or use aoi_jax.exact or aoi_jax.shs."
)
SECOND_ORDER = (
    "Simulated metrics have first derivatives only. For higher ones, use aoi_jax.exact or "
    "aoi_jax.shs, or take differences of sensitivity()."
)
DEFAULT_PATHS = 1024
DEFAULT_UPDATES = 10_000
_SHORTEST_PIECE = 128  # in updates: a shorter piece would be mostly warm-up
_MOST_PIECES = 64
DEFAULT_MAX_PATHS = 1_000_000
MAX_PATHS = 100_000_000
MAX_UPDATES = 1_000_000_000  # on one path, with the warm-up; serial numbers are int32
MAX_WORK = 10**12  # paths times updates
MAX_THRESHOLDS = 1000
_MAX_TOTALS = 1_000_000  # entries times thresholds
_LEAST_ADAPTIVE_PATHS = 64  # with fewer, a lucky small error would stop a run early


class RunOptions(TypedDict, total=False):
    """The options of ``simulate`` that ``sweep`` and ``compare`` take too."""

    paths: int | None
    updates: int | None
    warmup: Number | None
    thresholds: Values | None
    quantiles: Values | None
    variance: bool
    versions: bool
    penalty: Penalty | None
    controls: bool
    rtol: float | None
    max_paths: int
    device: Device | None


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of a run. Only the last two may be traced."""

    paths: int
    updates: int | None
    rtol: float | None
    max_paths: int
    chosen_devices: tuple[Any, ...] | None
    controls: bool
    metrics: tuple[Metric, ...]
    on_events: bool  # whether even a line is to run on the event engine
    capacity: int | None  # of a network's queues and pure delays at first: the option ``room``
    length_name: str  # what the caller calls ``updates``
    thresholds: Array | None = dataclasses.field(compare=False)
    warmup: Array | None = dataclasses.field(compare=False)

    @classmethod
    def of(
        cls,
        paths: object = None,
        updates: object = None,
        *,
        warmup: Number | None = None,
        rtol: object = None,
        max_paths: object = DEFAULT_MAX_PATHS,
        device: Device | None = None,
        controls: object = True,
        engine: object = "auto",
        room: object = None,
        length_name: str = "updates",
        **metric_options: Any,
    ) -> "Options":
        """Check the options, and fill in the defaults."""
        chosen = metrics.asked_for(metric_options, _GENERAL)
        reason = ", because error bars come from the spread between paths"
        max_paths = checks.count("max_paths", max_paths, _LEAST_ADAPTIVE_PATHS, MAX_PATHS)
        if paths is None:
            paths = DEFAULT_PATHS if rtol is None else min(DEFAULT_PATHS, max_paths)
        paths = checks.count("paths", paths, 2, MAX_PATHS, reason)
        if updates is not None:
            updates = checks.count(length_name, updates, 1, MAX_UPDATES)
            checks.count(f"paths times {length_name}", paths * updates, 1, MAX_WORK)
        if rtol is not None:
            rtol = checks.fraction("rtol", rtol, "0.001")
            if paths > max_paths:
                raise ValueError(f"paths is {paths:,}, above max_paths. Raise max_paths.")
            paths = max(paths, _LEAST_ADAPTIVE_PATHS)
        if warmup is not None:
            warmup = checks.scalar("warmup", warmup)
            checks.require("warmup", warmup, checks.is_time, "finite and at least 0")
        thresholds = checks.optional(checks.times, "thresholds", metric_options.get("thresholds"))
        return cls(
            paths,
            updates,
            rtol,
            paths if rtol is None else max_paths,
            None if device is None else devices.select(device),
            checks.flag("controls", controls),
            chosen,
            checks.choice("engine", engine, ("auto", "events")) == "events",
            None if room is None else checks.count("room", room, 1, MAX_ROOM),
            length_name,
            *without_derivative((thresholds, warmup), _NO_SETTING),
        )

    @classmethod
    def for_metrics(cls, **metric_options: Any) -> "Options":
        """The options of a call that simulates nothing, and so takes only those of metrics."""
        metrics.asked_for(metric_options, [])
        return cls.of(**metric_options)

    @property
    def devices(self) -> tuple[Any, ...]:
        """Those that were chosen, or else all that JAX sees."""
        return self.chosen_devices or devices.select(None)

    def for_system(self, system: System) -> "Options":
        """The same with the system's own metrics, and without the two that may be traced."""
        for metric in self.metrics:
            metric.require_meaning(system)
        own = (metrics.METRICS[name]() for name in system.own_metrics)
        every = tuple(dict.fromkeys((*self.metrics, *own)))
        return dataclasses.replace(self, metrics=every, thresholds=None, warmup=None)

    def metric(self, name: str) -> Metric:
        """The request for a metric."""
        return next(metric for metric in self.metrics if metric.name == name)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels of the quantiles that are wanted."""
        return next((metric.levels for metric in self.metrics if isinstance(metric, Quantile)), ())

    @property
    def pooled_metrics(self) -> tuple[Metric, ...]:
        """The metrics that the totals give at once."""
        return tuple(dict.fromkeys(metric.read_from for metric in self.metrics))

    def totals(self, tallies: tuple[str, ...] = ()) -> Wanted:
        """The totals that the metrics need, after the ``tallies`` that an engine always keeps."""
        wanted = Wanted(tallies)
        for metric in self.metrics:
            wanted = metric.added_to(wanted)
        return wanted

    def wanted(self, engine: Engine) -> Wanted:
        """The totals that a run on this engine needs."""
        wanted = self.totals(engine.tallies)
        most = min(MAX_THRESHOLDS, _MAX_TOTALS // len(engine.entries))
        name = "the number of thresholds" + ", with four for each quantile," * bool(self.quantiles)
        checks.count(name, wanted.thresholds, 0, most)
        enough = self.paths >= controls.LEAST_GROUPS
        return wanted._replace(controls=self.controls and enough and engine.clocks.has_controls)

    def runner(self, engine: Engine, wanted: Wanted | None = None, rows: int = 1) -> Runner:
        """The runner for a batch of about so many rows."""
        wanted = wanted or self.wanted(engine)
        pieces = 1 if wanted.scores or engine.clocks.drifts else self.most_pieces
        size = self.paths * (1 if engine.slotted else rows)  # a channel's rows take turns
        return Runner(engine.kernel(wanted), engine.shared, self.devices, size, pieces)

    @property
    def most_pieces(self) -> int:
        """Into how many shorter paths an accelerator may cut each."""
        return int(np.clip((self.updates or DEFAULT_UPDATES) // _SHORTEST_PIECE, 1, _MOST_PIECES))

    def groups(self, engine: Engine, wanted: Wanted, paths: int) -> int:
        """How many groups the error bars of a run of ``paths`` paths come from."""
        totals = wanted.rows + 2 * CONTROLS * wanted.controls
        return pooling.group_count(paths, len(engine.entries) * totals)


_GENERAL = [name for name in RunOptions.__annotations__ if name not in metrics.OPTIONS]
