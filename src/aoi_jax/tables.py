"""Results as tables: one description serves the terminal, a notebook and pandas."""

import abc
import dataclasses
import html
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from aoi_jax import text
from aoi_jax.estimate import Estimate


class Column(NamedTuple):
    """A list of labels, an array of numbers, or an ``Estimate``."""

    key: str  # in a DataFrame
    heading: str
    values: Any
    style: str

    def cell(self, index: int) -> str:
        """One entry as text."""
        value = self.values[index]
        return format(value, self.style) if self.style else text.printable(str(value))


@dataclasses.dataclass
class Table:
    """Columns with a title above them and a caption below."""

    rows: int
    columns: list[Column]
    caption: str = ""
    title: str = ""

    @classmethod
    def labelled(
        cls, labels: Iterable[dict[str, Any]], caption: str = "", title: str = ""
    ) -> "Table":
        """A table that starts with the cells that name each row."""
        rows = list(labels)
        columns = [Column(key, key, [row[key] for row in rows], "") for key in rows[0]]
        return cls(len(rows), columns, caption, title)

    def add(self, key: str, heading: str, values: object, style: str = "") -> "Table":
        """Append a column. ``style`` formats plain numbers."""
        self.columns.append(Column(key, heading, values, style))
        return self

    @property
    def headings(self) -> list[str]:
        """The heading of each column."""
        return [column.heading for column in self.columns]

    def cells(self, index: int) -> list[str]:
        """One row as text."""
        return [column.cell(index) for column in self.columns]

    def __str__(self) -> str:
        body = text.table(self.headings, self.rows, self.cells)
        return "\n".join(part for part in (self.title, body, self.caption) if part)

    def html(self) -> str:
        """The table for a notebook."""

        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        gap = ["..."] * len(self.columns)
        body = (row(gap if i is None else self.cells(i), "td") for i in text.shown_rows(self.rows))
        above, below = (f"<p>{html.escape(t)}</p>" if t else "" for t in (self.title, self.caption))
        # The classes keep a notebook from reading a name between dollar signs as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        return (
            f"{opening}{above}<table>{row(self.headings, 'th')}{''.join(body)}</table>{below}</div>"
        )

    def data(self) -> dict[str, object]:
        """The columns by their keys. An estimate's standard error has ``_stderr`` added."""
        found: dict[str, Any] = {}
        for key, _, values, _ in self.columns:
            if isinstance(values, Estimate):
                found |= {key: np.asarray(values.mean), f"{key}_stderr": np.asarray(values.stderr)}
            else:
                found[key] = values
        return found


def data_frame(data: Any) -> Any:
    """``pandas.DataFrame(data)``."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with pip install pandas.") from None
    return pandas.DataFrame(data)


class Tabular(abc.ABC):
    """A result that prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def to_table(self) -> Table | None:
        """The table, or None for a traced or batched result."""

    def to_pandas(self) -> Any:
        """The table as a DataFrame, with a ``_stderr`` column beside each estimate."""
        table = self.to_table()
        if table is None:
            raise ValueError("to_pandas needs one concrete result. Call it outside jit and vmap.")
        return data_frame(table.data())

    def __str__(self) -> str:
        table = self.to_table()
        return repr(self) if table is None else str(table)

    def _repr_html_(self) -> str | None:
        table = self.to_table()
        return None if table is None else table.html()
