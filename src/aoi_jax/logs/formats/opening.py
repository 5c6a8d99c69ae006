"""A log's table from any source. A file's format is told by its content, not by its name."""

import contextlib
import io
import json
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from aoi_jax import checks
from aoi_jax._jax import process
from aoi_jax.files import ping, reading
from aoi_jax.logs.formats import large_tables, omnet
from aoi_jax.logs.formats.frames import MAX_NESTING, BadRows, LogTable, from_frame, is_frame

MAX_BYTES = 2**31
MAX_KEYS = 1000
# Numbers stay text, so that no digit is lost.
_JSON = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
_HEAD = 4096  # bytes that tell the format
_LIST_ENTRIES = 4  # of a JSON list that become columns
_REMARK = "(?:#|//|```).*"  # a line among JSON lines that is no record


def open_table(
    source: Any,
    encoding: str | None,
    bad: BadRows,
    numbered: bool = False,
    interval: float | None = None,
    sheet: str | int | None = None,
) -> LogTable:
    """The table of a path, an open file or a frame. If columns go by number, it needs no header."""
    process.claim_threads("polars")
    if is_frame(source):
        return from_frame(source)
    if hasattr(source, "read"):
        data = source.read()
        data = data.encode() if isinstance(data, str) else data
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        data = reading.read_bytes(source, MAX_BYTES, workbooks=True)
    else:
        raise ValueError(
            "a log must be a path, a DataFrame or a dict of columns. For arrays, use Log."
        )
    if data.startswith(reading.WORKBOOKS):
        data, name, names = _workbook(data, sheet)
        listed = ", ".join(map(repr, names))
        others = f" That is the sheet {name!r}. Name another with sheet='NAME': {listed}."
        try:
            table = open_table(io.BytesIO(data), None, bad, numbered, interval)
        except ValueError as error:
            raise ValueError(f"{error}{others * (len(names) > 1)}") from None
        return (
            table
            if len(names) == 1
            else table._replace(notes=(f"the sheet is {name!r}",), elsewhere=others)
        )
    if sheet is not None:
        raise ValueError("sheet is for a workbook, and this is none. Leave it out.")
    if data.startswith(b"PAR1"):
        return _parquet(data)
    data = large_tables.as_utf8(data, encoding)
    head = data[:_HEAD].decode(errors="ignore").lstrip()
    if re.match(rf'(?:{_REMARK}\n)*(\[\s*)?\{{\s*"', head):
        return _json(re.sub(f"(?m)^{_REMARK}", "", data.decode()), bad)
    if ping.is_ping(head):
        return _ping(data.decode(), interval)
    return omnet.table(data, head, numbered) or large_tables.from_text(data, bad, numbered)


def _parquet(data: bytes) -> LogTable:
    damaged = ValueError("it is a damaged Parquet file, or cut short. Copy it again.")
    try:
        table = from_frame(pl.scan_parquet(io.BytesIO(data)))
    except (pl.exceptions.PolarsError, OSError):
        raise damaged from None

    def parts(picked: list[int], types: list[Any]) -> Iterator[Any]:
        try:
            yield from table.parts(picked, types)
        except (pl.exceptions.PolarsError, OSError):
            raise damaged from None

    return table._replace(parts=parts)


def _workbook(data: bytes, wanted: str | int | None) -> tuple[bytes, str, list[str]]:
    """A sheet as CSV, so that titles and totals are treated as in any table; its name; all names.

    By default it is the first that is not empty.
    """
    try:
        import fastexcel
    except ImportError:
        raise ValueError(
            "it is a workbook. Install aoi-jax with its 'excel' extra, or save it as CSV."
        ) from None
    try:
        if data.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            checks.count("the size of the unpacked workbook", size, 0, MAX_BYTES)
        names = fastexcel.read_excel(data).sheet_names
        options: Any = {"has_header": False, "infer_schema_length": 0, "drop_empty_rows": False}
        for name in names if wanted is None else [_sheet_named(wanted, names)]:
            with contextlib.suppress(pl.exceptions.NoDataError):
                sheet = pl.read_excel(io.BytesIO(data), sheet_name=name, **options)
                return sheet.write_csv(include_header=False).encode(), name, names
        raise pl.exceptions.NoDataError
    except (fastexcel.FastExcelError, zipfile.BadZipFile, pl.exceptions.PolarsError):
        raise ValueError(
            "it is an archive, or an empty or damaged workbook. Save it as CSV."
        ) from None


def _sheet_named(wanted: str | int, names: list[str]) -> str:
    """By its name, whatever the letter case, or by its number from 0."""
    if name := checks.first([one for one in names if one.casefold() == str(wanted).casefold()]):
        return name
    if str(wanted).isdecimal() and int(wanted) < len(names):
        return names[int(wanted)]
    raise checks.unknown("sheet", wanted, names)


def _json(text: str, bad: BadRows) -> LogTable:
    """One object a line, a list of objects, or a document that holds one such list."""
    columns: dict[str, dict[int, str]] = {}
    row = -1
    try:
        listed = _JSON.decode(text) if text.lstrip().startswith("[") else _list_in_document(text)
        for row, item in enumerate(text.rstrip().split("\n") if listed is None else listed):
            try:
                record = _JSON.decode(item.strip() or "{}") if listed is None else item
            except json.JSONDecodeError:
                bad.add([row + 1], " is not JSON, or is cut short. Write one object a line.")
                continue
            for key, cell in _cells(record, "", 0):
                columns.setdefault(key, {})[row] = cell
            if len(columns) > MAX_KEYS:
                raise ValueError(f"it has more than {MAX_KEYS:,} keys. Keep those of the times.")
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not JSON ({error}). Write one object a line.") from None
    except RecursionError:
        raise ValueError(f"it nests deeper than {MAX_NESTING} levels. Flatten it.") from None
    return from_frame({key: _Sparse(cells, row + 1) for key, cells in columns.items()})


def _list_in_document(text: str) -> list[Any] | None:
    """The longest list of objects in a text that is one object, if it is."""

    def lists(value: Any) -> Iterator[list[Any]]:
        for inner in value.values() if isinstance(value, dict) else ():
            if isinstance(inner, list) and inner and isinstance(inner[0], dict):
                yield inner
            yield from lists(inner)

    try:
        return max(lists(_JSON.decode(text)), key=len, default=None)
    except json.JSONDecodeError:
        return None


class _Sparse:
    """A column of which few rows may have a cell. It is filled in only if it is read."""

    def __init__(self, cells: dict[int, str], rows: int) -> None:
        self.cells = cells
        self.rows = rows

    def __len__(self) -> int:
        return self.rows

    def __getitem__(self, rows: slice) -> pl.Series:
        return pl.Series(list(map(self.cells.get, range(self.rows)[rows])), dtype=pl.String)


def _cells(value: object, key: str, depth: int) -> Iterator[tuple[str, str]]:
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, str) and value.startswith("{"):  # a payload that was logged as text
        with contextlib.suppress(json.JSONDecodeError):
            value = _JSON.decode(value)
    if isinstance(value, dict | list):
        for name, inner in (
            value.items() if isinstance(value, dict) else enumerate(value[:_LIST_ENTRIES])
        ):
            yield from _cells(inner, f"{key}.{name}" if depth else str(name), depth + 1)
    elif value is not None:
        yield key, str(value)


def _ping(text: str, interval: float | None) -> LogTable:
    """A row for each request, with the round trip as its delay."""
    found = ping.read(text)
    numbers, trips, stamps, _ = zip(*found.requests, strict=True)
    frame: dict[str, Any] = {"sequence": np.array(numbers)}
    frame["round trip"] = [None if trip is None else repr(trip) for trip in trips]
    roles = {"delay": "round trip", "sequence": "sequence"}
    runs = "with the pauses between them"
    if interval is not None:
        frame["request"] = np.array(numbers) * interval
        roles["generated"] = "request"
        runs = "back to back"
    elif all(stamp or trip is None for stamp, trip in zip(stamps, trips, strict=True)):
        frame["reply"] = (
            pl.Series(stamps, dtype=pl.String)
            .fill_null(strategy="forward")
            .fill_null(strategy="backward")
        )
        roles["received"] = "reply"
    else:
        raise ValueError(
            "it is the output of ping, without the time stamps of ping -D. Pass the time between "
            "its requests, as in interval='1s'."
        )
    notes = [f"the file holds {found.runs} runs of ping, which are taken {runs}"] * (found.runs > 1)
    units = {"round trip": "ms", "reply": "s", "request": "s"}
    return from_frame(frame)._replace(roles=roles, units=units, notes=(*notes, *found.notes))
