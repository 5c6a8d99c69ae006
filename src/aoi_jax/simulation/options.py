"""The checked options of a run, and the limits on its size."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from aoi_jax._jax import devices, random
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.engines.base import Engine, Numbers
from aoi_jax.engines.runner import Runner
from aoi_jax.engines.totals import CONTROLS, Wanted
from aoi_jax.model import checks, penalties
from aoi_jax.model.arguments import Device, Key, Number, Penalty, Values
from aoi_jax.statistics import controls, metrics

SECOND_ORDER = (
    "Simulated metrics have first derivatives only. For higher ones, use aoi_jax.exact or "
    "aoi_jax.shs, or take differences of sensitivity()."
)
DEFAULT_PATHS, DEFAULT_UPDATES = 1024, 10_000
_SHORTEST_PIECE, _MOST_PIECES = 128, 64  # in updates: a shorter piece would be mostly warm-up
DEFAULT_MAX_PATHS = 1_000_000
MAX_PATHS = 100_000_000
MAX_UPDATES = 1_000_000_000  # on one path, with the warm-up; serial numbers are int32
MAX_WORK = 10**12  # paths times updates
MAX_THRESHOLDS = 1000
AGES_A_QUANTILE = 4  # the thresholds that bracket it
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
    """The options that are never traced."""

    paths: int
    updates: int | None
    variance: bool
    rtol: float | None
    max_paths: int
    devices: tuple[Any, ...]
    controls: bool
    versions: bool
    quantiles: tuple[float, ...]
    penalty: penalties.Checked | None = None

    @classmethod
    def of(
        cls,
        paths: object = None,
        updates: object = None,
        *,
        variance: object = False,
        rtol: object = None,
        max_paths: object = DEFAULT_MAX_PATHS,
        device: Device | None = None,
        controls: object = True,
        versions: object = False,
        quantiles: Values | None = None,
        penalty: Penalty | None = None,
    ) -> "Options":
        """Check the options, and fill in the defaults."""
        reason = ", because error bars come from the spread between paths"
        max_paths = checks.count("max_paths", max_paths, _LEAST_ADAPTIVE_PATHS, MAX_PATHS)
        if paths is None:
            paths = DEFAULT_PATHS if rtol is None else min(DEFAULT_PATHS, max_paths)
        paths = checks.count("paths", paths, 2, MAX_PATHS, reason)
        if updates is not None:
            updates = checks.count("updates", updates, 1, MAX_UPDATES)
            checks.count("paths times updates", paths * updates, 1, MAX_WORK)
        if rtol is not None:
            rtol = checks.fraction("rtol", rtol, "0.001")
            if paths > max_paths:
                raise ValueError(f"paths is {paths:,}, above max_paths. Raise max_paths.")
            paths = max(paths, _LEAST_ADAPTIVE_PATHS)
        levels = checks.optional(checks.levels, "quantiles", quantiles)
        checks.require_concrete(levels, "quantiles cannot be traced. Pass a list of numbers.")
        return cls(
            paths,
            updates,
            checks.flag("variance", variance),
            rtol,
            paths if rtol is None else max_paths,
            devices.select(device),
            checks.flag("controls", controls),
            checks.flag("versions", versions),
            tuple(levels.tolist()),
            None if penalty is None else penalties.Checked.of(penalty),
        )

    @classmethod
    def given(cls, options: RunOptions) -> "Options":
        """``of``, for a function that takes ``**options``. The two that may be traced stay out."""
        for name in options.keys() - RunOptions.__annotations__.keys():
            raise TypeError(str(checks.unknown("argument", name, list(RunOptions.__annotations__))))
        return cls.of(**{name: v for name, v in options.items() if name not in Numbers._fields})  # type: ignore[arg-type]

    def wanted(self, engine: Engine, numbers: Numbers) -> Wanted:
        """The totals that a run needs."""
        ages = numbers.thresholds.shape[1] + AGES_A_QUANTILE * len(self.quantiles)
        most = min(MAX_THRESHOLDS, _MAX_TOTALS // len(engine.entries))
        name = "the number of thresholds" + ", with four for each quantile," * bool(self.quantiles)
        checks.count(name, ages, 0, most)
        controlled = self.controls and self.paths >= controls.LEAST_GROUPS and engine.has_controls
        return Wanted(
            self.variance, self.versions, ages, self.penalty, controlled, drops=engine.counts_drops
        )

    def runner(self, engine: Engine, wanted: Wanted, rows: int = 1) -> Runner:
        """The runner for a batch of about so many rows."""
        pieces = 1 if wanted.scores or engine.drifts else self.most_pieces
        return Runner(engine.kernel(wanted), engine.shared, self.devices, self.paths * rows, pieces)

    @property
    def most_pieces(self) -> int:
        """Into how many shorter paths an accelerator may cut each."""
        return int(np.clip((self.updates or DEFAULT_UPDATES) // _SHORTEST_PIECE, 1, _MOST_PIECES))

    def groups(self, engine: Engine, wanted: Wanted, paths: int) -> int:
        """How many groups the error bars of a run of ``paths`` paths come from."""
        return metrics.group_count(
            paths, len(engine.entries) * (wanted.rows + 2 * CONTROLS * wanted.controls)
        )


def one_row(
    arrays: Sequence[Array], thresholds: Values | None, warmup: Number | None, key: Key
) -> Numbers:
    """A batch of one row. ``arrays`` are a system's own numbers, in the order of ``Numbers``."""
    thresholds = checks.optional(checks.times, "thresholds", thresholds)
    if warmup is not None:
        warmup = checks.scalar("warmup", warmup)
        checks.require("warmup", warmup, checks.is_time, "finite and at least 0")
        warmup = warmup[None]
    rows = (array[None] for array in (*arrays, thresholds))
    return Numbers._make((*rows, warmup, checks.seed_words(key)[None]))


def first_seed(numbers: Numbers | Array) -> Array:
    """The seed of a single run, from its numbers or its key's words, as a batch of one row."""
    words = numbers.key[0] if isinstance(numbers, Numbers) else numbers  # type: ignore[index]
    return random.row_seeds(words, np.zeros(1, np.int64))


def check_host_options(inputs: object, rtol: object, device: Device) -> None:
    """Refuse the options that need a loop on the host, under a trace."""
    if is_traced(inputs) and (rtol is not None or device is not None):
        raise ValueError(
            "rtol and device cannot be used under jit, vmap or grad, where sizes are fixed and "
            "the caller places the work. Pass paths instead, or call simulate outside them."
        )
