"""Code that runs the same way on concrete values, in NumPy, and under a JAX trace."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array for concrete input, and a JAX tracer under ``jit``, ``vmap`` or ``grad``."""

T = TypeVar("T")

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Options of ``array.at[...]`` that skip its checks, for inner loops."""


def flatten(tree: object) -> tuple[list[Array], Any]:
    """``jax.tree.flatten``, with a structure whose methods a type checker accepts."""
    return jax.tree.flatten(tree)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> Any:
    """``jax.numpy`` under a trace; otherwise NumPy, which needs no compilation."""
    return jnp if is_traced(*trees) else np


def while_loop(
    condition: Callable[[T], Array], body: Callable[[T], T], state: T, *, traced: bool
) -> T:
    """``lax.while_loop`` if the body meets tracers, and a Python loop otherwise."""
    if traced:
        return jax.lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def cond(predicate: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond`` for a traced predicate, and a Python branch for a concrete one."""
    if is_traced(predicate):
        return jax.lax.cond(predicate, if_true, if_false)
    return if_true() if predicate else if_false()


def map_rows(function: Callable[[Any], T], rows: Any, *, traced: bool = False) -> T:
    """``lax.map`` under a trace, and a Python loop otherwise.

    ``traced`` says that ``function`` closes over a tracer.
    """
    if traced or is_traced(rows):
        return jax.lax.map(function, rows)
    leaves, tree = flatten(rows)
    results = [function(tree.unflatten(row)) for row in zip(*map(np.asarray, leaves), strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def split_tracers(tree: T) -> tuple[list[Array], Callable[[list[Array]], T]]:
    """Return the tracers of a pytree, and a function that puts other values in their places."""
    leaves, structure = flatten(tree)
    fixed = {i: leaf for i, leaf in enumerate(leaves) if not is_traced(leaf)}
    count = len(leaves)

    def rebuild(values: list[Array]) -> T:
        supply = iter(values)
        return structure.unflatten([fixed[i] if i in fixed else next(supply) for i in range(count)])

    return [leaf for leaf in leaves if is_traced(leaf)], rebuild
