"""``tail``: the chance that the age passes a limit, down to one in a trillion."""

import dataclasses
from typing import Any

import numpy as np

from aoi_jax import checks, waiting
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Device, Key, Name, Values
from aoi_jax.estimate import Estimate, student_quantile
from aoi_jax.shs.model import Model
from aoi_jax.simulation.job import Job, prepare
from aoi_jax.simulation.options import Options
from aoi_jax.simulation.pauses import ensemble
from aoi_jax.simulation.pauses.descent import ENSEMBLES, LEAST_CHANCE, Descent, estimate
from aoi_jax.simulation.pauses.systems import pausable
from aoi_jax.simulation.statistics.rare import FEW_STALLS
from aoi_jax.systems.accept import Described
from aoi_jax.systems.distributions import LogNormal
from aoi_jax.systems.system import System
from aoi_jax.tables import Table, Tabular

DEFAULT_WORK = 5e8
_SHOWN = (1e-3, 1e-6, 1e-9, 1e-12)
_NOISIEST = 0.5  # a relative error of the tail, past which it does not tell an age


@dataclasses.dataclass(frozen=True, eq=False)
class Tail(Tabular):
    """The result of ``tail``. Its errors come from the spread between independent ensembles.

    Attributes:
        violation: P(age > threshold), for each threshold.
        thresholds: The thresholds.
        ages: Ages from a small one up to the largest that a path had.
        curve: P(age > x) at each of ``ages``.
        system: The system.
        entry: The flat index, in a metric, of the age.
        rtol_reached: Whether every interval that was asked for is as tight as ``rtol``.
        work: The updates that all paths simulated.

    >>> from aoi_jax import Line
    >>> round(float(tail(Line(1.0, [1.0]), [20]).age_at(1e-9).mean))
    24
    """

    violation: Estimate
    thresholds: Host
    ages: Host
    curve: Estimate
    system: System
    entry: int
    rtol_reached: bool
    work: float

    def age_at(self, chance: Values) -> Estimate:
        """The age that is passed with a chance, or with each of several.

        Raises:
            ValueError: For a chance under 1e-12.
        """
        chances = np.asarray(checks.levels("chance", chance))
        checks.require("chance", chances, lambda p: p >= LEAST_CHANCE, "at least 1e-12")
        ages, errors, noise = self._read(chances)
        message = (
            "the tail is too noisy at the chance {:g} to tell its age. Ask tail for an age there."
        )
        checks.warn([message.format(one) for one in chances[noise > _NOISIEST]])
        found = Estimate(ages, errors, self.curve.dof)
        return found if np.asarray(chance).ndim else found[0]

    def _read(self, chances: Host) -> tuple[Host, Host, Host]:
        """The ages, their errors, and the relative error of the tail there."""
        depths = -np.log(np.maximum(self.curve.mean, 1e-300))
        wanted = -np.log(chances)
        near = np.searchsorted(depths, wanted).clip(1, len(depths) - 1)
        noise = np.asarray(self.curve.stderr / np.maximum(self.curve.mean, 1e-300))[near - 1]
        low, ages, high = (np.interp(wanted + k * noise, depths, self.ages) for k in (-2, 0, 2))
        if self.system.slotted:  # the tail steps at whole ages
            low, ages, high = np.round([low, ages, high])
            return ages, np.maximum(high - ages, ages - low) / 2, noise
        return ages, np.hypot((high - low) / 4, np.diff(self.ages)[near - 1] / 4), noise

    def to_table(self) -> Table:
        caption = (
            f"at {self.system.entry_name(self.entry)}; mean ± standard error, from "
            f"{ENSEMBLES} weighted ensembles of {ensemble.PATHS} paths"
        )
        if self.thresholds.size:
            table = Table(len(self.thresholds), [], caption).add(
                "age", "x", self.thresholds, ".10g"
            )
            return table.add("violation", "P(age > x)", self.violation)
        table = Table(len(_SHOWN), [], caption).add("violation", "P(age > x)", _SHOWN, "g")
        return table.add("age", "x", Estimate(*self._read(np.array(_SHOWN))[:2], self.curve.dof))


def tail(
    system: Described | Model,
    thresholds: Values | None = None,
    key: Key = 0,
    *,
    node: Name | None = None,
    source: Name | None = None,
    rtol: float = 0.2,
    max_work: float = DEFAULT_WORK,
    device: Device | None = None,
    progress: waiting.Shown = None,
) -> Tail:
    """Estimate the whole tail of one age, down to 1e-12, by copying the paths that grow old.

    It uses no formula for the age. It warns where it cannot reach the tail.

    Args:
        system: A line, a network or a protocol. A distribution of your own needs a ``cdf``.
        thresholds: Ages whose chance of being exceeded is wanted.
        key: A JAX key or an int seed.
        node: The node, place or monitor; by default the monitor.
        source: The source, on a network that has several.
        rtol: The relative 95% half-width to reach at each threshold; without any, down to 1e-9.
        max_work: The most updates to simulate, on all paths together.
        device: ``"cpu"``, ``"gpu"`` or a JAX device.
        progress: Called now and then with the fraction done. False shows no bar.

    Raises:
        ValueError: For bad input, and for a system without a finite steady state.

    >>> from aoi_jax import Line
    >>> deep = tail(Line(1.0, [1.0, 0.5, 0.25]), [85])
    >>> bool(1.5e-9 < deep.violation.mean[0] < 2.8e-9)
    True
    """
    checked = pausable("tail", system, thresholds, key)
    ages = np.asarray(checks.optional(checks.times, "thresholds", thresholds))
    rtol = checks.fraction("rtol", rtol, "0.2")
    most = float(checks.positive_number("max_work", max_work))
    entry = checked.entry(node, source)
    if entry in checked.fresh_entries or entry not in checked.reached_entries:
        raise ValueError(f"{checked.entry_name(entry)} has no age that can grow old. Name another.")
    with waiting.shown(progress, "descending the tail") as report:
        options = Options.of(device=device)
        descent = Descent(checked, entry, ages, options, key)
        job = prepare([checked], options, key).planned()
        job.announce_plan()
        kept, reached = descent.run(job, rtol, most, report)

    violation = estimate(kept, lambda seen: seen.violations)
    curve = estimate(kept, lambda seen: seen.curves)
    time = sum(seen.time for seen in kept) / descent.pace
    last = np.count_nonzero(curve.mean) + 1
    edges = descent.edges[:last] / descent.pace
    hidden, cautions = _unseen(job, time, ages, violation)
    cautions += _cautions(job, entry, ages, violation, reached, most)
    checks.warn(cautions)
    far = _unseen(job, time, edges, curve[:last])
    checks.warn([] if ages.size else far[1])
    return Tail(
        _widened(violation, hidden),
        ages,
        edges,
        _widened(curve[:last], far[0]),
        checked,
        entry,
        reached,
        descent.work,
    )


def _widened(found: Estimate, hidden: Host) -> Estimate:
    """No error is below the least weight of a path, or the effect of what the run did not meet."""
    error = np.maximum(np.hypot(found.stderr, hidden), ensemble.DEEPEST / 10)
    return Estimate(found.mean, error, found.dof)


def _unseen(job: Job, time: float, ages: Host, found: Estimate) -> tuple[Host, list[str]]:
    """The chance that rare stalls could add at each age, and a warning if it matters.

    Such a stall starts on a young path, which nothing favours. Only the heaviest paths can meet it.
    """
    assert job.plan is not None
    pace = float(job.engine.pace(job.numbers.rates)[0])
    rates, stalls = (np.asarray(part[0]) for part in job.plan.episodes)
    passes = rates * pace * time * ENSEMBLES * 2 * ensemble.PATHS_A_FOLD
    rare = (passes < FEW_STALLS) & (stalls > 0)
    shares = (rates * stalls)[rare, None] * np.exp(-ages[None] * pace / stalls[rare, None])
    hidden = shares.sum(0)
    matters = hidden > np.maximum(found.stderr / 2, LEAST_CHANCE / 10)
    if not matters.any():
        return hidden, []
    way = np.flatnonzero(rare)[shares[:, matters].sum(1).argmax()]
    message = (
        f"{job.engine.way_name(job.systems[0], way)} is so rare that the ensembles met it about "
        f"{passes[way]:.1g} times, yet it can decide the tail at the age {ages[matters][0]:.4g}. "
        "The error is widened by its possible effect. Use exact.violation, where that serves."
    )
    return hidden, [message]


def _cautions(
    job: Job, entry: int, ages: Host, found: Estimate, reached: bool, most: float
) -> list[str]:
    engine = job.engine
    upstream = engine.upstream(np.flatnonzero(engine.entries == entry))
    heavy = engine.clocks.tail_indices < np.inf
    if engine.queues and engine.queues.unbounded.any():
        heavy |= engine.clocks.each(lambda shape: isinstance(shape, LogNormal), bool)
    messages: list[Any] = []
    if (clock := checks.first(np.flatnonzero(heavy & upstream).tolist())) is not None:
        messages.append(
            f"the clock of {job.systems[0].clock_name(clock)} has a heavy tail. One vast draw then "
            "decides the deep tail, and copies of paths can miss its share by more than the error "
            "bar. Check the shallow part with simulate."
        )
    if (age := checks.first(ages[found.mean < LEAST_CHANCE / 2].tolist())) is not None:
        messages.append(
            f"the age passes {age:.10g} with a chance under 1e-12, if ever, which is deeper than "
            "tail looks. Take that as a bound, or ask for a smaller age."
        )
    if not reached:
        half = student_quantile(0.95, found.dof) * found.stderr / np.maximum(found.mean, 1e-300)
        width = f", with a half-width of {half.max():.0%}" if ages.size else ""
        messages.append(
            f"tail stopped at max_work = {most:g} before it settled{width}, so the chance may be "
            "too low by more than its error. Raise max_work. If that does not help, a backlog or "
            "a slow state that the age does not show may decide the tail."
        )
    return messages
