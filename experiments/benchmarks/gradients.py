"""Each estimator of the gradient beside coupled differences, and the optimiser's steps."""

import functools
import warnings

import numpy as np
import optax

import aoi_jax as aoi
import measure


def scores(quick):
    for nodes, paths in [(3, 512)] if quick else ((3, 1024), (12, 256), (30, 128)):
        kinds = (["replace", "preempt", "block"] * nodes)[:nodes]
        line = aoi.Line(1.0, [1.0, 0.5, 0.25] if nodes == 3 else np.ones(nodes), discipline=kinds)
        run = functools.partial(aoi.sensitivity, line, updates=500 if quick else 10_000)
        ours, theirs = [], []  # each call has a new key, to average the noise of the variances

        def call(found, run=run, **options):
            found.append(run(len(found), **options).rates)

        estimators = [
            functools.partial(call, ours, estimator="scores", paths=1024),
            functools.partial(call, theirs, estimator="differences", paths=paths),
        ]
        own, other = measure.side_by_side(estimators, 5 if nodes == 3 and not quick else 1)
        spread = np.hypot(ours[0].stderr, theirs[0].stderr)
        if (np.abs(ours[0].mean - theirs[0].mean) / spread).max() > 5:
            raise SystemExit("scores and differences disagree.")
        variances = [np.mean([one.stderr**2 for one in found]) for found in (ours, theirs)]
        gain = other * variances[1] / (own * variances[0])
        yield f"scores, n = {nodes}", f"{own:.3g} s; differences need {gain:.1f}x the time"


def gated(quick):
    nodes, updates = (3, 100) if quick else (100, 2000)
    line = aoi.Line(1.0, np.ones(nodes))
    ticks, forward = (
        functools.partial(function, line, paths=512, updates=updates)
        for function in (aoi.sensitivity, aoi.simulate)
    )
    slopes, plain = ticks().rates, ticks(controls=False).rates
    if any(np.abs((found.mean + 1) / found.stderr).max() > 5 for found in (slopes, plain)):
        raise SystemExit("gated ticks miss the exact gradient.")
    forward()
    own, other = measure.side_by_side([ticks, forward], 1, warm=True)
    figure = f"{own:.3g} s, {own / other:.0f} forward runs; largest error {slopes.stderr.max():.2%}"
    gain = np.mean(plain.stderr**2) / np.mean(slopes.stderr**2)
    yield f"gated ticks, n = {nodes}", f"{figure}; controls=False has {gain:.0f}x the variance"


def optimiser(quick):
    lagging = optax.rprop(0.1, min_step_size=1e-12, max_step_size=0.5)
    for name, optimizer in (("its default", None), ("optax.rprop", lagging)):
        rng, count = np.random.default_rng(0), 2 if quick else 10
        with warnings.catch_warnings(action="ignore", category=aoi.AccuracyWarning):
            runs = [
                aoi.allocate(aoi.Line(1.0, rates), budget=12, costs=costs, optimizer=optimizer)
                for rates, costs in rng.uniform(0.2, 9, (count, 2, 5))
            ]
        steps = np.median([len(run.history.objective) for run in runs])
        converged = sum(run.converged for run in runs)
        yield f"allocate with {name}", f"median {steps:.0f} steps; {converged} of {count} converged"


def gradient_memory():
    line = "Line(1.0, np.ones(12), discipline='replace')"
    call = f"sensitivity({line}, paths={{}}, updates={{}})"
    yield "scores, with 10x the paths, 10x the updates", measure.growth(call, 512, 2000)
