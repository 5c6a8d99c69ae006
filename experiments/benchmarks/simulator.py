"""The simulator beside a numba loop, the textbook vmap simulator and SimPy."""

import functools
import random
import warnings

import numpy as np
from scipy import stats

import aoi_jax as aoi
import measure
from baselines import numba_loop, simpy_model, textbook

# Service rates, paths, updates, and the warm-up of the other simulators. The arrival rate is 1.
CASES = [
    (np.array([1.0, 0.5, 0.25]), 4096, 10_000, 100.0),
    (np.ones(10), 2048, 10_000, 100.0),
    (np.ones(100), 1024, 10_000, 200.0),
    (np.ones(1000), 512, 15_000, 1300.0),
]
WORKING_HINTS = 1.5  # the least speed-up that noise does not explain


def speed(quick):
    for rates, paths, updates, warmup in [(CASES[0][0], 512, 200, 100.0)] if quick else CASES:
        line = aoi.Line(1.0, rates)
        ours = functools.partial(aoi.simulate, line, paths=paths, updates=updates)
        loop = functools.partial(numba_loop.simulate, 1.0, rates, 0, paths, updates, warmup)
        run, looped = ours(), loop()
        _require_agreement("numba", run, looped)
        plain = functools.partial(ours, controls=False)
        own, bare, theirs = measure.side_by_side([ours, plain, loop], 1 if quick else 3)
        work, name = paths * updates, f"n = {line.nodes}"
        for what, time in ((name, own), (f"{name}, controls=False", bare)):
            yield what, f"{work / time / 1e6:.3g} M updates/s, {theirs / time:.2f}x the numba loop"
        gain = (stats.sem(looped["age"][:, -1]) / run.age.stderr[-1]) ** 2 * theirs / own
        yield f"{name}, to the same error", f"{gain:.1f}x the numba loop"
        for other, rate in _slow_baselines(run, warmup, quick).items() if line.nodes == 3 else ():
            yield f"{name}, against {other}", f"{work / own / rate:,.0f}x"


def _slow_baselines(run, warmup, quick):
    """Updates a second on smaller runs. Their warm-up counts as work, in their favour."""
    rates, nodes = run.line.service_rates, run.line.nodes
    paths, updates = (16, 200) if quick else (256, 5000)
    events = 1 + run.throughput.mean.sum()
    stepwise = functools.partial(textbook.simulate, 1.0, rates, 0, paths, updates, warmup, events)
    _require_agreement("textbook", run, stepwise())
    speeds = {"textbook vmap": paths * (updates + warmup) / measure.seconds(stepwise)}

    rng, found = random.Random(0), []
    gap, *clocks = (functools.partial(rng.expovariate, rate) for rate in [1.0, *rates.tolist()])
    model = (gap, clocks, run.line.discipline, [0] * nodes, rng, warmup, updates)
    seconds = measure.seconds(lambda: found.extend(simpy_model.simulate(*model) for _ in range(12)))
    _require_agreement("SimPy", run, {name: [path[name] for path in found] for name in found[0]})
    return speeds | {"SimPy, one core": 12 * (updates + warmup) / seconds}


def _require_agreement(baseline, run, paths):
    for name, values in paths.items():
        ours, theirs = getattr(run, name)[-1], np.array(values)[:, -1]
        measure.require_agreement(f"the {name} of {baseline}", ours, theirs)


def mixed(quick):
    rates, paths, updates, _ = CASES[0]
    lines = [
        aoi.Line(1.0, rates, discipline=d) for d in ("preempt", ["replace", "preempt", "block"])
    ]
    sizes = {"paths": paths, "updates": 100 if quick else updates}
    runs = [functools.partial(aoi.simulate, line, **sizes) for line in lines]
    paper, other = measure.side_by_side(runs, 1 if quick else 3)
    yield "replace, preempt, block", f"{other / paper:.2f}x the time of the paper's line"
    queue = aoi.Line(0.8, [1.0], discipline="fcfs")
    for name, line in (("replace, preempt, block", lines[1]), ("M/M/1 at load 0.8", queue)):
        both = [functools.partial(aoi.simulate, line, controls=c, **sizes) for c in (True, False)]
        with warnings.catch_warnings(action="ignore" if quick else "default"):
            sharp, plain = (run().age.stderr[-1] for run in both)
            own, bare = measure.side_by_side(both, 1 if quick else 3, warm=True)
        gain = (plain / sharp) ** 2 * bare / own
        yield f"{name}, to the same error", f"{gain:.1f}x controls=False"


def hints():
    for nodes in (3, 100):  # a long line is squeezed, which has hints of its own
        call = f"simulate(Line(1.0, np.ones({nodes})), paths=1024, updates=10_000)"
        hinted, plain = (measure.fresh(call, AOI_JAX_HINTS=flag)["second"] for flag in "10")
        verdict = "" if plain > WORKING_HINTS * hinted else ": THEY HAVE STOPPED WORKING"
        yield f"n = {nodes}, without the hints to XLA", f"{plain / hinted:.1f}x the time{verdict}"


def compiling():
    ring = "[Link(i, (i + 1) % {0}, 1.0) for i in range({0})]"
    systems = {
        "line, n": ("Line(1.0, np.ones({0}))", (3, 100, 1000)),
        "network, links": (f"Network([Source(0, 1.0)], {ring})", (3, 30, 100)),
    }
    for name, (system, sizes) in systems.items():
        call = f"simulate({system}, paths=64, updates=500)"
        runs = [measure.fresh(call.format(size)) for size in sizes]
        times = ", ".join(f"{run['first'] - run['second']:.1f}" for run in runs)
        yield f"compiling a {name} = {', '.join(map(str, sizes))}", f"{times} s"


def memory():
    call = "simulate(Line(1.0, [1.0, 0.5, 0.25]), paths={}, updates={})"
    yield "n = 3, with 10x the paths, 10x the updates", measure.growth(call, 4096, 10_000)


def sweeping(quick):
    rows, sizes = 10 if quick else 1000, {"paths": 256, "updates": 2000}
    rates = np.random.default_rng(0).uniform(0.25, 4, (rows, 4))
    lines = [aoi.Line(row[0], row[1:]) for row in rates]
    age = aoi.sweep(lines, **sizes).age
    scores = (age.mean - (1 / rates).sum(1)) / age.stderr
    yield f"sweep of {rows} rows: z-scores", f"mean {scores.mean():.2f}, spread {scores.std():.2f}"
    one = aoi.Line(1.0, CASES[0][0])
    swept, single = measure.side_by_side(
        [
            lambda: aoi.sweep(lines, **sizes),
            lambda: aoi.simulate(one, paths=rows * sizes["paths"], updates=sizes["updates"]),
        ],
        1 if quick else 3,
    )
    yield "  against one run of as many updates", f"{swept / single:.2f}x the time"
