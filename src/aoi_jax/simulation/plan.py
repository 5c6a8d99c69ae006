"""Chooses the warm-up and the window of each row, or finds why it has no steady state.

The paper's line is sized from its rates. Any other system gets a short pilot run. The pilot has its
own fixed seed, so the plan depends on the system alone and cannot bias the run that follows.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from aoi_jax._jax.tracing import Array, divide, repeat, running, tree_map, while_loop, xp
from aoi_jax.engines.base import Engine, Loads, Numbers, Timing
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.engines.runner import Progress, Runner, span
from aoi_jax.engines.totals import Wanted
from aoi_jax.model import checks
from aoi_jax.model.status import Status
from aoi_jax.model.system import is_loss
from aoi_jax.simulation.options import DEFAULT_UPDATES, MAX_UPDATES, MAX_WORK, Options
from aoi_jax.statistics import metrics, starts

T = TypeVar("T")

SLOWEST, FASTEST = 1e-6, 1e15  # rates, over the pace, that the kernels resolve
PILOT_PATHS, _PILOT_GROUPS = 128, 32
PILOT_SEED = np.uint64(0x70696C6F74)
PILOT_GROWTH = 4  # from one pilot's length to the next one's
_PILOT_SHORTEST, _PILOT_LONGEST = 256, 2**16  # updates; a slow system may go on for longer
_SLOW_PILOTS = 8  # times its slowest clock: how long such a system may go on
_WARMUPS_A_WINDOW = 4  # by default, so that the warm-up is a fifth of the work at most
_DRIFT_SHARE = 1 / 8  # of the window: the least warm-up of regular clocks
_COSTLY = 8  # the work of an update from which the default window spans fewer warm-ups
_GAPS_TO_FORGET = 16  # without news; they leave e**-16 of the start
_GAPS_FOR_SLOPES = 5  # they leave e**-5, which is less than the noise of a derivative
_SURELY_STABLE, _SURELY_NOT = 8, 5  # standard errors between a load and 1
_CLEAR, _SILENT = 4, 16  # deliveries: on each path, for a usable mean; on all, for any
SPREAD_IN_CYCLES = 2  # four delays this wide leave under a thousandth of any harmonic
_UNKNOWN_STALL = 100  # times the second moment, for a clock that has no third
_LONGER, _FIRST_RETRY = 8, 1024  # a warm-up, after the two starts disagree; in updates
_LONGEST_RETRY = 2**17  # updates, on a short line


class Plan(NamedTuple):
    """One entry a row. Times are in the engine's unit, so they also count updates."""

    status: Array
    warmup: Array
    spread: Array
    window: Array
    advised: Array  # the default warm-up
    short_warmup: Array  # the least that does not bias a derivative, for the short paths of scores
    memory: Array  # about how long the age stays correlated
    affordable: Array  # the longest warm-up that a retry may have
    loads: Loads
    culprit: Array  # the server or the entry that the status is about

    @property
    def runs(self) -> Array:
        """The rows that get simulated."""
        return self.status < int(Status.INVALID)

    @property
    def timing(self) -> Timing:
        """When to measure."""
        return Timing(self.warmup, self.spread, self.window)

    @property
    def load(self) -> Array:
        """(rows, servers): the load of each queue that can build up, and 0 elsewhere."""
        return self.loads.offered * self.loads.queues


class _Pilot(NamedTuple):
    horizon: Array  # the next pilot discards this long, and measures as long again
    pending: Array
    status: Array
    advised: Array
    short_warmup: Array
    gap: Array  # the longest usual time without news
    memory: Array
    offered: Array
    stderr: Array
    queues: Array
    culprit: Array


def make_plan(
    engine: QueueingEngine,
    numbers: Numbers,
    options: Options,
    runner: Runner,
    progress: Progress | None = None,
) -> Plan:
    """Plan every row."""
    valid = in_range(engine, numbers)
    numbers = numbers._replace(rates=xp.where(valid[:, None], numbers.rates, 1))
    # With memoryless preemption, the start is forgotten after a sum of the clocks' times.
    total, spread, slowest = engine.time_scales(numbers)
    work, idle = engine.work(numbers.rates), xp.zeros(numbers.loss.shape)
    found = _Pilot(
        horizon=xp.maximum(total + 3 * spread, _PILOT_SHORTEST / xp.sqrt(work)),
        pending=valid,
        status=xp.where(valid, int(Status.OK), int(Status.INVALID)),
        # These bound the tail of that sum at about 1e-8, and at 1e-4.
        advised=total + 6 * spread + 10 * slowest,
        short_warmup=total + 4 * spread + 5 * slowest,
        gap=0 * total,
        memory=slowest,
        offered=idle,
        stderr=idle,
        queues=idle > 0,
        culprit=xp.zeros(valid.shape, int),
    )

    def window(advised: Array) -> Array:
        if options.updates is not None:
            return xp.full(advised.shape, float(options.updates))
        warmups = xp.clip(_WARMUPS_A_WINDOW * _COSTLY / work, 1, _WARMUPS_A_WINDOW)
        return xp.ceil(xp.maximum(warmups * advised, DEFAULT_UPDATES / work) / 100) * 100

    def fits(length: Array) -> Array:
        return length * work <= min(MAX_UPDATES, MAX_WORK / options.paths)

    least = total + 3 * spread + 3 * slowest
    if not engine.is_preemptive_line:
        possible = fits(total + window(total)) | (numbers.warmup is not None)
        found = found._replace(pending=valid & possible)
        found = _run_pilots(engine, numbers, runner, found, progress)
        least = found.advised / 2

    # A pilot cannot see how slowly phases mix. With this share, the bias shrinks as the run grows.
    warmup = xp.maximum(found.advised, engine.drifts * _DRIFT_SHARE * window(found.advised))
    if numbers.warmup is not None:
        warmup = numbers.warmup * engine.pace(numbers.rates)
    cycle = xp.minimum(engine.in_step(numbers.rates)[1], _PILOT_LONGEST / work)
    plan = Plan(
        found.status,
        warmup,
        (not engine.memoryless) * SPREAD_IN_CYCLES * xp.maximum(found.gap, cycle),
        window(found.advised),
        found.advised,
        found.short_warmup,
        found.memory,
        _LONGEST_RETRY / work / max(1, len(engine.entries) / 4) ** 0.5,
        Loads(found.offered, found.stderr, found.queues),
        found.culprit,
    )
    status = xp.where(warmup < least, int(Status.SHORT_WARMUP), int(Status.OK))
    status = xp.where(fits(warmup + 4 * plan.spread + plan.window), status, int(Status.TOO_LONG))
    return plan._replace(status=xp.where(found.status == int(Status.OK), status, found.status))


def until_starts_agree(
    plan: Plan, fixed_warmup: bool, attempt: Callable[[Plan], tuple[T, Array]]
) -> T:
    """Run ``attempt``, and again with longer warm-ups for each row whose two starts disagree.

    An attempt gives its result, with rows first, and its verdict on the starts. The windows spread
    as far as the warm-up grows, which averages over the phase of clocks that drift slowly.
    """

    def again(last: tuple[T, Array, Array] | None) -> tuple[T, Array, Array]:
        length, pending = (0 * plan.warmup, plan.runs) if last is None else last[1:]
        rows = (pending | (length == 0)) & plan.runs
        longer = plan._replace(
            status=xp.where(
                rows | ~plan.runs, plan.status, int(Status.INVALID)
            ),  # so it is skipped
            warmup=plan.warmup if fixed_warmup else xp.maximum(plan.warmup, length),
            short_warmup=xp.maximum(plan.short_warmup, length),
            spread=xp.maximum(plan.spread, length),
        )
        found, verdict = attempt(longer)
        found = found if last is None else where_rows(pending | (length == 0), found, last[0])
        length = xp.maximum(_LONGER * xp.maximum(length, plan.advised), _FIRST_RETRY)
        possible = (length <= xp.maximum(plan.affordable, plan.window)) & (
            plan.status == int(Status.OK)
        )
        return found, length, rows & (verdict > starts.AGREE) & possible

    return repeat(again, lambda last: last[2].any())[0]


def where_rows(chosen: Array, one: T, other: T) -> T:
    """The ``chosen`` rows of one tree, and the rest of another."""
    return tree_map(
        lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other
    )


def in_range(engine: QueueingEngine, numbers: Numbers) -> Array:
    """For each row: whether the kernel can take its numbers."""
    means = engine.means(numbers.rates)
    valid: Any = (
        checks.is_positive(numbers.rates) & (means * SLOWEST <= 1.001) & (means * FASTEST >= 1)
    )
    valid = (
        valid.all(1)
        & checks.is_time(numbers.chances).all(1)
        & checks.is_time(numbers.levels).all(1)
    )
    valid &= (
        engine.shapes_fit(numbers.shapes)
        & is_loss(numbers.loss).all(1)
        & checks.is_time(numbers.thresholds).all(1)
    )
    return cast(Array, valid if numbers.warmup is None else valid & checks.is_time(numbers.warmup))


def run_pilot(
    engine: Engine,
    numbers: Numbers,
    runner: Runner,
    horizon: Array,
    runs: Array,
    progress: Progress | None = None,
) -> tuple[dict[str, metrics.Pooled], Array]:
    """The default metrics from ``horizon`` to twice that, and whether each row met a fault."""
    spare = runner.kernel.wanted.thresholds - numbers.thresholds.shape[1]
    ages = xp.ones((len(horizon), len(engine.entries), spare))
    timing = Timing(horizon, 0 * horizon, horizon)
    totals = runner.totals(
        engine.path_inputs(numbers, timing, PILOT_SEED, runs, ages),
        range(PILOT_PATHS),
        _PILOT_GROUPS,
        progress,
    )
    sums = totals.sums[:, 1:].sum(1) if runner.kernel.wanted.windows else totals.sums
    flows = metrics.flows(sums, PILOT_PATHS, horizon)
    return metrics.pool(flows, Wanted()), totals.faults.reshape(len(horizon), -1).sum(1) > 0


def _run_pilots(
    engine: QueueingEngine,
    numbers: Numbers,
    runner: Runner,
    first: _Pilot,
    progress: Progress | None,
) -> _Pilot:
    """Lengthen each row's pilot until it shows the time scales of the system."""
    means = engine.means(numbers.rates)
    longest = xp.maximum(_SLOW_PILOTS * xp.maximum(first.horizon, first.memory), _PILOT_LONGEST)
    second, third = (engine.each(lambda shape, k=k: float(shape.moment(k))) for k in (2, 3))
    # The mean time left of a stall that is under way, weighted by the age that it adds.
    stall = np.divide(
        third, 3 * second, out=_UNKNOWN_STALL * np.minimum(second, 10), where=third < np.inf
    )
    lasting: Array = np.where(engine.has_clock & (engine.redundancy == 1), stall, 0)[None] * means
    # Where other ways lead round a slow clock, only its heavy tail can hold a place back.
    lasting = xp.maximum(
        lasting, np.where(engine.redundancy < np.inf, stall - 1, 0)[None] * means
    ).max(1)

    # How many there will be is not known, so each takes half of the progress that is left.
    shares = (span(progress, 1 - 0.5**done, 1 - 0.5 ** (done + 1)) for done in itertools.count())

    def attempt(pilot: _Pilot) -> _Pilot:
        horizon = pilot.horizon
        seen, full = run_pilot(engine, numbers, runner, horizon, pilot.pending, next(shares))
        time = horizon[:, None] * PILOT_PATHS
        age, delay, flow = (seen[name].mean for name in ("age", "delay", "throughput"))
        loads = engine.loads(numbers, flow, seen["throughput"].stderr + 1 / time)
        load, error = loads.offered * loads.queues, loads.stderr * loads.queues

        last, settles = horizon >= longest, load + _SURELY_STABLE * error < 1
        troubled = (load - _SURELY_NOT * error >= 1) | (last[:, None] & ~settles)
        silent = last[:, None] & (flow * time < _SILENT)
        clear = (flow * time >= _CLEAR * PILOT_PATHS).all(1) & (age.max(1) <= horizon / 2)
        done = last | troubled.any(1) | (settles.all(1) & (clear | full))

        between = divide(1.0, flow)
        gap = xp.maximum(xp.maximum(between, age - delay).max(1), lasting)
        relaxing = _relaxation_times(engine, means, load, error)
        # Queues in series relax partly at the same time, and the slowest has the longest tail.
        settling = (
            relaxing.sum(1) / 2 + 4 * xp.sqrt((relaxing**2).sum(1)) + 4 * relaxing.max(1, initial=0)
        )
        oldest = xp.maximum(age.max(1), delay.max(1) + gap)
        status = xp.where(silent.any(1), int(Status.SILENT), int(Status.OK))
        status = xp.where(full, int(Status[engine.fault.upper()]), status)
        found = _Pilot(
            horizon=PILOT_GROWTH * horizon,
            pending=~done,
            status=xp.where(troubled.any(1), int(Status.UNSTABLE), status),
            advised=engine.crossings * oldest + _GAPS_TO_FORGET * gap + settling,
            short_warmup=engine.crossings * oldest + _GAPS_FOR_SLOPES * gap + settling,
            gap=gap,
            memory=xp.maximum(gap, relaxing.max(1, initial=0)),
            offered=loads.offered,
            stderr=loads.stderr,
            queues=loads.queues,
            culprit=xp.where(
                troubled.any(1), xp.pad(troubled, ((0, 0), (0, 1))).argmax(1), silent.argmax(1)
            ),
        )
        return where_rows(pilot.pending, found, pilot)

    return while_loop(lambda pilot: pilot.pending.any(), attempt, first)


def _relaxation_times(engine: QueueingEngine, means: Array, load: Array, error: Array) -> Array:
    """(rows, servers): each queue's relaxation time in heavy traffic, or 0 where there is none."""
    senders = engine.source_count
    variance = engine.each(lambda shape: min(shape.moment(2) - 1, 1e3))  # of a draw
    variance = np.where(engine.redundancy < np.inf, variance, 0)
    inflow = np.maximum(running("maximum", variance)[senders - 1 : -1], engine.inflow_variability)
    slack = xp.maximum(1 - load - 2 * error, 1e-9)
    times = 2 * (inflow + variance[senders:])[None] * means[:, senders:] / slack**2
    return xp.where(load > 0, times, 0)
