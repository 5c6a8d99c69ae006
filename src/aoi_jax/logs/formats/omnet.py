"""The two ways in which OMNeT++ exports vectors as CSV."""

import csv
import io
import re

import polars as pl

from aoi_jax.files import numerals
from aoi_jax.files.sheet import DELIMITERS
from aoi_jax.logs.formats.frames import LogTable, from_frame
from aoi_jax.logs.log import seconds

_HEADINGS = {"run", "type", "module", "name", "vectime", "vecvalue"}
_VECTOR = ["run", "module", "name"]
_DELAY = "(?i)delay|latency|lifetime"
_NO_DELAY = "(?i)variation|jitter"


def table(data: bytes, head: str, numbered: bool) -> LogTable | None:
    """The table of a file that starts with ``head``, if it is such an export."""
    lines = head.splitlines()
    for line in lines:
        if set(re.findall(r"\w+", line.lower())) >= _HEADINGS:
            return _vectors(_records(data[data.find(line.encode()) :], line))
    if len(lines) < 2 or not (delimiter := _of_sheet(*lines[:2])):
        return None
    header, *rows = csv.reader(io.StringIO(data.decode().lstrip()), delimiter=delimiter)
    names = [heading.strip() for heading in header[::2] if heading.strip()]
    if not numbered:
        return _vectors(_sheet(names, rows))
    # Numbers point at the file's own columns.
    columns = {}
    units = {}
    for index, name in enumerate(names):
        pairs = [[*row[2 * index : 2 * index + 2], "", ""] for row in rows]
        for side, (word, unit) in enumerate((("time", "s"), ("value", _stated_unit(name)))):
            columns[f"{word} {index}"] = [pair[side] for pair in pairs]
            units[f"{word} {index}"] = unit
    return from_frame(columns)._replace(units=units)


def _of_sheet(first: str, second: str) -> str | None:
    """The delimiter, if each name in the first line stands above two columns of numbers."""
    delimiter = max(";\t,", key=lambda mark: mark in second)
    names, cells = (next(csv.reader([line], delimiter=delimiter), []) for line in (first, second))
    alone = len(cells) == 2 and bool(re.search(_DELAY, first))
    numeric = all(re.fullmatch(r"\s*[-+.,\deE]*\s*", cell) for cell in cells[:2])
    paired = len(cells) > 1 and not "".join(names[1::2]).strip()
    return delimiter if (":vector" in first or alone) and numeric and paired else None


def _records(data: bytes, header: str) -> pl.DataFrame:
    """CSV-R: a vector is one row, with its numbers parted by spaces. Its unit is another row."""
    try:
        rows = pl.read_csv(data, separator=max(DELIMITERS, key=header.count), infer_schema=False)
        rows = rows.rename(lambda name: name.strip().lower()).select(pl.all().str.strip_chars(' "'))
        rows = rows.with_columns(pl.col(_VECTOR).fill_null(""))
        lists = pl.col("vectime", "vecvalue").str.split(" ")
        vectors = rows.filter(pl.col("vectime") != "", type="vector").select(*_VECTOR, lists)
        if {"attrname", "attrvalue"} <= set(rows.columns):
            units = rows.filter(attrname="unit").select(*_VECTOR, unit="attrvalue").unique(_VECTOR)
            vectors = vectors.join(units, _VECTOR, "left", maintain_order="left")
        else:
            vectors = vectors.with_columns(unit=pl.lit("s"))
        return vectors.with_columns(pl.col("unit").fill_null("s")).explode("vectime", "vecvalue")
    except pl.exceptions.PolarsError:
        raise ValueError(
            "it is an export of OMNeT++ without whole vectors. Export them again."
        ) from None


def _sheet(names: list[str], rows: list[list[str]]) -> pl.DataFrame:
    """CSV-S: a vector is two columns under one heading, "module name (run)", or just its name."""
    found = []
    for index, heading in enumerate(names):
        module, name, run = [*heading.split(" ", 2), "", ""][:3]
        name = name if ":vector" in name else heading
        pairs = (row[2 * index : 2 * index + 2] for row in rows)
        vector = (run, module, name, _stated_unit(heading))
        found += [(*vector, *pair) for pair in pairs if len(pair) == 2 and pair[0]]
    schema = dict.fromkeys([*_VECTOR, "unit", "vectime", "vecvalue"], pl.String)
    return pl.DataFrame(found, schema, orient="row")


def _stated_unit(heading: str) -> str:
    brackets = re.findall(r"[\[(]\s*([^\W\d]+)\s*[\])]", heading)
    return next(filter(None, (numerals.heading_unit(f"x ({one})")[1] for one in brackets)), "s")


def _vectors(rows: pl.DataFrame) -> LogTable:
    """Each vector is a source. If some are named as delays, the others are left out."""
    name = pl.col("name").str
    delays = rows.filter(name.contains(_DELAY) & ~name.contains(_NO_DELAY))
    rows = delays if len(delays) else rows
    unit, *others = rows["unit"].unique(maintain_order=True).to_list() or ["s"]
    if others and len(delays):
        scales = {one: float(seconds(one) / seconds(unit)) for one in (unit, *others)}
        scale = pl.col("unit").replace_strict(scales, return_dtype=pl.Float64)
        rows = rows.with_columns(
            pl.col("vecvalue").str.replace(",", ".").cast(pl.Float64, strict=False) * scale
        )
    telling = [name for name in ("name", "run") if rows[name].n_unique() > 1]
    source = pl.concat_str("module", *telling, separator=" ")
    found = from_frame(rows.drop("unit").with_columns(source=source))
    roles = {"source": "source"} | (
        {"received": "vectime", "delay": "vecvalue"} if len(delays) else {}
    )
    return found._replace(roles=roles, units={"vectime": "s", "vecvalue": unit})
