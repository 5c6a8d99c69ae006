"""A line as a TOML file, whose keys are the arguments of ``Line``."""

import math
from pathlib import Path
from typing import Any

from aoi_jax.checks import at
from aoi_jax.files import shapes
from aoi_jax.files.reading import FilePath, read_toml, required, table
from aoi_jax.systems import disciplines
from aoi_jax.systems.line import Line

KEYS = ("arrival_rate", "service_rates", "arrivals", "service", "discipline", "loss", "buffer")
MODEL_KEYS = {"transitions", "states", "variables"}  # which only the file of an SHS has


def load_line(path: FilePath, **changes: Any) -> Line:
    """Read a line from a TOML file.

    Args:
        path: The file, or ``"-"`` for standard input.
        changes: Arguments of ``Line``, which override those of the file.

    Raises:
        ValueError: For a file that cannot be read or is no line, naming the key.

    >>> load_line("examples/sensor.toml", loss=0).nodes
    3
    """
    with at(path):
        return from_content(read_toml(path, None), Path(path).parent, changes)


def from_content(content: dict[str, Any], folder: FilePath, changes: dict[str, Any]) -> Line:
    """The line that a file's top table describes."""
    if content.keys() & MODEL_KEYS:
        raise ValueError("it describes an SHS model. Read it with shs.load, or give it to solve.")
    if "success" in content:
        raise ValueError(
            "it describes a slotted channel. Read it with slotted.load, or give it to schedule."
        )
    if "links" in content:
        raise ValueError("it describes a network. Read it with load_network.")
    arguments = parsed(table(content, KEYS), folder) | changes
    for key in KEYS[:2]:
        required(arguments, key)
    return Line(**arguments)


def require_number(value: object) -> Any:
    """Refuse a TOML value that is no number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{value!r} is not a number. Write one, without quotes.")
    return value


def parsed(content: dict[str, Any], folder: FilePath) -> dict[str, Any]:
    """Arguments of ``Line`` from plain values, in which distributions go by their names."""

    def one(key: str, place: str, value: object) -> Any:
        with at(place):
            if key in ("arrivals", "service"):
                return shapes.parse(value, folder)
            return disciplines.named(value) if key == "discipline" else require_number(value)

    return {
        key: [one(key, f"{key}, node {node}", entry) for node, entry in enumerate(value, 1)]
        if isinstance(value, list) and key not in ("arrival_rate", "arrivals")
        else one(key, key, value)
        for key, value in content.items()
    }


def describe(line: Line) -> dict[str, Any]:
    """A concrete line as plain values, under the keys of a line file."""
    buffers = [math.inf if size is None else size for size in line.buffer]
    return {
        "arrival_rate": float(line.arrival_rate),
        "service_rates": line.service_rates.tolist(),
        "arrivals": shapes.describe(line.arrivals),
        "service": [shapes.describe(shape) for shape in line.service],
        "discipline": list(line.discipline),
        "loss": line.loss.tolist(),
    } | ({"buffer": buffers} if min(buffers) < math.inf else {})
