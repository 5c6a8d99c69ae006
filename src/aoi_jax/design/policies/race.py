"""One step of waiting in continuous time: which clock ends in it, if any, and when."""

import functools
import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.systems.distributions.survival import Survival

_NUDGE = 1 + 1e-9  # so that a clock that is due at the end of a step ends in it, despite rounding
_TINY = 1e-300


class Runner(NamedTuple):
    """One clock over a step."""

    lasts: Host  # the chance that it outlasts the step
    runs: Host  # the mean share of the step for which it runs

    @classmethod
    def memoryless(cls, rate: float, step: Host) -> "Runner":
        """An exponential clock."""
        work = np.maximum(rate * step, _TINY)
        return cls(np.exp(-work), -np.expm1(-work) / work)

    @classmethod
    def with_memory(cls, survival: Survival, ran: Host, step: Host) -> "Runner":
        """Any clock. Both times are in units of its mean."""
        so_far = np.where(ran > 0, survival.at(ran * _NUDGE), 1)
        overdue = so_far < _TINY
        so_far = np.where(overdue, np.inf, so_far)
        lasts = survival.at((ran + step) * _NUDGE) / so_far
        runs = (survival.area(ran) - survival.area(ran + step)) / (step * so_far)
        return cls(lasts, np.clip(runs, lasts, 1))

    @classmethod
    def due_in(cls, time: Host, step: Host) -> "Runner":
        """An event whose time is known."""
        return cls(1.0 * (time > step * _NUDGE), np.clip(time / step, 0, 1))


class Race(NamedTuple):
    """Several clocks over a step."""

    wins: list[Host]  # the chance that each ends first, within the step
    lasts: Host  # that none does
    runs: Host  # the mean share of the step until one does

    @classmethod
    def of(cls, runners: list[Runner]) -> "Race":
        """It is exact for one clock, and errs by the square of the step for more."""
        # Of the clocks that are sure to end, only the first can, as listed at a tie.
        due = [np.where(one.lasts > 0, np.inf, one.runs) for one in runners]
        earliest = functools.reduce(np.minimum, due)
        taken = np.zeros((), bool)
        left = []
        for one, time in zip(runners, due, strict=True):
            beaten = (one.lasts == 0) & (taken | (time > earliest * _NUDGE))
            taken = taken | ((one.lasts == 0) & ~beaten)
            left.append(Runner(np.where(beaten, 1, one.lasts), np.where(beaten, 1, one.runs)))
        lasts = math.prod((one.lasts for one in left), start=np.ones(()))
        runs = math.prod((one.runs for one in left), start=np.ones(()))
        odds = [(1 - one.lasts) / np.maximum(one.runs, 1e-100) for one in left]
        total = np.maximum(sum(odds, np.zeros(())), _TINY)
        return cls([own / total * (1 - lasts) for own in odds], lasts, runs)

    @property
    def when(self) -> Host:
        """The mean share of the step that has passed when a clock ends."""
        return np.asarray(
            np.clip((self.runs - self.lasts) / np.maximum(1 - self.lasts, _TINY), 0, 1)
        )
