"""Sweeps: their figures, their output and resuming."""

import csv
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import aoi_jax as aoi
from aoi_jax.design.sweeps import rows as sweeps
from aoi_jax.files import writing
from reference import EXAMPLES, LINE, MIXED, ROOT, agrees

SMALL = {"paths": 512, "updates": 200}
LINES = [LINE.replace(arrival_rate=rate) for rate in (0.5, 1, 2, 4)]


def read(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.study
def test_a_thousand_rows_have_standard_normal_errors():
    rates = np.random.default_rng(0).uniform(0.25, 4, (1000, 4))
    age = aoi.sweep([aoi.Line(row[0], row[1:]) for row in rates], 1, paths=100, updates=400).age
    scores = (age.mean - (1 / rates).sum(1)) / age.stderr
    assert stats.kstest(scores, stats.t(99).cdf).pvalue > 1e-4
    assert abs(scores.mean()) < 4.5 / 1000**0.5
    assert abs(scores.std() - 1) < 0.1
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 4.5 / 1000**0.5


@pytest.mark.study
def test_the_example_grid(command, tmp_path):
    command("sweep", EXAMPLES / "grid.csv", "--output", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.site.tolist() == ["Zürich", "Malmö, north", "Besançon", "Göteborg"]
    agrees(aoi.Estimate(table.age[:3], table.age_stderr[:3], 1023), [8, 1.75, 3.5], within=0.001)
    assert table.node.tolist() == [3, 3, 1, 3]


def test_per_node_records_as_a_data_frame():
    grid = pd.DataFrame({"name": ["a"], "arrival_rate": 1, "mu_1": 1, "mu_2": 0.5, "mu_3": 0.25})
    found = aoi.sweep(grid, per_node=True, thresholds=[8, 40], variance=True)
    agrees(found.age, [2, 4, 8], within=0.001)
    agrees(found.estimate("violation_8")[-1], 0.409308686757, within=0.001)
    assert found.to_pandas()[["name", "node"]].values.tolist() == [["a", 1], ["a", 2], ["a", 3]]


def test_an_unstable_row_spoils_no_other():
    lines = [aoi.Line(rate, [1.0], discipline="fcfs") for rate in (2, 0.5)]
    with pytest.warns(aoi.AccuracyWarning, match="row 1: fcfs node 1 is unstable"):
        found = aoi.sweep(lines)
    assert [record["status"] for record in found.records] == ["unstable", "ok"]
    assert np.isnan(found.age.mean[0])
    agrees(found.age[1], 3.5, within=0.002)


def test_each_row_gets_the_paths_that_it_needs():
    found = aoi.sweep(LINES, rtol=0.005, **SMALL)
    assert all(record["rtol_reached"] for record in found.records)
    assert found.records[0]["paths"] < found.records[-1]["paths"]
    assert np.all(found.age.interval()[1] <= 1.005 * found.age.mean)
    agrees(found.age, [9, 8, 7.5, 7.25], within=0.003)


@pytest.mark.study
def test_a_stop_at_every_write_resumes_to_the_same_file(tmp_path, monkeypatch):
    lines = [*LINES[:2], MIXED]
    aoi.sweep(lines, output=tmp_path / "whole.csv", **SMALL)
    monkeypatch.setattr(sweeps, "_BATCH_TOTALS", 1)
    replace = writing.replace
    for allowed in range(8):  # the state and the results, for the header and then for each row
        output, writes = tmp_path / f"{allowed}.csv", iter(range(allowed))

        def failing(*arguments, writes=writes):
            if next(writes, None) is None:
                raise KeyboardInterrupt
            replace(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(writing, "replace", failing)
            with pytest.raises(KeyboardInterrupt):
                aoi.sweep(lines, output=output, **SMALL)
        assert aoi.sweep(lines, output=output, **SMALL).resumed == max(allowed // 2 - 1, 0)
        assert output.read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.study
def test_a_killed_command_resumes(command, tmp_path):
    grid, output = tmp_path / "grid.csv", tmp_path / "out.csv"
    rows = (f"{1 + i / 10},1,0.5,0.25\n" for i in range(4 * (os.cpu_count() + 4)))
    grid.write_text("arrival_rate,mu_1,mu_2,mu_3\n" + "".join(rows))
    arguments = ["sweep", grid, "--output", output]
    with subprocess.Popen([sys.executable, "-m", "aoi_jax", *arguments]) as process:
        while process.poll() is None and not (output.exists() and read(output)):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert all(row["devices"] for row in read(output))
    assert "from an earlier run" in command(*arguments).output
    command("sweep", grid, "--output", tmp_path / "whole.csv")
    assert output.read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_no_other_file_is_overwritten(tmp_path):
    output = tmp_path / "out.csv"
    aoi.sweep(LINES, output=output, **SMALL)
    saved = output.read_bytes()
    with pytest.raises(ValueError, match="different grid"):
        aoi.sweep(LINES[::-1], output=output, **SMALL)
    with pytest.raises(ValueError, match="different setting seed=0"):
        aoi.sweep(LINES, 1, output=output, **SMALL)
    assert output.read_bytes() == saved
    output.write_bytes(saved + b"my notes")
    with pytest.raises(ValueError, match="has been changed"):
        aoi.sweep(LINES, output=output, **SMALL)
    (tmp_path / "thesis.csv").write_text("chapter one")
    with pytest.raises(ValueError, match="not the output of a sweep"):
        aoi.sweep(LINES, output=tmp_path / "thesis.csv", **SMALL)
    assert (tmp_path / "thesis.csv").read_text() == "chapter one"


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-x", "007", "-1.5", 'a "b",\nc']
    line = {"arrival_rate": 1, "mu_1": 1, "mu_2": 1, "mu_3": 1}
    grid = [{"=name": label, "age": "old", **line} for label in labels]
    for _ in ("run", "resume"):
        found = aoi.sweep(grid, output=tmp_path / "out.csv", **SMALL)
        assert [record["=name"] for record in found.records] == labels
    rows = read(tmp_path / "out.csv")
    assert [row["'=name"] for row in rows] == [f"'{label}" for label in labels[:3]] + labels[3:]
    assert rows[0]["label_age"] == "old"


def test_a_stored_sweep_of_format_1_resumes(tmp_path):
    shutil.copytree(ROOT / "tests/stored/format_1", tmp_path, dirs_exist_ok=True)
    before = read(tmp_path / "results.csv")
    found = aoi.sweep(tmp_path / "grid.csv", 7, output=tmp_path / "results.csv", **SMALL)
    assert (found.resumed, len(found)) == (1, 2)
    assert read(tmp_path / "results.csv")[:1] == before
    agrees(found.age, [8, 10.9584449701], within=0.01)


def test_a_second_sweep_on_one_output_is_refused(tmp_path):
    def intrude(_):
        with pytest.raises(ValueError, match="another sweep is writing"):
            aoi.sweep(LINES, output=tmp_path / "out.csv", **SMALL)
        tried.append(True)

    tried = []
    aoi.sweep(LINES, output=tmp_path / "out.csv", progress=intrude, **SMALL)
    assert tried
    assert aoi.sweep(LINES, output=tmp_path / "out.csv", **SMALL).resumed == 4


def test_a_sweep_over_a_networks_rates(command, tmp_path):
    net = aoi.Network(
        [aoi.Source("=a", 0.5, "g"), aoi.Source("b", 1.0, "g")], [aoi.Link("g", "m", 1.0)]
    )
    aoi.save_network(net, tmp_path / "net.toml")
    (tmp_path / "grid.csv").write_text("mu_1,lambda_2\n1,\n2,0.5\n")
    flags = (
        "--line",
        tmp_path / "net.toml",
        "--paths",
        512,
        "--updates",
        1500,
        "-o",
        tmp_path / "out.csv",
    )
    command("sweep", tmp_path / "grid.csv", *flags)
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.source.tolist() == ["'=a", "b"] * 2
    agrees(aoi.Estimate(table.age, table.age_stderr, 511), [5, 2.5, 3, 3], within=0.005)
    assert "2 from an earlier run" in command("sweep", tmp_path / "grid.csv", *flags).stdout
