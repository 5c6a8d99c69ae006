"""The tandem engine as the planner sees it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from aoi_jax._jax.tracing import Array, Host, running, xp
from aoi_jax.engines import clocks
from aoi_jax.engines.base import Loads, Numbers, tie_tolerance
from aoi_jax.engines.queueing import QueueingEngine
from aoi_jax.engines.tandem.hops import Form, Shared
from aoi_jax.engines.tandem.kernel import LineKernel
from aoi_jax.engines.totals import Wanted
from aoi_jax.model import checks
from aoi_jax.model.disciplines import DISCIPLINES, Discipline
from aoi_jax.model.distributions import Deterministic
from aoi_jax.model.line import Line, is_lossy

MAX_NODES = 20_000


@dataclasses.dataclass(frozen=True)
class Tandem(QueueingEngine):
    """A line without its numbers."""

    discipline: tuple[str, ...]
    lossy: bool
    with_source: bool  # whether the source's own place is measured too, as in a network
    is_coupled: bool = False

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
        return self.memoryless and not self.lossy and set(self.discipline) == {"preempt"}

    @property
    def entries(self) -> Host:
        """The nodes, and then the source if it is measured."""
        nodes = np.arange(len(self.discipline))
        return np.append(nodes + 1, 0) if self.with_source else nodes

    @functools.cached_property
    def _compiled(self) -> tuple[Form, Shared]:
        families, table = clocks.tabulate(self.clocks)
        names = sorted(set(self.discipline))
        code = np.searchsorted(names, self.discipline).astype(np.int32)
        # Exponential clocks never tie, so float32 is enough, unless small differences matter.
        dtype = np.float32 if self.memoryless and not self.is_coupled else np.float64
        disciplines = tuple(DISCIPLINES[name] for name in names)
        form = Form(families, disciplines, self.lossy, self.ties, self.is_coupled, dtype)
        return form, Shared(table, code)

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

    def controls(self, sites: Array, detail: int) -> Array:
        """A site is the source or a node. A node has the source's, its own, and those between."""
        nodes = sites[:, 1:]
        source = xp.broadcast_to(sites[:, :1, :2], (*nodes.shape[:2], 2, nodes.shape[3]))
        bands = [*[nodes] * (detail - 1), xp.cumsum(nodes, 1)][: nodes.shape[1]]
        earlier = (
            xp.pad(band[:, : band.shape[1] - back], ((0, 0), (back, 0), (0, 0), (0, 0)))
            for back, band in enumerate(bands)
        )
        found = xp.concatenate([source, *earlier], 2)
        own = found[:, :1] * (np.arange(found.shape[2]) < 2)[None, None, :, None]
        return xp.concatenate([found, own], 1) if self.with_source else found

    def pace(self, rates: Array) -> Array:
        """The arrival rate."""
        return rates[:, 0]

    def rounding(self, rates: Array) -> Array:
        """Only a first node that is quick on the scale of the stamps' spacing notices it."""
        spacing = self.kernel(Wanted()).on("gpu").stamp_spacing
        spacing = max(spacing, self.kernel(Wanted()).stamp_spacing)
        grid = xp.minimum(spacing / 4, rates[:, 1] / rates[:, 0] * spacing**2 / 12)
        least = max(
            2 * float(np.finfo(self.form.dtype).eps), 1e-12, self.chance_of_unordered(1e-12)
        )
        return xp.maximum(grid, least)

    def _of_nodes(self, function: Callable[[Discipline], float]) -> Host:
        kinds: tuple[Discipline, ...] = self.form.disciplines
        return np.array([function(kind) for kind in kinds])[self.shared.discipline]

    @functools.cached_property
    def rooms(self) -> Host:
        """The waiting places of each node."""
        return self._of_nodes(lambda kind: float(kind.room))

    @functools.cached_property
    def redundancy(self) -> Host:
        """A long clock stalls the line, unless the next arrival cuts it short."""
        return np.append(1, self._of_nodes(lambda kind: 1 if kind.waits else np.inf))

    @property
    def always_running(self) -> Host:
        """Only the source's clock."""
        return cast(Host, np.arange(len(self.clocks)) == 0)

    @property
    def inflow_variability(self) -> Host:
        """Any drop upstream may leave gaps as uneven as Poisson's."""
        return np.asarray(self.lossy | ~self._only_queues_before) * 1.0

    @property
    def _only_queues_before(self) -> Host:
        return np.logical_and.accumulate(np.append(True, self.rooms[:-1] == np.inf))

    def affected(self, clocks: Host) -> Host:
        """Nothing flows upstream."""
        reached = np.logical_or.accumulate(clocks)
        return np.append(reached[1:], reached[:1]) if self.with_source else reached[1:]

    def upstream(self, entries: Host) -> Host:
        """The source, and the nodes up to the last of the entries."""
        return np.asarray(np.arange(len(self.clocks)) <= ((entries + 1) % len(self.clocks)).max())

    def feeds(self, clocks: Host, servers: Host) -> Host:
        """A node's own clock, and those before it."""
        return np.asarray(clocks[:, None] <= servers[None] + 1)

    def time_scales(self, numbers: Numbers) -> tuple[Array, Array, Array]:
        """As on the paper's line, where the age is a sum of the clocks' times."""
        means = self.means(numbers.rates)
        return means.sum(1), xp.sqrt((means**2).sum(1)), means.max(1)

    def loads(self, numbers: Numbers, throughput: Array, stderr: Array) -> Loads:
        """A node's inflow is known exactly if only queues come before it."""
        nodes = len(self.discipline)

        def inflow(outflow: Array, source: float) -> Array:
            return xp.concatenate(
                [xp.full_like(outflow[:, :1], source), outflow[:, : nodes - 1]], 1
            )

        means, known = self.means(numbers.rates), self._only_queues_before[None]
        margin = 1 + tie_tolerance(numbers.rates, 1)[:, None]
        passed = inflow(xp.cumprod(1 - numbers.loss, axis=1), 1)
        load = xp.where(known, passed, inflow(throughput, 1)) * means[:, 1:]

        # A fixed service time never queues behind fixed clocks that space the updates as widely.
        fixed = self.each(lambda shape: shape == Deterministic())
        leading = running("maximum", means) * np.logical_and.accumulate(fixed)[None]
        spacing = xp.maximum(leading, means * fixed[None])[:, :-1]
        spaced = fixed[None, 1:] & (means[:, 1:] <= spacing * margin)
        return Loads(
            xp.where(load * margin >= 1, xp.maximum(load, 1), load),
            xp.where(known, 0, inflow(stderr, 0)) * means[:, 1:],
            (self.rooms == np.inf)[None] & ~spaced,
        )
