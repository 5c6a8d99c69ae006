"""Bad arguments get a ValueError that names them, before any simulation."""

import copy
import dataclasses
import pickle

import jax
import numpy as np
import pytest

import aoi_jax as aoi
from reference import LINE, MIXED


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_rates_out_of_range(bad):
    with pytest.raises(ValueError, match=r"service_rates\[1\] is .* positive and finite"):
        aoi.Line(1.0, [1.0, bad])
    with pytest.raises(ValueError, match=r"arrival_rate is .* positive and finite"):
        aoi.Line(bad, [1.0])
    with pytest.raises(ValueError, match="positive and finite"):
        aoi.simulate(jax.tree.map(lambda rate: rate * bad, LINE))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"service_rates": []}, "service_rates must be a flat list"),
        ({"service_rates": [[1, 2], [3, 4]]}, "service_rates must be a flat list"),
        ({"service_rates": [1, [2]]}, "service_rates must hold real numbers"),
        ({"service_rates": "fast"}, "service_rates must hold real numbers"),
        ({"arrival_rate": [1, 2]}, "arrival_rate must be one number"),
        ({"discipline": "lifo"}, "Choose from: preempt, block, replace, fcfs"),
        ({"discipline": ["block"] * 2}, "discipline has 2 values for 3 nodes"),
        ({"loss": 1}, "nothing ever leaves"),
        ({"loss": [0.1, 0.2]}, "loss has 2 values for 3 nodes"),
        ({"service": "gamma"}, "service must be a distribution"),
        ({"arrivals": aoi.Deterministic}, "arrivals must be a distribution"),
    ],
)
def test_bad_lines(changes, message):
    with pytest.raises(ValueError, match=message):
        LINE.replace(**changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 1}, "paths is 1, but must be at least 2, because"),
        ({"paths": 2.5}, "paths must be a whole number"),
        ({"paths": 10**9}, "paths is .* Use at most"),
        ({"updates": 0}, "updates is 0"),
        ({"updates": 10**10}, "updates is .* Use at most"),
        ({"paths": 10**7, "updates": 10**7}, "paths times updates"),
        ({"warmup": -1}, "warmup is -1"),
        ({"warmup": 1e12}, "too long"),
        ({"thresholds": [np.nan]}, r"thresholds\[0\] is nan"),
        ({"thresholds": np.arange(2000)}, "number of thresholds"),
        ({"rtol": 0}, "rtol is 0"),
        ({"key": -1}, "key"),
        ({"device": "abacus"}, "Choose from: cpu, gpu"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        aoi.simulate(LINE, **options)


def test_limits_of_a_line():
    with pytest.raises(ValueError, match=r"length of service_rates .* at most 20,000"):
        aoi.simulate(aoi.Line(1.0, np.ones(20_001)))
    with pytest.raises(ValueError, match="Check the units"):
        aoi.simulate(aoi.Line(1.0, [1.0, 1e-9, 1.0]))
    with pytest.raises(ValueError, match="paths times updates times nodes"):
        aoi.sample_paths(LINE, paths=10**4, updates=10**4)


def test_a_line_is_immutable_and_keeps_every_digit():
    rates = np.array([0.1, 1 / 3])
    line = aoi.Line(0.7, rates)
    rates[0] = 5
    assert line.service_rates.tolist() == [0.1, 1 / 3]
    with pytest.raises(dataclasses.FrozenInstanceError):
        line.arrival_rate = 2
    with pytest.raises(ValueError, match="read-only"):
        line.service_rates[0] = 2


def test_a_line_survives_copying():
    assert pickle.loads(pickle.dumps(MIXED)) == copy.deepcopy(MIXED) == MIXED != LINE
