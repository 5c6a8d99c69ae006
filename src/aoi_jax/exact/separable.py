"""A short way to a formula that is a sum of terms with one symbol each, as Theorem 2 is.

Such a result is small, though its elimination swells on the way. It follows from solutions with a
single free symbol, and a solution at other random numbers confirms it.
"""

import random
from collections.abc import Callable

from aoi_jax.exact.symbols import Symbols
from aoi_jax.shs.rational import Ratio

_LEAST_SYMBOLS = 4  # with fewer, elimination is as quick
_SPAN = 2**40  # of the random numbers: a wrong formula agrees at them once in about so many times


def separated(solve: Callable[[Symbols], Ratio], symbols: Symbols) -> Ratio | None:
    """What ``solve(symbols)`` gives, if it is such a sum."""
    if len(symbols.free) < _LEAST_SYMBOLS:
        return None
    draw = random.Random(0)
    first, second = (
        {name: symbols.field.number(draw.randrange(1, _SPAN)) for name in symbols.free}
        for _ in range(2)
    )
    base = solve(symbols.at(first))

    def summed(values: dict[str, Ratio]) -> Ratio:
        changes = (solve(symbols.at(first | {name: values[name]})) - base for name in values)
        return sum(changes, base)

    # Most formulas fail already for the first two symbols.
    for names in (symbols.free[:2], symbols.free):
        moved = {name: second[name] for name in names}
        if solve(symbols.at(first | moved)) - summed(moved):
            return None
    return summed({name: symbols[name] for name in symbols.free})
