"""Stochastic hybrid systems (SHS): exact ages from a table of transitions (Theorem 1)."""

from aoi_jax.shs.builders import fake_updates, occupancy
from aoi_jax.shs.evolution import transient
from aoi_jax.shs.latex import latex
from aoi_jax.shs.law import quantile, violation
from aoi_jax.shs.lines import LineSolution, solve_line
from aoi_jax.shs.loading import load
from aoi_jax.shs.model import Model
from aoi_jax.shs.solver import Solution, solve

__all__ = [
    "LineSolution",
    "Model",
    "Solution",
    "fake_updates",
    "latex",
    "load",
    "occupancy",
    "quantile",
    "solve",
    "solve_line",
    "transient",
    "violation",
]
