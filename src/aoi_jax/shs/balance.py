"""The numbers of a solve: pi, then v and its higher moments, each with its residual checked."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from aoi_jax import checks
from aoi_jax._jax import devices
from aoi_jax._jax.tracing import Array, Host, add_at, cond, is_traced, xp
from aoi_jax.arguments import Values
from aoi_jax.shs import elimination, linear, on_host, stationary
from aoi_jax.shs.equations import Equations
from aoi_jax.shs.linear import Solved, System
from aoi_jax.shs.ordering import Shape, Terms

_ABSENT = 1e-40  # of the largest rate: what a traced rate of 0 stands for
_LARGE = 10**6  # terms
_LEAST = 1e-280  # of a probability that scales an unknown


class Recipe(NamedTuple):
    """The static choices of a solve. Pairs are for pi and for v."""

    sizes: tuple[int, int]  # states, variables
    moments: int
    methods: tuple[str, str]
    limits: tuple[int, int]
    shapes: tuple[Shape, Shape]


class Balanced(NamedTuple):
    """A solution, which is NaN unless it converged."""

    pi: Array
    v: Array
    powers: Array
    converged: Array
    residual: Array
    iterations: Array
    direct: Array


def systems(equations: Equations, rates: Array, sizes: tuple[int, int]) -> tuple[System, System]:
    """The systems of pi and of v."""
    chain = equations.chain
    terms = equations.terms
    loops = equations.loops
    rates = xp.append(rates, 0)
    leaving = add_at(sizes[0], chain.column, rates[chain.link])
    diagonal = leaving[equations.cell // sizes[1]] + add_at(
        len(equations.cell), loops.row, rates[loops.link]
    )
    found: Any = (
        (leaving, *chain[:2], rates[chain.link]),
        (diagonal, *terms[:2], rates[terms.link]),
    )
    return System(*found[0]), System(*found[1])


def present(rates: Array) -> Array:
    """The rates, with each 0 made too small to matter. Its derivative stays."""
    return rates + (rates == 0) * _ABSENT * stop_gradient(rates.max())


def solve(
    recipe: Recipe, equations: Equations, places: tuple[Host, Host], given: Array
) -> Balanced:
    """Solve on a device, with implicit derivatives."""
    program: Any = functools.partial(_solve, recipe)
    if len(equations.terms.row) > _LARGE and not is_traced(given):
        # What the analysis freed, and then the compiler, would otherwise add to the peak.
        devices.release_heap()
        program = _solve.lower(recipe, equations, places, given).compile()
        devices.release_heap()
    found: Balanced = program(equations, places, given)
    return found


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    recipe: Recipe, equations: Equations, places: tuple[Host, Host], given: jax.Array
) -> Balanced:
    unit = stop_gradient(1 / given.max())  # of time, so that no threshold depends on the user's
    rates = present(given) * unit
    chain, system = systems(equations, rates, recipe.sizes)
    limits = [jnp.int32(limit) for limit in recipe.limits]
    found = stationary.distribution(
        recipe.methods[0], recipe.shapes[0], chain, places[0], limits[0]
    )
    state = equations.cell // recipe.sizes[1]
    residual = stop_gradient(chain.residual(found.x, jnp.zeros(1)))
    iterations = found.iterations
    scale = stop_gradient(jnp.maximum(found.x, _LEAST))
    slack = _slack(equations, stop_gradient(rates), scale)
    frozen = (stop_gradient(system), places[1], scale[state], slack, limits[1])
    solver = functools.partial(_checked_solve, recipe.methods[1], recipe.shapes[1])
    moments = [found.x[state]]
    for order in range(1, recipe.moments + 1):
        right = order * equations.growth * moments[-1]
        forward, backward = (functools.partial(solver, way, frozen) for way in (False, True))
        x, (count, direct) = jax.lax.custom_linear_solve(
            system.apply, right, forward, backward, has_aux=True
        )
        iterations += count
        residual = jnp.maximum(residual, stop_gradient(system.residual(x, right)))
        moments.append(x)

    def sound() -> Array:
        """Without its absent links, the chain has one closed class, and no age grows for ever."""
        bounded = jnp.all(stop_gradient(moments[1]) < 1e-8 / _ABSENT * found.x.max())
        return bounded & _all_lead_to(
            stop_gradient(found.x).argmax(), equations.chain, given > 0, len(found.x)
        )

    valid = cond((given == 0).any(), sound, lambda: jnp.array(True))
    return _balanced(recipe, equations, found.x, moments[1:], unit, residual, valid)._replace(
        iterations=iterations, direct=direct
    )


def solve_on_host(recipe: Recipe, equations: Equations, given: Host) -> Balanced:
    """Solve a concrete model by elimination in NumPy."""
    unit = 1 / given.max()
    chain, system = systems(equations, given * unit, recipe.sizes)

    def residual(system: System, weights: Values, x: Host, right: Any) -> float:
        inflow = weights @ x + right
        outflow = np.asarray(system.diagonal) * x
        return float(np.max(np.abs(inflow - outflow) / (np.abs(inflow) + np.abs(outflow) + 1e-250)))

    rates = on_host.weights_of(chain)
    weights = on_host.weights_of(system)
    pi = on_host.stationary(rates.T.toarray())
    state = equations.cell // recipe.sizes[1]
    scale = np.maximum(pi, _LEAST)
    slack = np.asarray(_slack(equations, given * unit, scale))
    scaled = on_host.solver((weights * scale[state]).tocsr(), slack)
    moments = [pi[state]]
    residuals = [residual(chain, rates, pi, 0)]
    for order in range(1, recipe.moments + 1):
        right = order * equations.growth * moments[-1]
        moments.append(scale[state] * scaled(right))
        residuals.append(residual(system, weights, moments[-1], right))
    return _balanced(recipe, equations, pi, moments[1:], unit, np.max(residuals), np.True_)


def _balanced(
    recipe: Recipe,
    equations: Equations,
    pi: Array,
    moments: list[Any],
    unit: Any,
    residual: Any,
    valid: Any,
) -> Balanced:
    cells = recipe.sizes[0] * recipe.sizes[1]
    tables = [
        add_at(cells, equations.cell, x).reshape(recipe.sizes) * unit**k
        for k, x in enumerate(moments, 1)
    ]
    powers = xp.stack([table.sum(0) for table in tables])
    converged = (residual <= linear.ACCEPTED) & checks.is_time(powers).all() & valid
    pi, v, powers = (checks.guarded(a, converged) for a in (pi, tables[0], powers))
    return Balanced(
        pi, v, powers, converged, residual, xp.asarray(1 + len(moments))[()], xp.asarray(True)
    )


def _slack(equations: Equations, rates: Array, pi: Array) -> Array:
    """Dividing each unknown by its state's probability makes the rows sum to these resets."""

    def flow(terms: Terms) -> Array:
        return add_at(len(equations.cell), terms.row, rates[terms.link] * pi[terms.column])

    return flow(equations.leaks) - flow(equations.sums)


def _all_lead_to(state: Array, chain: Terms, used: jax.Array, size: int) -> jax.Array:
    open_links = jnp.append(used, False)[chain.link]

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return carry[0].at[chain.column].max(carry[0][chain.row] & open_links), carry[0].sum()

    start = (jnp.arange(size) == state, jnp.zeros((), int))
    return jax.lax.while_loop(lambda carry: carry[0].sum() > carry[1], spread, start)[0].all()


def _checked_solve(
    method: str, shape: Shape, transposed: bool, frozen: Any, _: object, right: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Solve for any right side, forward or backward. A bad residual gives NaN."""

    def iterate(
        system: System,
        _: object,
        scale: jax.Array,
        slack: jax.Array,
        limit: jax.Array,
        right: jax.Array,
    ) -> Solved:
        # A derivative's right side has both signs, and each is iterated alone.
        sweep = linear.sweeper(system, shape, transposed)
        signs = jnp.maximum(jnp.stack([right, -right]), 0)
        both = jax.lax.map(lambda side: linear.fixed_point(sweep, side, limit), signs)
        oriented = system.transposed if transposed else system
        x = oriented.verified(both.x[0] - both.x[1], right, right)
        return Solved(x, both.iterations[0], both.direct[0])

    def eliminate(
        system: System,
        place: jax.Array,
        scale: jax.Array,
        slack: jax.Array,
        _: object,
        right: jax.Array,
    ) -> Any:
        # The scaled matrix holds the chances of the chain run backward.
        scaled = system._replace(weight=system.weight * (scale[system.column] / scale[system.row]))
        if transposed:
            return (
                elimination.solve(scaled, place, shape, slack / scale, right * scale, True) / scale
            )
        return scale * elimination.solve(scaled, place, shape, slack / scale, right / scale, False)

    system: System = frozen[0]
    if method == "ordered":
        solved = Solved(
            linear.sweeper(system, shape, transposed)(right, right), jnp.int32(1), jnp.array(False)
        )
    else:
        solved = linear.first_that_works(method, iterate, eliminate, *frozen, right)
    oriented = system.transposed if transposed else system
    return oriented.verified(solved.x, right, right), (solved.iterations, solved.direct)
