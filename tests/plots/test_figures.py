"""Plots, and the quick modes of the experiments and the benchmark."""

import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import aoi_jax as aoi
import benchmark
import run_all
from aoi_jax import plots
from reference import FLAGS, LINE


@pytest.mark.study(quick=1)
@pytest.mark.parametrize(
    ("draw", "result", "exact"),
    [
        (plots.age_by_node, lambda: aoi.simulate(LINE), 8),
        (
            plots.age_distribution,
            lambda: aoi.simulate(LINE, thresholds=[4, 8], variance=True),
            0.409308686757,
        ),
        (plots.sensitivity, lambda: aoi.sensitivity(LINE, paths=512, updates=500), -16),
    ],
    ids=["age by node", "age distribution", "sensitivity"],
)
def test_a_plot_shows_the_estimate_on_the_exact_curve(draw, result, exact):
    ax = Figure().subplots()
    assert draw(result(), ax) is ax
    assert all((ax.get_xlabel(), ax.get_ylabel(), ax.get_legend()))
    (curve,) = (line for line in ax.lines if line.get_label() == "exact")
    assert curve.get_ydata()[-1] == pytest.approx(exact, rel=1e-9)
    assert ax.containers[0].lines[0].get_ydata()[-1] == pytest.approx(exact, rel=0.03)


@pytest.mark.study
@pytest.mark.parametrize(
    "arguments",
    [
        ["sawtooth"],
        ["running-average"],
        ["age-distribution", "--updates", 500],
        ["sensitivity", "--updates", 500],
    ],
    ids=lambda arguments: arguments[0],
)
def test_the_plot_command(command, tmp_path, arguments):
    command("plot", *arguments, *FLAGS, "--output", tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("experiment", run_all.EXPERIMENTS, ids=lambda module: module.__name__)
@pytest.mark.study
def test_an_experiment_writes_figures_and_data(experiment, tmp_path):
    experiment.run(tmp_path, quick=True)
    tables = [pd.read_csv(figure.with_suffix(".csv")) for figure in tmp_path.glob("*.png")]
    assert tables
    for table in tables:
        assert len(table)
        if {"age_stderr", "exact_age"} <= set(table):
            assert np.nanmax(abs(table.age - table.exact_age) / table.age_stderr) < 4.5


@pytest.mark.study
def test_the_benchmarks_simulators_agree(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark.py", "--quick"])
    benchmark.main()
    output = capsys.readouterr().out
    assert all(name in output for name in ("numba", "textbook", "SimPy", "spsolve", "gated"))


@pytest.mark.parametrize("name", [name for name in plots.__all__ if name.islower()])
def test_a_plot_says_what_it_takes(name):
    with pytest.raises(ValueError, match="cannot draw a Gamma. Pass it an? [A-Z]"):
        getattr(plots, name)(aoi.Gamma(2))
