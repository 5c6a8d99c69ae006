"""A large table of text, in parts that polars reads."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from aoi_jax import checks
from aoi_jax._jax import devices
from aoi_jax._jax.threads import in_order
from aoi_jax.files import numerals, reading, sheet
from aoi_jax.files.reading import MAX_ROWS
from aoi_jax.logs.formats.frames import BadRows, LogTable, Part

_PART = 2**22  # bytes
_HEAD = 2**18  # bytes
_LONGEST = 20_000  # characters of a line that are looked at to find the layout
_DATE = re.compile(r"\d{4}-\d\d-\d\d[Tt ]")
# A line break within a quoted cell ends no line.
_LINE = re.compile(r'((?:(?<![^,;\t|\n])"(?:[^"]|"")*+"(?=[,;\t|\r\n])|[^\n])*+)\n')
_CLOCK_TIME = re.compile(r"\d[:/.-]\d\d[:/.-]\d")  # a date or a time of day in any order
# One that starts with the name of a day or a month, or that has another separator or none.
_WORDY_DATE = re.compile(
    r"(?i)(?:(?:mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"[a-z]*[\W_]*)+\d.*\d\D?\d\d|\d{2,}(?:[-_T ]\d+)+(?:[-:.,_]\d+)*(?: [AP]M)?$"
)


def is_date(cell: str) -> bool:
    """Whether a cell starts as an ISO date with a time."""
    return bool(_DATE.match(cell))


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """A text file with plain line ends and no byte order mark. Plain ASCII is not copied."""
    plain = (
        not encoding
        and data.isascii()
        and b"\0" not in data[:4096]
        and not data.endswith((b"\0", b"\x1a"))
    )
    if plain and not re.search(rb"\r(?!\n)", data[:_HEAD].rstrip(b"\r")):
        return data
    return reading.decode(data, encoding).encode()


def from_text(data: bytes, bad: BadRows, numbered: bool) -> LogTable:
    """The table in a text. If its columns are ``numbered``, it may lack a header."""
    if len(data) * data.count(b"\n", 0, _HEAD) > MAX_ROWS * _HEAD / 2:
        checks.count("the number of rows", data.count(b"\n") - 1, -1, MAX_ROWS)
    head = data[:_HEAD].decode(errors="ignore")
    # A line that the head cuts short counts only if there is little else.
    head = (
        head + "\n" if len(data) <= _HEAD or head.count("\n") < 3 else head[: head.rfind("\n") + 1]
    )
    lines = _LINE.findall(head)[:300]
    delimiter, above, header, sample = _layout([line.rstrip("\r") for line in lines], numbered)
    under = next(sheet.split(lines[above + 1][:_LONGEST].rstrip("\r"), delimiter, strict=False), [])
    if _is_units_row(under):
        units = itertools.chain((cell.strip("[]() ") for cell in under), itertools.repeat(""))
        header = [
            f"{name} ({unit})" if numerals.unit(unit) else name
            for name, unit in zip(header, units, strict=False)
        ]
        above += 1
    last = data[-4096:].decode(errors="ignore").rstrip(f"\r\n {delimiter}").rpartition("\n")[2]
    for cells in sheet.split(last, delimiter, strict=False):
        sheet.refuse_totals("the last row", cells, sample[:-1])
    start = sum(len(line.encode()) + 1 for line in lines[: above + 1])
    extra = len(header)
    ragged = header[0] == "%time"  # a ROS message may end with an array of any length
    aligned = delimiter == " " and any(
        re.search(r"^ |  |\t", line) for line in lines[max(above, 0) :]
    )
    padded = (
        any(
            re.search(rf'[{delimiter}] +"|" +[{delimiter}]|^ +"|" +\r?$', line)
            for line in lines[above:]
        )
        and delimiter != " "
    )

    def parse(types: dict[int, Any], span: tuple[int, int]) -> pl.DataFrame | int:
        text: Any = memoryview(data)[span[0] : span[1]]
        if aligned:
            text = re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", text))
        if padded:
            mark = re.escape(delimiter.encode())
            text = re.sub(
                rb'(?m)(^|%s) +(?=")|(?<=") +(?=%s|\r?$)' % (mark, mark), rb"\1", bytes(text)
            )
        if data.find(b'"', *span) >= 0:
            text = _without_stray_quotes(bytes(text), delimiter.encode(), len(header))
        return _read(text, delimiter, types)

    def parts(picked: list[int], types: list[Any]) -> Iterator[Part]:
        edges = [start]
        row = above + 2
        while edges[-1] < len(data):
            edges.append(_part_end(data, edges[-1]))
        typed = functools.partial(parse, dict(zip(picked, types, strict=True)) | {extra: pl.String})
        for frame in in_order(typed, list(itertools.pairwise(edges)), devices.cores()):
            if isinstance(frame, int):
                raise ValueError(
                    f"row {row + frame} or a later one cannot be read as CSV. Check its quotes."
                )
            surplus = frame[str(extra)]
            if not ragged and surplus.null_count() < len(surplus):
                wide = (surplus.str.strip_chars() != "").arg_true().to_numpy()
                bad.add(
                    row + wide,
                    " has more cells than headings. Put quotes around a cell that holds the "
                    "separator, such as a decimal comma.",
                )
            yield row, [frame[str(index)] for index in picked]
            row += len(frame)

    return LogTable(header, sample, parts)


def _read(text: Any, delimiter: str, types: dict[int, Any]) -> pl.DataFrame | int:
    """Some rows as a frame, or else the index of the first that may be at fault."""
    # A header of our own fixes the number of columns, whatever the first row holds.
    names = list(map(str, range(max(types) + 1)))
    data = b"".join([delimiter.join(names).encode(), b"\n", text])
    for tried in (types, {}):
        schema = {name: tried.get(index, pl.String) for index, name in enumerate(names)}
        lost = {name: "NA" for name, kind in schema.items() if kind != pl.String}
        with contextlib.suppress(pl.exceptions.PolarsError):
            options: Any = {
                "separator": delimiter,
                "null_values": lost or None,
                "truncate_ragged_lines": True,
            }
            return pl.read_csv(data, schema=schema, columns=sorted(types), **options)
    return next((i for i, line in enumerate(bytes(text).split(b"\n")) if line.count(b'"') % 2), 0)


def _part_end(data: bytes, first: int) -> int:
    """The end of a row, outside quotes, about one part further on."""
    stop = first
    quotes = 0
    for step in (_PART, *[1] * 1000):
        end = data.find(b"\n", stop + step - 1) + 1 or len(data)
        quotes += data.count(b'"', stop, end) if data.find(b'"', stop, end) >= 0 else 0
        stop = end
        if quotes % 2 == 0 or stop == len(data):
            break
    return stop


def _without_stray_quotes(text: bytes, delimiter: bytes, columns: int) -> bytes:
    """Two quotes enclose no cell if each stands in a line that is a whole row by itself."""
    codes = np.frombuffer(text, np.uint8)
    ends = np.append(np.flatnonzero(codes == ord("\n")), len(text))
    quotes = np.bincount(np.searchsorted(ends, np.flatnonzero(codes == ord('"'))))
    odd = np.flatnonzero(quotes % 2).tolist()
    if len(odd) < 2:
        return text
    lines = text.split(b"\n")

    def is_row(line: bytes) -> bool:
        cells = line.split(delimiter)
        return len(cells) >= columns and sum(cell.strip()[-1:].isdigit() for cell in cells) >= 2

    for pair in zip(odd[::2], odd[1::2], strict=False):
        if all(is_row(lines[index].replace(b'"', b"")) for index in pair):
            for index in pair:
                lines[index] = lines[index].replace(b'"', b"")
    return b"\n".join(lines)


def _is_units_row(cells: list[str]) -> bool:
    return any(map(numerals.is_unit, cells)) and not any(map(numerals.is_number, cells))


def _layout(lines: list[str], numbered: bool) -> tuple[str, int, list[str], list[list[str]]]:
    """The separator, the index of the header's line, its headings, and the rows under it."""

    def is_time(cell: str) -> bool:
        return len(cell) < 100 and bool(
            (_CLOCK_TIME.search(cell) and cell[0].isdigit())
            or _WORDY_DATE.match(cell)
            or numerals.is_number(numerals.split_unit(cell)[0])
        )

    def attempt(
        delimiter: str,
    ) -> tuple[tuple[int, int], tuple[str, int, list[str], list[list[str]]]]:
        texts = (" ".join(line.split()) if delimiter == " " else line for line in lines)
        rows = [next(sheet.split(text[:_LONGEST], delimiter, strict=False), []) for text in texts]
        rows = [
            [
                "".join(a.split()[1:]) if a[:1] == "#" and " " in a else a.lstrip("#")
                for a in row[:1]
            ]
            + row[1:]
            for row in rows
        ]
        rows = [_joined(row) if delimiter == " " else row for row in rows]
        best: Any = ((0, 0), (delimiter, 0, [], []))
        for index, row in enumerate(rows[:100]):
            words = [cell for cell in row if cell]
            if numbered and not best[0][0] and sum(map(is_time, words)) >= 2:  # there is no header
                score = (1, len(words) * (delimiter != " "))
                while (
                    index and len(above := rows[index - 1]) == len(row) and any(map(is_time, above))
                ):
                    index -= 1  # a row with a bad or empty cell is no title
                return score, (delimiter, index - 1, list(map(str, range(len(row)))), rows[index:])
            if len(words) < 2 or any(map(is_time, words)) or (_is_units_row(row) and best[0][0]):
                continue
            body = [cells for cells in rows[index + 1 :] if any(cells)]
            body = body[bool(body) and _is_units_row(body[0]) :]
            if body and any(map(is_time, body[0])):
                fitting = sum(
                    len(cells) >= len(words) - 1
                    and any(map(is_time, cells))
                    and not any(cells[len(row) :])
                    for cells in body[:20]
                )
                best = max(
                    best,
                    ((fitting + 1, len(words) * (delimiter != " ")), (delimiter, index, row, body)),
                    key=lambda b: b[0],
                )
        return best  # type: ignore[no-any-return]

    score, found = max(map(attempt, sheet.DELIMITERS + " "), key=lambda b: (b[0][1] > 0, b[0]))
    if not score[0]:
        raise ValueError(
            "no header with rows of times under it was found. A log needs a row that names its "
            "columns, as in sent,received, and its times must be numbers or ISO dates such as "
            "2024-05-17T09:30:00. Without a header, give the columns by number from 0, as in "
            "generated='0'."
        )
    return found


def _joined(row: list[str]) -> list[str]:
    """Where spaces part the cells, a unit in brackets belongs to the heading before it."""
    cells: list[str] = []
    for cell in row:
        if cells and re.fullmatch(r"[(\[]\w+[)\]]", cell):
            cells[-1] += f" {cell}"
        elif cell:
            cells.append(cell)
    return cells
