"""Numbers as spreadsheets write them: decimal commas, grouped thousands and percentages."""

import re
import unicodedata
from collections.abc import Iterable

_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        + _EXPONENT
    )
    for mark, group in ((".", ","), (",", "."))
}


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that all unambiguous cells show, or None if there are none or they clash."""
    readings = map(_readings, set(cells))
    marks = {next(iter(reading)) for reading in readings if len(reading) == 1}
    return marks.pop() if len(marks) == 1 else None


def number(cell: str, mark: str | None) -> float:
    """The value of a cell. ``mark`` settles a form such as 1,250."""
    readings = _readings(cell)
    if not readings:
        raise ValueError(f"{cell!r} is not a number. Write one such as 0.5, without a unit.")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if mark is None:
        raise ValueError(
            f"{cell!r} is ambiguous: it may be {readings['.']:g} or {readings[',']:g}. Write it "
            "without a thousands separator and with a fourth decimal, or name the decimal mark."
        )
    return readings[mark]


def _readings(cell: str) -> dict[str, float]:
    """The value under each decimal mark that fits."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip().removeprefix("'")
    percent = text.endswith("%")
    text = text.removesuffix("%").strip()
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", text).replace(",", "."))
        / (100 if percent else 1)
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
