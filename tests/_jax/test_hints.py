"""Without the hints to XLA, every result is the same."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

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
    def run(hints):
        command = [sys.executable, "-c", PROGRAM.format(CALLS[call])]
        return json.loads(
            subprocess.check_output(command, env=os.environ | {"AOI_JAX_HINTS": hints})
        )

    (mean, stderr), (plain, _) = run("1"), run("0")
    assert np.all(np.abs(np.subtract(mean, plain)) < 0.1 * np.array(stderr))
