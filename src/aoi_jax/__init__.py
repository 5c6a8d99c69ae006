"""Age of Information in multi-hop networks: simulation, exact answers and gradients, on JAX.

Names load on first use, so the command's ``--help`` never waits for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from aoi_jax import _aliases  # noqa: F401
from aoi_jax.version import __version__

if TYPE_CHECKING:
    from aoi_jax import exact, shs
    from aoi_jax.files.grid import load_grid
    from aoi_jax.files.line_file import load_line
    from aoi_jax.gradients.sensitivity import Sensitivity, sensitivity
    from aoi_jax.model.checks import AccuracyWarning
    from aoi_jax.model.distributions import (
        Deterministic,
        Distribution,
        Empirical,
        Exponential,
        Gamma,
        LogNormal,
        Pareto,
        Uniform,
    )
    from aoi_jax.model.estimate import Estimate
    from aoi_jax.model.line import Line
    from aoi_jax.model.status import Status
    from aoi_jax.optimize.allocate import Allocation, allocate
    from aoi_jax.simulation.paths import SamplePaths, replay, sample_paths
    from aoi_jax.simulation.steady import Simulation, simulate
    from aoi_jax.sweeps.run import Sweep, sweep

__all__ = [
    "AccuracyWarning",
    "Allocation",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Estimate",
    "Exponential",
    "Gamma",
    "Line",
    "LogNormal",
    "Pareto",
    "SamplePaths",
    "Sensitivity",
    "Simulation",
    "Status",
    "Sweep",
    "Uniform",
    "__version__",
    "allocate",
    "exact",
    "load_grid",
    "load_line",
    "replay",
    "sample_paths",
    "sensitivity",
    "shs",
    "simulate",
    "sweep",
]

_SUBMODULES = ("exact", "plots", "shs")  # plots needs matplotlib, so `import *` leaves it out
_HOMES = {
    "optimize.allocate": "Allocation allocate",
    "model.checks": "AccuracyWarning",
    "model.distributions": (
        "Deterministic Distribution Empirical Exponential Gamma LogNormal Pareto Uniform"
    ),
    "model.estimate": "Estimate",
    "files.grid": "load_grid",
    "files.line_file": "load_line",
    "model.line": "Line",
    "simulation.paths": "SamplePaths replay sample_paths",
    "simulation.steady": "Simulation simulate",
    "gradients.sensitivity": "Sensitivity sensitivity",
    "model.status": "Status",
    "sweeps.run": "Sweep sweep",
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES})
