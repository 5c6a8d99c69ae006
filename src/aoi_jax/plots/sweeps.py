"""A metric against a swept value."""

import collections
import re

import numpy as np
from matplotlib.axes import Axes

from aoi_jax import checks
from aoi_jax.design.sweeps.result import Sweep
from aoi_jax.plots import style

_ENTRIES = ("node", "place", "source", "monitor")
_MARKERS = "os^Dv<>"


def sweep(
    found: Sweep,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
    metric: str | None = None,
) -> Axes:
    """Points with their 95% intervals, and a curve through the exact values where there are any.

    Args:
        found: The result of ``aoi_jax.sweep``.
        ax: The axes to draw on; by default new ones.
        x: The column along the axis; by default the first that was swept.
        by: The column with a series for each value; by default all others that vary.
        metric: The column to draw; by default the age, or a channel's cost.

    >>> import aoi_jax as aoi
    >>> sweep(aoi.sweep(aoi.Line(1.0, [1.0]), over={"mu_1": [1, 2]})).get_xlabel()
    'mu_1'
    """
    style.require(found, Sweep)
    records = found.records
    metric = metric or ("cost" if "cost" in records[0] else "age")
    estimate = found.estimate(metric)
    x = x or (*found.swept, "row")[0]
    if (
        name := checks.first(name for name in (x, by) if name and name not in records[0])
    ) is not None:
        raise checks.unknown("column", name, list(records[0]))
    splitting = [
        name
        for name in dict.fromkeys(filter(None, (by, *found.swept, *_ENTRIES)))
        if name != x and len({record.get(name) for record in records}) > 1
    ]
    series = collections.defaultdict(list)
    for index, record in enumerate(records):
        series[", ".join(_label(name, record[name]) for name in splitting)].append(index)
    values = np.array([record[x] for record in records])
    numeric = values.dtype.kind in "iuf"
    places = values if numeric else np.array([style.literal(value) for value in values])
    exact = np.array([record.get(f"{metric}_exact", np.nan) for record in records], float)
    ax = style.axes(ax)
    for order, (label, indices) in enumerate(series.items()):
        rows = np.array(sorted(indices, key=places.__getitem__) if numeric else indices)
        marker = _MARKERS[order % len(_MARKERS)]
        style.points(ax, places[rows], estimate[rows], label or style.INTERVAL, order, marker)
        ax.plot(
            places[rows],
            exact[rows],
            "-" if numeric else "_",
            color=style.series(order)["color"],
            linewidth=1,
        )
    if np.isfinite(exact).any():
        ax.plot([], [], label="exact", **style.EXACT)
    names = [style.literal(re.sub(r"_(?!\d)", " ", name)) for name in (x, metric)]
    return style.finish(ax, *names)


def _label(name: str, value: object) -> str:
    return style.literal(value if isinstance(value, str) else f"{name} = {value:g}")
