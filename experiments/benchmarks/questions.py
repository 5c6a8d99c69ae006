"""Formulas, best policies and deep tails."""

import functools

import numpy as np

import aoi_jax as aoi
import best_policies
import measure
from aoi_jax import Line, models, shs


def formulas(quick):
    queue = functools.partial(Line, 1.0, [1.0])
    shared = aoi.Network([aoi.Source(i, 1.0, "q") for i in "abc"], [aoi.Link("q", "m", 1.0)])
    cases = {
        "M/M/1/1": (queue(discipline="block"), {}),
        "M/M/1/2": (queue(discipline="fcfs", buffer=1), {}),
        "M/M/1/2*": (queue(discipline="replace"), {}),
        "three sources": (shared, {"source": "a"}),
        "priorities": (models.priorities([0.5, 0.8]), {}),
        "CSMA": (models.csma([2.0, 3.0], [1.0, 4.0]), {}),
        **{
            f"Theorem 2 from {2**n} states": (shs.occupancy(Line(1.0, np.ones(n))), {})
            for n in (2, 3, 4)
        },
    }
    aoi.exact.formula(queue())  # this imports SymPy
    for name, (system, place) in list(cases.items())[: 1 if quick else None]:
        seconds = measure.seconds(functools.partial(aoi.exact.formula, system, **place))
        yield f"formula: {name}", f"{seconds:.2f} s"


def policies():
    module = f"__import__('{best_policies.__name__}')"
    calls = {
        name: f"optimal({module}.IN_SLOTS[{name!r}][0](), budget={budget!r})"
        for name, (_, budget, _) in best_policies.IN_SLOTS.items()
    }
    calls |= {name: f"optimal({module}.IN_TIME[{name!r}][0]())" for name in best_policies.IN_TIME}
    calls["a battery of 5"] = f"optimal({module}.battery(5))"
    calls["a channel of 4 sources"] = "slotted.optimal(slotted.Channel([0.9, 0.8, 0.7, 0.6]))"
    for name, call in calls.items():
        yield f"optimal: {name}", f"{measure.fresh(call, again=False)['first']:.2f} s"


def tails(quick):
    cases = {
        "the paper's line": (Line(1.0, [1.0, 0.5, 0.25]), 88),
        "D/M/1 at load 0.5": (
            Line(0.5, [1.0], discipline="fcfs", arrivals=aoi.Deterministic()),
            27,
        ),
        "priorities": (models.priorities([0.5, 0.8]), 89),
        "M/M/1 at load 0.8": (Line(0.8, [1.0], discipline="fcfs"), 100),
    }
    for name, (system, age) in list(cases.items())[: 1 if quick else None]:
        keys = iter(range(100))
        calls = [
            lambda system=system, age=age, keys=keys: aoi.tail(system, [age], next(keys)).work,
            functools.partial(aoi.simulate, system),
        ]
        deep, plain = measure.side_by_side(calls, 1 if quick else 5)
        yield f"tail at 1e-9: {name}", f"{deep:.2f} s, {deep / plain:.1f} default runs"
