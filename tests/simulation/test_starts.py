"""Runs that remember their start, and things so rare that few paths see them."""

import contextlib
import warnings

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import Link, Network, Source, slotted
from networks import D
from reference import agrees

SMALL = {"paths": 64, "updates": 2000}
TWO_STARTS = "still depend on how the paths start"


def expecting(warning):
    """Any other warning is an error."""
    return pytest.warns(aoi.AccuracyWarning, match=warning) if warning else contextlib.nullcontext()


def chain(rate, *links):
    return Network([Source(0, rate)], list(links))


def far_apart():
    others = [Source(i, 1, arrivals=D) for i in range(7)]
    pair = [Source("s", rate, arrivals=D) for rate in (1, 1.00001)]
    return Network([pair[0], *others, pair[1]], [Link(s.at, "m", 1.0) for s in (pair[0], *others)])


RESONANT = (1, 2**0.5, 1 + 2**0.5 + 1e-5)  # the third rate is nearly the sum of the others


def in_resonance():
    """In the long run the phases are independent: the age is the least of three uniform times."""
    ages = (np.arange(100_000) + 0.5) / 100_000 / max(RESONANT)
    return np.prod([1 - rate * ages for rate in RESONANT], 0).mean() / max(RESONANT)


LONG_MEMORIES = {
    "pool in step": (chain(100, Link(0, 1, 1, "block", D, servers=4)), (1, 0), 1.2021),
    "poll in step": (
        chain(300, Link(0, 1, 1, "block", D), Link(1, 2, 1, "poll", D)),
        (2, 0),
        2.0017,
    ),
    "sensors in step": (far_apart(), (0, 0), 1 / 3),
    "three in resonance": (
        Network([Source("s", rate, arrivals=D) for rate in RESONANT], [Link("s", "m", 1.0)]),
        (0, 0),
        in_resonance(),
    ),
    "two busy links in resonance with a sensor": (
        Network(
            [Source(0, 1, arrivals=aoi.Uniform(0.014024)), Source(0, 2.02539777, arrivals=D)],
            [Link(0, 1, 1.01082385, "replace", D), Link(1, 2, 0.50341676, "replace", D)],
        ),
        (2, 0),
        4.6702,  # ± 0.0005, from 400,000 updates of the plain simulator
    ),
    # Each later node samples the one before at a uniform phase, and so adds 1.5 of its period.
    "two busy nodes of a line, nearly in step": (
        chain(20, *(Link(i, i + 1, r, "replace", D) for i, r in enumerate([np.pi, 1, 0.999999]))),
        (3, 0),
        0.5269 + 3,
    ),
}
TOO_LONG_TO_FORGET = {
    "sensors in step",
    "three in resonance",
    "two busy nodes of a line, nearly in step",
}


@pytest.mark.study
@pytest.mark.parametrize("name", LONG_MEMORIES)
def test_a_run_that_keeps_its_start_is_right_or_says_so(name):
    net, entry, truth = LONG_MEMORIES[name]
    keeps = name in TOO_LONG_TO_FORGET
    with expecting(keeps and TWO_STARTS):
        run = aoi.simulate(net, paths=256)
    agrees(run.age[entry], truth, within=0.5 if keeps else 0.02, allowance=1e-4)


@pytest.mark.study
def test_no_false_alarms():
    sources = [Source(i, rate, arrivals=D) for i, rate in enumerate([1, 1.000001])]
    run = aoi.simulate(Network(sources, [Link(i, "m", 2.0) for i in (0, 1)]), **SMALL)
    agrees(run.age[-1], [1, 1], within=0.01)


@pytest.mark.study
def test_the_slope_of_a_pool_in_step():
    found = aoi.sensitivity(chain(20, Link(0, 1, 1, "block", D, servers=4)))
    agrees(found.rates[0], -0.00073, within=0.002 / 0.00073, allowance=0.01)


@pytest.mark.study
def test_a_long_threshold_starves_nobody():
    """Sources that start together collide for some 100,000 slots before they spread out."""
    system = slotted.Channel(np.ones(10)), slotted.Aloha(0.7, 500)
    with expecting(TWO_STARTS):
        run = slotted.simulate(*system, paths=64)
    agrees(run.peak_age, 501.35, within=4, allowance=2e-5)
    run = slotted.simulate(*system, paths=64, warmup=2_000_000)
    agrees(run.peak_age, 501.35, within=0.01, allowance=2e-5)


@pytest.mark.study
def test_a_way_that_hardly_ever_delivers():
    net = chain(1, Link(0, 1, 1, loss=1 - 2e-5), Link(0, 1, 1e-2, "poll"))
    run = aoi.simulate(net, paths=32, updates=2000)
    agrees(run.age[1], aoi.exact.age(net)[1], within=0.1)


@pytest.mark.study
def test_a_source_with_a_hundredth_of_the_traffic_is_covered():
    sources = [Source("rare", 0.01, "hub"), Source("busy", 0.99, "hub")]
    net, hits = Network(sources, [Link("hub", "m", 1.0)]), []
    truth = aoi.exact.age(net)[-1, 0]
    for seed in range(600):
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = aoi.simulate(net, seed, paths=32)
        low, high = run.age[-1, 0].interval()
        hits += [low <= truth <= high] * (not caught)
    assert len(hits) > 500
    assert 0.93 <= np.mean(hits) <= 0.97
