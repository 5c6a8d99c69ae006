"""The tandem engine as the planner sees it."""

import dataclasses
import functools

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import Array, Host, running_sums, xp
from aoi_jax.engines import clocks
from aoi_jax.engines.base import Numbers
from aoi_jax.engines.clock_set import ClockSet
from aoi_jax.engines.engine import Engine, Settling, TimeScales
from aoi_jax.engines.tandem import stages
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.kernel import LineKernel
from aoi_jax.engines.tandem.queues import LineQueues
from aoi_jax.engines.totals import CONTROLS, Wanted
from aoi_jax.systems.disciplines import DISCIPLINES
from aoi_jax.systems.distributions import Deterministic, Distribution
from aoi_jax.systems.line import Line, is_lossy

MAX_NODES = 20_000


@dataclasses.dataclass(frozen=True)
class Tandem(Engine):
    """A line without its numbers."""

    distributions: tuple[Distribution, ...]
    discipline: tuple[str, ...]
    lossy: bool
    with_source: bool  # whether the source's own place is measured too, as in a network
    is_coupled: bool = False

    settling = Settling(crossings=2, one_way=True)
    is_scale_free = True

    @classmethod
    def of(cls, line: Line, *, with_source: bool = False) -> "Tandem":
        """The engine of a line."""
        checks.count("the length of service_rates", line.nodes, 1, MAX_NODES)
        return cls(
            line.distributions,
            line.discipline,
            is_lossy(line),
            with_source,
        )

    @property
    def is_preemptive_line(self) -> bool:
        """Whether this is the paper's line."""
        return self.clocks.memoryless and not self.lossy and set(self.discipline) == {"preempt"}

    @property
    def entries(self) -> Host:
        """The source if it is measured, and then the nodes."""
        return np.arange(self.with_source + len(self.discipline))

    @functools.cached_property
    def _compiled(self) -> tuple[Form, Shared]:
        families, table = clocks.tabulate(self.distributions)
        names = sorted(set(self.discipline))
        code = np.searchsorted(names, self.discipline).astype(np.int32)
        # Exponential clocks never tie, so float32 is enough, unless small differences matter.
        dtype = np.float32 if self.clocks.memoryless and not self.is_coupled else np.float64
        disciplines = tuple(DISCIPLINES[name] for name in names)
        form = Form(families, disciplines, self.lossy, self.clocks.ties, self.is_coupled, dtype)
        return form, Shared(table, code, stages.first_nodes(len(code), len(code)))

    @property
    def form(self) -> Form:
        """What a hop is compiled for."""
        return self._compiled[0]

    @property
    def shared(self) -> Shared:
        """The table of clocks, and each node's discipline."""
        return self._compiled[1]

    def kernel(self, wanted: Wanted) -> LineKernel:
        """The kernel that gives these totals."""
        return LineKernel(self.form, len(self.discipline), wanted, self.with_source)

    def coupled(self) -> "Tandem":
        return dataclasses.replace(self, is_coupled=True)

    def controls(self, sums: Array, detail: int) -> Array:
        """The sums go by clock. A node has the source's, its own, and those between."""
        nodes = sums[:, 1:]
        source = xp.broadcast_to(sums[:, :1], nodes.shape)[:, :, :CONTROLS]
        bands = [*[nodes] * (detail - 1), running_sums(nodes)][: nodes.shape[1]]
        earlier = (
            xp.pad(band[:, : band.shape[1] - back], ((0, 0), (back, 0), (0, 0), (0, 0)))
            for back, band in enumerate(bands)
        )
        found = xp.concatenate([source, *earlier], 2)
        own = found[:, :1] * (np.arange(found.shape[2]) < CONTROLS)[None, None, :, None]
        return xp.concatenate([own, found], 1) if self.with_source else found

    def pace(self, rates: Array) -> Array:
        """The arrival rate."""
        return rates[:, 0]

    def rounding(self, rates: Array) -> Array:
        """Only a first node that is quick on the scale of the stamps' spacing notices it."""
        spacing = self.kernel(Wanted()).on("gpu").stamp_spacing
        spacing = max(spacing, self.kernel(Wanted()).stamp_spacing)
        grid = xp.minimum(spacing / 4, rates[:, 1] / rates[:, 0] * spacing**2 / 12)
        least = max(
            2 * float(np.finfo(self.form.dtype).eps), 1e-12, self.clocks.chance_of_unordered(1e-12)
        )
        return xp.maximum(grid, least)

    @functools.cached_property
    def clocks(self) -> ClockSet:
        """A long clock stalls the line, unless the next arrival cuts it short."""
        waits = np.array([DISCIPLINES[name].waits for name in self.discipline])
        every = np.ones(len(self.distributions), bool)
        return ClockSet(self.distributions, every, np.append(1, np.where(waits, 1, np.inf)), every)

    @functools.cached_property
    def queues(self) -> LineQueues:
        places = np.array([DISCIPLINES[name].room for name in self.discipline], float)
        return LineQueues.of(places, self.lossy, self.clocks.are(Deterministic()))

    def affected(self, clocks: Host) -> Host:
        """Nothing flows upstream."""
        return np.logical_or.accumulate(clocks)[-len(self.entries) :]

    def upstream(self, entries: Host) -> Host:
        """The source, and the nodes up to the last of the entries."""
        return np.asarray(np.arange(len(self.clocks)) <= entries.max() + (not self.with_source))

    def time_scales(self, numbers: Numbers) -> TimeScales:
        """As on the paper's line, where the age is a sum of the clocks' times."""
        means = self.means(numbers.rates)
        return TimeScales(means.sum(1), xp.sqrt((means**2).sum(1)), means.max(1))
