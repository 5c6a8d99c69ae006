"""The deep tail of the age, and the age over time."""

import numpy as np
from matplotlib.axes import Axes

from aoi_jax.arguments import Name
from aoi_jax.exact import front
from aoi_jax.plots import style
from aoi_jax.simulation.pauses.descent import LEAST_CHANCE
from aoi_jax.simulation.pauses.tail import Tail
from aoi_jax.simulation.pauses.transient import Transient

_EXACT_POINTS = 60


def tail(deep: Tail, ax: Axes | None = None) -> Axes:
    """P(age > x) on a log scale, beside the exact law where one is quick to find.

    Args:
        deep: The result of ``tail``.
        ax: The axes to draw on; by default new ones.

    >>> import aoi_jax as aoi
    >>> tail(aoi.tail(aoi.Line(1.0, [1.0]))).get_yscale()
    'log'
    """
    style.require(deep, Tail)
    ax = style.axes(ax)
    shown = slice(np.count_nonzero(deep.curve.mean > LEAST_CHANCE) + 1)
    ages = deep.ages[shown]
    low, high = deep.curve[shown].interval()
    ax.fill_between(ages, low, high, color=style.COLOURS[0], alpha=0.3, linewidth=0)
    ax.plot(ages, deep.curve.mean[shown], label=style.INTERVAL, linewidth=3, **style.series(0))
    points = np.linspace(0, ages[-1], _EXACT_POINTS)
    points = np.unique(points // 1) if deep.system.slotted else points
    if (law := front.known(deep.system, "violation", points, deep.entry)) is not None:
        ax.plot(points, law, label="exact", **style.EXACT)
    if deep.thresholds.size:
        style.points(ax, deep.thresholds, deep.violation, "asked for", order=1)
    ax.set(yscale="log", ylim=(LEAST_CHANCE, 2))
    return style.finish(
        ax, f"age x at {style.literal(deep.system.entry_name(deep.entry))}", "P(age > x)"
    )


def transient(
    run: Transient, ax: Axes | None = None, *, node: Name | None = None, source: Name | None = None
) -> Axes:
    """The mean age over time with its 95% band, any quantiles, and the times of any changes.

    Args:
        run: The result of ``transient``.
        ax: The axes to draw on; by default new ones.
        node: The node, place or monitor; by default the last few.
        source: The name of one source.

    >>> import aoi_jax as aoi
    >>> transient(aoi.transient(aoi.Line(1.0, [1.0]), [0, 1, 2])).get_xlabel()
    'time'
    """
    style.require(run, Transient)
    ax = style.axes(ax)
    system = run.system
    asked = system.monitored_entries if node is source is None else system.entries_at(node, source)
    order = np.argsort(run.times)
    times = run.times[order]
    for turn, entry in enumerate(
        np.intersect1d(asked, system.reached_entries)[-len(style.COLOURS) :]
    ):
        place = (order, *np.unravel_index(entry, system.metric_shape))
        colour = style.COLOURS[turn]
        ax.fill_between(times, *run.age[place].interval(), color=colour, alpha=0.3, linewidth=0)
        ax.plot(
            times, run.age.mean[place], color=colour, label=style.literal(system.entry_name(entry))
        )
        if run.quantile is not None:
            curves = ax.plot(times, run.quantile.mean[place], ":", color=colour, linewidth=1)
            levels = ", ".join(f"{level:g}" for level in run.quantiles)
            curves[0].set_label(f"quantile {levels}" * (turn == 0))
    for change in run.changes[run.changes <= times[-1]]:
        ax.axvline(change, color="grey", linewidth=0.8, linestyle="--")
    ax.set_ylim(bottom=0)
    return style.finish(ax, "time", "mean age, with its 95% interval")
