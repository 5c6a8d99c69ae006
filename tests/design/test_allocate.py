"""The optimiser, against known optima."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import aoi_jax as aoi
from reference import agrees

START, COSTS, BEST = aoi.Line(1.0, [1.0, 1.0, 1.0]), [1, 4, 9], np.array([2, 1, 2 / 3])


@pytest.mark.parametrize("unit", [1, 1e6])
def test_exact_gradients(unit):
    found = aoi.allocate(aoi.Line(unit, [unit] * 3), 12 * unit, COSTS)
    assert (found.method, found.converged) == ("exact", True)
    assert_allclose(found.line.service_rates, BEST * unit, rtol=1e-6)
    assert_allclose(found.after.mean, 4 / unit, rtol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.study
def test_simulated_gradients(unit):
    found = aoi.allocate(aoi.Line(unit, [unit] * 3), 12 * unit, COSTS, method="simulate", key=1)
    assert found.converged
    assert_allclose(found.line.service_rates, BEST * unit, rtol=0.02)
    assert_allclose(found.history.service_rates @ COSTS, 12 * unit, rtol=1e-12)
    assert_allclose(found.line.service_rates @ COSTS, 12 * unit, rtol=1e-12)
    agrees(found.after, 4 / unit, within=0.001)


@pytest.mark.study
def test_the_best_arrival_rate_of_a_queue_in_one_compilation(compilations):
    counts = []
    with compilations() as seen:
        found = aoi.allocate(
            aoi.Line(0.2, [1.0], discipline="fcfs"),
            vary="arrival_rate",
            method="simulate",
            key=2,
            progress=lambda _: counts.append(len(seen)),
        )
    assert found.converged
    assert abs(found.line.arrival_rate - 0.53101) < 0.02
    assert found.history.arrival_rate.max() < 1
    assert counts[1] == counts[-1]


def test_bounds_and_another_optimiser():
    found = aoi.allocate(START, 12, COSTS, bounds=(None, 1.5), optimizer=optax.sgd(1.0))
    # With node 1 at its bound, the others share the rest in the ratio 1/2 to 1/3.
    assert_allclose(found.line.service_rates, [1.5, 1.05, 0.7], rtol=1e-5)


def test_peak_age_against_a_scalar_search():
    def peak_age(first):
        return aoi.exact.peak_age(aoi.Line(1.0, [first, (3 - first) / 2]))[-1]

    best = optimize.minimize_scalar(peak_age, bounds=(0.1, 2.9), options={"xatol": 1e-9}).x
    found = aoi.allocate(aoi.Line(1.0, [1.0, 1.0]), 3, [1, 2], metric="peak_age")
    assert_allclose(found.line.service_rates[0], best, rtol=1e-5)


def test_violation_is_least_for_equal_rates_at_equal_costs():
    found = aoi.allocate(aoi.Line(1.0, [0.3, 2.0]), 2, metric="violation", threshold=8)
    assert_allclose(found.line.service_rates, [1, 1], rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, None)}, "budget of 12 is impossible: the lower bounds alone cost 14"),
        ({"bounds": (None, 0.5)}, "impossible to spend"),
        ({"costs": [1, 0, 9]}, r"costs\[1\] is 0, but must be positive"),
        ({"budget": -1}, "budget is -1"),
        ({"budget": None}, "budget is missing"),
        ({"optimizer": optax.adam}, "optimizer must be one from optax"),
        ({"metric": "violation", "threshold": 500, "method": "simulate"}, "lost in noise"),
    ],
)
def test_problems_that_cannot_be_solved(options, message):
    with pytest.raises(ValueError, match=message):
        aoi.allocate(START, **{"budget": 12, "costs": COSTS} | options)


@pytest.mark.study
def test_a_gradient_lost_in_noise():
    with pytest.warns(aoi.AccuracyWarning, match="lost in noise"):
        found = aoi.allocate(
            START,
            12,
            COSTS,
            metric="violation",
            threshold=17,
            method="simulate",
            steps=2,
            updates=200,
        )
    assert not found.converged


@pytest.mark.parametrize(("method", "rtol"), [("exact", 1e-6), ("simulate", 0.05)])
@pytest.mark.study(quick=1)
def test_a_weight_for_each_source(method, rtol):
    # Each source has a link of its own, so the best rates go as the roots of the weights.
    net = aoi.Network(
        [aoi.Source(name, 1.0) for name in "ab"], [aoi.Link(name, "m", 1.0) for name in "ab"]
    )
    found = aoi.allocate(
        net, 3, weights=[1, 4], method=method, steps=2000 if method == "exact" else 30
    )
    assert_allclose(found.network.service_rates, [1, 2], rtol=rtol)
    assert_allclose(found.after.mean, 8, rtol=rtol / 5)


def test_an_exact_search_keeps_a_queue_stable():
    found = aoi.allocate(aoi.Line(3.0, [1.0], discipline="fcfs"), vary="arrival_rate")
    assert (found.method, found.before.mean) == ("exact", np.inf)
    assert_allclose([found.line.arrival_rate, found.after.mean], [0.53101, 3.48443533], rtol=1e-6)
