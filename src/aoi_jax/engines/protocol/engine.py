"""The protocol engine as the planner sees it."""

import dataclasses
import functools

import numpy as np

from aoi_jax._jax.tracing import Array, Host, add_at, divide, is_traced, xp
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.engine import Engine, Fault, Settling, TimeScales
from aoi_jax.engines.episodes import Episodes
from aoi_jax.engines.protocol import layout
from aoi_jax.engines.protocol.episodes import Ways
from aoi_jax.engines.protocol.kernel import ProtocolKernel
from aoi_jax.engines.queues import Loads
from aoi_jax.engines.totals import COUNTED, DROPS, Wanted
from aoi_jax.status import Status
from aoi_jax.systems.distributions import Distribution, Exponential
from aoi_jax.systems.protocols.listing import NONE
from aoi_jax.systems.protocols.structure import PAUSED, Structure
from aoi_jax.systems.system import System

_MISSED = 3  # times: a run that should meet an event so often meets it not at all, one time in 20


@dataclasses.dataclass(frozen=True)
class Machine(Engine):
    """A protocol without its numbers."""

    distributions: tuple[Distribution, ...]  # of the clocks that run
    structure: Structure
    is_coupled: bool = False

    settling = Settling(crossings=4)

    @property
    def tallies(self) -> tuple[str, ...]:
        return (DROPS,) if self.structure.listing.counted is None else (DROPS, COUNTED)

    @property
    def slotted(self) -> bool:
        return self.structure.listing.slotted

    @property
    def drawn_shapes(self) -> tuple[Distribution, ...]:
        return layout.drawn_shapes(self.structure, self.distributions)

    @property
    def entries(self) -> Host:
        return np.arange(self.structure.listing.monitors)

    @property
    def fault(self) -> Fault:
        return Fault(
            Status.STUCK,
            "the protocol is on a cycle of events that takes no time. Follow it with sample_paths, "
            "and give one of those events a finite rate.",
        )

    @property
    def shared(self) -> layout.Layout:
        return _laid_out(self.structure, self.distributions)[1]

    def kernel(self, wanted: Wanted) -> ProtocolKernel:
        features = _laid_out(self.structure, self.distributions)[0]
        return ProtocolKernel(wanted=wanted, features=features, coupled=self.is_coupled)

    def coupled(self) -> "Machine":
        return dataclasses.replace(self, is_coupled=True)

    def controls(self, sums: Array, detail: int) -> Array:
        """The sums go by the name of an event. Where there are many, neighbours are added."""
        names = len(self.structure.listing.names)
        count = min(names, 2 * detail)
        summed = add_at(count, np.arange(names) * count // names, xp.moveaxis(sums, 1, 0))
        own = xp.moveaxis(summed, 0, 1).reshape(len(sums), 1, -1, sums.shape[-1])
        return xp.broadcast_to(own, (len(own), len(self.entries), *own.shape[2:]))

    def pace(self, rates: Array) -> Array:
        """The median rate stands in for that of updates, which only a run can tell."""
        return xp.sort(rates, axis=1)[:, (len(self.distributions) - 1) // 2]

    @functools.cached_property
    def clocks(self) -> ClockSet:
        running = np.ones(len(self.distributions), bool)
        listing = self.structure.listing
        has_deadlines = bool(listing.levels) or listing.decisions is not None
        return ClockSet(
            self.distributions, running, self._needed_to_stall(), self._scorable(), has_deadlines
        )

    def _scorable(self) -> Host:
        """Only exponential work. Any other may be used up at several rates in turn."""
        listing = self.structure.listing
        mixed = np.array([*(shape != Exponential() for _, shape in listing.clocks), False])
        general = np.isin(listing.options.name, listing.options.name[mixed[listing.options.clock]])
        timers = self.shared.timer[listing.options.state, listing.options.name][general]
        exponential = np.array([shape == Exponential() for shape in self.distributions])
        return np.asarray(exponential & ~np.isin(np.arange(len(exponential)), timers))

    @functools.cached_property
    def _cuts(self) -> Host:
        """(outcomes, names): whether an outcome that can happen cuts another clock short."""
        listing = self.structure.listing
        tables = self.shared
        options = listing.options
        outcomes = listing.outcomes
        cuts = (tables.first_draws == NONE)[outcomes.to]
        cuts[
            np.repeat(np.arange(len(cuts)), tables.outcomes.columns.draws), tables.draws[:-1, 0]
        ] = True
        cuts[np.arange(len(cuts)), options.name[outcomes.option]] = False
        return np.asarray(cuts & (self.structure.speed[outcomes.option] != PAUSED)[:, None])

    def _needed_to_stall(self) -> Host:
        """A clock can stall a monitor, unless each state that lists it can cut it short."""
        listing = self.structure.listing
        timer = self.shared.timer
        can_cut = np.zeros(timer.shape, bool)
        np.logical_or.at(can_cut, listing.options.state[listing.outcomes.option], self._cuts)
        return np.where(np.isin(np.arange(len(self.distributions)), timer[~can_cut]), 1, np.inf)

    def cut_offs(self, numbers: Numbers) -> Array:
        """The mean time of the quickest event that cuts it, in the state where that is longest."""
        listing = self.structure.listing
        timer = np.asarray(self.shared.timer, int)
        state = listing.options.state[listing.outcomes.option]
        cutter = timer[state, listing.options.name[listing.outcomes.option]]
        found = []
        for means, levels in zip(*self._times(numbers), strict=True):
            times = np.concatenate([means, [np.inf, 0], levels])
            soonest = np.full(timer.shape, np.inf)
            np.minimum.at(soonest, state, np.where(self._cuts, times[cutter, None], np.inf))
            longest = np.zeros(len(times))
            np.maximum.at(longest, timer, soonest)
            found.append(np.nan_to_num(longest[: len(means)], posinf=0) / means)
        return np.array(found)

    def _times(self, numbers: Numbers) -> tuple[Array, Array]:
        """The clocks' mean times and the levels, in the engine's unit."""
        return self.means(numbers.rates), numbers.levels * self.pace(numbers.rates)[:, None]

    @functools.cached_property
    def _ways(self) -> Ways:
        return Ways(self.structure, self.shared)

    def episodes(self, numbers: Numbers, loads: Loads) -> Episodes:
        """They take a sparse solve on the host, and so are not known of traced numbers.

        Nor has a policy's table a stand-in with exponential clocks.
        """
        if is_traced(numbers) or self.structure.listing.decisions:
            return Episodes.none(len(numbers.rates))
        with np.errstate(all="ignore"):
            rows = map(self._ways.of_row, *self._times(numbers), numbers.chances)
            return Episodes._make(np.nan_to_num(part) for part in zip(*rows, strict=True))

    def passes(self, expected: Array, counts: Array) -> Array:
        """The run's own count of each event is shared among its ways, as the stand-in shares it."""
        if not expected.shape[1]:
            return expected
        names = self._ways.names
        by_name = add_at(counts.shape[1], names, expected.T).T
        met = counts + xp.minimum(by_name, _MISSED)
        return expected * divide(met, by_name)[:, names]

    def way_name(self, system: System, way: int) -> str:
        return f"an outcome of the event {self.structure.listing.names[self._ways.names[way]]!r}"

    def time_scales(self, numbers: Numbers) -> TimeScales:
        """The pilot finds them. The slowest clock or the highest level bounds how long it looks."""
        none = xp.zeros(len(numbers.rates))
        slowest = xp.concatenate(self._times(numbers), 1).max(1)
        if table := self.structure.listing.decisions:
            longest = table.grid.points(table.last.max() + 1)[-1]
            slowest = xp.maximum(slowest, longest * self.pace(numbers.rates))
        return TimeScales(none, none, slowest)


_laid_out = functools.lru_cache(maxsize=4)(layout.lay_out)
