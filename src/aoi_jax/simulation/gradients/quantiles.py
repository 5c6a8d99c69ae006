"""The derivative of a quantile: that of the tail there, over the density of the age."""

import dataclasses
from collections.abc import Callable

import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, xp
from aoi_jax.simulation.batch import Batch, Estimates

_WIDTH = 0.01  # of the quantile, on each side, over which the density is read
_AROUND = np.array([1 - _WIDTH, 1, 1, 1 + _WIDTH])  # as many thresholds as a quantile's search has


def as_tails(batch: Batch, values: Estimates) -> tuple[Batch, Callable[..., dict[str, Array]]]:
    """A batch that measures the tails at the quantiles in ``values``, and a function that takes
    small moves of its metrics (entries, ..., ·) to the same with those of the quantiles.
    """
    if batch.engine.slotted:
        raise ValueError(
            "a quantile of whole ages moves in steps, so it has no derivative, and no difference "
            "that common random numbers could sharpen. Use thresholds instead."
        )
    given = batch.numbers.thresholds.shape[1]
    paths = batch.options.paths
    found = xp.nan_to_num(values.means["quantile"], nan=1.0)
    ages = (found * batch.engine.pace(batch.numbers.rates))[..., None] * _AROUND[None, None, None]
    batch = dataclasses.replace(batch, ages=ages.reshape(*found.shape[:2], -1))
    tails = batch.pooled(batch.totals(None, range(paths)), paths)["violation"].mean[0, :, given:]
    spans = divide(
        2 * _WIDTH * found[0], tails[:, :: len(_AROUND)] - tails[:, 3 :: len(_AROUND)], np.nan
    )

    def convert(moves: dict[str, Array], entries: Host | slice = slice(None)) -> dict[str, Array]:
        tails = moves["violation"]
        quantile = tails[:, given + 1 :: len(_AROUND)] * spans[entries, :, None]
        return moves | {"violation": tails[:, :given], "quantile": quantile}

    return batch, convert
