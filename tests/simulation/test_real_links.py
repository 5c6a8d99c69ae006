"""Buffers, conflation, bursts and phases; the form for accelerators; traces."""

import jax
import numpy as np
import pytest

import aoi_jax as aoi
import network_simulator
import random_systems
from aoi_jax import Link, Network, Source, models, plots
from aoi_jax.engines.pieces import InPieces
from aoi_jax.engines.runner import Runner
from networks import VALUES, D, gossip, monitor, shared
from reference import agrees

PROTOCOLS = {
    "protocol": (models.update_or_wait(2), 2.1267579),
    "chain": (models.window(2, [1, 0.5]), 6.6190476),
}
SMALL = {"paths": 64, "updates": 2000}


@pytest.mark.study
@pytest.mark.parametrize("seed", range(20))
def test_random_networks_agree_with_a_plain_simulator(seed):
    net = random_systems.real_network(np.random.default_rng(seed))
    run = aoi.simulate(net, seed, **SMALL)
    for name, (mean, stderr) in network_simulator.metrics(net, seed, 200, 12_000).items():
        ours = getattr(run, name)
        both = aoi.Estimate(ours.mean, np.hypot(ours.stderr, stderr), 24)
        agrees(both[mean > 0], mean[mean > 0], within=0.1)


def test_exact_answers_of_the_new_links():
    assert aoi.exact.age(shared("fcfs", buffer=0))[-1] == pytest.approx([5.6, 3.1])
    assert aoi.exact.age(aoi.Line(0.5, [1.0], discipline="fcfs", buffer=40)) == pytest.approx([3.5])
    assert aoi.exact.age(shared("conflate", rates=[1]))[-1] == pytest.approx([29 / 12])
    independent = shared("preempt", rates=[0.5], loss=0.2, burst=1.25)
    assert aoi.exact.age(independent)[-1] == pytest.approx([3.75])


@pytest.mark.study
@pytest.mark.parametrize(("phase", "age"), [(0.5, 1 / 4), (0.25, 5 / 16), ("random", 1 / 3)])
def test_the_phase_of_a_second_sensor(phase, age):
    sources = [Source("s", 1, arrivals=D), Source("s", 1, arrivals=D, phase=phase)]
    run = aoi.simulate(Network(sources, [Link("s", "m", 1.0)]), paths=1024, updates=200)
    agrees(run.age[0, 0], age, within=0.01)


@pytest.mark.study
@pytest.mark.parametrize(
    "name", ["replace", "fcfs", "pool of 2", "route and merge", "mesh", *PROTOCOLS]
)
def test_the_form_for_accelerators(name, monkeypatch):
    monkeypatch.setattr(Runner, "form", lambda self, *_: InPieces(self.kernel.on("gpu"), 4))
    if name in PROTOCOLS:
        agrees(aoi.simulate(PROTOCOLS[name][0], **SMALL).age, PROTOCOLS[name][1], within=0.01)
        return
    net, values = VALUES[name]
    run = aoi.simulate(net, engine="events", **SMALL)
    agrees(run.age[monitor(net)], values["age"], within=0.03)


@pytest.mark.study
@pytest.mark.parametrize("buffer", [1, 2, 8])
def test_a_finite_buffer_against_its_shs(buffer):
    line = aoi.Line(0.9, [1.0], discipline="fcfs", buffer=buffer)
    agrees(aoi.simulate(line, controls=False, **SMALL).age, aoi.exact.age(line), within=0.01)


@pytest.mark.study
def test_a_waiting_place_for_each_source():
    net, ages = shared("conflate", rates=[0.5, 0.8]), [3.9953990, 3.1336068]
    np.testing.assert_allclose(aoi.exact.age(net)[-1], ages, rtol=1e-7)
    agrees(aoi.simulate(net, **SMALL).age[-1], ages, within=0.01)


@pytest.mark.study
def test_bursts_of_loss_and_sensors_out_of_phase():
    link = Link(0, 1, 10, service=D, loss=0.2, burst=5)
    agrees(aoi.simulate(Network([Source(0, 1, arrivals=D)], [link])).age[1], 1.6, within=0.01)
    sources = [Source(str(phase), 1, "hub", D, phase=phase) for phase in (0.5, 1)]
    run = aoi.simulate(Network(sources, [Link("hub", "m", 1 / 0.3, service=D)]), **SMALL)
    assert run.age.mean[-1] == pytest.approx([0.8, 0.8])


@pytest.mark.study
@pytest.mark.parametrize(
    ("kind", "options"),
    [("fcfs", {"buffer": 2}), ("conflate", {}), ("block", {"loss": 0.3, "burst": 4})],
)
def test_gradients_of_the_new_links(kind, options):
    net = shared(kind, **options)
    truth = jax.grad(lambda rates: aoi.exact.age(net.with_rates(rates))[-1, 0])(net.rates)
    found = aoi.sensitivity(net, node="monitor", source=0, paths=1024, updates=4000)
    agrees(found.rates, truth, within=0.2)


def test_the_new_links_go_through_a_file(tmp_path):
    links = [Link(0, 1, 1, "fcfs", buffer=3), Link(1, 2, 1, "conflate", loss=0.2, burst=5)]
    net = Network([Source(0, 1, arrivals=D, phase=0.5), Source(1, 1, phase="random")], links)
    aoi.save_network(net, tmp_path / "net.toml")
    assert aoi.load_network(tmp_path / "net.toml") == net


@pytest.mark.parametrize(
    ("source", "link", "message"),
    [
        ({}, {"discipline": "fcfs", "buffer": 1.5}, "'a' -> 'b'.*buffer.*whole"),
        ({}, {"buffer": 2}, "'a' -> 'b'.*fcfs"),
        ({}, {"loss": 0.8, "burst": 2}, "'a' -> 'b'.*4"),
        ({"phase": 1.5}, {}, "'a'.*0.*1"),
    ],
)
def test_bad_arguments_name_their_owner(source, link, message):
    with pytest.raises(ValueError, match=message):
        Network([Source("a", 1, **source)], [Link("a", "b", 1, **link)])


@pytest.mark.study
def test_a_trace_gives_every_fate_and_the_mean_age():
    trace = aoi.sample_paths(shared("replace", loss=0.2), updates=5000)
    counts = dict(zip(*np.unique(trace.fate, return_counts=True), strict=True))
    assert 0 <= counts.pop("generated") - sum(counts.values()) <= 2
    ages = trace.age(np.linspace(10, 3000, 20_000))[0, :, 1].mean(0)
    assert ages == pytest.approx(aoi.exact.age(trace.system)[1], rel=0.15)
    assert len(plots.sawtooth(trace, nodes="monitor").lines) == 2


def test_systems_are_drawn_without_a_run():
    assert "poll" in "".join(text.get_text() for text in plots.network(gossip(3)).texts)
    assert "harvest" in "".join(
        t.get_text() for t in plots.protocol(models.energy_harvesting([1.0])).texts
    )


@pytest.mark.study
@pytest.mark.parametrize("discipline", ["replace", "block", "poll"])
def test_tables_that_are_all_one_constant_compile(discipline):
    """XLA folds such a table into the loop of steps, and could then abort the process."""
    net = Network([Source(0, 1.0), Source(1, 1.0, at=0)], [Link(0, 2, 1.0, discipline)])
    assert np.count_nonzero(aoi.sample_paths(net, updates=10).fate == "generated") == 10
    run = jax.jit(lambda key: aoi.simulate(net, key, paths=64, updates=1000))(jax.random.key(0))
    agrees(run.age[-1], aoi.exact.age(net)[-1], within=0.03)
