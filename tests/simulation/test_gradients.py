"""Derivatives of simulated metrics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
from reference import LINE, MIXED, RATES, agrees, differences, mm1_age

SIZES = {"paths": 2048, "updates": 2000}
SMALL = {"paths": 512, "updates": 1000}
TRUTH = [-1, -1, -4, -16]


@pytest.mark.parametrize("controls", [False, True])
def test_the_papers_line(controls):
    slopes = aoi.sensitivity(LINE, 1, controls=controls, **SIZES)
    assert slopes.estimator == "gated ticks"
    agrees(slopes.rates, TRUTH, within=0.003)
    assert_allclose(slopes.elasticity, [-1 / 8, -1 / 8, -1 / 4, -1 / 2], rtol=0.02)
    assert "gated ticks" in str(slopes)


def test_an_inner_node_ignores_the_rates_after_it():
    slopes = aoi.sensitivity(aoi.Line(1e9, 1e9 * np.array(RATES)), 2, node=1, **SMALL)
    agrees(slopes.rates[:3], 1e-18 * np.array(TRUTH[:3]), within=0.01)
    assert slopes.service_rates.mean[2] == 0


@pytest.mark.study
@pytest.mark.parametrize(("controls", "within"), [(False, 0.03), (True, 0.003)])
def test_a_hundred_nodes_in_one_pass(controls, within):
    line = aoi.Line(1.0, np.ones(100))
    slopes = aoi.sensitivity(line, 3, paths=256, updates=2000, controls=controls)
    agrees(slopes.rates, -np.ones(101), within=within)


@pytest.mark.parametrize(
    ("estimator", "controls"),
    [("gated", True), ("gated", False), ("differences", True), ("scores", True)],
)
@pytest.mark.study
def test_intervals_cover_the_truth(estimator, controls):
    options = {"paths": 64, "updates": 100, "estimator": estimator, "controls": controls}
    runs = [aoi.sensitivity(LINE, seed, **options).rates for seed in range(400)]
    low, high = np.array([run.interval() for run in runs]).transpose(1, 0, 2)
    covered = np.mean((low <= TRUTH) & (high >= TRUTH), axis=0)
    assert np.all((covered >= 0.92) & (covered <= 0.98)), covered


@pytest.mark.study
def test_flips_that_no_path_saw_count_in_the_error():
    naive = aoi.sensitivity(LINE, 12, paths=64, updates=100, estimator="differences", step=1e-4)
    agrees(naive.rates, TRUTH, within=150)  # one flip, over so small a step
    # One update in a million is preempted. The throughput is lambda * mu / (lambda + mu).
    fast = aoi.sensitivity(aoi.Line(1.0, [1e6]), 13, metric="throughput", **SMALL).service_rates
    agrees(fast, (1 + 1e6) ** -2, within=5e-9 * 1e12)
    rare = aoi.sensitivity(LINE, 14, metric="violation", threshold=80, **SMALL).rates
    truth = differences(lambda line: aoi.exact.violation(line, [8, 80])[-1, 1], LINE)
    agrees(rare, truth, within=1e-3 / np.abs(truth))


@pytest.mark.study
def test_a_derivative_of_the_variance_needs_a_long_run():
    with pytest.warns(aoi.AccuracyWarning, match="age_variance need 10,000"):
        aoi.sensitivity(
            LINE, metric="age_variance", paths=512, updates=100, estimator="differences"
        )
    slopes = aoi.sensitivity(LINE, 15, metric="age_variance", **SMALL)
    agrees(slopes.rates[2:], [-16, -128], within=0.2)  # -2 / mu**3; the others are lost in noise


def monitor_age(rates, key):
    return aoi.simulate(aoi.Line(rates[0], rates[1:]), key, **SMALL).age.mean[-1]


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.jacrev])
def test_jax_gets_the_same_gradient(derivative):
    found = derivative(monitor_age)(jnp.array([1.0, *RATES]), 4)
    assert_allclose(found, aoi.sensitivity(LINE, 4, **SMALL).rates.mean, rtol=1e-5)


@pytest.mark.study
def test_grad_under_jit_and_vmap():
    rates, keys = jnp.array([[1.0, *RATES], [1, 1, -1, 1]]), jnp.array([5, 6])
    with jax.numpy_rank_promotion("raise"):
        good, bad = jax.jit(jax.vmap(jax.grad(monitor_age)))(rates, keys)
    assert_allclose(good, aoi.sensitivity(LINE, 5, **SMALL).rates.mean, rtol=1e-5)
    assert np.isnan(bad).all()


@pytest.mark.study
def test_a_mixed_line_against_the_solver():
    slopes = aoi.sensitivity(MIXED, 7, paths=512, updates=12_000, estimator="differences")
    assert slopes.estimator == "coupled differences"
    truth = differences(lambda line: aoi.shs.solve(aoi.shs.occupancy(line), 2).age, MIXED)
    agrees(slopes.rates, truth, within=0.01 * np.abs(truth[-1] / np.array(truth)))
    gradient = jax.grad(lambda line: aoi.simulate(line, 7, **SMALL).age.mean[-1])(MIXED)
    same = aoi.sensitivity(MIXED, 7, **SMALL)
    assert_allclose(gradient.service_rates, same.service_rates.mean, rtol=1e-5)


@pytest.mark.study
def test_fixed_service_with_preemption():
    line = aoi.Line(0.5, [1.0], service=aoi.Deterministic())
    truth = differences(
        lambda x: np.exp(x.arrival_rate / x.service_rates[0]) / x.arrival_rate, line
    )
    agrees(aoi.sensitivity(line, 8, paths=512).rates, truth, within=0.01)


@pytest.mark.study
def test_a_queue_near_overload():
    line = aoi.Line(0.9, [1.0], discipline="fcfs")
    truth = differences(lambda x: mm1_age(x.arrival_rate, x.service_rates[0]), line)
    agrees(aoi.sensitivity(line, 9, paths=512).rates, truth, within=0.03)


@pytest.mark.study
@pytest.mark.parametrize(("estimator", "paths"), [("scores", 8192), ("differences", 2048)])
def test_peak_age_and_violation_against_exact(estimator, paths):
    options = {"estimator": estimator, "paths": paths, "updates": 2000}
    truth = differences(lambda line: aoi.exact.peak_age(line)[-1], LINE)
    agrees(aoi.sensitivity(LINE, 10, metric="peak_age", **options).rates, truth, within=0.03)
    truth = differences(lambda line: aoi.exact.violation(line, [8, 40])[-1, 0], LINE)
    slopes = aoi.sensitivity(LINE, 11, metric="violation", threshold=8, **options)
    agrees(slopes.rates, truth, within=0.03)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: aoi.simulate(aoi.Line(x, RATES), **SMALL).age.stderr[-1],
        lambda x: aoi.simulate(aoi.Line(x, RATES), **SMALL).age.interval()[1][-1],
        lambda x: aoi.simulate(LINE, warmup=100 * x, **SMALL).age.mean[-1],
        lambda x: aoi.sample_paths(aoi.Line(x, RATES)).arrivals[0, -1],
        jax.grad(lambda x: aoi.simulate(aoi.Line(x, RATES), **SMALL).age.mean[-1]),
    ],
    ids=["stderr", "interval", "warmup", "path", "second order"],
)
def test_other_derivatives_raise(function):
    with pytest.raises(NotImplementedError, match="derivative"):
        jax.grad(function)(0.5)


def test_a_jump_has_no_derivative():
    fixed = aoi.Deterministic()
    line = aoi.Line(1.0, [1.0], arrivals=fixed, service=fixed, discipline="block")
    with pytest.warns(aoi.AccuracyWarning, match="jumps"):
        assert np.isnan(aoi.sensitivity(line, **SMALL).rates.mean).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "violation"}, "needs a threshold"),
        ({"metric": "speed"}, "unknown metric"),
        ({"metric": "delay", "estimator": "gated"}, "gated ticks cover only"),
        ({"node": 3}, "node is 3"),
        ({"step": 1e-9}, "from 0.0001 to 0.08"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ValueError, match=message):
        aoi.sensitivity(LINE, **options)
