"""Counts the kernels that a GPU would launch, from XLA's schedule. It needs no GPU.

XLA compiles each case for a description of an H100. Its schedule gives the launches in one trip of
each loop, and the trips of the loops whose length is known. The other loops are counted by running
the same accelerator form on the CPU, on fewer paths. Of a branch, the dearer side counts.
"""

import collections
import contextlib
import importlib.util
import itertools
import logging
import os
import re
import sys
from unittest import mock

import numpy as np

TARGET = """
platform_name: "CUDA" device_description_str: "H100"
runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 threads_per_warp: 32
  threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  memory_bandwidth: 3352320000000 device_memory_size: 84929347584
}
"""
PATHS, COUNTED_PATHS, UPDATES = 4096, 32, 10_000
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
FREE |= {"opt-barrier", "async-done", "fusion-done", "copy-done"}


@contextlib.contextmanager
def numbered_loops(jax, entries=None, trips=None):
    """Trace the accelerator form with a number on each loop, and count its trips if asked."""
    numbers = itertools.count()

    def wrap(loop, position):
        def numbered(*arguments, **options):
            name, arguments = f"loop{next(numbers)}", list(arguments)
            body = arguments[position]

            def counted(*state):
                jax.debug.callback(lambda: trips.update([name]))
                return body(*state)

            if trips is not None:
                jax.debug.callback(lambda: entries.update([name]))
                arguments[position] = counted
            with jax.named_scope(name):
                return loop(*arguments, **options)

        return numbered

    jax.clear_caches()
    with mock.patch.multiple(
        jax.lax,
        while_loop=wrap(jax.lax.while_loop, 1),
        fori_loop=wrap(jax.lax.fori_loop, 2),
        platform_dependent=lambda *given, default, **_: default(*given),
    ):
        yield


def total(schedule, trips):
    """The launches of a scheduled HLO module, given the mean trips of each numbered loop."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", schedule, re.M | re.S))

    def launches(name):
        return sum(map(instruction, bodies[name].splitlines()))

    def instruction(text):
        kind = re.search(r" = .*?[\])}] ([a-z-]+)\(", text)[1]
        if kind == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', text)
            count = int(known[1]) if known else trips[re.findall(r"loop\d+", text)[-1]]
            body, test = (
                re.search(rf"{part}=(%[\w.-]+)", text)[1] for part in ("body", "condition")
            )
            return count * launches(body) + (0 if known else count + 1) * launches(test)
        if kind == "conditional":
            named = re.findall(r"(?:true|false|branch)_computations?=(\{.*?\}|%[\w.-]+)", text)
            branches = re.findall(r"%[\w.-]+", " ".join(named))
            return max(map(launches, branches))
        if kind == "call":
            return launches(re.search(r"to_apply=(%[\w.-]+)", text)[1])
        return kind not in FREE

    return round(launches("ENTRY"))


def count(jax, function, rates, counted=COUNTED_PATHS):
    """The launches of ``function(rates, paths)``."""
    from jax.experimental import topologies

    entries, trips = collections.Counter(), collections.Counter()
    with numbered_loops(jax, entries, trips):
        jax.block_until_ready(jax.jit(lambda rates: function(rates, counted))(rates))
        jax.effects_barrier()
    target = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    place = jax.sharding.make_single_device_sharding(target.devices[0])
    shape = jax.ShapeDtypeStruct(rates.shape, np.float32, sharding=place)
    with numbered_loops(jax):
        schedule = jax.jit(lambda rates: function(rates, PATHS)).lower(shape).compile().as_text()
    means = {name: trips[name] / entered for name, entered in entries.items()}
    return total(schedule, collections.defaultdict(int, means))


def main():
    compiler = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
    flags = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={compiler}"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags, TF_CPP_MIN_LOG_LEVEL="3")
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # it finds no GPU
    import jax

    import aoi_jax as aoi
    from benchmarks.networks import CASES

    def line(rates, paths):
        return aoi.simulate(aoi.Line(1.0, rates), paths=paths, updates=UPDATES).age.mean[-1]

    def network(rates, paths):
        net = CASES["diamond"][0].replace(service_rates=rates)
        return aoi.simulate(net, paths=paths, updates=UPDATES).age.mean[-1, 0]

    diamond = CASES["diamond"][0].service_rates
    cases = {
        "n = 3": (line, np.array([1, 0.5, 0.25])),
        "n = 100": (line, np.ones(100)),
        "gated ticks, n = 100": (jax.grad(line), np.ones(100), 2),  # all paths take the same trips
        "diamond network": (network, diamond),
        "its gradient": (jax.grad(network), diamond),
    }
    for name in sys.argv[1:] or cases:
        print(f"{name}\t{count(jax, *cases[name]):,}", flush=True)


if __name__ == "__main__":
    main()
