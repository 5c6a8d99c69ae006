"""Policies on a slotted channel: their costs, their decisions, and how they learn."""

import contextlib
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from aoi_jax import checks, slotted
from aoi_jax.estimate import Estimate
from aoi_jax.plots import style

_MOST_POLICIES = 10_000
_AGES_SHOWN = 20
_CURVE_POINTS = 100


def policies(runs: Iterable[slotted.Schedule], ax: Axes | None = None) -> Axes:
    """The cost of each policy on one channel, above the lower bound.

    Args:
        runs: Results of ``slotted.simulate``.
        ax: The axes to draw on; by default new ones.

    >>> policies([slotted.simulate(slotted.Channel([1.0, 1.0]), "round-robin")]).get_xlabel()
    'policy'
    """
    runs = list(runs) if isinstance(runs, Iterable) else [runs]
    checks.count("the number of runs", len(runs), 1, _MOST_POLICIES)
    for run in runs:
        style.require(run, slotted.Schedule)
    ax = style.axes(ax)
    places = np.arange(len(runs))
    means, stderrs = np.array([[run.cost.mean, run.cost.stderr] for run in runs]).T
    style.points(
        ax, places, Estimate(means, stderrs, min(run.cost.dof for run in runs)), style.INTERVAL
    )
    with contextlib.suppress(ValueError):  # not every channel has one
        ax.axhline(float(slotted.lower_bound(runs[0].channel)), label="lower bound", **style.EXACT)
    ax.set_xticks(places, [style.literal(run.policy) for run in runs], rotation=20, ha="right")
    return style.finish(ax, "policy", "cost: mean of weight times age, in slots")


def decisions(best: slotted.Optimum, ax: Axes | None = None) -> Axes:
    """Who sends at each pair of ages, under the optimal policy of two sources.

    Args:
        best: The result of ``slotted.optimal``. Where it draws lots, the cell has a cross.
        ax: The axes to draw on; by default new ones.

    >>> decisions(slotted.optimal(slotted.Channel([0.9, 0.5]))).get_xlabel()
    'age of source 0'
    """
    style.require(best, slotted.Optimum)
    if best.actions.ndim != 2:
        raise ValueError(f"a plane shows two sources, not {best.actions.ndim}. Print its actions.")
    ax = style.axes(ax)
    shown = (slice(_AGES_SHOWN),) * 2
    groups = np.eye(2, dtype=bool) if best.groups is None else best.groups
    actions = best.actions[shown]
    colours = style.COLOURS[: len(groups)]
    edges = [np.arange(size + 1) + 0.5 for size in actions.shape]
    ax.pcolormesh(
        *edges, actions.T, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(groups) - 0.5
    )
    if best.other_actions is not None:
        ax.plot(*(np.argwhere(best.other_actions[shown] != actions).T + 1), "kx")
    ax.locator_params(integer=True)
    names = [" and ".join(map(str, np.flatnonzero(group))) or "nobody" for group in groups]
    keys = [Patch(color=colour, label=name) for colour, name in zip(colours, names, strict=True)]
    return style.finish(ax, "age of source 0", "age of source 1", handles=keys, title="who sends")


def learning(trained: slotted.Trained, ax: Axes | None = None) -> Axes:
    """The cost during training, and that of the trained policy on new seeds.

    Args:
        trained: The result of ``slotted.train``.
        ax: The axes to draw on; by default new ones.

    >>> weighted = lambda weights, ages: weights * ages
    >>> trained = slotted.train(slotted.Channel([0.9, 0.5]), weighted, np.ones(2), steps=20)
    >>> learning(trained).get_xlabel()
    'step'
    """
    style.require(trained, slotted.Trained)
    ax = style.axes(ax)
    count = len(trained.history)
    parts = np.array_split(np.arange(count), min(count, _CURVE_POINTS))
    costs = [trained.history[part].mean() for part in parts]
    ax.plot(
        [part.mean() + 1 for part in parts], costs, label="while it explores", **style.series(0)
    )
    ax.axhline(float(trained.cost.mean), label="trained, on new seeds", **style.series(1))
    return style.finish(ax, "step", "cost")
