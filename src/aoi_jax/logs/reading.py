"""The columns of a log's table as arrays, without its empty and bad rows."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.files import numerals
from aoi_jax.logs import clocks, columns
from aoi_jax.logs.cells import Counters, Labels, Times, blank
from aoi_jax.logs.formats.frames import BadRows, LogTable
from aoi_jax.logs.formats.large_tables import is_date
from aoi_jax.logs.log import MAX_SOURCES


class Spelling(NamedTuple):
    """What the user says about the cells."""

    decimal: str | None
    date_format: str | None


class Columns(NamedTuple):
    """Columns by their roles."""

    readers: dict[str, Any]
    values: dict[str, Host]
    rows: list[Any]  # their numbers in the file, in parts

    @property
    def numbers(self) -> Host:
        """The number of each row."""
        return np.concatenate(
            [np.arange(p.start, p.stop) if isinstance(p, range) else p for p in self.rows]
        )

    def keep(self, wanted: Host) -> None:
        """Leave out the other rows."""
        self.rows[:] = [self.numbers[wanted]]
        self.values.update({role: column[wanted] for role, column in self.values.items()})


def read(
    table: LogTable,
    roles: dict[str, Any],
    spelling: Spelling,
    bad: BadRows,
    notes: list[str],
    labels: Labels | None = None,
) -> Columns:
    """Convert the columns of some roles, leaving out empty rows and repeats of the header."""
    picked = {role: index for role, index in roles.items() if index is not None}
    times = [role for role in picked if role in columns.TIMES]
    cells = (row[picked[role]] for row in table.sample for role in times if picked[role] < len(row))
    mark = spelling.decimal or numerals.mark_of(
        numerals.split_unit(cell)[0] for cell in cells if not is_date(cell)
    )
    split = columns.fractions(table.header, table.sample)
    ticks = {}
    readers: dict[str, Any] = {}
    for role, index in list(picked.items()):
        heading = table.header[index]
        notes.append(f"{role} is the column {heading!r}")
        if role == "source":
            readers[role] = labels or Labels(heading, bad)
        elif role not in times:
            readers[role] = Counters(heading, bad, role == "sequence")
        elif index in split:
            picked[f"{role} fraction"], ticks[role] = split[index]
            readers[role] = Times(heading, mark, bad, stated="s")
            readers[f"{role} fraction"] = Times(table.header[split[index][0]], mark, bad)
            notes[-1] += f", with {table.header[split[index][0]]!r}"
        else:
            readers[role] = Times(
                heading, mark, bad, spelling.date_format, table.units.get(heading)
            )
    readers = {role: readers[role] for role in picked}
    stores = {role: bytearray() for role in picked}  # these grow in place, without a second copy
    found: dict[str, Host] = {}
    skipped = 0
    numbers = []
    types = [
        readers[role].parsed_as([row[i] for row in table.sample if i < len(row)])
        for role, i in picked.items()
    ]
    for first, whole in table.parts(list(picked.values()), types):
        part, rows = _filled(whole, first, table.header[picked[times[0]]])
        skipped += len(whole[0]) - len(rows)
        if not len(rows):
            continue
        numbers.append(rows)
        for role, column in zip(picked, part, strict=True):
            found[role] = np.ascontiguousarray(readers[role].read(column, rows))
            stores[role] += found[role].data
        if "source" in readers:
            checks.count("the number of sources", len(readers["source"].names), 0, MAX_SOURCES)
        _require_starts({role: found[role] for role in times}, readers, rows, bad)
    if skipped:
        notes.append(f"{skipped:,} rows were empty, or repeated the header")
    if not found:
        raise ValueError("there are no rows under the header.")
    values = {role: np.frombuffer(stores[role], found[role].dtype) for role in picked}
    for role, count in ticks.items():
        values[role] += (
            values.pop(f"{role} fraction") + float(readers.pop(f"{role} fraction").origin)
        ) / count
    result = Columns(readers, values, numbers)
    for role in (role for role in times if role != "delay" and not readers[role].period):
        if (never := clocks.unset(values[role], readers[role].origin)).size:
            reason = "the stamp is 0 or near it, so its clock was not set. Correct it."
            bad.add(result.numbers[never], f", column {readers[role].heading}: {reason}")
    return result


def drop_bad_rows(found: Columns, bad: BadRows, notes: list[str]) -> None:
    """Leave out the rows that were reported, and say so."""
    if bad.numbers:
        found.keep(~np.isin(found.numbers, list(bad.numbers)))
        notes.append(f"invalid rows left out: {len(bad.numbers):,} ({bad.reason})")
        bad.numbers = set()
        bad.reason = ""
        if not len(found.rows[0]):
            raise ValueError(f"no row is left: {notes[-1]}.")


def _filled(part: list[pl.Series], first: int, heading: str) -> tuple[list[pl.Series], Any]:
    """The rows that hold something other than the header, and their numbers."""
    rows = range(first, first + len(part[0]))
    text = part[0].dtype == pl.String
    repeats = (part[0] == heading).fill_null(False) if text else pl.Series([False])
    spaces = text and (part[0].str.starts_with(" ").any() or part[0].is_in(["", "\t"]).any())
    if not (part[0].null_count() or repeats.any() or spaces):
        return part, rows
    keep = ~functools.reduce(operator.and_, map(blank, part)) & ~repeats
    return [column.filter(keep) for column in part], first + np.flatnonzero(keep.to_numpy())


def _require_starts(
    times: dict[str, Host], readers: dict[str, Any], rows: Host, bad: BadRows
) -> None:
    """Only a lost update may lack a time, and then not that of its generation."""
    if times.keys() == {"delay"}:
        return
    role = "generated" if "generated" in times else "received"
    missing = np.isnan(times[role])
    if role == "received":
        missing &= ~np.isnan(times["delay"]) if "delay" in times else False
    if missing.any():
        reason = "the cell is empty, so the update has no generation time. Fill it in."
        bad.add(np.asarray(rows)[missing], f", column {readers[role].heading}: {reason}")
