"""Runs the ensembles of ``tail`` until they have filled the tail, and then until it is precise."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax import devices, launch, process, random
from aoi_jax._jax.threads import in_order
from aoi_jax._jax.tracing import Array, Host, tree_map
from aoi_jax.arguments import Key
from aoi_jax.engines import pausing
from aoi_jax.engines.choice import parted
from aoi_jax.estimate import Estimate, student_quantile
from aoi_jax.simulation.job import Job
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.pauses import ensemble
from aoi_jax.simulation.pauses.ensemble import PATHS, PAUSES, WEIGHTS, Focus, Sightings
from aoi_jax.simulation.statistics.pooling import Pooled
from aoi_jax.systems.system import System

ENSEMBLES = 16
LEAST_CHANCE = 1e-12
_CACHED = 2**22  # bytes: the tables of the ensembles in one call on a CPU
_BINS_A_FOLD = 128  # of the age, in the histogram of the whole tail
_FOLDS = (-14, 14)  # its range, about the warm-up that the plan advises
_MARGIN = 0.9  # of rtol: a run aims a little lower, because its error is only an estimate
_DECAYS_A_PAUSE = 0.7  # the tail falls by this many factors of e between two pauses
_CROSSINGS = 1.25  # of the whole tail by its likeliest path, in which it fills
_LEAST_KEPT = 1.5  # times as long: a shorter run can miss the bursts that carry much of the mean
_MOST_WORTH = 2.0  # of a backlog: a small buffer that is full must not outrank every age
_DEFAULT_CHANCES = (1e-3, 1e-6, 1e-9)
_DEEPEST_QUEUE = 40  # factors of e: how far a path's backlog gets, in a run of millions of pauses


class Tally(NamedTuple):
    """The weight that each ensemble had past each age, summed over some pauses."""

    above: Host  # (ensembles, thresholds)
    binned: Host  # (ensembles, edges)
    backlog: Host  # the same for the backlog
    counted: Host  # (ensembles, 1): all the weight that counts
    time: float  # that the pauses span

    @classmethod
    def sum(cls, tallies: list["Tally"]) -> "Tally":
        """Over more pauses."""
        return tree_map(lambda *parts: sum(parts), *tallies)

    @property
    def violations(self) -> Host:
        """Each ensemble's estimate at the thresholds."""
        return np.asarray(self.above / np.maximum(self.counted, 1e-300))

    @property
    def curves(self) -> Host:
        """The same at the edges."""
        return np.asarray(self.binned / np.maximum(self.counted, 1e-300))


def estimate(kept: list[Tally], tails: Callable[[Tally], Host]) -> Estimate:
    """From each ensemble's own ``tails``.

    So few ensembles can agree by luck. The two halves of each one's time tell of the variance too,
    though they understate it. Where they tell of more, the error is that of both together.
    """
    found = _pooled(tails(Tally.sum(kept)))
    variance = found.stderr**2
    if len(kept) > 1:
        early, late = _halves(kept)
        weight = early.time * late.time / (early.time + late.time) ** 2
        within = weight * ((tails(late) - tails(early)) ** 2).mean(0) / ENSEMBLES
        variance = np.maximum(variance, (variance + within) / 2)
    return Estimate(found.mean, np.sqrt(variance), ENSEMBLES - 1)


def _halves(kept: list[Tally]) -> tuple[Tally, Tally]:
    return Tally.sum(kept[: len(kept) // 2]), Tally.sum(kept[len(kept) // 2 :])


def _pooled(tails: Host) -> Pooled:
    mean = tails.mean(0)
    return Pooled(mean, (tails - mean).T / len(tails))


@dataclasses.dataclass
class Descent:
    """All times are in the unit of the engine that pauses."""

    system: System
    entry: int
    thresholds: Host  # in the caller's unit
    options: Options
    key: Key
    work: float = 0.0

    def __post_init__(self) -> None:
        self.engine, self.numbers = parted(self.system, on_events=True)
        self.pace = float(self.engine.pace(self.numbers.rates)[0])
        self._lifetimes = pausing.Lifetimes.of(self.engine.drawn_shapes)
        self._random = np.random.default_rng(np.asarray(checks.seed_words(self.key)))

    def run(
        self, job: Job, rtol: float, most: float, progress: waiting.Progress | None
    ) -> tuple[list[Tally], bool]:
        """What was seen once the tail was full, and whether it is precise. ``job`` has a plan."""
        assert job.plan is not None
        process.claim_threads("JAX")
        self._warmup = float(
            job.plan.advised[0] * self.pace / job.engine.pace(job.numbers.rates)[0]
        )
        self._load = float(job.plan.load.max(initial=0))
        self.edges = self._warmup * np.exp(
            np.arange(*np.multiply(_FOLDS, _BINS_A_FOLD)) / _BINS_A_FOLD
        )
        if self._load:
            room = 1 << int(np.clip(np.log2(_DEEPEST_QUEUE / -np.log(self._load)) + 1, 4, 12))
            self.engine = parted(self.system, True, room).engine
        while (found := self._descend(rtol, most, progress)) is None:
            fault = self.engine.fault
            larger = self.engine.enlarged()
            if larger is None or self.work > most:
                raise ValueError(f"tail cannot go on: {fault and fault.message}")
            self.engine = larger
        return found

    def _descend(
        self, rtol: float, most: float, progress: waiting.Progress | None
    ) -> tuple[list[Tally], bool] | None:
        """It gives None if a path met a fault."""
        self._start()
        gap = self._warmup / PAUSES / 2
        worth = 1.0
        is_full = False
        tallies: list[Tally] = []
        while True:
            made = [self._advance(gap, worth) for _ in range(1 + len(tallies) // 8)]
            if any(faults for _, faults in made):
                return None
            tallies.append(Tally.sum([tally for tally, _ in made]))
            if not is_full:
                gap, worth, needed = self._tuned(tallies[-1], gap)
                is_full = sum(tally.time for tally in tallies) >= needed
                first = len(tallies)
            # The start fades slowly, so the first quarter of a long run goes too.
            times = np.cumsum([tally.time for tally in tallies])
            kept = tallies[max(first, int(np.searchsorted(times, times[-1] / 4))) :]
            is_long = len(kept) > 1 and sum(tally.time for tally in kept) >= _LEAST_KEPT * needed
            excess = self._excess(kept, rtol * _MARGIN) if is_long else np.inf
            if excess <= 1 or self.work >= most:
                return kept or tallies[-1:], excess * _MARGIN <= 1
            if excess < np.inf:
                waiting.expect(
                    lambda: "the ensembles differ widely. Raise rtol, or lower max_work."
                )
            if progress:
                progress(max(self.work / most, 1 / excess**2))

    def _tuned(self, seen: Tally, gap: float) -> tuple[float, float, float]:
        """By the tail so far: the gap of the pauses, ``Focus.worth``, and the time to fill it."""
        total = seen.counted.sum() + 1e-300

        def age_at(chance: float, tail: Host) -> float:
            passed = int(np.count_nonzero(tail.sum(0) > chance * total))
            return float(self.edges[min(passed, len(self.edges) - 1)])

        shallow, middle, deep = (
            age_at(chance, seen.binned) for chance in (0.1, 1e-6, LEAST_CHANCE)
        )
        decay = (middle - shallow) / np.log(1e5)
        gap = float(
            np.clip(_DECAYS_A_PAUSE * decay / (1 - self._load), max(shallow / 16, gap / 8), 4 * gap)
        )
        asked = max(self.thresholds.max(initial=0) * self.pace, 50 * shallow)
        needed = max(self._warmup, _CROSSINGS * min(deep, asked) / (1 - self._load))
        return gap, min(middle / age_at(1e-6, seen.backlog), _MOST_WORTH), needed

    def _excess(self, kept: list[Tally], rtol: float) -> float:
        """The widest interval over ``rtol``; or inf while the tail still rises."""
        whole = Tally.sum(kept)
        points = [
            np.count_nonzero(whole.curves.mean(0) > chance) - 1 for chance in _DEFAULT_CHANCES
        ]

        def watched(tally: Tally) -> Host:
            return tally.violations if self.thresholds.size else tally.curves[:, points]

        found = estimate(kept, watched)
        mean = found.mean
        within_reach = mean >= LEAST_CHANCE / 2
        early, late = _halves(kept)
        rise = watched(late) - watched(early)
        if (within_reach & (rise.mean(0) > 3 * _pooled(rise).stderr + 0.01 * mean)).any():
            return np.inf
        widths = student_quantile(0.95, found.dof) * found.stderr
        return float(np.max(widths[within_reach] / mean[within_reach], initial=0) / rtol)

    def _start(self) -> None:
        device = self.options.devices[0]
        self._kernel = pausing.kernel_of(self.engine, device.platform)
        self._inputs = pausing.inputs_of(self.engine, self.numbers)
        self._threads = devices.threads([device])
        fits = _CACHED // (PATHS * self._kernel.bytes_per_path)
        together = max(1, min(fits, ENSEMBLES // self._threads))
        self._size = 1 << together.bit_length() - 1 if device.platform == "cpu" else ENSEMBLES
        self._times = np.zeros(ENSEMBLES)
        self._tables = [
            self._call(ensemble.started, seeds) for seeds in self._seeds().reshape(-1, self._size)
        ]

    def _seeds(self) -> Host:
        return np.asarray(
            random.splitmix64(self._random.integers(2**63, size=ENSEMBLES).astype(np.uint64), 1)
        )

    def _call(self, function: Any, *arguments: Any) -> Any:
        given = (self.engine.shared, self._inputs, *arguments)
        return launch.call(function, self._kernel, self._size, self.options.devices[0], *given)

    def _advance(self, gap: float, worth: float) -> tuple[Tally, bool]:
        """One call's pauses for every ensemble. They come at random, so as to meet every phase."""
        times = self._times + np.cumsum(
            self._random.uniform(0.5, 1.5, (PAUSES, ENSEMBLES)) * gap, 0
        )
        self._times = times[-1]
        seeds = self._seeds()
        own = np.flatnonzero(self.engine.entries == self.entry)
        focus = Focus(own[0], 1.0 * self.engine.upstream(own), np.array(worth))

        def run(index: int) -> tuple[Tally, bool]:
            part = slice(index * self._size, (index + 1) * self._size)
            given = (self._lifetimes, focus, self._tables[index], seeds[part], times[:, part])
            self._tables[index], seen = self._call(ensemble.advanced, *given)
            return self._tally(seen, gap * PAUSES), bool(seen.faults.any())

        found = in_order(run, range(len(self._tables)), self._threads)
        tallies, faults = zip(*found, strict=True)
        updates = max(gap * float(self.engine.work(self.numbers.rates)[0]), 1)
        self.work += updates * PAUSES * PATHS * ENSEMBLES
        *sums, spans = zip(*tallies, strict=True)
        return Tally._make([*map(np.concatenate, sums), spans[0]]), any(faults)

    def _tally(self, seen: Sightings, time: float) -> Tally:
        weights = WEIGHTS * seen.counts
        rows = np.arange(self._size)[:, None]

        def past(passed: Host, count: int) -> Host:
            """From how many of some rising ages each path has passed."""
            cells = (passed + rows * (count + 1)).ravel()
            sums = np.bincount(cells, weights.ravel(), self._size * (count + 1))
            return np.asarray(np.cumsum(sums.reshape(self._size, -1)[:, :0:-1], 1)[:, ::-1])

        def binned(ages: Array) -> Host:
            folds = np.log(np.maximum(ages / self.edges[0], 0.5), dtype=np.float32)
            passed = np.clip(np.ceil(folds * _BINS_A_FOLD), 0, len(self.edges)).astype(int)
            return past(passed, len(self.edges))

        limits, place = np.unique(self.thresholds * self.pace * (1 + 1e-12), return_inverse=True)
        above = past(np.searchsorted(limits, seen.age), len(limits))[:, place]
        backlog = binned(seen.backlog)
        return Tally(above, binned(seen.age), backlog, weights.sum((0, 2))[:, None], time)
