"""The paper's three figures: two sawtooths, and ten running averages."""

import numpy as np

import aoi_jax as aoi
import figures
from aoi_jax import plots


def run(folder, quick):
    line = aoi.Line(1.0, [1.0, 0.5, 0.25])
    for name, rates in (("sawtooth", [1, 0.5, 0.25]), ("sawtooth_reversed", [0.25, 0.5, 1])):
        path = aoi.sample_paths(line.replace(service_rates=rates), key=1, updates=50)
        figure, ax = figures.panels()
        plots.sawtooth(path, ax).set_title(f"50 arrivals at rate 1 through service rates {rates}")
        rows = [
            {"node": node + 1, "time": time, "age": age}
            for node in range(3)
            for time, age in zip(*path.sawtooth(node), strict=True)
        ]
        figures.save(figure, folder, name, rows)

    paths = aoi.sample_paths(line, key=2, paths=10, updates=200)
    figure, ax = figures.panels()
    plots.running_average(paths, ax, line=line).set_title("Ten paths of 200 updates")
    times = np.linspace(0, paths.arrivals[:, -1].min(), 50)
    rows = [
        {"path": path + 1, "time": times[index], "node": node + 1, "average": average}
        for (path, index, node), average in np.ndenumerate(paths.running_average(times))
    ]
    figures.save(figure, folder, "running_average", rows)


if __name__ == "__main__":
    figures.main(run)
