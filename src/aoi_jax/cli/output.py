"""Tables and JSON on standard output."""

import json
import math
import sys
from typing import TYPE_CHECKING, Any

import click

from aoi_jax import text
from aoi_jax.cli import runtime
from aoi_jax.version import __version__

if TYPE_CHECKING:
    from aoi_jax.tables import Table


def echo(message: str) -> None:
    """Print text, also on a console that has no ± sign."""
    encoding = sys.stdout.encoding or "ascii"
    if not "±".encode(encoding, "ignore"):
        message = message.replace("±", "+-")
    click.echo(message.encode(encoding, "replace").decode(encoding))


def print_table(table: "Table") -> None:
    """Print a table whose numbers are never cut short, however narrow the terminal."""
    from rich import box
    from rich import table as drawing
    from rich.console import Console

    columns = (drawing.Column(text.printable(name), justify="right") for name in table.headings)
    drawn = drawing.Table(
        *columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
    )
    shown = text.shown_rows(table.rows)
    for index in shown:
        drawn.add_row(*(["..."] * len(table.columns) if index is None else table.cells(index)))
    console = Console(width=100_000, markup=False, highlight=False, emoji=False)
    with console.capture() as captured:
        console.print(drawn)
    more = "(--json lists every row)" * (None in shown)
    echo("\n".join(filter(None, (table.title, captured.get().rstrip(), more, table.caption))))


def about_system(system: Any) -> dict[str, object]:
    """A line, or a network with the names along the two axes of its metrics."""
    if system.event_names:
        return {"model": {"states": system.states, "params": system.params}}
    if system.source_names:
        return {"network": system, "places": system.places, "sources": system.source_names}
    return {"line": system}


def print_json(content: dict[str, object]) -> None:
    """Print strict JSON, with the warnings and versions. NaN and infinity become null."""
    import jax
    import jaxlib.version
    import numpy as np

    versions = {
        "aoi_jax": __version__,
        "jax": jax.__version__,
        "jaxlib": jaxlib.version.__version__,
        "numpy": np.__version__,
        "python": sys.version.split()[0],
    }
    content = content | {"warnings": runtime.warnings_so_far(), "versions": versions}
    click.echo(json.dumps(_plain(content), indent=2, allow_nan=False))


def run_settings(run: Any) -> dict[str, object]:
    """The sizes that a run used."""
    return {name: getattr(run, name) for name in ("paths", "updates", "warmup")}


def _plain(value: object) -> Any:
    from aoi_jax.estimate import Estimate
    from aoi_jax.files import line_file, network_file
    from aoi_jax.systems.line import Line
    from aoi_jax.systems.network import Network

    def plain(value: object) -> Any:
        if isinstance(value, Estimate):
            value = {"mean": value.mean, "stderr": value.stderr, "dof": value.dof}
        elif isinstance(value, Line):
            value = line_file.describe(value)
        elif isinstance(value, Network):
            value = network_file.describe(value)
        elif callable(value):  # a penalty
            value = repr(value)
        elif hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return plain(value)
