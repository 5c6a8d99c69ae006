"""Slotted scheduling beside a numba loop."""

import functools

import jax.numpy as jnp
import numpy as np

import measure
from aoi_jax import slotted
from baselines import numba_slots

CASES = ((10, 4096, 10_000), (100, 1024, 10_000), (1000, 128, 20_000))  # sources, paths and slots


def scheduling(quick):
    for sources, paths, slots in [(10, 64, 500)] if quick else CASES:
        channel = slotted.Channel(np.linspace(0.3, 0.9, sources))
        gains = jnp.asarray(channel.success, jnp.float32)
        run = functools.partial(slotted.simulate, channel, paths=paths, slots=slots)
        own = functools.partial(run, lambda ages, key, g=gains: jnp.argmax(g * ages * (ages + 2)))
        named = functools.partial(run, "max-weight")
        found = named()
        loop = functools.partial(numba_slots.costs, channel, 0, paths, slots, int(found.warmup))
        measure.require_agreement("the slotted loop", found.cost, loop())
        ours, users, theirs = measure.side_by_side([named, own, loop], 1 if quick else 3)
        speed = f"{paths * slots / ours / 1e6:.3g} M slots/s, {theirs / ours:.2f}x the numba loop"
        yield f"max-weight, {sources} sources", f"{speed}; as a function {theirs / users:.2f}x"


def slots_memory():
    call = "slotted.simulate(slotted.Channel(np.full(10, 0.5)), 'max-weight', paths={}, slots={})"
    yield "slots, with 10x the paths, 10x the slots", measure.growth(call, 1024, 10_000)
