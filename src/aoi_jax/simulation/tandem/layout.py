"""The part of a line that a kernel is compiled for, and the clocks that it draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import random
from aoi_jax._jax.tracing import Array, namespace
from aoi_jax.model.distributions import Distribution, Uniforms
from aoi_jax.model.line import Line, is_lossy, is_memoryless, is_papers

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
    coupled: bool  # whether runs at different rates must give each update the same clocks
    dtype: Any  # of times; float32 is enough for exponential clocks, which never tie

    @classmethod
    def of(cls, line: Line, *, coupled: bool = False) -> "Layout":
        """The layout of a line. Coupled runs get float64 times, to resolve small differences."""
        dtype = np.float32 if is_memoryless(line) and not coupled else np.float64
        return cls(
            line.arrivals,
            line.service,
            line.discipline,
            is_lossy(line),
            is_papers(line),
            coupled,
            dtype,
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


def by_update(seed: Array, serial: Array) -> Uniforms:
    """Random numbers that belong to the updates ``serial`` (slots, paths), wherever they are."""
    return functools.partial(random.uniform, seed[None], serial)


def by_slot(seed: Array, first: Array, slots: int, dtype: Any) -> Uniforms:
    """Random numbers for an even number of slots after slot ``first``. These cost less."""
    if dtype == np.float64:
        return by_update(seed, first + jnp.arange(1, slots + 1)[:, None])
    index = first // 2 + jnp.arange(1, slots // 2 + 1)[:, None]
    return functools.partial(random.uniform_pairs, seed[None], index)


def draw(shape: Distribution, uniform: Uniforms) -> Array:
    """Draws with mean 1, in the shape and type of the random numbers."""
    like = jax.eval_shape(uniform, 0)
    return jnp.broadcast_to(shape.draw(uniform), like.shape).astype(like.dtype)


def service_draws(layout: Layout, node: Array, uniform: Uniforms) -> Array:
    """``draw`` with the distribution of a node."""
    return switch(layout.service, node, functools.partial(draw, uniform=uniform))


def erasures(layout: Layout, loss: Array, uniform: Uniforms) -> Array:
    """Which updates a node erases as they leave."""
    return (uniform(_LOSS_DRAW) < loss[None]) & layout.lossy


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
