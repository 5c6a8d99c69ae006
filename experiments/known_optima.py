"""Random problems for ``tune`` whose optimum a formula or the exact solver knows."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

import aoi_jax as aoi


class Tunable(NamedTuple):
    system: object
    bounds: dict
    age: object  # as a function of the numbers
    least: float


def waiting_age(service, rate, threshold):
    """Of update-or-wait: E[Y] + E[M ** 2] / (2 E[M]), with M the longer of Y and the threshold."""
    points, weights = service.quadrature()
    cycle = np.maximum(points / rate, threshold)
    return 1 / rate + weights @ cycle**2 / (2 * weights @ cycle)


def battery_age(rate, first, second):
    """With two units of energy, by the formula of Bacinoglu and others."""
    a, b = rate * first, rate * min(first, second)
    at_a, at_b = np.exp(-a), np.exp(-b)
    means = np.array([b + (b + 2) * at_b - (a + 1) * at_a, b + at_b - at_a])
    squares = b**2 / 2 + np.array(
        [(b**2 + 3 * b + 3) * at_b - (a**2 + 2 * a + 2) * at_a, (b + 1) * at_b - (a + 1) * at_a]
    )
    weights = np.array([at_a, 1 - (1 + a) * at_a])
    return weights @ squares / (rate * weights @ means)


def random_problem(rng):
    """In a unit of time from 0.01 to 100, and from a start anywhere within the bounds."""
    rate = 10 ** rng.uniform(-2, 2)
    kind = rng.integers(3)
    if kind == 0:
        service = aoi.Empirical(rng.gamma(rng.uniform(0.2, 1.5), size=rng.integers(3, 40)))
        top = rng.uniform(3, 12) / rate
        system = aoi.models.update_or_wait(top * rng.random() ** 3, rate, service=service)

        def age(threshold):
            return waiting_age(service, rate, threshold)

        least = min(map(age, np.linspace(0, top, 20_000)))
        return Tunable(system, {"threshold": (0, top)}, age, least)
    if kind == 1:
        system = aoi.models.energy_harvesting(rng.uniform(0.1, 4, 2) / rate, rate)
        bounds = dict.fromkeys(["t_1", "t_2"], (0, 5 / rate))
        return Tunable(system, bounds, lambda *t: battery_age(rate, *t), 0.71975404 / rate)
    service = aoi.Gamma(rng.uniform(0.5, 4))
    system = aoi.Line(rate * rng.uniform(0.1, 0.9), [rate], discipline="fcfs", service=service)

    def queue_age(arrival_rate):
        return aoi.exact.age(system.replace(arrival_rate=arrival_rate))[0]

    found = optimize.minimize_scalar(lambda load: queue_age(load * rate), bounds=(0.1, 0.9))
    return Tunable(system, {"arrival_rate": (0, 2 * rate)}, queue_age, found.fun)
