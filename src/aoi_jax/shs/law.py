"""The whole law of the monitor's age, and the metrics of the deliveries that lower it.

If resets only copy or zero, the age is a phase-type time: follow the chain backward, through the
variable that was copied, until that was zeroed. P(x_j > t, state q) then obeys a linear equation
with the matrix of Theorem 1.
"""

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, is_traced, xp
from aoi_jax.arguments import Values
from aoi_jax.shs import balance, phase_type
from aoi_jax.shs.model import Model, checked
from aoi_jax.shs.solver import Solution, prepare, solve
from aoi_jax.shs.transitions import ZERO

TOO_STIFF = (
    "the law of the age is out of reach: the model is large, and its tail spans more than 260,000 "
    "of its fastest transitions. Ask for smaller ages, slow the fastest rate, or use "
    "simulate(line)."
)


def violation(model: Model, thresholds: Values) -> Array:
    """P(x_0 > threshold), of shape (thresholds,). Tiny tails keep their relative accuracy.

    Args:
        model: A model whose resets copy or zero.
        thresholds: Ages, none negative.

    Raises:
        ValueError: If ``solve`` refuses the model, or a reset adds variables together.

    >>> violation(Model([[1]], [(0, 0, 1.0, [None])]), [0, 1]).round(4)
    array([1.    , 0.3679])
    """
    return _law(model, checks.times("thresholds", thresholds), quantiles=False)


def quantile(model: Model, levels: Values) -> Array:
    """Quantiles of x_0 over time, of shape (levels,).

    Args:
        model: A model whose resets copy or zero.
        levels: Probabilities between 0 and 1.

    Raises:
        ValueError: If ``solve`` refuses the model, or a reset adds variables together.

    >>> quantile(Model([[1]], [(0, 0, 1.0, [None])]), 0.5).round(4)
    array([0.6931])
    """
    return _law(model, checks.levels("levels", levels), quantiles=True)


def deliveries(model: Model, solution: Solution) -> tuple[Array, Array]:
    """The rate of the transitions that change x_0, and its mean just after them."""
    table = model._table
    changed = table.changes.variable == 0
    link = table.changes.link[changed]
    origin = table.changes.origin[changed]
    rates = model.rates[link]
    state = table.source[link]
    flow = xp.sum(rates * solution.pi[state])
    return flow, xp.sum(rates * solution.v[state, origin] * (origin != ZERO)) / flow


def _law(model: Model, points: Array, *, quantiles: bool) -> Array:
    model = checked(model)
    analysis, rates = prepare(model)
    if analysis is None:
        return points * np.nan
    equations = analysis.equations
    variables = model._table.growth.shape[1]
    if len(equations.sums.link):
        raise ValueError(
            f"transition {analysis.links[equations.sums.link[0]] + 1} adds variables together, so "
            "the age is no phase-type time. Use shs.solve for its mean."
        )
    solution = solve(model)

    def find(rates: Array, pi: Array, age: Array, points: Array) -> Array:
        rates = balance.present(rates) if is_traced(rates) else rates
        system = balance.systems(equations, rates, (len(pi), variables))[1]
        readout = (equations.cell % variables == 0)[None] * 1.0
        law = phase_type.Law(system, pi[equations.cell // variables], readout, age[None])
        return phase_type.evaluate(law, equations.growth, points, quantiles=quantiles)[0]

    found = differentiable(find, rates, solution.pi[analysis.states], solution.age, points)
    if not is_traced(found) and np.isnan(found).any():
        raise ValueError(TOO_STIFF)
    return found
