"""Which exact answers a line has, to set beside an estimate or to use in its place."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from aoi_jax import exact, shs
from aoi_jax._jax.tracing import Array
from aoi_jax.model.line import Line, all_rates, is_finite_state, is_papers, with_rates
from aoi_jax.shs.builders import unknowns
from aoi_jax.shs.solver import MAX_DIRECT


def has_exact(line: Line, metric: str) -> bool:
    """Whether a closed form gives the metric, or an SHS that is small enough never to fail."""
    if is_papers(line):
        return True
    solvable = metric in ("age", "age_variance") and is_finite_state(line) and line.nodes < 20
    return solvable and unknowns(line.discipline) <= MAX_DIRECT


def values(line: Line, names: Any = ("age",), thresholds: Any = None) -> dict[str, Array]:
    """Those of the named metrics that are known, at every node."""
    names = [name for name in names if has_exact(line, name)]
    if is_papers(line):
        extra = {"violation": (thresholds,)}
        return {name: getattr(exact, name)(line, *extra.get(name, ())) for name in names}
    solution = shs.solve_line(line) if names else None
    return {name: getattr(solution, name) for name in names}


def differentiator(
    line: Line, metric: str, threshold: Any, node: int = -1
) -> Callable[[Array], tuple[float, Array]]:
    """A compiled function from all rates to a known metric at one node, and its gradient."""

    def value(rates: Array) -> Array:
        moved = with_rates(line, rates)
        if not is_papers(line):
            moments = 2 if metric == "age_variance" else 1
            return getattr(shs.solve(shs.occupancy(moved, node=node), moments), metric)
        if metric == "violation":
            return exact.violation(moved, threshold, node=node)[0]
        return getattr(exact, metric)(moved)[node]

    compiled = jax.jit(jax.value_and_grad(value))

    def evaluate(rates: Array) -> tuple[float, Array]:
        with jax.enable_x64(True):
            result, slopes = compiled(rates)
        return float(result), np.asarray(slopes)

    return evaluate


def gradient(line: Line, metric: str, threshold: Any, node: int) -> Array | None:
    """The exact derivatives by the arrival rate and each service rate, if they are known."""
    if not has_exact(line, metric):
        return None
    return differentiator(line, metric, threshold, node)(all_rates(line))[1]
