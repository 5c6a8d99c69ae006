"""Hints to XLA's compiler for a CPU, which XLA does not document.

They change the speed, and never a result. ``AOI_JAX_HINTS=0`` leaves all of them out.
"""

import contextvars
import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from aoi_jax._jax.tracing import Array

T = TypeVar("T")

ENABLED = os.environ.get("AOI_JAX_HINTS", "1").strip() != "0"
_SMALL = 2**18  # bytes: half of what XLA splits among threads
_inside = contextvars.ContextVar("inside_one_function", default=False)


def as_one_function(function: Callable[[], T]) -> T:
    """Call a function so that XLA compiles all of it, loops included, into one piece of code.

    Its runtime would else dispatch each small operation of a loop as a task of its own, which
    takes 4 to 30 times as long. Such a function cannot start threads or call XLA's libraries. So
    any array that it makes must pass ``is_small``, and it must not scatter or reduce a long axis.
    """
    if not ENABLED or _inside.get():
        return function()
    token = _inside.set(True)
    try:
        program, shapes = jax.make_jaxpr(function, return_shape=True)()
    finally:
        _inside.reset(token)

    # XLA aborts on a parameter that its own simplifying leaves unused, so each is read once, and
    # an empty array is none. The barriers keep it from folding a constant into the call, and from
    # dropping that read.
    @jax.jit
    def one_function(given: list[Array]) -> tuple[list[Array], Array]:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            read = functools.reduce(jax.lax.add, map(_first_number, given), np.float32(0))
            supply = iter(given)
            whole = [next(supply) if a.size else np.zeros(a.shape, a.dtype) for a in program.consts]
            return jax.core.eval_jaxpr(program.jaxpr, whole), read

    given = jax.lax.optimization_barrier([array for array in program.consts if array.size])
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        found = one_function(given)
    return cast(
        T, jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(found)[0])
    )


def _first_number(array: Array) -> Any:
    first = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return jax.lax.convert_element_type(jax.lax.reshape(first, ()), np.float32)


def is_small(tree: object, copies: float = 1) -> bool:
    """Whether so many copies of these arrays may be made inside one function."""
    leaves = jax.tree.leaves(tree)
    return copies * sum(math.prod(a.shape) * a.dtype.itemsize for a in leaves) <= _SMALL


def apart(function: Callable[..., Array], *arguments: Array) -> Array:
    """Call a function so that XLA cannot fuse it with what follows."""
    if not ENABLED:
        return function(*arguments)

    @jax.jit
    def unfused(*arguments: Array) -> Array:
        with set_xla_metadata(inlineable=None):
            return function(*arguments)

    with set_xla_metadata(inlineable="false"):
        return cast(Array, unfused(*arguments))
