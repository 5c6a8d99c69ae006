"""The cost of the occupancy model, with 2^n states, against the fake-update model, with one."""

import functools

import numpy as np

import aoi_jax as aoi
import figures
import measure


def run(folder, quick):
    sizes = {
        "occupancy": [2] if quick else [2, 4, 6, 8, 10, 12, 14],
        "fake_updates": [2] if quick else [2, 14, 100, 1000, 10_000, 100_000],
    }
    figure, (size, time) = figures.panels(2)
    rows = []
    for index, (name, counts) in enumerate(sizes.items()):
        own = [_solve(name, nodes) for nodes in counts]
        for ax, column in ((size, "unknowns"), (time, "seconds")):
            ax.loglog(counts, [row[column] for row in own], label=name, **figures.style(index, "-"))
            ax.legend()
        rows += own
    size.set(xlabel="nodes, n", ylabel="entries of v that are not zero")
    time.set(xlabel="nodes, n", ylabel="seconds for a warm solve")
    figures.save(figure, folder, "model_cost", rows)


def _solve(name, nodes):
    line = aoi.Line(1.0, np.linspace(0.5, 2, nodes))
    solve = functools.partial(aoi.shs.solve, getattr(aoi.shs, name)(line))
    solution = solve()
    return {
        "model": name,
        "nodes": nodes,
        "unknowns": np.count_nonzero(solution.v),
        "seconds": min(measure.seconds(solve) for _ in range(3)),
        "method": solution.method,
        "age": solution.age,
        "exact_age": aoi.exact.age(line)[-1],
    }


if __name__ == "__main__":
    figures.main(run)
