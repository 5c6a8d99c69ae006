"""A system's numbers as one vector, and the directions in it that derivatives are taken along."""

from collections.abc import Sequence

import numpy as np

from aoi_jax._jax.tracing import Array, Host, divide, tree_map, xp
from aoi_jax.engines.base import ARRAYS, Numbers
from aoi_jax.engines.engine import Engine

_NEAR_AN_EDGE = 4  # times its distance from it: two default steps then go two fifths of the way


def _arrays(numbers: Numbers) -> tuple[Array, ...]:
    return tuple(getattr(numbers, name) for name in ARRAYS)


def vector(numbers: Numbers) -> Array:
    """The numbers of the first row, end to end."""
    return xp.concatenate([array[0] for array in _arrays(numbers)])


def split(numbers: Numbers, vectors: Array) -> dict[str, Array]:
    """Vectors (rows, ·) as the arrays that they stand for."""
    ends = np.cumsum([0, *(array.shape[1] for array in _arrays(numbers))])
    return {name: vectors[:, ends[i] : ends[i + 1]] for i, name in enumerate(ARRAYS)}


def units(numbers: Numbers, places: Sequence[tuple[str, int]]) -> Host:
    """The directions in which one number moves, each given by its array and its index."""
    size = sum(array.shape[1] for array in _arrays(numbers))
    index = split(numbers, np.arange(size)[None])
    moving = np.array([index[name][0, i] for name, i in places], int)
    return np.asarray(moving[:, None] == np.arange(size), float)


def moved(numbers: Numbers, direction: Array, distances: Array) -> Numbers:
    """A row for each distance along a direction. A rate moves so that its mean time is linear."""
    moves = split(numbers, distances[:, None] * direction[None])
    found = {
        name: array + moves[name] for name, array in zip(ARRAYS, _arrays(numbers), strict=True)
    }
    found["rates"] = numbers.rates / (1 - moves["rates"] / numbers.rates)
    return tree_map(lambda array: xp.repeat(array, len(distances), 0), numbers)._replace(**found)


def scales(engine: Engine, numbers: Numbers, directions: Array) -> Array:
    """For each direction, the distance that a relative step is a share of; 0 at an edge."""
    low, high = engine.clocks.shape_bounds[:, None]
    own = numbers._replace(
        loss=xp.minimum(1 - numbers.loss, _NEAR_AN_EDGE * numbers.loss),
        chances=xp.minimum(1, _NEAR_AN_EDGE * numbers.chances),
        shapes=xp.minimum(numbers.shapes - low, _NEAR_AN_EDGE * (high - numbers.shapes)),
    )
    return xp.min(divide(vector(own)[None], xp.abs(directions), np.inf), 1)


def at_the_edge(what: str) -> str:
    """The error message for a derivative that needs steps to both sides."""
    return (
        f"{what} at the edge of its range, where a simulated derivative has no room for its steps. "
        "Move it a little inside the range, or use aoi_jax.exact."
    )
