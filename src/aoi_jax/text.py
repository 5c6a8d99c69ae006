"""Plain-text tables, for printing results without a terminal library."""

import math
from collections.abc import Callable, Sequence

_MOST_ROWS = 40


def shown_rows(count: int, most: int | None = _MOST_ROWS) -> list[int | None]:
    """The indices of the rows to print; ``None`` stands for those left out of a long table."""
    if most is None or count <= most:
        return list(range(count))
    return [*range(most // 4), None, *range(count - most // 4, count)]


def table(
    header: Sequence[str],
    count: int,
    row: Callable[[int], Sequence[str]],
    most: int | None = _MOST_ROWS,
) -> str:
    """Align ``count`` rows under a header."""
    gap = ["..."] * len(header)
    rows = [header, *(gap if index is None else row(index) for index in shown_rows(count, most))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, cells, widths)) for cells in rows)


def plus_minus(mean: float, stderr: float) -> str:
    """A mean and its standard error, both cut at the second digit of the error."""
    if not (math.isfinite(mean) and 0 < stderr < math.inf):
        return f"{mean:.6g} ± {stderr:.2g}"
    last = math.floor(math.log10(stderr)) - 1
    first = math.floor(math.log10(max(abs(mean), stderr)))
    if last >= -7 and last <= 0:
        return f"{mean:.{-last}f} ± {stderr:.{-last}f}"
    return f"{mean:.{min(first - last + 1, 12)}g} ± {stderr:.2g}"


def printable(cell: str) -> str:
    """A user's text on one line, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c.isalpha() else repr(c)[1:-1] for c in cell)
