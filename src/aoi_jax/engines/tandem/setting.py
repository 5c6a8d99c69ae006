"""What the tandem kernel works out from its inputs, once for each block of paths."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax.engines.base import PathInputs
from aoi_jax.engines.tandem import hops
from aoi_jax.engines.totals import Wanted


class Setting(NamedTuple):
    """The numbers of each path, as its tiles read them. Every last axis is the path."""

    means: Array  # (1 + nodes, paths)
    loss: Array  # (nodes, paths)
    shares: Array  # (sources, paths), float64: of the updates
    thresholds: Array  # (1 + nodes, sources, thresholds, paths)
    unit: Array
    tolerance: Array
    seeds: Array  # (1 + nodes, paths)
    lags: Array  # likewise: how much later than the source's each one's window is
    lead: Array  # as in ``PathInputs``
    edges: Array  # (1 + stretches, paths), float64: of the stretches of time to sum over

    @classmethod
    def of(cls, inputs: PathInputs, wanted: Wanted, sources: int, dtype: Any) -> "Setting":
        """For times of the type ``dtype``."""
        edges = inputs.edges(wanted.windows or 1)
        if wanted.scores:  # the warm-up is a stretch too
            edges = jnp.pad(edges, ((1, 0), (0, 0)))
        # A draw acts on a later node about that node's mean time later. If the node's window is as
        # much later, the controls explain all of it but its two ends.
        lags = jnp.cumsum(jnp.asarray(inputs.means).at[0].set(0), 0) * wanted.controls
        chances = jnp.asarray(inputs.chances) if sources > 1 else jnp.ones((1, len(inputs.seed)))
        places = len(inputs.means)
        entries, *each = inputs.thresholds.shape
        thresholds = jnp.pad(inputs.thresholds, ((places * sources - entries, 0), (0, 0), (0, 0)))
        return cls(
            means=jnp.asarray(inputs.means, dtype),
            loss=jnp.asarray(inputs.loss, dtype),
            shares=chances / chances.sum(0)[None],
            thresholds=thresholds.reshape(places, sources, *each).astype(dtype),
            unit=jnp.asarray(inputs.unit, dtype),
            tolerance=jnp.asarray(inputs.tolerance),
            seeds=hops.stream_seeds(inputs.seed, places - 1),
            lags=lags.astype(dtype),
            lead=jnp.asarray(inputs.lead, dtype),
            edges=edges,
        )
