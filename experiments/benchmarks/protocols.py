"""Protocols beside a numba loop over the same tables, and beside SimPy."""

import functools
import random
import statistics
import sys

import simpy

import aoi_jax as aoi
import measure
from aoi_jax import models
from baselines import numba_protocol

CASES = {
    "window of 3": models.window(3, [1.0, 1.0, 1.0]),
    "priorities": models.priorities([0.5, 0.8], preempt=False),
    "CSMA of 3 links": models.csma([2.0, 2.0, 2.0], 1.0, [(0, 1), (1, 2)]),
}
COUNTER = (
    "Protocol(lambda n: [Event('step', (n + 1) % 100_000, 1.0, sets={'monitor': 0}), "
    "Event('back', 0, 0.01)], 0)"
)


def protocols(quick):
    for name, model in list(CASES.items())[: 1 if quick else None]:
        paths, updates = (64, 500) if quick else (1024, 10_000)
        ours = functools.partial(aoi.simulate, model, paths=paths, updates=updates)
        run = ours()
        rate = statistics.median_low(model.rates)  # a protocol's window is updates over this
        loop = functools.partial(numba_protocol.ages, model, paths, run.warmup, updates / rate)
        ages, events = loop().T
        measure.require_agreement("the protocol's loop", run.age[0], ages)
        plain = functools.partial(ours, controls=False)
        plain()
        own, bare, other = measure.side_by_side([ours, plain, loop], 1 if quick else 5, warm=True)
        gain = ages.var() / paths / run.age.stderr[0] ** 2 * other / own
        speed = f"{events.sum() / own / 1e6:.3g} M events/s, {other / own:.2f}x the numba loop"
        yield name, f"{speed}; controls=False {other / bare:.2f}x; {gain:.1f}x to the same error"
        if name == "window of 3":
            slow = measure.seconds(functools.partial(_simpy_window, updates / rate))
            yield "  against SimPy, one core", f"{slow * paths / own:,.0f}x"


def _simpy_window(end):
    world, rng, seen = simpy.Environment(), random.Random(0), []
    nodes = [simpy.Resource(world) for _ in range(3)]

    def token():
        while True:
            stamp = world.now
            for node in nodes:
                with node.request() as turn:
                    yield turn
                    yield world.timeout(rng.expovariate(1))
            seen.append((world.now, stamp))

    for _ in range(3):
        world.process(token())
    world.run(end)


def many_states():
    run = measure.fresh(f"simulate({COUNTER})", again=False)
    yield "a protocol of 100,000 states", f"{run['first']:.0f} s, {run['megabytes']:.0f} MB"


def many_protocols():
    """Each has tables of another size, so each compiles."""
    resident = "int(open('/proc/self/statm').read().split()[1]) // 256"
    one = "simulate(models.retransmission(1.0, 1.0, 0.3, attempts=n), paths=32, updates=500)"
    call = f"','.join(str(({one}, {resident})[1]) for n in range(1, 301))"
    if sys.platform == "linux":
        sizes = measure.fresh(call, again=False)["value"].split(",")
        yield (
            "memory after 1, 50, 100, 200, 300 protocols",
            ", ".join(sizes[n - 1] for n in (1, 50, 100, 200, 300)) + " MB",
        )
