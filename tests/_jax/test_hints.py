"""Without the hints to XLA, every result is the same."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from aoi_jax._jax import hints, scans

PROGRAM = """
import json
import aoi_jax as aoi
from aoi_jax import *
found = {}
print(json.dumps([found.mean.tolist(), found.stderr.tolist()]))
"""
CALLS = {
    "line": "simulate(Line(1.0, [1.0, 0.5, 0.25]), paths=64, updates=500).age",
    "long line": "simulate(Line(1.0, [1.0] * 40, discipline='replace'), paths=64).age",
    "float64": "simulate(Line(1.0, [1.0] * 9, service=Deterministic()), paths=64).age",
    "ticks": "sensitivity(Line(1.0, [1.0, 0.5]), paths=64, updates=500).rates",
    "protocol": "simulate(aoi.models.lcfs(0.5, 1.0), paths=64, updates=2000).age",
    "network": "simulate(Line(1.0, [1.0, 2.0]), engine='events', paths=64, updates=500).age",
}


@pytest.mark.study
@pytest.mark.parametrize("call", CALLS)
def test_the_hints_change_no_result(call):
    def run(setting):
        command = [sys.executable, "-c", PROGRAM.format(CALLS[call])]
        return json.loads(
            subprocess.check_output(command, env=os.environ | {"AOI_JAX_HINTS": setting})
        )

    (mean, stderr), (plain, _) = run("1"), run("0")
    assert np.all(np.abs(np.subtract(mean, plain)) < 0.1 * np.array(stderr))


def test_one_function_may_pass_an_empty_array_through():
    """XLA would end the process."""

    def double(full, empty):
        return hints.as_one_function(lambda: (2 * full, empty))

    twice, empty = jax.jit(double, donate_argnums=1)(np.ones(4), np.ones((0, 4)))
    assert twice.tolist() == [2] * 4
    assert empty.shape == (0, 4)


def test_one_function_may_leave_a_constant_unused():
    """XLA would end the process."""

    def add(carried, step, unused):
        def run(carried):
            return jax.lax.fori_loop(0, 3, lambda _, x: x + jnp.where(True, step, unused), carried)

        return hints.as_one_function(run, carried)

    assert jax.jit(add)(np.zeros(2), np.ones(2), np.full(2, 5.0)).tolist() == [3, 3]


@pytest.mark.parametrize("own_options", [False, True])
@pytest.mark.parametrize("paths", [1, 4, 24])
def test_both_forms_of_a_scatter_write_each_paths_own_rows(own_options, paths):
    draw = np.random.default_rng(paths)
    places = draw.integers(0, 2, (9, paths)).cumsum(0, np.int32)
    rows, final = draw.random((2, 2, 10, paths), np.float32)
    values = [np.take_along_axis(field, places, 0) for field in final]
    scatter = jax.jit(lambda rows: scans.scattered(rows, places, values, own_options))
    is_written = (np.arange(10)[:, None, None] == places).any(1)
    np.testing.assert_array_equal(scatter(list(rows)), np.where(is_written, final, rows))
