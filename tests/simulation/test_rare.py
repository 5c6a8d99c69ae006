"""Something rare decides the age: the answer is right within its error, or a warning names it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import Event, slotted
from rare_study import outages
from reference import LINE, agrees

SMALL = {"paths": 64, "updates": 2000}
KEYS = range(24)
ONE_NODE = aoi.Line(1.0, [1.0])
D = aoi.Deterministic()


def drifting(_):
    yield Event("sample", 0, rate=1.0, time=D, sets={"packet": 0})
    yield Event("deliver", 0, rate=1.00002, time=D, sets={"monitor": "packet"})


def timed_out(busy):
    if busy:
        yield Event("serve", False, rate=1.0, time=aoi.Pareto(2.1), sets={"monitor": "packet"})
        yield Event("give up", False, rate=1e-4, time=D)
    else:
        yield Event("arrive", True, rate=1.0, sets={"packet": 0})


def sticky(wrong):
    if wrong:
        yield Event("mend", False, rate=1.0, sets={"monitor": 0})
    else:
        yield Event("jump", True, rate=2.0)


def wall(age):
    return age + 1e4 * (age > 15)


def slotted_wall(ages):
    return ages + 1e7 * (ages > 25)


BURSTY = aoi.Network([aoi.Source("s", 1.0)], [aoi.Link("s", "m", 1e6, loss=1e-3, burst=100)])
CASES = {
    "outages": (lambda key: aoi.simulate(outages(1e-4, 0.02), key, **SMALL).age, 2.62594, "event"),
    "outages in milliseconds": (
        lambda key: aoi.simulate(outages(1e-5, 10, 1e3, 1e3), key, **SMALL).age,
        None,
        "event",
    ),
    "bursts on a link": (lambda key: aoi.simulate(BURSTY, key, **SMALL).age[1], 1.1, "link s -> m"),
    "bursts of slots": (
        lambda key: slotted.simulate(slotted.Channel([0.9999], burst=1000), "round-robin", key).age,
        1.1,
        "burst of bad slots",
    ),
    "a far penalty": (
        lambda key: aoi.simulate(ONE_NODE, key, penalty=wall, **SMALL).penalty,
        2.0489,
        "rises steeply",
    ),
    "a far cost": (
        lambda key: (
            slotted.simulate(
                slotted.Channel([0.5], penalty=slotted_wall), "max-age", key, paths=64
            ).cost
        ),
        2 + 1e7 / 2**25,
        "rises steeply",
    ),
    "a comparison": (
        lambda key: aoi.compare(outages(1e-4, 0.02), outages(0, 0.02, mu=0.95), key, **SMALL).age,
        -0.0335,
        "event",
    ),
}


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("name", CASES)
def test_the_error_allows_for_it_and_a_warning_names_it(name):
    ask, truth, words = CASES[name]
    truth = truth or aoi.exact.age(outages(1e-5, 0.01)) / 1e3
    for key in KEYS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = ask(key)
        # A run that met the rare thing may have so wide an error that it needs no warning.
        assert np.all(np.abs(found.mean - truth) < (4 if caught else 2) * found.stderr), key
        assert np.all(found.stderr < 50 * abs(truth))
        assert key or any(words in str(one.message) for one in caught)


@pytest.mark.study
def test_an_outage_that_no_path_met():
    system = outages(3e-7, 0.01)
    with pytest.warns(aoi.AccuracyWarning, match="times as large.*aoi_jax.exact"):
        agrees(aoi.simulate(system).age, aoi.exact.age(system), within=0.01)


@pytest.mark.study
def test_a_derivative_by_its_chance():
    with pytest.warns(aoi.AccuracyWarning, match="so rare"):
        found = aoi.sensitivity(outages(1e-5, 0.02), by=["p"], **SMALL)
    agrees(found.by["p"], 1262, within=100)


@pytest.mark.parametrize(("chance", "repair"), [(1e-8, 1.0), (0.02, 0.1)])
def test_what_is_harmless_or_often_seen_draws_no_warning(chance, repair):
    system = outages(chance, repair)
    agrees(aoi.simulate(system, **SMALL).age, aoi.exact.age(system), within=0.03)


@pytest.mark.study
def test_a_protocols_clocks_that_drift():
    for key in KEYS[:3]:
        with warnings.catch_warnings(action="ignore", category=aoi.AccuracyWarning):
            agrees(aoi.simulate(aoi.Protocol(drifting, 0), key, **SMALL).age, 0.99998, within=0.7)


@pytest.mark.study
def test_a_heavy_tail_that_is_cut_late():
    for key in KEYS:
        with pytest.warns(aoi.AccuracyWarning, match="rare long clocks of Pareto"):
            aoi.simulate(aoi.Protocol(timed_out, False), key, **SMALL)


@pytest.mark.study
def test_a_quantile_just_past_an_atom():
    system = aoi.Protocol(sticky, False, frozen=lambda wrong: [] if wrong else ["monitor"])
    for key in KEYS:
        agrees(aoi.simulate(system, key, quantiles=[0.34], **SMALL).quantile, 0.01005, within=0.5)


@pytest.mark.study
def test_a_penalty_without_a_mean_fails_under_jit_and_in_a_sweep():
    def steep(age):
        return jnp.exp(1.2 * age)

    @jax.jit
    def run(rate):
        found = aoi.simulate(aoi.Line(rate, rate[None]), penalty=steep, **SMALL)
        return found.status, found.penalty.mean[0]

    assert run(1.0)[0] == aoi.Status.NO_MEAN
    assert np.isnan(run(1.0)[1])
    assert run(6.0) == (aoi.Status.OK, pytest.approx(1 / 0.8**2, rel=0.01))
    with pytest.warns(aoi.AccuracyWarning, match="the penalty has no mean"):
        records = aoi.sweep([ONE_NODE, aoi.Line(6.0, [6.0])], penalty=steep, **SMALL).records
    assert [record["status"] for record in records] == ["no_mean", "ok"]


def test_the_optimum_looks_past_its_caps():
    best = slotted.optimal(slotted.Channel([0.5], penalty=lambda ages: ages + 1e12 * (ages > 40)))
    assert best.cost == pytest.approx(2 + 1e12 / 2**40, abs=best.error + 1e-4)
    assert best.error < 0.05


@pytest.mark.study
@pytest.mark.parametrize("rate", [0.24, 0.249])
def test_an_exact_penalty_whose_weight_lies_far_out(rate):
    truth = np.prod([mu / (mu - rate) for mu in (1, 1, 0.5, 0.25)])  # 83.2357 at 0.24
    found = aoi.exact.penalty(LINE, lambda age: jnp.exp(rate * age))[-1]
    assert found == pytest.approx(truth, rel=2e-6)


@pytest.mark.study
def test_an_exact_penalty_with_many_jumps():
    truth = np.sum(aoi.exact.violation(LINE, np.arange(1.0, 200))[-1])  # 7.499989
    assert aoi.exact.penalty(LINE, jnp.floor)[-1] == pytest.approx(truth, rel=2e-7)


@pytest.mark.parametrize("loss", [2e-5, 5e-4])
@pytest.mark.filterwarnings("error::aoi_jax.AccuracyWarning")
def test_short_rare_bursts_widen_the_error_without_a_warning(loss):
    net = aoi.Network([aoi.Source("s", 1.0)], [aoi.Link("s", "m", 1e6, loss=loss, burst=3)])
    truth = aoi.exact.age(net)[1]
    ages = [aoi.simulate(net, key, **SMALL).age[1] for key in KEYS]
    for age in ages:
        agrees(age, truth, within=0.005)
    assert sum(abs(age.mean - truth) < 2 * age.stderr for age in ages) >= 20
