"""A few Poisson sources on one line: planned as any network, and run by the tandem kernel."""

import dataclasses
import functools
from typing import Any

from aoi_jax._jax.tracing import Array, xp
from aoi_jax.engines.base import Kernel, Numbers, PathInputs, Timing
from aoi_jax.engines.events.engine import Events
from aoi_jax.engines.tandem.engine import Tandem
from aoi_jax.engines.totals import Wanted
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.network import Network

MOST_SOURCES = 12  # each is measured apart, so with more the event engine is quicker


def is_shared_line(net: Network) -> bool:
    """Whether a few Poisson sources share one chain of servers, which treat them all alike."""
    return (
        1 < net.source_count == len(net.source_names) <= MOST_SOURCES
        and net.is_chain
        and all(link.rule.is_served and not link.rule.per_source for link in net.graph.links)
        and all(one.arrivals == Exponential() and one.phase == 1 for one in net.graph.sources)
    )


@dataclasses.dataclass(frozen=True)
class SharedLine(Events):
    """Such a network without its numbers."""

    settling = Tandem.settling

    @functools.cached_property
    def _line(self) -> Tandem:
        """The line of all sources together."""
        links = self.net.graph.links
        return Tandem(
            self.net.distributions[self._last_source :],
            tuple(link.discipline for link in links),
            any(link.loss for link in links),
            with_source=True,
            is_coupled=self.is_coupled,
        )

    @property
    def _last_source(self) -> int:
        return self.net.source_count - 1

    def _merged(self, rates: Array) -> Array:
        return xp.concatenate([self.pace(rates)[:, None], rates[:, self.net.source_count :]], 1)

    @property
    def shared(self) -> Any:
        return self._line.shared

    def kernel(self, wanted: Wanted) -> Kernel:
        return dataclasses.replace(self._line.kernel(wanted), sources=self.net.source_count)

    def controls(self, sums: Array, detail: int) -> Array:
        """Each source has those of a line."""
        rows, _, *rest = sums.shape
        by_source = sums.reshape(rows, -1, self.net.source_count, *rest)
        found = [self._line.controls(own, detail) for own in xp.moveaxis(by_source, 2, 0)]
        return xp.stack(found, 2).reshape(rows, len(self.entries), -1, rest[-1])

    def rounding(self, rates: Array) -> Array:
        return self._line.rounding(self._merged(rates))

    def path_inputs(
        self, numbers: Numbers, timing: Timing, seeds: Any, runs: Array, ages: Array | None = None
    ) -> PathInputs:
        """Those of the line, with each source's share as a chance."""
        own = super().path_inputs(numbers, timing, seeds, runs, ages)
        merged = numbers._replace(
            rates=self._merged(numbers.rates), shapes=numbers.shapes[:, self._last_source :]
        )
        inputs = self._line.path_inputs(merged, timing, seeds, runs)
        shares = 1 / own.means[: self.net.source_count]
        return inputs._replace(chances=shares, thresholds=own.thresholds)
