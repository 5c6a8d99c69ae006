"""Each control has mean zero by its clock's law alone."""

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import Link, Network, Source, models
from aoi_jax.engines.runner import Runner
from networks import VALUES, shared

SHAPES = [
    aoi.Exponential(),
    aoi.Gamma(0.5),
    aoi.Uniform(0.8),
    aoi.LogNormal(0.6),
    aoi.Pareto(9),
    aoi.Empirical([0.2, 0.5, 3]),
]
SYSTEMS = {
    "line": lambda shape: aoi.Line(
        1.0, [1.0, 2.0], arrivals=shape, service=shape, discipline=["preempt", "replace"]
    ),
    "network": lambda shape: shared("preempt", shape, arrivals=shape),
    "protocol": lambda shape: models.priorities([0.5, 0.8], service=shape),
}


def assert_mean_zero(system, least, monkeypatch):
    """Services are preempted, and windows are so short that their edges cut many of the draws."""
    seen, totals = [], Runner.totals

    def watched(*arguments):
        seen.append(totals(*arguments))
        return seen[-1]

    monkeypatch.setattr(Runner, "totals", watched)
    aoi.simulate(system, paths=32_768, updates=4)
    controls = seen[-1].controls.reshape(-1, seen[-1].controls.shape[-1])
    controls = controls[controls.std(1) > 1e-9]
    assert len(controls) >= least
    assert np.abs(controls.mean(1) / controls.std(1)).max() * controls.shape[1] ** 0.5 < 4.5


@pytest.mark.study
@pytest.mark.parametrize("shape", SHAPES, ids=lambda shape: type(shape).__name__)
@pytest.mark.parametrize("kind", SYSTEMS)
def test_controls_have_mean_zero(kind, shape, monkeypatch):
    assert_mean_zero(SYSTEMS[kind](shape), 4, monkeypatch)


def contested(shape, **options):
    """Three sources push each other out of servers and waiting places, on ways that merge."""
    sources = [Source(0, 1.0, "a"), Source(1, 0.6, "b"), Source(2, 0.8, "a", shape)]
    links = [
        Link("a", "b", 2.0, "replace", **options),
        Link("b", "c", 1.5, "preempt", shape),
        Link("a", "c", 1.0, "preempt", **options),
        Link("c", "d", 1.2, "conflate"),
        Link("b", "d", 0.7, "replace", shape),
    ]
    return Network(sources, links, {"a": [0.7, 0.3]} if options else None)


@pytest.mark.parametrize(
    "network",
    [
        contested(aoi.Exponential()),
        pytest.param(contested(aoi.Gamma(3)), marks=pytest.mark.study),
        pytest.param(contested(aoi.Deterministic()), marks=pytest.mark.study),
        pytest.param(contested(aoi.Exponential(), servers=2, loss=0.2), marks=pytest.mark.study),
    ],
)
def test_the_scores_of_running_clocks_have_mean_zero(network, monkeypatch):
    assert_mean_zero(network, 50, monkeypatch)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("name", ["replace", "preempt"])
def test_sources_that_share_a_link_gain_from_them(name):
    """The controls of draws alone cut the first source's variance only two or three times."""
    net, values = VALUES[name]
    run, plain = (aoi.simulate(net, updates=2000, controls=on).age for on in (True, False))
    assert np.all(np.abs(run.mean[-1] - values["age"]) < 4 * run.stderr[-1])
    assert np.all(plain.stderr[-1] ** 2 > 6 * run.stderr[-1] ** 2)
