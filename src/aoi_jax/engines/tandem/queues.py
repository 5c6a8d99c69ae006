"""The loads of a line's nodes."""

import dataclasses

import numpy as np

from aoi_jax._jax.tracing import Array, Host, running, xp
from aoi_jax.engines.base import Numbers, tie_tolerance
from aoi_jax.engines.queues import Loads, Queues


@dataclasses.dataclass(frozen=True, eq=False)
class LineQueues(Queues):
    """The nodes of a line."""

    fixed: Host  # (clocks,): which are deterministic

    @classmethod
    def of(cls, waiting_places: Host, lossy: bool, fixed: Host) -> "LineQueues":
        """Any drop upstream may leave gaps as uneven as Poisson's."""
        return cls(1, waiting_places, 1.0 * (lossy | ~_only_queues_before(waiting_places)), fixed)

    def feeds(self, clocks: Host, servers: Host) -> Host:
        """A node's own clock, and those before it."""
        return np.asarray(clocks[:, None] <= servers[None] + 1)

    def loads(self, numbers: Numbers, means: Array, throughput: Array, stderr: Array) -> Loads:
        """A node's inflow is known exactly if only queues come before it."""
        nodes = len(self.waiting_places)

        def inflow(outflow: Array, source: float) -> Array:
            return xp.concatenate([xp.full_like(outflow[:, :1], source), outflow[:, -nodes:-1]], 1)

        known = _only_queues_before(self.waiting_places)[None]
        margin = 1 + tie_tolerance(numbers.rates, 1)[:, None]
        passed = inflow(xp.cumprod(1 - numbers.loss, axis=1), 1)
        load = xp.where(known, passed, inflow(throughput, 1)) * means[:, 1:]

        # A fixed service time never queues behind fixed clocks that space the updates as widely.
        fixed = self.fixed
        leading = running("maximum", means) * np.logical_and.accumulate(fixed)[None]
        spacing = xp.maximum(leading, means * fixed[None])[:, :-1]
        spaced = fixed[None, 1:] & (means[:, 1:] <= spacing * margin)
        return Loads(
            xp.where(load * margin >= 1, xp.maximum(load, 1), load),
            xp.where(known, 0, inflow(stderr, 0)) * means[:, 1:],
            self.unbounded[None] & ~spaced,
        )


def _only_queues_before(waiting_places: Host) -> Host:
    return np.logical_and.accumulate(np.append(True, waiting_places[:-1] == np.inf))
