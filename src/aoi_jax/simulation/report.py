"""Puts into words why one concrete row failed, or why its error bars may not hold."""

import warnings

import numpy as np

from aoi_jax.model.checks import AccuracyWarning
from aoi_jax.model.status import Status
from aoi_jax.simulation import tails
from aoi_jax.simulation.batch import MAX_UPDATES, MAX_WORK, Numbers, Settings
from aoi_jax.simulation.outcome import Outcome
from aoi_jax.simulation.plan import FASTEST, SLOWEST, Plan
from aoi_jax.simulation.tandem.layout import Layout

# Near these counts, 95% intervals cover the truth for about 92% of seeds on the paper's line.
_FEW_DELIVERIES = 100
_FEW_FOR_VARIANCE = 3000
_FEW_FLIPS_FOR_VARIANCE = 500  # deliveries times the step of a difference


def failure(numbers: Numbers, plan: Plan, status: int, row: int = 0) -> str | None:
    """The error message for a status, if it is a failure."""
    node = int(plan.node[row])
    if status == Status.INVALID:
        return out_of_range(numbers, row)
    if status == Status.TOO_LONG:
        return (
            f"the run is too long: each path needs {plan.warmup[row]:.3g} updates of warmup and "
            f"{plan.window[row]:.3g} measured ones. The limits are {MAX_UPDATES:.0e} updates a "
            f"path and {MAX_WORK:.0e} on all paths. Lower paths, updates or warmup, or the load."
        )
    if status == Status.UNSTABLE:
        load = plan.load[row, node]
        verdict = "is unstable" if load >= 1 else "is unstable, or too nearly so to simulate"
        return (
            f"fcfs node {node + 1} {verdict}: its load is {load:.4g}, and at 1 or more its queue "
            "and the age grow without bound. Raise its service rate, lower the arrival rate, or "
            "use a discipline that drops updates."
        )
    if status == Status.SILENT:
        return (
            f"nothing ever leaves node {node + 1}, or too little to simulate (about one update in "
            "a million or less), so its age has no finite estimate. Its updates are preempted or "
            "lost: raise its service rate, lower the arrival rate or the loss, or use block."
        )
    if status == Status.NO_DELIVERIES:
        return "no update left the last node during the window. Raise updates or paths."
    return None


def out_of_range(numbers: Numbers, row: int = 0) -> str:
    """The error message for rates that are too far apart."""
    with np.errstate(all="ignore"):
        speeds = numbers.rates[row, 1:] / numbers.rates[row, 0]
    node = int(speeds.argmin() if speeds.min() < SLOWEST else speeds.argmax())
    return (
        f"service_rates[{node}] is {speeds[node]:.3g} times arrival_rate, and the simulator takes "
        f"{SLOWEST:g} to {FASTEST:g} times. Check the units, or use the exact methods."
    )


def plan_cautions(numbers: Numbers, plan: Plan, row: int = 0) -> list[str]:
    """Warnings that are known before the run."""
    if int(plan.status[row]) != Status.SHORT_WARMUP:
        return []
    given, advised = (time[row] / numbers.rates[row, 0] for time in (plan.warmup, plan.advised))
    return [
        f"warmup is {given:.4g}, too short for this line to forget its start, so the figures may "
        f"be biased. Use {advised:.4g} or more, or leave it out."
    ]


def run_cautions(
    layout: Layout, settings: Settings, outcome: Outcome, row: int = 0, step: float | None = None
) -> list[str]:
    """Warnings about a finished run, or about its differences of a relative ``step``."""
    deliveries, paths = outcome.deliveries[row], int(outcome.paths[row])
    draws = np.append(paths * outcome.updates[row], deliveries)
    messages = tails.cautions(layout, settings.variance, draws)
    needed, bars = float(_FEW_DELIVERIES), "the error bars"
    if settings.variance and deliveries[-1] >= needed:
        needed = _FEW_FOR_VARIANCE if step is None else _FEW_FLIPS_FOR_VARIANCE / step
        bars += " of age_variance"
    if deliveries[-1] < needed:
        messages.append(
            f"only {deliveries[-1]:,.0f} updates left the last node, and {bars} need "
            f"{needed:,.0f} to hold. Raise updates or paths."
        )
    if settings.rtol is not None and outcome.precision[row] > settings.rtol:
        messages.append(
            f"rtol {settings.rtol:g} was not reached: {paths:,} paths give "
            f"{outcome.precision[row]:.2g}. Raise max_paths or updates."
        )
    return messages


def announce(error: str | None, cautions: list[str], depth: int) -> None:
    """Raise the error, or else warn from ``depth`` calls above the caller."""
    if error:
        raise ValueError(error)
    for message in cautions:
        warnings.warn(message, AccuracyWarning, stacklevel=depth + 2)
