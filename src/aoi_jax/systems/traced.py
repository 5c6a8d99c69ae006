"""Numbers other than rates that are given as tracers.

A system's pytree leaves are its rates. Its other numbers decide its structure, such as whether a
link loses anything, so they are static. Where one is a tracer, the structure keeps a concrete
stand-in, and the tracer becomes a further leaf.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from aoi_jax._jax.tracing import Array, is_traced, peek
from aoi_jax.systems.distributions.base import Distribution, parameter, standard, with_parameter

Traced: TypeAlias = dict[tuple[str, int], Array]
"""Tracers by their array, which is ``loss``, ``chances``, ``shapes`` or ``levels``, and index."""

_INSIDE = 1e-3  # keeps a stand-in off 0 and 1, where a structure would leave out an outcome


def stand_in_chance(traced: Traced, place: tuple[str, int], value: Array | float) -> float:
    """A concrete chance. A tracer goes into ``traced``."""
    if not is_traced(value):
        return float(value)
    traced[place] = jnp.asarray(value)
    return float(np.clip(peek(value, 0.25), _INSIDE, 1 - _INSIDE))


def stand_in_shape(traced: Traced, clock: int, shape: Distribution) -> Distribution:
    """A concrete distribution. A traced parameter goes into ``traced``."""
    value = parameter(shape)
    own = standard(shape)
    if own is None or value is None or not is_traced(value):
        return shape
    traced["shapes", clock] = jnp.asarray(value)
    return with_parameter(shape, peek(value, own.typical))


def restored(traced: Traced, array: str, stand_ins: Array) -> Array:
    """An array with its tracers back in place of their stand-ins."""
    places = {index: value for (name, index), value in traced.items() if name == array}
    if not places:
        return stand_ins
    return jnp.asarray(stand_ins).at[np.array(list(places))].set(jnp.stack(list(places.values())))


def restored_shape(traced: Traced, clock: int, shape: Distribution) -> Distribution:
    """The counterpart of ``stand_in_shape``."""
    return with_parameter(shape, traced["shapes", clock]) if ("shapes", clock) in traced else shape
