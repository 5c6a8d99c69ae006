"""Describing a network, and what is refused."""

import math
import pickle

import jax
import networkx as nx
import numpy as np
import pytest

import aoi_jax as aoi
from aoi_jax import Link, Network, Source
from reference import EXAMPLES, LINE

SOURCES, LINKS = (
    [Source("a", 0.5, at="gateway")],
    [Link("gateway", "relay", 1.0), Link("relay", "monitor", 2.0)],
)


def test_a_network_is_a_pytree_of_its_rates():
    net = aoi.load_network(EXAMPLES / "gateway.toml")
    assert (net.places, net.index("monitor", "lidar")) == (("gateway", "relay", "monitor"), (2, 1))
    assert [leaf.tolist() for leaf in jax.tree.leaves(net)] == [[0.5, 1], [1, 2]]
    assert net.replace(service_rates=[3, 4]).links[1].rate == 4
    assert pickle.loads(pickle.dumps(net)) == net != net.replace(arrival_rates=1)
    assert jax.jit(lambda rate: Network([Source(0, rate)], [Link(0, 1, 2 * rate)]).rates)(
        1.0
    ).tolist() == [1, 2]


def test_from_networkx():
    graph = nx.path_graph(3)
    nx.set_edge_attributes(graph, 2.0, "speed")
    graph.edges[1, 2]["loss"] = 0.25
    net = Network.from_networkx(graph, [Source("s", 1.0, at=0)], rate="speed", discipline="poll")
    assert [(link.tail, link.head, link.loss) for link in net.links] == [
        (0, 1, 0),
        (1, 0, 0),
        (1, 2, 0.25),
        (2, 1, 0.25),
    ]
    np.testing.assert_allclose(aoi.exact.age(net).ravel(), [1, 1.5, 1.5 + 1 / 1.5])
    with pytest.raises(ValueError, match="no attribute 'rate'"):
        Network.from_networkx(graph, [Source("s", 1.0, at=0)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: Network([Source("a", 1, at="gatway")], LINKS),
            "feeds the place 'gateway'.*'gatway'",
        ),
        (lambda: Network(SOURCES, [LINKS[0], Link("rely", "monitor", 1)]), "did you mean 'relay'"),
        (lambda: Source("a", 0), "source 'a': its rate is 0"),
        (lambda: Link("a", "b", -1), "link 'a' -> 'b': its rate is -1"),
        (lambda: Link("a", "a", 1), "one place"),
        (lambda: Link("a", "b", 1, servers=1.5), "servers must be a whole number"),
        (lambda: Link("a", "b", 1, "poll", servers=2), "holds nothing"),
        (lambda: Link("a", "b", 1, "lcfs"), "ambiguous.*preempt.*replace"),
        (
            lambda: Network(SOURCES, LINKS, {"gateway": [0.5]}),
            "routes of 'gateway': they sum to 0.5",
        ),
        (lambda: Network(SOURCES, LINKS, {"gateway": [0.5, 0.5]}), "do not match its 1 outgoing"),
        (lambda: Network(SOURCES, LINKS, {"gate": [1]}), "unknown place 'gate'"),
        (
            lambda: Network(SOURCES, [Link("gateway", "b", 1, carries="c")]),
            "carries: unknown source 'c'",
        ),
        (lambda: Network([Source("gateway", math.inf)], LINKS), "always fresh, so only poll"),
        (
            lambda: Network(SOURCES, LINKS).replace(service_rates=[1, 0]),
            "'relay' -> 'monitor': its rate is 0",
        ),
        (lambda: Network(SOURCES, LINKS).index("moniter"), "Did you mean 'monitor'"),
        (lambda: LINE.replace(discipline="poll"), "for the links of a Network"),
        (
            lambda: aoi.simulate(
                Network(SOURCES, [Link("gateway", i, 1, servers=4000) for i in range(70)])
            ),
            "servers and sources .* at most 262,144",
        ),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_fields_names_of_disciplines():
    assert LINE.replace(discipline=["LCFS-S", "lcfs_w", "FIFO"]).discipline == (
        "preempt",
        "replace",
        "fcfs",
    )
