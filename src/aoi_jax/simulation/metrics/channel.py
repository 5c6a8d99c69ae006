"""The metrics that only a slotted channel has."""

import numpy as np

from aoi_jax._jax.tracing import Array, Host, xp
from aoi_jax.engines.totals import ATTEMPTS, COST, Wanted
from aoi_jax.simulation.metrics import far_end
from aoi_jax.simulation.metrics.base import Doubt, Evidence, Metric, Terms, one_total
from aoi_jax.simulation.statistics.pooling import Pooled
from aoi_jax.systems.channels.channel import penalties_at, require_mean
from aoi_jax.systems.channels.scheduled import Scheduled


class Attempts(Metric):
    """A source's transmissions per slot, whether or not they got through."""

    name = "attempts"
    heading = "attempts"
    dimension = -1
    stall_power = None

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        return one_total(flows, wanted.row(ATTEMPTS))


class Cost(Metric):
    """The mean over the sources of weight times age, or times the channel's penalty of it."""

    name = "cost"
    heading = "cost"
    dimension = 0
    per_entry = False

    def linearised(self, flows: Array, wanted: Wanted) -> tuple[Array, Terms]:
        """Each source's own part. ``changes`` and ``of_path`` average the parts."""
        return one_total(flows, wanted.row(COST))

    def changes(self, flows: Array, moves: Array, wanted: Wanted) -> Array:
        return _mean_of_sources(super().changes(flows, moves, wanted))

    def of_path(self, flows: Pooled, wanted: Wanted) -> Pooled:
        found = super().of_path(flows, wanted)
        return found._replace(mean=_mean_of_sources(found.mean))

    def doubts(self, seen: Evidence) -> list[Doubt]:
        """A penalty that outgrows the tail of an age has no mean, or no variance."""
        system = seen.system
        assert isinstance(system, Scheduled)
        if system.channel.penalty is None:
            return []
        if not require_mean(
            system.channel, system.chance_of_no_news(seen.means["throughput"])
        ).any():
            channel = system.channel

            def part(ages: Host, source: int) -> Host:
                own = penalties_at(channel, np.ceil(ages))[:, source]
                return own * float(channel.weights[source]) / channel.sources

            return far_end.doubts(seen, self.name, part, summed=True)
        message = (
            "the penalty grows so fast that the cost has no error bar, which is given as inf. Use "
            "a gentler penalty, or cap it with jnp.minimum."
        )
        return [Doubt(message, np.inf)]


def _mean_of_sources(values: Array) -> Array:
    """It stands at every entry, so that it has the shape of any other metric."""
    return xp.broadcast_to(values.mean(1, keepdims=True), values.shape)
