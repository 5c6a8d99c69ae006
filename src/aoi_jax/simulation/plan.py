"""Chooses the warm-up and the window of each row, or finds why it has no steady state.

The paper's line is sized from its rates. Any other system gets a short pilot run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, repeat, where_rows, xp
from aoi_jax.engines.base import Numbers, Timing, tie_tolerance
from aoi_jax.engines.engine import Engine
from aoi_jax.engines.episodes import Episodes
from aoi_jax.engines.queues import Loads
from aoi_jax.engines.runner import Progress, Runner
from aoi_jax.simulation import pilot
from aoi_jax.simulation.options import DEFAULT_UPDATES, MAX_UPDATES, MAX_WORK, Options
from aoi_jax.simulation.pilot import Findings
from aoi_jax.simulation.statistics import starts
from aoi_jax.status import Status
from aoi_jax.systems.system import is_loss

T = TypeVar("T")

SLOWEST = 1e-6  # the rates, over the pace, that the kernels resolve
FASTEST = 1e15
_WARMUPS_A_WINDOW = 4  # by default, so that the warm-up is a fifth of the work at most
_DRIFT_SHARE = 1 / 8  # of the window: the least warm-up of regular clocks
_COSTLY = 8  # the work of an update from which the default window spans fewer warm-ups
_SPREAD_IN_CYCLES = 2  # four delays this wide leave under a thousandth of any harmonic
_LONGER = 8  # times: a warm-up, after the two starts disagree
_FIRST_RETRY = 1024  # updates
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
    episodes: Episodes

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


def make_plan(
    engine: Engine,
    numbers: Numbers,
    options: Options,
    runner: Runner,
    progress: Progress | None = None,
) -> Plan:
    """Plan every row."""
    valid = in_range(engine, numbers)
    numbers = numbers._replace(rates=xp.where(valid[:, None], numbers.rates, 1))
    # With memoryless preemption, the start is forgotten after a sum of the clocks' times.
    total, spread, slowest = (xp.where(valid, guess, 1) for guess in engine.time_scales(numbers))
    work = engine.work(numbers.rates)
    found = Findings(
        horizon=xp.maximum(total + 3 * spread, pilot.SHORTEST / xp.sqrt(work)),
        pending=valid,
        status=xp.where(valid, int(Status.OK), int(Status.INVALID)),
        # These bound the tail of that sum at about 1e-8, and at 1e-4.
        advised=total + 6 * spread + 10 * slowest,
        short_warmup=total + 4 * spread + 5 * slowest,
        gap=0 * total,
        memory=slowest,
        loads=Loads.idle(len(valid), len(engine.queues.waiting_places) if engine.queues else 0),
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
        possible = fits(total + window(total)) | (fits(total) & (numbers.warmup is not None))
        found = found._replace(pending=valid & possible)
        found = pilot.run(engine, numbers, runner, found, progress)
        least = found.advised / 2

    # A pilot cannot see how slowly phases mix. With this share, the bias shrinks as the run grows.
    warmup = xp.maximum(found.advised, engine.clocks.drifts * _DRIFT_SHARE * window(found.advised))
    # Nor can it see sources fall into step. Where that takes too long to wait for, the run warns.
    locking = engine.locking(numbers)
    warmup = xp.maximum(warmup, locking * (locking <= _LONGEST_RETRY))
    least = xp.maximum(least, locking / 2)
    if numbers.warmup is not None:
        warmup = numbers.warmup * engine.pace(numbers.rates)
    if engine.slotted:
        warmup = xp.ceil(warmup)
    in_step = engine.clocks.in_step(engine.means(numbers.rates), tie_tolerance(numbers.rates, 1))
    cycle = xp.minimum(in_step[1], pilot.LONGEST / work)
    plan = Plan(
        found.status,
        warmup,
        (not engine.clocks.memoryless) * _SPREAD_IN_CYCLES * xp.maximum(found.gap, cycle),
        window(found.advised),
        found.advised,
        found.short_warmup,
        found.memory,
        _LONGEST_RETRY / work / max(1, len(engine.entries) / 4) ** 0.5,
        found.loads,
        found.culprit,
        engine.episodes(numbers, found.loads),
    )
    status = xp.where(warmup < least, int(Status.SHORT_WARMUP), int(Status.OK))
    status = xp.where(fits(warmup + 4 * plan.spread + plan.window), status, int(Status.TOO_LONG))
    return plan._replace(status=xp.where(found.status == int(Status.OK), status, found.status))


def until_starts_agree(
    plan: Plan,
    fixed_warmup: bool,
    attempt: Callable[[Plan], tuple[T, Array]],
    merge: Callable[[Array, T, T], T] = where_rows,
) -> T:
    """Run ``attempt``, and again with longer warm-ups for each row whose two starts disagree.

    An attempt gives its result, with rows first, and its verdict on the starts. The windows spread
    as far as the warm-up grows, which averages over the phase of clocks that drift slowly.
    ``merge`` takes the rows that ran again from the new result, and the others from the old.
    """

    def again(last: tuple[T, Array, Array] | None) -> tuple[T, Array, Array]:
        length, pending = (0 * plan.warmup, plan.runs) if last is None else last[1:]
        rows = (pending | (length == 0)) & plan.runs
        skipped = ~rows & plan.runs
        longer = plan._replace(
            status=xp.where(skipped, int(Status.INVALID), plan.status),
            warmup=plan.warmup if fixed_warmup else xp.maximum(plan.warmup, length),
            short_warmup=xp.maximum(plan.short_warmup, length),
            spread=xp.maximum(plan.spread, length),
        )
        found, verdict = attempt(longer)
        found = found if last is None else merge(pending | (length == 0), found, last[0])
        length = xp.maximum(_LONGER * xp.maximum(length, plan.advised), _FIRST_RETRY)
        possible = (length <= xp.maximum(plan.affordable, plan.window)) & (
            plan.status == int(Status.OK)
        )
        return found, length, rows & (verdict > starts.AGREE) & possible

    return repeat(again, lambda last: last[2].any())[0]


def in_range(engine: Engine, numbers: Numbers) -> Array:
    """For each row: whether the kernel can take its numbers."""
    means = engine.means(numbers.rates)
    valid: Any = (
        checks.is_positive(numbers.rates) & (means * SLOWEST <= 1.001) & (means * FASTEST >= 1)
    )
    valid = (
        valid.all(1)
        & checks.is_time(numbers.chances).all(1)
        & checks.is_time(numbers.levels).all(1)
        & checks.is_positive(numbers.weights).all(1)
    )
    valid &= (
        engine.clocks.shapes_fit(numbers.shapes)
        & is_loss(numbers.loss).all(1)
        & checks.is_time(numbers.thresholds).all(1)
    )
    return cast(Array, valid if numbers.warmup is None else valid & checks.is_time(numbers.warmup))
