"""Exact metrics of any line or network that theory has an answer for.

Each function picks its method. It returns one entry a node, or the shape (places, sources) with NaN
where a source cannot reach, in the time unit of the rates. It computes in float64 whatever JAX's
x64 setting, and works under ``jit``, ``vmap`` and ``grad``.
"""

from aoi_jax.exact.closed_forms import formula
from aoi_jax.exact.common import Method
from aoi_jax.exact.front import (
    age,
    age_variance,
    delay,
    method,
    peak_age,
    penalty,
    quantile,
    throughput,
    version_age,
    violation,
)

__all__ = [
    "Method",
    "age",
    "age_variance",
    "delay",
    "formula",
    "method",
    "peak_age",
    "penalty",
    "quantile",
    "throughput",
    "version_age",
    "violation",
]
