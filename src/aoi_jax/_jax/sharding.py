"""What a custom primitive owes to ``shard_map`` and to sharded arrays."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from aoi_jax._jax.tracing import Array, is_traced, tree_map

T = TypeVar("T")
Flat = Callable[..., list[Array]]


@contextlib.contextmanager
def outside_traces() -> Iterator[None]:
    """Keep a concrete computation concrete, and free of the caller's ``jit`` and mesh."""
    with jax.core.eval_context():
        if jax.sharding.get_abstract_mesh().empty:
            yield
        else:
            with jax.set_mesh(None):
                yield


def vary_like(tree: T, others: Any) -> T:
    """Mark each array as varying along every axis of ``shard_map`` that one of ``others`` does."""
    axes = _varying([jax.typeof(leaf) for leaf in jax.tree.leaves(others)])
    return tree_map(lambda leaf: _vary(leaf, axes), tree) if axes else tree


def vary_alike(arrays: list[Any]) -> list[Any]:
    """Make the arguments of a primitive vary alike. In reverse mode, this sums their gradients."""
    return vary_like(arrays, arrays)


def as_type(value: Array, like: Any) -> Array:
    """``value`` with the dtype, the varying axes and the explicit sharding of a type."""
    value = _vary(jnp.asarray(value, like.dtype), like.manual_axis_type.varying)
    explicit = like.sharding.mesh.explicit_axes
    if explicit and jax.typeof(value).sharding != like.sharding:
        resharded: Array = jax.sharding.reshard(value, like.sharding)
        return resharded
    return cast(Array, value)


def result_type(shape: Any, dtype: Any, inputs: Sequence[Any], leading: tuple[Any, ...]) -> Any:
    """The type of a result that depends on all inputs. ``leading`` shards its batch axes."""
    return jax.core.ShapedArray(
        shape,
        dtype,
        sharding=NamedSharding(_mesh(inputs), PartitionSpec(*leading)),
        manual_axis_type=jax.sharding.ManualAxisType(varying=_varying(inputs)),
    )


def batched_type(like: Any, size: int, split: Any, arguments: Sequence[Array]) -> Any:
    """A type with a batch axis in front, sharded along the explicit mesh axis ``split``."""
    inputs = [like, *map(jax.typeof, arguments)]
    return result_type((size, *like.shape), like.dtype, inputs, (split, *like.sharding.spec))


def in_front(array: Array, axis: int | None, size: int, split: Any) -> Array:
    """An argument of a batching rule, with its batch axis first."""
    if axis is not None:
        return jnp.moveaxis(array, axis, 0)
    own = jax.typeof(array).sharding
    spread = split and NamedSharding(own.mesh, PartitionSpec(split, *own.spec))
    return jnp.broadcast_to(array, (size, *array.shape), out_sharding=spread)


def automatic(inputs: Sequence[Any]) -> contextlib.AbstractContextManager[Any]:
    """A scope in which the compiler, not the types, places the inside of a primitive."""
    mesh = _mesh(inputs)
    if mesh.empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(_as_automatic(mesh))


def lower(function: Flat, context: Any, arguments: Sequence[Any]) -> Any:
    """Lower the inside of a primitive, which sees plain arrays."""
    with automatic(context.avals_in):
        mesh = jax.sharding.get_abstract_mesh()
        anywhere = NamedSharding(mesh, PartitionSpec())
        plain = [
            jax.core.ShapedArray(a.shape, a.dtype, sharding=anywhere) for a in context.avals_in
        ]
        return mlir.lower_fun(function, multiple_results=True)(
            context.replace(avals_in=plain), *arguments
        )


def by_device(function: Flat, arguments: Sequence[Array], mapped: list[int]) -> Flat:
    """A function that loops over a batch, changed so that each device loops over its own rows."""
    mesh = _mesh([jax.typeof(a) for a in arguments])
    free = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    rows = jax.typeof(arguments[mapped[0]])
    named = rows.sharding.spec[0] if rows.sharding.spec else None
    axes = tuple(free) if named is None else named if isinstance(named, tuple) else (named,)
    while axes and rows.shape[0] % math.prod(mesh.shape[name] for name in axes):
        axes = axes[:-1]
    if math.prod(mesh.shape[name] for name in axes) == 1:
        return function
    split = PartitionSpec(axes)
    specs = tuple(split if i in mapped else PartitionSpec() for i in range(len(arguments)))

    def local(*values: Array) -> list[Array]:
        here = jax.sharding.get_abstract_mesh()
        if not is_traced(values) or here.empty or set(axes) & set(here.manual_axes):
            return function(*values)
        mapper = jax.shard_map(
            function, in_specs=specs, out_specs=split, axis_names=set(free), check_vma=False
        )
        return list(mapper(*values))

    return local


def _mesh(types: Sequence[Any]) -> Any:
    meshes = (t.sharding.mesh for t in types if not t.sharding.mesh.empty)
    return next(meshes, jax.sharding.get_abstract_mesh())


def _as_automatic(mesh: AbstractMesh) -> Any:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _varying(types: Sequence[Any]) -> frozenset[Any]:
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def _vary(array: Any, axes: frozenset[Any]) -> Any:
    missing = tuple(axes - _varying([jax.typeof(array)]))
    return jax.lax.pcast(array, missing, to="varying") if missing else array
