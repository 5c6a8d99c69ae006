"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014).

Output ``i`` of a stream needs only the stream's seed and ``i``. So a path's clocks are the same
whatever the cores or devices, and two runs at different rates can share theirs.
The seed of a stream is an output of its parent: key, row, path, node.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array, namespace

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_DRAW_STRIDE = np.uint64(0xD1342543DE82EF95)  # separates the several draws of one update


def splitmix64(seed: Array, index: Array | int) -> Array:
    """Output number ``index``, from 1, of the generator that starts at ``seed``."""
    index = namespace(index).asarray(index).astype(np.uint64)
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


def uniform_pairs(seed: Array, index: Array, draw: Any = 0, *, run: int | None = None) -> jax.Array:
    """Float32 numbers in (0, 1], with 31 random bits: two rows from each row of outputs.

    The rows come in runs: the high halves of ``run`` outputs, and then their low halves.
    """
    # An index is always positive. XLA cannot know, so it stores the outputs and computes each once.
    unused = jnp.zeros(jnp.broadcast_shapes(seed.shape, index.shape), jnp.uint64)
    bits: jax.Array = jax.lax.cond(
        index[0, 0] > 0, lambda: _outputs(seed, index, draw), lambda: unused
    )
    runs = bits.reshape(-1, 1, run or len(bits), bits.shape[1])
    halves = (runs >> np.array([32, 0], np.uint64)[None, :, None, None]).astype(jnp.uint32)
    numbers = (halves >> 1).astype(jnp.int32).astype(jnp.float32) * 2.0**-31 + 2.0**-32
    return numbers.reshape(-1, bits.shape[1])


def _outputs(seed: Array, index: Array | int, draw: Any) -> Array:
    return splitmix64(seed + jnp.asarray(draw).astype(jnp.uint64) * _DRAW_STRIDE, index)
