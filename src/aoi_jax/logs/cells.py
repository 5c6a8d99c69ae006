"""From a log's cells to numbers. Polars converts the usual spellings, and we the rest."""

import dataclasses
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from aoi_jax._jax.tracing import Host
from aoi_jax.files import numerals
from aoi_jax.logs import dates
from aoi_jax.logs.formats.frames import SAMPLE_ROWS, BadRows
from aoi_jax.logs.formats.large_tables import is_date

MISSING = (
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "nat",
    "<na>",
    "-",
    "lost",
    "timeout",
    "dropped",
    "inf",
)
_EXACT = pl.Decimal(38, 18)
_LARGE = 10**7  # from here on, a float would lose digits of a time stamp


def blank(cells: pl.Series) -> pl.Series:
    """Where a cell says that there is no value."""
    if cells.dtype != pl.String:
        return cells.is_nan().fill_null(True) if cells.dtype.is_float() else cells.is_null()
    return cells.str.strip_chars().str.to_lowercase().is_in(MISSING).fill_null(True)


def _typical(cells: pl.Series) -> pl.Series:
    """The first cell that is no unset stamp and has a digit, or else the first."""
    texts = (cells.to_physical() if cells.dtype.is_temporal() else cells).cast(pl.String)
    unset = texts.str.contains(r"^\s*(0+([.,]0*)?\s*$|1970-01-01|0001-01-01)")
    return cells.slice(int((~unset & texts.str.contains(r"\d")).arg_max() or 0), 1)


def _exact(cells: pl.Series) -> pl.Series:
    """Decimal numbers with all their digits. Not every version of polars reads an exponent."""
    odd = cells.filter(cells.str.contains(r"^[+-]?\d+\.?\d*[eE][+-]?\d{1,2}$")).unique().to_list()
    spelt = cells.replace(odd, [f"{Decimal(cell):f}" for cell in odd]) if odd else cells
    return spelt.cast(_EXACT, strict=False)


def _nanoseconds(cells: pl.Series) -> pl.Series:
    """Dates, times of day or durations as whole numbers; null for a date that they cannot hold."""
    if cells.dtype == pl.Time:
        return cells.to_physical()
    cells = cells.cast(pl.Datetime("ms")) if cells.dtype == pl.Date else cells
    ticks = {"ms": 10**6, "us": 10**3, "ns": 1}[cells.dtype.time_unit]  # type: ignore[attr-defined]
    whole = cells.to_physical()
    return whole.set(whole.abs() > (2**63 - 1) // ticks, None) * ticks


@dataclasses.dataclass
class Times:
    """A column of times, read a part at a time, as floats from an exact origin."""

    heading: str
    mark: str | None  # the decimal mark
    bad: BadRows
    date_format: str | None = None
    stated: str | None = None  # the unit that the format of its file gives it
    unit: str | None = None  # if its cells have one
    zoned: bool | None = None  # for dates, whether they name their zone
    origin: Fraction = Fraction(0)
    period: float | None = None  # after which its times repeat, if they name no day or no year
    _started: bool = False
    _read_one: bool = False
    _whole: bool = False
    _decimals: int | None = None  # of large numbers that a float holds to the last digit

    def parsed_as(self, sample: list[str]) -> Any:
        """The type that polars may parse the column as, by its first cells, with no digit lost."""
        known = [cell for cell in sample if cell.lower() not in MISSING]
        self.date_format = self.date_format or dates.guessed_format(known)
        if (
            self._is_formatted(known[:1])
            or not known
            or not all(re.fullmatch(r"-?\d+(\.\d*)?(e[+-]?\d+)?", cell) for cell in known)
        ):
            return pl.String
        if all(cell.isdecimal() for cell in known):
            return pl.Int64
        size = max(abs(float(cell)) for cell in known)
        decimals = max(len(cell.partition(".")[2]) for cell in known)
        if size > _LARGE and np.spacing(size) * 10**decimals < 0.5:
            self._decimals = decimals
        floats = (
            size < _LARGE or self._decimals is not None or all(repr(float(c)) == c for c in known)
        )
        return pl.Float64 if floats and self.mark == "." else pl.String

    def read(self, cells: pl.Series, rows: Any) -> Host:
        """The values of some cells, with NaN where there is none. ``rows`` numbers them."""
        if cells.dtype.is_decimal() or not (cells.dtype.is_numeric() or cells.dtype.is_temporal()):
            cells = cells.cast(pl.String)
        if not self._started:
            head = cells[:SAMPLE_ROWS]
            known = cells.filter(~blank(cells)) if blank(head).all() else head.filter(~blank(head))
            if known.is_empty():
                return np.full(len(cells), np.nan)
            self._start(_typical(known[:SAMPLE_ROWS]))
        if cells.dtype != pl.String:
            values = _nanoseconds(cells) if cells.dtype.is_temporal() else cells
            if values.null_count() > cells.null_count():
                self._refuse(cells, values, rows)
            found = self._from_origin(values)
            if self._decimals is None:
                return found
            # Rounding gives back the digits that were written, unless there were more.
            rounded = found.round(self._decimals)
            return (
                found
                if np.any(np.abs(rounded - found) > np.spacing(float(self.origin)) * 0.51)
                else rounded
            )
        if self.unit is None and (quick := self._fixed_point(cells)) is not None:
            return quick
        plain = not (self.mark == "," or (self.unit and self.zoned is None))
        if not plain or (values := self._convert(cells)).null_count() > cells.null_count():
            values = self._convert(self._tidied(cells))
            self._refuse(cells, values, rows)
        found = self._from_origin(values)
        return np.where(np.isinf(found), np.nan, found) if np.isinf(found).any() else found

    def _is_formatted(self, first: list[str]) -> bool:
        """Whether a first cell is a date in the stated format. The other column need not be."""
        return bool(
            self.date_format
            and first
            and dates.parse(pl.Series(first), self.date_format)[0] is not None
        )

    def _start(self, cells: pl.Series) -> None:
        """Take the unit and the origin from one cell."""
        self._started = True
        dtype = cells.dtype
        first = _nanoseconds(cells)[0] if dtype.is_temporal() else cells[0]
        if dtype.is_temporal():
            self.unit = "ns"
            value = first
            self.period = dates.period("%T") if dtype == pl.Time else None
            self.zoned = bool(dtype.time_zone) if isinstance(dtype, pl.Datetime) else None
        elif dtype != pl.String:
            value = first
        elif self._is_formatted([first.strip()]):
            self.unit = "ns"
            self.period = dates.period(self.date_format or "")
            self.zoned = bool(re.search("%[:#]*z|%Z|%s|Z$", self.date_format or ""))
            value = self._convert(self._tidied(cells))[0]
        elif is_date(first.strip()):
            self.date_format = None
            self.unit = "ns"
            self.zoned = bool(re.search(r"(?i)(z|utc|[+-]\d\d(:?\d\d)?)$", first.strip()[11:]))
            value = self._convert(self._tidied(cells))[0]
        else:
            self.unit = numerals.split_unit(first)[1]
            value = _exact(self._tidied(cells))[0]
            self._whole = first.isdecimal()
        self._read_one = value is not None
        self.origin = (
            Fraction(int(value))
            if value is not None and _LARGE < abs(value) < 10**20
            else Fraction(0)
        )

    def _convert(self, cells: pl.Series) -> pl.Series:
        if self.zoned is not None:
            return dates.parse(
                cells, self.date_format or "%Y-%m-%dT%H:%M:%S%.f" + "%#z" * self.zoned
            )
        if (
            self._whole
            and (whole := cells.cast(pl.Int64, strict=False)).null_count() == cells.null_count()
        ):
            return whole
        return _exact(cells) if self.origin else cells.cast(pl.Float64, strict=False)

    def _fixed_point(self, cells: pl.Series) -> Host | None:
        """Large numbers that all have as many decimals, as whole numbers, which is far quicker."""
        whole, _, decimals = (cells[0] or "").partition(".")
        if not (
            self.origin
            and decimals.isdecimal()
            and len(whole + decimals) <= 19
            and self.mark == "."
        ):
            return None
        ticks = cells.str.replace(".", "", literal=True).cast(pl.Int64, strict=False)
        scale = 10 ** len(decimals)
        if ticks.null_count() > cells.null_count() or self.origin * scale >= 2**63:
            return None
        found = (ticks - int(self.origin * scale)).cast(pl.Float64).to_numpy() / scale
        # A cell with another number of decimals is off by a factor of ten.
        return None if np.any(np.abs(found) > float(self.origin) / 2) else found

    def _tidied(self, cells: pl.Series) -> pl.Series:
        """The cells in the one spelling that polars reads."""
        cells = cells.str.strip_chars(" \t\u00a0\u200b\ufeff'")
        if self.zoned is not None and self.date_format:
            return cells
        if self.zoned is not None:
            cells = cells.str.replace(r"[t ]", "T").str.replace(",", ".", literal=True)
            cells = cells.str.replace(r"Z([+-]\d)", "$1")  # as Mosquitto writes a local time
            return cells.str.replace(r"(?i) ?(z|utc)$", "+00:00").str.replace(r" ([+-])", "$1")
        plain = rf"^[+-]?\d*[{self.mark or '.'}]?\d*([eE][+-]?\d+)?$"
        odd = cells.filter(~cells.str.contains(plain) | (self.unit is not None)).unique().to_list()
        spelt = cells.replace(odd, [self._respelt(cell) for cell in odd]) if odd else cells
        return spelt.str.replace(",", ".", literal=True)

    def _respelt(self, cell: str | None) -> str | None:
        number, unit = numerals.split_unit(cell or "")
        if (unit is None) != (self.unit is None) or number.endswith("%"):
            return None
        try:
            digits = numerals.digits(number, self.mark)
        except ValueError:
            return None
        if unit == self.unit:
            return digits
        return repr(float(digits) * numerals.UNITS[unit or "s"] / numerals.UNITS[self.unit or "s"])

    def _refuse(self, cells: pl.Series, values: pl.Series, rows: Host) -> None:
        """Report the cells that hold something, and gave no value."""
        wrong = (values.is_null() & ~blank(cells)).arg_true().to_numpy()
        if len(wrong):
            cell = cells.gather(wrong[:1]).cast(pl.String)[0].strip()[:100]
            self.bad.add(np.asarray(rows)[wrong], f", column {self.heading}: {self._fault(cell)}")

    def _fault(self, cell: str) -> str:
        if self.zoned is not None:
            example = self.date_format or "2024-05-17T09:30:00.250" + "+02:00" * self.zoned
            zones = f" {dates.UNKNOWN_ZONE}" * ("%Z" in example)
            return (
                f"{cell!r} is not a date like the first one, from {dates.YEARS[0]} to "
                f"{dates.YEARS[1]}. Write it as in {example}.{zones}"
            )
        try:
            if numerals.is_number(cell) and self.unit is None:
                numerals.number(cell, self.mark)
        except ValueError as error:
            return str(error)
        if self.date_format:
            zones = f" {dates.UNKNOWN_ZONE}" * ("%Z" in self.date_format)
            return f"{cell!r} is no number, and no date of the date_format. Correct either.{zones}"
        return (
            f"{cell!r} is not a time{' like the first one' * self._read_one}. Write a number or an "
            "ISO date, state its date_format, or leave the cell empty for a lost update."
        )

    def _from_origin(self, values: pl.Series) -> Host:
        if self.origin:
            values = (
                values.cast(pl.Int64) if values.dtype.is_unsigned_integer() else values
            ) - int(self.origin)
        return np.asarray(values.cast(pl.Float64).to_numpy())


@dataclasses.dataclass
class Labels:
    """A column of names, as codes in the order of first mention."""

    heading: str
    bad: BadRows
    names: dict[Any, int] = dataclasses.field(default_factory=dict)

    def parsed_as(self, sample: list[str]) -> Any:
        """A name is text, even if it looks like a number."""
        return pl.String

    def read(self, cells: pl.Series, rows: Any) -> Host:
        """The codes of some cells."""
        if not cells.dtype.is_integer():
            cells = cells.cast(pl.String)
        distinct = cells.unique(maintain_order=True).to_list()
        names = [name.strip() if isinstance(name, str) else name for name in distinct]
        codes = [
            -1 if name in (None, "") else self.names.setdefault(name, len(self.names))
            for name in names
        ]
        found = np.asarray(cells.replace_strict(distinct, codes, return_dtype=pl.Int32).to_numpy())
        if -1 in codes:
            empty = np.asarray(rows)[found < 0]
            self.bad.add(
                empty, f", column {self.heading}: the cell is empty. Name the update's source."
            )
        return found


@dataclasses.dataclass
class Counters:
    """A column of sequence numbers or identifiers: decimal, hexadecimal, or any text."""

    heading: str
    bad: BadRows
    numeric: bool

    def parsed_as(self, sample: list[str]) -> Any:
        """The type that polars may parse the column as."""
        return pl.Int64 if all(cell.isdecimal() for cell in sample) else pl.String

    def read(self, cells: pl.Series, rows: Any) -> Host:
        """The numbers in some cells; for other text, a hash of it."""
        values = cells.cast(pl.Int64, strict=False)
        if values.null_count():
            text = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
            decimal = (
                text.str.replace(r"[.,]0*$", "")
                .str.replace_all(r"[,.' ](\d{3})", "$1")
                .cast(pl.Int64, strict=False)
            )
            values = decimal.fill_null(
                text.str.extract(r"^0x([0-9a-f]+)\b").str.to_integer(base=16, strict=False)
            )
            if not self.numeric:
                values = values.fill_null(text.hash().reinterpret(signed=True)).set(
                    blank(cells), None
                )
        if values.null_count():
            wrong = values.is_null().arg_true().to_numpy()
            kind = "sequence number" if self.numeric else "identifier"
            reason = (
                f", column {self.heading}: {cells[int(wrong[0])] or ''!r} is no {kind}. Fill it in."
            )
            self.bad.add(np.asarray(rows)[wrong], reason)
        return np.asarray(values.fill_null(0).to_numpy())
