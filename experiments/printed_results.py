"""What papers print: a formula, a best policy, a deep tail, and the age over time."""

import numpy as np
import sympy

import aoi_jax as aoi
import best_policies
import figures
from aoi_jax import plots, shs


def formula(folder, quick):
    """Each curve is a derived formula, which stands in the legend."""
    loads = np.linspace(0.4, 4, 2 if quick else 10)
    fine = np.linspace(0.4, 4, 100)
    rate = sympy.Symbol("lambda")
    figure, ax = figures.panels()
    rows = []
    for index, discipline in enumerate(("block", "replace", "preempt")):
        line = aoi.Line(1.0, [1.0], discipline=discipline)
        age = aoi.exact.formula(shs.occupancy(line), where={"mu_1": 1})
        curve = [float(age.subs(rate, load)) for load in fine]
        ax.plot(fine, curve, **figures.EXACT)
        found = aoi.sweep(line, over={"arrival_rate": loads}, paths=256, controls=False).age
        figures.points(ax, loads, found, index, f"{discipline}: ${sympy.latex(age)}$")
        rows += [
            {"discipline": discipline, "arrival_rate": load, "age": mean, "stderr": error}
            | {"formula": float(age.subs(rate, load))}
            for load, mean, error in zip(loads, found.mean, found.stderr, strict=True)
        ]
    ax.set(xlabel=r"arrival rate $\lambda$", ylabel="age")
    ax.legend(title="simulated, on each derived formula")
    figures.save(figure, folder, "formula", rows)


def policy(folder, quick):
    """A battery of five units."""
    best = aoi.optimal(best_policies.battery(1 if quick else 5))
    figure, ax = figures.panels()
    plots.policy(best, ax).set_ylabel("units in the battery")
    rows = [{"units": state, "threshold": age} for (state, _), age in best.thresholds.items()]
    figures.save(figure, folder, "policy", rows)


def tail(folder, quick):
    """The paper's line."""
    deep = aoi.tail(aoi.Line(1.0, [1.0, 0.5, 0.25]), [50, 85], rtol=0.5 if quick else 0.2)
    figure, ax = figures.panels()
    plots.tail(deep, ax)
    shown = np.unique(np.searchsorted(deep.ages, np.arange(5, 115, 5)))
    rows = [
        {"age": deep.ages[i], "chance": deep.curve.mean[i], "stderr": deep.curve.stderr[i]}
        for i in shown[shown < len(deep.ages)]
    ]
    figures.save(figure, folder, "tail", rows)


def outage(folder, quick):
    """The second node of the paper's line stops for a while."""
    times = np.linspace(0, 80, 5 if quick else 81)
    down = {"mu_2": ([30, 45], [0, 0.5])}
    run = aoi.transient(aoi.Line(1.0, [1.0, 0.5, 0.25]), times, schedule=down, quantiles=[0.95])
    figure, ax = figures.panels()
    plots.transient(run, ax)
    figures.save(
        figure,
        folder,
        "outage",
        [
            {"time": t, "age": m, "stderr": e}
            for t, m, e in zip(times, run.age.mean[:, -1], run.age.stderr[:, -1], strict=True)
        ],
    )


def run(folder, quick):
    for experiment in (formula, policy, tail, outage):
        experiment(folder, quick)


if __name__ == "__main__":
    figures.main(run)
