"""Times and memory, for the benchmark and the experiments."""

import json
import resource
import statistics
import subprocess
import sys
import time

import jax


def seconds(function):
    """How long one call takes."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(functions, rounds):
    """The median warm time of each function. They take turns, so a slow spell hits them all."""
    times = [[seconds(function) for function in functions] for _ in range(1 + rounds)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def fresh(expression):
    """The first and second time of an expression, and the peak memory, in a new process."""
    output = subprocess.check_output([sys.executable, __file__, expression], text=True)
    return json.loads(output.splitlines()[-1])


def _peak_megabytes():
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # On Linux, getrusage would report the parent's peak if that were higher.
    with open("/proc/self/status") as status:
        return next(int(row.split()[1]) / 2**10 for row in status if row.startswith("VmHWM"))


if __name__ == "__main__":
    import numpy as np

    import aoi_jax as aoi

    names = {"np": np} | {name: getattr(aoi, name) for name in aoi.__all__}
    jax.devices()
    first = seconds(lambda: eval(sys.argv[1], names))
    memory = _peak_megabytes()
    second = seconds(lambda: eval(sys.argv[1], names))
    print(json.dumps({"first": first, "second": second, "megabytes": memory}))
