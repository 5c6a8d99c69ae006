"""Programs that run for long, fork, or have unusual settings."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import aoi_jax as aoi
import random_systems
from reference import LINE, PAPER, agrees

MAPS = Path("/proc/self/maps")


def different_networks(count):
    """Each has its own graph and disciplines."""
    rng, seen = np.random.default_rng(0), {}
    while len(seen) < count:
        ends = [(0, 1), (1, 2), random_systems.pick(rng, [(0, 2), (1, 2), (0, 1), (2, 1)]), (2, 3)]
        kinds = rng.choice(["preempt", "block", "replace"], len(ends)).tolist()
        links = [
            aoi.Link(*end, rng.uniform(1, 2), kind) for end, kind in zip(ends, kinds, strict=True)
        ]
        seen[*ends, *kinds] = aoi.Network([aoi.Source(0, 1.0)], links)
    return seen.values()


@pytest.mark.study(counts_as=300)
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux limits the maps")
def test_hundreds_of_networks_in_one_process():
    def simulated(net):
        return aoi.simulate(net, paths=64, updates=1000).age.mean[-1, 0]

    for net in different_networks(300):
        answers = [
            jax.value_and_grad(lambda rates, age=age, net=net: age(net.with_rates(rates)))(
                net.rates
            )
            for age in (simulated, lambda net: aoi.exact.age(net)[-1, 0])
        ]
        np.testing.assert_allclose(answers[0][0], answers[1][0], rtol=0.03)
        np.testing.assert_allclose(answers[0][1], answers[1][1], atol=0.4)
        assert MAPS.read_bytes().count(b"\n") < 40_000


FORKS = """
import multiprocessing, aoi_jax as aoi
def work(_):
    return {call} is None
work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map(work, [0])
"""


@pytest.mark.study
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize(
    "call", ["aoi.simulate(aoi.Line(1.0, [1.0]), paths=64, updates=100)", "aoi.load_log('log.csv')"]
)
def test_a_forked_worker_is_told_to_spawn(call, saved):
    folder = saved("generated,received\n0,1\n2,3\n", "log.csv").parent
    script = [sys.executable, "-c", FORKS.format(call=call)]
    done = subprocess.run(script, cwd=folder, capture_output=True, text=True, timeout=120)
    assert "get_context('spawn')" in done.stderr


def test_an_endless_dotted_key(saved):
    with pytest.raises(ValueError, match="key"):
        aoi.load_network(saved("a." * 40_000 + "a = 1"))


@pytest.mark.study
def test_strict_promotion_of_types():
    with jax.numpy_dtype_promotion("strict"):
        run = aoi.simulate(LINE, paths=32, updates=1000)
    agrees(run.age, PAPER["age"], within=0.01)


@pytest.mark.study
def test_a_console_that_cannot_show_a_name(tmp_path):
    flags = ["plot", "sawtooth", "--arrival-rate", "1", "--service-rates", "1", "-o", "\u56fe.png"]
    console = os.environ | {"PYTHONIOENCODING": "cp1252"}
    subprocess.run([sys.executable, "-m", "aoi_jax", *flags], cwd=tmp_path, env=console, check=True)
    assert (tmp_path / "\u56fe.png").exists()
