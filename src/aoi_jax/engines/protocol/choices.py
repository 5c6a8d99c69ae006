"""How one path follows a policy's table."""

import jax.numpy as jnp

from aoi_jax._jax.records import look_up, pick
from aoi_jax._jax.tracing import Array, tree_map
from aoi_jax.systems.protocols.decisions import Decisions


def next_choice(table: Decisions, state: Array, ages: Array, lot: Array) -> tuple[Array, Array]:
    """How long until the policy acts if nothing else happens, and the option that it then takes."""
    table = tree_map(jnp.asarray, table)
    cell, shares = table.cell(state, ages)
    row = cell + len(table.chance) * (lot < pick(table.chance, cell))
    waits = table.wait.ravel()
    wait = pick(waits, row)
    # Between the points of the grid, the wait follows its slope along each age.
    neighbours = pick(waits, row + look_up(table.strides, state) * (shares > 0))
    between = wait + (shares * (neighbours - wait)).sum()
    # However near the next point is, the wait must reach it.
    least = (1 - shares.max()) * jnp.minimum(wait, table.grid.step)
    overshoot = 1e-5 * table.grid.step
    wait = jnp.where(wait > 0, jnp.maximum(between, least) + overshoot, 0)
    return wait, pick(table.option.ravel(), row)
