"""The event engine."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
import network_simulator
import random_systems
from aoi_jax import Link, Network, Source
from networks import VALUES, D, M, gossip, mesh, monitor, shared
from reference import EXAMPLES, MIXED, agrees

SIZES = {"paths": 512, "updates": 1500}


@pytest.mark.study(quick=2)
@pytest.mark.parametrize(("net", "values"), VALUES.values(), ids=VALUES)
def test_published_values(net, values):
    options = {"variance": "age_variance" in values, "versions": "version_age" in values}
    options |= {"paths": 512, "updates": 400 if len(net.links) > 6 else 1500}
    for engine in ("events", "auto") if net.is_chain else ("auto",):
        run = aoi.simulate(net, 1, engine=engine, **options)
        for name, truth in values.items():
            agrees(
                getattr(run, name)[monitor(net), : len(truth)],
                truth,
                within=0.02 if name == "age_variance" else 0.007,
            )


def test_two_servers_behind_one_queue():
    agrees(
        aoi.simulate(shared("fcfs", M, [1], servers=2), **SIZES).age[1],
        1.94523,
        within=0.002,
        allowance=1e-3,
    )


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "too_low"),
    [("fcfs, even", 5.299806), ("fcfs", 9.125), ("tandem", 5), ("uneven tandem", 4.130952)],
)
def test_two_published_formulas_are_too_low(name, too_low):
    age = aoi.simulate(VALUES[name][0], 2, paths=512, updates=8000).age[-1, 0]
    assert age.mean - too_low > 6 * age.stderr


@pytest.mark.study
@pytest.mark.parametrize("seed", range(6))
def test_random_networks_agree_with_a_plain_simulator(seed):
    net = random_systems.network(np.random.default_rng(seed), random_systems.general_clock)
    run = aoi.simulate(net, seed, paths=64, updates=1500)
    for name, (mean, stderr) in network_simulator.metrics(net, seed, 200, 12_000).items():
        ours, measured = getattr(run, name), mean > 0
        assert np.array_equal(np.isfinite(mean), np.isfinite(ours.mean) & (run.age.mean > 0))
        agrees(
            aoi.Estimate(ours.mean, np.hypot(ours.stderr, stderr), 24)[measured],
            mean[measured],
            within=0.05,
        )


@pytest.mark.study
def test_a_line_gives_the_same_answer_in_both_engines():
    line = MIXED.replace(loss=0.1)
    net, options = (
        line.to_network(),
        {"thresholds": [8], "quantiles": [0.9], "variance": True, **SIZES},
    )
    tandem, events = (aoi.simulate(net, engine=engine, **options) for engine in ("auto", "events"))
    assert net.places == ("source", "1", "2", "3")
    for name in ("age", "peak_age", "throughput", "age_variance", "violation", "quantile"):
        truth = getattr(aoi.exact, name)(net, *{"violation": [8], "quantile": [0.9]}.get(name, []))
        for run in (tandem, events):
            agrees(getattr(run, name), truth, within=0.2 if name == "violation" else 0.02)


def test_a_change_of_unit_only_scales_the_results():
    net = aoi.load_network(EXAMPLES / "diamond.toml")
    run, scaled = (aoi.simulate(net.with_rates(net.rates * unit), **SIZES) for unit in (1, 1e6))
    assert_allclose(scaled.age.mean * 1e6, run.age.mean, rtol=1e-4)
    assert_allclose(scaled.throughput.mean / 1e6, run.throughput.mean, rtol=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("discipline", ["preempt", "block", "replace"])
def test_ties_follow_the_lines_rule(discipline):
    for period in (1, 0.1, 0.3):
        line = aoi.Line(1 / period, [1 / period] * 2, arrivals=D, service=D, discipline=discipline)
        run = aoi.simulate(line, engine="events", paths=64, updates=300)
        assert_allclose(run.age.mean, np.array([1.5, 2.5]) * period, rtol=1e-9)


@pytest.mark.study
def test_a_source_that_cannot_reach_a_place_spoils_nothing():
    net = Network(
        [Source("a", 1.0, "x"), Source("b", 0.5, "y")],
        [Link("x", "y", 1.0), Link("y", "z", 2.0, carries="b")],
    )
    run, exact = aoi.simulate(net, **SIZES), aoi.exact.age(net)
    assert_allclose(exact, [[1, np.nan], [2, 2], [np.nan, 2.5]])
    assert np.array_equal(np.isnan(run.age.mean), np.isnan(exact))
    agrees(run.age[np.isfinite(exact)], exact[np.isfinite(exact)], within=0.003)
    slopes = jax.grad(lambda net: aoi.simulate(net, **SIZES).age.mean[2, 1])(net)
    assert_allclose(slopes.rates, [0, -4, 0, -0.25], atol=0.15)
    assert run.to_pandas()[["place", "source"]].values.tolist() == [
        ["x", "a"],
        ["y", "a"],
        ["y", "b"],
        ["z", "b"],
    ]


@pytest.mark.study
@pytest.mark.parametrize("estimator", ["scores", "differences"])
def test_gradients_of_a_shared_server(estimator):
    slopes = aoi.sensitivity(
        shared("preempt"), 3, source=0, estimator=estimator, paths=512, updates=6000
    )
    agrees(slopes.arrival_rates, [-8, 2], within=0.08)
    agrees(slopes.service_rates, [-3], within=0.03)


@pytest.mark.study
def test_gradients_of_gossip():
    truth = jax.grad(lambda net: aoi.exact.age(net, node=3))(mesh()).rates
    slopes = aoi.sensitivity(mesh(), **SIZES)
    agrees(slopes.service_rates[:6], truth[1:7], within=0.02 / np.abs(truth[1:7]))
    assert slopes.arrival_rates.mean == 0


@pytest.mark.study
def test_a_large_ring_in_the_gossip_kernel():
    net = gossip(40, rate=2)
    run = aoi.simulate(net, paths=128, updates=400, versions=True, thresholds=[9])
    for name in ("age", "version_age"):
        agrees(getattr(run, name)[1], getattr(aoi.exact, name)(net, node=0), within=0.02)
    agrees(run.violation[1, 0], aoi.exact.violation(net, 9, node=0), within=0.05)


@pytest.mark.study
def test_many_sources_on_one_link():
    agrees(
        aoi.simulate(shared("preempt", M, [0.02] * 60), paths=512, updates=3000).age[1],
        110,
        within=0.03,
    )


@pytest.mark.study
def test_a_full_room_grows_or_fails_but_never_drops():
    queue, delay = shared("fcfs", M, [0.3, 0.3]), shared("preempt", M, [2], servers=math.inf)
    agrees(aoi.simulate(queue, engine="events", room=16, **SIZES).age[1], 5.344127, within=0.005)
    agrees(aoi.simulate(delay, room=8, **SIZES).age[1], 1.097264, within=0.005)
    traced = jax.jit(lambda net: aoi.simulate(net, engine="events", room=2, **SIZES))(queue)
    assert traced.status == aoi.Status.OVERFLOW
    assert np.isnan(traced.age.mean).all()
    with pytest.raises(
        ValueError, match="fcfs link gateway -> monitor is unstable: its load is 1.5"
    ):
        aoi.simulate(shared("fcfs"), **SIZES)


@pytest.mark.study
def test_new_rates_compile_nothing_and_a_trace_agrees(compilations):
    net = shared("conflate")
    eager = aoi.simulate(net, **SIZES)
    with compilations() as seen:
        precise = aoi.simulate(net.replace(service_rates=[3.0]), rtol=0.002, **SIZES)
    assert not seen
    assert precise.rtol_reached
    run = jax.jit(jax.vmap(lambda rate: aoi.simulate(net.replace(service_rates=rate), **SIZES)))
    good, bad = run(jnp.array([[1.0], [-1.0]])).age.mean
    assert_allclose(good, eager.age.mean, rtol=1e-4)
    assert np.isnan(bad).all()


@pytest.mark.study
def test_a_new_discipline_is_one_definition():
    aoi.add_discipline(
        "two-places", aoi.Discipline("it waits if one of two places is free", room=2)
    )
    line = aoi.Line(1.0, [1.0], discipline="two-places")
    assert_allclose(aoi.exact.throughput(line), 3 / 4)  # M/M/1/3 is full a quarter of the time
    agrees(aoi.simulate(line, **SIZES).age, aoi.exact.age(line), within=0.002)


QUICK_LINK = Network([Source("a", 0.5, at=0), Source("b", 1.0, at=0)], [Link(0, 1, 10.0)])
QUICK_AGES = [[2, 1], [2.3, 1.15]]  # after the link, one plus its load over the source's rate


@pytest.mark.study
@pytest.mark.parametrize("engine", ["events", "auto"])
def test_squared_scores_take_out_the_luck_of_the_sources(engine):
    plain, controlled = (
        aoi.simulate(QUICK_LINK, paths=256, updates=1000, controls=flag, engine=engine)
        for flag in (False, True)
    )
    assert np.all((plain.age.stderr[1] / controlled.age.stderr[1]) ** 2 > 3)
    agrees(controlled.age, QUICK_AGES, within=0.003)


@pytest.mark.study
@pytest.mark.parametrize("engine", ["events", "auto"])
def test_squared_scores_add_no_bias_with_few_short_paths(engine):
    sizes = {"paths": 64, "updates": 30, "engine": engine}
    means = [aoi.simulate(QUICK_LINK, seed, **sizes).age.mean for seed in range(1000)]
    pooled = aoi.Estimate(np.mean(means, 0), np.std(means, 0) / 1000**0.5, 999)
    agrees(pooled, QUICK_AGES, within=0.002)
