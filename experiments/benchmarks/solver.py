"""The SHS solver beside SciPy's sparse direct solver, and the exact methods on long lines."""

import functools
import time

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import aoi_jax as aoi
import measure


def occupancy(quick):
    nodes = 2 if quick else 12
    model = aoi.shs.occupancy(aoi.Line(1.0, np.linspace(0.5, 2, nodes)))
    age, theirs = _spsolve(model)
    if abs(aoi.shs.solve(model).age / age - 1) > 1e-9:
        raise SystemExit("the solver and spsolve disagree.")
    (ours,) = measure.side_by_side([functools.partial(aoi.shs.solve, model)], 5)
    yield f"occupancy, n = {nodes}", f"{ours:.3g} s; spsolve {theirs:.3g} s, {theirs / ours:.0f}x"
    rates = np.geomspace(1e3, 1e-3, 2 if quick else 10)
    lines = [(1.0, rates**0), (1.0, rates), (1.0, rates[::-1]), (1e3, rates)]
    models = [aoi.shs.occupancy(aoi.Line(*line)) for line in lines]
    even, *stiff = measure.side_by_side([functools.partial(aoi.shs.solve, m) for m in models], 5)
    figure = "{:.1f}x the time of even rates; in reverse {:.1f}x; with the arrival rate 1e3 {:.1f}x"
    yield f"rates from 1e3 down to 1e-3, n = {len(rates)}", figure.format(*np.divide(stiff, even))
    if not quick:
        call = "shs.solve(shs.occupancy(Line(1.0, np.linspace(0.5, 2, 16))))"
        large = measure.fresh(call, again=False)
        figure = f"{large['first']:.1f} s, {large['first'] / theirs:.2f}x that spsolve"
        yield "build, compile and solve n = 16", f"{figure}; {large['megabytes']:.0f} MB"


def _spsolve(model):
    """Theorem 1 for the entries of v that are not zero: the age, and the time in spsolve alone."""
    states, variables = model.growth.shape
    rows, columns, weights, generator = [], [], [], sparse.lil_array((states, states))
    leaving = np.zeros(states)
    for source, target, rate, reset in model.transitions:
        origins, copies = np.nonzero(reset)
        rows += list(target * variables + copies)
        columns += list(source * variables + origins)
        weights += [rate] * len(copies)
        leaving[source] += rate
        generator[target, source] += rate
    chain = sparse.csc_array(sparse.diags_array(leaving) - generator)
    inflow = sparse.csc_array((weights, (rows, columns)), shape=(states * variables,) * 2)
    live = np.flatnonzero(model.growth)
    system = sparse.csc_array(sparse.diags_array(leaving.repeat(variables)) - inflow)[live][:, live]
    start = time.perf_counter()
    pi = np.append(1, linalg.spsolve(chain[1:, 1:], -chain[1:, [0]].toarray()))
    v = linalg.spsolve(system, (pi / pi.sum())[live // variables])
    return v[live % variables == 0].sum(), time.perf_counter() - start


def long_lines():
    call = "shs.solve(shs.fake_updates(Line(1.0, np.linspace(0.5, 2, {}))))"
    short, long = (measure.fresh(call.format(nodes)) for nodes in (10_000, 100_000))
    for name, when in (("first", "with building and compiling"), ("second", "warm")):
        figure = f"{long[name]:.2g} s, {long[name] / short[name]:.1f}x n = 10,000"
        yield f"fake_updates, n = 100,000, {when}", figure
    call = "exact.throughput(Line(1.0, np.ones({})))"
    short, long = (measure.fresh(call.format(nodes)) for nodes in (10, 10_000))
    figure = (
        f"{long['second']:.2g} s, {long['megabytes'] / short['megabytes']:.2f}x n = 10's memory"
    )
    yield "exact.throughput, n = 10,000", figure
