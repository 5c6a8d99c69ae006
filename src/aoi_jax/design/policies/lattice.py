"""The cells of a decision process: for each state, one array over the ages that it needs."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.systems.protocols.decisions import Grid
from aoi_jax.systems.protocols.listing import ZERO
from aoi_jax.systems.protocols.structure import Structure

Ages = list[Host]  # a value for each age; they broadcast to the shape of a state's array
Spread = list[tuple[Host, Host]]  # cells, each with its share of the chance
_SNAP = 1e-9  # of a spacing: an age so near to a point is on it


def stand_ins(structure: Structure, used: Host) -> Host:
    """(states, ages): the first age that always equals each; ZERO if it is 0 or never needed.

    ``used`` marks the ages that a state itself reads.
    """
    listing = structure.listing
    needed = structure.ages_needed(used)
    leaving: list[list[int]] = [[] for _ in listing.states]
    for outcome in np.flatnonzero(structure.live).tolist():
        leaving[listing.options.state[listing.outcomes.option[outcome]]].append(outcome)

    def numbered(labels: Sequence[object], state: int) -> tuple[int, ...]:
        """Ages with the same label stay equal in a state only if both grow, or neither does."""
        first: dict[object, int] = {(ZERO, True): ZERO}
        pairs = zip(labels, listing.frozen[state].tolist(), needed[state], strict=True)
        return tuple(
            first.setdefault((label, still), age) if matters else ZERO
            for age, (label, still, matters) in enumerate(pairs)
        )

    found = {0: numbered([ZERO] * len(listing.ages), 0)}
    pending = {0}
    while pending:
        state = pending.pop()
        before = (*found[state], ZERO)
        for outcome in leaving[state]:
            to = int(listing.outcomes.to[outcome])
            labels: list[object] = list(before[:-1])
            for age, origins in listing.resets[listing.outcomes.reset[outcome]]:
                least = frozenset(before[origin] for origin in origins)
                labels[age] = min(least) if len(least) == 1 or ZERO in least else least
            pairs = zip(numbered(labels, to), found.get(to, numbered(labels, to)), strict=True)
            both = numbered([ZERO if pair == (ZERO, ZERO) else pair for pair in pairs], to)
            if both != found.get(to):
                found[to] = both
                pending.add(to)
    unreached = (ZERO,) * len(listing.ages)
    return np.array([found.get(state, unreached) for state in range(len(listing.states))])


@dataclasses.dataclass(frozen=True, eq=False)
class Lattice:
    """The arrays of all states, end to end."""

    same: Host  # from ``stand_ins``
    grid: Grid
    caps: Host  # (ages,): up to where each is followed

    @functools.cached_property
    def sizes(self) -> Host:
        """(ages,): the points of each."""
        return np.asarray(self.grid.position(self.caps) + 1).astype(int)

    @functools.cached_property
    def points(self) -> Host:
        """The ages of the grid, and one more."""
        return self.grid.points(int(self.sizes.max()) + 1)

    @functools.cached_property
    def axes(self) -> list[list[int]]:
        """The ages that each state's array runs over."""
        return [[age for age, own in enumerate(row) if age == own] for row in self.same.tolist()]

    def shape(self, state: int) -> tuple[int, ...]:
        """Of a state's array."""
        return tuple(self.sizes[self.axes[state]].tolist())

    @functools.cached_property
    def cells(self) -> int:
        """Their number."""
        return sum(math.prod(self.shape(state)) for state in range(len(self.same)))

    @functools.cached_property
    def first(self) -> Host:
        """The first cell of each state, and then their number."""
        return np.cumsum([0, *(math.prod(self.shape(state)) for state in range(len(self.same)))])

    @functools.cached_property
    def strides(self) -> Host:
        """(states, ages): from cell to cell along each age."""
        found = np.zeros(self.same.shape, int)
        for state, axes in enumerate(self.axes):
            found[state, axes] = np.cumprod([1, *self.shape(state)[:0:-1]])[::-1][: len(axes)]
        return found

    def of_state(self, values: Host, state: int) -> Host:
        """One state's array, out of a value for each cell."""
        return values[self.first[state] : self.first[state + 1]].reshape(self.shape(state))

    def ages(self, state: int, of_points: Host | None = None) -> Ages:
        """Each age in a state's cells; or what ``of_points`` holds at its point."""
        values = self.points if of_points is None else of_points
        along = np.ix_(*(values[:size] for size in self.shape(state)))
        own = dict(zip(self.axes[state], along, strict=True))
        return [own.get(age, np.zeros(())) for age in self.same[state].tolist()]

    def spread(self, state: int, ages: Ages) -> Spread:
        """The cells around some ages, with shares that keep the mean of each up to its cap."""
        found: Spread = [(self.first[state], np.ones(()))]
        for age in self.axes[state]:
            last = self.sizes[age] - 1
            value = np.minimum(ages[age], self.points[last])
            below = np.minimum(np.asarray(self.grid.position(value)).astype(int), last)
            share = (value - self.points[below]) / (self.points[below + 1] - self.points[below])
            share = np.where(share > _SNAP, share, 0)
            stride = self.strides[state, age]
            sides = [(below, 1 - share)]
            if share.any():
                sides.append((np.minimum(below + 1, last), share))
            found = [
                (cell + point * stride, weight * part if share.any() else weight)
                for cell, weight in found
                for point, part in sides
            ]
        return found

    def cells_in(self, other: "Lattice") -> Host:
        """For each cell, the one at or below its ages in another lattice."""
        parts = (
            np.broadcast_to(other.spread(state, self.ages(state))[0][0], self.shape(state)).ravel()
            for state in range(len(self.same))
        )
        return np.concatenate(list(parts))
