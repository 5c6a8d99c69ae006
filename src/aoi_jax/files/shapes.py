"""Distributions as text: ``exponential``, ``gamma(2)`` or ``gamma:2``, ``empirical(times.txt)``."""

import dataclasses
import re
from pathlib import Path
from typing import Any, cast

from aoi_jax import checks
from aoi_jax.files import numerals
from aoi_jax.files.reading import FilePath
from aoi_jax.files.samples import read_samples
from aoi_jax.systems.distributions import BUILT_IN, Distribution, Empirical

_FORM = re.compile(r"\s*([^(:]*?)\s*(?:\((.*)\)|:(.*))?\s*", re.DOTALL)
_COLUMN = re.compile(r"(.*?)\s*[,;]\s*col(?:umn)?\s*[=:]\s*(.*)", re.IGNORECASE | re.DOTALL)


def parse(text: object, folder: FilePath = ".", mark: str | None = ".") -> Distribution:
    """The distribution that a text names. A file of samples is looked for in ``folder``."""
    match = _FORM.fullmatch(text) if isinstance(text, str) else None
    name = checks.choice("distribution", match[1] if match else text, BUILT_IN)
    argument = (match[2] or match[3] or "").strip() if match else ""
    kind: Any = BUILT_IN[name]
    if kind is Empirical:
        if not argument:
            raise ValueError("empirical needs a file of samples, as in empirical(times.txt).")
        named = _COLUMN.fullmatch(argument)
        file, column = (named[1], named[2].strip("'\"")) if named else (argument, None)
        return read_samples(Path(folder) / file.strip("'\""), column)
    fields = dataclasses.fields(kind)
    if argument and not fields:
        raise ValueError(f"{name} takes no parameter: the rate sets its scale. Write just {name}.")
    if argument:
        return cast(
            Distribution,
            kind(numerals.number(argument.lower().removeprefix(f"{fields[0].name}="), mark)),
        )
    if fields and fields[0].default is dataclasses.MISSING:
        raise ValueError(f"{name} needs its {fields[0].name}, as in {name}(2.5).")
    return cast(Distribution, kind())


def describe(shape: Distribution) -> str:
    """The text of a distribution. Samples and users' own classes are only named."""
    if type(shape) not in BUILT_IN.values() or not dataclasses.is_dataclass(shape):
        return repr(shape)
    parameters = "".join(f"({getattr(shape, f.name)!r})" for f in dataclasses.fields(shape))
    return type(shape).__name__.lower() + parameters
