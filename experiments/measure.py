"""Times and memory, for the benchmark and the experiments."""

import contextlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time

import jax
import numpy as np


def seconds(function):
    """How long one call takes."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(functions, rounds, warm=False):
    """The median warm time of each function. They take turns, so a slow spell hits them all."""
    times = [[seconds(function) for function in functions] for _ in range(rounds + (not warm))]
    return [statistics.median(column) for column in zip(*times[-rounds:], strict=True)]


def fresh(expression, again=True, **environment):
    """An expression in a new process: its first and second time, peak memory and any value."""
    call = [sys.executable, __file__, expression, *["again"] * again]
    printed = subprocess.check_output(call, text=True, env=os.environ | environment)
    return json.loads(printed.splitlines()[-1])


def in_turns(expression, environments, rounds):
    """For each environment, an expression's median warm time, and then its median value.

    Each has a process of its own, and they take turns. The expression may use the round's ``key``.
    """
    call, pipes = [sys.executable, __file__, expression, "turns"], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(call, stdin=pipes, stdout=pipes, text=True, env=os.environ | own)
            )
            for own in environments
        ]

        def turn(worker, key):
            print(key, file=worker.stdin, flush=True)
            return json.loads(worker.stdout.readline())

        runs = np.array([[turn(worker, key) for worker in workers] for key in range(1 + rounds)])
    return np.median(runs[1:], 0).T


def growth(call, paths, length):
    """The peak memory of a call with ten times the paths, and with ten times their length."""
    base, wide, long = (
        fresh(call.format(*sizes), again=False)["megabytes"]
        for sizes in ((paths, length), (10 * paths, length), (paths, 10 * length))
    )
    return f"{wide / base:.2f}x, {long / base:.2f}x of {base:.0f} MB"


def require_agreement(baseline, estimate, paths):
    """Stop unless a baseline's values on each path agree with an estimate."""
    spread = np.hypot(estimate.stderr, np.std(paths, 0, ddof=1) / len(paths) ** 0.5)
    distance = np.max(np.abs(estimate.mean - np.mean(paths, 0)) / spread)
    if not distance <= 5:
        raise SystemExit(f"{baseline} is {distance:.1f} standard errors away.")


def _peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # On Linux, getrusage would report the parent's peak if that were higher.
    with open("/proc/self/status") as status:
        return next(int(row.split()[1]) / 2**10 for row in status if row.startswith("VmHWM"))


def _timed(expression, names):
    """The time of an expression, and its value if that is a number or a text."""
    found = []
    time = seconds(lambda: found.append(jax.block_until_ready(eval(expression, names))))
    return time, found[0] if isinstance(found[0], float | str) else 0.0


if __name__ == "__main__":
    import aoi_jax as aoi

    names = {"np": np} | {name: getattr(aoi, name) for name in aoi.__all__}
    expression, *mode = sys.argv[1:]
    jax.devices()
    if mode == ["turns"]:
        for key in sys.stdin:
            print(json.dumps(_timed(expression, names | {"key": int(key)})), flush=True)
    else:
        first, value = _timed(expression, names)
        figures = {"first": first, "value": value, "megabytes": _peak_megabytes()}
        print(json.dumps(figures | ({"second": _timed(expression, names)[0]} if mode else {})))
