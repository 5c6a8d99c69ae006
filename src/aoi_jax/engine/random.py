"""Counter-based random numbers: SplitMix64 (Steele, Lea and Flood, 2014).

Output ``i`` of a stream needs only the stream's seed and ``i``. So each clock belongs to its
(path, node, update), whatever the blocks, cores or devices, and two runs at different rates
share their clocks. The seed of a stream is an output of its parent: key, row, path, node.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax.tracing import Array, namespace

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_DRAW_STRIDE = np.uint64(0xD1342543DE82EF95)  # separates the several draws of one update


def splitmix64(seed: Array, index: Array) -> Array:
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


def uniform(seed: Array, index: Array, draw: Array, dtype: Any) -> Array:
    """Numbers in (0, 1). Float32 has 31 random bits, and can round up to 1; float64 has 52."""
    bits = splitmix64(seed + jnp.asarray(draw).astype(jnp.uint64) * _DRAW_STRIDE, index)
    if dtype == jnp.float32:
        top = (bits >> np.uint64(33)).astype(jnp.int32)
        return top.astype(jnp.float32) * 2.0**-31 + 2.0**-32
    one_to_two = (bits >> np.uint64(12)) | np.uint64(0x3FF << 52)
    return jax.lax.bitcast_convert_type(one_to_two, jnp.float64) - (1 - 2.0**-53)
