"""A network as a TOML file, whose tables hold the arguments of ``Source`` and ``Link``."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from aoi_jax import checks
from aoi_jax._jax.tracing import is_traced
from aoi_jax.checks import at
from aoi_jax.files import line_file, reading, shapes, writing
from aoi_jax.files.reading import FilePath, required
from aoi_jax.systems.accept import checked
from aoi_jax.systems.distributions import Empirical
from aoi_jax.systems.distributions.base import standard
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Link, Network, Source

KEYS = ("sources", "links", "routes")
_SOURCE = ("name", "rate", "at", "arrivals", "phase")
_LINK = (
    "tail",
    "head",
    "rate",
    "discipline",
    "service",
    "loss",
    "servers",
    "carries",
    "buffer",
    "burst",
)
# A sweep's resume state holds a digest of ``describe``, so keys newer than format 2 are left out
# at their defaults.
_LEFT_OUT = {"phase": 1.0, "buffer": None, "burst": None}


def load_network(path: FilePath) -> Network:
    """Read a network from a TOML file with ``[[sources]]``, ``[[links]]`` and maybe ``[routes]``.

    Args:
        path: The file, or ``"-"`` for standard input. A line file gives its line as a network.

    Raises:
        ValueError: For a file that cannot be read or is no network, naming the table and the key.

    >>> load_network("examples/gateway.toml").source_names
    ('camera', 'lidar')
    """
    return load_system(path).to_network()


def load_system(
    path: FilePath, content: dict[str, Any] | None = None, **changes: Any
) -> Line | Network:
    """A line file or a network file, whichever it is. ``content`` is the file, if already read."""
    with at(path):
        content = reading.read_toml(path, None) if content is None else content
        if not any(key.rstrip("s") in ("source", "link") for key in content):
            return line_file.from_content(content, Path(path).parent, changes)
        if (name := checks.first(changes)) is not None:
            raise ValueError(
                f"it is a network, and {name} is about a line. Change the file instead."
            )
        content = reading.table(content, KEYS)
        folder = Path(path).parent
        sources = _parts(
            "source", required(content, "sources"), Source, _SOURCE[:2], _SOURCE, folder
        )
        links = _parts("link", required(content, "links"), Link, _LINK[:3], _LINK, folder)
        return Network(sources, links, content.get("routes"))


def save_network(network: Network, path: FilePath, *, overwrite: bool = False) -> None:
    """Write a network file. The samples of each ``Empirical`` go to a file beside it.

    Args:
        network: The network.
        path: The file.
        overwrite: Whether files that exist may be replaced.

    Raises:
        ValueError: If a file exists or cannot be written, or a distribution is your own.

    >>> import tempfile
    >>> net = load_network("examples/gateway.toml")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_network(net, f"{folder}/copy.toml")
    ...     load_network(f"{folder}/copy.toml") == net
    True
    """
    net = checked(network)
    target = Path(path)
    if not isinstance(net, Network) or is_traced(net):
        raise ValueError("network must be a concrete Network. For a line, use line.to_network().")
    files: dict[Path, str] = {}
    content = describe(net)
    stem = "".join(c if c.isalnum() or c in "-_" else "_" for c in target.stem)
    for shape, part in zip(
        net.distributions, [*content["sources"], *content["links"]], strict=True
    ):
        if not standard(shape):
            raise ValueError(f"{shape!r} is your own distribution, which a file cannot name.")
        if isinstance(shape, Empirical):
            name = f"{stem}.samples{len(files) + 1}.txt"
            files[target.with_name(name)] = (
                "\n".join(map(repr, np.asarray(shape.samples).tolist())) + "\n"
            )
            part["arrivals" if "name" in part else "service"] = f"empirical({name})"
    lines = [f"format = {reading.FORMAT}"]
    for kind in KEYS[:2]:
        for part in content[kind]:
            lines += [
                "",
                f"[[{kind}]]",
                *(f"{k} = {_toml(v)}" for k, v in part.items() if v is not None),
            ]
    if net.routes:
        lines += [
            "",
            "[routes]",
            *(f"{_toml(k)} = {_toml(v)}" for k, v in content["routes"].items()),
        ]
    writing.write_new(files | {target: "\n".join(lines) + "\n"}, overwrite)


def describe(net: Network) -> dict[str, Any]:
    """A concrete network as plain values, under the keys of a network file."""

    def plain(part: Any, keys: tuple[str, ...]) -> dict[str, Any]:
        values = {key: getattr(part, key) for key in keys}
        values = {key: value for key, value in values.items() if _LEFT_OUT.get(key, ...) != value}
        return values | {
            key: shapes.describe(values[key]) for key in keys if key in ("arrivals", "service")
        }

    return {
        "sources": [plain(source, _SOURCE) for source in net.sources],
        "links": [plain(link, _LINK) for link in net.links],
        "routes": {str(place): chances for place, chances in net.routes.items()},
    }


def _parts(name: str, tables: Any, kind: Any, needed: Any, keys: Any, folder: Path) -> list[Any]:
    if not isinstance(tables, list):
        raise ValueError(
            f"{name}s must be tables that each start with [[{name}s]], in double brackets."
        )
    parts = []
    for number, table in enumerate(tables, 1):
        with at(f"[[{name}s]] number {number}"):
            arguments = reading.table(table, keys)
            for key in needed:
                required(arguments, key)
            for key, value in arguments.items():
                with at(key):
                    if key in ("arrivals", "service"):
                        arguments[key] = shapes.parse(value, folder)
                    elif key in ("rate", "servers") and str(value).strip().lower() in (
                        "inf",
                        "infinity",
                        "∞",
                    ):
                        arguments[key] = math.inf
                    elif key in ("rate", "servers", "loss", "buffer", "burst"):
                        line_file.require_number(value)
            parts.append(kind(**arguments))
    return parts


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return (
        json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        if isinstance(value, str)
        else repr(value)
    )
