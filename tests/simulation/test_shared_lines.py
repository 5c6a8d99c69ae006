"""Poisson sources that share a line, on the tandem kernel."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
import random_systems
from aoi_jax import Link, Network, Source
from aoi_jax.engines.choice import parted
from aoi_jax.engines.shared_line import MOST_SOURCES, SharedLine
from networks import D, M, shared
from reference import agrees

SIZES = {"paths": 512, "updates": 1500}
NAMES = ("age", "peak_age", "throughput", "delay", "age_variance", "violation", "quantile")


def preempting(rates, speed):
    """One link, and the ages at its two ends (Yates and Kaul, 2019)."""
    net = Network([Source(i, rate, at=0) for i, rate in enumerate(rates)], [Link(0, 1, speed)])
    return net, np.array([1, 1 + sum(rates) / speed])[:, None] / np.array(rates)[None]


def test_only_a_line_that_treats_poisson_sources_alike_is_one():
    plain = shared("replace", D, loss=0.1)
    first, second = plain.sources
    (link,) = plain.links
    assert isinstance(parted(plain).engine, SharedLine)
    others = [
        shared("conflate"),
        shared("fcfs", buffer=3),
        shared("preempt", servers=2),
        shared("preempt", loss=0.1, burst=3),
        shared("preempt", arrivals=D),
        shared("preempt", rates=[0.1] * (MOST_SOURCES + 1)),
        Network([first, second], [link, Link("monitor", "cloud", 1.0, carries=[0])]),
        Network([first, dataclasses.replace(second, phase=0.5)], [link]),
        Network([first, dataclasses.replace(second, name=0)], [link]),
        Network([first, Source(1, 1.0, "monitor")], [link, Link("monitor", "cloud", 1.0)]),
        Network([first, second], [link, link]),
    ]
    assert not any(isinstance(parted(net).engine, SharedLine) for net in others)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("seed", range(8))
def test_random_ones_agree_with_the_event_engine(seed):
    rng = np.random.default_rng(seed)
    clock = random_systems.general_clock if seed % 2 else lambda rng: M
    net = random_systems.shared_line(rng, clock, nodes=[1, 2, 3, 9][seed // 2])
    gap = 1 / net.arrival_rates.min()
    options = {"thresholds": [gap], "quantiles": [0.8], "variance": True, "updates": 3000}
    ours, theirs = (aoi.simulate(net, seed, engine=e, **options) for e in ("auto", "events"))
    for name in NAMES:
        one, other = getattr(ours, name), getattr(theirs, name)
        both = aoi.Estimate(one.mean, np.hypot(one.stderr, other.stderr), one.dof)
        seen = other.mean > 10 * other.stderr  # not the far tail of a quick source
        agrees(both[seen], other.mean[seen], within=0.2)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("rates", [[0.5, 1.0], [2e6, 1e3], np.arange(1, 1 + MOST_SOURCES) / 100])
def test_the_ages_at_a_preempting_link(rates):
    net, ages = preempting(rates, max(rates))
    run = aoi.simulate(net, paths=512)
    agrees(run.age, ages, within=0.02)
    agrees(run.throughput[0], rates, within=0.02)


@pytest.mark.study
@pytest.mark.parametrize("metric", ["age", "throughput"])
def test_scores_give_the_derivative_by_each_sources_rate(metric):
    net = random_systems.shared_line(np.random.default_rng(0), disciplines=["replace", "preempt"])
    where = {"node": 2, "source": "b"}
    truth = jax.grad(lambda net: getattr(aoi.exact, metric)(net, **where))(net).rates
    found = aoi.sensitivity(net, metric=metric, estimator="scores", **where).rates
    agrees(found, truth, within=0.1 * np.abs(truth * net.rates).max() / np.abs(truth * net.rates))


@pytest.mark.study
def test_rows_with_other_shares_and_a_trace_agree():
    net, _ = preempting([0.5, 1.0], 1.0)
    rates = np.array([[0.5, 1.0], [3.0, 0.2]])
    run = jax.jit(jax.vmap(lambda own: aoi.simulate(net.replace(arrival_rates=own), **SIZES).age))
    ages = run(rates)
    agrees(ages, [preempting(own, 1.0)[1] for own in rates], within=0.01)
    assert_allclose(ages.mean[0], aoi.simulate(net, **SIZES).age.mean, rtol=1e-4)


@pytest.mark.study
def test_coupled_runs_of_two_designs():
    """The second design gives one source more of the updates, and has more in all."""
    (one, before), (other, after) = (preempting(rates, 1.0) for rates in ([0.5, 1], [0.6, 1]))
    agrees(aoi.compare(one, other, **SIZES).age[1], (after - before)[1], within=0.05)
