"""A system with some of its numbers or other arguments changed, by their names.

``sweep(over=)`` and the flag ``--set`` both come here. A value may be a text, as in a file. An
argument holds for all sources, nodes or links; with a number after it, as in buffer_2, for one.
"""

import re
from collections.abc import Mapping
from typing import Any, TypeVar

from aoi_jax import checks
from aoi_jax.files import shapes
from aoi_jax.systems.system import System

S = TypeVar("S", bound=System)
_NAMED_NUMBERS = ("loss", "success")  # with a number after them, these are among ``params``


def changed(system: S, changes: Mapping[str, Any]) -> S:
    """The arguments change together, and then the named numbers, which they may have brought."""
    arguments = {}
    numbers = {}
    for name, value in changes.items():
        stem, number = re.fullmatch(r"(.*?)(?:_([1-9]\d*))?", str(name), re.DOTALL).groups()  # type: ignore[union-attr]
        if stem in system.arguments and not (number and stem in _NAMED_NUMBERS):
            textual = stem in ("arrivals", "service") and isinstance(value, str)
            arguments[stem, int(number or 0)] = shapes.parse(value) if textual else value
        else:
            numbers[name] = value
    if arguments:
        system = system.with_arguments(arguments)
    if not numbers:
        return system
    if (unknown := checks.first(numbers.keys() - system.params.keys())) is not None:
        raise checks.unknown("parameter or argument", unknown, [*system.params, *system.arguments])
    return system.with_params(numbers)
