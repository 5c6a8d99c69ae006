"""Models that are sound but awkward, and the whole law of the age."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
from aoi_jax import shs
from networks import shared
from reference import EXAMPLES, LINE, STIFF


@pytest.mark.study
def test_a_rate_of_zero_is_absent():
    model = shs.load(EXAMPLES / "two_sources.toml", {"lambda2": 0})
    assert_allclose(shs.solve(model).age, 1 / 0.3 + 1, rtol=1e-12)

    def age(rate):  # the second state is entered at this rate, and freezes nothing
        return shs.solve(
            shs.Model([[1], [1]], [(0, 0, 2.0, [None]), (0, 1, rate, [0]), (1, 0, 1.0, [0])])
        ).age

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(age)))(np.array([0, 1e-30, 1e-10, 1]))
    assert_allclose(values, [0.5, 0.5, 0.5, age(1.0)], rtol=1e-6)
    assert_allclose(slopes[:3], (age(1e-7) - age(0.0)) / 1e-7, rtol=1e-4)


@pytest.mark.study
def test_a_zero_that_leaves_no_answer_is_still_refused():
    unreset = shs.Model([[1]], [(0, 0, 0.0, [None]), (0, 0, 1.0, [0])])
    split = shs.Model(
        [[1], [1]], [(0, 0, 1.0, [None]), (1, 1, 2.0, [None]), (0, 1, 0.0, [0]), (1, 0, 0.0, [0])]
    )
    for model, message in ((unreset, "grows without bound"), (split, "2 closed classes")):
        with pytest.raises(ValueError, match=message):
            shs.solve(model)
        assert np.isnan(jax.jit(shs.solve)(model).age)


def test_states_that_the_chain_leaves_for_good():
    links = [(0, 1, 5.0, [0, 1]), (1, 0, 1.0, [0, 1]), (1, 2, 1.0, [0, 1]), (2, 2, 4.0, {0: None})]
    solution = shs.solve(shs.Model([[1, 0]] * 3, links), 2)
    assert (solution.age, solution.age_variance, solution.pi.tolist()) == (0.25, 1 / 16, [0, 0, 1])
    with pytest.raises(
        ValueError, match="grows without bound in state 2"
    ):  # it keeps for ever what it grew at the start
        shs.solve(shs.Model([[1, 1], [1, 1], [1, 0]], [*links[:3], (2, 2, 4.0, {0: 1})]))


@pytest.mark.study
@pytest.mark.parametrize(("up", "down"), [(1, 1.001), (2, 1), (1, 2)])
def test_long_slow_chains(up, down):
    links = [(i, i + 1, up, {}) for i in range(7000)] + [(i + 1, i, down, {}) for i in range(7000)]
    solution = shs.solve(
        shs.Model(np.ones((7001, 1)), links + [(i, i, 2, {0: None}) for i in range(7001)])
    )
    assert_allclose(solution.age, 0.5, rtol=1e-10)
    likely = solution.pi.argmax() - (up > down)
    assert_allclose(solution.pi[likely + 1] / solution.pi[likely], up / down, rtol=1e-10)


@pytest.mark.study
def test_a_truncated_queue_with_its_gradient():
    def age(rate):  # each departure zeroes the age, and they come as a Poisson stream (Burke)
        links = [(i, i + 1, 1.0, {}) for i in range(600)] + [
            (i + 1, i, 1.0, {0: None}) for i in range(600)
        ]
        return shs.solve(
            shs.Model(np.ones((601, 1)), links).with_rates(
                jax.numpy.repeat(jax.numpy.array([rate, 1.0]), 600)
            )
        ).age

    assert_allclose(jax.value_and_grad(age)(0.9), [1 / 0.9, -1 / 0.81], rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(
    "rates",
    [np.logspace(3, -3, 10), np.logspace(-3, 3, 10), np.array([1e3, 1e-3] * 5)],
    ids=["falling", "rising", "alternating"],
)
def test_sweeps_alone_get_through_stiff_rates(rates):
    solution = shs.solve(shs.occupancy(aoi.Line(1.0, rates)), method="iterate")
    assert_allclose(solution.age, 1 + np.sum(1 / rates), rtol=1e-10)


@pytest.mark.study
@pytest.mark.parametrize("order", [np.sort, np.asarray, np.random.default_rng(0).permutation])
def test_stiff_rates_are_eliminated_to_the_last_digits(order, compilations):
    rates = order(np.logspace(6, -6, 11))
    with compilations() as compiled:
        solution = shs.solve(shs.occupancy(aoi.Line(rates[0], rates[1:])), moments=2)
    assert not compiled
    assert_allclose(solution.age, np.sum(1 / rates), rtol=1e-13)
    assert_allclose(solution.age_variance, np.sum(1 / rates**2), rtol=1e-12)


def test_a_short_chain_whose_probabilities_span_more_than_float64():
    steps = [(q, q + 1, 1e4, [0]) for q in range(299)] + [(q + 1, q, 1.0, [0]) for q in range(299)]
    model = shs.Model(np.ones((300, 1)), steps + [(q, q, 2.0, [None]) for q in range(300)])
    assert_allclose(shs.solve(model).age, 0.5, rtol=1e-12)


@pytest.mark.study
def test_the_gradient_of_a_large_stiff_model():
    def age(rates):
        return shs.solve(shs.occupancy(aoi.Line(1.0, rates))).age

    rates = np.logspace(3, -3, 10)
    with jax.enable_x64(True):
        moves = jax.grad(age)(rates) * rates
    assert_allclose(moves, -1 / rates, rtol=1e-6, atol=1e-9 * np.sum(1 / rates))


@pytest.mark.study
@pytest.mark.parametrize(
    "line", [LINE, STIFF, aoi.Line(1.0, np.linspace(0.5, 2, 7))], ids=["paper", "stiff", "large"]
)
def test_tails_keep_their_relative_accuracy(line):
    model, levels = shs.occupancy(line), np.array([0.01, 0.5, 1 - 1e-6, 1 - 1e-12])
    ages = aoi.exact.quantile(line, levels, node=-1)
    assert_allclose(shs.violation(model, ages), 1 - levels, rtol=1e-7)
    assert_allclose(shs.quantile(model, levels), ages, rtol=1e-7)


def test_the_law_of_an_age_that_is_frozen_at_times():
    # The monitor copies a snapshot, which was taken of an exponential age and has not grown since.
    links = [(0, 0, 1.0, {2: None}), (0, 0, 3.0, {1: 2}), (0, 0, 0.5, {0: 1})]
    model = shs.Model([[1, 0, 1]], links)
    assert_allclose(
        shs.violation(model, [1, 4]), [2 * np.exp(-x / 2) - np.exp(-x) for x in (1, 4)], rtol=1e-10
    )
    with pytest.raises(ValueError, match="adds variables together"):
        shs.violation(shs.Model([[1, 1]], [(0, 0, 9, [None, None]), (0, 0, 1, np.ones((2, 2)))]), 1)


def test_the_model_of_a_network_prints_as_a_table():
    rows = str(shs.occupancy(shared("preempt"), source=0)).splitlines()
    assert rows[0].split() == ["l", "q", "->", "q'", "rate", "xA"]
    assert any("mu_1 = 1" in row and row.endswith("[x1 0]") for row in rows)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("seed", range(4))
def test_a_plain_grad_compiles_no_solver_and_agrees_with_differences(seed, compilations):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(["preempt", "block", "replace"], 2).tolist()
    model = shs.occupancy(aoi.Line(1.0, rng.uniform(0.5, 2, 2), discipline=kinds, loss=0.2))
    like = shs.solve(model, 3)
    weights = [rng.normal(size=part.shape) for part in (like.pi, like.v, like.moments)]

    def mixed(rates):
        found = shs.solve(jax.tree.unflatten(jax.tree.structure(model), [rates]), 3)
        parts = (found.pi, found.v, found.moments)
        return sum((weight * part).sum() for weight, part in zip(weights, parts, strict=True))

    with jax.enable_x64(True), compilations() as seen:
        slopes = jax.grad(mixed)(model.rates)
    steps = 1e-6 * np.eye(len(model.rates))
    differences = [(mixed(model.rates + h) - mixed(model.rates - h)) / 2e-6 for h in steps]
    assert_allclose(slopes, differences, rtol=1e-6, atol=1e-5)
    assert not any("solve" in name for name in seen)
