"""The simulator on the paper's line."""

import concurrent.futures
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax._jax import devices
from reference import ABOVE_8, ABOVE_40, LINE, PAPER, RATES, REVERSED, VARIANCE, agrees


@pytest.mark.parametrize(("paths", "updates"), [(None, None), (100_000, 20), (16, 3_000_000)])
@pytest.mark.parametrize("controls", [False, True])
def test_the_papers_values(paths, updates, controls):
    run = aoi.simulate(LINE, 1, paths=paths, updates=updates, controls=controls)
    for name, truth in PAPER.items():
        agrees(getattr(run, name), truth, within=0.003)


def test_variance_and_violation():
    run = aoi.simulate(LINE, 2, paths=4096, thresholds=[8, 40], variance=True, controls=False)
    agrees(run.age_variance, VARIANCE, within=0.003)
    agrees(run.violation[:, 0], ABOVE_8, within=0.01)
    agrees(run.violation[-1, 1], ABOVE_40[-1], within=0.05)
    unseen = run.violation[0, 1]
    assert unseen.mean == 0
    assert unseen.interval()[1] > ABOVE_40[0]


def test_reversed_line():
    run = aoi.simulate(aoi.Line(1.0, RATES[::-1]), 3, controls=False)
    for name, truth in REVERSED.items():
        agrees(getattr(run, name), truth, within=0.002)


@pytest.mark.parametrize("scale", [1e9, 1e-9])
def test_any_time_unit(scale):
    run = aoi.simulate(aoi.Line(scale, scale * np.array(RATES)), 4)
    for name, truth in PAPER.items():
        unit = scale if name == "throughput" else 1 / scale
        agrees(getattr(run, name), unit * np.array(truth), within=0.002)


@pytest.mark.parametrize(("arrival_rate", "updates"), [(1e3, 100_000), (1e-3, None)])
def test_a_source_far_faster_or_slower_than_its_nodes(arrival_rate, updates):
    line = aoi.Line(arrival_rate, RATES)
    run = aoi.simulate(line, 5, paths=512, updates=updates, controls=False)
    for name in PAPER:
        agrees(getattr(run, name), getattr(aoi.exact, name)(line), within=0.02)


@pytest.mark.study
@pytest.mark.parametrize("controls", [False, True])
def test_a_thousand_nodes(controls):
    line = aoi.Line(1.0, np.ones(1000))
    run = aoi.simulate(line, 6, paths=512, updates=4000, controls=controls)
    agrees(run.age, np.arange(2, 1002), within=0.001)
    agrees(run.throughput, [math.comb(2 * n, n) / 4**n for n in range(1, 1001)], within=0.005)
    agrees(run.delay, aoi.exact.delay(line), within=0.002)


def test_a_long_line_of_unequal_rates_with_a_short_window():
    rates = np.random.default_rng(0).uniform(0.2, 5, 100)
    agrees(
        aoi.simulate(aoi.Line(1.0, rates), 7, paths=8192, updates=20).age,
        1 + np.cumsum(1 / rates),
        within=0.005,
    )


@pytest.mark.study
def test_the_tail_of_a_hundred_nodes():
    run = aoi.simulate(aoi.Line(1.0, np.ones(100)), 8, thresholds=[130], controls=False)
    agrees(run.violation[-1], [0.00367521072559], within=0.02)


@pytest.mark.parametrize(("paths", "updates"), [(16, 1000), (512, 20)])
@pytest.mark.study
def test_intervals_cover_the_truth(paths, updates):
    runs = [aoi.simulate(LINE, seed, paths=paths, updates=updates) for seed in range(400)]
    for name, truth in PAPER.items():
        low, high = np.array([getattr(run, name)[-1].interval() for run in runs]).T
        assert 0.92 <= np.mean((low <= truth[-1]) & (truth[-1] <= high)) <= 0.98, name


def test_few_paths_get_students_t():
    age = aoi.simulate(LINE, 0, paths=16, updates=1000).age
    np.testing.assert_allclose(age.interval(0.99)[1] - age.mean, 2.946713 * age.stderr, rtol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("nodes", [3, 100])
def test_cores_do_not_change_the_answer(monkeypatch, nodes):
    line, ages = aoi.Line(1.0, np.ones(nodes)), []
    for cores in (1, 32):
        monkeypatch.setattr(devices, "threads", lambda _, cores=cores: cores)
        ages.append(aoi.simulate(line, 9, paths=250, updates=5000).age)
    np.testing.assert_allclose(ages[0].mean, ages[1].mean, rtol=1e-6)
    np.testing.assert_allclose(ages[0].stderr, ages[1].stderr, rtol=1e-4)


def test_runs_from_several_threads_do_not_disturb_each_other():
    def age(key):
        return aoi.simulate(LINE, key).age.mean

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        together = list(pool.map(age, range(4)))
    np.testing.assert_array_equal(together, [age(key) for key in range(4)])


def test_a_seed_is_its_key():
    by_seed, by_key, other = (aoi.simulate(LINE, k).age.mean for k in (7, jax.random.key(7), 8))
    np.testing.assert_array_equal(by_seed, by_key)
    assert np.all(by_seed != other)


def test_new_numbers_need_no_compilation(compilations):
    aoi.simulate(LINE, 0)
    with compilations() as seen:
        aoi.simulate(aoi.Line(2.0, [3.0, 0.1, 1.0]), 1, paths=2048, updates=500, warmup=300.0)
    assert not seen
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(0)
    assert seen, "the watch itself must see a compilation"


def test_nearby_sizes_share_a_program(compilations):
    aoi.simulate(LINE, 0)
    rng = np.random.default_rng(0)
    with compilations() as seen:
        for paths, updates, nodes in rng.integers([500, 100, 1], [1001, 1000, 7], (20, 3)).tolist():
            aoi.simulate(aoi.Line(1.0, np.ones(nodes)), paths=paths, updates=updates)
    assert len(seen) <= 1


@pytest.mark.study
def test_under_jit_and_vmap_bad_rates_give_nan():
    rates = jnp.array([RATES, [1, 0, 1], [1, -1, 1], [jnp.nan, 1, 1], [1, 1, jnp.inf]])

    @jax.jit
    @jax.vmap
    def run(rates, key):
        return aoi.simulate(aoi.Line(1.0, rates), key, paths=512, updates=1000)

    keys = jax.random.split(jax.random.key(0), len(rates))
    with jax.numpy_rank_promotion("raise"):
        result = run(rates, keys)
    eager = aoi.simulate(LINE, keys[0], paths=512, updates=1000)
    np.testing.assert_allclose(result.age.mean[0], eager.age.mean, rtol=1e-6)
    assert result.status.tolist() == [aoi.Status.OK] + [aoi.Status.INVALID] * 4
    for name in PAPER:
        assert np.isnan(getattr(result, name).mean[1:]).all()


def test_a_short_warmup_draws_a_warning():
    with pytest.warns(aoi.AccuracyWarning, match="warmup is 2, too short"):
        run = aoi.simulate(LINE, warmup=2.0)
    assert (run.warmup, run.status) == (2, aoi.Status.SHORT_WARMUP)


def test_few_deliveries_draw_a_warning():
    with pytest.warns(aoi.AccuracyWarning, match="the error bars need 100 "):
        aoi.simulate(LINE, paths=16, updates=20)
    with pytest.warns(aoi.AccuracyWarning, match="age_variance need 3,000 "):
        aoi.simulate(LINE, paths=512, updates=10, thresholds=[8, 40], variance=True)


def test_rtol_adds_paths_until_it_is_met():
    run = aoi.simulate(LINE, 10, updates=1000, rtol=0.001)
    assert run.rtol_reached
    assert run.paths > 1024
    for name, truth in PAPER.items():
        estimate = getattr(run, name)
        assert np.all(estimate.interval()[1] <= 1.001 * estimate.mean)
        agrees(estimate, truth, within=0.001)


def test_rtol_says_when_the_cap_stops_it():
    with pytest.warns(aoi.AccuracyWarning, match="was not reached"):
        run = aoi.simulate(LINE, updates=100, rtol=1e-5, max_paths=3000)
    assert (run.rtol_reached, run.paths) == (False, 3000)


def test_a_result_prints_as_a_table_and_reports_its_progress():
    steps = []
    lines = str(aoi.simulate(LINE, progress=steps.append)).splitlines()
    assert lines[0].split() == ["node", "age", "peak", "age", "throughput", "delay"]
    assert "1,024 paths of 10,000 updates" in lines[4]
    assert steps[-1] == 1
