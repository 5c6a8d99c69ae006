"""Shapes of clocks. Each has mean 1: a clock is one draw divided by the rate."""

from aoi_jax.systems.distributions.base import Distribution, Uniforms, check_distribution
from aoi_jax.systems.distributions.discrete import Deterministic, Empirical
from aoi_jax.systems.distributions.smooth import Exponential, Gamma, LogNormal, Pareto, Uniform

__all__ = [
    "BUILT_IN",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "LogNormal",
    "Pareto",
    "Uniform",
    "Uniforms",
    "check_distribution",
]

BUILT_IN: dict[str, type[Distribution]] = {
    kind.__name__.lower(): kind
    for kind in (Exponential, Deterministic, Gamma, Uniform, LogNormal, Pareto, Empirical)
}
