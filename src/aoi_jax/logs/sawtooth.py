"""One source's age over a log, as a sawtooth: exact integrals, and error bars from batches."""

import itertools
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import fft, special

from aoi_jax._jax.tracing import Host
from aoi_jax.engines.totals import Integrand, Wanted
from aoi_jax.logs.log import Updates
from aoi_jax.simulation.metrics import USUAL
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.statistics import pooling
from aoi_jax.systems.penalties import NOT_A_NUMBER

_FINE = 4096  # batches that the correlation is read from
_CACHED = 2**15  # ramps that are integrated at once
_MOST_BATCHES = 40
_FEWEST_BATCHES = 6
_BATCH_LENGTH = 25  # correlation times in a batch
_NEEDED_LENGTH = 300  # and in a log
_SLOW_COSINES = 4
_NOISE_COSINES = 60
_STRATA = 32  # of a ramp, in each of which a penalty is read
_PAUSES = 5  # gaps that count as a few
# A skewed mean has a true interval only if many events share in its variance.
_NEEDED_EVENTS = 30
# Parts of a log whose least delays are read, and a correlation time that noise does not give them.
_FLOORS = 240
_LONGEST_FLOOR = 4


class Sawtooth(NamedTuple):
    """The deliveries that lowered the age, in order, and the counts of the other rows."""

    times: Host
    delays: Host
    lost: int
    stale: int
    duplicates: int

    @classmethod
    def of(cls, updates: Updates) -> "Sawtooth":
        """Sort a source's rows by reception, and keep those that were fresher than all before."""
        made = updates.generated
        came = updates.received
        missing = np.isnan(came)
        lost = updates.untimed
        if missing.any():  # a row without a reception may be the sending of one that has one
            unseen = np.sort(made[missing])
            made = made[~missing]
            came = came[~missing]
            lost += len(unseen) - _shared(unseen, np.sort(made))
        if np.any(came[1:] < came[:-1]):
            order = np.argsort(came, kind="stable")
            made = made[order]
            came = came[order]
        if np.any((came[1:] == came[:-1]) & (made[1:] < made[:-1])):
            order = np.lexsort((made, came))
            made = made[order]
            came = came[order]
        rows = len(made)
        duplicates = 0
        if np.any(made[1:] <= made[:-1]):
            newest = np.maximum.accumulate(made) if np.any(made[1:] < made[:-1]) else made
            fresh = np.append(True, made[1:] > newest[:-1])
            stale = np.sort(made[~fresh])
            made = made[fresh]
            came = came[fresh]
            duplicates = _shared(stale, made)
        if updates.skipped is not None:
            lost = max(lost - updates.untimed + int(updates.skipped.sum()), lost)
        # Fresh memory costs more than the arithmetic, so a copy of our own is written over.
        own = None if np.may_share_memory(made, updates.generated) else made
        return cls(came, np.subtract(came, made, out=own), lost, rows - len(made), duplicates)

    def within_runs(self, max_gap: float) -> "Sawtooth":
        """Without the pauses: each run's first delivery takes the place of the last before it."""
        widths = np.diff(self.times)
        kept = np.append(widths <= max_gap, True)
        if kept.all():
            return self
        times = np.append(0, np.cumsum(widths[kept[:-1]]))
        return self._replace(times=times, delays=self.delays[kept])

    def pauses(self) -> float:
        """The shortest of a few gaps that hold most of the age, or 0 if none do."""
        if len(self.times) < _PAUSES * 10:
            return 0.0
        widths = np.diff(self.times)
        area = widths @ widths / 2 + widths @ self.delays[:-1]
        if _PAUSES * widths.max() ** 2 < area:
            return 0.0
        longest = np.sort(np.partition(widths, -_PAUSES)[-_PAUSES:])[::-1]
        most = np.cumsum(longest**2 / 2) > area / 2
        return float(longest[most.argmax()]) if most.any() else 0.0

    @property
    def window(self) -> float:
        """From the first fresh delivery to the last."""
        return float(self.times[-1] - self.times[0]) if len(self.times) else 0.0

    def quantiles(self, levels: Host) -> Host:
        """The ages that the sawtooth stays below for the shares ``levels`` of the time."""
        corners = np.concatenate([self.delays[:-1], self.delays[:-1] + np.diff(self.times)])
        order = np.argsort(corners)
        rising = np.cumsum(np.where(order < len(corners) // 2, 1, -1))  # ramps that pass each age
        corners = corners[order]
        below = np.append(0, np.cumsum(rising[:-1] * np.diff(corners)))
        return cast(Host, np.interp(np.clip(levels, 0, 1) * below[-1], below, corners))


class Summary(NamedTuple):
    """The metrics of one source."""

    means: dict[str, Host]
    stderrs: dict[str, Host]
    batches: int
    length: float  # how many correlation times the log spans
    drifts: bool
    unsure: list[float]  # levels whose quantile the log is too short for
    is_spiky: bool  # whether a few events decide the error
    pause: float

    @property
    def is_short(self) -> bool:
        """Whether the log is too short for its error bars."""
        return self.length < _NEEDED_LENGTH


def summarise(curve: Sawtooth, options: Options) -> Summary:
    """Integrate over a sawtooth of at least one ramp."""
    thresholds = np.asarray(options.thresholds)
    levels = np.array(options.quantiles)
    count = len(curve.times) - 1
    starts = np.linspace(0, count, min(_FINE, count), endpoint=False).astype(int)
    quantiles = curve.quantiles(levels) if levels.size else levels
    edges = np.append(starts, count)
    step = max(1, _CACHED * len(starts) // count)
    ages = np.append(thresholds, quantiles)
    pieces = (edges[first : first + step + 1] for first in range(0, len(starts), step))
    wanted = options.totals()._replace(thresholds=len(ages))
    fine = np.hstack([_integrals(curve, piece, ages, wanted) for piece in pieces])

    def pooled(table: Host) -> dict[str, pooling.Pooled]:
        flows = pooling.per_time(table[None, None, :-2], table[None, None, -1:])
        found = {metric.name: metric.of_path(flows, wanted) for metric in options.pooled_metrics}
        # The peaks end the ramps that the deliveries before them began.
        found["peak_age"] = pooling.per_time(
            (table[-2] + table[-1])[None, None], table[None, None, 1]
        )
        return {name: pooling.Pooled(p.mean[0, 0], p.residuals[0, 0]) for name, p in found.items()}

    series = pooled(fine)
    length = len(starts) / max(_correlation_time(series[name]) for name in USUAL)
    batches = min(int(np.clip(length / _BATCH_LENGTH, _FEWEST_BATCHES, _MOST_BATCHES)), len(starts))
    found = pooled(
        np.add.reduceat(fine, np.linspace(0, len(starts), batches, endpoint=False).astype(int), 1)
    )
    means = {name: np.asarray(p.mean) for name, p in found.items()}
    # No log resolves less than one delivery, nor a tail less than a burst of one correlation time.
    burst = 1 / length if length < len(starts) / 2 else 2 / count
    floors = {name: np.abs(means[name]) / count for name in found} | {"violation": 2 * burst}
    stderrs = {
        name: np.hypot(p.stderr if batches > 1 else np.inf + 0 * p.mean, floors[name])
        for name, p in found.items()
    }
    unsure: list[float] = []
    if levels.size:  # the ages at the ends of the tail's own interval (Woodruff)
        noise = stderrs["violation"][len(thresholds) :]
        ends = curve.quantiles(np.concatenate([levels - 2 * noise, levels + 2 * noise])).reshape(
            2, -1
        )
        means["quantile"] = quantiles
        stderrs["quantile"] = (ends[1] - ends[0]) / 4
        unsure = levels[~(noise <= 0.25 * levels * (1 - levels))].tolist()
    for part in (means, stderrs):
        if wanted.thresholds:
            part["violation"] = part["violation"][: len(thresholds)]
        if not len(thresholds):
            part.pop("violation", None)
    drifts = any(
        _trends(series[name]) or _wanders(series[name]) for name in ("age", "delay", "throughput")
    )
    drifts |= _floor_wanders(curve.delays, float(stderrs["age"]))
    spiky = any(_is_spiky(series[name]) for name in ("age", "penalty") if name in series)
    return Summary(means, stderrs, batches, length, drifts, unsure, spiky, curve.pauses())


def _integrals(curve: Sawtooth, edges: Host, ages: Host, wanted: Wanted) -> Host:
    """(totals, batches): an engine's totals, then the ages that ramps start from, and the time."""
    own = slice(edges[0], edges[-1] + 1)
    widths = np.diff(curve.times[own])
    delays = curve.delays[own]
    lows = delays[:-1]
    middles = lows + widths / 2
    terms = [widths * middles, np.ones(len(widths)), delays[1:]]
    terms += [_areas(integrand, lows, widths) for integrand in wanted.integrands]
    above = (np.clip(lows + widths - age, 0, widths) for age in ages)
    rows = itertools.chain(terms, above, (lows, widths))
    return np.stack([np.add.reduceat(row, edges[:-1] - edges[0]) for row in rows])


def _areas(integrand: Integrand, lows: Host, widths: Host) -> Host:
    """Each ramp's integral. The points differ from ramp to ramp, so that a jump leaves no bias."""
    if not integrand.is_sampled:
        return np.asarray(integrand.under(lows, widths, 1.0, lows))
    shifts = (np.arange(len(lows)) * (5**0.5 - 1) / 2 + 0.5) % 1
    strata = np.arange(_STRATA)[:, None]
    points = np.vstack([strata + shifts, strata + 1 - shifts]) / _STRATA
    areas = widths * integrand.on_host(lows + widths * points).mean(0)
    if not np.isfinite(areas).all():
        raise ValueError(NOT_A_NUMBER)
    return cast(Host, areas)


def _shared(sorted_values: Host, others: Host) -> int:
    """How many of the sorted values are repeats of each other, or among the sorted others."""
    distinct = sorted_values[np.append(True, np.diff(sorted_values) > 0)]
    places = np.minimum(np.searchsorted(others, distinct), max(len(others) - 1, 0))
    among = int(np.count_nonzero(others[places] == distinct)) if len(others) else 0
    return len(sorted_values) - len(distinct) + among


def _is_noise(series: pooling.Pooled) -> bool:
    """Whether a metric's residuals are more than rounding."""
    return bool(np.abs(series.residuals).sum() > 1e-7 * np.abs(series.mean))


def _correlation_time(series: pooling.Pooled) -> float:
    """The integrated autocorrelation, in batches, by Geyer's initial positive sequence."""
    x: Any = series.residuals
    if len(x) < 4 or not _is_noise(series):
        return 1.0
    covariances = np.fft.irfft(np.abs(np.fft.rfft(x, 2 * len(x))) ** 2)[: len(x) // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(1)
    return max(
        1.0, float(2 * pairs[np.logical_and.accumulate(pairs > 0)].sum() / covariances[0] - 1)
    )


def _wanders(series: pooling.Pooled) -> bool:
    """Whether the slowest cosines have more power than noise, at a level of one in a hundred.

    A weak, slow wander hides under the noise of neighbouring batches, but not there.
    """
    if len(series.residuals) < 4 * _NOISE_COSINES or not _is_noise(series):
        return False
    power = fft.dct(np.asarray(series.residuals))[1:] ** 2
    slow = power[:_SLOW_COSINES]
    noise = power[_SLOW_COSINES:][:_NOISE_COSINES]
    return bool(slow.mean() > special.fdtri(len(slow), len(noise), 0.99) * noise.mean())


def _floor_wanders(delays: Host, stderr: float) -> bool:
    """Whether the least delays wander, and by enough to matter. They have far less noise."""
    size = len(delays) // _FLOORS
    if size < 2:
        return False
    floors = delays[: size * _FLOORS].reshape(-1, size).min(1)
    memory = _correlation_time(pooling.Pooled(floors.mean(), floors - floors.mean()))
    return bool(memory > _LONGEST_FLOOR and floors.std() > stderr / 2)


def _is_spiky(series: pooling.Pooled) -> bool:
    """Whether the variance of a mean rests on few events."""
    squares = np.asarray(series.residuals) ** 2
    return _is_noise(series) and bool(squares.sum() ** 2 < _NEEDED_EVENTS * (squares @ squares))


def _trends(series: pooling.Pooled) -> bool:
    """Whether a metric moves along a line through the log, at a level of one in ten thousand."""
    if len(series.residuals) < 100 or not _is_noise(series):
        return False
    parts = np.array([part.mean() for part in np.array_split(series.residuals, 12)])
    correlation = abs(np.corrcoef(parts, np.arange(12))[0, 1]) if parts.std() else 0
    return bool(
        correlation * 10**0.5 > special.stdtrit(10, 1 - 5e-5) * (1 - correlation**2 + 1e-15) ** 0.5
    )
