"""What is known of a system's clocks before any run: their laws, their tails and their phases."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.in_step import InStep, find_in_step
from aoi_jax.systems.distributions import Distribution, Exponential
from aoi_jax.systems.distributions.base import standard

_REGULAR = 0.01  # the variance of a draw below which a phase lasts over five periods


@dataclasses.dataclass(frozen=True, eq=False)
class ClockSet:
    """Every array has an entry for each clock. A slotted channel has no clocks at all."""

    distributions: tuple[Distribution, ...]
    running: Host  # which ever run
    needed_to_stall: Host  # how many such clocks must all be long to stall a place; inf if none can
    scorable: Host  # whose scores the kernel can sum
    has_deadlines: bool = False  # whether anything is due at a set time, such as a level or a slot

    def __len__(self) -> int:
        return len(self.distributions)

    def each(self, function: Callable[[Distribution], object], dtype: type = float) -> Host:
        """A function of each clock's distribution, evaluated once for each distinct one."""
        shapes, index = self._distinct
        return np.array([function(shape) for shape in shapes], dtype)[index]

    @functools.cached_property
    def _distinct(self) -> tuple[list[Distribution], Host]:
        codes: dict[Distribution, int] = {}
        index = [codes.setdefault(shape, len(codes)) for shape in self.distributions]
        return list(codes), np.array(index, int)

    def are(self, distribution: Distribution) -> Host:
        """Which have this distribution."""
        return self.each(lambda shape: shape == distribution, bool)

    def moment(self, order: int) -> Host:
        """A moment of each one's draws, whose mean is 1."""
        return self.each(lambda shape: shape.moment(order))

    @functools.cached_property
    def lattice(self) -> Host:
        """(2, clocks): the step that each one's draws lie near multiples of, and their variance."""
        return self.each(lambda shape: shape.lattice()).reshape(-1, 2).T

    @functools.cached_property
    def shape_bounds(self) -> Host:
        """(2, clocks): the range of each one's parameter."""
        return self.each(lambda shape: (standard(shape) or Exponential).bounds).reshape(-1, 2).T

    def shapes_fit(self, shapes: Array) -> Array:
        """(rows,): whether each parameter is in its range, as it may not be under a trace."""
        low, high = self.shape_bounds[:, None]
        return xp.all((shapes > low) & (shapes <= high), 1)

    @functools.cached_property
    def memoryless(self) -> bool:
        """Whether nothing but exponential clocks decides when things happen."""
        return bool(self.are(Exponential())[self.running].all()) and not self.has_deadlines

    @functools.cached_property
    def drifts(self) -> bool:
        """Whether they keep their phases for longer than a pilot shows, as two regular ones do."""
        return bool(((self.lattice[1] < _REGULAR) & self.running).sum() > 1)

    @functools.cached_property
    def ties(self) -> bool:
        """Whether two can end at once, which takes two with fixed values."""
        return bool(self.each(lambda shape: not shape.continuous)[self.running].sum() > 1)

    @functools.cached_property
    def has_controls(self) -> bool:
        """Whether any draw can serve as a control."""
        varies = self.each(
            lambda shape: bool(standard(shape)) and shape.moment(2) > 1 + 1e-12, bool
        )
        return bool((varies & self.running).any())

    def in_step(self, means: Array, tolerance: Array) -> tuple[InStep, Array]:
        """Which are exactly in step (rows, clocks), and the longest cycle of any (rows,)."""
        step, jitter = self.lattice
        exact = np.flatnonzero((jitter == 0) & self.running)
        return find_in_step(step[None] * means, exact, tolerance)

    @functools.cached_property
    def tail_indices(self) -> Host:
        """The tail index of the stalls that each one causes."""
        indices = self.each(lambda shape: shape.tail_index)
        return np.where(self.running, (indices - 1) * self.needed_to_stall + 1, np.inf)

    def chance_of_unordered(self, spacing: float) -> float:
        """The chance that two clocks race while both are too short for the times to tell apart."""
        chances = np.sort(np.append(self.each(lambda shape: shape.chance_below(spacing)), [0, 0]))
        return float(chances[-1] * chances[-2])
