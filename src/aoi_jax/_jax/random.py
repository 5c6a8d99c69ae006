"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014).

Output ``i`` of a stream needs only the stream's seed and ``i``. So a path's clocks are the same
whatever the cores or devices, and two runs at different rates can share theirs.
The seed of a stream is an output of its parent: key, row, path, node.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax import hints
from aoi_jax._jax.tracing import IN_BOUNDS, Array, xp

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_DRAW_STRIDE = np.uint64(0xD1342543DE82EF95)  # separates the several draws of one update
_OWNER_STRIDE = np.uint64(0xDA942042E4DD58B5)
_MANTISSA_BITS = 23
_ROOT_OF_A_HALF = np.float32(0.5**0.5).view(np.int32)
# log(1 + x) = x + x**2 * (this series in x), by least squares; the relative error is under 4e-8.
_LOG_SERIES = (
    -0.499999862, 0.333339599, -0.25002134, 0.19962061,
    -0.165629971, 0.149106384, -0.143527557, 0.0880807446,
)  # fmt: skip
_SINE_DEGREE = 13  # of its Taylor series, whose error is under 1e-9 within a right angle
CELL = 2**40  # the parts into which an alias table divides each index's cell


def splitmix64(seed: Array, index: Array | int) -> Array:
    """Output number ``index``, from 1, of the generator that starts at ``seed``."""
    index = xp.asarray(index).astype(np.uint64)
    with np.errstate(over="ignore"):
        z = seed + index * _GOLDEN_GAMMA
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def row_seeds(words: Array, rows: Array) -> Array:
    """Independent seeds for numbered runs, from the two words of a key."""
    high, low = words.astype(np.uint64)
    return splitmix64(splitmix64((high << np.uint64(32)) | low, 1), rows + 1)


def uniform(seed: Array, index: Array | int, draw: Any = 0) -> jax.Array:
    """Float64 numbers in (0, 1), with 52 random bits, from the outputs ``index``."""
    one_to_two = (_outputs(seed, index, draw) >> np.uint64(12)) | np.uint64(0x3FF << 52)
    return jax.lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)


def owned_by(seed: Array, owner: Array, serial: Array) -> Callable[[Any], jax.Array]:
    """Uniform numbers by their draw, which belong to one clock ``owner`` and one use of it."""
    return functools.partial(uniform, seed + owner.astype(np.uint64) * _OWNER_STRIDE, serial)


@functools.partial(jax.jit, static_argnames="run", inline=True)
def uniform_pairs(seed: Array, index: Array, draw: Any = 0, *, run: int | None = None) -> jax.Array:
    """Float32 numbers in (0, 1], with 31 random bits: two rows from each row of outputs.

    The rows come in runs: the high halves of ``run`` outputs, and then their low halves.
    """
    outputs = jax.jit(_outputs, inline=True)

    def halves(bits: Array) -> Array:
        runs = bits.reshape(-1, run or len(bits), bits.shape[1])
        both = [(runs >> np.uint64(32)).astype(np.uint32), runs.astype(np.uint32)]
        return jax.lax.concatenate(both, 1).reshape(-1, bits.shape[1])

    # In one loop a CPU would compute each output twice, and then all that follows with vectors
    # only half full, since the widest numbers of a loop decide how many it takes at once.
    words = jax.lax.platform_dependent(
        cpu=lambda: hints.apart(halves, hints.apart(outputs, seed, index, draw)),
        default=lambda: halves(outputs(seed, index, draw)),
    )
    return _from_words(words)


def uniform_halves(seed: Array, index: Array, draw: int) -> jax.Array:
    """``uniform_pairs`` for one path."""
    return _from_words(jax.lax.bitcast_convert_type(_outputs(seed, index, draw), np.uint32).ravel())


def _from_words(words: jax.Array) -> jax.Array:
    return (words >> 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-31 + 2.0**-32


class AliasTable(NamedTuple):
    """Picks an index by its weight in constant time (Walker's alias method).

    Each index owns an equal cell, keeps a share of it, and leaves the rest to a heavier index.
    """

    kept: Array  # parts of the cell
    other: Array

    @classmethod
    def of(cls, weights: Array) -> "AliasTable":
        """Cells with room fill up in turn from those with too much. Whole numbers keep it exact."""
        count = len(weights)
        excess = xp.floor(weights / weights.sum() * count * CELL).astype(np.int64) - CELL
        excess -= excess.sum() * (xp.arange(count) == excess.argmax())
        given = xp.cumsum(xp.maximum(excess, 0))
        taken = xp.append(0, xp.cumsum(xp.maximum(-excess, 0)))
        room = xp.where(excess > 0, taken[xp.searchsorted(taken, given)] - given, -excess)
        other = xp.searchsorted(given, xp.where(excess > 0, given, taken[:-1]), side="right")
        return cls(CELL - room, xp.minimum(other, count - 1).astype(np.int64))

    def pick(self, bits: Array) -> jax.Array:
        """An index for each 64 random bits. There may be up to 2**17 indices."""
        place = (bits >> np.uint64(17)) * np.uint64(len(self.kept))
        cell = place >> np.uint64(47)
        share = (place >> np.uint64(7)) % np.uint64(CELL)
        kept, other = (jnp.asarray(part).at[cell].get(**IN_BOUNDS) for part in self)
        return jnp.asarray(
            other + (share.astype(np.int64) < kept) * (cell.astype(np.int64) - other)
        )


def _outputs(seed: Array, index: Array | int, draw: Any) -> Array:
    return splitmix64(seed + jnp.asarray(draw).astype(jnp.uint64) * _DRAW_STRIDE, index)


def normal(first: jax.Array, second: jax.Array) -> jax.Array:
    """A standard normal number in float32, from two uniform ones (Box and Muller, 1958).

    XLA's own sine and inverse error function work on one number at a time.
    """
    angle = (second.astype(jnp.float32) - 0.5) * np.float32(np.pi)
    series: Any = 1.0
    for power in range(_SINE_DEGREE, 1, -2):
        series = 1 - series * (angle * angle) * (1 / (power * (power - 1)))
    sine: jax.Array = angle * series
    return jnp.sqrt(2 * exponential(first)) * sine


def exponential(uniform: jax.Array) -> jax.Array:
    """Minus the logarithm of positive numbers, in float32, to within about one unit of rounding.

    XLA's own logarithm also cares for zeros, signs and infinities, and takes twice as long.
    """
    # The number is 2**power * (1 + x), with 1 + x between the square roots of 1/2 and 2.
    bits = uniform.astype(jnp.float32).view(jnp.int32)
    power = (bits - _ROOT_OF_A_HALF) >> _MANTISSA_BITS
    x = (bits - (power << _MANTISSA_BITS)).view(jnp.float32) - 1
    series: Any = _LOG_SERIES[-1]
    for term in _LOG_SERIES[-2::-1]:
        series = term + x * series
    logarithm: jax.Array = x + x * x * series
    return power.astype(jnp.float32) * np.float32(-np.log(2)) - logarithm
