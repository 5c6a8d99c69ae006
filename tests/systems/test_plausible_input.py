"""Input that looks right, and is not."""

import json

import jax
import jax.numpy as jnp
import networkx as nx
import pytest

import aoi_jax as aoi
from aoi_jax import Link, Network, Source, plots, slotted
from reference import EXAMPLES, ROOT


@pytest.mark.parametrize("typed", ["gatewya", "GATEWAY"])
def test_a_source_that_reaches_no_link(typed):
    with pytest.warns(UserWarning, match=f"{typed}.*gateway"):
        Network([Source("a", 1, "gateway"), Source("b", 1, typed)], [Link("gateway", "m", 1)])


def test_a_place_that_no_source_reaches():
    with pytest.warns(UserWarning, match="no source reaches"):
        Network([Source("a", 1)], [Link("a", "relay", 1), Link("spare", "m", 1)])
    with pytest.raises(ValueError, match="realy.*relay"):
        Network([Source("a", 1)], [Link("a", "relay", 1), Link("realy", "m", 1)])


@pytest.mark.parametrize("name", ["servers", "room"])
def test_a_label_with_the_name_of_an_argument(name, saved):
    grid = saved(f"arrival_rate,mu_1,{name}\n1,1,1\n1,1,2\n", "grid.csv")
    with pytest.warns(UserWarning, match=name):
        aoi.sweep(grid, paths=64, updates=100)


def test_nodes_are_equal_as_networkx_holds_them():
    graph = nx.DiGraph([(0, 1, {"rate": 1}), (1.0, "1", {"rate": 2})])
    net = Network.from_networkx(graph, [Source("s", 1, at=0)])
    assert aoi.exact.age(net)[:, 0] == pytest.approx([1, 2, 2.5])


def test_a_layout_of_tuple_nodes():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, 1.0, "rate")
    net = Network.from_networkx(graph, [Source("s", 1, at="(0, 0)")])
    assert plots.network(net, positions={node: node for node in graph}).texts


def test_a_slot_has_no_slope_by_its_chance():
    def age(success):
        return slotted.step(slotted.Channel(success), jnp.array([4.0]), 0, 0).sum()

    with pytest.raises(NotImplementedError, match="exact_cost"):
        jax.grad(age)(jnp.array([0.5]))
    with pytest.raises(NotImplementedError, match="exact_cost"):
        jax.grad(jax.jit(age))(jnp.array([0.5]))

    def cost(weights):
        return weights @ slotted.step(slotted.Channel([1.0], weights), jnp.array([4.0]), 0, 0)

    assert jax.grad(jax.jit(cost))(jnp.array([2.0])) == 1


@pytest.mark.parametrize("slack", [1e-6, 1e-9])
def test_a_queue_at_the_edge_of_overload(slack):
    line = aoi.Line(1 - slack, [1.0], discipline="fcfs", arrivals=aoi.Deterministic())
    assert aoi.exact.age(line) == pytest.approx([0.5 / slack], rel=1e-4)  # Kingman's limit


@pytest.mark.study
def test_an_shs_file_is_simulated(command):
    found = command("simulate", ROOT / "tests/stored/format_1/model.toml", "--json").stdout
    assert json.loads(found)["age"]["mean"] == pytest.approx([6], rel=0.01)


def test_messages_name_the_cause(saved):
    with pytest.raises(ValueError, match="units"):
        aoi.sweep(saved("arrival_rate,mu_1\nHz,1/s\n1,1\n", "grid.csv"))
    with pytest.raises(ValueError, match="fence"):
        aoi.load_network(saved(f"```toml\n{(EXAMPLES / 'gateway.toml').read_text()}```\n"))
