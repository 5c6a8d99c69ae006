"""Derivative rules with separate forward and reverse halves.

``jax.custom_jvp`` alone would compute the derivative of every output, and ``jax.custom_vjp`` has
no forward mode. Here the reverse half is told which outputs matter, so the gradient of the mean
age never pays for the estimator of another metric.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from aoi_jax._jax import sharding
from aoi_jax._jax.float64 import in_float64
from aoi_jax._jax.tracing import Array, flatten, is_traced, split_tracers, tree_map

T = TypeVar("T")
Half = Callable[[list[Array], list[Array | None]], list[Array]]

_HAS_A_RULE = "unreachable: has a rule"

# Operands: `fixed` arrays that say where the map is taken, then those that it is linear in.
_linear_p = Primitive("aoi_jax_linear")
_linear_p.multiple_results = True


def with_derivative(
    function: Callable[[Any], T],
    forward: Callable[[Any, Any], T],
    reverse: Callable[[Any, T], Any],
    argument: Any,
) -> T:
    """Call ``function(argument)`` with the given derivative.

    ``forward(argument, tangent)`` returns the tangent of the result, and
    ``reverse(argument, cotangent)`` the cotangent of the argument. Both get ``None`` for a leaf
    that is known to be zero, and return an array for every float leaf.
    """
    tracers, rebuild = split_tracers(argument)
    if not tracers:
        return function(argument)
    leaves, argument_tree = flatten(argument)
    places = [i for i, leaf in enumerate(leaves) if is_traced(leaf)]

    @jax.custom_jvp
    def call(values: list[Array]) -> T:
        return sharding.vary_like(tree_map(jnp.asarray, function(rebuild(values))), values)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[T, T]:
        result = call(primals[0])
        outputs, result_tree = flatten(result)
        floats = [i for i, leaf in enumerate(outputs) if _is_float(leaf)]
        moving = {
            place: tangent
            for place, tangent in zip(places, tangents[0], strict=True)
            if not isinstance(tangent, SymbolicZero) and _is_float(tangent)
        }
        inputs = list(moving)

        def push(values: list[Array], given: list[Array | None]) -> list[Array]:
            tangent = _scatter(argument_tree, inputs, given)
            pushed = result_tree.flatten_up_to(forward(rebuild(values), tangent))
            return [pushed[i] for i in floats]

        def pull(values: list[Array], given: list[Array | None]) -> list[Array]:
            cotangent = _scatter(result_tree, floats, given)
            pulled = argument_tree.flatten_up_to(reverse(rebuild(values), cotangent))
            return [pulled[i] for i in inputs]

        slopes = [zero_from_primal(leaf, symbolic_zeros=True) for leaf in outputs]
        if moving:
            shapes = tuple(jax.typeof(outputs[i]) for i in floats)
            mapped = _linear_p.bind(
                *primals[0],
                *moving.values(),
                fixed=len(places),
                push=push,
                pull=pull,
                shapes=shapes,
            )
            for i, slope in zip(floats, mapped, strict=True):
                slopes[i] = slope
        return result, result_tree.unflatten(slopes)

    call.defjvp(rule, symbolic_zeros=True)
    return call(sharding.vary_alike(tracers))


class OnHost(NamedTuple):
    """A function and its reverse derivative for concrete arguments, with nothing to compile."""

    value: Callable[..., Any]  # None where it does not serve
    pull: Callable[[Any, Any], Any]  # of the arguments and a cotangent; likewise


def differentiable(function: Callable[..., T], *args: Any, on_host: OnHost | None = None) -> T:
    """Call a JAX function in float64, keeping its derivatives of every order, and ``vmap``."""

    def quickly(name: str, *arguments: Any) -> Any:
        if on_host is None or is_traced(arguments):
            return None
        return in_float64(getattr(on_host, name), *arguments, refusal=_HAS_A_RULE)

    def value(arguments: Any) -> T:
        found = quickly("value", *arguments)
        return cast(
            T, found or in_float64(function, *arguments, refusal=_HAS_A_RULE, vectorize=True)
        )

    def push(arguments: Any, tangent: Any) -> T:
        return cast(T, _floats_only(jax.jvp(function, arguments, _fill(arguments, tangent))[1]))

    def pull(arguments: Any, cotangent: T) -> Any:
        result, pullback = jax.vjp(function, *arguments)
        return _floats_only(pullback(_fill(result, cotangent)))

    return with_derivative(
        value,
        lambda arguments, tangent: differentiable(push, arguments, tangent),
        lambda *given: quickly("pull", *given) or differentiable(pull, *given),
        args,
    )


def without_derivative(value: T, refusal: str) -> T:
    """Return ``value``, and raise if its derivative is ever evaluated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(refusal)

    return cast(T, with_derivative(lambda same: same, refuse, refuse, value))


def require_constant(value: Any, refusal: str) -> None:
    """Raise as soon as ``value`` is differentiated.

    This serves a value that only meets comparisons, after which nothing evaluates its derivative.
    """

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(refusal)

    same = jax.custom_jvp(lambda value: value)
    same.defjvp(refuse)
    same(value)


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def _scatter(tree: Any, places: list[int], values: list[Array | None]) -> Any:
    given = dict(zip(places, values, strict=True))
    return tree.unflatten([given.get(i) for i in range(tree.num_leaves)])


def _fill(like: T, sparse: Any) -> T:
    return tree_map(lambda a, b: zero_from_primal(a) if b is None else b, like, sparse)


def _floats_only(tree: T) -> T:
    return tree_map(lambda leaf: leaf if _is_float(leaf) else None, tree)


def _apply(*args: Array, fixed: int, push: Half, shapes: Any, **_: Any) -> list[Array]:
    results = push(list(args[:fixed]), list(args[fixed:]))
    return [sharding.as_type(r, like) for r, like in zip(results, shapes, strict=True)]


def _shapes(*_: Any, shapes: Any, **__: Any) -> list[Any]:
    return list(shapes)


def _transpose(cotangents: list[Any], *args: Any, fixed: int, pull: Half, **_: Any) -> list[Any]:
    given = [None if isinstance(c, ad.Zero) else c for c in cotangents]
    if all(c is None for c in given):
        return [None] * len(args)
    pulled = pull(list(args[:fixed]), given)
    return [None] * fixed + [
        sharding.as_type(c, arg.aval) if ad.is_undefined_primal(arg) else None
        for c, arg in zip(pulled, args[fixed:], strict=True)
    ]


def _batch(
    about: Any, args: Sequence[Array], axes: Sequence[Any], **params: Any
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _linear_p.bind(*args, **params), [None] * len(params["shapes"])
    fixed, push, pull, shapes = (params[name] for name in ("fixed", "push", "pull", "shapes"))
    size = about.size
    split = about.explicit_mesh_axis
    linear = [
        sharding.in_front(arg, axis, size, split)
        for arg, axis in zip(args[fixed:], axes[fixed:], strict=True)
    ]
    in_axes = (list(axes[:fixed]), 0)
    results = _linear_p.bind(
        *args[:fixed],
        *linear,
        fixed=fixed,
        push=jax.vmap(push, in_axes),
        pull=jax.vmap(pull, in_axes),
        shapes=tuple(sharding.batched_type(like, size, split, args) for like in shapes),
    )
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    dense = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *args: _apply(*args, **params), list(primals), dense)


_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(_shapes)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
batching.fancy_primitive_batchers[_linear_p] = _batch
ad.primitive_transposes[_linear_p] = _transpose
ad.primitive_jvps[_linear_p] = _jvp
