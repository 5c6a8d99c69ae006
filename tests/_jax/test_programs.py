"""A hoisted program gives, on each lane, what its function gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from aoi_jax._jax import programs

WEIGHTS = np.random.default_rng(0).normal(size=(5, 5)).astype(np.float32)


def _counted(ages, slot, key):
    return jax.lax.while_loop(lambda n: n * n < ages.sum(), lambda n: n + 1, slot % 2)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize(
    "function",
    [
        lambda ages, slot, key: jnp.argmax(ages % 3),  # ties
        lambda ages, slot, key: jnp.argmin(WEIGHTS[0] * (ages - 4)),  # signs, and both zeros
        lambda ages, slot, key: jnp.argmax(ages > 5),
        lambda ages, slot, key: slot % 5,
        lambda ages, slot, key: jnp.argsort(ages)[slot % 2],
        lambda ages, slot, key: jnp.tanh(WEIGHTS @ ages / 9).cumsum(),
        lambda ages, slot, key: jnp.clip(ages[:, None] - ages[None], 0, slot).sum(0),
        lambda ages, slot, key: ages.at[ages.argmin()].set(slot) << 2,
        lambda ages, slot, key: jax.lax.top_k(ages, 2)[1],
        lambda ages, slot, key: jax.lax.cond(ages[0] > 4, jnp.argmax, jnp.argmin, ages),
        lambda ages, slot, key: jax.random.categorical(jax.random.wrap_key_data(key), ages / 3),
        _counted,
    ],
)
def test_every_lane_agrees_with_vmap(function):
    rng = np.random.default_rng(1)
    # As many lanes as entries, so that a mistaken axis would not fail by its shape alone.
    ages, keys = rng.integers(1, 9, (5, 5), np.int32), rng.integers(2**32, size=(2, 5), dtype="u4")
    slot = jnp.int32(3)
    program, numbers = programs.hoist(function, ages[:, 0], slot, keys[:, 0])
    (found,) = jax.jit(program)(numbers, ages, slot, keys)
    assert_allclose(found, jax.jit(jax.vmap(function, (1, None, 1), -1))(ages, slot, keys), 1e-5)
