"""This version beside the last release, each call in a new process."""

import functools
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np

import measure

RELEASE = "f2bfe8d"  # the commit of 0.3.0
ROUNDS = 9
PAPERS_LINE = "simulate(Line(1.0, [1.0, 0.5, 0.25]))"
MIXED = "Line(1.0, np.ones(12), discipline=['replace', 'preempt', 'block'] * 4)"
LONG_LINE = "simulate(Line(1.0, np.ones(100)))"
RUNS = {
    "12 preempt nodes": "Line(1.0, np.ones(12))",
    "6 block nodes": "Line(1.0, np.ones(6), discipline='block')",
    "12 replace nodes": "Line(1.0, np.ones(12), discipline='replace')",
    "1 fcfs node": "Line(0.5, [1.0], discipline='fcfs')",
    "12 fcfs nodes": "Line(0.5, np.ones(12), discipline='fcfs')",
    "3 nodes with gamma clocks": "Line(1.0, np.ones(3), service=Gamma(2.5))",
    "3 nodes with a fixed source": "Line(1.0, np.ones(3), arrivals=Deterministic())",
    "two sources on one link": "Network([Source(i, 0.5, 0) for i in 'ab'], [Link(0, 1, 1.0)])",
    "a window of 3": "models.window(3, [1.0, 1.0, 1.0])",
}
SLOPES = {"the paper's line of 100": "Line(1.0, np.ones(100))", "a mixed line of 12": MIXED}
QUEUES = (
    "Network([Source(i, 0.3, 0) for i in 'ab'], [Link(i, i + 1, 1.0, 'fcfs') for i in range({})])"
)
WAITS = {
    "tune, one threshold, lognormal service": (
        "tune(models.update_or_wait(1.0, service=LogNormal(1.0)), {'threshold': (0, 10)})"
    ),
    "tune, two thresholds": "tune(models.energy_harvesting([1, 1]), {'t_1': (0,5), 't_2': (0,5)})",
    "tune, five thresholds": (
        "tune(models.energy_harvesting([1.0] * 5), {f't_{i}': (0, 5) for i in range(1, 6)})"
    ),
    "sensitivity, one fcfs link": f"sensitivity({QUEUES.format(1)}, source='a')",
    "sensitivity, ten fcfs links": f"sensitivity({QUEUES.format(10)}, source='a')",
}


@functools.cache
def _old_source():
    """A folder with the release, or None outside a git checkout."""
    call = ["git", "-C", Path(__file__).parents[2], "archive", RELEASE, "src"]
    archive = subprocess.run(call, capture_output=True, check=False)
    if archive.returncode:
        return None
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as packed:
        packed.extractall(folder.name, filter="data")
    return folder


def _old():
    return {"PYTHONPATH": f"{_old_source().name}/src"}


@functools.cache
def _first_runs(call=PAPERS_LINE):
    """The median first run of a line in this version, and in the release."""
    times = [
        [measure.fresh(call, again=False, **own)["first"] for own in ({}, _old())]
        for _ in range(ROUNDS)
    ]
    return np.median(times, 0)


def release():
    if not _old_source():
        yield "against 0.3.0", "not measured: that needs git, and the project's history"
        return
    for nodes, (new, old) in {3: _first_runs(), 100: _first_runs(LONG_LINE)}.items():
        yield f"the first simulate, n = {nodes}", f"{new:.2f} s, {new / old:.2f} of 0.3.0"
    for name, system in RUNS.items():
        (new, old), _ = measure.in_turns(f"simulate({system}, paths=2048)", [{}, _old()], ROUNDS)
        yield name, f"{old / new:.2f}x 0.3.0"
    for name, system in SLOPES.items():
        slopes = f"sensitivity({system}, key, paths=1024, updates=4000).rates"
        call = f"float(np.mean({slopes}.stderr ** 2))"
        new, old = np.multiply(*measure.in_turns(call, [{}, _old()], ROUNDS))
        yield f"derivatives of {name}", f"{new / old:.2f} of the time of 0.3.0, to the same error"


def waits():
    for name, call in WAITS.items():
        seconds = measure.fresh(call, again=False)["first"]
        runs = f", {seconds / _first_runs()[1]:.1f} first runs of 0.3.0" if _old_source() else ""
        yield name, f"{seconds:.1f} s{runs}"
