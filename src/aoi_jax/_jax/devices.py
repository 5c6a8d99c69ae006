"""Which devices run the paths, and how wide a block suits them."""

import ctypes
import functools
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

from aoi_jax._jax import hints

T = TypeVar("T")

THREADS = "AOI_JAX_THREADS"
MAX_THREADS = 1024
_FEW_PARTS = 3  # of a small program, to compile at once: each part costs more than one loop does
_SMALL_STATE = 2**22  # bytes; code that is not optimised takes too long to make a larger one


class Tuning(NamedTuple):
    """Block sizes for one kind of hardware."""

    widest: int  # paths in a block
    memory: int  # bytes for a block
    effort: int  # hops of a block between two looks at the progress


# A CPU block must stay in cache; an accelerator needs a path for each of its many threads.
_CPU = Tuning(256, 2**27, 2**24)
_ACCELERATOR = Tuning(2**18, 2**32, 2**32)
_COPIES = 4  # of a block that a device's free memory must hold: XLA keeps scratch beside it
_LEAST_BLOCK_BYTES = 2**22
_halvings = 0  # of an accelerator's block, one for each time that its memory has run out


def compiler_options(platform: str, long_step: bool, elementwise: bool = False) -> dict[str, Any]:
    """XLA's options for a kernel. A ``long_step`` has many small parts, reductions among them."""
    # Each core has a block of its own, so XLA must not also split a block's operations among them.
    passes = ["cpu-parallel-task-assigner"]
    # XLA compiles a small loop as one function, whose reductions it then fails to vectorise.
    if long_step or elementwise:  # an elementwise kernel has made its own functions
        passes.append("small-while-loop-hoisting")
    if elementwise:  # it only asks whether any path is left, which needs no tree
        passes.append("tree_reduction_rewriter")
    options = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_copy_insertion_use_region_analysis": long_step,  # fewer copies of a loop's state
    }
    if elementwise:  # plain loops run about as fast so, and compile in four fifths of the time
        options["xla_backend_optimization_level"] = 1
        options["xla_cpu_parallel_codegen_split_count"] = _FEW_PARTS
    return options if platform == "cpu" and hints.ENABLED else {}


def starting_options(platform: str, elementwise: bool, state: object) -> dict[str, Any]:
    """For a kernel's state at time zero. A small one is made sooner than its code is optimised."""
    options = quick_compiling(platform)
    if elementwise and hints.size(state) <= _SMALL_STATE and platform == "cpu" and hints.ENABLED:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    return options


def without_libraries(platform: str) -> dict[str, Any]:
    """Keeps XLA from handing small sums and products to a library, which waits for its threads."""
    return _if_known(platform, {"xla_cpu_experimental_ynn_fusion_type": ""})


def quick_compiling(platform: str, wanted: bool = True) -> dict[str, Any]:
    """The choice of XLA's older code generator. It halves the compile time of many small parts."""
    return _if_known(platform, {"xla_cpu_use_fusion_emitters": not wanted})


def _if_known(platform: str, options: dict[str, Any]) -> dict[str, Any]:
    return options if platform == "cpu" and hints.OLDER_XLA else {}


def tuning(platform: str) -> Tuning:
    """The block sizes for a JAX platform."""
    return _CPU if platform == "cpu" else _ACCELERATOR._replace(memory=_block_bytes() >> _halvings)


@functools.cache
def _block_bytes() -> int:
    """A power of two, from the memory that is free when the first block is planned."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    free = [
        own["bytes_limit"] - own.get("bytes_in_use", 0) for own in stats if "bytes_limit" in own
    ]
    fits = min(free, default=_COPIES * _ACCELERATOR.memory) // _COPIES
    return min(1 << max(fits, 1).bit_length() - 1, _ACCELERATOR.memory)


def with_smaller_blocks(devices: Sequence[Any], run: Callable[[], T]) -> T:
    """Call ``run``, and again with blocks of half the size while a GPU's memory runs out."""
    global _halvings
    while True:
        try:
            return run()
        except jax.errors.JaxRuntimeError as error:
            # The processes of a cluster must all keep one size.
            alone = devices[0].platform != "cpu" and not spans_hosts(devices)
            if not (alone and "RESOURCE_EXHAUSTED" in str(error)):
                raise
            if tuning(devices[0].platform).memory <= _LEAST_BLOCK_BYTES:
                raise ValueError(
                    "the GPU has too little free memory, even for a small block of paths. End the "
                    "other programs on it, or pass device='cpu'."
                ) from None
            _halvings += 1


def can_serve(device: Any) -> bool:
    """Whether it has float64, and can read one as bits. A TPU and Apple's Metal cannot."""
    return device.platform.lower() not in ("tpu", "metal", "mps")


def default() -> Any:
    """JAX's default device."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def stand_in(device: Any) -> Any:
    """The CPU, with a warning that it serves in place of a device."""
    warnings.warn(
        f"aoi-jax needs float64, which the device {device.platform} lacks, so it runs on the CPU. "
        "Set JAX_PLATFORMS=cpu to say so yourself.",
        stacklevel=1,
    )
    return jax.local_devices(backend="cpu")[0]


def select(device: Any) -> tuple[Any, ...]:
    """The devices that ``device`` names: None for all, a platform, or JAX devices."""
    named = _named(device)
    return named if can_serve(named[0]) else (stand_in(named[0]),)


def _named(device: Any) -> tuple[Any, ...]:
    if device is None:
        chosen = jax.config.values["jax_default_device"]
        return tuple(jax.devices()) if chosen is None else _named(chosen)
    if isinstance(device, str):
        platform = device.strip().lower()
        if platform not in ("cpu", "gpu", "tpu"):
            raise ValueError(f"unknown device {device!r}. Choose from: cpu, gpu.")
        try:
            return tuple(jax.devices(platform))
        except RuntimeError:
            raise ValueError(
                f"device is {platform!r}, but JAX finds no {platform.upper()} here. Install a JAX "
                "that supports it (for NVIDIA, the 'cuda' extra), or choose 'cpu'."
            ) from None
    devices = tuple(device) if isinstance(device, Sequence) else (device,)
    if not devices or not all(isinstance(one, jax.Device) for one in devices):
        raise ValueError(f"device must be 'cpu', 'gpu' or JAX devices, not {device!r}.")
    return tuple(dict.fromkeys(devices))


def spans_hosts(devices: Sequence[Any]) -> bool:
    """Whether the devices belong to several processes."""
    return len({device.process_index for device in devices}) > 1


def threads(devices: Sequence[Any]) -> int:
    """Blocks to run at once. One CPU device keeps only about one core busy."""
    if devices[0].platform != "cpu" or spans_hosts(devices):
        return 1
    return max(1, cores() // len(devices))


def cores() -> int:
    """The cores to use: ``AOI_JAX_THREADS``, or those that the process and its quota allow."""
    chosen = os.environ.get(THREADS, "").strip()
    if chosen:
        if not (chosen.isdecimal() and 1 <= int(chosen) <= MAX_THREADS):
            raise ValueError(
                f"{THREADS} is {chosen!r}. Set it to a whole number from 1 to {MAX_THREADS}, "
                "or unset it."
            )
        return int(chosen)
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min(seen or 1, quota())))


def quota(root: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> float:
    """The tightest CPU quota, in cores, of this process's control groups and their parents."""

    def words(*paths: Path) -> list[str]:
        try:
            return [word for path in paths for word in path.read_text().split()]
        except OSError:
            return []

    groups = {Path(), *(Path(entry.split(":", 2)[-1].lstrip("/")) for entry in words(own))}
    least = math.inf
    for group in {folder for own_group in groups for folder in (own_group, *own_group.parents)}:
        older = root / "cpu" / group
        for found in (
            words(root / group / "cpu.max"),
            words(older / "cpu.cfs_quota_us", older / "cpu.cfs_period_us"),
        ):
            if len(found) == 2 and all(word.isdecimal() and int(word) for word in found):
                least = min(least, int(found[0]) / int(found[1]))
    return least


def release_heap() -> None:
    """Hand freed memory back to the system. Only glibc needs to be asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def names(devices: Sequence[Any]) -> tuple[str, ...]:
    """Names such as ``cpu:0``, with the model of an accelerator."""
    return tuple(
        f"{d.platform}:{d.id}" + ("" if d.platform == "cpu" else f" ({d.device_kind})")
        for d in devices
    )
