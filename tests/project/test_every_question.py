"""Every question, put to every kind of system. It answers, or says why it has no meaning there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import slotted
from reference import agrees

SMALL = {"paths": 64, "updates": 1000}


def preemptive(busy):
    yield aoi.Event("arrive", True, rate=1.0, sets={"packet": 0})
    if busy:
        yield aoi.Event("serve", False, rate="mu", sets={"monitor": "packet"})


def in_slots(state):
    yield aoi.Event("send", 0, chance="p", sets={"monitor": 0})
    yield aoi.Event("send", 0)


def by_rate(rate):
    return 1 + 1 / rate


# For each kind: a system, one of its numbers, and its last entry's age as a function of that.
LINE = aoi.Line(1.0, [0.5])
KINDS = {
    "line": (LINE, "mu_1", by_rate),
    "network": (
        aoi.Network([aoi.Source(i, 0.5, "hub") for i in "ab"], [aoi.Link("hub", "m", 0.5)]),
        "mu_1",
        lambda rate: 2 * by_rate(rate),
    ),
    "protocol": (aoi.Protocol(preemptive, False, {"mu": 0.5}), "mu", by_rate),
    "slotted protocol": (aoi.Protocol(in_slots, 0, {"p": 0.5}, slotted=True), "p", lambda p: 1 / p),
    "channel": (
        slotted.Scheduled(slotted.Channel([0.5]), "round-robin"),
        "success_1",
        lambda p: 1 / p,
    ),
}
NO_MEANING = {
    ("allocate", "protocol"): "allocate is for the rates of a line or a network.*use tune",
    ("allocate", "channel"): "allocate is for the rates of a line or a network.*use tune",
    ("sample_paths", "channel"): "no updates to follow.*slotted.step",
    ("shs.occupancy", "channel"): "continuous time, and a channel is in slots",
    ("shs.occupancy", "slotted protocol"): "an SHS is in continuous time.*use aoi_jax.exact",
    ("allocate", "slotted protocol"): "allocate is for the rates of a line or a network.*use tune",
    ("exact.formula", "channel"): "no SHS, and has no formula.*slotted.exact_age",
    ("tail", "channel"): "a channel has none.*Protocol with slotted=True",
    ("transient", "channel"): "a channel has none.*Protocol with slotted=True",
    ("optimal", "line"): "takes a Protocol with some Event.*use tune",
    ("optimal", "network"): "takes a Protocol with some Event.*use tune",
}


def where(system):
    return {"source": system.source_names[-1]} if system.source_names else {}


def last(estimate):
    return jax.tree.map(lambda array: np.ravel(array)[-1], estimate)


def slope(age):
    return (age(0.5 + 1e-6) - age(0.5 - 1e-6)) / 2e-6


def simulate(system, name, age):
    agrees(last(aoi.simulate(system, 1, **SMALL).age), age(0.5), within=0.02)


def exact_age(system, name, age):
    assert np.ravel(aoi.exact.age(system))[-1] == pytest.approx(age(0.5))


def occupancy(system, name, age):
    assert aoi.shs.solve(aoi.shs.occupancy(system, **where(system))).age == pytest.approx(age(0.5))


def compare(system, name, age):
    found = aoi.compare(system, system.with_params({name: 0.8}), 2, **SMALL)
    agrees(last(found.age), age(0.8) - age(0.5), within=0.03)
    assert found.better == "b"


def sweep(system, name, age):
    found = aoi.sweep(system, 3, over={name: [0.5, 0.8]}, exact=True, **SMALL)
    agrees(found.age[-1], age(0.8), within=0.02)
    assert found.records[0]["age_exact"] == pytest.approx(age(0.5))


def sensitivity(system, name, age):
    found = aoi.sensitivity(system, 4, by=name, paths=256, updates=1000, **where(system))
    agrees(found.by[name], slope(age), within=0.05)


def grad(system, name, age):
    def simulated(value):
        return jnp.ravel(aoi.simulate(system.with_params({name: value}), 5, **SMALL).age.mean)[-1]

    found = aoi.sensitivity(system, 5, by=name, **where(system), **SMALL).by[name]
    by_jax = jax.grad(simulated)(0.5)
    if len(system.places_of(name)) == 1:
        assert by_jax == pytest.approx(found.mean, rel=1e-4)
    else:  # JAX steps a chance and its complement in turn, and sensitivity steps both at once
        agrees(aoi.Estimate(by_jax, found.stderr, found.dof), slope(age), within=0.1)
    agrees(found, slope(age), within=0.1)


def tune(system, name, age):
    options = {"method": "simulate", "steps": 8, "paths": 64, "updates": 1000}
    best = aoi.tune(system, {name: (0.2, 0.8)}, 6, **where(system), **options)
    assert best.params[name] == pytest.approx(0.8)
    agrees(best.after, age(0.8), within=0.02)


def allocate(system, name, age):
    best = aoi.allocate(system, budget=0.8)
    assert np.ravel(aoi.exact.age(best.system))[-1] == pytest.approx(age(0.8))


def sample_paths(system, name, age):
    times, ages = aoi.sample_paths(system, 7, updates=20_000).sawtooth(**where(system))
    assert np.trapezoid(ages, times) / times[-1] == pytest.approx(age(0.5), rel=0.1)


def formula(system, name, age):
    found = aoi.exact.formula(system, **where(system))
    assert float(found.subs(system.params)) == pytest.approx(age(0.5))


def tail(system, name, age):
    found = aoi.tail(system, [20], 8, rtol=0.5, **where(system)).violation
    agrees(found, np.ravel(aoi.exact.violation(system, [20]))[-1], within=0.2)


def transient(system, name, age):
    found = aoi.transient(system, [100], 9, schedule={name: ([10], [0.8])}, paths=2048)
    agrees(last(found.age), age(0.8), within=0.03)


def optimal(system, name, age):
    """A protocol needs a choice for it. Here that is to drop the update, which never pays."""
    if isinstance(system, slotted.Scheduled):
        best = slotted.optimal(system.channel)
    elif isinstance(system, aoi.Protocol):
        rules = in_slots if system.slotted else preemptive

        def with_a_choice(state):
            return [*rules(state), aoi.Event("drop", False, choice=True)]

        best = aoi.optimal(
            aoi.Protocol(with_a_choice, False, system.params, slotted=system.slotted)
        )
    else:
        best = aoi.optimal(system)
    assert best.cost == pytest.approx(age(0.5), 1e-3)


QUESTIONS = {
    "simulate": simulate,
    "exact.age": exact_age,
    "exact.formula": formula,
    "shs.occupancy": occupancy,
    "tail": tail,
    "transient": transient,
    "optimal": optimal,
    "compare": compare,
    "sweep": sweep,
    "sensitivity": sensitivity,
    "jax.grad": grad,
    "tune": tune,
    "allocate": allocate,
    "sample_paths": sample_paths,
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_it_answers_or_says_why_not(kind, question):
    if reason := NO_MEANING.get((question, kind)):
        with pytest.raises(ValueError, match=reason):
            QUESTIONS[question](*KINDS[kind])
    else:
        QUESTIONS[question](*KINDS[kind])


@pytest.mark.study
def test_a_table_of_transitions_runs_as_a_protocol():
    model = aoi.shs.fake_updates(LINE)
    agrees(aoi.sweep([model], **SMALL).age, by_rate(0.5), within=0.02)
    agrees(aoi.sweep(model, over={"rate_2": [0.8]}, **SMALL).age, by_rate(0.8), within=0.02)
    faster = aoi.shs.fake_updates(LINE.replace(service_rates=[0.8]))
    agrees(aoi.compare(model, faster, **SMALL).age, by_rate(0.8) - by_rate(0.5), within=0.03)
    assert aoi.tune(model, {"rate_2": (0.2, 0.8)}).after.mean == pytest.approx(by_rate(0.8))


GROWING = slotted.Channel([0.5, 0.5], penalty=lambda age: jnp.exp(0.3 * age)), "randomized"


@pytest.mark.parametrize(
    "ask",
    [
        lambda: slotted.simulate(*GROWING, paths=64, slots=1000),
        lambda: aoi.simulate(GROWING, **SMALL),
        lambda: aoi.compare((GROWING[0], "max-age"), GROWING, **SMALL),
        lambda: aoi.sensitivity(GROWING, by="weight_1", **SMALL),
        lambda: aoi.tune(GROWING, {"weight_1": (1, 2)}, **SMALL),
    ],
    ids=["slotted.simulate", "simulate", "compare", "sensitivity", "tune"],
)
@pytest.mark.filterwarnings("ignore:.*the cost has no error bar")  # under max-age it has a mean
def test_every_question_refuses_a_cost_without_a_mean(ask):
    with pytest.raises(ValueError, match="the cost has no mean"):
        ask()


def test_a_sweep_notes_a_cost_without_a_mean_in_its_row():
    with pytest.warns(aoi.AccuracyWarning, match="the cost has no mean"):
        found = aoi.sweep([GROWING], **SMALL)
    assert np.isnan(found.cost.mean).all()
