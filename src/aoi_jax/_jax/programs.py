"""A user's function as a program without its numbers, so that new ones compile nothing.

The function is traced anew at each call, which is quick. Its constants and literals become data,
and what is left is compared with the programs that were compiled before.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_INLINED = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
}


class _Step(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]  # cells; each output takes the next one


@dataclasses.dataclass(frozen=True)
class Program:
    """Equal programs do the same to their numbers and arguments."""

    fingerprint: tuple[Any, ...]
    steps: tuple[_Step, ...] = dataclasses.field(compare=False)
    types: tuple[Any, ...] = dataclasses.field(compare=False)  # of the numbers
    results: tuple[int, ...]

    def __call__(self, numbers: list[Any], *arguments: Any) -> list[Any]:
        """Run it. Number i is the cell -1 - i, and the arguments' leaves are the first cells."""
        cells = jax.tree.leaves(arguments)
        typed = [
            n if n.dtype == t else n.astype(t)
            for n, t in zip(map(jnp.asarray, numbers), self.types, strict=True)
        ]

        def cell(index: int) -> Any:
            return cells[index] if index >= 0 else typed[-1 - index]

        for equation, inputs in self.steps:
            found = _apply(equation, list(map(cell, inputs)))
            cells += found if equation.primitive.multiple_results else [found]
        return list(map(cell, self.results))


def hoist(function: Callable[..., Any], *arguments: Any) -> tuple[Program, list[Any]]:
    """The program of ``function`` at arguments of these shapes, and its numbers."""
    closed = jax.make_jaxpr(function)(*arguments)
    numbers, types, steps, marks = [], [], [], [tuple(map(str, closed.in_avals))]
    count = len(closed.in_avals)

    def number(value: Any, aval: Any) -> int:
        numbers.append(value if isinstance(value, jax.Array) else np.asarray(value, aval.dtype))
        types.append(aval.dtype)
        marks.append((str(aval),))
        return -len(numbers)

    def walk(closed: Any, inputs: list[int]) -> list[int]:
        nonlocal count
        jaxpr = closed.jaxpr
        cells = dict(zip(jaxpr.invars, inputs, strict=True))
        cells |= {v: number(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> int:
            return number(atom.val, atom.aval) if isinstance(atom, core.Literal) else cells[atom]

        for equation in jaxpr.eqns:
            name, given = equation.primitive.name, list(map(read, equation.invars))
            if name in _INLINED:
                outputs = walk(equation.params[_INLINED[name]], given)
            else:
                outputs = list(range(count, count + len(equation.outvars)))
                count += len(outputs)
                steps.append(_Step(equation, tuple(given)))
                marks.append(
                    (name, *map(str, given), str(equation.params), *_inner_numbers(equation.params))
                )
            cells |= dict(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    results = walk(closed, list(range(count)))
    return Program(tuple(marks), tuple(steps), tuple(types), tuple(results)), numbers


def _inner_numbers(params: dict[str, Any]) -> list[str]:
    """The constants inside loops and branches, which their text leaves out."""
    found = []
    for inner in jax.tree.leaves(params):
        jaxpr = getattr(inner, "jaxpr", inner)
        found += [np.asarray(constant).tobytes().hex() for constant in getattr(inner, "consts", ())]
        for equation in getattr(jaxpr, "eqns", ()):
            found += [
                np.asarray(a.val).tobytes().hex()
                for a in equation.invars
                if isinstance(a, core.Literal)
            ]
            found += _inner_numbers(equation.params)
    return found


def _apply(equation: Any, inputs: list[Any]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in ("argmax", "argmin") and inputs[0].ndim == 1 and inputs[0].dtype != bool:
        return _first_best(inputs[0], name == "argmax").astype(params["index_dtype"])
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))


def _first_best(values: jax.Array, largest: bool) -> jax.Array:
    """An argmax as two reductions of integers, which XLA's CPU code does many times as fast."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        values = jnp.where(values == 0, jnp.zeros_like(values), values)  # -0 ties with 0
        bits = jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
        values = bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & np.iinfo(bits.dtype).max)
    best = values.max() if largest else values.min()
    return jnp.where(values == best, jnp.arange(len(values), dtype=jnp.int32), len(values)).min()
