"""``transient``: the paper's differential equation, with pi evolving too."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from aoi_jax import checks
from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.tracing import Array, is_traced
from aoi_jax.arguments import Values
from aoi_jax.shs import protocols
from aoi_jax.shs.balance import systems
from aoi_jax.shs.equations import Equations, all_equations
from aoi_jax.shs.linear import System
from aoi_jax.shs.model import Model, checked
from aoi_jax.systems.protocols.protocol import Protocol

_DENSE = 400  # unknowns; up to here a matrix exponential, whose cost ignores the time
_MAX_JUMPS = 1e9  # the fastest rate times the last time; rounding grows with it
_MAX_WORK = 1e10  # the same times the terms, for larger models
_JUMPS_A_STEP = 32
_NO_DERIVATIVE = "shs.transient has no derivative. Take differences of it, or use shs.solve."


def transient(
    model: Model | Protocol, times: Values, *, pi: Values | None = None, x: Values | None = None
) -> Array:
    """E[x(t)], of shape (times, variables).

    Args:
        model: The model, or a protocol that is an SHS. It need not be ergodic or stable.
        times: Times from 0 on, in any order.
        pi: The distribution of the state at time 0. By default the chain starts in state 0.
        x: The ages at time 0: (variables,), or (states, variables) for their means given each
            state. By default all are 0.

    Raises:
        ValueError: For a start that does not fit the model, or times that span too many jumps.

    >>> transient(Model([[1]], [(0, 0, 1.0, [None])]), [0, 100]).round(6).ravel()
    array([0., 1.])
    """
    if isinstance(model, Protocol) and pi is None:
        protocols.require_one_start(model)
    model = checked(model)
    times = checks.times("times", times)
    shape = model._table.growth.shape
    pi = np.arange(shape[0]) == 0 if pi is None else checks.times("pi", pi)
    if pi.shape != shape[:1] or not (is_traced(pi) or abs(pi.sum() - 1) < 1e-6):
        raise ValueError(f"pi must be {shape[0]} probabilities, one for each state, that sum to 1.")
    x = checks.as_floats("x", np.zeros(shape[1]) if x is None else x)
    if x.shape not in (shape, shape[1:]):
        raise ValueError(f"x has shape {x.shape}, but must have shape {shape[1:]} or {shape}.")
    checks.require("x", x, checks.is_time, "finite and at least 0")
    equations = all_equations(model._table)
    run = functools.partial(_evolve, shape, equations)
    means = in_float64(run, model.rates, times, pi, x, refusal=_NO_DERIVATIVE)
    if not is_traced(means) and not np.isfinite(means).all():
        raise ValueError(
            f"times up to {times.max():g} span too many transitions of this model, or an age "
            "overflows. Use shorter times; shs.solve gives the limit."
        )
    return cast(Array, means)


@functools.partial(jax.jit, static_argnums=0)
def _evolve(
    shape: tuple[int, int], equations: Equations, rates: Array, times: Array, pi: Array, x: Array
) -> Array:
    states = shape[0]
    cells = equations.cell
    valid = checks.is_time(rates).all() & (jnp.abs(pi.sum() - 1) < 1e-6)
    valid &= checks.is_time(times).all() & checks.is_time(pi).all() & checks.is_time(x).all()
    chain, ages = systems(equations, rates, shape)
    fastest = jnp.maximum(ages.diagonal.max(), rates.max()) + 1e-300
    # One system for pi and then v, in units of 1 / fastest.
    joint = System(
        jnp.concatenate([chain.diagonal, ages.diagonal]) / fastest,
        jnp.concatenate([chain.row, ages.row + states, cells + states]),
        jnp.concatenate([chain.column, ages.column + states, cells // shape[1]]),
        jnp.concatenate([chain.weight / fastest, ages.weight / fastest, equations.growth]),
    )
    pi = pi / pi.sum()
    start = jnp.concatenate([pi, (pi[:, None] * jnp.broadcast_to(x, shape) * fastest).ravel()])
    dense = len(start) <= _DENSE
    valid &= times.max() * fastest <= (_MAX_JUMPS if dense else _MAX_WORK / len(joint.row))
    order = jnp.argsort(times)
    spans = jnp.diff(jnp.where(valid, times[order] * fastest, 0), prepend=0)

    def advance(z: jax.Array, span: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = _exponential(joint, z, span) if dense else _uniformised(joint, z, span)
        return z, z[states:].reshape(shape).sum(0) / fastest

    return checks.guarded(jax.lax.scan(advance, start, spans)[1][jnp.argsort(order)], valid)


def _exponential(system: System, z: jax.Array, span: jax.Array) -> jax.Array:
    generator = system.dense() - jnp.diag(system.diagonal)
    return cast(jax.Array, jax.scipy.linalg.expm(generator * span, max_squarings=64) @ z)


def _uniformised(system: System, z: jax.Array, span: jax.Array) -> jax.Array:
    """The exponential as a Poisson mixture of jumps, whose terms are all positive."""
    steps = jnp.ceil(span / _JUMPS_A_STEP)
    mean = span / steps

    def jump(count: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        term = (carry[0] * (1 - system.diagonal) + system.inflow(carry[0])) * mean / count
        return term, carry[1] + term

    def step(_: jax.Array, z: jax.Array) -> jax.Array:
        jumps = (mean + 10 * jnp.sqrt(mean) + 12).astype(int)
        return cast(jax.Array, jax.lax.fori_loop(1, jumps, jump, (z, z))[1] * jnp.exp(-mean))

    return cast(jax.Array, jax.lax.fori_loop(0, steps.astype(int), step, z))
