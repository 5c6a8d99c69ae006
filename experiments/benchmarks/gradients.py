"""Gated ticks beside coupled differences."""

import functools

import numpy as np

import aoi_jax as aoi
import measure


def estimators(quick):
    nodes, updates = (3, 100) if quick else (100, 2000)
    line = aoi.Line(1.0, np.ones(nodes))
    run = functools.partial(aoi.sensitivity, line, updates=updates)
    gated = functools.partial(run, estimator="gated", paths=1024)
    paths, step = 512 if quick else 128, 0.05
    differences = functools.partial(run, estimator="differences", paths=paths, step=step)
    # The allowance for one unseen flip would vanish at the size that differences really need.
    deliveries = aoi.exact.throughput(line)[-1] * paths * updates
    costs = []
    for estimator, flip in ((gated, 0), (differences, (1 + nodes) / deliveries / step)):
        slopes = estimator()
        if np.abs((slopes.rates.mean + 1) / slopes.rates.stderr).max() > 5:
            raise SystemExit(f"{slopes.estimator} miss the exact gradient.")
        seconds, errors = measure.seconds(estimator), slopes.service_rates.stderr
        costs.append(seconds * np.mean(errors**2 - flip**2))  # the variance falls as 1 / paths
        figure = f"{seconds:.3g} s, largest standard error {errors.max():.1%}"
        yield f"n = {nodes}, {slopes.paths} paths: {slopes.estimator}", figure
    yield "  differences at the same error need", f"{costs[1] / costs[0]:,.0f}x the time"


def gradient_memory():
    call = "sensitivity(Line(1.0, np.ones(100)), paths=512, updates={})"
    short, long = (measure.fresh(call.format(updates))["megabytes"] for updates in (2000, 20_000))
    yield "gradient at n = 100, with 10x the updates", f"{long / short:.2f}x of {short:.0f} MB"
