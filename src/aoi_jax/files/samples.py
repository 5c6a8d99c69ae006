"""Measured times from a file: a plain list, a column of a table, or the output of ping."""

import re
import warnings

import numpy as np

from aoi_jax import checks
from aoi_jax.checks import at
from aoi_jax.files import numerals, ping, sheet
from aoi_jax.files.reading import FilePath, read_text
from aoi_jax.systems.distributions import Empirical

Cells = list[tuple[int, str]]  # each with its line number
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's #DIV/0! is no comment
# A measurement that failed must not pass for a heading, or it would be dropped in silence.
_SAMPLE = re.compile(
    r"[\d.,+\-\u2212#<>~≈∞]|(nan|inf|infinity|n/?a|null|none|timeout|lost)$|\w+ \d*[.,]\d+$",
    re.IGNORECASE,
)


def read_samples(path: FilePath, column: str | None = None) -> Empirical:
    """The times in a file. Values with a unit come back in seconds."""
    with at(path):
        text = read_text(path)
        if column is None and ping.has_round_trips(text):
            return Empirical(_round_trips(text, path))
        heading, cells = _list(text) if column is None else _column(text, column)
        parts = [(place, *numerals.split_unit(cell)) for place, cell in cells]
        mark = numerals.mark_of(number for _, number, _ in parts)
        # A plain list keeps its own numbers, whatever its heading says, as format 1 had it.
        usual = numerals.heading_unit(heading)[1]
        with_units = any(unit for _, _, unit in parts)
        converts = with_units or column is not None
        samples = []
        for place, number, unit in parts:
            with at(f"line {place}"):
                samples.append(numerals.number(number, mark))
                if samples[-1] < 0:
                    raise ValueError(f"{number} is negative. A time must be at least 0.")
                if converts and (unit or usual):
                    samples[-1] = samples[-1] * numerals.UNITS[unit or usual or "s"] / 1e9
                elif with_units:
                    raise ValueError(f"{number} has no unit, but other times have one. Add it.")
        _refuse_stamps(np.array(samples))
        return Empirical(samples)


def _list(text: str) -> tuple[str, Cells]:
    """One time on each line. Lines of text above them and ``#`` comments are skipped."""
    lines = (_COMMENT.sub("", line).strip().strip(",;").strip() for line in text.split("\n"))
    cells = [(place, cell) for place, cell in enumerate(lines, 1) if cell.strip('"')]
    quoted = all(cell.startswith('"') for _, cell in cells[-2:])
    cells = [(place, cell.strip('"')) for place, cell in cells]
    first = next((i for i, (_, cell) in enumerate(cells) if _SAMPLE.match(cell)), len(cells))
    place, heading = cells[first - 1] if first else (0, "")
    if re.search("[,;\t]", heading) or (
        first == len(cells) > 1 and re.search("[,;\t]", cells[0][1])
    ):
        raise ValueError(
            f"line {place if first < len(cells) else cells[0][0]} names several columns. Choose "
            "one, as in empirical(times.csv, column=rtt)."
        )
    if first == len(cells):
        raise ValueError("it has no samples. Write one time on each line.")
    if not quoted:
        _refuse_pairs(cells[first:])
    return heading, cells[first:]


def _column(text: str, column: str) -> tuple[str, Cells]:
    """A column by its heading, or by its number from 1."""
    wanted = numerals.words(column)

    def is_named(cell: str) -> bool:
        return wanted in (numerals.words(cell), numerals.heading_unit(cell)[0])

    numbered = column.strip().isdecimal()
    table = sheet.parse(text, numerals.is_number if numbered else is_named, headed=not numbered)
    if table is None:
        found = sheet.parse(text, lambda cell: bool(cell) and not _SAMPLE.match(cell))
        raise checks.unknown("column", column, found.header if found else [])
    matches = (
        [int(column) - 1]
        if numbered
        else [i for i, cell in enumerate(table.header) if is_named(cell)]
    )
    exact = [i for i in matches if numbered or numerals.words(table.header[i]) == wanted]
    if len(exact or matches) > 1 or matches[0] < 0:
        raise ValueError(f"several columns are named {column!r}, or none. Give its number, from 1.")
    index = (exact or matches)[0]
    cells = []
    for place, row in table.rows:
        if index >= len(row) or not row[index]:
            raise ValueError(
                f"line {place}: the cell of {column!r} is empty. Fill it in, or delete the row."
            )
        if not numbered and any(row[len(table.header) :]):
            raise ValueError(
                f"line {place} has more cells than headings. Put quotes around a decimal comma."
            )
        cells.append((place, row[index]))
    if not cells:
        raise ValueError("it has no samples. Add rows under the header.")
    *above, (place, last) = table.rows
    sheet.refuse_totals(f"line {place}", last, (row for _, row in above))
    return "" if numbered else table.header[index], cells


def _refuse_pairs(cells: Cells) -> None:
    """Rows of a counter and a value look like decimal commas, but for the counter."""
    pairs = [re.fullmatch(r"(\d+),(\d+)", cell) for _, cell in cells]
    if len(cells) < 3 or not all(pairs):
        return
    steps = np.diff([float(pair[1]) for pair in pairs if pair])
    counts = np.all(steps == 1) or (
        len(steps) >= 7 and np.mean(steps > 0) >= 0.95 and steps.sum() > 0
    )
    if counts or (len(steps) >= 20 and np.mean(steps == 1) > 0.7):
        place, cell = cells[0]
        left, right = cell.split(",")
        raise ValueError(
            f"line {place}: {cell!r} may be the number {left}.{right} with a decimal comma, or two "
            f"columns, the index {left} and the value {right}. For the second, add column=2, as in "
            "empirical(times.csv, column=2); for the first, write decimal points."
        )


def _refuse_stamps(samples: np.ndarray) -> None:
    """Rising numbers that are all near one date are time stamps."""
    if len(samples) < 2 or np.mean(np.diff(samples) >= 0) < 0.9 or samples[-1] <= samples[0]:
        return
    for name, scale in (
        ("seconds", 1),
        ("milliseconds", 1e3),
        ("microseconds", 1e6),
        ("nanoseconds", 1e9),
    ):
        if (
            samples.min() / scale > 6e8
            and samples.max() / scale < 4.2e9
            and np.ptp(samples) < 0.1 * samples.min()
        ):
            raise ValueError(
                f"its values rise like epoch time stamps in {name}, but samples must be durations. "
                "Save the gaps between them instead, as in numpy.diff(stamps), or read the file as "
                "a log with aoi-jax measure."
            )


def _round_trips(text: str, path: FilePath) -> list[float]:
    """Those of ping, in seconds. It warns of what is missing."""
    found = ping.read(text)
    requests = [request for request in found.requests if not request.is_duplicate]
    times = [request.round_trip / 1000 for request in requests if request.round_trip is not None]
    notes = found.notes
    if lost := len(requests) - len(times):
        notes = [
            f"{lost} of {len(requests)} replies were lost, and the samples leave them out. To "
            f"model them, set loss to {lost / len(requests):.3g}",
            *notes,
        ]
    if notes:
        warnings.warn(f"{path}: {'. '.join(notes)}.", stacklevel=2)
    return times
