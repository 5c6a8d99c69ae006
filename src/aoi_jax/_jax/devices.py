"""Which devices run the paths, and how wide a block suits them."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from aoi_jax.model import checks


class Tuning(NamedTuple):
    """Block sizes for one kind of hardware."""

    widest: int  # paths in a block
    memory: int  # bytes for a block
    effort: int  # hops of a block between two looks at the progress
    compiler_options: dict[str, Any]


# Each core has a block of its own, so XLA must not also split a block's operations among them.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# A CPU block must stay in cache; an accelerator needs a path for each of its many threads.
_CPU = Tuning(256, 2**27, 2**24, _CPU_OPTIONS)
_ACCELERATOR = Tuning(2**16, 2**31, 2**30, {})


def tuning(platform: str) -> Tuning:
    """The block sizes for a JAX platform."""
    return _CPU if platform == "cpu" else _ACCELERATOR


def select(device: Any) -> tuple[Any, ...]:
    """The devices that ``device`` names: None for all, a platform, or JAX devices."""
    if device is None:
        default = jax.config.values["jax_default_device"]
        return tuple(jax.devices()) if default is None else select(default)
    if isinstance(device, str):
        platform = checks.choice("device", device, ("cpu", "gpu", "tpu"))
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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // len(devices))


def names(devices: Sequence[Any]) -> tuple[str, ...]:
    """Names such as ``cpu:0``, with the model of an accelerator."""
    return tuple(
        f"{d.platform}:{d.id}" + ("" if d.platform == "cpu" else f" ({d.device_kind})")
        for d in devices
    )
