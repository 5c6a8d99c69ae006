"""Float64 computation for callers who have not enabled x64.

``jax.enable_x64()`` is scoped, but the caller's ``jit``, ``vmap`` and ``grad`` replay a traced
program after the scope has closed, and then mix 32-bit and 64-bit types. ``in_float64`` is one
primitive to those transformations, and enters the scope again whenever it is run or lowered.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from aoi_jax._jax import devices, process, sharding
from aoi_jax._jax.tracing import Array, entry_point, is_traced, map_rows, split_tracers, tree_map

T = TypeVar("T")
Flat = Callable[..., list[Array]]

_float64_p = Primitive("aoi_jax_float64")
_float64_p.multiple_results = True


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Float64 and JAX's usual promotion of types, on this thread, whatever the caller has set."""
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        if devices.can_serve(device := devices.default()):
            yield
        else:
            with jax.default_device(devices.stand_in(device)):
                yield


def in_float64(function: Callable[..., T], *args: Any, refusal: str, vectorize: bool = False) -> T:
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
        process.bound_compiled_code()
        with sharding.outside_traces(), scope(), np.errstate(all="ignore"):
            with entry_point():
                result = function(*jax.tree.map(_widen, args))
            return tree_map(lambda leaf: np.asarray(leaf)[()], result)

    callers = {"f": jnp.result_type(float), "i": jnp.result_type(int)}
    structure: list[Any] = []

    def flat(*values: Array) -> list[Array]:
        arguments = jax.tree.map(_widen, rebuild(list(values)))
        if is_traced(values):
            arguments = jax.tree.map(jnp.asarray, arguments)
        with jax.default_matmul_precision("highest"), entry_point(values):
            leaves, tree = jax.tree.flatten(function(*arguments))
        structure[:] = [tree]
        arrays = [(jnp if is_traced(values) else np).asarray(leaf) for leaf in leaves]
        return [array.astype(callers.get(array.dtype.kind, array.dtype)) for array in arrays]

    options = {"refusal": refusal, "vectorize": vectorize, "leading": ()}
    leaves = _float64_p.bind(*sharding.vary_alike(tracers), function=flat, **options)
    return cast(T, structure[0].unflatten(leaves))


def _widen(leaf: Any) -> Array:
    array = leaf if is_traced(leaf) else np.asarray(leaf)
    return array.astype(np.float64) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _run(*args: Array, function: Flat, **_: Any) -> list[jax.Array]:
    with scope(), np.errstate(all="ignore"):
        return [jnp.asarray(leaf) for leaf in function(*args)]


def _shapes(*avals: Any, function: Flat, leading: tuple[Any, ...], **_: Any) -> list[Any]:
    with scope():
        plain = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
        with sharding.automatic(avals):
            shapes = jax.eval_shape(function, *plain)
        return [sharding.result_type(s.shape, s.dtype, avals, leading) for s in shapes]


def _lower(context: Any, *args: Any, function: Flat, **_: Any) -> Any:
    with scope():
        return sharding.lower(function, context, args)


def _batch(
    about: Any, args: Sequence[Array], axes: Sequence[int | None], *, function: Flat, **options: Any
) -> tuple[list[Array], list[int | None]]:
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    if not mapped:
        results = _float64_p.bind(*args, function=function, **options)
        return results, [None] * len(results)

    def batched(*values: Array) -> list[Array]:
        def one(row: dict[int, Array]) -> list[Array]:
            return function(*(row.get(i, value) for i, value in enumerate(values)))

        rows = {i: values[i] for i in mapped}
        with entry_point(values):
            return jax.vmap(one)(rows) if options["vectorize"] else map_rows(one, rows)

    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    whole = batched if options["vectorize"] else sharding.by_device(batched, args, mapped)
    leading = (about.explicit_mesh_axis, *options["leading"])
    results = _float64_p.bind(*args, function=whole, **options | {"leading": leading})
    return results, [0] * len(results)


def _refuse(*_: Any, refusal: str, **__: Any) -> NoReturn:
    raise NotImplementedError(refusal)


_float64_p.def_impl(_run)
_float64_p.def_abstract_eval(_shapes)
mlir.register_lowering(_float64_p, _lower)
batching.fancy_primitive_batchers[_float64_p] = _batch
ad.primitive_jvps[_float64_p] = _refuse
