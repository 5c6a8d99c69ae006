"""Age of Information in multi-hop networks: simulation, exact answers and gradients, on JAX.

Names load on first use, so the command's ``--help`` never waits for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from aoi_jax import _aliases  # noqa: F401
from aoi_jax.version import __version__

if TYPE_CHECKING:
    from aoi_jax import exact, shs, slotted
    from aoi_jax.files.grid import load_grid
    from aoi_jax.files.line_file import load_line
    from aoi_jax.files.network_file import load_network, save_network
    from aoi_jax.gradients.sensitivity import Sensitivity, sensitivity
    from aoi_jax.logs.fitting import Fit, fit
    from aoi_jax.logs.loading import load_log
    from aoi_jax.logs.log import Log
    from aoi_jax.logs.measuring import Measurement, measure
    from aoi_jax.model.checks import AccuracyWarning
    from aoi_jax.model.disciplines import Discipline, add_discipline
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
    from aoi_jax.model.network import Link, Network, Source
    from aoi_jax.model.status import Status
    from aoi_jax.optimize.allocate import Allocation, allocate
    from aoi_jax.simulation.paths import SamplePaths, replay, sample_paths
    from aoi_jax.simulation.result import Simulation
    from aoi_jax.simulation.steady import simulate
    from aoi_jax.sweeps.result import Sweep
    from aoi_jax.sweeps.run import sweep

__all__ = [
    "AccuracyWarning",
    "Allocation",
    "Deterministic",
    "Discipline",
    "Distribution",
    "Empirical",
    "Estimate",
    "Exponential",
    "Fit",
    "Gamma",
    "Line",
    "Link",
    "Log",
    "LogNormal",
    "Measurement",
    "Network",
    "Pareto",
    "SamplePaths",
    "Sensitivity",
    "Simulation",
    "Source",
    "Status",
    "Sweep",
    "Uniform",
    "__version__",
    "add_discipline",
    "allocate",
    "exact",
    "fit",
    "load_grid",
    "load_line",
    "load_log",
    "load_network",
    "measure",
    "replay",
    "sample_paths",
    "save_network",
    "sensitivity",
    "shs",
    "simulate",
    "slotted",
    "sweep",
]

# plots needs matplotlib, so `import *` leaves it out.
_SUBMODULES = ("exact", "plots", "shs", "slotted")
_HOMES = {
    "files.grid": "load_grid",
    "files.line_file": "load_line",
    "files.network_file": "load_network save_network",
    "gradients.sensitivity": "Sensitivity sensitivity",
    "logs.fitting": "Fit fit",
    "logs.loading": "load_log",
    "logs.log": "Log",
    "logs.measuring": "Measurement measure",
    "model.checks": "AccuracyWarning",
    "model.disciplines": "Discipline add_discipline",
    "model.distributions": (
        "Deterministic Distribution Empirical Exponential Gamma LogNormal Pareto Uniform"
    ),
    "model.estimate": "Estimate",
    "model.line": "Line",
    "model.network": "Link Network Source",
    "model.status": "Status",
    "optimize.allocate": "Allocation allocate",
    "simulation.paths": "SamplePaths replay sample_paths",
    "simulation.result": "Simulation",
    "simulation.steady": "simulate",
    "sweeps.result": "Sweep",
    "sweeps.run": "sweep",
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
