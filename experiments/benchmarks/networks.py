"""The event engine beside a numba event loop, and on large networks."""

import functools

import numpy as np
from scipy import stats

import aoi_jax as aoi
import measure
from aoi_jax import Link, Network, Source
from baselines import numba_network


def tree(sensors):
    """A binary tree of replace links, each at a quarter of its capacity."""
    links, level, rate = [], range(sensors), 1.0
    while len(level) > 1:
        links += [Link(i, level.stop + (i - level.start) // 2, rate, "replace") for i in level]
        level, rate = range(level.stop, level.stop + len(level) // 2), 2 * rate
    return Network([Source(i, 0.25) for i in range(sensors)], links)


def grid(side):
    """One source floods a square from its corner."""
    ends = [(i, i + 1) for i in range(side**2) if (i + 1) % side]
    ends += [(i, i + side) for i in range(side**2 - side)]
    return Network([Source(0, 1.0)], [Link(*pair, 2.0, "block") for pair in ends])


# The network, its paths, and the warm-up of the loop.
CASES = {
    "shared link": (
        Network([Source("a", 0.5, at=0), Source("b", 1.0, at=0)], [Link(0, 1, 1.0, "replace")]),
        2048,
        100.0,
    ),
    "diamond": (
        Network(
            [Source("a", 1.0, at=0), Source("b", 0.5, at=1)],
            [
                *(Link(*ends, 2.0) for ends in ((0, 1), (1, 3))),
                *(Link(*ends, 1.0, "block") for ends in ((0, 2), (2, 3))),
                Link(3, 4, 3.0, "replace"),
            ],
        ),
        1024,
        100.0,
    ),
    "tree of 8 sensors": (
        Network(
            [Source(i, 0.25) for i in range(8)],
            [Link(i, 8 + i // 2, 1.0) for i in range(8)]
            + [Link(i, 8 + i // 2, 2.0 if i < 12 else 4.0, "replace") for i in range(8, 14)],
        ),
        1024,
        200.0,
    ),
}
LARGE = {  # likewise, and then its updates
    "tree of 32 sensors": (tree(32), 256, 100.0, 20_000),
    "tree of 128 sensors": (tree(128), 64, 100.0, 80_000),
    "grid of 12 by 12": (grid(12), 256, 50.0, 1000),
    "300 sources on one link": (
        Network([Source(i, 1 / 300, at=0) for i in range(300)], [Link(0, 1, 1.0, "replace")]),
        256,
        8000.0,
        50_000,
    ),
    "broadcast to 100": (
        Network([Source(0, 1.0)], [Link(0, i, 1.0) for i in range(1, 101)]),
        256,
        30.0,
        2000,
    ),
}
RING = (
    "Network([Source('s', np.inf)], [Link('s', i, 0.001, 'poll') for i in range(1000)] + "
    "[Link(i, (i + d) % 1000, 0.5, 'poll') for i in range(1000) for d in (1, -1)])"
)
CROWD = "Network([Source(i, 0.01, at='hub') for i in range(100)], [Link('hub', 'monitor', 1.0)])"


def networks(quick):
    cases = {name: (*case, 200 if quick else 10_000) for name, case in CASES.items()} | LARGE
    for name, (net, paths, warmup, updates) in list(cases.items())[: 1 if quick else None]:
        ours = functools.partial(aoi.simulate, net, paths=paths, updates=updates)
        loop = functools.partial(numba_network.ages, net, 0, paths, updates, warmup)
        age, theirs = ours().age[-1], loop()[:, -1]
        measure.require_agreement("the event loop", age, theirs)
        plain = functools.partial(ours, controls=False)
        plain()
        own, bare, other = measure.side_by_side([ours, plain, loop], 1 if quick else 3, warm=True)
        gain = np.mean(stats.sem(theirs) ** 2 / age.stderr**2) * other / own
        speed = f"{paths * updates / own / 1e6:.3g} M updates/s, {other / own:.2f}x the numba loop"
        yield name, f"{speed}; controls=False {other / bare:.2f}x; {gain:.1f}x to the same error"


def event_cost(quick):
    """The time of one more event: a long run less a short one, so that the pilot drops out."""
    for sensors in [4] if quick else (8, 64, 512):
        net, (short, long) = tree(sensors), (200, 2000) if quick else (20_000, 200_000)
        run = functools.partial(aoi.simulate, net, paths=64)
        rate = np.nansum(run(updates=long).throughput.mean) / net.arrival_rates.sum()
        runs = [functools.partial(run, updates=updates) for updates in (short, long)]
        least, most = measure.side_by_side(runs, 1 if quick else 3, warm=True)
        own, events = most - least, 64 * (long - short) * rate
        yield f"an event among {len(net.links)} links", f"{own / events * 1e9:.0f} ns"


def large_networks():
    cases = {
        "gossip ring of 1000 places, 64 paths": f"{RING}, paths=64",
        "100 sources on one link": CROWD,
    }
    for name, arguments in cases.items():
        worst = "(lambda age: np.nanmax(age.stderr[1:] / age.mean[1:]))"
        run = measure.fresh(f"{worst}(simulate({arguments}).age)", again=False)
        figure = (
            f"{run['first']:.0f} s, {run['megabytes']:.0f} MB, largest error {run['value']:.2%}"
        )
        yield f"{name}, with compiling", figure
    call = f"simulate({CROWD}, paths={{}}, updates={{}})"
    yield "  with 10x the paths, 10x the updates", measure.growth(call, 1024, 1000)
