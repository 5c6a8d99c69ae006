"""Times and memory, for the benchmark and the experiments."""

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


if __name__ == "__main__":
    import aoi_jax as aoi

    names = {"np": np} | {name: getattr(aoi, name) for name in aoi.__all__}
    jax.devices()
    found = []
    first = seconds(lambda: found.append(jax.block_until_ready(eval(sys.argv[1], names))))
    figures = {"first": first, "megabytes": _peak_megabytes()}
    if isinstance(value := found.pop(), float | str):
        figures["value"] = value
    if sys.argv[2:]:
        figures["second"] = seconds(lambda: eval(sys.argv[1], names))
    print(json.dumps(figures))
