"""Deep tails and the age over time, against exact laws, simulation and the paper's equation."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import aoi_jax as aoi
from aoi_jax import Event, Line, Protocol, exact, models, shs
from random_systems import small_shs
from rare_study import outages
from reference import FLAGS, LINE, agrees

FIXED = aoi.Deterministic()


def half_widths(deep):
    return deep.violation.interval()[1] / deep.violation.mean - 1


def test_one_in_a_billion_on_the_papers_line():
    deep = aoi.tail(LINE, [50, 85], 0)
    agrees(deep.violation, exact.violation(LINE, [50, 85], node=-1), within=0.13)
    assert deep.rtol_reached
    assert (half_widths(deep) <= 0.2).all()
    agrees(deep.age_at([1e-6, 1e-12]), exact.quantile(LINE, [1 - 1e-6, 1 - 1e-12], node=-1), 0.01)
    assert aoi.plots.tail(deep).get_legend_handles_labels()[1][1] == "exact"


@pytest.mark.study
def test_a_periodic_source_on_a_queue():
    """A delay in D/M/1 is exponential, and the age adds a uniform part of the period to it."""
    decay = 1 - optimize.brentq(lambda z: z - np.exp(-2 * (1 - z)), 0.01, 0.9)
    truth = np.exp(-decay * np.array([21, 27])) * np.expm1(2 * decay) / (2 * decay)
    deep = aoi.tail(Line(0.5, [1.0], discipline="fcfs", arrivals=FIXED), [21, 27], 0)
    agrees(deep.violation, truth, within=0.13)


@pytest.mark.study
def test_a_backlog_that_builds_up_before_the_age_shows_it():
    line = Line(0.8, [1.0], discipline="fcfs")
    agrees(aoi.tail(line, [100], 0).violation, exact.violation(line, [100], node=-1), within=0.13)


@pytest.mark.study
def test_three_queues_against_plain_simulation():
    line = Line(0.5, [1.0] * 3, discipline="fcfs", arrivals=FIXED, service=aoi.Gamma(2))
    plain = aoi.simulate(line, 1, thresholds=[6, 10, 13], paths=8192).violation[-1]
    deep = aoi.tail(line, [6, 10, 13], 2).violation
    assert plain.mean[-1] < 1e-4
    agrees(aoi.Estimate(deep.mean, np.hypot(deep.stderr, plain.stderr), 15), plain.mean, 0.15)


@pytest.mark.study(counts_as=2)
@pytest.mark.parametrize("seed", range(50))
def test_random_systems_near_one_in_a_billion(seed):
    system = small_shs(np.random.default_rng(seed))
    age = np.ravel(exact.quantile(system, 1 - 1e-9, node=-1))
    agrees(aoi.tail(system, age, seed).violation, 1e-9, within=0.13)


@dataclasses.dataclass(frozen=True)
class Flat(aoi.Distribution):
    def draw(self, uniform):
        return 2 * uniform(0)


class FlatWithLaw(Flat):
    def cdf(self, x):
        return jnp.clip(x / 2, 0, 1)


def resets(time):
    return Protocol(lambda _: Event("reset", 0, 1.0, time, sets={"monitor": 0}), 0)


def test_a_protocol_redraws_any_clock_that_has_a_law():
    """The age of a renewal process passes x with the chance E[max(X - x, 0)]."""
    agrees(aoi.tail(resets(FlatWithLaw()), [1, 1.9]).violation, [0.25, 0.0025], within=0.13)
    with pytest.raises(ValueError, match="needs a method cdf"):
        aoi.tail(resets(Flat()), [1])


@pytest.mark.study(quick=1)
@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (LINE, {"thresholds": [400]}, "under 1e-12"),
        (resets(aoi.Pareto(5)), {"thresholds": [30], "max_work": 1e7}, "heavy tail"),
        (outages(1e-8, 0.02), {"thresholds": [40]}, "is so rare"),
        (LINE, {"thresholds": [85], "max_work": 1}, "stopped at max_work"),
    ],
)
@pytest.mark.filterwarnings("ignore::aoi_jax.AccuracyWarning")
def test_it_warns_where_it_cannot_reach_the_tail(system, options, words):
    with pytest.warns(aoi.AccuracyWarning, match=words):
        aoi.tail(system, **options)


def test_rtol_of_simulate_points_to_tail():
    assert "aoi_jax.tail" in str(
        aoi.simulate(LINE, thresholds=[8], rtol=0.1, paths=64, updates=1000)
    )


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("seed", range(20))
def test_the_age_from_an_empty_start(seed):
    system = small_shs(np.random.default_rng(seed))
    times = [5, 0.5, 2, 20]
    found = aoi.transient(system, times, seed).age
    agrees(
        found[:, *(-1,) * len(system.metric_shape)],
        shs.transient(shs.occupancy(system), times)[:, 0],
        0.02,
    )


def test_a_step_and_an_outage_follow_the_papers_equation():
    """With fake updates, each node's mean age grows at 1, and is pulled to the one before it."""

    def slopes(time, ages):
        rates = [2.0 if time < 10 else 0.25, 0 if 15 <= time < 20 else 1.0, 0.5]
        return 1 + np.multiply(rates, np.append(0, ages[:-1]) - ages)

    times = [0.5, 10, 12, 18, 20, 22, 40]
    truth = integrate.solve_ivp(slopes, (0, 40), np.zeros(3), t_eval=times, max_step=0.01).y[1:].T
    steps = {"arrival_rate": ([0, 10], [2.0, 0.25]), "mu_1": ([15, 20], [0, 1])}
    run = aoi.transient(Line(1.0, [1.0, 0.5]), times, schedule=steps, quantiles=[0.5])
    agrees(run.age, truth, within=0.02)
    assert aoi.plots.transient(run).get_xlabel() == "time"


@pytest.mark.parametrize(
    "system",
    [
        Line(0.01, [1.0], arrivals=FIXED, service=FIXED, discipline="fcfs"),
        models.update_or_wait(100.0, service=FIXED),
    ],
    ids=["line", "protocol"],
)
def test_a_running_clock_keeps_its_work(system):
    """A service starts at 100, and is half done when its rate falls to a tenth."""
    name = "mu" if "mu" in system.params else "mu_1"
    run = aoi.transient(system, [105.4, 105.6], schedule={name: ([100.5], [0.1])}, paths=4)
    assert run.age.mean.ravel() == pytest.approx([105.4, 5.6])


def test_tails_and_quantiles_over_time():
    """Before the time t, the age is the least of t and its steady law."""
    run = aoi.transient(LINE, [6, 30], thresholds=[4, 8], quantiles=[0.9])
    agrees(run.violation[1, -1], exact.violation(LINE, [4, 8], node=-1), within=0.02)
    agrees(run.quantile[1, -1], exact.quantile(LINE, [0.9], node=-1), within=0.02)
    assert run.violation.mean[0, -1, 1] == 0


def test_a_queue_may_be_overloaded_for_a_while():
    """Of a fixed source, update k leaves at 1 + 2 k with the age k + 1."""
    line = Line(1.0, [0.5], arrivals=FIXED, service=FIXED, discipline="fcfs")
    assert aoi.transient(line, [2001.5], paths=2).age.mean.ravel() == pytest.approx([1001.5])


def test_the_ages_of_a_protocols_path():
    system = Protocol(lambda _: Event("reset", 0, 0.5, FIXED, sets={"monitor": 0}), 0)
    paths = aoi.sample_paths(system, updates=3)
    np.testing.assert_allclose(paths.age([0.5, 3.5, 9]).ravel(), [0.5, 1.5, np.nan])
    assert paths.running_average([3]).ravel() == pytest.approx([2.5 / 3])
    assert aoi.plots.running_average(paths).get_xlabel() == "time"


def test_the_commands(command, tmp_path):
    deep = json.loads(
        command("tail", *FLAGS, "--thresholds", 85, "--chances", 1e-9, "--json").stdout
    )
    assert deep["age_at"]["mean"] == pytest.approx([88], abs=2)
    step = ["--times", "0:30:4", "--at", "10:mu_3=0", "--plot", tmp_path / "age.png", "--json"]
    ages = json.loads(command("transient", *FLAGS, *step).stdout)["age"]["mean"]
    assert ages[3][-1] - ages[1][-1] == pytest.approx(20)
