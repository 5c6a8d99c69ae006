"""``solve``: the stationary ages of an SHS (Theorem 1), and their higher moments."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from aoi_jax._jax.derivatives import differentiable
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.model import checks, text
from aoi_jax.shs import elimination, linear, stationary
from aoi_jax.shs.equations import Equations, Terms, analyse
from aoi_jax.shs.linear import Solved, System
from aoi_jax.shs.model import Model, checked, guarded

MAX_MOMENTS = 12
MAX_DIRECT = 6500  # unknowns; elimination takes their cube in time and their square in memory
_ALWAYS_DIRECT = 256
_METHODS = ("iterate", "direct", "ordered")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of ``solve``. Under a trace, a failure gives NaN with ``converged`` false.

    Attributes:
        age: The mean of x_0, the monitor's age.
        age_variance: Its variance, or None with ``moments=1``.
        pi: (states,): the stationary distribution.
        v: (states, variables): E[x_j; state q], the paper's v.
        moments: (moments, variables): row k - 1 holds E[x_j ** k].
        converged: Whether every equation holds.
        residual: The largest residual of an equation, relative to the size of its terms.
        iterations: Sweeps over the equations; a direct or ordered solve counts as one.
    """

    age: Array
    age_variance: Array | None
    pi: Array
    v: Array
    moments: Array
    converged: Array
    residual: Array
    iterations: Array
    _method: Array

    @property
    def method(self) -> str:
        """How v was found: ``iterate``, ``direct`` or ``ordered``. Read it outside a trace."""
        return " and ".join(_METHODS[code] for code in np.unique(self._method))

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.age):
            return repr(self)
        table = text.table(
            ["q", "pi", "v_q0"],
            len(self.pi),
            lambda q: [str(q), f"{self.pi[q]:.10g}", f"{self.v[q, 0]:.10g}"],
        )
        spread = "" if self.age_variance is None else f", variance {self.age_variance:.12g}"
        return f"age {self.age:.12g}{spread}\n{table}\n{caption(self)}"


class _Recipe(NamedTuple):
    """The static choices of a solve."""

    shape: tuple[int, int]  # states, variables
    moments: int
    chain_method: str
    age_method: str


def solve(
    model: Model, moments: int = 1, *, method: str = "auto", max_iterations: int = 10_000
) -> Solution:
    """Solve the balance equations of a model, to float64 accuracy.

    It works under ``jit`` and ``vmap``, and is differentiable in the rates.

    Args:
        model: The model.
        moments: How many moments of the ages to find; 2 gives the variance.
        method: ``iterate``, ``direct``, or ``auto``. That takes equations without cycles in order,
            eliminates small ones, and iterates the rest, falling back on elimination.
        max_iterations: The cap on the sweeps of each iteration.

    Raises:
        ValueError: If the chain is not ergodic, an age is unbounded, or the solve fails.
    """
    model = checked(model)
    moments = checks.count("moments", moments, 1, MAX_MOMENTS)
    method = checks.choice("method", method, ("auto", "iterate", "direct"))
    limit = checks.count("max_iterations", max_iterations, 1, 10**9)
    equations, fault, ordered = analyse(model._table)
    if fault and not is_traced(model):
        raise ValueError(fault)
    if moments > 1 and len(equations.sums.link):
        raise ValueError(
            f"transition {equations.sums.link[0] + 1} adds variables together, so higher moments "
            "would need their correlations. Use moments=1."
        )
    states, variables = model._table.growth.shape
    if fault:
        return _failed(model.rates, states, variables, moments)
    age_method = "ordered" if ordered and method == "auto" else _choose(method, len(equations.cell))
    recipe = _Recipe((states, variables), moments, _choose(method, states), age_method)
    solution = differentiable(functools.partial(_solve, recipe, equations, limit), model.rates)
    if not is_traced(solution) and not solution.converged:
        raise ValueError(_failure(equations, recipe, solution, limit))
    return solution


def caption(solution: Solution) -> str:
    """How a concrete solution was found."""
    return (
        f"method {solution.method}; iterations {solution.iterations}; "
        f"residual {solution.residual:.1e}"
    )


def _choose(method: str, unknowns: int) -> str:
    if method == "direct":
        checks.count("the number of unknowns for method='direct'", unknowns, 0, MAX_DIRECT)
    if method != "auto":
        return method
    if unknowns <= _ALWAYS_DIRECT:
        return "direct"
    return "either" if unknowns <= MAX_DIRECT else "iterate"


def _failure(equations: Equations, recipe: _Recipe, solution: Solution, limit: int) -> str:
    if len(equations.sums.link):
        return (
            "the age equations are unstable, or did not converge: transition "
            f"{equations.sums.link[0] + 1} adds variables together, which can outgrow the resets."
        )
    if "iterate" not in recipe:
        return "the solve failed: a probability or a moment is beyond the range of float64."
    direct = f"method='direct' takes up to {MAX_DIRECT:,} unknowns, and this model has "
    return (
        f"the iteration did not converge in {limit:,} sweeps: the rates are stiff, or the chain "
        f"mixes slowly. Raise max_iterations, or simulate; {direct}{len(equations.cell):,}."
    )


def _failed(rates: Array, states: int, variables: int, moments: int) -> Solution:
    nan = rates.sum() * jnp.nan
    shapes = ((states,), (states, variables), (moments, variables))
    pi, v, powers = (nan * jnp.ones(shape) for shape in shapes)
    none = jnp.int32(0)
    return Solution(nan, nan if moments > 1 else None, pi, v, powers, none > 0, nan, none, none)


def balance(equations: Equations, rates: Array, shape: tuple[int, int]) -> tuple[System, System]:
    """The systems of pi and of v."""
    chain, terms, loops = equations.chain, equations.terms, equations.loops
    leaving = jnp.zeros(shape[0]).at[chain.column].add(rates[chain.link])
    diagonal = leaving[equations.cell // shape[1]].at[loops.row].add(rates[loops.link])
    return (
        System(leaving, chain.row, chain.column, rates[chain.link]),
        System(diagonal, terms.row, terms.column, rates[terms.link]),
    )


@functools.partial(jax.jit, static_argnums=0)
def _solve(recipe: _Recipe, equations: Equations, limit: Any, rates: Array) -> Solution:
    rates = guarded(rates, checks.is_positive(rates).all())
    unit = stop_gradient(1 / rates.max())  # of time, so that no threshold depends on the user's
    chain, system = balance(equations, rates * unit, recipe.shape)
    found = stationary.distribution(recipe.chain_method, chain, limit)
    state = equations.cell // recipe.shape[1]
    residual = stop_gradient(chain.residual(found.x, jnp.zeros(1)))
    iterations = found.iterations

    # Dividing each unknown by its state's probability makes the rows sum to the flow of resets.
    scale = stop_gradient(jnp.maximum(found.x, 1e-280))

    def flow(terms: Terms) -> Array:
        weights = stop_gradient(rates * unit)[terms.link] * scale[terms.column]
        return jnp.zeros(len(state)).at[terms.row].add(weights)

    slack = flow(equations.leaks) - flow(equations.sums)
    frozen = (stop_gradient(system), scale[state], slack, limit)
    tables, previous = [], found.x[state]
    for order in range(1, recipe.moments + 1):
        right = order * equations.growth * previous
        previous, (count, direct) = jax.lax.custom_linear_solve(
            system.apply,
            right,
            functools.partial(_checked_solve, recipe.age_method, False, *frozen),
            functools.partial(_checked_solve, recipe.age_method, True, *frozen),
            has_aux=True,
        )
        iterations += count
        residual = jnp.maximum(residual, stop_gradient(system.residual(previous, right)))
        cells = jnp.zeros(recipe.shape[0] * recipe.shape[1]).at[equations.cell].set(previous)
        tables.append(cells.reshape(recipe.shape) * unit**order)

    powers = jnp.stack([table.sum(0) for table in tables])
    converged = (residual <= linear.ACCEPTED) & checks.is_time(powers).all()
    pi, v, powers = (guarded(a, converged) for a in (found.x, tables[0], powers))
    variance = powers[1, 0] - powers[0, 0] ** 2 if recipe.moments > 1 else None
    method = jnp.where(recipe.age_method == "ordered", 2, direct.astype(int))
    return Solution(powers[0, 0], variance, pi, v, powers, converged, residual, iterations, method)


def _checked_solve(
    method: str,
    transposed: bool,
    system: System,
    scale: Array,
    slack: Array,
    limit: Array,
    _: object,
    right: Array,
) -> tuple[Array, tuple[Array, Array]]:
    """Solve for any right side, forward or backward. A bad residual gives NaN."""

    def iterate(system: System, scale: Array, slack: Array, limit: Array, right: Array) -> Solved:
        system = system.transposed if transposed else system
        # A derivative's right side has both signs, and each is iterated alone.
        gain, loss = (linear.fixed_point(system, jnp.maximum(r, 0), limit) for r in (right, -right))
        return gain._replace(x=gain.x - loss.x)

    def eliminate(system: System, scale: Array, slack: Array, limit: Array, right: Array) -> Array:
        inverse = elimination.invert(system.dense() * scale[None], slack)
        return (right * scale) @ inverse if transposed else scale * (inverse @ right)

    oriented = system.transposed if transposed else system
    if method != "ordered":
        solved = linear.first_that_works(
            method, iterate, eliminate, system, scale, slack, limit, right
        )
    elif transposed:
        backward = System(oriented.diagonal, *(field[::-1] for field in oriented[1:]))
        solved = linear.in_order(backward, right)
    else:
        solved = linear.in_order(system, right)
    return oriented.verified(solved.x, right, right), (solved.iterations, solved.direct)
