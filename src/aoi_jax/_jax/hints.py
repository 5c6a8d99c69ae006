"""Hints to XLA's compiler for a CPU, which XLA does not document.

They change the speed, and never a result. ``AOI_JAX_HINTS=0`` leaves all of them out.
"""

import contextvars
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
OLDER_XLA = ENABLED and jax.__version_info__ < (0, 10, 3)  # a later one heeds fewer hints
_SMALL = 2**18  # bytes: half of what XLA splits among threads
_inside = contextvars.ContextVar("inside_one_function", default=False)


def as_one_function(function: Callable[..., T], *carried: object) -> T:
    """Call a function so that XLA compiles all of it, loops included, into one piece of code.

    Its runtime would else dispatch each small operation of a loop as a task of its own, which
    takes 4 to 30 times as long. Such a function cannot start threads or call XLA's libraries. So
    it must not scatter or reduce a long axis, and any array that it makes must pass ``is_small``,
    unless our own options are in force.

    Its arguments are changed in place, and a loop of the function must carry them to its result.
    A later XLA would take such a function apart, so there only the functions inside it are made.
    """
    if not (OLDER_XLA if carried else ENABLED) or _inside.get():
        return function(*carried)
    token = _inside.set(True)
    try:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*carried)
    finally:
        _inside.reset(token)

    # XLA aborts on a parameter that its own simplifying leaves unused, so each constant is read
    # once, and an empty array is none. The barriers keep it from folding a constant into the call,
    # and from dropping that read.
    @jax.jit
    def one_function(given: list[Array], carried: list[Array]) -> tuple[list[Array], Any]:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            read = sum(map(_first_number, given), np.float32(0))
            supply = iter(given)
            whole = [next(supply) if a.size else np.zeros(a.shape, a.dtype) for a in program.consts]
            return jax.core.eval_jaxpr(program.jaxpr, whole, *carried), read

    constants = [array for array in program.consts if array.size]
    arguments = jax.lax.optimization_barrier((constants, jax.tree.leaves(carried)))
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        found = one_function(*arguments)
    return cast(
        T, jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(found)[0])
    )


def _first_number(array: Array) -> Any:
    first = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return jax.lax.convert_element_type(jax.lax.reshape(first, ()), np.float32)


def is_small(tree: object, copies: float = 1) -> bool:
    """Whether so many copies of these arrays may be made inside one function."""
    return copies * size(tree) <= _SMALL


def size(tree: object) -> int:
    """The bytes of some arrays, or of their types."""
    return int(sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree)))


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
