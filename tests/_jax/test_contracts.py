"""What JAX and the system document, and we must keep."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
from aoi_jax._jax import devices
from aoi_jax.design.optimize import descent
from aoi_jax.engines.tandem.kernel import LineKernel
from aoi_jax.simulation.gradients import gated, ticks
from networks import shared
from reference import LINE, MIXED, ROOT, agrees

SMALL = {"paths": 64, "updates": 200}


@pytest.mark.study
@pytest.mark.parametrize("name", ["exact", "solver", "simulated"])
def test_shard_map_and_sharded_batches(name):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, ROOT / "tests/sharding_worker.py", name], env=environment, text=True
    )
    assert output.split() == [name]


@pytest.mark.study
@pytest.mark.parametrize(
    ("function", "system"),
    [
        (lambda line: aoi.simulate(line, **SMALL).age.mean[-1], LINE),
        (
            lambda line: aoi.simulate(line, **SMALL).peak_age.mean[-1],
            aoi.Line(0.5, [1.0], service=aoi.Gamma(0.5), arrivals=aoi.Uniform()),
        ),
        (lambda net: aoi.simulate(net, **SMALL).age.mean[1, 0], shared("conflate")),
        (lambda net: aoi.simulate(net, **SMALL).age.mean[1, 0], shared("replace")),
        (lambda line: aoi.exact.violation(line, 8)[-1, 0] + aoi.exact.delay(line)[-1], LINE),
        (lambda line: aoi.shs.solve(aoi.shs.occupancy(line)).age, MIXED),
    ],
    ids=["paper", "mixed estimators", "network", "shared line", "exact", "solver"],
)
def test_a_healthy_run_makes_no_nan(function, system):
    with jax.debug_nans(True):
        value, slopes = jax.value_and_grad(function)(system)
        assert_allclose(value, function(system), rtol=1e-4)
    assert np.isfinite(slopes.rates).all()


@pytest.mark.study
def test_new_shapes_and_samples_compile_nothing(compilations):
    rng = np.random.default_rng(0)

    def run(shape):
        samples = aoi.Empirical(rng.gamma(2, size=rng.integers(70, 120)))
        line = aoi.Line(1.0, [1.0], arrivals=samples, service=aoi.Gamma(shape))
        return line, aoi.simulate(line, paths=64, updates=2000)

    run(2)
    with compilations() as seen:
        runs = [run(shape) for shape in (0.3, 3, 7.5)]
    assert not seen
    for line, found in runs:
        agrees(found.age, aoi.exact.age(line), within=0.01)


def test_the_default_optimiser_acts_on_the_current_gradient():
    optimizer = descent.signed_steps()
    move, state = optimizer.update(jnp.array([1.0, -1.0]), optimizer.init(jnp.zeros(2)))
    assert_allclose(move, [-0.1, 0.1])
    assert_allclose(optimizer.update(jnp.array([1.0, 1.0]), state)[0], [-0.12, -0.05], rtol=1e-6)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        (
            {
                "cpu.max": "max 100000",
                "job/cpu.max": "150000 100000",
                "job/step/cpu.max": "max 100000",
            },
            1.5,
        ),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota(tmp_path, files, cores):
    for name, text in (files | {"own": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert devices.quota(tmp_path, tmp_path / "own") == cores


def test_the_thread_count(monkeypatch):
    monkeypatch.delenv("AOI_JAX_THREADS", raising=False)
    monkeypatch.setattr(devices, "quota", lambda: 0.5)
    assert devices.cores() == 1
    monkeypatch.setenv("AOI_JAX_THREADS", "7")
    assert devices.cores() == 7
    monkeypatch.setenv("AOI_JAX_THREADS", "many")
    with pytest.raises(ValueError, match="AOI_JAX_THREADS is 'many'"):
        aoi.simulate(LINE)


@pytest.mark.study
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_no_float32_product_may_round_to_tf32(derivative):
    function = derivative(lambda line: aoi.simulate(line, **SMALL).age.mean + aoi.exact.age(line))
    text = jax.jit(function).lower(aoi.Line(1.0, [1.0], discipline="block")).as_text()
    products = [row for row in text.splitlines() if "dot_general" in row]
    assert products
    assert all("HIGHEST" in row for row in products if "f32" in row)


@pytest.fixture
def accelerator(monkeypatch):
    """From when it is called, the CPU runs the forms that are meant for an accelerator."""

    def switch():
        for kernel in (LineKernel, gated.GatedKernel):
            monkeypatch.setattr(kernel, "on", lambda self, _, on=kernel.on: on(self, "gpu"))

    return switch


@pytest.mark.study
def test_the_accelerators_form_gives_the_same_answers(accelerator):
    general = MIXED.replace(arrivals=aoi.Deterministic(), service=aoi.Uniform(0.5), loss=0.1)

    def runs():
        simulated = [
            aoi.simulate(line, thresholds=[8], paths=64, updates=3000)
            for line in (LINE, general, shared("replace"))
        ]
        return [
            *(run.age.mean for run in simulated),
            simulated[1].violation.mean,
            aoi.sensitivity(LINE, **SMALL).rates.mean,
        ]

    narrow = runs()
    accelerator()
    for ours, theirs in zip(runs(), narrow, strict=True):
        assert_allclose(ours, theirs, rtol=2e-4)
    agrees(
        aoi.simulate(aoi.Line(1.0, np.ones(12)), paths=64, updates=3000).age,
        np.arange(2, 14),
        within=0.003,
    )


def test_both_forms_of_a_chunk_of_ticks_give_the_same_integers():
    rng = np.random.default_rng(0)
    positions, stamps = rng.integers(0, 5, 6 * ticks.BATCH), -np.sort(rng.integers(0, 50, 5))
    effects, weights = (1.0 * rng.integers(0, 9, (5, columns)) for columns in (5, 2))

    def run(form):
        sizes = map(jnp.int64, (1, 2, 4))
        chunk = ticks.Chunk(jnp.asarray(positions).__getitem__, *sizes, 3, jnp.asarray(weights))
        return form(chunk, jnp.int32(stamps), jnp.asarray(effects))

    with jax.enable_x64(True):
        both = jax.jit(lambda: (run(ticks.one_by_one), run(ticks.by_batches)))()
        assert all(map(np.array_equal, *both))
        assert not np.array_equal(both[0][1], effects)


@pytest.mark.study
def test_a_subclass_of_a_built_in_distribution_keeps_its_own_draws():
    @dataclasses.dataclass(frozen=True)
    class Steady(aoi.Uniform):
        def draw(self, uniform):
            return 1 + 0 * uniform(0)

    agrees(
        aoi.simulate(aoi.Line(0.5, [1.0], service=Steady()), paths=64).age, 3.29744254, within=0.003
    )
