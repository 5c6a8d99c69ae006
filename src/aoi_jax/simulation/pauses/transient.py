"""``transient``: the age at given times, after a start or a change of the system's numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax import devices, launch, process, random
from aoi_jax._jax.memory import Tables
from aoi_jax._jax.threads import in_order
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.arguments import Device, Key, Values
from aoi_jax.engines import pausing
from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.choice import parted
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.stepping import SteppingKernel
from aoi_jax.estimate import Estimate
from aoi_jax.shs.model import Model
from aoi_jax.simulation.options import MAX_WORK, Options
from aoi_jax.simulation.pauses.stages import Stages
from aoi_jax.simulation.pauses.systems import pausable
from aoi_jax.systems.accept import Described
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular

DEFAULT_PATHS = 8192
MAX_AGES = 200_000_000  # paths times times times entries
_MOST_UPDATES = 1e7  # on one path
_FEW_BEYOND = 10  # paths past a quantile, under which its error bar does not hold


@dataclasses.dataclass(frozen=True, eq=False)
class Transient(Tabular):
    """The result of ``transient``. Each estimate has the time first, then the axes of a metric.

    Attributes:
        times: The times.
        age: The mean age at each, over the paths.
        violation: P(age > threshold), with a last axis for the thresholds, or None.
        quantile: The quantiles over the paths, with a last axis for the levels, or None.
        thresholds: The thresholds.
        quantiles: The levels.
        system: The system, before any change.
        changes: The times at which the schedule changes a number.
        paths: The number of paths.

    >>> from aoi_jax import Line
    >>> transient(Line(1.0, [1.0, 0.5]), [1, 2, 5]).age.mean.shape
    (3, 2)
    """

    times: Host
    age: Estimate
    violation: Estimate | None
    quantile: Estimate | None
    thresholds: Host
    quantiles: Host
    system: System
    changes: Host
    paths: int

    def to_table(self) -> Table:
        entries = self.system.monitored_entries
        when, entry = (
            part.ravel() for part in np.meshgrid(np.arange(len(self.times)), entries, indexing="ij")
        )
        pairs = zip(self.times[when].tolist(), entry.tolist(), strict=True)
        labels = ({"time": time} | self.system.entry_labels(one) for time, one in pairs)
        table = Table.labelled(labels, f"mean ± standard error, over {self.paths:,} paths")
        place = (when, *np.unravel_index(entry, self.system.metric_shape))
        table.add("age", "age", self.age[place])
        for estimate, points, key, heading in (
            (self.violation, self.thresholds, "violation_{:.10g}", "P(age > {:.10g})"),
            (self.quantile, self.quantiles, "quantile_{:.10g}", "quantile {:.10g}"),
        ):
            for index, point in enumerate(points if estimate else ()):
                assert estimate is not None
                table.add(key.format(point), heading.format(point), estimate[*place, index])
        return table


def transient(
    system: Described | Model,
    times: Values,
    key: Key = 0,
    *,
    schedule: Mapping[str, tuple[Values, Values]] | None = None,
    paths: int = DEFAULT_PATHS,
    thresholds: Values | None = None,
    quantiles: Values | None = None,
    device: Device | None = None,
    progress: waiting.Shown = None,
) -> Transient:
    """Estimate the age at given times. At time 0 the system is empty, and every age is 0.

    The system needs no steady state, so a queue may be overloaded for a while.

    Args:
        system: A line, a network or a protocol.
        times: Times from 0 on, in any order.
        key: A JAX key or an int seed.
        schedule: For some of the system's ``params``, ``(times, values)``: from these times on, it
            has these values. A running clock keeps its work. A rate of 0 is an outage.
        paths: Independent sample paths.
        thresholds: Ages whose chance of being exceeded is wanted.
        quantiles: Levels between 0 and 1 at which the quantiles of the age are wanted.
        device: ``"cpu"``, ``"gpu"`` or a JAX device.
        progress: Called now and then with the fraction done. False shows no bar.

    Raises:
        ValueError: For bad input, or past 200 million ages on all paths.

    >>> from aoi_jax import Line
    >>> step = {"arrival_rate": ([0, 20], [2.0, 0.25])}
    >>> transient(Line(2.0, [1.0]), [20, 80], schedule=step).age.mean.round().ravel()[1].item()
    5.0
    """
    checked = pausable("transient", system, times, key, thresholds, quantiles)
    at = np.asarray(checks.times("times", times))
    limits = np.asarray(checks.optional(checks.times, "thresholds", thresholds))
    levels = np.asarray(checks.optional(checks.levels, "quantiles", quantiles))
    options = Options.of(paths, device=device)
    stages = Stages.of(checked, schedule)
    engine = parted(stages.typical, on_events=True).engine
    count = options.paths * len(at) * len(engine.entries)
    checks.count("paths times times times the ages of a path", count, 1, MAX_AGES)
    with waiting.shown(progress, "simulating") as report:
        while (ages := _ages(engine, stages, at, options, key, report)) is None:
            if (larger := engine.enlarged()) is None:
                raise ValueError(f"transient cannot go on: {engine.fault and engine.fault.message}")
            engine = larger

    def estimate(mean: Host, stderr: Host) -> Estimate:
        """From (times, entries, ...) to the shape of a metric."""
        shape = (len(at), int(np.prod(checked.metric_shape)), *mean.shape[2:])
        both = np.full((2, *shape), np.nan)
        both[:, :, checked.fresh_entries] = 0
        shown = engine.entries >= 0
        both[:, :, engine.entries[shown]] = np.stack([mean, stderr])[:, :, shown]
        both = both.reshape(2, len(at), *checked.metric_shape, *shape[2:])
        return Estimate(both[0], both[1], options.paths - 1)

    message = "the quantile {:.10g} is too extreme for its error bar to hold. Raise paths."
    checks.warn([message.format(q) for q in levels if min(q, 1 - q) * options.paths < _FEW_BEYOND])
    return Transient(
        at,
        estimate(*_means(ages)),
        estimate(*_violations(ages, limits)) if limits.size else None,
        estimate(*_quantiles(ages, levels)) if levels.size else None,
        limits,
        levels,
        checked,
        stages.starts[1:],
        options.paths,
    )


def _means(ages: Host) -> tuple[Host, Host]:
    """No error is below the effect of a path or two that differ from all the others."""
    mean = ages.mean(0)
    return mean, np.hypot(ages.std(0, ddof=1) / len(ages) ** 0.5, 2 * mean / len(ages))


def _violations(ages: Host, limits: Host) -> tuple[Host, Host]:
    chance = np.stack([(ages > limit * (1 + 1e-12)).mean(0) for limit in limits], -1)
    return chance, np.sqrt(chance * (1 - chance) / len(ages) + (2 / len(ages)) ** 2)


def _quantiles(ages: Host, levels: Host) -> tuple[Host, Host]:
    """The count of paths below a quantile is binomial, which brackets it between two of them."""
    reach = 2 * np.sqrt(levels * (1 - levels) / len(ages))
    wanted = np.clip([levels - reach, levels, levels + reach], 0, 1)
    low, middle, high = np.moveaxis(np.quantile(ages, wanted, 0, method="inverted_cdf"), 1, -1)
    return middle, np.maximum(high - middle, middle - low) / 2


def _ages(
    engine: Engine,
    stages: Stages,
    times: Host,
    options: Options,
    key: Key,
    progress: waiting.Progress | None,
) -> Host | None:
    """(paths, times, entries), or None if a path met a fault."""
    process.claim_threads("JAX")
    device = options.devices[0]
    kernel = pausing.kernel_of(engine, device.platform)
    inputs = stages.inputs(engine)
    unit = float(inputs.unit[0])
    stops = np.union1d(times, stages.starts[stages.starts < times.max()])
    stage = np.searchsorted(stages.starts, stops, "right") - 1
    updates = times.max() / unit
    checks.count(
        "the updates up to the last time",
        int(updates),
        0,
        int(min(_MOST_UPDATES, MAX_WORK / options.paths)),
    )
    tuning = devices.tuning(device.platform)
    fits = min(tuning.widest, tuning.memory // kernel.bytes_per_path, tuning.effort / (updates + 1))
    width = 1 << int(np.log2(np.clip(fits, 1, 2 * options.paths - 1)))
    seed = random.row_seeds(np.asarray(checks.seed_words(key)), np.array(0))
    blocks = range(0, options.paths, width)

    def run(first: int) -> tuple[Host, Host]:
        seeds = random.splitmix64(seed, first + np.arange(1, width + 1))
        given = (engine.shared, inputs, seeds, stops / unit, stage)
        ages, faults = launch.call(_follow, kernel, width, device, *given)
        return np.moveaxis(
            np.take(ages, np.searchsorted(stops, times), 0), 1, 0
        ) * unit, np.asarray(faults)

    found = np.empty((len(blocks) * width, len(times), len(engine.entries)))
    waiting.expect(lambda: f"each path runs {updates:,.0f} updates. Lower paths, or the last time.")
    for done, (ages, faults) in enumerate(in_order(run, blocks, devices.threads([device]))):
        if faults:
            return None
        found[done * width : (done + 1) * width] = ages
        if progress:
            progress((done + 1) / len(blocks))
    return found[: options.paths]


def _follow(
    kernel: SteppingKernel,
    width: int,
    shared: Any,
    inputs: PathInputs,
    seeds: Array,
    stops: Array,
    stage: Array,
) -> tuple[Any, Any]:
    """The ages at each stop, after which the paths go on in its ``stage``; and any fault."""
    paths = pausing.Paths(kernel, shared)

    def of_stage(index: Array | int) -> PathInputs:
        return tree_map(lambda field: field[index], inputs)

    def pause(tables: Tables, item: tuple[Array, ...]) -> tuple[Tables, Any]:
        turn, stop, before, after = item
        until = jnp.full(width, stop)
        tables = paths.run(of_stage(before), tables, random.splitmix64(seeds, 2 * turn), until)
        seen = paths.glance(of_stage(before), tables, until)
        both = (of_stage(before), of_stage(after))
        tables = paths.resumed(both, tables, random.splitmix64(seeds, 2 * turn + 1), until)
        return tables, (seen.ages, seen.faults.any())

    items = (jnp.arange(1, len(stops) + 1), stops, jnp.append(0, stage[:-1]), stage)
    ages, faults = jax.lax.scan(pause, paths.start(of_stage(0), seeds), items)[1]
    return ages, faults.any()
