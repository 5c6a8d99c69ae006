"""Score gradients, and the choice of an estimator."""

import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax.engines.base import Timing
from aoi_jax.engines.choice import parted
from aoi_jax.engines.totals import Wanted
from aoi_jax.simulation.options import Options
from reference import LINE, MIXED, agrees, differences

EVEN = MIXED.replace(service_rates=[1, 1, 1])


@pytest.mark.study
def test_a_short_warmup_does_not_bias_the_derivative():
    slopes = aoi.sensitivity(EVEN, 1, paths=8192)
    assert slopes.estimator == "scores"
    agrees(
        slopes.rates,
        differences(lambda line: aoi.exact.age(line)[-1], EVEN),
        within=[0.01, 0.003, 0.003, 0.003],
    )


@pytest.mark.study
@pytest.mark.parametrize("metric", ["peak_age", "throughput", "delay"])
def test_every_metric_at_an_inner_node(metric):
    slopes = aoi.sensitivity(EVEN, 2, metric=metric, node=1, updates=2000)
    agrees(
        slopes.rates[:3],
        differences(lambda line: getattr(aoi.exact, metric)(line)[1], EVEN)[:3],
        within=0.1,
    )
    assert slopes.rates.mean[3] == 0


@pytest.mark.study
@pytest.mark.parametrize("service", [aoi.Gamma(3), aoi.LogNormal(0.6)], ids=repr)
@pytest.mark.parametrize("discipline", ["preempt", "block"])
def test_the_scores_of_other_clocks(service, discipline):
    line = aoi.Line(0.8, [1.0], service=service, discipline=discipline)
    slopes = aoi.sensitivity(line, 3, estimator="scores", updates=3000)
    agrees(slopes.rates, differences(lambda line: aoi.exact.age(line)[0], line), within=0.05)


@pytest.mark.study
def test_estimators_mix_where_only_some_clocks_have_a_score():
    periodic = LINE.replace(arrivals=aoi.Deterministic())
    slopes = aoi.sensitivity(periodic, 4, paths=512, updates=5000)
    assert slopes.estimator == "scores and coupled differences"
    agrees(slopes.rates, [-0.5, -1, -4, -16], within=0.12)
    with pytest.raises(
        ValueError, match=r"Deterministic\(\) of source has no score.*'differences'"
    ):
        aoi.sensitivity(periodic, estimator="scores")
    assert np.array_equal(slopes.to_pandas().derivative, slopes.rates.mean)


@pytest.mark.parametrize("engine", ["auto", pytest.param("events", marks=pytest.mark.study)])
def test_each_window_of_a_path_has_the_totals_of_its_own_time(engine):
    """Coupled runs share their draws, so a plain run over the third window sees the same path."""
    options, one = Options.of(8), np.ones(1)
    engine, numbers = parted(MIXED, on_events=engine == "events")
    engine = engine.coupled()

    def totals(wanted, warmup, window):
        timing = Timing(warmup * one, 0 * one, window * one)
        inputs = engine.path_inputs(numbers, timing, np.uint64(1), one > 0)
        return options.runner(engine, wanted).totals(inputs, range(8), 8)

    cut, third = totals(Wanted(windows=6), 30, 120), totals(Wanted(), 70, 20)
    np.testing.assert_allclose(cut.sums[:, 3], third.sums, rtol=1e-9)
    # The source's gaps add up to the time, so its scores and its counts give that, but for one gap.
    scores, counts = cut.scores[0, :, 0, :2].sum(0)
    np.testing.assert_allclose(counts - scores, 150, atol=8)


@pytest.mark.study
@pytest.mark.parametrize(("metric", "power"), [("age", -1), ("throughput", 1), ("delay", -1)])
def test_the_elasticities_add_up_as_a_change_of_unit_demands(metric, power):
    found = aoi.sensitivity(MIXED, metric=metric, paths=256, updates=2000)
    assert found.rates.mean @ MIXED.rates == pytest.approx(power * found.value.mean, rel=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(4))
def test_long_runs_on_random_lines_show_no_bias(seed):
    """The windows are as short as the pilot allows, and the noise is too small to hide a bias."""
    rng = np.random.default_rng(seed)
    kinds = rng.permutation(["preempt", "block", "replace"]).tolist()
    line = aoi.Line(1.0, np.exp(rng.uniform(-1, 1, 3)), discipline=kinds, loss=0.1)
    truth = differences(lambda line: aoi.exact.age(line)[-1], line)
    found = aoi.sensitivity(line, seed, updates=100_000).rates
    agrees(found, truth, within=0.003 * aoi.exact.age(line)[-1] / np.abs(truth * line.rates))


@pytest.mark.study
def test_a_line_so_long_that_a_path_has_one_window():
    line = aoi.Line(1.0, np.append(np.full(128, 20.0), [1.0, 0.5]))
    slopes = aoi.sensitivity(line, 5, estimator="scores", paths=256, updates=4000)
    agrees(slopes.rates[np.array([0, -2, -1])], [-1, -1, -4], within=0.15)
