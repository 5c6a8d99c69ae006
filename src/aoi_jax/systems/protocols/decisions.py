"""A policy for a protocol's choices, as a table over a grid of ages."""

from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp

_COARSER = 4  # times: the spacing of the grid just past its core, against that within it
_ROUNDING = 1e-6  # of a step: an age that falls so short of a point has reached it


class Grid(NamedTuple):
    """Ages that are ``step`` apart up to ``core``, and from there on grow by a fixed factor."""

    step: Array | float
    core: Array | float

    def position(self, ages: Array) -> Array:
        """Where ages lie, counted in points from 0."""
        beyond = xp.log(xp.maximum(ages / self.core, 1)) * self.core / _COARSER
        return (xp.minimum(ages, self.core) + beyond) / self.step + _ROUNDING

    def points(self, count: Array | int) -> Host:
        """The first ages."""
        even = np.arange(int(count)) * self.step
        beyond = np.exp(np.maximum(even / self.core - 1, 0) * _COARSER)
        return np.asarray(np.minimum(even, self.core) * beyond)


class Decisions(NamedTuple):
    """A *cell* is a state with a point of the grid for each age that it needs.

    A cell has two branches, of which the second is the less likely. A branch names the next choice,
    and says how long to wait for it if nothing else happens.
    """

    grid: Grid
    last: Array  # (ages,): the last point of each, which stands for all later ages
    first: Array  # (states,): the first cell of each
    strides: Array  # (states, ages): from cell to cell along each age; 0 if it is not needed
    option: Array  # (2, cells): of the listing, or NONE
    wait: Array  # (2, cells)
    chance: Array  # (cells,): of the second branch

    def cell(self, state: Array | int, ages: Array) -> tuple[Array, Array]:
        """The cell at or below some ages, and for each the share of the way to its next point."""
        position = xp.minimum(self.grid.position(ages), self.last)
        below = xp.floor(position)
        cell = self.first[state] + (self.strides[state] * below.astype(int)).sum()
        return cell, position - below
