"""The clocks of a system as a kernel draws them: families are compiled, and numbers are data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.records import choose
from aoi_jax._jax.tracing import IN_BOUNDS, Array, row
from aoi_jax.systems.distributions import BUILT_IN, Distribution, Exponential, Uniforms
from aoi_jax.systems.distributions.base import Reader, Standard, parameter, standard

T = TypeVar("T")
Family = type[Standard] | Distribution  # a user's own distribution is a family of one
_PARAMETRIC = [kind for kind in BUILT_IN.values() if kind.continuous]
MAX_FAMILIES = 40
# The numbers of the draws that are no clock's. They are far from those that a family uses.
LOSS_DRAW, ROUTE_DRAW, POINT_DRAW, AHEAD_DRAW, START_DRAW = range(2**30, 2**30 + 5)
ROUNDING = 2.0**-48  # of a time: what its sums may have lost, so that two such times still tie
_MOST_KURTOSIS = 1000  # past it, the mean of squared draws settles too slowly for a control


class ClockTable(NamedTuple):
    """The numbers of each clock's distribution."""

    family: Array  # (clocks,): an index into the families
    offset: Array  # (clocks,): where its numbers start
    numbers: Array  # padded, so that few lengths get compiled
    parameter: Array  # (clocks,[ paths]): the shape of a family that has one, which may be traced
    squares: Array  # (clocks, 2): a parameter, and E[X ** 2] there, or 0 if that is no control


def tabulate(clocks: tuple[Distribution, ...]) -> tuple[tuple[Family, ...], ClockTable]:
    """The families to compile, and the table to pass."""
    shapes = {shape: standard(shape) for shape in dict.fromkeys(clocks)}
    family = {shape: type(own) if own else shape for shape, own in shapes.items()}
    families = tuple(sorted(dict.fromkeys(family.values()), key=repr))
    checks.count("the number of your own distributions", len(families), 1, MAX_FAMILIES)
    parts = [own.numbers if own else np.zeros(0) for own in shapes.values()]
    *starts, size = np.cumsum([0, *map(len, parts)]).tolist()
    codes = {
        shape: (families.index(family[shape]), start)
        for shape, start in zip(shapes, starts, strict=True)
    }
    numbers = np.ones(max(64, 1 << size.bit_length()))
    numbers[:size] = np.concatenate(parts)
    index, offset = np.array([codes[shape] for shape in clocks], np.int32).T
    known = {shape: (parameter(shape) or 1.0, _mean_square(shape)) for shape in shapes}
    squares = np.array([known[shape] for shape in clocks], float)
    return families, ClockTable(index, offset, numbers, squares[:, 0], squares)


def _mean_square(shape: Distribution) -> float:
    light = standard(shape) and shape.tail_index > 4
    return (
        shape.moment(2) if light and shape.moment(4) < _MOST_KURTOSIS * shape.moment(2) ** 2 else 0
    )


def draw(
    families: tuple[Family, ...], table: ClockTable, clock: Array | int, uniform: Uniforms
) -> jax.Array:
    """Draws with mean 1, in the shape and type of the random numbers."""
    like = jax.eval_shape(uniform, 0)

    def one(family: Family, read: Reader) -> jax.Array:
        draws = family.sample(read, uniform) if isinstance(family, type) else family.draw(uniform)
        return jnp.broadcast_to(draws, like.shape).astype(like.dtype)

    return by_family(families, table, clock, one)


def scores(
    families: tuple[Family, ...],
    table: ClockTable,
    clock: Any,
    draws: jax.Array,
    ran: jax.Array,
    ended: Any,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The scores of the first and second order of draws that ``ran`` so long, and their count.

    Both have mean zero by the clock's law alone. A memoryless clock scores only the time that it
    ran, and whether it then ``ended``. Any other scores its whole draw. A user's distribution
    scores 0, because its mean is not known exactly.
    """

    def one(family: Family, read: Reader) -> jax.Array:
        own = family.score(read, draws) if isinstance(family, type) else jnp.zeros_like(draws)
        return own.astype(draws.dtype)

    fired = jnp.broadcast_to(ended, ran.shape).astype(ran.dtype)
    so_far = (fired - ran, ran * (fired - ran / 2), fired)
    if families == (Exponential,):
        return so_far
    planned, square = _at(table.squares, clock).T
    usable = (square > 0) & (planned == _parameter(table, clock))
    second = jnp.where(usable, draws - draws * draws / jnp.maximum(square, 1), 0).astype(ran.dtype)
    whole = (by_family(families, table, clock, one), second, jnp.ones_like(draws))
    return choose(is_exponential(families, table, clock), so_far, whole)


def is_exponential(families: tuple[Family, ...], table: ClockTable, clock: Array | int) -> Any:
    """Whether a clock is memoryless; a constant if all are, or none."""
    if len(families) == 1 or Exponential not in families:
        return Exponential in families
    return _at(table.family, clock) == families.index(Exponential)


def by_family(
    families: tuple[Family, ...],
    table: ClockTable,
    clock: Array | int,
    function: Callable[[Family, Reader], jax.Array],
) -> jax.Array:
    """``function`` for the family of one traced clock, or of each in an array of clocks."""
    code: Any = _at(table.family, clock) if len(families) > 1 else 0

    def one(index: int) -> jax.Array:
        def read(place: Any) -> jax.Array:
            own = code == index  # the lanes of other families get harmless numbers
            if families[index] in _PARAMETRIC:
                return jnp.where(own, _parameter(table, clock), 2.0)
            at = jnp.where(own, _at(table.offset, clock) + place, 0)
            return jnp.where(own, _at(table.numbers, at), 2.0)

        return function(families[index], read)

    if jnp.ndim(clock) and len(families) > 1:
        return jax.lax.select_n(code, *map(one, range(len(families))))
    return switch(code, one, len(families))


def switch(code: Array, function: Callable[[int], T], count: int) -> T:
    """``function(code)`` for a traced code, compiled once for each of ``count`` cases."""
    if count == 1:
        return function(0)
    return cast(T, jax.lax.switch(code, [functools.partial(function, i) for i in range(count)]))


def _parameter(table: ClockTable, clock: Array | int) -> jax.Array:
    return _at(table.parameter, clock)


def _at(values: Array, index: Array | int) -> jax.Array:
    if not jnp.ndim(index):
        return row(jnp.asarray(values), index)
    return jnp.asarray(values).at[index].get(**IN_BOUNDS)
