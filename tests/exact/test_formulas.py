"""Exact answers beyond the paper's line."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import aoi_jax as aoi
import random_systems
from aoi_jax import exact
from aoi_jax.shs import automatic
from networks import E2, VALUES, D, M, gossip, mesh, monitor, shared
from reference import agrees


@pytest.mark.parametrize(("net", "values"), VALUES.values(), ids=VALUES)
def test_published_values(net, values):
    for name, truth in values.items():
        found = np.ravel(getattr(exact, name)(net, node=net.places[monitor(net)]))
        assert_allclose(
            found[: len(truth)], truth, atol=2e-6 if name == "age_variance" else 1e-6, rtol=0
        )


def test_the_law_of_a_queues_age():
    queue = aoi.Line(0.5, [1.0], discipline="fcfs")
    assert_allclose(
        exact.quantile(queue, [0.5, 0.9, 0.99])[0], [2.973833, 6.671626, 11.390241], atol=1e-6
    )
    assert_allclose(exact.violation(queue.replace(arrival_rate=0.3), 5), 0.329222, atol=1e-6)
    ages = np.linspace(0, 200, 8001)
    tail = exact.violation(queue, ages)[0]
    penalties = [
        integrate.simpson(slope * tail, x=ages)
        for slope in (0.1 * np.exp(0.1 * ages), 1 / (1 + ages))
    ]
    assert_allclose(penalties, [0.466049, 1.374211], atol=1e-6)


@pytest.mark.parametrize(
    ("discipline", "general", "servers"),
    [
        ("fcfs", "service", 1),
        ("block", "service", 1),
        ("preempt", "service", 1),
        ("fcfs", "arrivals", 1),
        ("block", "arrivals", 1),
        ("preempt", "both", 1),
        ("preempt", "neither", 4),
        ("preempt", "neither", math.inf),
    ],
)
@pytest.mark.study
def test_formulas_agree_with_simulation_on_random_parameters(discipline, general, servers):
    rng = np.random.default_rng(len(discipline + general))
    for _ in range(2):
        gamma, several = aoi.Gamma(rng.uniform(0.4, 4)), general == "service"
        gaps = (
            aoi.Empirical(rng.gamma(2, size=40))
            if general == "both"
            else gamma
            if general == "arrivals"
            else M
        )
        service = (
            gamma if several else aoi.LogNormal(rng.uniform(0.3, 1)) if general == "both" else M
        )
        net = shared(
            discipline,
            service,
            rng.uniform(0.15, 0.4, 1 + several),
            gaps,
            servers=servers,
            loss=0.2 * several,
        )
        run = aoi.simulate(net, paths=512, updates=1000, controls=False)
        for name in ("age", "peak_age", "throughput", "delay"):
            agrees(getattr(run, name)[1], getattr(exact, name)(net, node="monitor"), within=0.01)


@pytest.mark.parametrize(
    ("shape", "law"),
    [
        (aoi.Uniform(0.3), stats.uniform(0.7, 0.6)),
        (aoi.LogNormal(2.0), stats.lognorm(2.0, scale=np.exp(-2.0))),
        (aoi.Pareto(1.5), stats.pareto(1.5, scale=1 / 3)),
    ],
    ids=["uniform", "lognormal", "pareto"],
)
def test_transforms_by_quadrature(shape, law):
    transform = integrate.quad(lambda u: np.exp(-3 * law.ppf(u)), 0, 1, epsabs=1e-12, limit=200)[0]
    assert_allclose(exact.age(aoi.Line(3.0, [1.0], service=shape)), 1 / (3 * transform), rtol=1e-8)


def test_a_race_against_a_clock_with_a_kink():
    # For a periodic source, the age is 1/2 + E[min(S, 1)] / P(S <= 1), with S uniform on (0.4,
    # 1.2).
    line = aoi.Line(1.0, [1.25], arrivals=D, service=aoi.Uniform(0.5))
    assert_allclose(exact.age(line), 0.5 + (0.75 * 0.7 + 0.25) / 0.75, rtol=1e-9)


@pytest.mark.study
@pytest.mark.parametrize(
    ("net", "metric"),
    [
        (shared("fcfs", E2, [0.2, 0.4]), "age"),
        (shared("preempt", aoi.LogNormal(0.5), [1], aoi.Uniform()), "age"),
        (shared("fcfs", M, [0.5]), "quantile"),
        (shared("replace"), "peak_age"),
        (mesh(2), "quantile"),
    ],
    ids=["root", "race", "law", "SHS", "subsets"],
)
def test_methods_work_under_jit_vmap_and_grad(net, metric):
    def value(rates):
        return getattr(exact, metric)(
            net.with_rates(rates), *[0.9] * (metric == "quantile"), node=-1, source=0
        ).sum()

    moves = [
        (value(net.rates + h) - value(net.rates - h)) / 2e-6 for h in 1e-6 * np.eye(len(net.rates))
    ]
    good, bad = jax.jit(jax.vmap(jax.grad(value)))(np.stack([net.rates, -net.rates]))
    assert_allclose(good, moves, rtol=1e-4, atol=1e-6)
    assert np.isnan(bad).all()


@pytest.mark.study
def test_gossip_on_a_large_ring_and_a_complete_graph():
    for size, complete in ((100, False), (16, True)):
        age = 1.0
        for held in range(size - 1, 0, -1):
            outside = held * (size - held) / (size - 1) if complete else 1
            age = (1 + outside * age) / (held / size + outside)
        assert_allclose(exact.age(gossip(size, complete))[1:], age, rtol=1e-12)
    with pytest.raises(ValueError, match="too many sets"):
        exact.age(gossip(30, True).with_params({"mu_1": 0.5}))


@pytest.mark.study
@pytest.mark.parametrize("seed", range(50))
def test_the_automatic_shs_agrees_with_simulation(seed, monkeypatch):
    monkeypatch.setattr(automatic, "MAX_STATES", 5000)  # larger ones take minutes to draw and solve
    rng, model = np.random.default_rng(seed), None
    while model is None:
        net = random_systems.network(
            rng, lambda rng: E2 if rng.random() < 0.2 else M, 3, 1, bounded=True
        )
        try:
            model = aoi.shs.occupancy(net, node=2, source="a")
        except ValueError as error:
            if "past the size limit" not in str(error):
                raise
    solution, where = aoi.shs.solve(model, 2), net.index(2, "a")
    run = aoi.simulate(net, paths=256, updates=2000, thresholds=[solution.age], controls=False)
    agrees(run.age[where], solution.age, within=0.01)
    agrees(run.peak_age[where], exact.peak_age(net, node=2, source="a"), within=0.01)
    points, weights = np.polynomial.legendre.leggauss(200)
    ages, weights = (1 + points) * 20 * solution.age, weights * 20 * solution.age
    tail = aoi.shs.violation(model, np.append(solution.age, ages))
    agrees(run.violation[where], tail[0], within=0.02)
    moments = [weights @ tail[1:], weights @ (2 * ages * tail[1:])]
    assert_allclose(moments, [solution.age, solution.age_variance + solution.age**2], rtol=1e-7)


def test_the_method_and_why_there_is_none():
    assert "Inoue" in exact.method(shared("fcfs", D, [0.2, 0.4])).source
    assert exact.method(mesh()).name == "gossip, by subsets"
    assert exact.method(mesh(), "peak_age").name == "the occupancy SHS"
    with pytest.raises(
        ValueError, match="no exact age .* neither exponential nor Erlang.*use simulate"
    ):
        exact.age(shared("replace", D))
    with pytest.raises(ValueError, match="is unstable: its load is 1.5"):
        exact.age(shared("fcfs"))
    with pytest.raises(ValueError, match="about .* states, past the size limit"):
        aoi.shs.occupancy(aoi.Line(1.0, np.ones(12), service=aoi.Gamma(3)))
    assert np.isnan(jax.jit(exact.age)(shared("fcfs"))[1]).all()
