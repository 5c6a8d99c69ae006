"""Networks with published values, to six decimals, by the metric and the source at the monitor."""

import math

import aoi_jax as aoi
from aoi_jax import Link, Network, Source

M, D, E2 = aoi.Exponential(), aoi.Deterministic(), aoi.Gamma(2)


def shared(discipline, service=M, rates=(0.5, 1.0), arrivals=M, **options):
    sources = [Source(i, rate, "gateway", arrivals) for i, rate in enumerate(rates)]
    return Network(sources, [Link("gateway", "monitor", 1.0, discipline, service, **options)])


def sensing(rates, speeds):
    """``rates`` has a row for each source, and a column for each server."""
    sources = [
        Source(i, rate, f"s{j}") for i, row in enumerate(rates) for j, rate in enumerate(row)
    ]
    return Network(sources, [Link(f"s{j}", "monitor", speed) for j, speed in enumerate(speeds)])


def branches(rate, speeds, routes=None):
    ends = [("s", "merge"), ("s", "merge"), ("merge", "monitor")]
    return Network(
        [Source(0, rate, "s")], [Link(*e, v) for e, v in zip(ends, speeds, strict=False)], routes
    )


def mesh(rate=math.inf):
    edges = [(0, 1, 1), (0, 2, 0.5), (1, 2, 2), (2, 1, 0.7), (1, 3, 1), (2, 3, 1.5), (3, 1, 0.3)]
    return Network([Source(0, rate)], [Link(*edge, "poll") for edge in edges])


def gossip(size, complete=False, rate=math.inf):
    """A source feeds every place, and each gossips at the total rate 1."""
    steps = range(1, size) if complete else (1, -1)
    links = [Link("s", i, 1 / size, "poll") for i in range(size)]
    links += [
        Link(i, (i + step) % size, 1 / len(steps), "poll") for i in range(size) for step in steps
    ]
    return Network([Source("s", rate)], links)


def line(*arguments, **options):
    return aoi.Line(*arguments, **options).to_network()


VALUES = {
    "preempt": (shared("preempt"), {"age": [5, 2.5], "peak_age": [5.4, 2.9]}),
    "replace": (shared("replace"), {"age": [4.787368, 2.887368]}),
    "block": (shared("block"), {"age": [5.6, 3.1]}),
    "block, constant": (shared("block", D), {"age": [5.3, 2.8], "peak_age": [6]}),
    "block, Erlang": (shared("block", E2, [0.5]), {"age": [3.25], "peak_age": [4]}),
    "preempt, constant": (shared("preempt", D), {"age": [8.963378, 4.481689]}),
    "preempt, Erlang": (shared("preempt", E2), {"age": [6.125, 3.0625], "peak_age": [6.696429]}),
    "M/G/1/1": (shared("preempt", E2, [0.5]), {"age": [3.125], "peak_age": [3.925]}),
    "fcfs, even": (shared("fcfs", M, [0.3, 0.3]), {"age": [5.344127]}),
    "fcfs": (shared("fcfs", M, [0.2, 0.6]), {"age": [9.358258, 5.893675], "peak_age": [10]}),
    "fcfs, constant": (shared("fcfs", D, [0.2, 0.4]), {"age": [6.463830, 3.859159]}),
    "M/D/1": (shared("fcfs", D, [0.5]), {"age": [3.148721]}),
    "M/E/1": (shared("fcfs", E2, [0.5]), {"age": [3.3125], "peak_age": [3.75]}),
    "pool of 2": (shared("preempt", M, [2], servers=2), {"age": [1.166667]}),
    "pool of 4": (shared("preempt", M, [2], servers=4), {"age": [1.1]}),
    "M/M/inf": (shared("preempt", M, [2], servers=math.inf), {"age": [1.097264]}),
    "two sensors": (sensing([[0.5] * 2], [1] * 2), {"age": [1.833333]}),
    "three sensors": (sensing([[0.5] * 3], [1] * 3), {"age": [1.4]}),
    "unequal sensors": (sensing([[0.6, 1.4]], [1, 3]), {"age": [0.892361]}),
    "routed": (branches(2, [1, 3], {"s": [0.3, 0.7]}), {"age": [0.892361]}),
    "sensors of two": (sensing([[0.5] * 2, [1] * 2], [1] * 2), {"age": [2.7, 1.45]}),
    "line": (line(1, [2, 4]), {"age": [1.75], "age_variance": [4.375 - 1.75**2]}),
    "tandem": (line(0.5, [1, 1], discipline="fcfs"), {"age": [5.166667], "peak_age": [6]}),
    "uneven tandem": (
        line(0.6, [1, 2], discipline="fcfs"),
        {"age": [4.205952], "peak_age": [4.880952]},
    ),
    "copy and merge": (branches(1, [1, 2, 1.5]), {"age": [2]}),
    "route and merge": (branches(2, [1, 3, 1], {"s": [0.3, 0.7]}), {"age": [1.892361]}),
    "loss before": (
        Network([Source(0, 0.5)], [Link(0, "monitor", 1), Link(0, "lost", 1)], {0: [0.8, 0.2]}),
        {"age": [3.5]},
    ),
    "loss after": (shared("preempt", M, [0.5], loss=0.2), {"age": [3.75]}),
    "lossy queue": (shared("fcfs", M, [0.5], loss=0.2), {"peak_age": [4.5]}),
    "mesh": (mesh(), {"age": [1.222619], "age_variance": [2.166268 - 1.222619**2]}),
    "mesh of versions": (mesh(2), {"version_age": [2.445238]}),
    "ring of 6": (gossip(6), {"age": [2.466234]}),
    "ring of versions": (gossip(6, rate=2), {"version_age": [4.932468]}),
    "ring of 12": (gossip(12), {"age": [3.708526]}),
    "complete on 6": (gossip(6, True), {"age": [2.281325]}),
    "complete, versions": (gossip(6, True, 2), {"version_age": [4.562651]}),
    "complete on 12": (gossip(12, True), {"age": [2.972412]}),
    "D/M/1": (shared("fcfs", M, [0.5], D), {"age": [2.255001], "peak_age": [3.255001]}),
    "E/M/1": (shared("fcfs", M, [0.5], E2), {"age": [2.881966], "peak_age": [3.618034]}),
    "U/E/1/1": (shared("preempt", E2, [1], aoi.Uniform()), {"age": [1.881943]}),
    "D/E/1/1": (shared("preempt", E2, [1], D), {"age": [1.727839]}),
    "D/M/1/1": (shared("block", M, [0.5], D), {"age": [2.313035]}),
    "E/M/1/1": (shared("block", M, [0.5], E2), {"age": [2.833333]}),
    "M/M/1": (
        shared("fcfs", M, [0.5]),
        {"age": [3.5], "peak_age": [4], "age_variance": [18 - 3.5**2]},
    ),
}


def monitor(net):
    """The index of the place that a value is for."""
    return net.places.index("monitor") if "monitor" in net.places else -1
