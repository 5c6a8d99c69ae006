"""Several Poisson sources that share a line.

Together they are one Poisson source, each of whose updates belongs to one of them at random. No
node looks at that, so the line runs as it is. Only the measuring goes source by source.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import scans
from aoi_jax._jax.records import choose
from aoi_jax._jax.tracing import row
from aoi_jax.engines.tandem.stream import Update


class View(NamedTuple):
    """One source at one point of the line."""

    source: Array  # its number
    share: Array  # (paths,): of all updates
    known: Update  # its latest update to get there: a stream, or one cell of it

    def at(self, cell: Array) -> "View":
        """Before a cell."""
        return self._replace(known=row(self.known, cell))

    def owns(self, update: Update) -> Array:
        """1 if an update is this source's, and else 0."""
        return jnp.asarray(update.source == self.source, update.stamp.dtype)


def picked(shares: Array, uniform: Array, dtype: Any) -> Array:
    """The source of each update, from a random number (cells, paths) for each."""
    source = jnp.zeros(uniform.shape, dtype)
    for share in shares[:-1]:
        uniform = uniform - share[None]
        source += uniform >= 0
    return source


def only_of(source: Array, known: Update, stream: Update, wide: bool) -> Update:
    """The stream without the updates of other sources. It starts from the one that is ``known``."""
    cells = len(stream.stamp) - 1

    def kept(cell: Array) -> tuple[Update, Array]:
        update = row(stream, cell + 1)
        return update._replace(source=None), (update.source == source) | update.is_end

    def keep(known: Update, cell: Array) -> Update:
        update, is_own = kept(cell)
        return choose(is_own, update, known)

    if wide:
        return scans.filled(known, *scans.of_all_cells(kept, cells))
    return scans.states(keep, known, cells, in_place=True)
