"""``solve``: the stationary ages of an SHS (Theorem 1), and their higher moments."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.derivatives import OnHost, differentiable
from aoi_jax._jax.tracing import Array, Host, is_single, is_traced, xp
from aoi_jax.shs import adjoint, balance, on_host
from aoi_jax.shs.balance import Balanced, Recipe
from aoi_jax.shs.equations import Analysis, Equations, analyse
from aoi_jax.shs.model import Model, checked
from aoi_jax.shs.ordering import MAX_DIRECT, Shape
from aoi_jax.tables import Table, Tabular

MAX_MOMENTS = 12
_ALWAYS_DIRECT = 256**3  # multiplications
_SMALL = 400  # unknowns
_MOST_ON_HOST = 2**14  # unknowns
_SMALL_FOR_GRAD = 2048  # likewise; a derivative takes three programs to compile
_STIFF = 1e4  # the fastest rate over the slowest
_METHODS = ("iterate", "direct", "ordered")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution(Tabular):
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

    >>> solve(Model([[1]], [(0, 0, 2.0, [None])]), moments=2).age_variance.item()
    0.25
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

    def to_table(self) -> Table | None:
        if not is_single(self.age):
            return None
        spread = "" if self.age_variance is None else f", variance {self.age_variance:.12g}"
        table = Table(len(self.pi), [], caption(self), f"age {self.age:.12g}{spread}")
        table.add("q", "q", np.arange(len(self.pi)), "d").add("pi", "pi", self.pi, ".10g")
        return table.add("v_q0", "v_q0", self.v[:, 0], ".10g")


class Prepared(NamedTuple):
    """A checked model with its analysis, which is None if a traced model has a fault."""

    analysis: Analysis | None
    rates: Array  # of the links that the analysis kept


def solve(
    model: Model, moments: int = 1, *, method: str = "auto", max_iterations: int = 10_000
) -> Solution:
    """Solve the balance equations of a model, to float64 accuracy.

    It works under ``jit`` and ``vmap``, and is differentiable in the rates. A transition of rate 0
    is absent, and a state that the chain leaves for good gets the probability 0.

    Args:
        model: The model.
        moments: How many moments of the ages to find; 2 gives the variance.
        method: ``iterate``, ``direct``, or ``auto``. That takes equations without cycles in order,
            eliminates small, narrow or stiff ones, and iterates the rest, falling back on
            elimination.
        max_iterations: The cap on the sweeps of each iteration.

    Raises:
        ValueError: If the chain has several closed classes, an age is unbounded, or the solve
            fails.

    >>> solve(Model([[1, 1]], [(0, 0, 1.0, {1: None}), (0, 0, 0.5, {0: 1})])).age.item()
    3.0
    """
    model = checked(model)
    moments = checks.count("moments", moments, 1, MAX_MOMENTS)
    method = checks.choice("method", method, ("auto", "iterate", "direct"))
    limit = checks.count("max_iterations", max_iterations, 1, 10**9)
    analysis, rates = prepare(model)
    states, variables = model._table.growth.shape
    if analysis is None:
        return _failed(model.rates, states, variables, moments)
    equations = analysis.equations
    kept = analysis.states
    if moments > 1 and len(equations.sums.link):
        raise ValueError(
            f"transition {analysis.links[equations.sums.link[0]] + 1} adds variables together, so "
            "higher moments would need their correlations. Use moments=1."
        )
    recipe = recipe_of(analysis, variables, moments, method, limit)
    found = differentiable(
        functools.partial(balance.solve, recipe, equations, analysis.places),
        rates,
        on_host=_on_host(
            recipe, equations, method, _SMALL_FOR_GRAD if is_traced(rates) else _SMALL
        ),
    )
    if not is_traced(found) and not found.converged:
        raise ValueError(_failure(analysis, recipe, limit))
    return _solution(found, recipe, kept, states)


def prepare(model: Model) -> Prepared:
    """Analyse a checked model. A fault raises, unless the rates are traced."""
    absent = (
        b"" if is_traced(model) or model.rates.all() else np.asarray(model.rates == 0).tobytes()
    )
    analysis = analyse(model._table, absent)
    if not isinstance(analysis, str):
        whole = len(analysis.links) == len(model.rates)
        valid = checks.is_time(model.rates).all()
        return Prepared(
            analysis, checks.guarded(model.rates if whole else model.rates[analysis.links], valid)
        )
    if is_traced(model):
        return Prepared(None, model.rates)
    raise ValueError(analysis)


def recipe_of(analysis: Analysis, variables: int, moments: int, method: str, limit: int) -> Recipe:
    """Choose a method for pi and one for v."""

    def choose(shape: Shape, terms: int) -> tuple[str, int]:
        if method == "direct" and not shape.block:
            raise ValueError(
                f"the model is too large for method='direct', which takes {MAX_DIRECT:,} unknowns, "
                "or more in a narrow band. Use method='auto'."
            )
        if method != "auto" or not shape.block:
            return method.replace("auto", "iterate"), limit
        if shape.cost <= _ALWAYS_DIRECT or shape.block <= 16:
            return "direct", limit
        # Sweeping gives way once it has cost about as much as elimination would.
        return "either", min(limit, 1500 + int(shape.cost / (100 * terms + 1)))

    equations = analysis.equations
    chain, ages = map(choose, analysis.shapes, (len(equations.chain.row), len(equations.terms.row)))
    if analysis.shapes[1].acyclic and method == "auto":
        ages = ("ordered", 1)
    sizes = (len(analysis.states), variables)
    return Recipe(sizes, moments, (chain[0], ages[0]), (chain[1], ages[1]), analysis.shapes)


def caption(solution: Solution) -> str:
    """How a concrete solution was found."""
    return (
        f"method {solution.method}; iterations {solution.iterations}; "
        f"residual {solution.residual:.1e}"
    )


def _on_host(recipe: Recipe, equations: Equations, method: str, small: int) -> OnHost:
    """NumPy serves a concrete model, also under a plain ``grad``, unless its solve fails."""

    def value(rates: Host) -> Balanced | None:
        return solved(np.asarray(rates, float).tobytes())

    @functools.lru_cache(maxsize=1)  # a derivative starts from the value that was just found
    def solved(given: bytes) -> Balanced | None:
        rates = np.frombuffer(given)
        if not (rates.min() > 0 and _suits_host(recipe, len(equations.cell), method, rates, small)):
            return None
        found = balance.solve_on_host(recipe, equations, rates)
        return found if found.converged else None

    def pull(arguments: tuple[Host], cotangent: Balanced) -> tuple[Host] | None:
        (rates,) = arguments
        found = value(rates) if rates.max() <= _STIFF * rates.min() else None
        return found and (adjoint.pull(equations, rates, found, cotangent),)

    return OnHost(value, pull)


def _suits_host(recipe: Recipe, unknowns: int, method: str, rates: Array, small: int) -> bool:
    """Whether compiling would cost more than eliminating, or sweeping through stiff rates would."""
    if max(unknowns, recipe.sizes[0]) <= small:
        return method != "iterate"
    sweeps = method == "auto" and not {"either", "iterate"}.isdisjoint(recipe.methods)
    fits = unknowns <= _MOST_ON_HOST and recipe.sizes[0] <= on_host.LARGEST
    return bool(sweeps and fits and rates.max() > _STIFF * rates.min())


def _solution(found: Balanced, recipe: Recipe, kept: Array, states: int) -> Solution:
    pi = found.pi
    v = found.v
    if len(kept) < states:
        index = np.full(states, len(kept))
        index[kept] = np.arange(len(kept))
        pi, v = (xp.concatenate([a, 0 * a[:1]])[index] for a in (pi, v))
    powers = found.powers
    variance = powers[1, 0] - powers[0, 0] ** 2 if recipe.moments > 1 else None
    code = xp.where(recipe.methods[1] == "ordered", 2, found.direct.astype(int))[()]
    return Solution(
        powers[0, 0],
        variance,
        pi,
        v,
        powers,
        found.converged,
        found.residual,
        found.iterations,
        code,
    )


def _failure(analysis: Analysis, recipe: Recipe, limit: int) -> str:
    equations = analysis.equations
    if len(equations.sums.link):
        return (
            "the age equations are unstable, or did not converge: transition "
            f"{analysis.links[equations.sums.link[0]] + 1} adds variables together, which can "
            "outgrow the resets."
        )
    if "iterate" not in recipe.methods:
        return "the solve failed: a probability or a moment is beyond the range of float64."
    return (
        f"the iteration did not converge in {limit:,} sweeps: the chain mixes slowly. Raise "
        f"max_iterations, or simulate; method='direct' takes up to {MAX_DIRECT:,} unknowns, or "
        f"more in a narrow band, and this model has {len(equations.cell):,}."
    )


def _failed(rates: Array, states: int, variables: int, moments: int) -> Solution:
    nan = rates.sum() * jnp.nan
    shapes = ((states,), (states, variables), (moments, variables))
    pi, v, powers = (nan * jnp.ones(shape) for shape in shapes)
    none = jnp.int32(0)
    return Solution(nan, nan if moments > 1 else None, pi, v, powers, none > 0, nan, none, none)
