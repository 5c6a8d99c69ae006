"""The search of ``tune`` for a few numbers, which spends its runs where they pay.

One small batch looks over the region. Then each step fits a quadratic to one batch of points around
the present one, and moves toward its least value. The batches grow as the gain sinks into their
noise. When the gain that is left is below the objective's error, a last batch looks nearer and
farther along each axis, for what a quadratic would miss.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from aoi_jax._jax.tracing import Array, Host
from aoi_jax.design.optimize.quadratic import REACH, Quadratic, stencil
from aoi_jax.design.optimize.region import Region
from aoi_jax.design.optimize.sampling import ExactSampler, SimulatedSampler, Terms
from aoi_jax.engines.runner import Progress
from aoi_jax.simulation.statistics.pooling import Pooled

MOST_NUMBERS = 10  # a stencil grows with their square
STEPS = 40
FIRST_PATHS = 32
_MOST_GROWTH = 512
_LOOKS = 24  # points of the look over the region
_SPAN = 100  # that look goes down to this fraction of a number's upper end
_FIRST_WIDTH = 0.2  # of a stencil, in each logarithm
_WIDEST = 0.3
_REDRAWS = 12  # of the noise, which show how much it can cost
_PROBES = np.array([-2, -0.7, 0.7, 2])
_FINE = 10  # of the objective, for passing a limit by all of itself


class Closed(NamedTuple):
    """Where the search ended."""

    point: Host
    left: float  # the gain that may be left
    message: str  # why it did not converge, if it did not
    visited: Host
    values: Host


@dataclasses.dataclass
class ClosingIn:
    """The state of the search. It works on the logarithms of the numbers that are free."""

    sampler: ExactSampler | SimulatedSampler
    terms: Terms
    whole: Region
    paths: int  # of each point of a batch
    error: float  # of the objective at the end, relative to it

    def __post_init__(self) -> None:
        whole = self.whole
        self._free = whole.low < whole.high
        spent = float(whole.costs[~self._free] @ whole.low[~self._free])
        low, high, costs = (part[self._free] for part in whole[:3])
        self._region = Region(low, high, costs, whole.budget and whole.budget - spent)
        self._batches = 2  # the seeds before are those of the figures before and after
        self._random = np.random.default_rng(0)

    def run(self, start: Host, steps: int, progress: Progress | None) -> Closed:
        """Search from a point that has a steady state."""
        here = self._looked_over(np.log(start[self._free]))
        widths = np.full(len(here), _FIRST_WIDTH)
        most = _MOST_GROWTH * self.paths
        widest = np.full(len(here), _WIDEST)
        stride = REACH
        last = np.zeros(len(here))
        visited = []
        values = []
        left = np.inf
        message = "the numbers were still moving. Raise steps, or start again from the result."
        for step in range(steps):
            if progress:
                progress(1 - 0.8**step)
            model, figures, widths = self._fitted(here, widths)
            now = model.at(here)
            visited.append(self._numbers(here))
            values.append(now[0])
            best = model.best(here, self._region, self.terms)
            gain = abs(now[0] - model.at(best)[0])
            others = self._redrawn(model, figures, widths)
            ends = [model.at(one.best(here, self._region, self.terms))[0] for one in others]
            noise = float(np.abs(ends - model.at(best)[0]).mean())
            doubt = np.sqrt(np.mean([(one.bend[0] - model.bend[0]) ** 2 for one in others], 0))
            allowed = self.error * abs(now[0])
            unsure = 2 * noise + gain / 4

            # Noise alone can bend a model downward, so a step takes it as stiffer by that much.
            move = model.stiffer(doubt.sum(1)).best(here, self._region, self.terms) - here
            stride = stride / 2 if move @ last < 0 and gain > noise else min(1.5 * stride, REACH)
            last = move * min(1, stride / np.abs(move).max(initial=1e-300).clip(1e-300))
            here = self._within(here + last)
            # A stencil misplaces the best point, which costs about a quarter of its bend squared.
            bends = np.maximum(np.abs(model.bend[0]) - 2 * doubt, 0).diagonal() / abs(now[0])
            left = unsure + abs(now[0]) * ((bends * widths**2) ** 2).sum() / 4
            suitable = np.sqrt((self.error / 2) ** 0.5 / bends.clip(1e-12))
            fits = (widths <= 1.25 * suitable).all()
            widths = np.clip(suitable, widths / 3, np.minimum(1.25 * widths, widest))
            if unsure <= allowed and fits and np.allclose(last, move):
                if (beyond := self.terms.excess(model.at(here)[None])[0]).max(initial=0) > 1e-3:
                    name = self.terms.names[beyond.argmax()]
                    message = (
                        f"nothing within the bounds keeps {name} within its limits. Widen either."
                    )
                    break
                better = self._probed(here, widths, allowed)
                if better is None:
                    message = ""
                    break
                if np.abs(better - here).max() < _FIRST_WIDTH:  # there is a kink
                    widest = widths = widths / 2
                here = better
            elif gain < 8 * noise and 2 * noise > allowed / 2:
                if self.paths >= most and 2 * noise > allowed:
                    message = "the gain that is left is lost in noise. Raise paths or updates."
                    break
                self.paths = min(self.paths * (2 if noise < allowed else 4), most)
        return Closed(self._numbers(here), left, message, np.array(visited), np.array(values))

    def _looked_over(self, start: Host) -> Host:
        """The best of some points that are spread over the region, evenly or by logarithms."""
        region = self._region
        high = np.where(region.high < np.inf, region.high, 10 * np.exp(start))
        low = np.maximum(
            region.low, np.minimum(high / _SPAN, np.exp(start) / 10).clip(high / _SPAN**2)
        )
        with warnings.catch_warnings(action="ignore"):
            shares = qmc.Sobol(len(start), scramble=False).random(_LOOKS // 2 + 1)[1:]
        spread = [
            *np.log(low + shares * (high - low)),
            *(np.log(low) + shares * np.log(high / low)),
        ]
        points = np.array([start, *map(self._within, spread)])
        figures = self._sampled(points)
        merits = self._merits(figures.mean) + _stderr_from_first(figures)
        return np.asarray(points[np.argmin(np.nan_to_num(merits, nan=np.inf))])

    def _fitted(self, here: Host, widths: Host) -> tuple[Quadratic, Pooled, Host]:
        """The stencil stays within the bounds, and shrinks until each point has a steady state."""
        low, high = np.log(self._region[:2])
        for _ in range(8):
            widths = np.minimum(widths, (high - low) / 2)
            centre = np.clip(here, low + widths, high - widths)
            figures = self._sampled(centre + widths * stencil(len(here)))
            if np.isfinite(figures.mean).all():
                if not figures.mean[:, 0].any():
                    raise ValueError(
                        "the gradient is lost in noise: no path saw the age exceed the threshold. "
                        "Raise paths or updates, or lower the threshold."
                    )
                return Quadratic.through(centre, widths, figures.mean), figures, widths
            widths = widths / 3
        raise ValueError(
            f"the system has no steady state near {self._numbers(here)}, or too nearly none to "
            "simulate. Narrow the bounds."
        )

    def _redrawn(self, model: Quadratic, figures: Pooled, widths: Host) -> list[Quadratic]:
        """The model as other noise of the same size would have it."""
        count = _REDRAWS if figures.residuals.any() else 1
        draws = self._random.standard_normal((count, figures.residuals.shape[-1]))
        others = (figures.mean + figures.residuals @ one for one in draws)
        return [Quadratic.through(model.centre, widths, other) for other in others]

    def _probed(self, here: Host, widths: Host, allowed: float) -> Host | None:
        """A point along an axis that is clearly better, if there is one."""
        moves = [
            axis * length
            for axis, width in zip(np.eye(len(here)), widths, strict=True)
            for length in (-width / 3, width / 3, *_PROBES)
        ]
        points = np.array([here, *(self._within(here + move) for move in moves)])
        figures = self._sampled(points, max(self.paths // 4, FIRST_PATHS))
        gains = figures.mean[0, 0] - figures.mean[:, 0] - 3 * _stderr_from_first(figures)
        excess = self.terms.excess(figures.mean)
        at_limits = np.isclose(
            figures.mean[0, 1:], np.stack([self.terms.low, self.terms.high]), 0.02
        )
        keeps = (excess <= excess[0]).all(1) & ~at_limits.any()
        gains = np.nan_to_num(np.where(keeps, gains, 0))
        return np.asarray(points[gains.argmax()]) if gains.max() > allowed else None

    def _merits(self, figures: Array) -> Host:
        fines = _FINE * self.terms.excess(figures).sum(1)
        return np.asarray(figures[:, 0] + np.fmin.reduce(np.abs(figures[:, 0])) * fines)

    def _sampled(self, points: Host, paths: int | None = None) -> Pooled:
        self._batches += 1
        numbers = np.array([self._numbers(point) for point in points])
        return self.sampler(numbers, paths or self.paths, self._batches)

    def _within(self, point: Host) -> Host:
        return np.asarray(np.log(self.whole.project(self._numbers(point))[self._free]))

    def _numbers(self, point: Host) -> Host:
        numbers = self.whole.low.copy()
        numbers[self._free] = np.clip(np.exp(point), self._region.low, self._region.high)
        return numbers


def _stderr_from_first(figures: Pooled) -> Host:
    """Of each point's objective less that of the first."""
    residuals = figures.residuals[:, 0]
    return np.asarray(Pooled(figures.mean[:, 0], residuals - residuals[0]).stderr)
