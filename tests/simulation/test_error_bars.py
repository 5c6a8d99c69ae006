"""What an error bar promises: the answer is right within it, or there is a warning."""

import numpy as np
import pytest

import aoi_jax as aoi
import coverage_study
from reference import LINE, PAPER, agrees, mm1_age

D = aoi.Deterministic()
QUEUE = aoi.Line(0.9, [1.0], discipline="fcfs")


def fixed(service_time, discipline, service=D):
    return aoi.Line(1.0, [1 / service_time], arrivals=D, service=service, discipline=discipline)


def test_a_long_delay_does_not_widen_the_least_error():
    """One delivery moves the age by about a gap, however long the line before it."""
    run = aoi.simulate(aoi.Line(2.0, np.full(1000, 2.0)), paths=256, updates=8000)
    deliveries = run.throughput.mean[-1] * 256 * 8000 / 2
    agrees(run.age[-1], 500.5, within=0.5 / deliveries)


@pytest.mark.parametrize(("time", "updates"), [(100, 1000), (300, 450)])
def test_paths_that_stay_in_phase(time, updates):
    line = aoi.Line(1.0, [1 / time], service=D, discipline="block")
    truth = 1 + time + time**2 / (2 + 2 * time)  # 150.505 for the first
    agrees(aoi.simulate(line, updates=updates).age, truth, within=0.003)


@pytest.mark.parametrize(("time", "updates", "truth"), [(2.5, 1, 4), (6.2, 3, 9.7)])
def test_a_window_that_is_part_of_a_cycle(time, updates, truth):
    agrees(aoi.simulate(fixed(time, "block"), updates=updates).age, truth, within=0.01)


@pytest.mark.study
@pytest.mark.parametrize("spread", [0.01, 0.03])
def test_a_phase_that_drifts_slowly(spread):
    # The wait is a random walk from 0 up to one period, where it starts again, so its mean is 1/3.
    run = aoi.simulate(fixed(1, "replace", aoi.Uniform(spread)), paths=512)
    agrees(run.age, 1.5 + 1 / 3, within=0.004, allowance=spread / 8)


@pytest.mark.study
@pytest.mark.parametrize("rate", [0.33333, 0.4999])
def test_a_very_long_cycle(rate):
    agrees(aoi.simulate(fixed(1 / rate, "replace"), paths=512).age, 1.5 / rate + 0.5, within=0.003)


def test_a_cycle_too_long_to_average_draws_a_warning():
    with pytest.warns(aoi.AccuracyWarning, match="phase drifts too slowly"):
        run = aoi.simulate(fixed(3 + 1e-8, "replace"), paths=512, updates=1000)
    agrees(run.age, 5, within=0.2)


@pytest.mark.study
def test_two_periodic_sources_drift_through_their_phases():
    # The age since the later of two independent periodic sensors has the mean 1/3.
    sources = [aoi.Source("s", rate, arrivals=D) for rate in (1, 1.001)]
    run = aoi.simulate(aoi.Network(sources, [aoi.Link("s", "m", 1.0)]), paths=1024, updates=200)
    period = 1 / 1.001
    agrees(run.age[0, 0], period / 2 - period**2 / 6, within=0.01)


@pytest.mark.study
@pytest.mark.parametrize("threshold", [60, 90, 120])
def test_a_rare_event_that_comes_in_bursts(threshold):
    truth = aoi.exact.violation(QUEUE, threshold)  # 6.14e-6 at 120
    low, high = np.array(
        [
            aoi.simulate(QUEUE, seed, paths=128, thresholds=[threshold]).violation.interval()
            for seed in range(10)
        ]
    ).swapaxes(0, 1)
    assert np.sum((low <= truth) & (truth <= high)) >= 9
    assert np.median(high) < 2 * truth + 2e-3  # a run that meets a long burst has a wider one


@pytest.mark.study
def test_few_skewed_paths_draw_a_warning():
    with pytest.warns(aoi.AccuracyWarning, match="only 8 independent spells"):
        aoi.simulate(QUEUE, paths=8, updates=200)
    runs = [aoi.simulate(QUEUE, seed, paths=8, updates=8000).age for seed in range(150)]
    assert (
        np.mean(
            [abs(run.mean[0] - mm1_age(0.9)) <= run.interval()[1][0] - run.mean[0] for run in runs]
        )
        >= 0.9
    )


@pytest.mark.study
@pytest.mark.parametrize("time", [20.5, 3.2])
def test_a_derivative_between_jumps(time):
    # The age is the service time, plus half of the whole periods that cover it.
    agrees(
        aoi.sensitivity(fixed(time, "block"), paths=512).rates,
        [-np.ceil(time) / 2, -(time**2)],
        within=0.002,
    )


@pytest.mark.study
@pytest.mark.parametrize("rate", [1.03, 1.06])
def test_a_derivative_beside_a_steep_step(rate):
    slopes = aoi.sensitivity(fixed(1 / rate, "block", aoi.Uniform(0.01)), paths=512, updates=2000)
    agrees(slopes.rates, [-0.5, -(rate**-2)], within=0.002)


@pytest.mark.study
@pytest.mark.parametrize("shape", [1 / 9, 0.01])
def test_bursty_gamma_sources(shape):
    run = aoi.simulate(aoi.Line(1.0, [1.0], arrivals=aoi.Gamma(shape)), paths=512, updates=8000)
    agrees(run.age, (1 + 1 / shape) / 2 + 1, within=0.01)
    agrees(run.throughput, 1 - (1 + 1 / shape) ** -shape, within=0.01)


@pytest.mark.study
def test_two_clocks_too_short_to_order_draw_a_warning():
    tiny = aoi.Gamma(0.01)
    with pytest.warns(aoi.AccuracyWarning, match="too short for float64"):
        aoi.simulate(aoi.Line(1.0, [1.0], arrivals=tiny, service=tiny), paths=512, updates=8000)


@pytest.mark.study
def test_controls_cut_the_variance_and_say_so():
    plain, controlled = (aoi.simulate(LINE, controls=flag) for flag in (False, True))
    assert (plain.controls, controlled.controls) == (False, True)
    assert not aoi.simulate(LINE, paths=16, updates=1000).controls
    assert (plain.age.stderr[-1] / controlled.age.stderr[-1]) ** 2 > 2.5
    for name, truth in PAPER.items():
        agrees(getattr(plain, name), truth, within=0.002)


@pytest.mark.study
def test_controls_add_no_bias_with_few_short_paths():
    means = [aoi.simulate(LINE, seed, paths=32, updates=60).age.mean for seed in range(600)]
    agrees(
        aoi.Estimate(np.mean(means, 0), np.std(means, 0) / 600**0.5, 599),
        PAPER["age"],
        within=0.002,
    )


@pytest.mark.study
def test_a_controlled_probability_stays_within_0_and_1():
    for seed in range(20):
        tails = aoi.simulate(
            LINE, seed, paths=512, updates=50, thresholds=[0.05, 45]
        ).violation.mean
        assert np.all((tails >= 0) & (tails <= 1))


@pytest.mark.study
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_quantiles(unit):
    levels = [0.5, 0.9, 0.99, 0.999]
    run = aoi.simulate(aoi.Line(0.5 * unit, [unit], discipline="fcfs"), quantiles=levels, paths=512)
    agrees(run.quantile[0, :3], np.array([2.973833, 6.671626, 11.390241]) / unit, within=0.002)
    line = aoi.Line(unit, LINE.service_rates * unit)
    agrees(
        aoi.simulate(line, quantiles=levels).quantile,
        aoi.exact.quantile(line, levels),
        within=0.004,
    )


@pytest.mark.study
def test_quantiles_of_a_periodic_line_and_beyond_the_run():
    agrees(
        aoi.simulate(fixed(2.5, "block"), paths=512, updates=900, quantiles=[0.1, 0.9]).quantile,
        [[2.8, 5.2]],
        within=1e-3,
    )
    with pytest.warns(aoi.AccuracyWarning, match="quantile 0.9999999 is too extreme"):
        aoi.simulate(LINE, updates=100, quantiles=[0.1, 0.5, 0.9, 0.9999999])
    with pytest.raises(ValueError, match=r"quantiles\[1\] is 1, but must be between 0 and 1"):
        aoi.simulate(LINE, quantiles=[0.5, 1])


@pytest.mark.study
def test_a_part_of_the_coverage_study():
    tally, rng = coverage_study.Tally(), np.random.default_rng(0)
    for _ in range(6):
        line = coverage_study.draw.line(
            rng, coverage_study.draw.general_clock, 1, ["block"]
        ).replace(arrivals=aoi.Exponential(), service=aoi.Gamma(rng.uniform(0.5, 5)), loss=0.2)
        truths = {name: getattr(aoi.exact, name)(line) for name in coverage_study.MEANS}
        for seed in rng.integers(2**32, size=40):
            run = tally.run(aoi.simulate, line, seed, paths=64, updates=500)
            for name, truth in truths.items():
                tally.check("means", getattr(run, name), truth)
    assert 0.92 <= np.mean(tally.hits["means"]) <= 0.98
