"""A metric is one object: a new one works in every engine and in every question."""

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import slotted
from aoi_jax.simulation import metrics
from aoi_jax.simulation.metrics.base import TimeAverage
from reference import agrees

SMALL = {"paths": 64, "updates": 2000}
LINE = aoi.Line(2.0, [4.0])


class Cube(TimeAverage):
    name = "cube"
    heading = "cubed age"
    dimension = 3
    option = "cube"
    stall_power = 4

    def at(self, age, unit):
        return age**3


@pytest.fixture(autouse=True)
def _listed(monkeypatch):
    monkeypatch.setitem(metrics.METRICS, "cube", Cube)
    monkeypatch.setitem(metrics.OPTIONS, "cube", Cube)


def cube(one, other):
    """The third moment of a sum of two exponential times with these rates."""
    return 6 * sum(one**-k * other ** (k - 3) for k in range(4))


def sticky(wrong):
    """The age stays 0 for a mean time of 1/2, and then grows for a mean time of 1/4."""
    if wrong:
        yield aoi.Event("mend", False, rate=4.0, sets={"monitor": 0})
    else:
        yield aoi.Event("jump", True, rate=2.0)


ENGINES = {
    "slots": ((slotted.Channel([0.5]), "max-age"), {}, 26),  # of a geometric time
    "tandem": (LINE, {}, cube(2, 4)),
    "events": (LINE, {"engine": "events", "variance": True, "versions": True}, cube(2, 4)),
    "protocol": (
        aoi.Protocol(sticky, False, frozen=lambda wrong: [] if wrong else ["monitor"]),
        {},
        2 / 4**3,
    ),
}


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("name", ENGINES)
def test_every_engine_sums_it(name):
    system, options, truth = ENGINES[name]
    run = aoi.simulate(system, cube=True, **options, **SMALL)
    agrees(run.cube, truth, within=0.03)
    assert "cubed age" in str(run)


@pytest.mark.study
def test_every_question_takes_it():
    faster = LINE.replace(service_rates=[8.0])
    agrees(aoi.compare(LINE, faster, cube=True, **SMALL).cube, cube(2, 8) - cube(2, 4), within=0.05)
    found = aoi.sweep([LINE, faster], cube=True, exact=True, **SMALL)
    agrees(found.cube, [cube(2, 4), cube(2, 8)], within=0.03)
    assert found.records[0]["cube_exact"] == pytest.approx(cube(2, 4), rel=1e-6)
    slope = (cube(2, 4.001) - cube(2, 3.999)) / 0.002
    agrees(aoi.sensitivity(LINE, metric="cube", paths=256).service_rates, slope, within=0.05)
    best = aoi.tune(LINE, {"arrival_rate": (0, 9), "mu_1": (0, 9)}, budget=6, metric="cube")
    assert best.after.mean == pytest.approx(cube(3, 3), rel=1e-5)


def test_a_log_measures_it():
    times = np.arange(1000.0)
    seen = aoi.measure(aoi.Log(times, times + 0.25), cube=True)
    assert seen.cube.mean == pytest.approx((1.25**4 - 0.25**4) / 4, rel=1e-6)
    assert aoi.measure(aoi.Log(times, times + 0.25)).cube is None


def test_its_error_rule_holds():
    heavy = aoi.Line(1.0, [1.0], service=aoi.Pareto(3.5), discipline="block")
    with pytest.raises(ValueError, match="the cube does not exist.*tail index above 4"):
        aoi.simulate(heavy, cube=True)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="Did you mean 'variance'"):
        aoi.simulate(LINE, varience=True)
