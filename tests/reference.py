"""Values from outside the project, and the test of an estimate against them."""

from pathlib import Path

import numpy as np

import aoi_jax as aoi

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"

RATES = [1.0, 0.5, 0.25]
LINE = aoi.Line(1.0, RATES)
FLAGS = ("--arrival-rate", "1", "--service-rates", "1,0.5,0.25")
PAPER = {
    "age": [2, 4, 8],
    "peak_age": [5 / 2, 151 / 30, 59177 / 5970],
    "throughput": [1 / 2, 5 / 18, 199 / 1350],
    "delay": [1 / 2, 43 / 30, 18677 / 5970],
}
VARIANCE = [2, 6, 22]
ABOVE_8 = [0.00301916365112, 0.0695724666480, 0.409308686757]
ABOVE_40 = [1.74182524467e-16, 8.24461430707e-9, 1.61413727874e-4]
REVERSED = {"age": [5, 7, 8], "throughput": [1 / 5, 7 / 45, 199 / 1350]}
STIFF = aoi.Line(1000.0, [1000.0, 0.001, 1000.0])

# Each line with the ages at its last nodes, and the monitor's variance.
MEMORYLESS = {
    "block": (LINE.replace(discipline="block"), [2.5, 5.83333333333, 12.8809523810], 41.1735827664),
    "replace": (
        LINE.replace(discipline="replace"),
        [2.41666666667, 5.77887170887, 12.9111828194],
        36.9994523217,
    ),
    "replace reversed": (
        aoi.Line(1.0, RATES[::-1], discipline="replace"),
        [12.4325675063],
        34.8006049912,
    ),
    "mixed": (
        LINE.replace(discipline=["replace", "preempt", "block"]),
        [2.41666666667, 4.41666666667, 10.9584449701],
        36.4506429034,
    ),
    "lossy": (
        LINE.replace(loss=[0.1, 0.2, 0.3]),
        [2.22222222222, 5.17777777778, 12.5728324937],
        78.7112164038,
    ),
}
MIXED = MEMORYLESS["mixed"][0]

# One node with lambda = 0.5 and mu = 1: the age and the peak age, from LINE 3.0.8.
_ONE, _FIXED = aoi.Line(0.5, [1.0]), aoi.Deterministic()
ONE_NODE = {
    "M/M fcfs": (_ONE.replace(discipline="fcfs"), 3.5, 4),
    "M/D fcfs": (_ONE.replace(discipline="fcfs", service=_FIXED), 3.14872127, 3.5),
    "D/M fcfs": (_ONE.replace(discipline="fcfs", arrivals=_FIXED), 2.25500097, 3.25500097),
    "M/D preempt": (_ONE.replace(service=_FIXED), 3.29744254, 4.29744254),
    "D/M preempt": (_ONE.replace(arrivals=_FIXED), 2, 3),
    "M/Gamma preempt": (_ONE.replace(service=aoi.Gamma(2)), 3.125, 3.925),
}


def agrees(estimate, truth, within, allowance=0.0):
    """Assert that the truth is within 4.5 standard errors, each at most ``within`` of it."""
    mean, stderr, truth = (np.asarray(a, float) for a in (estimate.mean, estimate.stderr, truth))
    distance = (np.abs(mean - truth) - allowance * np.abs(truth)) / stderr
    assert np.all(distance <= 4.5), f"{mean} is {distance} standard errors from {truth}"
    assert np.all(stderr <= np.asarray(within) * np.abs(truth)), (
        f"errors of {stderr / truth} are too wide"
    )


def mm1_age(arrival_rate, service_rate=1.0):
    """The mean age of M/M/1 fcfs (Kaul, Yates and Gruteser, 2012)."""
    load = arrival_rate / service_rate
    return (1 + 1 / load + load**2 / (1 - load)) / service_rate


def differences(function, line):
    """The gradient of an exact function of a line, by the arrival rate and each service rate."""

    def at(rates):
        return function(line.replace(arrival_rate=rates[0], service_rates=rates[1:]))

    rates = np.append(line.arrival_rate, line.service_rates)
    return [(at(rates + h) - at(rates - h)) / 2e-6 for h in 1e-6 * np.eye(len(rates))]
