"""Derivatives by name, penalties, comparisons, sweeps over values, and tuning."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import plots
from networks import branches, sensing, shared
from reference import EXAMPLES, FLAGS, LINE, agrees, mm1_age

ONE, ROUTED = aoi.Line(0.5, [1.0]), branches(2, [1, 3], {"s": [0.3, 0.7]})
SMALL = {"paths": 256, "updates": 2000}
SLOPES = {
    "loss_1": (aoi.Line(1.0, [2.0], loss=0.3), 1.5 / 0.7**2),
    "route_1": (ROUTED, 0.29417),
    "shape_1": (aoi.Line(1.0, [1.0], service=aoi.Gamma(2)), 0.162296),
}


def growth(rate):
    return lambda age: jnp.exp(rate * age)


@pytest.mark.study
@pytest.mark.parametrize("name", SLOPES)
def test_derivatives_by_name(name):
    system, slope = SLOPES[name]
    agrees(aoi.sensitivity(system, by=name, **SMALL).by[name], slope, within=0.04)
    exact = jax.grad(lambda x: aoi.exact.age(system.with_params({name: x}), node=-1))
    assert exact(float(system.params[name])) == pytest.approx(slope, rel=1e-4)


@pytest.mark.study
def test_derivatives_of_a_quantile():
    found = aoi.sensitivity(ONE, quantile=0.95)
    agrees(found.rates, [-11.086553, -1.809], within=0.02)


@pytest.mark.study
def test_exact_penalties():
    found = [aoi.exact.penalty(ONE, growth(0.1)), aoi.exact.penalty(ONE, lambda age: age > 4)]
    np.testing.assert_allclose(np.ravel(found), [1.3888889, 0.25235493], rtol=1e-7)


@pytest.mark.study(quick=1)
@pytest.mark.parametrize("engine", ["auto", "events"])
def test_simulated_penalties(engine):
    run = aoi.simulate(ONE.replace(discipline="fcfs"), penalty=jnp.log1p, engine=engine, **SMALL)
    agrees(run.penalty, 1.3742109, within=0.002)


@pytest.mark.study
def test_a_penalty_that_outgrows_the_tail():
    agrees(aoi.simulate(ONE, penalty=growth(0.1), **SMALL).penalty, 1.3888889, within=0.002)
    with pytest.warns(aoi.AccuracyWarning, match="no error bar"):
        assert np.isinf(aoi.simulate(ONE, penalty=growth(0.3), **SMALL).penalty.stderr)
    for ask in (aoi.exact.penalty, lambda line, f: aoi.simulate(line, penalty=f, **SMALL)):
        with pytest.raises(ValueError, match="no mean"):
            ask(ONE, growth(0.6))
    with pytest.raises(ValueError, match="NaN"):
        aoi.simulate(ONE, penalty=lambda age: jnp.log(age - 1), **SMALL)


@pytest.mark.study
def test_common_random_numbers_sharpen_a_difference():
    faster = LINE.replace(service_rates=1.02 * LINE.service_rates)
    found = aoi.compare(LINE, faster, controls=False, **SMALL)
    agrees(found.age[-1], 7 / 1.02 - 7, within=0.03)
    apart = [aoi.simulate(one, controls=False, **SMALL).age.stderr[-1] for one in (LINE, faster)]
    assert found.age.stderr[-1] < np.hypot(*apart) / 2
    assert found.better == "b"


@pytest.mark.study
def test_systems_of_different_shapes_are_compared_at_one_place():
    found = aoi.compare(shared("block", rates=[0.5]), ROUTED, node=-1, **SMALL)
    agrees(found.age, 0.892361 - 10 / 3, within=0.002)


@pytest.mark.study
def test_a_sweep_over_values_resumes(tmp_path):
    queue, loads = ONE.replace(discipline="fcfs"), [0.3, 0.6, 1.2]
    options = {
        "over": {"arrival_rate": loads},
        "exact": True,
        "output": tmp_path / "r.csv",
        **SMALL,
    }
    with pytest.warns(aoi.AccuracyWarning, match="unstable"):
        first, again = aoi.sweep(queue, **options), aoi.sweep(queue, **options)
    truth = mm1_age(np.array(loads[:2]))
    agrees(first.age[:2], truth, within=0.005)
    np.testing.assert_allclose([record["age_exact"] for record in again.records[:2]], truth)
    assert (again.resumed, again.records[2]["status"]) == (3, "unstable")
    assert plots.sweep(again).get_xlabel() == "arrival rate"


@pytest.mark.study
def test_a_sweep_of_a_function():
    found = aoi.sweep(lambda n: aoi.Line(1.0, [2.0] * n), over={"n": range(1, 4)}, **SMALL)
    agrees(found.age, [1.5, 2, 2.5], within=0.002)


@pytest.mark.study
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_tune_a_routing_split(method):
    net = branches(2, [1, 1.3], {"s": [0.9, 0.1]})
    least = min(
        aoi.exact.age(net.with_params({"route_1": q}), node=-1) for q in np.linspace(0.01, 0.99, 50)
    )
    best = aoi.tune(net, {"route_1": (0, 1)}, method=method)
    assert aoi.exact.age(best.system, node=-1) < 1.002 * least


@pytest.mark.study
def test_tune_five_sampling_rates_under_a_budget():
    net, weights = sensing([[0.4]] * 5, [1.0]), np.array([1.0, 2, 3, 4, 5])
    bounds = {f"lambda_{i}": (0, 2) for i in range(1, 6)}
    best = aoi.tune(net, bounds, budget=2, weights=weights, method="simulate")
    # A source's age is (1 + load) / rate, so the best rates go with the roots of the weights.
    least = 3 * np.sqrt(weights).sum() ** 2 / 2
    assert weights @ (3 / np.array(list(best.params.values()))) < 1.01 * least


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ONE.with_params({"mu1": 2}), "mu_1"),
        (lambda: aoi.sweep(ONE, over={"disciplin": ["fcfs"]}), "discipline"),
        (
            lambda: aoi.sweep(ONE, over=dict.fromkeys(["mu_1", "arrival_rate"], range(1, 9999))),
            "combinations",
        ),
        (lambda: aoi.tune(LINE, {"mu_1": (0, 1), "mu_2": (0, 1)}, budget=3), "budget"),
        (lambda: aoi.sensitivity(ONE, by="loss_1"), "loss_1"),
        (lambda: aoi.simulate(ONE, penalty=np.exp), "jnp.exp"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.study
def test_the_command_sets_numbers_and_repeats_nodes(command):
    flags = ("--arrival-rate", 1, "--service-rates", "4x2", "--set", "mu_4=1/4", "--json")
    found = json.loads(command("solve", *flags, "--penalty", "power:1").stdout)
    assert (found["age"][-1], found["penalty"][-1]) == pytest.approx((6.5, 6.5))
    assert "mu_3" in command("solve", *FLAGS, "--set", "mu_4=1", status=2).stderr


@pytest.mark.study
def test_the_command_asks_design_questions(command, tmp_path):
    def ask(*arguments):
        return json.loads(command(*arguments, "--json").stdout)

    assert ask("compare", *FLAGS, "--against", "discipline=block", "--paths", 64)["better"] == "a"
    queue = ("--arrival-rate", 0.3, "--service-rates", 1, "--discipline", "fcfs")
    best = ask("optimize", *queue, "--vary", "arrival_rate=0:1")["params"]["arrival_rate"]
    assert best == pytest.approx(0.531, abs=0.001)
    swept = ask("sweep", *queue, "--over", "mu_1=1:2:3", "--exact", "--plot", tmp_path / "a.png")
    assert swept["records"][1]["age_exact"] == pytest.approx(mm1_age(0.3, 1.5))
    slope = ask("sensitivity", *FLAGS, "--by", "mu_3", "--paths", 256)["by"]["mu_3"]
    agrees(aoi.Estimate(**slope), -16, within=0.03)
    model = next(
        path for path in sorted(EXAMPLES.glob("*.toml")) if "transitions" in path.read_text()
    )
    agrees(aoi.Estimate(**ask("simulate", model)["age"]), ask("solve", model)["age"], within=0.01)
    best = ask("schedule", EXAMPLES / "channel.toml", "--policies", "optimal")["policies"][0]
    agrees(aoi.Estimate(**best["cost"]), 7.272874 / 3, within=0.002)
    assert (
        "max-age"
        in command("schedule", "--success", "3x0.8", "--conflicts", "0-1", "--senders", 2).stdout
    )
    command("plot", "sawtooth", EXAMPLES / "diamond.toml", "-o", tmp_path / "b.png")
    assert len(list(tmp_path.glob("*.png"))) == 2
