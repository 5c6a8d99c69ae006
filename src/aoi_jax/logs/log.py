"""``Log``: when each update was generated, and when it was received."""

import dataclasses
import decimal
import unicodedata
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.arguments import Name
from aoi_jax.files import numerals
from aoi_jax.files.reading import MAX_ROWS
from aoi_jax.systems.parts import checked_name

MAX_SOURCES = 10_000
UNNAMED = "source"


class Updates(NamedTuple):
    """One source's rows."""

    generated: Host
    received: Host  # NaN where an update was lost
    skipped: Host | None  # how many updates are missing just before each
    untimed: int  # lost updates that have no time at all


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Log:
    """Time stamps of updates, in any order. To read a file or a DataFrame, use ``load_log``.

    Args:
        generated: When each update was generated: numbers, or NumPy dates.
        received: When it reached the monitor. NaN means that it was lost.
        source: The name of each update's source, or one name for all.
        unit: The unit of the numbers, such as ``"ms"``. With one, or with dates, all results are in
            seconds; without, they are in the log's own numbers.
        offset: What to add to each reception time, where two clocks differ: a number in the unit
            of the results, or a text such as ``"350 ms"``.

    Attributes:
        generated: The generation times, counted from ``origin`` so that no digit is lost.
        received: The reception times, likewise.
        origin: That time, as an exact fraction.
        sources: The names of the sources, in order of first mention.
        unit: ``"s"``, or None for the log's own numbers.
        notes: What was assumed in reading it.

    Raises:
        ValueError: For lists of unlike lengths, a bad time, or a negative delay.

    >>> Log([0, 1, 2], [0.2, np.nan, 2.1])
    <Log: 3 rows, 1 source>
    """

    generated: Host
    received: Host
    origin: Fraction
    sources: tuple[Name, ...]
    unit: str | None
    notes: tuple[str, ...]
    _codes: Host | None
    _skipped: Host | None
    _untimed: Host | None

    def __init__(
        self,
        generated: ArrayLike,
        received: ArrayLike,
        source: ArrayLike | None = None,
        *,
        unit: str | None = None,
        offset: float | str = 0,
    ) -> None:
        start, made, dated = _times("generated", generated)
        other, seen, also = _times("received", received)
        if len(made) != len(seen):
            raise ValueError(
                f"generated has {len(made)} times and received {len(seen)}. Give one of each a row."
            )
        if dated != also and unit is None:
            raise ValueError(
                "only one of generated and received holds dates. Pass unit for the other."
            )
        scale = Fraction(1) if unit is None else seconds(unit)
        one, two = (Fraction(1, 10**9) if is_date else scale for is_date in (dated, also))
        seen = seen * float(two) + float(other * two - start * one)
        names, codes = _sources(source, len(made))
        self._assign(
            made * float(one), seen, start * one, names, codes, bool(dated or unit), offset
        )

    def _assign(
        self,
        generated: Host,
        received: Host,
        origin: Fraction,
        names: tuple[Name, ...],
        codes: Host | None,
        timed: bool,
        offset: object,
        notes: tuple[str, ...] = (),
        skipped: Host | None = None,
        untimed: Host | None = None,
    ) -> None:
        checks.count("the number of rows", len(generated), 1, MAX_ROWS)
        checks.count("the number of sources", len(names), 1, MAX_SOURCES)
        checks.warn(_look_alikes(names))
        checks.require("generated", generated, np.isfinite, "a finite time")
        received = (
            np.where(received == np.inf, np.nan, received) if np.isinf(received).any() else received
        )
        if shift := parse_offset(offset, timed):
            received = received + shift
        early = np.flatnonzero(received < generated)
        worst = float((generated[early] - received[early]).max(initial=0))
        if worst > 4 * np.spacing(max(np.abs(generated[early]).max(initial=0), abs(shift))):
            raise ValueError(
                f"{len(early):,} of {len(generated):,} delays are negative, down to "
                f"{-worst:.6g}{' s' * timed}, so the sender's and the receiver's clocks differ, "
                "or the two columns are swapped. Pass offset to add to each reception time: at "
                f"least {rounded_up(worst + shift)}."
            )
        received[early] = generated[early]
        vars(self).update(
            generated=generated,
            received=received,
            origin=origin,
            sources=names,
            unit="s" if timed else None,
            notes=notes,
            _codes=codes,
            _skipped=skipped,
            _untimed=untimed,
        )

    def by_source(self) -> Iterator[Updates]:
        for index, rows in enumerate(groups(self._codes, len(self.sources))):
            skipped = None if self._skipped is None else self._skipped[rows]
            untimed = 0 if self._untimed is None else int(self._untimed[index])
            yield Updates(self.generated[rows], self.received[rows], skipped, untimed)

    def __len__(self) -> int:
        return len(self.generated)

    def __repr__(self) -> str:
        return (
            f"<Log: {len(self):,} rows, {len(self.sources):,} "
            f"source{'s' * (len(self.sources) > 1)}>"
        )


def rounded_up(value: float) -> str:
    """Six digits that are not below a value, so that following our advice works."""
    return f"{decimal.Context(6, decimal.ROUND_CEILING).create_decimal(value).normalize():f}"


def checked_log(log: object) -> Log:
    """Refuse anything but a log."""
    if not isinstance(log, Log):
        raise ValueError(
            f"log must be a Log, not {type(log).__name__}. Read it with load_log first."
        )
    return log


def groups(codes: Host | None, count: int) -> list[Any]:
    """An index of each source's rows, in their order."""
    if codes is None or count == 1:
        return [slice(None)]
    order = np.argsort(codes, kind="stable")
    return list(np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1]))


def seconds(unit: object) -> Fraction:
    """The seconds in a unit of time."""
    name = numerals.unit(unit) if isinstance(unit, str) else None
    if name is None:
        raise checks.unknown("unit", unit, list(numerals.UNITS))
    return Fraction(numerals.UNITS[name], 10**9)


def _look_alikes(names: tuple[Name, ...]) -> list[str]:
    """A warning, if two sources' names differ only in letter case or Unicode form."""
    seen: dict[str, str] = {}
    for name in (name for name in names if isinstance(name, str)):
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)
        if other != name:
            return [
                f"the sources {other!a} and {name!a} differ only in letter case or Unicode form, "
                "and are taken as two. If they are one, spell them alike, or pass source=False."
            ]
    return []


def parse_offset(offset: object, timed: bool, name: str = "offset") -> float:
    """An offset, or another length of time, in the unit of the results."""
    if isinstance(offset, str):
        number, unit = numerals.split_unit(offset)
        if unit and not timed:
            raise ValueError(
                f"{name} is {offset!r}, but the log has no unit. Pass unit, or a plain number."
            )
        with checks.at(name):
            offset = numerals.number(number, ".") * float(seconds(unit or "s"))
    value = checks.scalar(name, offset)
    checks.require(name, value, np.isfinite, "finite")
    return float(value)


def _times(name: str, values: Any) -> tuple[Fraction, Host, bool]:
    """An exact origin, the times from it, and whether they are nanoseconds of dates."""
    array = np.asarray(values)
    if np.ma.is_masked(values):
        dated = array.dtype.kind == "M"
        array = array.copy() if dated else array.astype(object)
        array[values.mask] = None
        values = array
    if array.dtype.kind == "M" and np.any(
        np.abs(array.astype("M8[Y]").astype(float)) > 291, where=~np.isnat(array)
    ):
        raise ValueError(f"{name} holds a date outside 1678 to 2261. Correct it, or make it NaT.")
    if array.dtype == object and array.ndim == 1:  # Python's integers, with None or NaN for lost
        known = [v for v in array if v is not None and v == v]
        if known and all(isinstance(v, int | np.integer) for v in known):
            first = int(known[0])
            return (
                Fraction(first),
                np.array([np.nan if v is None or v != v else int(v) - first for v in array], float),
                False,
            )
        if known and hasattr(known[0], "timestamp"):
            raise ValueError(
                f"{name} holds date objects. Pass NumPy dates, or the DataFrame to load_log."
            )
    if array.ndim == 1 and array.size and array.dtype.kind in "iuM":
        dated = array.dtype.kind == "M"
        lost = np.isnat(array) if dated else np.zeros(len(array), bool)
        ticks = (array.astype("M8[ns]") if dated else array).astype(np.int64)
        start = int(ticks[lost.argmin()]) if not lost.all() else 0
        start *= abs(start) > 2**40
        return Fraction(start), np.where(lost, np.nan, ticks - start), dated
    return (
        Fraction(0),
        np.array(checks.vector(name, array.astype(float) if array.dtype == object else values)),
        False,
    )


def _sources(source: Any, rows: int) -> tuple[tuple[Name, ...], Host | None]:
    if source is None or np.ndim(source) == 0:
        return (UNNAMED if source is None else checked_name("source", source),), None
    labels = np.asarray(source)
    if labels.shape != (rows,):
        raise ValueError(
            f"source has {len(labels)} names for {rows} rows. Give one name, or one a row."
        )
    unnamed = np.ma.getmaskarray(source) | (labels != labels) | (labels == None)  # noqa: E711
    if (row := checks.first(np.flatnonzero(unnamed))) is not None:
        raise ValueError(f"source[{row}] is missing. Name every update's source.")
    _, first, codes = np.unique(
        labels.astype(str) if labels.dtype == object else labels,
        return_index=True,
        return_inverse=True,
    )
    checks.count("the number of sources", len(first), 1, MAX_SOURCES)
    order = np.argsort(first)
    names = tuple(checked_name("source", name) for name in labels[first[order]].tolist())
    return names, np.argsort(order).astype(np.int16)[codes]
