"""Pilot runs show a system's time scales and loads, or that it has no steady state.

They have a fixed seed of their own, so a plan depends on the system alone and cannot bias the run.
"""

import itertools
from typing import NamedTuple

import numpy as np

from aoi_jax import waiting
from aoi_jax._jax.tracing import Array, divide, running, where_rows, while_loop, xp
from aoi_jax.engines.base import Numbers, Timing
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.queues import Loads
from aoi_jax.engines.runner import Progress, Runner, span
from aoi_jax.engines.totals import Wanted
from aoi_jax.simulation.metrics.usual import Age, Delay, Throughput
from aoi_jax.simulation.statistics import pooling, starts
from aoi_jax.status import Status

SHORTEST = 256  # updates
LONGEST = 2**16  # updates; a slow system may go on for longer
_PATHS = 128
_GROUPS = 32
_SEED = np.uint64(0x70696C6F74)
_GROWTH = 4  # from one pilot's length to the next one's
_SLOW_PILOTS = 8  # times its slowest clock: how long a slow system may go on
_GAPS_FOR_SLOPES = 5  # without news; they leave e**-5, which is less than the noise of a derivative
_SURELY_STABLE = 8  # standard errors between a load and 1
_SURELY_UNSTABLE = 5
_CLEAR = 4  # deliveries on each path, for a usable mean
_SILENT = 16  # deliveries on all paths, for any mean
_UNKNOWN_STALL = 100  # times the second moment, for a clock that has no third


class Findings(NamedTuple):
    """What is known of each row so far. Times are in the engine's unit."""

    horizon: Array  # the next pilot discards this long, and measures as long again
    pending: Array
    status: Array
    advised: Array  # the default warm-up
    short_warmup: Array
    gap: Array  # the longest usual time without news
    memory: Array
    loads: Loads
    culprit: Array


class _Seen(NamedTuple):
    """The usual metrics of one pilot: (rows, entries)."""

    age: Array
    delay: Array
    flow: Array
    flow_stderr: Array
    faulty: Array  # (rows,)


def run(
    engine: Engine, numbers: Numbers, runner: Runner, first: Findings, progress: Progress | None
) -> Findings:
    """Lengthen each row's pilot until it shows the time scales of the system."""
    means = engine.means(numbers.rates)
    longest = xp.maximum(_SLOW_PILOTS * xp.maximum(first.horizon, first.memory), LONGEST)
    stall = _longest_stall(engine, means)
    crossings, gaps, can_jam, one_way = engine.settling
    # How many there will be is not known, so each takes half of the progress that is left.
    shares = (span(progress, 1 - 0.5**done, 1 - 0.5 ** (done + 1)) for done in itertools.count())

    def attempt(known: Findings) -> Findings:
        horizon = known.horizon
        last = horizon >= longest
        time = horizon[:, None] * _PATHS
        seen = _observe(engine, numbers, runner, known, _watched(next(shares), horizon))
        loads = known.loads
        if engine.queues:
            loads = engine.queues.loads(numbers, means, seen.flow, seen.flow_stderr + 1 / time)
        load = loads.offered * loads.queues
        error = loads.stderr * loads.queues

        stable = load + _SURELY_STABLE * error < 1
        unstable = (load - _SURELY_UNSTABLE * error >= 1) | (last[:, None] & ~stable)
        clear = (seen.flow * time >= _CLEAR * _PATHS) & (seen.age <= horizon[:, None] / 2)
        silent = last[:, None] & (~clear if can_jam else seen.flow * time < _SILENT)
        done = last | unstable.any(1) | (stable.all(1) & (clear.all(1) | seen.faulty))
        status = xp.where(silent.any(1), int(Status.SILENT), int(Status.OK))
        if engine.fault:
            status = xp.where(seen.faulty, int(engine.fault.status), status)

        gap = xp.maximum(xp.maximum(divide(1.0, seen.flow), seen.age - seen.delay).max(1), stall)
        relaxing = _relaxation_times(engine, means, load, error)
        slowest_queue = relaxing.max(1, initial=0)
        # Queues in series relax partly at the same time, and the slowest has the longest tail.
        settling = relaxing.sum(1) / 2 + 4 * xp.sqrt((relaxing**2).sum(1)) + 4 * slowest_queue
        oldest = xp.maximum(seen.age.max(1), seen.delay.max(1) + gap)
        # On a memoryless line, a change moves on about as fast as the updates, and so crosses once.
        crossed = oldest + gap if one_way and engine.clocks.memoryless else crossings * oldest
        first_unstable = xp.pad(unstable, ((0, 0), (0, 1))).argmax(1)
        found = Findings(
            horizon=_GROWTH * horizon,
            pending=~done,
            status=xp.where(unstable.any(1), int(Status.UNSTABLE), status),
            advised=crossings * oldest + gaps * gap + settling,
            short_warmup=crossed + _GAPS_FOR_SLOPES * gap + settling,
            gap=gap,
            memory=xp.maximum(gap, slowest_queue),
            loads=loads,
            culprit=xp.where(unstable.any(1), first_unstable, silent.argmax(1)),
        )
        return where_rows(known.pending, found, known)

    return while_loop(lambda known: known.pending.any(), attempt, first)


def _watched(progress: Progress | None, horizon: Array) -> Progress | None:
    """A long pilot means a long call, for the next one or the run will be several times longer."""
    if progress is None:
        return None
    reason = (
        "a pilot run still looks for the time scales of the system, after {:,.0f} updates on each "
        "path. It is large, or near overload, or has a very slow clock. Try aoi_jax.exact."
    )
    pace = waiting.Pace(lambda: reason.format(2 * horizon.max()), 1 + _GROWTH)

    def report(done: float) -> None:
        pace(done)
        progress(done)

    return report


def _observe(
    engine: Engine, numbers: Numbers, runner: Runner, known: Findings, progress: Progress | None
) -> _Seen:
    """Run the pending rows from their horizon to twice that."""
    horizon = known.horizon
    wanted = runner.kernel.wanted
    spare = wanted.thresholds - numbers.thresholds.shape[1]
    ages = xp.ones((len(horizon), len(engine.entries), spare))
    timing = Timing(horizon, 0 * horizon, horizon)
    inputs = engine.path_inputs(numbers, timing, _SEED, known.pending, ages)
    totals = engine.totals(runner, numbers, inputs, range(_PATHS), _GROUPS, progress)
    sums = totals.sums[:, 1:].sum(1) if wanted.windows else totals.sums
    flows = pooling.flows(sums, _PATHS, horizon)
    age, delay, flow = (
        metric.of_path(flows, Wanted()) for metric in (Age(), Delay(), Throughput())
    )
    means = (age.mean, delay.mean, flow.mean)
    if engine.settling.can_jam:  # the test of two starts will tell of a start that stays jammed
        even, odd = zip(*map(starts.by_start, (age, delay, flow)), strict=True)
        means = where_rows(even[0].max(1) <= odd[0].max(1), even, odd)
    return _Seen(*means, flow.stderr, totals.faults.reshape(len(horizon), -1).sum(1) > 0)


def _longest_stall(engine: Engine, means: Array) -> Array:
    """(rows,): the mean time left of a stall in progress, weighted by the age that it adds."""
    clocks = engine.clocks
    second = clocks.moment(2)
    third = clocks.moment(3)
    unknown = _UNKNOWN_STALL * np.minimum(second, 10)
    stall = np.divide(third, 3 * second, out=unknown, where=third < np.inf)
    alone = np.where(clocks.running & (clocks.needed_to_stall == 1), stall, 0)
    # Where other links lead round a slow clock, only its heavy tail can hold a place back.
    together = np.where(clocks.needed_to_stall < np.inf, stall - 1, 0)
    return xp.max(np.maximum(alone, together)[None] * means, 1, initial=0)


def _relaxation_times(engine: Engine, means: Array, load: Array, error: Array) -> Array:
    """(rows, servers): each queue's relaxation time in heavy traffic, or 0 where there is none."""
    if engine.queues is None:
        return load
    senders = engine.queues.sources
    variance = np.minimum(engine.clocks.moment(2) - 1, 1e3)  # of a draw
    variance = np.where(engine.clocks.needed_to_stall < np.inf, variance, 0)
    upstream = running("maximum", variance)[senders - 1 : -1]
    inflow = np.maximum(upstream, engine.queues.inflow_variability)
    slack = xp.maximum(1 - load - 2 * error, 1e-9)
    times = 2 * (inflow + variance[senders:])[None] * means[:, senders:] / slack**2
    return xp.where(load > 0, times, 0)
