"""A CSV file as spreadsheets save it: finds the delimiter and the header, and trims the cells."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

DELIMITERS = ",;\t|"
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|average|mean):?", re.IGNORECASE)
_HEADER_WITHIN = 100  # rows
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Sheet(NamedTuple):
    """The table in a file."""

    header: list[str]
    rows: list[tuple[int, list[str]]]  # each with its row number in a spreadsheet
    delimiter: str


def parse(text: str, is_heading: Callable[[str], bool], *, headed: bool = True) -> Sheet | None:
    """The table under the row with the most headings. Titles and empty rows are skipped.

    Unless it is ``headed``, that row is its first.
    """

    def best_row(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(itertools.islice(split(text, delimiter, strict=False), _HEADER_WITHIN))
        except csv.Error:
            rows = []
        scores = [(sum(map(is_heading, row)), -index) for index, row in enumerate(rows)]
        return max(scores, default=(0, 0))

    delimiter = max(DELIMITERS, key=best_row)
    headings, before = best_row(delimiter)
    if not headings:
        return None
    rows: list[list[str]] = []
    try:
        rows.extend(split(text, delimiter, strict=True))
    except csv.Error as error:
        raise ValueError(f"row {len(rows) + 1}: {error}. Check its quotes.") from None
    header, before = (rows[-before], before) if headed else ([], before + 1)
    body = [(number, row) for number, row in enumerate(rows, 1) if number > 1 - before and any(row)]
    return Sheet(header, [(number, row) for number, row in body if row != header], delimiter)


def as_text(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell) else cell


def split(text: str, delimiter: str, *, strict: bool) -> "map[list[str]]":
    if strict:  # spaces after a closing quote are harmless; a quote that never closes is not
        text = re.sub(rf'(?<=[^"{delimiter}\n ]") +(?=[{delimiter}\n]|$)', "", text)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    return map(lambda row: [cell.strip().strip("\u200b\ufeff") for cell in row], reader)  # noqa: C417


def refuse_totals(place: str, last: Iterable[str], above: Iterable[list[str]] = ()) -> None:
    """Refuse a last row that is labelled as a summary, unless a row above has that label too."""
    labels = {cell for cell in last if _TOTAL.fullmatch(cell)}
    if labels and not any(labels.intersection(row) for row in above):
        raise ValueError(
            f"{place} looks like the total of the rows above it. Delete it, or give it another "
            "label if it is a row like the others."
        )
