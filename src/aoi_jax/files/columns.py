"""The columns of a sweep's results: the grid's own, then the figures."""

import functools
import math
from typing import Any

from aoi_jax.files import line_file
from aoi_jax.files.grid import Grid
from aoi_jax.systems.channels import policies
from aoi_jax.systems.channels.scheduled import Scheduled
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network
from aoi_jax.systems.system import System

Record = dict[str, Any]
_WHOLE = ("node", "paths", "updates", "dof")
_TEXT = ("status", "message", "devices")
_NAMES = ("place", "source", "monitor")
_DEFAULTS = {
    "arrivals": "exponential",
    "service": "exponential",
    "discipline": "preempt",
    "loss": 0.0,
    "buffer": math.inf,
}


def figure_columns(
    labels: list[str], names: list[str], adaptive: bool, controls: bool, exact: bool
) -> list[str]:
    """The headings of all that a run adds to a row. Sweeps begun in format 1 lack ``controls``."""
    estimates = [
        name + suffix for name in names for suffix in ("", "_stderr", "_exact")[: 2 + exact]
    ]
    flags = ["rtol_reached"] * adaptive + ["controls"] * controls
    return [*labels, *estimates, "dof", "paths", "updates", "warmup", *flags, *_TEXT]


def parse_figures(cells: dict[str, str], columns: list[str]) -> Record:
    """The figures of a row that was read back from CSV."""

    def value(name: str, cell: str) -> Any:
        if name in _TEXT + _NAMES:
            return cell
        if name in ("rtol_reached", "controls"):
            return cell == "True"
        return int(cell) if name in _WHOLE else float(cell or math.nan)

    return {name: value(name, cells[name]) for name in columns}


def grid_records(grid: Grid, taken: list[str], swept: bool) -> list[Record]:
    """For each line: its number, its labels, and its settings. All have the same keys.

    A setting that every line leaves at its default gets no column. A label whose name is ``taken``
    gets ``label_`` in front. ``swept`` labels take the place of any settings of their names.
    """
    settings = _settings(grid.lines[0], grid)
    if swept:
        settings = [{k: v for k, v in own.items() if k not in grid.labels[0]} for own in settings]
    headings: dict[str, str] = {}
    for label in grid.labels[0]:
        heading = label
        while heading in ("row", *taken, *headings.values()) or (
            heading != label and heading in grid.labels[0]
        ):
            heading = f"label_{heading}"
        headings[label] = heading
    return [
        {**{headings[name]: text for name, text in labels.items()}, "row": number, **setting}
        for number, (labels, setting) in enumerate(zip(grid.labels, settings, strict=True), 1)
    ]


@functools.singledispatch
def _settings(first: System, grid: Grid) -> list[Record]:
    """The columns that describe each system of a grid: by default, its named numbers."""
    params = [system.params for system in grid.lines]
    names = dict.fromkeys(name for own in params for name in own)
    return [{name: own.get(name, math.nan) for name in names} for own in params]


@_settings.register
def _(first: Network, grid: Grid) -> list[Record]:
    """The rates, and the other numbers that the grid gives."""
    every = _settings.dispatch(System)(first, grid)
    rates = [name for stem in ("lambda", "mu") for name in every[0] if name.startswith(stem)]
    names = rates + [name for name in every[0] if name in grid.given and name not in rates]
    return [{name: own[name] for name in names} for own in every]


@_settings.register
def _(first: Scheduled, grid: Grid) -> list[Record]:
    return [{"policy": policies.name_of(system.policy)} for system in grid.lines]


@_settings.register
def _(first: Line, grid: Grid) -> list[Record]:
    lines = [line_file.describe(line) for line in grid.lines]
    nodes = range(max(line.nodes for line in grid.lines))
    settings: list[Record] = [{"arrival_rate": line["arrival_rate"]} for line in lines]
    for key, name in (("service_rates", "mu"), *((key, key) for key in _DEFAULTS)):
        values = [[line[key]] if key == "arrivals" else line.get(key, [math.inf]) for line in lines]
        if all(set(entries) == {_DEFAULTS.get(key)} for entries in values):
            continue
        same = name != "mu" and all(len(set(entries)) == 1 for entries in values)
        for record, entries in zip(settings, values, strict=True):
            empty = "" if isinstance(entries[0], str) else math.nan
            padded = {f"{name}_{i + 1}": entries[i] if i < len(entries) else empty for i in nodes}
            record.update({name: entries[0]} if same else padded)
    return settings
