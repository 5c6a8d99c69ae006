"""The simulated search of tune, its limits and prices, and what a long call says."""

import numpy as np
import pytest
from scipy import optimize

import aoi_jax as aoi
from aoi_jax import Line, models, waiting
from known_optima import random_problem, waiting_age
from reference import LINE, agrees, mm1_age

QUEUE = Line(0.3, [1.0], discipline="fcfs")
WIDE = {"threshold": (0, 10)}


def test_it_leaves_a_plateau():
    service = aoi.Empirical([0.1] * 9 + [9.1])
    best = aoi.tune(models.update_or_wait(0.05, service=service), {"threshold": (0, 5)})
    assert best.converged
    assert waiting_age(service, 1, best.params["threshold"]) < 1.001 * 3.186
    agrees(best.after, waiting_age(service, 1, 2.186), within=0.001)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(30))
def test_converged_means_within_the_error(seed):
    problem = random_problem(np.random.default_rng(seed))
    best = aoi.tune(problem.system, problem.bounds, seed, method="simulate")
    excess = problem.age(*best.params.values()) - problem.least
    assert best.converged
    assert excess < min(3 * best.after.stderr, 1e-3 * problem.least)


@pytest.mark.study
def test_too_few_steps_do_not_converge():
    with pytest.warns(aoi.AccuracyWarning, match="still moving"):
        assert not aoi.tune(QUEUE, {"arrival_rate": (0, 50)}, method="simulate", steps=1).converged


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("terms", [{"prices": {"send": 2.0}}, {"subject_to": {"send": (0, 0.4)}}])
def test_a_price_or_a_limit_on_sending(terms):
    """With exponential service and the threshold b, a cycle lasts b + exp(-b) on average."""

    def cost(b):
        squares = b**2 + 2 * (b + 1) * np.exp(-b)
        return 1 + (squares / 2 + 2 * ("prices" in terms)) / (b + np.exp(-b))

    lowest = optimize.brentq(lambda b: b + np.exp(-b) - 2.5, 0, 9) * ("subject_to" in terms)
    least = optimize.minimize_scalar(cost, bounds=(lowest, 9))
    best = aoi.tune(models.update_or_wait(1.0), WIDE, **terms)
    agrees(best.after, least.fun, within=0.001)
    assert best.params["threshold"] == pytest.approx(least.x, 0.03)


def test_a_limit_on_a_metric():
    best = aoi.tune(QUEUE, {"arrival_rate": (0, 1)}, subject_to={"delay": (None, 1.5)})
    assert best.method == "exact"
    assert best.after.mean == pytest.approx(mm1_age(1 / 3), 1e-5)
    with pytest.warns(aoi.AccuracyWarning, match="keeps delay within its limits"):
        aoi.tune(QUEUE, {"arrival_rate": (0.4, 1)}, subject_to={"delay": (0, 1.5)})
    with pytest.raises(ValueError, match="Did you mean 'send'"):
        aoi.tune(models.update_or_wait(1.0), WIDE, subject_to={"sent": (0, 1)})


def test_exact_derivatives_and_a_sweep_that_only_solves():
    slopes = aoi.sensitivity(LINE, estimator="exact")
    assert slopes.rates.mean == pytest.approx([-1, -1, -4, -16])
    assert "exact derivatives" in str(slopes)
    lossy = aoi.sensitivity(Line(1.0, [2.0], loss=0.3), by="loss_1", estimator="exact")
    assert lossy.by["loss_1"].mean == pytest.approx(3.0612245)
    with pytest.warns(aoi.AccuracyWarning, match="unstable"):
        solved = aoi.sweep(QUEUE, over={"arrival_rate": [0.5, 2]}, exact="only")
    np.testing.assert_allclose(solved.age.mean, [3.5, np.nan])
    assert solved.records[0]["paths"] == 0


@pytest.mark.parametrize("progress", [None, False])
def test_a_long_call_says_so_once(progress, monkeypatch, capsys):
    monkeypatch.setattr(waiting, "LONG_SECONDS", 0)
    monkeypatch.setattr(waiting, "_TRIAL_SECONDS", 0)
    monkeypatch.setattr(waiting, "_TRIALS", 1)
    aoi.simulate(LINE, paths=8192, updates=1000, progress=progress)
    said = capsys.readouterr().err
    assert said.count("this will take about") == (progress is None)
    assert progress is False or ("8,192 paths" in said and "aoi_jax.exact" in said)


@pytest.mark.study
def test_default_sizes_follow_the_cost_of_a_system():
    heavy = QUEUE.replace(arrival_rate=0.97)
    run = aoi.simulate(heavy)
    assert run.paths < 1024
    agrees(run.age, mm1_age(0.97), within=0.03)
