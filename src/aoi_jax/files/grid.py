"""A grid: many lines or networks, one to a row, with label columns."""

import difflib
import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from aoi_jax import checks
from aoi_jax.checks import at
from aoi_jax.files import numerals, shapes, sheet
from aoi_jax.files.reading import FilePath, read_text
from aoi_jax.systems import disciplines
from aoi_jax.systems.accept import checked
from aoi_jax.systems.distributions import Exponential
from aoi_jax.systems.line import Line
from aoi_jax.systems.network import Network
from aoi_jax.systems.system import LOSS_RANGE, is_loss

MAX_ROWS = 100_000
_ALIASES = {
    "lambda": "arrival_rate",
    "λ": "arrival_rate",
    "arrivalrate": "arrival_rate",
    "μ": "mu",
    "service_rate": "mu",
    "distribution": "service",
}
_PER_NODE = ("mu", "service", "discipline", "loss", "buffer")
_KINDS = ("arrival_rate", "arrivals", *_PER_NODE, "shape", "route")
_NUMERIC = ("arrival_rate", "mu", "loss", "buffer", "shape", "route")
_DEFAULTS = {"service": Exponential(), "discipline": "preempt", "loss": 0.0, "buffer": math.inf}
_COLUMNS = (
    "arrival_rate, mu_1 ... mu_n, and optionally arrivals, service, discipline, loss and buffer"
)

_NUMBERED = ("shape", "route")  # without a number, these are labels
_ARGUMENTS = """servers room burst carries phase routes paths updates warmup seed key thresholds
threshold quantiles penalty rtol engine controls rate weights""".split()
_Column = tuple[str, int | None]  # a kind, and the node that it is for


class Grid(NamedTuple):
    """Lines to sweep. For each one: its labels, and where it came from, for error messages."""

    lines: list[Any]
    labels: list[dict[str, Any]]
    places: list[str]
    given: tuple[str, ...] = ()  # the numbers other than rates that its columns set

    def __repr__(self) -> str:
        return f"Grid(lines={self.lines}, labels={self.labels}, places={self.places})"


def load_grid(
    path: FilePath,
    *,
    defaults: Line | Network | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Grid:
    """Read a CSV grid, and check every cell. An error names the row and the column.

    Args:
        path: The file.
        defaults: A line that supplies whatever a row leaves out; or a network, whose
            ``params`` the columns of their names change.
        decimal: ``"."`` or ``","``, for a file whose numbers do not show their decimal mark.
        encoding: For a file in a code page other than Windows-1252.

    Raises:
        ValueError: For a file that cannot be read, or a bad cell.

    >>> load_grid("examples/grid.csv").labels[0]
    {'site': 'Zürich'}
    """
    if decimal is not None:
        decimal = checks.choice("decimal mark", decimal, ".,")
    with at(path):
        table = sheet.parse(read_text(path, encoding), lambda cell: _column(cell) is not None)
        if table is None:
            raise ValueError(f"no header row was found. It must name the columns {_COLUMNS}.")
        grid = _from_sheet(table, Path(path).parent, defaults, decimal)
    return grid._replace(places=[f"{path}: {place}" for place in grid.places])


def as_grid(source: Any, defaults: Line | Network | None = None) -> Grid:
    """A grid from any of the forms that ``sweep`` takes."""
    if isinstance(source, Grid):
        return source
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        return load_grid(source, defaults=defaults)
    rows = source.to_dict("records") if hasattr(source, "to_dict") else source
    if not isinstance(rows, Iterable) or isinstance(rows, Mapping):
        raise ValueError(
            "grid must be a list of lines, networks or dicts, a DataFrame, or a CSV path."
        )
    rows = list(rows)
    checks.count("the number of rows", len(rows), 1, MAX_ROWS)
    if all(isinstance(row, Mapping) for row in rows):
        header = list(dict.fromkeys(name for row in rows for name in row))
        body = [(i, [_cell(row.get(name)) for name in header]) for i, row in enumerate(rows, 1)]
        return _from_sheet(sheet.Sheet(list(map(str, header)), body, ","), ".", defaults, ".")
    places = [f"row {number}" for number in range(1, len(rows) + 1)]
    return Grid([checked(row) for row in rows], [{} for _ in rows], places)


def _cell(value: object) -> str:
    text = "" if value is None else str(value)
    return "" if not isinstance(value, str) and text in ("nan", "<NA>") else text


def _plain(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).strip().lower())


@functools.lru_cache(maxsize=4096)
def _column(heading: str) -> _Column | None:
    """What a heading means, or None for a label."""
    match = re.fullmatch(r"(\D+?)_?(\d{1,7})?", _plain(heading))
    kind = _ALIASES.get(match[1], match[1]) if match else None
    if match is None or kind not in _KINDS or (kind in _NUMBERED and not match[2]):
        return None
    return kind, None if match[2] is None else int(match[2])


def _checked_header(header: list[str], numbered: tuple[str, ...]) -> list[_Column | None]:
    columns = [_column(heading) for heading in header]
    seen: set[Any] = set()
    for heading, column in zip(header, columns, strict=True):
        if heading and (column or heading) in seen:
            raise ValueError(f"the column {heading!r} appears twice. Remove or rename one.")
        seen.add(column or heading)
        if column is None:
            if _plain(heading).rstrip("_0123456789") in _ARGUMENTS:
                warnings.warn(
                    f"the column {heading!r} is only a label here, and changes no row. To vary "
                    "that argument, use sweep(over=...). To keep it as a label, give it another "
                    "name.",
                    stacklevel=5,
                )
            # Taking a misspelt setting for a label would quietly simulate the wrong line.
            word = re.sub(r"_?[(\[].*|[_.]?\d.*", "", _plain(heading))
            if (
                close := checks.first(
                    difflib.get_close_matches(word, [*_KINDS[:-3], *_ALIASES], 1, cutoff=0.8)
                )
            ) is not None:
                raise ValueError(
                    f"the column {heading!r} looks like {close!r}, but is not a setting. Use "
                    f"{_COLUMNS}; or, for a label, a name that is less alike."
                )
        elif column == ("mu", None) or column[1] == 0 or (column[1] and column[0] not in numbered):
            raise ValueError(f"the column {heading!r} is not a setting. Use {_COLUMNS}.")
    return columns


def _from_sheet(
    table: sheet.Sheet, folder: FilePath, defaults: Line | Network | None, decimal: str | None
) -> Grid:
    network = defaults if isinstance(defaults, Network) else None
    columns = _checked_header(table.header, _NUMERIC if network else (*_PER_NODE, "shape"))
    for needed, name in ((("arrival_rate", None), "arrival_rate"), (("mu", 1), "mu_1")):
        if defaults is None and needed not in columns:
            raise ValueError(f"the column {name} is missing. A grid has {_COLUMNS}.")
    if not table.rows:
        raise ValueError("there are no rows under the header. Add one for each line.")
    checks.count("the number of rows", len(table.rows), 1, MAX_ROWS)
    first, cells = table.rows[0]
    settings = [
        cell
        for cell, own in zip(cells, columns, strict=False)
        if own and own[0] in _NUMERIC and cell
    ]
    if settings and len(table.rows) > 1 and all(map(numerals.is_unit, settings)):
        raise ValueError(
            f"row {first} looks like a row of units, such as {settings[0]!r}. Delete it."
        )
    numeric = [index for index, column in enumerate(columns) if column and column[0] in _NUMERIC]
    numbers = (row[index] for _, row in table.rows for index in numeric if index < len(row))
    mark = decimal or numerals.decimal_mark(numbers)
    # Where commas part the cells, a point is a decimal point unless the file shows otherwise.
    point = "." if table.delimiter == "," else None
    # A column without a heading is a label, such as the index that pandas writes.
    used = {index for _, row in table.rows for index, cell in enumerate(row) if cell}
    last = max(index for index, heading in enumerate(table.header) if heading)
    labels = {
        index: heading or f"column_{index + 1}"
        for index, heading in enumerate(table.header[: last + 1])
        if columns[index] is None and (heading or index in used)
    }

    @functools.cache
    def value(kind: str, cell: str) -> Any:
        own_mark = mark or (None if "," in cell else point)
        if kind == "discipline":
            return disciplines.named(cell)
        if kind not in _NUMERIC:
            return shapes.parse(cell, folder, own_mark)
        if kind == "buffer" and cell.lower() in ("inf", "none", "∞"):
            return math.inf
        number = checks.scalar(kind, numerals.number(cell, own_mark))
        if kind in ("buffer", "shape", "route"):
            return number
        if kind == "loss":
            checks.require(kind, number, is_loss, LOSS_RANGE)
            return number
        return checks.positive_number("the rate", number)

    named = (
        f"{kind}_{node or 1}"
        for kind, node in filter(None, columns)
        if kind in ("loss", *_NUMBERED)
    )
    grid = Grid([], [], [], tuple(named))
    for number, row in table.rows:
        if any(row[last + 1 :]):
            raise ValueError(
                f"row {number}, column {len(row)}: there are more cells than headings. Put quotes "
                "around a cell that holds the delimiter, such as a decimal comma."
            )
        given: dict[_Column, Any] = {}
        for heading, column, cell in zip(table.header, columns, row, strict=False):
            if column and cell:
                with at(f"row {number}, column {heading}"):
                    given[column] = value(column[0], cell)
        build = _network if network else _line
        grid.lines.append(build(given, defaults, f"row {number}"))  # type: ignore[arg-type]
        grid.labels.append({name: row[i] if i < len(row) else "" for i, name in labels.items()})
        grid.places.append(f"row {number}")
    _refuse_totals(grid)
    return grid


def _refuse_totals(grid: Grid) -> None:
    *rates, last = (float(line.rates[0]) for line in grid.lines)
    if math.isclose(sum(rates), last):
        sheet.refuse_totals(grid.places[-1], grid.labels[-1].values())


def _network(given: dict[_Column, Any], net: Network, place: str) -> Network:
    """A row changes some of a network's named numbers."""
    changes = {}
    known = net.params
    for (kind, number), value in given.items():
        stem = "lambda" if kind == "arrival_rate" else kind
        name = f"{stem}_{number or 1}"
        if name not in known or (number is None and f"{stem}_2" in known):
            raise ValueError(
                f"{place}: {kind}{f'_{number}' * bool(number)} is no rate of this network, nor "
                f"another of its numbers. Its columns are lambda_1 to lambda_{net.source_count}, "
                f"and mu_1 to mu_{len(net.service_rates)}, with loss_i, shape_i and route_i."
            )
        changes[name] = value
    with at(place):
        return net.with_params(changes)


def _line(given: dict[_Column, Any], defaults: Line | None, place: str) -> Line:
    """A node's own column wins over the column for all nodes, and that over the defaults."""
    known: dict[_Column, Any] = {("arrivals", None): Exponential()}
    if defaults is not None:
        known = {
            ("arrival_rate", None): defaults.arrival_rate,
            ("arrivals", None): defaults.arrivals,
        }
        fields = (
            defaults.service_rates,
            defaults.service,
            defaults.discipline,
            defaults.loss,
            defaults.buffer,
        )
        for kind, values in zip(_PER_NODE, fields, strict=True):
            known |= {(kind, node): entry for node, entry in enumerate(values, 1)}
    nodes = max([1, *(node or 1 for _, node in known | given)])

    def find(kind: str, node: int | None = None) -> Any:
        options = (given.get((kind, node)), given.get((kind, None)), known.get((kind, node)))
        for option in (*options, _DEFAULTS.get(kind)):
            if option is not None:
                return option
        name = kind if node is None else f"{kind}_{node}"
        why = f", but the row has a value for node {nodes}" if node and nodes > 1 else ""
        raise ValueError(f"{place}, column {name}: the cell is empty{why}. Fill it in.")

    arrival_rate = find("arrival_rate")
    each = {kind: [find(kind, node) for node in range(1, nodes + 1)] for kind in _PER_NODE}
    with at(place):
        if ("buffer", None) in given:  # it is for the nodes that have a queue
            each["buffer"] = (
                [
                    size if name == "fcfs" or ("buffer", node) in given else None
                    for node, (size, name) in enumerate(
                        zip(each["buffer"], each["discipline"], strict=True), 1
                    )
                ]
                if "fcfs" in each["discipline"]
                else each["buffer"]
            )
        line = Line(arrival_rate, each.pop("mu"), arrivals=find("arrivals"), **each)
        shapes = {f"shape_{n}": value for (kind, n), value in given.items() if kind == "shape"}
        return line.with_params(shapes) if shapes else line
