"""A protocol's listing as dense tables, with a column for each name of an event."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from aoi_jax import checks
from aoi_jax._jax.records import Records
from aoi_jax._jax.tracing import Array
from aoi_jax.engines import clocks
from aoi_jax.systems.distributions import Distribution, Exponential
from aoi_jax.systems.protocols.decisions import Decisions
from aoi_jax.systems.protocols.listing import MAX_CELLS, NONE, ZERO
from aoi_jax.systems.protocols.structure import AT_ONCE, RUNNING, Structure

_SMALL_CHAIN = 4096  # states times names


class Outcome(NamedTuple):
    """One way in which an event of a state can end."""

    name: Array
    choice: Array  # which chances the event's outcomes have
    to: Array
    reset: Array
    first_draw: Array  # its rows of ``draws``
    draws: Array


class Layout(NamedTuple):
    """All the tables. A *timer* says when an event is due. The running clocks come first, then one
    that never ends, one that is at once, and the levels.
    """

    table: clocks.ClockTable
    timer: Array  # (states, names)
    age: Array  # (states, names): the age that it waits for, or gives the first monitor
    first: Array  # (states, names): its first outcome. At a tie, the lower one happens.
    slope: Array  # (states, ages + 1): the last age is always 0
    outcomes: Records[Outcome]
    draws: Array  # (·, 2): a name that draws new work, and the row of ``table`` for its shape
    origin: Array  # (resets, ages + 1, ·): each age takes the least of these
    chance: Array  # (choices, outcomes): into the chances; past the last is 0
    first_draws: Array  # (states, names): the row of ``table`` for each clock that a state lists
    second_starts: Array  # the states that an odd path may start in
    counted: Array | None  # (states,)
    decisions: Decisions | None  # with the first outcome of each option in its place


class Features(NamedTuple):
    """What a kernel is compiled for."""

    families: tuple[clocks.Family, ...]
    names: int
    ages: int
    monitors: int
    most_draws: int
    numbers: int  # that each path has
    levels: bool
    freezes: bool
    slotted: bool
    is_chain: bool  # whether it is a Markov chain, small enough for each path to have its matrix


def drawn_shapes(
    structure: Structure, running: tuple[Distribution, ...]
) -> tuple[Distribution, ...]:
    """The other clocks' shapes follow the running ones': a paused clock draws its work too."""
    pairs = zip(structure.listing.clocks, structure.speeds, strict=True)
    return (*running, *(shape for (_, shape), speed in pairs if speed != RUNNING))


def lay_out(structure: Structure, running: tuple[Distribution, ...]) -> tuple[Features, Layout]:
    """The tables. ``running`` are the shapes of the clocks that have a finite, positive rate."""
    listing = structure.listing
    options = structure.listing.options
    outcomes = structure.listing.outcomes
    names = len(listing.names)
    ages = len(listing.ages)
    never = len(running)
    speeds = np.array(structure.speeds, int)
    rows = np.where(
        speeds == RUNNING,
        np.cumsum(speeds == RUNNING) - 1,
        never + np.cumsum(speeds != RUNNING) - 1,
    )
    families, table = clocks.tabulate(drawn_shapes(structure, running))
    timers = np.append(np.where(speeds == RUNNING, rows, never + (speeds == AT_ONCE)), 0)

    def dense(values: object, otherwise: int, dtype: DTypeLike = np.uint32) -> Any:
        found = np.full((len(listing.states), names), otherwise, dtype)
        found[options.state, options.name] = values
        return found

    width = max([1, *(len(origins) for reset in listing.resets for _, origins in reset)])
    checks.count(
        "the different sets times the ages", len(listing.resets) * ages * width, 1, MAX_CELLS
    )
    origin = np.tile(
        np.arange(ages + 1, dtype=np.min_scalar_type(ages))[None, :, None],
        (len(listing.resets), 1, width),
    )
    for row, reset in zip(origin, listing.resets, strict=True):
        for age, origins in reset:
            row[age] = np.resize([ages if one == ZERO else one for one in origins], width)

    clock_row = dense(np.append(rows, NONE)[options.clock], NONE, np.int32)
    again = np.array([[name in one for name in range(names)] for one in listing.restarts])
    checks.count(
        "the outcomes times the names of events", len(outcomes.to) * names, 1, 4 * MAX_CELLS
    )
    kept = (clock_row >= 0)[options.state[outcomes.option]] & ~again[outcomes.restarts]
    kept[np.arange(len(kept)), options.name[outcomes.option]] = False
    outcome, name = np.nonzero((clock_row >= 0)[outcomes.to] & ~kept)
    count = np.bincount(outcome, minlength=len(kept))

    sizes = np.diff(listing.first_chance)
    turns = np.arange(max(map(len, listing.choices)))
    waits = options.clock == NONE
    policy = listing.decisions
    # Where every clock is fixed, the start sets their phases for ever. A policy may shun a state.
    fixed = all(shape.lattice()[1] == 0 for shape in running) and not listing.slotted
    one_start = fixed or policy is not None
    layout = Layout(
        table=table,
        timer=dense(
            np.where(waits, never + 2 + options.level, timers[options.clock]), never
        ).astype(np.min_scalar_type(never + 2 + len(listing.levels))),
        age=dense(
            np.where(waits, options.age, origin[outcomes.reset[options.first], 0, 0]),
            0,
            origin.dtype,
        ),
        first=dense(options.first, 0),
        slope=np.pad(1.0 - listing.frozen[: None if listing.frozen.any() else 1], ((0, 0), (0, 1))),
        outcomes=Records.of(
            Outcome(
                options.name[outcomes.option],
                options.choice[outcomes.option],
                outcomes.to,
                outcomes.reset,
                np.cumsum(count) - count,
                count,
            )
        ),
        draws=np.pad(
            np.stack([name, clock_row[outcomes.to[outcome], name]], 1), ((0, 1), (0, 0))
        ).astype(np.int32),
        origin=origin,
        chance=np.where(
            turns < sizes[:, None],
            listing.first_chance[:-1, None] + turns,
            listing.first_chance[-1],
        ),
        first_draws=clock_row,
        second_starts=np.zeros(1, int) if one_start else structure.closed_classes[0],
        counted=None if listing.counted is None else 1.0 * listing.counted,
        decisions=policy and policy._replace(option=np.append(options.first, NONE)[policy.option]),
    )
    features = Features(
        families=families,
        names=names,
        ages=ages,
        monitors=listing.monitors,
        most_draws=int(count.max()),
        numbers=8 * len(table.family)
        + 3 * layout.chance.size
        + 3 * len(listing.levels)
        + min(clock_row.size, _SMALL_CHAIN),
        levels=bool(waits.any()),
        freezes=bool(listing.frozen.any()) or listing.slotted,
        slotted=listing.slotted,
        is_chain=families == (Exponential,)
        and not (waits.any() or policy)
        and clock_row.size <= _SMALL_CHAIN,
    )
    return features, layout
