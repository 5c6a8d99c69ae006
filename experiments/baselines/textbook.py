"""The textbook JAX simulator: ``vmap`` over paths of a scan over events, with a mask a step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np


@functools.partial(jax.jit, static_argnums=(2, 3))
def mean_ages(rates, keys, skipped, measured):
    """The mean age at each node on each path, from the rates of the source and the nodes."""
    place = jnp.arange(len(rates) - 1)

    def event(state, key):
        held, busy, ages = state
        clocks = jax.random.exponential(key, rates.shape) / rates
        clocks = jnp.where(jnp.append(True, busy), clocks, jnp.inf)
        wait, winner = clocks.min(), clocks.argmin()
        area = wait * (ages + wait / 2)
        leaves, enters = place == winner - 1, place == winner
        held = held + wait
        update = jnp.where(leaves, held, 0).sum()
        ages = jnp.where(leaves, update, ages + wait)
        return (jnp.where(enters, update, held), enters | (busy & ~leaves), ages), area, wait

    def path(key):
        def step(index, carry):
            state, area, wait = event(carry[0], jax.random.fold_in(key, index))
            counts = index >= skipped
            return state, carry[1] + counts * area, carry[2] + counts * wait

        zeros = jnp.zeros(len(place))
        start = ((zeros, zeros > 0, zeros), zeros, 0.0)
        _, area, time = jax.lax.fori_loop(0, skipped + measured, step, start)
        return area, time

    area, time = jax.vmap(path)(keys)
    pooled = area.sum(0) / time.sum()
    return pooled + (area - pooled * time[:, None]) / time.mean()


def simulate(arrival_rate, service_rates, seed, paths, updates, warmup, events_per_update):
    """The mean age on each path: (paths, nodes)."""
    rates = jnp.asarray(np.append(arrival_rate, service_rates))
    keys = jax.random.split(jax.random.key(seed), paths)
    events = (int(events_per_update * count) for count in (warmup * arrival_rate, updates))
    return {"age": np.asarray(mean_ages(rates, keys, *events), float)}
