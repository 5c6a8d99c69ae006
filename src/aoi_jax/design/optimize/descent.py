"""The search of ``tune``: projected descent on the logarithms of the numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from aoi_jax._jax import float64
from aoi_jax._jax.tracing import Host
from aoi_jax.design.optimize.objectives import Exact, Problem, Simulated, Slope
from aoi_jax.design.optimize.region import Direction, Region
from aoi_jax.engines.runner import Progress

_EXACT_TOLERANCE = 1e-8  # of a gradient, relative to the terms that cancel in it
_NOISY_TOLERANCE = 0.03
_LOST = 0.25  # a relative standard error above which the averaged gradient says little
_LONGEST_STEP = 1.0  # in log(rate)
_FIRST_STEP = 2  # its seed; the figures before and after have the first two


class _Signs(NamedTuple):
    sizes: jax.Array
    last: jax.Array


def signed_steps() -> optax.GradientTransformation:
    """Rprop on the current gradient. That of optax returns the step of the one before."""

    def start(point: jax.Array) -> _Signs:
        return _Signs(jnp.full_like(point, 0.1), jnp.zeros_like(point))

    def update(
        gradient: jax.Array, state: Any, point: jax.Array | None = None
    ) -> tuple[jax.Array, _Signs]:
        agrees = jnp.sign(gradient) * state.last
        sizes = jnp.clip(
            state.sizes * jnp.select([agrees > 0, agrees < 0], [1.2, 0.5], 1), 1e-12, 0.5
        )
        signs = jnp.where(agrees < 0, 0, jnp.sign(gradient))  # after an overshoot, it does not grow
        return -jnp.sign(gradient) * sizes, _Signs(sizes, signs)

    return optax.GradientTransformation(start, update)


def default_optimizer(objective: Exact | Simulated, steps: int) -> optax.GradientTransformation:
    """Both scale each rate's step by its own gradient, because their costs can differ widely."""
    if isinstance(objective, Exact):
        return signed_steps()
    halfway = optax.exponential_decay(0.4, max(1, steps // 2), 0.08, end_value=0.015)
    return optax.adam(halfway, b1=0.3, b2=0.7, eps=1e-30)


def starting_point(rates: Host, feeds: Host, region: Region, objective: Exact | Simulated) -> Host:
    """The given rates within the region; if they overload a queue, equal rates or fewer updates.

    ``feeds`` marks the arrival rates.
    """
    given = region.project(rates)
    middle = np.where(region.high < np.inf, (region.low + region.high) / 2, given)
    even = np.where(feeds, given, given[~feeds].mean() if not feeds.all() else 0)
    for base in (given, even, middle):
        for halvings in range(8):
            candidate = region.project(base / 2.0 ** (halvings * feeds))
            if objective.allows(candidate):
                return candidate
    raise ValueError(f"no starting point within the budget works: {objective.refusal(given)}")


def descend(
    problem: Problem,
    objective: Exact | Simulated,
    region: Region,
    optimizer: optax.GradientTransformation,
    rates: Host,
    steps: int,
    progress: Progress | None,
) -> tuple[Host, Host, list[Direction]]:
    """Projected gradient descent: the rates, the objective and the direction at each step."""
    optimizer = optax.with_extra_args_support(optimizer)
    origin = rates

    @jax.jit
    def propose(state: Any, point: jax.Array, value: object, direction: Direction) -> Any:
        def model(other: jax.Array) -> Any:
            """A line search gets a local quadratic, which costs no run."""
            move = other - point
            return value + direction.gradient @ move + direction.scale @ move**2 / 2

        extras = {"value": value, "grad": direction.gradient, "value_fn": model}
        return optimizer.update(direction.gradient, state, point, **extras)

    with float64.scope():
        state = optimizer.init(jnp.zeros(len(rates)))
    visited = []
    values = []
    directions = []
    for step in range(steps):
        found: Slope = objective.measure(rates, _FIRST_STEP + step)
        direction = region.direction(rates, found.elasticity, found.stderr)
        visited.append(rates)
        values.append(found.value)
        directions.append(direction)
        if progress:
            progress((step + 1) / steps)
        if isinstance(objective, Exact) and not verdict(problem, rates[None], [direction]):
            break
        with float64.scope():
            move, state = propose(
                state, np.log(rates / origin), np.log(abs(found.value)), direction
            )
        move = np.clip(np.nan_to_num(np.asarray(move)), -_LONGEST_STEP, _LONGEST_STEP)
        for halvings in range(10):
            candidate = region.step(rates, move / 2**halvings, direction)
            if objective.allows(candidate, rates):
                rates = candidate
                break
    return np.array(visited), np.array(values), directions


def verdict(problem: Problem, visited: Host, directions: list[Direction]) -> str:
    """Why the last steps do not mark an optimum, or an empty string if they do."""
    gradient, stderr, scale = (np.mean(field, axis=0) for field in zip(*directions, strict=True))
    stderr = stderr / np.sqrt(len(directions))
    lost = np.flatnonzero(stderr > _LOST * scale)
    if lost.size:
        return (
            f"the gradient by {problem.label(int(lost[0]))} is lost in noise. "
            "Raise paths or updates."
        )
    tolerance = _NOISY_TOLERANCE if stderr.any() else _EXACT_TOLERANCE
    drift = np.ptp(np.log(visited), axis=0).max()
    if np.any(np.abs(gradient) > tolerance * scale + 4 * stderr) or drift > 0.5:
        what = "rates" if problem.only_rates else "numbers"
        return f"the {what} were still moving. Raise steps, or start again from the result."
    return ""
