"""From the solution on a lattice to a table that a simulation can follow, and to thresholds."""

import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies.process import Problem
from aoi_jax.design.policies.search import Found
from aoi_jax.systems.protocols.decisions import Decisions
from aoi_jax.systems.protocols.listing import NONE, NOTHING

_NEGLIGIBLE = 1e-7  # of a state's visits: cells that are met less often do not spoil a threshold


class Threshold(NamedTuple):
    """A choice is taken from a value of one age on."""

    state: int
    option: int
    age: int
    value: float


def branches(found: Found) -> tuple[Host, Host]:
    """The two likeliest actions (2, cells), and the chance of the second."""
    usual = found.mixture.policies[0].actions
    if len(found.mixture.policies) == 1:
        return np.stack([usual, usual]), np.zeros(len(usual))
    flows = found.flows.reshape(-1, len(usual))
    actions = np.argsort(-flows, 0, kind="stable")[:2]
    first, second = np.take_along_axis(flows, actions, 0)
    actions = np.where(first > 0, np.where(second > 0, actions, actions[0]), usual)
    return actions, second / np.maximum(first + second, 1e-300)


def decisions(problem: Problem, found: Found) -> Decisions:
    """The policy as the simulator takes it."""
    lattice = found.lattice
    listing = problem.protocol.listing
    actions, chance = branches(found)
    option = np.empty(actions.shape, np.int32)
    wait = np.zeros(actions.shape)
    for state, choices in enumerate(problem.choices):
        own = slice(*lattice.first[state : state + 2])
        option[:, own] = np.array([NONE, *choices])[actions[:, own]]
        if choices and not listing.slotted:
            _look_ahead(problem, found, state, option[:, own], wait[:, own], chance[own] > 0)
    ends = (lattice.sizes - 1, lattice.first[:-1], lattice.strides)
    return Decisions(lattice.grid, *ends, option, wait, chance)


def _look_ahead(
    problem: Problem, found: Found, state: int, option: Host, wait: Host, draws_lots: Host
) -> None:
    """Give each waiting cell of a state the choice that its ages are bound for, and the time.

    Where the ages leave the even part of the grid, or a lot is due, the policy only looks again.
    """
    lattice = found.lattice
    listing = problem.protocol.listing
    options = listing.options_of(state)
    (nothing,) = (one for one in options if listing.names[listing.options.name[one]] == NOTHING)
    growing = [age for age in lattice.axes[state] if not listing.frozen[state, age]]
    if not growing:
        return
    shape = lattice.shape(state)
    spacings = lattice.ages(state, np.diff(lattice.points))
    points = lattice.ages(state, np.arange(len(lattice.points)))
    steps = np.stack([np.broadcast_to(spacings[age], shape).ravel() for age in growing])
    at_cap = [
        np.broadcast_to(points[age] == lattice.sizes[age] - 1, shape).ravel() for age in growing
    ]
    step = steps.min(0)
    in_step = (steps.max(0) <= step * (1 + 1e-9)) & ~np.any(at_cap, 0)
    cells = np.arange(len(step))
    following = np.where(in_step, cells + lattice.strides[state, growing].sum(), cells)

    # A walk along the diagonal, whose stride doubles at each turn.
    goes_on = (option[0] == NONE) & in_step & ~draws_lots
    end = np.where(goes_on, following, cells)
    time = step * goes_on
    for _ in range(max(shape).bit_length()):
        time = time + time[end]
        end = end[end]
    bound_for = np.where((option[0] == NONE) | draws_lots, nothing, option[0])[end]
    waits = option == NONE
    wait[...] = waits * (step + in_step * time[following])
    option[...] = np.where(waits, np.where(in_step, bound_for[following], nothing), option)


def thresholds(problem: Problem, found: Found) -> list[Threshold]:
    """Of each choice that is taken over one range of an age, above which the policy never waits."""
    lattice = found.lattice
    listing = problem.protocol.listing
    all_actions = branches(found)[0][0]
    all_visits = found.flows.reshape(-1, lattice.cells).sum(0)
    result = []
    for state, choices in enumerate(problem.choices):
        actions = lattice.of_state(all_actions, state)
        visits = lattice.of_state(all_visits, state)
        ages = [np.broadcast_to(one, actions.shape) for one in lattice.ages(state)]
        seen = visits > _NEGLIGIBLE * visits.sum()
        if actions.ndim == 1:  # all ages count up to the last that is met, or to half the cap
            (age,) = lattice.axes[state]
            last = max(np.max(ages[age], where=seen, initial=0), ages[age][-1] / 2)
            seen = (ages[age] <= last) & (
                ages[age] >= listing.slotted * ~listing.frozen[state, age]
            )
        for action, option in enumerate(choices, 1):
            taken = seen & (actions == action)
            for age in dict.fromkeys([0, *lattice.axes[state]]):
                low = np.min(ages[age], where=taken, initial=math.inf)
                high = np.max(ages[age], where=taken, initial=-math.inf)
                spoils = (ages[age] >= low) & ~taken & ((ages[age] <= high) | (actions == 0))
                if seen.any() and not (seen & spoils).any():
                    if actions.ndim == 1 and not listing.slotted and 0 < low < math.inf:
                        low = _between_points(found, state, action, int(taken.argmax()))
                    result.append(Threshold(state, option, age, float(low)))
                    break
    return result


def _between_points(found: Found, state: int, action: int, point: int) -> float:
    """The gain from one more step of waiting changes sign half a step before the threshold."""
    lattice = found.lattice
    gains = found.mixture.policies[0].gains[:, lattice.first[state] + point + np.array([-1, 0])]
    steps = np.diff(lattice.points[point - 1 : point + 2])
    before, after = (gains[0] - gains[action]) / steps
    if len(found.mixture.policies) > 1 or not before < 0 <= after:
        return float(lattice.points[point])
    middles = lattice.points[point - 1 : point + 1] + steps / 2
    return float(np.interp(0, [before, after], middles))
