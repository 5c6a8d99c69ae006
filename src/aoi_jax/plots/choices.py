"""The best policy of a protocol, over the ages that it looks at."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from aoi_jax import checks
from aoi_jax._jax.tracing import Host
from aoi_jax.design.policies.optimal import BestPolicy
from aoi_jax.plots import style

_MOST_BARS = 40
_MOST_PANELS = 12
_SLOTS_SHOWN = 20
_WAITING = "#EEEEEE"


def policy(
    best: BestPolicy, ax: Axes | None = None, *, states: Iterable[Hashable] | None = None
) -> Axes:
    """What the policy chooses: a bar for each state that needs one age, or a plane for two.

    Args:
        best: The result of ``optimal``.
        ax: The axes to draw on; by default new ones. Several planes share them as panels.
        states: The states to show; by default all that have a choice. Any third age is held at 0.

    >>> from aoi_jax import models, optimal
    >>> policy(optimal(models.queries(4, 0.6), budget={"send": 0.2})).get_xlabel()
    'age of monitor'
    """
    style.require(best, BestPolicy)
    ax = style.axes(ax)
    listing = best.system.listing
    choosing = [listing.states[one] for one in np.unique(listing.options.state[listing.is_choice])]
    shown = (
        choosing if states is None else [listing.states[best.state_number(one)] for one in states]
    )
    tables = {text: best.choices(best.state_named(text)) for text in shown}
    names = sorted({name for _, table in tables.values() for name in np.unique(table)} - {""})
    colours = [_WAITING, *(style.COLOURS[i % len(style.COLOURS)] for i in range(len(names)))]
    reach = _reach(best)

    def draw(on: Axes, across: Host, up: Host, table: Host) -> None:
        codes = np.searchsorted(["", *names], table.T)
        on.pcolormesh(
            across,
            up,
            codes,
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(names) + 0.5,
            rasterized=True,
        )

    def edges(points: Host) -> Host:
        return np.asarray(np.append(points, max(2 * reach, points[-1] + 1)) - 0.5 * listing.slotted)

    labels = ["no choice", *map(style.literal, names)]
    keys = [Patch(color=colour, label=label) for colour, label in zip(colours, labels, strict=True)]
    if all(len(ages) <= 1 for ages, _ in tables.values()):
        checks.count("the number of states to draw", len(tables), 1, _MOST_BARS)
        for row, (ages, table) in enumerate(tables.values()):
            points = next(iter(ages.values()), np.zeros(1))
            draw(ax, edges(points), row + np.array([-0.4, 0.4]), table.reshape(-1, 1))
        ax.set_yticks(range(len(tables)), list(map(style.literal, tables)))
        ax.set_xlim(0.5 * listing.slotted, reach)
        age = next((name for ages, _ in tables.values() for name in ages), listing.ages[0])
        return style.finish(ax, f"age of {style.literal(age)}", "state", handles=keys)

    checks.count("the number of states to draw", len(tables), 1, _MOST_PANELS)
    for panel, (text, (ages, table)) in zip(_panels(ax, len(tables)), tables.items(), strict=True):
        own = [*ages.items(), ("", np.zeros(1)), ("", np.zeros(1))][:2]
        (_, first), (_, second) = own
        draw(panel, edges(first), edges(second), table.reshape(len(first), len(second), -1)[..., 0])
        across, up = (f"age of {style.literal(name)}" * bool(name) for name, _ in own)
        panel.set(xlim=(0, reach), ylim=(0, reach), xlabel=across, ylabel=up)
        panel.set_title(f"state {style.literal(text)}", fontsize="medium")
        if not up:
            panel.set_yticks([])
    ax.legend(handles=keys, loc="lower center", bbox_to_anchor=(0.5, 1.05), ncols=len(keys))
    return ax


def _reach(best: BestPolicy) -> float:
    """The largest age to show."""
    decisions = best.system.listing.decisions
    assert decisions is not None
    usual = _SLOTS_SHOWN if best.system.slotted else float(decisions.grid.core)
    return max([usual, *(1.2 * one for one in best.thresholds.values() if one < math.inf)])


def _panels(ax: Axes, count: int) -> list[Any]:
    if count == 1:
        return [ax]
    ax.set_axis_off()
    columns = math.ceil(count**0.5)
    rows = math.ceil(count / columns)
    corners = ((i % columns / columns, 1 - (i // columns + 1) / rows) for i in range(count))
    return [
        ax.inset_axes((x + 0.2 / columns, y + 0.2 / rows, 0.78 / columns, 0.68 / rows))
        for x, y in corners
    ]
