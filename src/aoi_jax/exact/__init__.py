"""Exact metrics of the paper's line: exponential clocks, preemptive nodes and no loss.

Each function returns one entry a node, is accurate to float64 whatever JAX's x64 setting, and
works under ``jit``, ``vmap`` and ``grad``.
"""

from aoi_jax.exact.metrics import (
    age,
    age_variance,
    delay,
    peak_age,
    quantile,
    throughput,
    violation,
)

__all__ = ["age", "age_variance", "delay", "peak_age", "quantile", "throughput", "violation"]
