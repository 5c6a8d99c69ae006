"""What every experiment does: read its flags, and save a figure with its data."""

import argparse
import csv
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from aoi_jax.plots import COLOURS

DISCIPLINES = ("preempt", "block", "replace", "fcfs")
EXACT = {"color": "black", "linewidth": 1, "zorder": 1}
matplotlib.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})


def main(*experiments):
    """Run experiments, each a function of the output folder and of whether to be quick."""
    parser = argparse.ArgumentParser(description="Draw figures, each with its data as CSV.")
    parser.add_argument("--quick", action="store_true", help="small sizes, for a check")
    parser.add_argument("--output", type=Path, help="docs/figures, or build/figures with --quick")
    flags = parser.parse_args()
    usual = Path(__file__).parent.parent / ("build" if flags.quick else "docs") / "figures"
    for experiment in experiments:
        experiment(flags.output or usual, flags.quick)


def panels(columns=1, rows=1):
    """A figure and its axes."""
    figure = Figure((max(6.4, 3.9 * columns), 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def style(index, line="none"):
    """A colour and a marker, so that series differ in print too."""
    return {"color": COLOURS[index], "marker": "os^Dvx"[index], "markersize": 4, "linestyle": line}


def points(ax, x, estimate, index, label, line="none"):
    """Estimates with their 95% intervals."""
    reach = estimate.interval()[1] - estimate.mean
    ax.errorbar(x, estimate.mean, reach, label=label, **style(index, line))


def save(figure, folder, name, rows):
    """Write name.png, and the rows, which are dicts, as name.csv."""
    for ax in figure.axes:
        if not (ax.get_xlabel() and ax.get_ylabel() and ax.get_legend()):
            raise ValueError(f"{name}: every panel needs labelled axes and a legend.")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=130)
    with open(folder / f"{name}.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.8g}" if isinstance(v, float) else v for k, v in row.items()})
    print(folder / f"{name}.png", flush=True)
