"""Code that runs the same way on concrete values, in NumPy, and under a JAX trace."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

Host: TypeAlias = NDArray[Any]
"""A concrete array."""
Array: TypeAlias = jax.Array | Host
"""A NumPy array for concrete input, and a JAX array under ``jit``, ``vmap`` or ``grad``."""

T = TypeVar("T")
_tracing = contextvars.ContextVar("tracing", default=False)

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Options of ``array.at[...]`` that skip its checks, for inner loops."""


class _Namespace:
    """The functions that NumPy and ``jax.numpy`` share."""

    def __getattr__(self, name: str) -> Callable[..., Array]:
        concrete = getattr(np, name)
        traced = getattr(jnp, name)

        def function(*arguments: object, **options: object) -> Array:
            chosen = traced if is_traced(arguments, options) else concrete
            result: Array = chosen(*arguments, **options)
            return result

        setattr(self, name, function)
        return function


xp = _Namespace()
"""``xp.where`` and the like: the one place that decides between NumPy and JAX.

Concrete arguments go to NumPy, which compiles nothing, and tracers go to ``jax.numpy``. So the code
that plans and summarises a run is written once, and never asks which of the two it has.
"""


def flatten(tree: object) -> tuple[list[Any], Any]:
    """``jax.tree.flatten``, with a structure whose methods a type checker accepts."""
    return jax.tree.flatten(tree)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_single(value: Array | float, ndim: int = 0) -> bool:
    """Whether a part of a result is concrete, and has no axis from ``vmap`` beyond its own."""
    return not is_traced(value) and np.ndim(value) == ndim


def plain(number: Array) -> Array | float:
    """One number as a Python float, unless it is traced."""
    return number if is_traced(number) else float(number)


def peek(value: Array | float, otherwise: float) -> float:
    """A number as a float. A plain ``grad`` still knows it; under ``jit`` it is ``otherwise``."""
    seen = jax.lax.stop_gradient(value) if is_traced(value) else value
    return otherwise if is_traced(seen) else float(seen)


def joined(first: Array, second: Array) -> Array:
    """Two vectors end to end. Unlike ``concatenate``, it joins a sharded batch to a constant."""
    return xp.pad(first, (0, len(second))) + xp.pad(second, (len(first), 0))


def product(left: Array, right: Array) -> Array:
    """``left @ right`` in full precision. By default, recent GPUs round float32 to TF32."""
    if is_traced(left, right):
        return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
    return cast(Array, np.matmul(left, right))


def divide(top: Array | float, bottom: Array, otherwise: float = 0.0) -> Array:
    """``top / bottom``, or ``otherwise`` where ``bottom`` is zero. No branch holds a NaN."""
    return xp.where(bottom == 0, otherwise, top / xp.where(bottom == 0, 1, bottom))


def running(operation: str, values: Array) -> Array:
    """The running ``"maximum"`` or ``"minimum"`` along the last axis."""
    if is_traced(values):
        scan = jax.lax.cummax if operation == "maximum" else jax.lax.cummin
        return scan(jnp.asarray(values), values.ndim - 1)
    return np.asarray(getattr(np, operation).accumulate(values, axis=-1))


def running_sums(values: Array) -> Array:
    """Along the second axis. NumPy's own walk down each column, ten times as slowly as by rows."""
    if is_traced(values):
        return jnp.cumsum(values, 1)
    sums = np.array(values)
    for index in range(1, sums.shape[1]):
        sums[:, index] += sums[:, index - 1]
    return sums


def add_at(size: int, index: Array, values: Array) -> Array:
    """Sums of ``values`` by ``index``, along the first axis."""
    if is_traced(index, values):
        return jnp.zeros((size, *values.shape[1:])).at[index].add(values)
    sums = np.zeros((size, *values.shape[1:]))
    np.add.at(sums, index, values)
    return sums


def sparse_product(matrix: Any, values: Array) -> Array:
    """A SciPy sparse matrix times the first axis of ``values``."""
    flat = values.reshape(len(values), -1)
    if is_traced(values):
        terms = matrix.tocoo()
        found = add_at(matrix.shape[0], terms.row, terms.data[:, None] * flat[terms.col])
    else:
        found = matrix @ flat
    return found.reshape(-1, *values.shape[1:])


def row(tree: T, index: Array | int) -> T:
    """Entry ``index`` along the first axis of every leaf, without a test for negative indices."""

    def one(array: jax.Array) -> jax.Array:
        if isinstance(index, int):
            return jax.lax.index_in_dim(array, index, 0, False)
        return cast(
            jax.Array,
            jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False),
        )

    return tree_map(one, tree)


def set_row(tree: T, index: Array | int, value: T) -> T:
    """The counterpart of ``row``. It also takes a run of rows."""

    def one(array: jax.Array, new: jax.Array) -> jax.Array:
        return cast(
            jax.Array,
            jax.lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False),
        )

    return tree_map(one, tree, value)


def add_to_row(array: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    """``array.at[index].add(value)``, in one pass and in place. For a constant, XLA may copy."""
    old = jax.lax.dynamic_slice_in_dim(array, index, 1, allow_negative_indices=False)
    return set_row(array, index, old + value[None])


def inverse(matrices: Array) -> Array:
    """The inverses of small matrices."""
    return jnp.linalg.inv(matrices) if is_traced(matrices) else np.linalg.inv(matrices)


def tree_map(function: Callable[..., Any], tree: T, *others: Any) -> T:
    """``jax.tree.map``, for a function that keeps the type of the tree."""
    return cast(T, jax.tree.map(function, tree, *others))


def loop(
    first: Array | np.integer | int, stop: Array | int, body: Callable[[jax.Array, T], T], state: T
) -> T:
    """``lax.fori_loop``, with the type of its state."""
    return cast(T, jax.lax.fori_loop(first, stop, body, state))


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """A Python loop while the state is concrete, and ``lax.while_loop`` inside a traced call."""
    if _tracing.get():
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def repeat(body: Callable[[T | None], T], condition: Callable[[T], Any]) -> T:
    """``body(None)``, and then ``body`` of its last result while ``condition`` holds of that.

    Under a trace the body is compiled once, and its first round gets zeros in place of None.
    """
    if not _tracing.get():
        return while_loop(condition, body, body(None))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(body, None))
    state: tuple[Any, T] = jax.lax.while_loop(
        lambda state: state[0] | condition(state[1]),
        lambda state: (False, body(state[1])),
        (True, zeros),
    )
    return state[1]


@contextlib.contextmanager
def entry_point(*arguments: object) -> Iterator[None]:
    """Decide for a whole call, by its arguments, whether its loops run in Python or are traced."""
    token = _tracing.set(is_traced(arguments))
    try:
        yield
    finally:
        _tracing.reset(token)


def cond(predicate: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond`` for a traced predicate, and a Python branch for a concrete one."""
    if is_traced(predicate):
        return cast(T, jax.lax.cond(predicate, if_true, if_false))
    return if_true() if predicate else if_false()


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """``lax.map`` under a trace, and a Python loop otherwise."""
    if _tracing.get() or is_traced(rows):
        return cast(T, jax.lax.map(function, rows))
    leaves, tree = flatten(rows)
    results = [function(tree.unflatten(row)) for row in zip(*map(np.asarray, leaves), strict=True)]
    return tree_map(lambda *parts: np.stack(parts), *results)


def split_tracers(tree: T) -> tuple[list[Any], Callable[[list[Any]], T]]:
    """Return the tracers of a pytree, and a function that puts other values in their places."""
    leaves, structure = flatten(tree)
    fixed = {i: leaf for i, leaf in enumerate(leaves) if not is_traced(leaf)}
    count = len(leaves)

    def rebuild(values: list[Any]) -> T:
        supply = iter(values)
        whole = [fixed[i] if i in fixed else next(supply) for i in range(count)]
        return cast(T, structure.unflatten(whole))

    return [leaf for leaf in leaves if is_traced(leaf)], rebuild


def where_rows(chosen: Array, one: T, other: T) -> T:
    """The ``chosen`` rows of one tree, and the rest of another."""
    return tree_map(
        lambda a, b: xp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other
    )
