"""The columns of a sweep's results: the grid's own, then the figures."""

import math
from typing import Any

from aoi_jax.files import line_file
from aoi_jax.files.grid import Grid

Record = dict[str, Any]
_WHOLE = ("node", "paths", "updates", "dof")
_TEXT = ("status", "message", "devices")
_DEFAULTS = {
    "arrivals": "exponential",
    "service": "exponential",
    "discipline": "preempt",
    "loss": 0.0,
}


def metric_names(metrics: tuple[str, ...], thresholds: list[float]) -> list[str]:
    """The heading of each estimate. Its standard error has ``_stderr`` added."""
    return [*metrics, *(f"violation_{threshold!r}".removesuffix(".0") for threshold in thresholds)]


def figure_columns(names: list[str], adaptive: bool) -> list[str]:
    """The headings of all that a run adds to a row."""
    estimates = [name + suffix for name in names for suffix in ("", "_stderr")]
    reached = ["rtol_reached"] * adaptive
    return ["node", *estimates, "dof", "paths", "updates", "warmup", *reached, *_TEXT]


def parse_figures(cells: dict[str, str], columns: list[str]) -> Record:
    """The figures of a row that was read back from CSV."""

    def value(name: str, cell: str) -> Any:
        if name in _TEXT:
            return cell
        if name == "rtol_reached":
            return cell == "True"
        return int(cell) if name in _WHOLE else float(cell or math.nan)

    return {name: value(name, cells[name]) for name in columns}


def grid_records(grid: Grid, taken: list[str]) -> list[Record]:
    """For each line: its number, its labels, and its settings. All have the same keys.

    A setting that every line leaves at its default gets no column. A label whose name is ``taken``
    gets ``label_`` in front.
    """
    lines = [line_file.describe(line) for line in grid.lines]
    nodes = range(max(line.nodes for line in grid.lines))
    settings: list[Record] = [{"arrival_rate": line["arrival_rate"]} for line in lines]
    for key, name in (("service_rates", "mu"), *((key, key) for key in _DEFAULTS)):
        values = [[line[key]] if key == "arrivals" else line[key] for line in lines]
        if all(set(entries) == {_DEFAULTS.get(key)} for entries in values):
            continue
        same = name != "mu" and all(len(set(entries)) == 1 for entries in values)
        for record, entries in zip(settings, values, strict=True):
            empty = "" if isinstance(entries[0], str) else math.nan
            padded = {f"{name}_{i + 1}": entries[i] if i < len(entries) else empty for i in nodes}
            record.update({name: entries[0]} if same else padded)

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
