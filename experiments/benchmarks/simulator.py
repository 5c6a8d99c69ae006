"""The simulator beside a numba loop, the textbook vmap simulator and SimPy."""

import functools
import random

import numpy as np
from scipy import stats

import aoi_jax as aoi
import measure
from baselines import numba_loop, simpy_model, textbook

# Service rates, paths, updates, and the warm-up of the other simulators. The arrival rate is 1.
CASES = [
    (np.array([1.0, 0.5, 0.25]), 4096, 10_000, 100.0),
    (np.ones(100), 1024, 10_000, 200.0),
    (np.ones(1000), 512, 15_000, 1300.0),
]


def speed(quick):
    for rates, paths, updates, warmup in [(CASES[0][0], 512, 200, 100.0)] if quick else CASES:
        line = aoi.Line(1.0, rates)
        ours = functools.partial(aoi.simulate, line, paths=paths, updates=updates)
        loop = functools.partial(numba_loop.simulate, 1.0, rates, 0, paths, updates, warmup)
        run = ours()
        _require_agreement("numba", run, loop())
        slow = _slow_baselines(run, warmup, quick)
        own, theirs = measure.side_by_side([ours, loop], 1 if quick else 9)
        work = paths * updates
        speeds = {"numba loop": work / theirs} | slow
        yield f"n = {line.nodes}: aoi-jax", f"{work / own / 1e6:.3g} M updates/s"
        for name, other in speeds.items():
            figure = f"{other / 1e6:.3g} M updates/s; aoi-jax is {work / own / other:,.1f}x as fast"
            yield f"n = {line.nodes}: {name}", figure


def _slow_baselines(run, warmup, quick):
    """Updates a second on smaller runs. Their warm-up counts as work, in their favour."""
    rates, nodes = run.line.service_rates, run.line.nodes
    updates = 200 if quick else max(5000 if nodes < 10 else 500, int(warmup))
    paths = 16 if quick or nodes > 100 else 256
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
        distance = abs(ours.mean - theirs.mean()) / np.hypot(ours.stderr, stats.sem(theirs))
        if not distance <= 5:
            raise SystemExit(f"{baseline} is {distance:.1f} standard errors away on the {name}.")


def mixed(quick):
    rates, paths, updates, _ = CASES[0]
    lines = [
        aoi.Line(1.0, rates, discipline=d) for d in ("preempt", ["replace", "preempt", "block"])
    ]
    sizes = {"paths": paths, "updates": 100 if quick else updates}
    runs = [functools.partial(aoi.simulate, line, **sizes) for line in lines]
    paper, other = measure.side_by_side(runs, 1 if quick else 9)
    yield "replace, preempt, block", f"{other / paper:.2f}x the time of the paper's line"


def compiling():
    call = "simulate(Line(1.0, np.ones({0}), discipline=({1} * {0})[:{0}]), paths=512, updates=100)"
    for name, kinds in (("preempt", ["preempt"]), ("alternating", ["preempt", "block", "replace"])):
        runs = [measure.fresh(call.format(nodes, kinds)) for nodes in (3, 100, 1000)]
        short, middle, long = (run["first"] - run["second"] for run in runs)
        yield f"compiling, {name}: n = 3, 100, 1000", f"{short:.1f}, {middle:.1f}, {long:.1f} s"


def memory():
    call = "simulate(Line(1.0, [1.0, 0.5, 0.25]), paths={}, updates={})"
    base, wide, long = (
        measure.fresh(call.format(*sizes))["megabytes"]
        for sizes in ((4096, 10_000), (40_960, 10_000), (4096, 100_000))
    )
    yield "memory at n = 3", f"{base:.0f} MB"
    yield "  with 10x the paths, 10x the updates", f"{wide / base:.2f}x, {long / base:.2f}x"
    large = measure.fresh("simulate(Line(1.0, np.ones(10_000)))")
    yield "n = 10,000 with the defaults", f"{large['megabytes']:.0f} MB, {large['second']:.0f} s"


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
