"""The urn that picks which clock ticks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aoi_jax._jax.random import CELL, AliasTable


def chances(urn):
    count = len(urn.kept)
    return (urn.kept + np.bincount(urn.other, CELL - urn.kept, count)) / CELL / count


@pytest.mark.parametrize("count", [1, 2, 7, 3001])
def test_an_urn_holds_each_index_by_its_weight(count):
    rng = np.random.default_rng(count)
    for _ in range(50):
        some = np.append(1, rng.integers(0, 3, count - 1))
        for weights in (np.ones(count), 1.0 * some, some * rng.lognormal(0, 3, count)):
            urn = AliasTable.of(weights)
            assert ((urn.kept >= 0) & (urn.kept <= CELL)).all()
            assert_allclose(chances(urn), weights / weights.sum(), rtol=0, atol=2e-12)
            assert not chances(urn)[weights == 0].any()


def test_even_numbers_pick_each_index_by_its_weight():
    with jax.enable_x64(True):
        bits = jnp.asarray(((np.arange(1600) + 0.5) / 1600 * 2.0**64).astype(np.uint64))
        picks = jax.jit(lambda weights: AliasTable.of(weights).pick(bits))(
            jnp.array([1.0, 0, 5, 2])
        )
    assert_array_equal(np.bincount(picks), [200, 0, 1000, 400])
