"""A user's function as a program without its numbers, so that new ones compile nothing.

The function is traced anew at each call, which is quick. Its constants and literals become data,
and what is left is compared with the programs that were compiled before.
"""

import dataclasses
import hashlib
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
_ELEMENTWISE = frozenset(
    "add sub mul div rem pow atan2 max min clamp select_n and or xor eq ne lt le gt ge "
    "shift_left shift_right_logical shift_right_arithmetic".split()
)


class _Cell(NamedTuple):
    value: Any
    varies: bool  # from lane to lane, along a last axis

    @property
    def shape(self) -> tuple[int, ...]:
        """On one lane."""
        return tuple(self.value.shape[: self.value.ndim - self.varies])

    def spread(self, shape: tuple[int, ...], lanes: int) -> jax.Array:
        """The value, broadcast to ``shape`` on every lane."""
        return jnp.broadcast_to(
            self.value if self.varies else self.value[..., None], (*shape, lanes)
        )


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

    def digest(self, numbers: list[Any]) -> str:
        """A short text that is the same only for the same program with the same numbers."""
        values = [np.asarray(number).tobytes() for number in numbers]
        return hashlib.sha256(repr((self.fingerprint, self.results, values)).encode()).hexdigest()

    def __call__(self, numbers: list[Any], *arguments: Any) -> list[Any]:
        """Run it on many lanes. The lane is the last axis, and a scalar argument serves them all.

        ``jax.vmap`` would move that axis to the front, where a CPU cannot fill its vectors.
        """
        cells = [_Cell(leaf, leaf.ndim > 0) for leaf in jax.tree.leaves(arguments)]
        lanes = cells[0].value.shape[-1]
        # Number i is the cell -1 - i, and the arguments' leaves are the first cells.
        typed = [
            _Cell(n if n.dtype == t else n.astype(t), False)
            for n, t in zip(map(jnp.asarray, numbers), self.types, strict=True)
        ]

        def cell(index: int) -> _Cell:
            return cells[index] if index >= 0 else typed[-1 - index]

        for equation, inputs in self.steps:
            given = list(map(cell, inputs))
            varies = any(one.varies for one in given)
            found = _on_lanes(equation, given, lanes) if varies else _bind(equation, given)
            cells += [_Cell(value, varies) for value in found]
        return [one.spread(one.shape, lanes) for one in map(cell, self.results)]


def hoist(function: Callable[..., Any], *arguments: Any) -> tuple[Program, list[Any]]:
    """The program of ``function`` at arguments of these shapes, and its numbers."""
    closed = jax.make_jaxpr(function)(*arguments)
    numbers = []
    types = []
    steps = []
    marks = [tuple(map(str, closed.in_avals))]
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
            name = equation.primitive.name
            given = list(map(read, equation.invars))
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


def _bind(equation: Any, inputs: list[_Cell]) -> list[Any]:
    primitive = equation.primitive
    found = primitive.bind(
        *(one.value for one in inputs), **primitive.get_bind_params(equation.params)
    )
    return list(found) if primitive.multiple_results else [found]


def _on_lanes(equation: Any, inputs: list[_Cell], lanes: int) -> list[Any]:
    name = equation.primitive.name
    first = inputs[0]
    if name in ("argmax", "argmin") and len(first.shape) == 1 and first.value.dtype != bool:
        return [_first_best(first.value, name == "argmax").astype(equation.params["index_dtype"])]
    if name in _ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        return _bind(equation, [_Cell(one.spread(shape, lanes), True) for one in inputs])

    def on_one(*values: Any) -> list[Any]:
        return _bind(equation, [_Cell(value, False) for value in values])

    axes = [-1 if one.varies else None for one in inputs]
    return jax.vmap(on_one, axes, -1)(*(one.value for one in inputs))


def _first_best(values: jax.Array, largest: bool) -> jax.Array:
    """An argmax as two reductions of integers, which XLA's CPU code does many times as fast."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        bits = jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
        values = jnp.where(bits < 0, np.iinfo(bits.dtype).min - bits, bits)  # -0 ties with 0
    best = values.max(0) if largest else values.min(0)
    index = np.arange(len(values), dtype=np.int32)
    return jnp.where(values == best[None], index[:, None], len(values)).min(0)
