"""Speed and memory, as ratios from one run. Run it on an idle machine."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

import aoi_jax as aoi
from benchmarks import (
    gradients,
    logs,
    networks,
    protocols,
    questions,
    release,
    simulator,
    slots,
    solver,
)


def launches():
    python = Path(sys.prefix, "launches/bin/python")
    if sys.platform != "linux" or not python.exists():
        yield "launches on a GPU", "not counted: that needs Linux, and make benchmark to set it up"
        return
    script = Path(__file__).with_name("launches.py")
    for row in subprocess.check_output([python, script], text=True).splitlines():
        name, figure = row.split("\t")
        yield f"launches on an H100: {name}", figure


IN_PROCESS = (
    simulator.speed,
    simulator.mixed,
    simulator.sweeping,
    gradients.scores,
    gradients.gated,
    gradients.optimiser,
    networks.networks,
    networks.event_cost,
    protocols.protocols,
    slots.scheduling,
    logs.reading,
    solver.occupancy,
    questions.formulas,
    questions.tails,
)
# These measure new processes, at full size only.
COLD = (
    simulator.hints,
    release.release,
    release.waits,
    questions.policies,
    simulator.compiling,
    simulator.memory,
    gradients.gradient_memory,
    networks.large_networks,
    protocols.many_states,
    protocols.many_protocols,
    slots.slots_memory,
    solver.long_lines,
    launches,
)


def main():
    parts = {part.__name__: part for part in IN_PROCESS + COLD}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of: {', '.join(parts)}; all by default")
    parser.add_argument("--quick", action="store_true", help="small sizes, for a check")
    flags = parser.parse_args()
    for name in set(flags.parts) - parts.keys():
        parser.error(f"unknown part {name!r}. Choose from: {', '.join(parts)}.")
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # new processes share a GPU with this one
    print(
        f"aoi-jax {aoi.__version__}, JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{os.cpu_count()} {platform.machine()} cores, on {jax.devices()[0].device_kind}"
    )
    for name in flags.parts or parts:
        if parts[name] in IN_PROCESS:
            rows = parts[name](flags.quick)
        else:
            rows = () if flags.quick else parts[name]()
        for what, figure in rows:
            print(f"{what:<56} {figure}", flush=True)


if __name__ == "__main__":
    main()
