"""Chooses the warm-up and the window of each row, or finds why it has no steady state.

The paper's line is sized from its rates. Any other line gets a short pilot run. The pilot has its
own fixed seed, so the plan depends on the line alone and cannot bias the run that follows.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, is_traced, namespace, while_loop
from aoi_jax.model import checks
from aoi_jax.model.line import is_loss
from aoi_jax.model.status import Status
from aoi_jax.simulation import metrics, tails
from aoi_jax.simulation.batch import MAX_UPDATES, MAX_WORK, Numbers, Settings
from aoi_jax.simulation.runner import Runner
from aoi_jax.simulation.tandem import queues
from aoi_jax.simulation.tandem.layout import Layout

DEFAULT_UPDATES = 10_000
SLOWEST, FASTEST = 1e-6, 1e15  # service rates, over the arrival rate, that the kernel resolves
PILOT_PATHS = 128
_PILOT_SEED = np.uint64(0x70696C6F74)
_PILOT_SHORTEST, _PILOT_LONGEST = 256, 2**16  # updates; a slow line may go on for longer


class Plan(NamedTuple):
    """One entry a row. Times are in mean interarrival times, so they also count updates."""

    status: Array
    warmup: Array
    window: Array
    advised: Array  # the default warm-up
    load: Array  # (rows, nodes): of each queue that can build up, and 0 elsewhere
    node: Array  # the index of the node that the status is about

    @property
    def runs(self) -> Array:
        """The rows that get simulated."""
        return self.status < int(Status.INVALID)


class _Pilot(NamedTuple):
    horizon: Array  # the next pilot discards this long, and measures as long again
    pending: Array
    status: Array
    advised: Array
    load: Array
    node: Array


def make_plan(layout: Layout, numbers: Numbers, settings: Settings, runner: Runner) -> Plan:
    """Plan every row."""
    xp = namespace(numbers)
    valid = in_range(numbers)
    means = xp.where(valid[:, None], numbers.rates[:, :1] / numbers.rates, 1)
    # With memoryless preemption, the start is forgotten after a sum of these exponentials.
    total, spread, slowest = means.sum(1), xp.sqrt((means**2).sum(1)), means.max(1)
    found = _Pilot(
        horizon=xp.maximum(total + 3 * spread, _PILOT_SHORTEST),
        pending=valid,
        status=xp.where(valid, int(Status.OK), int(Status.INVALID)),
        advised=total + 6 * spread + 10 * slowest,
        load=xp.zeros(numbers.loss.shape),
        node=xp.zeros(valid.shape, int),
    )
    least = total + 3 * spread + 3 * slowest
    if not layout.papers:
        fits = _fits(settings, total, _window(settings, total, xp)) | (numbers.warmup is not None)
        found = _run_pilots(layout, numbers, runner, found._replace(pending=valid & fits))
        least = found.advised / 2

    warmup = found.advised if numbers.warmup is None else numbers.warmup * numbers.rates[:, 0]
    window = _window(settings, found.advised, xp)
    status = xp.where(warmup < least, int(Status.SHORT_WARMUP), int(Status.OK))
    status = xp.where(_fits(settings, warmup, window), status, int(Status.TOO_LONG))
    status = xp.where(found.status == int(Status.OK), status, found.status)
    return Plan(status, warmup, window, found.advised, found.load, found.node)


def in_range(numbers: Numbers) -> Array:
    """For each row: whether the kernel can take its numbers."""
    speeds = numbers.rates / numbers.rates[:, :1]
    valid = checks.is_positive(numbers.rates) & (speeds >= SLOWEST * 0.999) & (speeds <= FASTEST)
    valid = valid.all(1) & is_loss(numbers.loss).all(1) & checks.is_time(numbers.thresholds).all(1)
    return valid if numbers.warmup is None else valid & checks.is_time(numbers.warmup)


def _window(settings: Settings, advised: Array, xp: Array) -> Array:
    if settings.updates is None:
        return xp.maximum(xp.ceil(4 * advised / 1000) * 1000, DEFAULT_UPDATES)
    return xp.full(advised.shape, float(settings.updates))


def _fits(settings: Settings, warmup: Array, window: Array) -> Array:
    return warmup + window <= min(MAX_UPDATES, MAX_WORK / settings.paths)


def _run_pilots(layout: Layout, numbers: Numbers, runner: Runner, first: _Pilot) -> _Pilot:
    """Lengthen each row's pilot until it shows the time scales of the line."""
    xp = namespace(numbers)
    longest = xp.maximum(8 * first.horizon, _PILOT_LONGEST)
    second, third = tails.moments(layout, 2), tails.moments(layout, 3)
    # The mean time left of a stall that is under way, weighted by the age that it adds.
    stall = np.divide(third, 3 * second, out=100 * second, where=np.isfinite(third))
    stall = (np.where(tails.stalls(layout), stall, 0)[None] / numbers.rates).max(1)
    stall = stall * numbers.rates[:, 0]

    def attempt(pilot: _Pilot) -> _Pilot:
        horizon = pilot.horizon
        job = numbers.job(horizon, horizon, _PILOT_SEED, pilot.pending)
        totals = runner.totals(job, range(PILOT_PATHS), 32)
        seen = metrics.pool(totals, PILOT_PATHS, horizon, variance=False)
        age, delay, flow = (seen[name].mean for name in ("age", "delay", "throughput"))
        deliveries = flow * horizon[:, None] * PILOT_PATHS
        flow_error = seen["throughput"].stderr + 1 / (horizon[:, None] * PILOT_PATHS)
        load = queues.loads(layout, numbers.rates, numbers.loss, flow, flow_error)

        last = horizon >= longest
        troubled = load.overloaded | (last[:, None] & ~load.settles)
        silent = last[:, None] & (deliveries < 16)
        clear = (deliveries[:, -1] >= 4 * PILOT_PATHS) & (age[:, -1] <= horizon / 2)
        done = last | troubled.any(1) | (clear & load.settles.all(1))

        gap = xp.maximum(xp.maximum(1 / flow, age - delay).max(1), stall)
        advised = 2 * xp.maximum(age[:, -1], delay[:, -1] + gap) + 16 * gap
        status = xp.where(silent.any(1), int(Status.SILENT), int(Status.OK))
        found = _Pilot(
            horizon=4 * horizon,
            pending=~done,
            status=xp.where(troubled.any(1), int(Status.UNSTABLE), status),
            advised=advised + queues.settling_time(layout, numbers.rates, load),
            load=load.mean,
            node=xp.where(troubled.any(1), troubled.argmax(1), silent.argmax(1)),
        )
        return _Pilot._make(
            xp.where(pilot.pending.reshape(-1, *[1] * (new.ndim - 1)), new, old)
            for new, old in zip(found, pilot, strict=True)
        )

    return while_loop(lambda pilot: pilot.pending.any(), attempt, first, traced=is_traced(numbers))
