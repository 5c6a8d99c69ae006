"""Dates and times of day as nanoseconds, read as Python's ``strptime`` reads them.

Polars is far quicker, but its formats differ in places. So it serves only where both agree.
"""

import datetime
import re

import polars as pl

YEARS = (1678, 2261)  # that nanoseconds in 64 bits reach
_DAY = 86_400 * 10**9
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_COMPARED = 8  # cells on which polars must agree with Python
_HAS_YEAR = "%[YyGFDscx+]"
_HAS_DAY = "%[djem]"
_UNMISTAKABLE = {
    "%H:%M:%S%.f": r"\d\d?:\d\d:\d\d(\.\d+)?",
    "%Y%m%d%H%M%S%.f": r"(19|20)\d{12}(\.\d+)?",
    "%Y%m%dT%H%M%S%.f": r"\d{8}T\d{6}(\.\d+)?",
}
# Names that stand for one offset only. CST, IST and BST are not among them.
_ZONES = {
    "UTC": "+0000", "GMT": "+0000", "Z": "+0000", "WET": "+0000", "WEST": "+0100",
    "CET": "+0100", "CEST": "+0200", "MEZ": "+0100", "MESZ": "+0200", "EET": "+0200",
    "EEST": "+0300", "MSK": "+0300", "HKT": "+0800", "SGT": "+0800", "JST": "+0900",
    "KST": "+0900", "AEST": "+1000", "AEDT": "+1100", "NZST": "+1200", "NZDT": "+1300",
    "EST": "-0500", "EDT": "-0400", "MST": "-0700", "MDT": "-0600", "PST": "-0800",
    "PDT": "-0700",
}  # fmt: skip
_ZONE = re.compile(rf"(?<![A-Za-z])({'|'.join(_ZONES)})(?![A-Za-z+-])")
UNKNOWN_ZONE = (
    "A zone's name must stand for one offset, as CET does and CST does not: replace any other by "
    "its offset, and write %z for %Z."
)


def guessed_format(cells: list[str]) -> str | None:
    """The format of some cells that are not ISO dates, if only one can be meant."""
    for form, pattern in _UNMISTAKABLE.items():
        if cells and all(re.fullmatch(pattern, cell) for cell in cells):
            return None if parse(pl.Series(cells), form).null_count() else form
    return None


def period(form: str) -> float | None:
    """After how many nanoseconds the times of a format repeat: a day or a year, if at all."""
    if re.search(_HAS_YEAR, form):
        return None
    return float(_DAY * (365 if re.search(_HAS_DAY, form) else 1))


def parse(cells: pl.Series, form: str) -> pl.Series:
    """Null where a cell does not have the format."""
    if "%Z" in form:
        named = [cell and _ZONE.sub(lambda zone: _ZONES[zone[1]], cell) for cell in cells]
        return parse(pl.Series(named, dtype=pl.String), form.replace("%Z", "%z"))
    # Polars takes the digits of a fraction for a count of nanoseconds, unless a dot is before them.
    if re.search(r"(?<!\.)%f", form):
        return _by_python(cells, form)
    some = cells.gather_every(len(cells) // _COMPARED + 1)
    slowly = _by_python(some, form)
    try:
        quickly = _by_polars(some, form)
    except pl.exceptions.PolarsError:
        if slowly.null_count() == len(some) and re.search("%[^aAwdbBmyYHIpMSfzjUWcxX%GuV]", form):
            raise ValueError(
                f"date_format is {form!r}. Write it as in '%d/%m/%Y %H:%M:%S.%f'."
            ) from None
        return _by_python(cells, form)
    if not (slowly.is_null() | slowly.eq_missing(quickly)).all():
        return _by_python(cells, form)
    return _by_polars(cells, form)


def _by_polars(cells: pl.Series, form: str) -> pl.Series:
    form = form.replace(".%f", "%.f")
    if period(form) == _DAY and "%z" not in form:
        return cells.str.to_time(form, strict=False).to_physical()
    found = cells.str.to_datetime(form, time_unit="ns", strict=False).to_physical()
    if form.startswith("%Y"):
        years = cells.str.slice(0, 4).cast(pl.Int16, strict=False)
    else:
        years = cells.str.to_datetime(form, time_unit="ms", strict=False).dt.year()
    return found.set(~years.is_between(*YEARS).fill_null(True), None)


def _by_python(cells: pl.Series, form: str) -> pl.Series:
    """A date without a year is put in 1970. A fraction may have nine digits, as in polars."""
    form = form.replace("%T", "%H:%M:%S").replace("%F", "%Y-%m-%d").replace("%R", "%H:%M")
    year = "" if period(form) is None else "1970 "

    def read(cell: str, beyond: int = 0) -> int | None:
        try:
            moment = datetime.datetime.strptime(year + cell, "%Y " * bool(year) + form)
        except (ValueError, re.error):
            long = None if beyond else re.search(r"(?<=\D\d{6})\d{3}(?!\d)", cell)
            if long is None or not form.count("%f"):
                return None
            found = read(cell[: long.start()] + cell[long.end() :], 1)
            return None if found is None else found + int(long[0])
        since = moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH
        in_range = YEARS[0] <= moment.year <= YEARS[1]
        return since // datetime.timedelta(microseconds=1) * 1000 if in_range else None

    return pl.Series([None if cell is None else read(cell) for cell in cells], dtype=pl.Int64)
