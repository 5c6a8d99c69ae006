"""The form for accelerators: the same work on many short paths.

A step launches about as many kernels for any number of paths. So each path's window is cut into
pieces, and each piece runs as a path of its own, with its own warm-up.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from aoi_jax._jax import random
from aoi_jax._jax.tracing import tree_map
from aoi_jax.engines.base import Kernel


class PiecesBlock(NamedTuple):
    """A block of paths."""

    progress: Array
    sums: Any
    pieces: Any  # their own state, with the axes (..., pieces, paths)


@dataclasses.dataclass(frozen=True)
class InPieces(Kernel):
    """A kernel whose paths are each the sum of ``count`` shorter ones."""

    inner: Kernel
    count: int

    @property
    def bytes_per_path(self) -> int:
        return self.count * self.inner.bytes_per_path

    def start(self, inputs: Any, shared: Any) -> PiecesBlock:
        return self._joined(self.inner.start(self._cut(inputs), shared), len(inputs.seed))

    def advance(self, inputs: Any, shared: Any, state: PiecesBlock, effort: float) -> PiecesBlock:
        lanes = self.count * len(inputs.seed)
        pieces = tree_map(lambda a: a.reshape(*a.shape[:-2], lanes), state.pieces)
        pieces = self.inner.advance(self._cut(inputs), shared, pieces, effort / self.count)
        return self._joined(pieces, len(inputs.seed))

    def totals(self, sums: Any) -> Any:
        return self.inner.totals(sums)

    def _cut(self, inputs: Any) -> Any:
        piece = jnp.repeat(jnp.arange(self.count), len(inputs.seed))
        inputs = tree_map(lambda a: jnp.tile(a, self.count), inputs)
        window = inputs.timing.window
        whole = jnp.issubdtype(window.dtype, jnp.integer)
        window = window // self.count if whole else window / self.count
        seed = random.splitmix64(inputs.seed, piece + 1)
        return inputs._replace(timing=inputs.timing._replace(window=window), seed=seed)

    def _joined(self, pieces: Any, paths: int) -> PiecesBlock:
        pieces = tree_map(lambda a: a.reshape(*a.shape[:-1], self.count, paths), pieces)
        return PiecesBlock(
            pieces.progress.min(0), tree_map(lambda a: a.sum(-2), pieces.sums), pieces
        )
