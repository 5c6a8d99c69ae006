"""Float64 computation for callers who have not enabled x64.

``jax.enable_x64()`` is scoped, but the caller's ``jit``, ``vmap`` and ``grad`` replay a traced
program after the scope has closed, and then mix 32-bit and 64-bit types. A sealed call is a single
primitive to those transformations, and enters the scope again whenever it is run or lowered.
"""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from aoi_jax._jax.tracing import Array, is_traced, map_rows, namespace, split_tracers

T = TypeVar("T")
Flat = Callable[..., list[Array]]

_sealed_p = Primitive("aoi_jax_float64")
_sealed_p.multiple_results = True


def sealed(function: Callable[..., T], *args: Any, refusal: str, vectorize: bool = False) -> T:
    """Call ``function(*args)`` in float64.

    Concrete arguments give NumPy float64 results. Traced ones give the caller's float type.

    Args:
        function: Maps pytrees to a pytree, and closes over no tracer.
        args: Pytrees, whose float leaves arrive as float64.
        refusal: The error message for an attempt to differentiate the call.
        vectorize: Whether ``vmap`` vectorises the call. Otherwise it runs row by row.
    """
    tracers, rebuild = split_tracers(args)
    if not tracers:
        # eval_context keeps a concrete call concrete inside the caller's jit.
        with jax.core.eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
            result = function(*jax.tree.map(_widen, args))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], result)

    callers = {"f": jnp.result_type(float), "i": jnp.result_type(int)}
    structure: list[Any] = []

    def flat(*values: Array) -> list[Array]:
        arguments = jax.tree.map(_widen, rebuild(list(values)))
        if is_traced(values):
            arguments = jax.tree.map(jnp.asarray, arguments)
        leaves, tree = jax.tree.flatten(function(*arguments))
        structure[:] = [tree]
        arrays = [namespace(values).asarray(leaf) for leaf in leaves]
        return [array.astype(callers.get(array.dtype.kind, array.dtype)) for array in arrays]

    leaves = _sealed_p.bind(*tracers, function=flat, refusal=refusal, vectorize=vectorize)
    return structure[0].unflatten(leaves)


def _widen(leaf: Any) -> Array:
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    return array.astype(np.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array


@_sealed_p.def_impl
def _run(*args: Array, function: Flat, **_: Any) -> list[Array]:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return [jnp.asarray(leaf) for leaf in function(*args)]


@_sealed_p.def_abstract_eval
def _shapes(*avals: Any, function: Flat, **_: Any) -> list[Any]:
    with jax.enable_x64(True):
        shapes = jax.eval_shape(function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals))
        return [jax.core.ShapedArray(shape.shape, shape.dtype) for shape in shapes]


def _lower(context: Any, *args: Any, function: Flat, **_: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(function, multiple_results=True)(context, *args)


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, function: Flat, **options: Any
) -> tuple[list[Array], list[int]]:
    mapped = [i for i, axis in enumerate(axes) if axis is not None]

    def batched(*values: Array) -> list[Array]:
        def one(row: dict[int, Array]) -> list[Array]:
            return function(*(row.get(i, value) for i, value in enumerate(values)))

        rows = {i: namespace(values).moveaxis(values[i], axes[i], 0) for i in mapped}
        return jax.vmap(one)(rows) if options["vectorize"] else map_rows(one, rows)

    results = _sealed_p.bind(*args, function=batched, **options)
    return results, [0] * len(results)


def _refuse(*_: Any, refusal: str, **__: Any) -> NoReturn:
    raise NotImplementedError(refusal)


mlir.register_lowering(_sealed_p, _lower)
batching.primitive_batchers[_sealed_p] = _batch
ad.primitive_jvps[_sealed_p] = _refuse
