"""Without the hints to XLA, every result is the same."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from aoi_jax._jax import hints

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
