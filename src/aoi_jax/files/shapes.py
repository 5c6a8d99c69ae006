"""Distributions as text: ``exponential``, ``gamma(2)`` or ``gamma:2``, ``empirical(times.txt)``."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from aoi_jax.files import numerals
from aoi_jax.files.reading import FilePath, at, read_text
from aoi_jax.model import checks
from aoi_jax.model.distributions import BUILT_IN, Distribution, Empirical

_FORM = re.compile(r"\s*([^(:]*?)\s*(?:\((.*)\)|:(.*))?\s*", re.DOTALL)
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's #DIV/0! is no comment
# A measurement that failed must not pass for a heading, or it would be dropped in silence.
_SAMPLE = re.compile(
    r"[\d.,+\-\u2212#<>~≈∞]|(nan|inf|infinity|n/?a|null|none|timeout|lost)$|\w+ \d*[.,]\d+$",
    re.IGNORECASE,
)


def parse(text: Any, folder: FilePath = ".", mark: str | None = ".") -> Distribution:
    """The distribution that a text names. A file of samples is looked for in ``folder``."""
    match = _FORM.fullmatch(text) if isinstance(text, str) else None
    name = checks.choice("distribution", match[1] if match else text, BUILT_IN)
    argument = (match[2] or match[3] or "").strip() if match else ""
    kind: Any = BUILT_IN[name]
    if kind is Empirical:
        if not argument:
            raise ValueError("empirical needs a file of samples, as in empirical(times.txt).")
        return read_samples(Path(folder) / argument)
    fields = dataclasses.fields(kind)
    if argument and not fields:
        raise ValueError(f"{name} takes no parameter: the rate sets its scale. Write just {name}.")
    if argument:
        return kind(numerals.number(argument.lower().removeprefix(f"{fields[0].name}="), mark))
    if fields and fields[0].default is dataclasses.MISSING:
        raise ValueError(f"{name} needs its {fields[0].name}, as in {name}(2.5).")
    return kind()


def describe(shape: Distribution) -> str:
    """The text of a distribution. Samples and users' own classes are only named."""
    if type(shape) not in BUILT_IN.values() or not dataclasses.is_dataclass(shape):
        return repr(shape)
    parameters = "".join(f"({getattr(shape, f.name)!r})" for f in dataclasses.fields(shape))
    return type(shape).__name__.lower() + parameters


def read_samples(path: FilePath) -> Empirical:
    """Measured times, one on each line. Lines of text above them and ``#`` comments are skipped."""
    with at(path):
        lines = (
            _COMMENT.sub("", line).strip().strip(",;").strip().strip('"')
            for line in read_text(path).split("\n")
        )
        cells = [(place, cell) for place, cell in enumerate(lines, 1) if cell]
        first = next((i for i, (_, cell) in enumerate(cells) if _SAMPLE.match(cell)), len(cells))
        if first == len(cells):
            raise ValueError("it has no samples. Write one time on each line.")
        if first and re.search("[,;\t]", cells[first - 1][1]):
            raise ValueError(f"line {cells[first - 1][0]} names several columns. Keep only one.")
        mark = numerals.decimal_mark(cell for _, cell in cells[first:])
        if mark is None and not any("," in cell for _, cell in cells[first:]):
            mark = "."
        samples = []
        for place, cell in cells[first:]:
            with at(f"line {place}"):
                samples.append(numerals.number(cell, mark))
                if samples[-1] < 0:
                    raise ValueError(f"{cell} is negative. A time must be at least 0.")
        return Empirical(samples)
