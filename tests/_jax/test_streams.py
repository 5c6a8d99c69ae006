"""The random streams, as the kernels use them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import aoi_jax as aoi
from aoi_jax._jax import random
from aoi_jax.engines.tandem import hops


def test_the_generator_is_splitmix64():
    # The test vector of the reference implementation, for the seed 1234567.
    outputs = random.splitmix64(np.uint64(1234567), np.arange(1, 4))
    assert outputs.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_both_halves_of_an_output_are_uniform_and_independent():
    with jax.enable_x64(True):
        pairs = random.uniform_pairs(np.full((1, 1), 5, np.uint64), jnp.arange(1, 100_001)[:, None])
    counts = np.histogram2d(*np.reshape(pairs, (2, -1)), 16, [[0, 1]] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-5


def test_the_quick_logarithm_is_right_to_rounding():
    numbers = np.concatenate([np.geomspace(2.0**-32, 1, 50_000), 1 - np.arange(2000) * 2.0**-24])
    numbers = numbers.astype(np.float32)
    truth = -np.log(numbers.astype(float))
    np.testing.assert_allclose(random.exponential(jnp.asarray(numbers)), truth, rtol=2.5e-7)


def test_the_quick_normal_is_right_to_rounding():
    first, second = np.random.default_rng(0).random((2, 50_000), np.float32)
    first = np.maximum(first**6, np.float32(1e-30))
    truth = np.sqrt(-2 * np.log(first.astype(float))) * np.sin(np.pi * (second - 0.5).astype(float))
    np.testing.assert_allclose(random.normal(jnp.asarray(first), jnp.asarray(second)), truth, 1e-6)


@pytest.mark.parametrize("shape", [0.05, 1.01, 2.5, 8, 1e6])
def test_gamma_clocks_follow_their_law_into_both_tails(shape):
    with jax.enable_x64(True):
        uniform = functools.partial(random.uniform, np.uint64(1), jnp.arange(1_000_000))
        draws = np.asarray(jax.jit(lambda: aoi.Gamma(shape).draw(uniform))())
    chances = special.expit(np.linspace(-10, 10, 41))
    edges = stats.gamma(shape, scale=1 / shape).ppf(chances)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=42)
    assert stats.chisquare(counts, np.diff([0, *chances, 1]) * len(draws)).pvalue > 1e-4


@pytest.fixture(scope="module")
def clocks():
    """(keys, clocks, cells, paths): the exponential clocks of a line, for neighbouring keys."""

    def of_key(key):
        row = random.row_seeds(np.array([0, key]), np.arange(1))
        seeds = hops.stream_seeds(random.splitmix64(row, np.arange(1, 129)), nodes=3)
        return [random.exponential(hops.by_cell(s, 0, 256, np.float32)(0)) for s in seeds]

    with jax.enable_x64(True):
        return np.array([of_key(key) for key in range(4)], float)


def test_clocks_are_exponential(clocks):
    assert stats.kstest(clocks.ravel(), "expon").pvalue > 1e-4


@pytest.mark.parametrize("axis", range(4), ids=["keys", "clocks", "cells", "paths"])
def test_neighbours_are_independent(clocks, axis):
    uniform = np.moveaxis(np.exp(-clocks), axis, 0)
    for lag in itertools.takewhile(lambda lag: lag < len(uniform), [1, 2, hops.TILE // 2]):
        pairs = uniform.reshape(-1, 2, lag, uniform[0].size).swapaxes(0, 1).reshape(2, -1)
        counts = np.histogram2d(*pairs, 16, [[0, 1]] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
