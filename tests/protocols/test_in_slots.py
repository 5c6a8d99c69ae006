"""Slotted protocols, and ages that count only in some states."""

import numpy as np
import pytest
import sympy

import aoi_jax as aoi
from aoi_jax import Event, Protocol, exact, models
from reference import agrees

SMALL = {"paths": 128, "updates": 2000}
ALL = {"variance": True, "thresholds": [0, 1, 2.5], "penalty": lambda age: 1.1**age}


def always(state):
    yield Event("send", 0, chance="p", sets={"monitor": 0})
    yield Event("send", 0)


def truncated_harq(tries):
    failure = [0.5, 0.25, 0.125][tries]
    yield Event("send", (tries + 1) % 3, chance=failure, sets={} if tries else {"packet": 0})
    yield Event("send", 0, sets={"monitor": "packet" if tries else 0})


def test_a_geometric_age():
    system = Protocol(always, 0, {"p": 0.25}, slotted=True)
    p, s = sympy.symbols("p s")
    assert exact.formula(system) == 1 / p
    assert sympy.cancel(exact.formula(system, "age_variance") - (1 - p) / p**2) == 0
    assert sympy.simplify(exact.formula(system, "mgf") - p / (sympy.exp(-s) - 1 + p)) == 0
    assert exact.violation(system, [0, 1, 2.5])[0] == pytest.approx([1, 0.75, 0.75**2])
    assert exact.quantile(system, [0.25, 0.5])[0].tolist() == [1, 3]
    assert exact.penalty(system, lambda age: age**2) == pytest.approx([28])
    assert aoi.simulate(system, quantiles=[0.5], **SMALL).quantile.mean.ravel() == [3]
    agrees(aoi.sensitivity(system, by="p", **SMALL).by["p"], -16, within=0.05)


def test_truncated_harq():
    assert exact.age(Protocol(truncated_harq, 0, slotted=True)) == pytest.approx([2.1123321])


def test_a_level_is_read_before_the_slots_event():
    def rules(state):
        yield Event("send", 0, at=("monitor", 4), chance=0.7, sets={"monitor": 0})
        yield Event("send", 0)

    cycle = 3 + 1 / 0.7
    run = aoi.simulate(Protocol(rules, 0, slotted=True), **SMALL)
    agrees(run.age, (cycle**2 + cycle + 0.3 / 0.49) / (2 * cycle), within=0.01)
    agrees(run.events["send"], 1 / 0.7 / cycle, within=0.01)


def random_protocol(rng, slotted):
    count = 3
    sets = [{}, {"packet": 0}, {"monitor": "packet"}, {"monitor": 0, "packet": 0}]
    table = [[(rng.integers(count), sets[k]) for k in range(4)] for _ in range(count)]
    chances = rng.dirichlet(2 * np.ones(5), count)

    def rules(state):
        timing = {} if slotted else {"rate": 1.0 + state}
        for chance, (to, changes) in zip(chances[state], table[state], strict=False):
            yield Event("step", int(to), chance=chance, sets=changes, **timing)
        yield Event("step", (state + 1) % count)

    last = rng.integers(1, count + 1)
    return Protocol(rules, 0, slotted=slotted, counted=lambda state: state < last)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("seed", range(1, 21))
def test_simulation_agrees_with_the_exact_metrics(seed):
    system = random_protocol(np.random.default_rng(seed), slotted=bool(seed % 2))
    run = aoi.simulate(system, seed, **SMALL, **ALL)
    for name in ("age", "age_variance", "peak_age", "throughput", "delay"):
        agrees(getattr(run, name), getattr(exact, name)(system), within=0.1)
    agrees(run.violation, exact.violation(system, ALL["thresholds"]), within=0.1)
    agrees(run.penalty, exact.penalty(system, ALL["penalty"]), within=0.1)
    assert float(exact.formula(system)) == pytest.approx(exact.age(system)[0], 1e-9)


def test_feedback_may_take_a_random_time():
    """With zero wait the age is E[Y] + E[R ** 2] / (2 E[R]), for the round trip R."""
    for system in (
        models.update_or_wait(feedback_delay=aoi.Exponential()),
        models.update_or_wait(feedback_delay=1.0, feedback=aoi.Exponential()),
    ):
        agrees(aoi.simulate(system, **SMALL).age, 2.5, within=0.01)
