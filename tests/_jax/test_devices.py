"""Several devices, several processes, and lowering for a GPU."""

import json
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax as aoi
from networks import shared
from reference import LINE, MIXED, ROOT

WORKER = [sys.executable, str(ROOT / "tests/device_worker.py")]


def check(output, devices):
    found = json.loads(output.splitlines()[-1])
    one = aoi.simulate(LINE, 3, paths=1001, updates=300, device=jax.devices("cpu")[0])
    np.testing.assert_allclose(found["mean"], one.age.mean, rtol=1e-6)
    np.testing.assert_allclose(found["stderr"], one.age.stderr, rtol=1e-4)
    assert (len(set(found["devices"])), one.devices) == (devices, ("cpu:0",))


@pytest.mark.study
def test_four_cpu_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    check(subprocess.check_output(WORKER, env=environment, timeout=300), devices=4)


def on_two_processes(*task):
    # A network namespace of its own keeps JAX and Gloo from listening on any real interface.
    for flags in (["-n", "-u"], ["-r", "-n", "-u"]):
        isolated = ["unshare", *flags]
        if shutil.which("unshare") and not subprocess.call([*isolated, "true"]):
            break
    else:
        pytest.skip("this machine allows no network namespace")
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return subprocess.check_output(
        [*isolated, *WORKER, "both", *task], env=environment, timeout=300
    )


@pytest.mark.study
def test_two_processes_on_loopback():
    check(on_two_processes(), devices=2)


@pytest.mark.study
def test_a_sweep_on_two_processes_resumes_after_one_is_killed(tmp_path):
    on_two_processes(tmp_path / "results.csv", "killed")
    found = json.loads(on_two_processes(tmp_path / "results.csv").splitlines()[-1])
    alone = aoi.sweep([aoi.Line(1.0, [2.0] * nodes) for nodes in (1, 2, 3)], paths=64, updates=300)
    assert 0 < found["resumed"] < 3
    np.testing.assert_allclose(found["mean"], alone.age.mean, rtol=1e-6)


def test_a_missing_gpu_is_an_error():
    if jax.default_backend() == "gpu":
        assert aoi.simulate(LINE, device="gpu").devices[0].startswith("gpu")
        return
    with pytest.raises(ValueError, match="finds no GPU"):
        aoi.simulate(LINE, device="gpu")


def simulated(line):
    return aoi.simulate(line, 0, paths=64, updates=100).age.mean[-1]


def solved(line):
    return aoi.shs.solve(aoi.shs.occupancy(line)).age


@pytest.mark.study
@pytest.mark.parametrize(
    ("function", "line"),
    [
        (simulated, aoi.Line(1.0, np.ones(20), service=aoi.Gamma(1.5), discipline="replace")),
        (jax.value_and_grad(simulated), LINE),
        (jax.value_and_grad(solved), MIXED),
        (
            jax.value_and_grad(lambda net: simulated(net)[0]),
            shared("fcfs", aoi.Uniform(), [0.2, 0.3], servers=2),
        ),
        (
            lambda channel: aoi.slotted.simulate(channel, "whittle").cost.mean,
            aoi.slotted.Channel([0.5, 0.9]),
        ),
        (simulated, aoi.models.update_or_wait(2.0)),
        (simulated, aoi.models.window(2, [1.0, 0.5])),
    ],
    ids=["simulator", "gradient", "solver", "network", "slots", "protocol", "chain"],
)
def test_lowering_for_cuda(function, line):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])
    module = exported(jax.tree.map(jnp.asarray, line)).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
