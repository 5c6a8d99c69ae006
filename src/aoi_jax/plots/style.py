"""What the figures share."""

from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes

from aoi_jax import text
from aoi_jax.estimate import Estimate

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
"""The palette of Okabe and Ito, which colour-blind readers can tell apart."""

EXACT: dict[str, Any] = {"color": "black", "linewidth": 1}
INTERVAL = "simulated, 95% interval"
_DASHES = ("-", "--", "-.", ":")


def require(value: object, *kinds: type) -> None:
    """Refuse what a figure cannot show."""
    if not isinstance(value, kinds):
        names = " or ".join(f"a{'n' * (k.__name__[0] in 'AEIOU')} {k.__name__}" for k in kinds)
        raise ValueError(f"this plot cannot draw a {type(value).__name__}. Pass it {names}.")


def axes(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def literal(name: object) -> str:
    """A user's name as a label: never mathematics, and never left out of a legend."""
    label = text.printable(str(name)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def series(order: int) -> dict[str, Any]:
    """The colour and dashes of a curve."""
    return {"color": COLOURS[order % len(COLOURS)], "linestyle": _DASHES[order % len(_DASHES)]}


def points(
    ax: Axes, x: Any, estimate: Estimate, label: str, order: int = 0, marker: str = "o"
) -> None:
    """Estimates with their 95% intervals."""
    reach = estimate.interval()[1] - estimate.mean
    colour = COLOURS[order % len(COLOURS)]
    ax.errorbar(
        x, estimate.mean, reach, fmt=marker, color=colour, markersize=4, capsize=3, label=label
    )


def finish(ax: Axes, x: str, y: str, **legend: Any) -> Axes:
    """Label the axes, and add the legend."""
    ax.set(xlabel=x, ylabel=y)
    ax.legend(**legend)
    return ax
