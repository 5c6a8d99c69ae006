"""Quantiles of the age, from the time that it spends above four thresholds around each.

With its seed fixed, a run gives the tail as a continuous, falling function of the threshold. Short
runs move and narrow the thresholds until the tail is straight between them, on a logit scale, to
well within the noise of the full run. So memory does not grow with the run, and no bin size biases
the answer.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, xp

NOISIEST = (
    0.15  # a relative error of the tail beyond which its slope, and so the error bar, is lost
)
AGES = 4  # the thresholds that bracket a quantile
_OFFSETS = np.arange(AGES) - 1.5


class Bracket(NamedTuple):
    """Thresholds evenly spaced in log(age): (rows, entries, levels)."""

    centre: Array
    step: Array
    done: Array

    @classmethod
    def around(cls, guess: Array, entries: int, levels: int) -> "Bracket":
        """A wide start, from a guess (rows,) of the age."""
        shape = (len(guess), entries, levels)
        centre = xp.broadcast_to(xp.log(xp.maximum(guess, 1e-9))[:, None, None], shape)
        return cls(centre, xp.ones(shape), xp.zeros(shape, bool))

    @property
    def ages(self) -> Array:
        """(rows, entries, 4 * levels)."""
        logs = self.centre[..., None] + self.step[..., None] * _OFFSETS[None, None, None]
        return xp.exp(logs).reshape(*logs.shape[:2], -1)


class Found(NamedTuple):
    """Quantiles as one run shows them: (rows, entries, levels)."""

    mean: Array
    stderr: Array
    noise: Array  # the relative error of the tail there; inf if the bracket missed it
    bracket: Bracket  # for the next run


def read(bracket: Bracket, levels: Host, tail: Array, stderr: Array, share: float = 1.0) -> Found:
    """Interpolate the tails at ``bracket.ages``, from a run of ``share`` of the full size."""
    target = (1 - levels)[None, None]
    tail, stderr = (a.reshape(*bracket.centre.shape, 4) for a in (tail, stderr))
    aim = target[..., None]
    kept = xp.clip(tail, aim / 100, 1 - (1 - aim) / 100)
    logit = xp.log(kept / (1 - kept) * (1 - aim) / aim)
    above = (tail > aim).sum(-1)
    first = xp.clip(above - 1, 0, 2)

    def ends(values: Array) -> tuple[Array, Array]:
        low, high = (xp.take_along_axis(values, first[..., None] + i, -1)[..., 0] for i in (0, 1))
        return low, high

    high, low = ends(logit)
    errors = ends(stderr)
    fall = xp.maximum(high - low, 0)
    outward = xp.where(above > 0, 4.0, -4.0)
    place = xp.where(fall > 1e-12, xp.clip(first - 1.5 + divide(high, fall), -4, 4), outward)
    noise = xp.sqrt(errors[0] * errors[1]) / (target * (1 - target))
    # A straight line errs by about fall**2 / 8, which this keeps under a fifth of the noise.
    allowed = xp.clip(xp.sqrt(1.6 * noise * share**0.5), 0.004, 0.7)
    near = xp.abs(place) <= 2
    done = near & (fall <= 1.5 * allowed) & (fall >= allowed / 4)

    centre = bracket.centre + bracket.step * place
    scale = xp.clip(divide(0.7 * allowed, fall, 2.0), xp.where(fall < 2, 1 / 8, 1 / 4), 2)
    step = xp.clip(bracket.step * xp.where(xp.abs(place) < 4, scale, 2), 1e-9, 3)
    slope = xp.where((kept == tail).all(-1), (logit[..., 0] - logit[..., 3]) / 3, fall)
    # Near an atom of the age the tail bends though it hardly falls.
    bend = xp.where((kept == tail).all(-1), xp.abs(xp.diff(logit, 2)).max(-1), 0)
    off = xp.hypot(noise, xp.maximum(fall**2 / 16, bend / 8))
    steps = xp.hypot(divide(off, xp.abs(slope), 4.0), ~done / 2)
    # A bracket that a run has confirmed stays, so that further runs give that answer again.
    stays = done & (share == 1) | bracket.done
    following = Bracket(
        xp.where(stays, bracket.centre, xp.clip(centre, -60, 60)),
        xp.where(stays, bracket.step, step),
        done | bracket.done,
    )
    mean = xp.exp(centre)
    return Found(mean, mean * bracket.step * steps, xp.where(near, noise, np.inf), following)
