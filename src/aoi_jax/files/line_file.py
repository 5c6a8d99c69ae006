"""A line as a TOML file, whose keys are the arguments of ``Line``."""

from pathlib import Path
from typing import Any

from aoi_jax.files import shapes
from aoi_jax.files.reading import FilePath, at, read_toml, required
from aoi_jax.model import checks
from aoi_jax.model.disciplines import DISCIPLINES
from aoi_jax.model.line import Line

KEYS = ("arrival_rate", "service_rates", "arrivals", "service", "discipline", "loss")


def load_line(path: FilePath, **changes: Any) -> Line:
    """Read a line from a TOML file, with ``changes`` to the arguments of ``Line`` that it gives."""
    with at(path):
        arguments = parsed(read_toml(path, KEYS), Path(path).parent) | changes
        for key in KEYS[:2]:
            required(arguments, key)
        return Line(**arguments)


def parsed(content: dict[str, Any], folder: FilePath) -> dict[str, Any]:
    """Arguments of ``Line`` from plain values, in which distributions go by their names."""

    def one(key: str, place: str, value: Any) -> Any:
        with at(place):
            if key in ("arrivals", "service"):
                return shapes.parse(value, folder)
            if key == "discipline":
                return checks.choice(key, value, DISCIPLINES)
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise ValueError(f"{value!r} is not a number. Write one, without quotes.")
            return value

    return {
        key: [one(key, f"{key}, node {node}", entry) for node, entry in enumerate(value, 1)]
        if isinstance(value, list) and key not in ("arrival_rate", "arrivals")
        else one(key, key, value)
        for key, value in content.items()
    }


def describe(line: Line) -> dict[str, Any]:
    """A concrete line as plain values, under the keys of a line file."""
    return {
        "arrival_rate": float(line.arrival_rate),
        "service_rates": line.service_rates.tolist(),
        "arrivals": shapes.describe(line.arrivals),
        "service": [shapes.describe(shape) for shape in line.service],
        "discipline": list(line.discipline),
        "loss": line.loss.tolist(),
    }
