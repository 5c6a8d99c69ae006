"""Raises the caps on the ages, and in continuous time refines the grid, until the cost settles."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies import iteration
from aoi_jax.design.policies.iteration import Guess, Mixture
from aoi_jax.design.policies.lattice import Lattice
from aoi_jax.design.policies.process import Problem, Process
from aoi_jax.engines.runner import Progress
from aoi_jax.systems.protocols.decisions import Grid

MAX_CELLS = 4_000_000
_FIRST_CAP = 16  # slots
_FIRST_POINTS = 16  # in the core of a grid in continuous time
_LEAST_POINTS = 64  # that a final one has
_CHEAP_CELLS = 3000  # a smaller lattice is refined in any case, for its thresholds
_CORE = 3  # mean ages
_CAPS_SHARE = 0.1  # of the tolerance: what the ages past their caps may cost
_DECAYS = np.arange(0.125, 120, 0.25)  # past a cap, at which a penalty is read
_PATIENCE = 200  # times the longest time in the rules: a cost that still grows then has no end
_MOST_RESCALINGS = 24
_NO_FINITE_COST = (
    "there is no finite cost: whatever the policy, it grows without end as longer ages are allowed "
    "for. Use a gentler penalty or a lighter tail, or let a choice lower every monitor's age."
)


class Found(NamedTuple):
    """The best policy on one lattice."""

    lattice: Lattice
    process: Process
    mixture: Mixture
    flows: Host  # how often each row is taken per unit time
    cost: float
    error: float = math.inf

    @property
    def time(self) -> Host:
        """(cells,): the share of it in each."""
        return np.asarray(
            (self.flows * self.process.duration).reshape(-1, self.lattice.cells).sum(0)
        )

    @property
    def rates(self) -> Host:
        """(names,): of each event."""
        return np.asarray(self.flows @ self.process.events)


@dataclasses.dataclass
class Search:
    """One problem, with the price of each event, and each event's share of each budget."""

    problem: Problem
    prices: Host  # (names,)
    budgets: Host  # (names, budgets)
    rtol: float
    progress: Progress | None = None

    def in_slots(self, caps: Host | None = None) -> Found:
        """The best policy of a slotted protocol. ``caps`` is a first guess."""
        protocol = self.problem.protocol
        if caps is None:
            caps = np.full(
                len(protocol.listing.ages), _FIRST_CAP + np.max(protocol.levels, initial=0)
            )
        lattice = _required(Lattice(self.problem.same, Grid(1.0, 1e300), np.ceil(caps)))
        self._require_fixed_share(lattice, 1e-7)
        return self._capped(lattice, None)

    def in_time(self) -> Found:
        """The same in continuous time. The error falls with the square of the step."""
        found = self._scaled()
        history = [found.cost]
        while True:
            grid = found.lattice.grid
            finer = dataclasses.replace(found.lattice, grid=grid._replace(step=grid.step / 2))
            if finer.cells > MAX_CELLS:
                return found
            found = self._capped(finer, found)
            history.append(found.cost)
            *_, earlier, last = np.abs(np.append(0, np.diff(history)))
            error = found.error + max(last, earlier / 4)
            found = found._replace(error=error)
            fine = grid.core / finer.grid.step >= _LEAST_POINTS and finer.cells > _CHEAP_CELLS
            if fine and error <= self.rtol * abs(found.cost):
                return found
            self._report(0.5 + 0.5 * min(self.rtol * abs(found.cost) / error, 1) ** 0.25)

    def _scaled(self) -> Found:
        """On a coarse grid whose core suits the ages that the best policy has."""
        protocol = self.problem.protocol
        core = _CORE * float(np.median(self._times() or [1.0]))
        for _ in range(_MOST_RESCALINGS):
            caps = np.full(len(protocol.listing.ages), 2 * core)
            lattice = Lattice(self.problem.same, Grid(core / _FIRST_POINTS, core), caps)
            _required(dataclasses.replace(lattice, grid=Grid(core / _LEAST_POINTS, core)))
            found = self._capped(lattice, None)
            wanted = _CORE * self._typical_age(found)
            if not wanted or 2 / 3 < wanted / core < 3 / 2:
                self._require_fixed_share(lattice, 2e-3)
                return found
            core = wanted
        raise ValueError(
            "there is no least cost: choices take no time, and the more often they are made, the "
            "lower it is. Give them a budget or a price."
        )

    def _typical_age(self, found: Found) -> float:
        """The largest mean age of a monitor, while that is above 0."""
        lattice = found.lattice
        monitors = self.problem.protocol.listing.monitors
        sums = np.zeros((monitors, 2))
        all_time = found.time
        for state in range(len(lattice.same)):
            time = lattice.of_state(all_time, state)
            for monitor, ages in enumerate(lattice.ages(state)[:monitors]):
                if ages.any():
                    sums[monitor] += (time * (ages + lattice.grid.step / 2)).sum(), time.sum()
        return float((sums[:, 0] / np.maximum(sums[:, 1], 1e-300)).max())

    def _times(self) -> list[float]:
        """Those that the rules and the budgets name."""
        protocol = self.problem.protocol
        rates = protocol.clock_rates
        times = [*(1 / rates[rates > 0]), *protocol.levels, *self.budgets.max(0, initial=0)]
        return [float(time) for time in times if time > 0]

    def _capped(self, lattice: Lattice, before: Found | None) -> Found:
        """Raise each cap until the ages past it cost next to nothing."""
        protocol = self.problem.protocol
        chances = np.asarray(protocol.chances)
        slowest = max([*self._times(), self.prices.max(), lattice.grid.step])
        patience = _PATIENCE * slowest / chances[chances > 0].min() * len(lattice.same) ** 0.5
        history = []
        for turn in itertools.count(1):
            found = self._solved(lattice, before)
            beyond, decay = self._beyond(found)
            found = found._replace(error=2 * beyond.sum() + iteration.SPAN * abs(found.cost))
            allowed = _CAPS_SHARE * self.rtol * abs(found.cost) + 1e-300
            if beyond.sum() <= allowed:
                return found
            history.append(found.cost)
            growth = np.diff(history[-4:])
            grows = (
                len(growth) == 3 and growth[0] > allowed and (growth[1:] > 0.95 * growth[:-1]).all()
            )
            with np.errstate(all="ignore"):
                more = decay * np.log(4 * len(beyond) * beyond / allowed)
            more = np.clip(np.nan_to_num(more, nan=np.inf), lattice.caps / 8, lattice.caps)
            caps = lattice.caps + np.ceil(more / lattice.grid.step) * lattice.grid.step * (
                beyond > allowed / len(beyond)
            )
            lattice = dataclasses.replace(lattice, caps=caps)
            if grows and (caps.max() > patience or lattice.cells > MAX_CELLS):
                raise ValueError(_NO_FINITE_COST)
            if lattice.cells > MAX_CELLS or caps.max() > 1e9 * patience:
                return found
            before = found
            self._report(0.5 * turn / (turn + 2))
        raise AssertionError

    def _solved(self, lattice: Lattice, before: Found | None) -> Found:
        with np.errstate(over="ignore", invalid="ignore"):
            process = self.problem.process(lattice)
        if not (np.abs(process.area[: lattice.cells]) < 1e250).all():
            raise ValueError(_NO_FINITE_COST + " The penalty must also be a number at every age.")
        guess = Guess.of(lattice.cells)
        prices = np.zeros(self.budgets.shape[1])
        if before:
            best = before.mixture.policies[0]
            cells = lattice.cells_in(before.lattice)
            guess = Guess(best.actions[cells], best.values[cells])
            prices = before.mixture.prices
        costs = (
            process.area / self._counted_share(process, guess.actions)
            + process.events @ self.prices
        )
        mixture = iteration.within_budgets(
            process, costs, process.events @ self.budgets, guess, prices
        )
        flows = mixture.flows(len(costs))
        return Found(lattice, process, mixture, flows, float(flows @ np.where(flows > 0, costs, 0)))

    def _counted_share(self, process: Process, actions: Host) -> float:
        if self.problem.protocol.listing.counted is None:
            return 1.0
        chain = iteration.Chain(process, actions)
        return float(chain.visits @ process.counted[chain.rows])

    def _require_fixed_share(self, lattice: Lattice, tolerance: float) -> None:
        if self.problem.protocol.listing.counted is None:
            return
        process = self.problem.process(lattice)
        shares = []
        for sign in (1, -1):
            costs = np.where(process.area < np.inf, sign * process.counted, np.inf)
            best = iteration.best_policy(process, costs, Guess.of(lattice.cells))
            shares.append(self._counted_share(process, best.actions))
        if shares[1] - shares[0] > tolerance * shares[1]:
            raise ValueError(
                f"the choices can move the share of the time that counts from {shares[0]:.3g} to "
                f"{shares[1]:.3g}, so a policy could hide its old ages. Let counted depend only on "
                "a part of the state that no choice changes."
            )

    def _beyond(self, found: Found) -> tuple[Host, Host]:
        """(ages,): what each would add to the cost past its cap, and how slowly its tail falls.

        In each state, the tail goes on falling as it does at the cap.
        """
        lattice = found.lattice
        listing = self.problem.protocol.listing
        added = np.zeros(len(listing.ages))
        weighted_decay = np.zeros(len(listing.ages))
        all_time = found.time
        counted = found.flows @ found.process.counted
        for state, axes in enumerate(lattice.axes):
            time = lattice.of_state(all_time, state)
            for axis, age in enumerate(axes):
                near, at_cap = (time.take(point, axis).sum() for point in (-2, -1))
                if not at_cap:
                    continue
                low, cap = lattice.points[lattice.sizes[age] - 2 : lattice.sizes[age]]
                decay = (cap - low) / max(np.log1p(near / at_cap), 1e-3 * (cap - low) / cap)
                monitors = np.flatnonzero(lattice.same[state, : listing.monitors] == age)
                later = np.append(cap, cap + decay * _DECAYS)
                later = np.ceil(later) if listing.slotted else later
                with np.errstate(all="ignore"):
                    for monitor in monitors.tolist() if monitors.size else range(listing.monitors):
                        costs = self.problem.penalty(monitor, later)
                        rise = np.abs(costs[1:] - costs[0]) @ np.exp(-_DECAYS) / 4
                        part = (rise if rise < np.inf else np.inf) * at_cap / counted
                        added[age] += part
                        weighted_decay[age] += part * decay
        return added, np.divide(
            weighted_decay, added, out=np.ones(len(added)), where=(added > 0) & (added < np.inf)
        )

    def _report(self, done: float) -> None:
        if self.progress:
            self.progress(done)


def _required(lattice: Lattice) -> Lattice:
    if lattice.cells > MAX_CELLS:
        raise ValueError(
            f"the problem needs at least 1e{math.log10(lattice.cells):.0f} cells, past the size "
            f"limit of {MAX_CELLS:,}: it has {len(lattice.same):,} states, with up to "
            f"{max(map(len, lattice.axes))} ages that matter in one. Use fewer, or exponential "
            "clocks, which need no age of their own."
        )
    return lattice
