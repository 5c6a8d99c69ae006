"""Scheduling and random access in slots."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aoi_jax as aoi
import random_systems
from aoi_jax import slotted
from aoi_jax.slotted import Aloha, Channel
from reference import agrees

A, B = Channel([0.9, 0.6, 0.3], [1, 2, 1]), Channel([0.5] * 4)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize(
    ("channel", "policy", "cost"),
    [
        (A, "randomized", 7.380816),
        (A, "max-age", 5.723906),
        (B, "randomized", 8),
        (B, "max-age", 5),
        (B, "round-robin", 4 / 0.5 - 3 / 2),
        (Channel([1] * 10), Aloha(0.1), 25.811748),
        (Channel([1] * 5), Aloha(0.3), 13.883104),
    ],
)
def test_published_formulas(channel, policy, cost):
    assert_allclose(slotted.exact_cost(channel, policy), cost, atol=1e-6)
    agrees(slotted.simulate(channel, policy).cost, cost, within=0.001)


@pytest.mark.parametrize(
    ("policy", "cost", "stderr"), [("max-weight", 5.15520, 0.00145), ("whittle", 5.14795, 0.00176)]
)
def test_published_simulations_and_bounds(policy, cost, stderr):
    found = slotted.simulate(A, policy).cost
    agrees(aoi.Estimate(found.mean, np.hypot(found.stderr, stderr), 31), cost, within=0.001)
    assert_allclose([slotted.lower_bound(A), slotted.lower_bound(B)], [4.357075, 4.5], atol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(3))
def test_random_channels_against_the_formulas_and_the_optimum(seed):
    rng = np.random.default_rng(seed)
    channel = Channel(rng.uniform(0.3, 1, 3), random_systems.spread(rng, 0.5, 3, 3))
    best = slotted.optimal(channel)
    assert slotted.lower_bound(channel) <= best.cost
    agrees(slotted.simulate(channel, best.policy, seed).cost, best.cost, within=0.001)
    for policy in slotted.POLICIES:
        run = slotted.simulate(channel, policy, seed)
        assert best.cost <= run.cost.mean + 4.5 * run.cost.stderr
        if policy in slotted.POLICIES[:3]:
            agrees(run.age, slotted.exact_age(channel, policy), within=0.002)
    waiting = Channel(channel.success, arrivals=rng.uniform(0.2, 1, 3))
    agrees(
        slotted.simulate(waiting, "round-robin", seed, slots=3000).age,
        slotted.exact_age(waiting, "round-robin"),
        within=0.003,
    )


def test_every_metric_of_a_geometric_age():
    run = slotted.simulate(
        Channel([0.3]),
        "max-age",
        thresholds=[2.5, 10],
        quantiles=[0.5, 0.99],
        variance=True,
        rtol=0.001,
    )
    for name, truth in {
        "age": 1 / 0.3,
        "peak_age": 1 / 0.3,
        "throughput": 0.3,
        "age_variance": 0.7 / 0.09,
    }.items():
        agrees(getattr(run, name), truth, within=0.002)
    agrees(run.violation, [[0.7**2, 0.7**10]], within=0.005)
    assert (run.quantile.mean.tolist(), run.rtol_reached) == ([[2, 13]], True)


def test_round_robin_on_perfect_channels_with_part_of_a_cycle():
    agrees(slotted.simulate(Channel([1] * 7), "round-robin", slots=3).age, 4, within=0.02)


@pytest.mark.study
def test_two_regimes_draw_a_warning():
    with pytest.warns(aoi.AccuracyWarning, match="two regimes"):
        slotted.simulate(Channel([1.0, 1.0]), sticky, paths=256, slots=1000)


def sticky(ages, key, slot):
    """Source 0 sends in every second or in every sixth slot, by the parity that it starts with."""
    period = jnp.where((slot - ages[0]) % 2 == 0, 2, 6)
    return jnp.where(ages[0] >= period, 0, 1)


def test_new_numbers_in_a_policy_compile_nothing(compilations):
    def run(power, scales):
        return slotted.simulate(
            A, lambda ages, key: jnp.argmax(jnp.asarray(scales) * ages**power), slots=2000
        ).cost

    run(2.0, np.array([1.0, 2.0, 3.0]))
    with compilations() as seen:
        found = run(1.5, np.ones(3))
    assert not seen
    agrees(found, 5.723906, within=0.002)


@pytest.mark.study
def test_under_jit_and_vmap():
    def cost(p):
        return slotted.simulate(
            A, lambda ages, key: jax.random.uniform(key, (3,)) < p, paths=256, slots=2000
        ).cost

    agrees(
        jax.jit(jax.vmap(cost))(jnp.array([0.2, 0.4])),
        [slotted.exact_cost(A, Aloha(p)) for p in (0.2, 0.4)],
        within=0.01,
    )


def test_the_step_follows_the_same_law():
    def slot(ages, key):
        return slotted.step(A, ages, jnp.argmax(ages), key), ages

    ages = jax.lax.scan(slot, jnp.ones(3, int), jax.random.split(jax.random.key(0), 100_000))[1]
    costs = np.mean(ages * A.weights, 1).reshape(50, -1).mean(1)
    agrees(aoi.Estimate(costs.mean(), costs.std() / 7, 49), 5.723906, within=0.01)
    assert slotted.step(Channel([1, 1]), [2, 2], [True, True], 0).tolist() == [3, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel([0.5, 1.2]), r"success\[1\] is 1.2"),
        (lambda: Channel([0.5, 0.5], [1, 2, 3]), "weights has 3 values for 2 sources"),
        (lambda: Aloha(0), "p.* is 0"),
        (lambda: slotted.simulate(A, "witle"), "Did you mean 'whittle'"),
        (lambda: slotted.simulate(A, lambda ages, key: ages[:2]), r"shape \(2,\)"),
        (
            lambda: slotted.simulate(A, lambda ages, key: 0 if ages[0] > 1 else 1),
            "cannot be compiled",
        ),
        (lambda: slotted.simulate(A, lambda ages, key: 3), "index out of range"),
        (lambda: slotted.simulate(A, lambda ages, key: 0), "starves source 1"),
        (lambda: slotted.optimal(Channel([0.5] * 8)), "states .* past the limit"),
        (lambda: slotted.exact_cost(A, "whittle"), "no formula"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.study
def test_the_command_compares_policies(command, tmp_path):
    flags = ("schedule", "--success", "90%,60%,30%", "--weights", "1,2,1")
    assert "lower bound is 4.357075" in command(*flags, "--plot", tmp_path / "costs.png").stdout
    found = json.loads(command(*flags, "--policies", "max-age,optimal", "--json").stdout)[
        "policies"
    ]
    for row in found:
        agrees(aoi.Estimate(**row["cost"]), row["exact_cost"], within=0.001)


def ages_under_max_weight(success, rng, paths, warmup, slots):
    """A plain loop: each source's mean age on each path."""
    ages, total = np.ones((paths, len(success))), 0
    for slot in range(warmup + slots):
        total = total + ages * (slot >= warmup)
        sender = np.argmax(success * ages * (ages + 2), 1)
        through = rng.random(paths) < success[sender]
        ages[np.flatnonzero(through), sender[through]] = 0
        ages += 1
    return total / slots


def test_the_warm_up_waits_for_unequal_sources_to_fall_into_step():
    """For the first 3000 slots these ages look steady, and some are 5% off."""
    success = np.linspace(0.3, 0.9, 60)
    truth = ages_under_max_weight(success, np.random.default_rng(0), 16, 30_000, 5000)
    age = slotted.simulate(slotted.Channel(success), "max-weight", paths=64, slots=3000).age
    spread = np.hypot(age.stderr, truth.std(0, ddof=1) / 4)
    assert (np.abs(age.mean - truth.mean(0)) < 5 * spread).all()


def test_a_channel_warns_if_its_sources_fall_into_step_too_late_to_wait_for():
    with pytest.warns(aoi.AccuracyWarning, match="too short.*on fewer paths"):
        slotted.simulate(slotted.Channel(np.linspace(0.3, 0.9, 200)), "max-weight", paths=32)
