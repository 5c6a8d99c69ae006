"""The table of a log, and how a frame of polars, pandas or Arrow, or a dict, becomes one."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from aoi_jax import checks
from aoi_jax.files.reading import MAX_ROWS

Part = tuple[int, list[pl.Series]]  # the number of its first row, and some of its columns
SAMPLE_ROWS = 200
MAX_NESTING = 32


class LogTable(NamedTuple):
    """Headings, some first rows as text, and a way to read columns by their indices.

    Each comes as the type that is asked for, in a part where all its cells are of it, or as text.
    """

    header: list[str]
    sample: list[list[str]]
    parts: Callable[[list[int], list[Any]], Iterator[Part]]
    roles: Mapping[str, str] = {}  # the headings that its format fixes
    units: Mapping[str, str] = {}  # likewise, by heading
    notes: tuple[str, ...] = ()  # what had to be assumed in reading it
    elsewhere: str = ""  # advice on where else the file may hold the log


class BadRows:
    """The rows that cannot be read: refused by their numbers, or kept to be left out."""

    def __init__(self, drop: bool) -> None:
        self.drop = drop
        self.reason = ""
        self.numbers: set[int] = set()

    def add(self, numbers: Any, reason: str) -> None:
        """Some rows. The ``reason`` continues "row 7", and is about the first."""
        if not len(numbers):
            return
        first, *others = map(int, numbers)
        if not self.drop:
            listed = ", ".join(map(str, others[:5])) + ", ..." * (len(others) > 5)
            more = f" The same goes for the rows {listed}." * bool(others)
            raise ValueError(
                f"row {first}{reason}{more} Or pass invalid='drop' to leave such rows out."
            )
        self.reason = self.reason or f"row {first}{reason}".partition(". ")[0].rstrip(".")
        self.numbers.update([first, *others])


def is_frame(value: object) -> bool:
    """Whether something is a table in memory."""
    return isinstance(value, pl.LazyFrame | dict) or hasattr(value, "columns")


def from_frame(frame: Any) -> LogTable:
    """The table of a frame. Only the columns that are asked for get converted."""
    if type(frame).__module__.startswith("pyarrow"):
        frame = pl.from_arrow(frame)
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return _from_polars(frame.lazy())
    columns = dict(frame.items())
    for level, name in enumerate(getattr(getattr(frame, "index", None), "names", ())):
        index = frame.index.get_level_values(level)
        if name is not None or index.dtype.kind == "M":
            columns.setdefault("index" if name is None else name, index.to_series())
    if len(set(map(len, columns.values()))) > 1:
        raise ValueError("the columns have unlike lengths. Give each one value a row.")
    values = list(columns.values())
    heads = (_series(_rows(one, SAMPLE_ROWS)) for one in values)
    return LogTable(
        list(map(str, columns)),
        [list(map(_text, row)) for row in zip(*map(_plain, heads), strict=True)],
        lambda picked, _: iter([(1, [_series(_rows(values[i], None)) for i in picked])]),
    )


def _from_polars(frame: pl.LazyFrame) -> LogTable:
    columns = dict(_leaves(pl.nth, frame.collect_schema().items(), "", 0))
    values = list(columns.values())

    def read(rows: pl.LazyFrame, picked: Any) -> list[pl.Series]:
        return (
            rows.select(values[i].alias(str(order)) for order, i in enumerate(picked))
            .collect()
            .get_columns()
        )

    checks.count("the number of rows", frame.select(pl.len()).collect().item(), 0, MAX_ROWS)
    heads = map(_plain, read(frame.head(SAMPLE_ROWS), range(len(values))))
    sample = [list(map(_text, row)) for row in zip(*heads, strict=True)]
    return LogTable(list(columns), sample, lambda picked, _: iter([(1, read(frame, picked))]))


def _leaves(
    column: Callable[[int], pl.Expr], fields: Any, prefix: str, depth: int
) -> Iterator[tuple[str, pl.Expr]]:
    """Every plain column, with a dot between the names of nested ones."""
    checks.count("the depth of nesting", depth, 0, MAX_NESTING)
    for index, (name, kind) in enumerate(fields):
        if isinstance(kind, pl.Struct):
            yield from _leaves(
                column(index).struct.__getitem__, kind, f"{prefix}{name}.", depth + 1
            )
        elif not kind.is_nested():
            yield prefix + name, column(index)


def _rows(column: Any, count: int | None) -> Any:
    return getattr(column, "iloc", column)[:count]


def _series(values: Any) -> pl.Series:
    """A column of any library, with nulls for what is missing or masked."""
    if isinstance(values, pl.Series):
        return values
    if type(values).__module__.startswith("pyarrow"):
        return pl.Series(values)
    kind = getattr(values, "dtype", None)
    missing = np.ma.getmask(values) if not hasattr(values, "isna") else values.isna().to_numpy()
    if getattr(kind, "kind", "") == "M" and hasattr(values, "dt") and values.dt.tz is not None:
        return _series(values.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    if getattr(kind, "kind", "") in tuple("iu") and hasattr(values, "fillna"):
        values = values.fillna(0)  # or they would come as floats, and lose digits
    array = np.asarray(values, object if kind is None else None)
    if array.dtype.kind in "Mm":
        unit = np.datetime_data(array.dtype)[0]
        series = pl.Series(
            array.astype(f"{array.dtype.kind}8[{unit if unit in ('us', 'ns') else 'ms'}]")
        )
    elif array.dtype.kind in "iuf":
        series = pl.Series(array, nan_to_null=True)
    else:
        cells = np.where(missing, None, array).tolist()  # type: ignore[call-overload]
        return pl.Series([None if v is None or v != v else str(v) for v in cells], dtype=pl.String)
    return series.scatter(np.flatnonzero(missing), None) if np.any(missing) else series


def _plain(cells: pl.Series) -> pl.Series:
    return cells.to_physical() if cells.dtype.is_temporal() else cells


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)
