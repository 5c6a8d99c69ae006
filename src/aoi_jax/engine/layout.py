"""The part of a line that a kernel is compiled for, and the clocks that it draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax.distributions import Distribution
from aoi_jax.engine import random
from aoi_jax.line import Line, is_lossy, is_memoryless, is_papers
from aoi_jax.tracing import Array, namespace

_LOSS_DRAW = 2**30  # far from the draws that a distribution asks for
_DOUBLE_TIE = 1e-11
_SINGLE_TIE = 2.0**-21


class Layout(NamedTuple):
    """A line without its numbers. Lines with equal layouts share their compiled code."""

    arrivals: Distribution
    service: tuple[Distribution, ...]
    discipline: tuple[str, ...]
    lossy: bool
    papers: bool  # whether this is the paper's line
    dtype: Any  # of times; float32 is enough for exponential clocks, which never tie

    @classmethod
    def of(cls, line: Line, *, double: bool = False) -> "Layout":
        """The layout of a line; ``double`` forces float64 times."""
        dtype = np.float32 if is_memoryless(line) and not double else np.float64
        return cls(
            line.arrivals, line.service, line.discipline, is_lossy(line), is_papers(line), dtype
        )

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.discipline)

    @property
    def clocks(self) -> tuple[Distribution, ...]:
        """The shape of the source's clock, then of each node's."""
        return (self.arrivals, *self.service)

    @property
    def ties(self) -> bool:
        """Whether two events can coincide, which takes two clocks with fixed values."""
        return sum(not shape.continuous for shape in self.clocks) > 1


def stream_seeds(path_seed: Array, nodes: int) -> Array:
    """Seeds of the source and then of each node: (nodes + 1, paths)."""
    return random.splitmix64(path_seed[None], jnp.arange(1, nodes + 2)[:, None])


def draw(shape: Distribution, seed: Array, serial: Array, dtype: Any) -> Array:
    """Draws with mean 1 for the updates ``serial`` (slots, paths), from ``seed`` (paths,)."""

    def uniform(index: Array) -> Array:
        return random.uniform(seed[None], serial, index, dtype)

    return jnp.broadcast_to(shape.draw(uniform), serial.shape).astype(dtype)


def service_draws(layout: Layout, node: Array, seed: Array, serial: Array) -> Array:
    """``draw`` with the distribution of a node."""
    return switch(
        layout.service, node, functools.partial(draw, seed=seed, serial=serial, dtype=layout.dtype)
    )


def erasures(layout: Layout, loss: Array, seed: Array, serial: Array) -> Array:
    """Which of the updates ``serial`` a node erases as they leave."""
    if not layout.lossy:
        return jnp.zeros(serial.shape, bool)
    return random.uniform(seed[None], serial, _LOSS_DRAW, layout.dtype) < loss[None]


def switch(kinds: tuple[Any, ...], node: Array, function: Any) -> Any:
    """``function(kinds[node])`` for a traced node, compiled once for each distinct kind."""
    codes = {kind: code for code, kind in enumerate(dict.fromkeys(kinds))}
    if len(codes) == 1:
        return function(kinds[0])
    table = jnp.asarray(np.array([codes[kind] for kind in kinds], np.int32))
    return jax.lax.switch(table[node], [functools.partial(function, kind) for kind in codes])


def tie_tolerance(numbers: Array, axis: int | None = None) -> Array:
    """The relative gap below which two times tie: wider if the input was rounded to float32.

    Such a number fits float32 exactly, and fills its mantissa, unlike 10 or 0.25.
    """
    xp = namespace(numbers)
    mantissa = xp.frexp(numbers)[0]
    rounded = (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0)
    return xp.where(rounded.any(axis), _SINGLE_TIE, _DOUBLE_TIE)
