"""What users stored with each released format opens whole. These files are never rewritten."""

import importlib
import json
import pickle
import shutil

import jax
import numpy as np
import pytest

import aoi_jax as aoi
from reference import ROOT, agrees

STORED = ROOT / "tests/stored"
PICKLES = sorted(STORED.glob("format_*/pickles/*.pickle"))


def load(name, version=1):
    return pickle.loads((STORED / f"format_{version}/pickles/{name}.pickle").read_bytes())


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parts[-3]}/{path.stem}")
def test_a_pickle_prints_as_it_did(path):
    printed = json.loads((path.parent / "printed.json").read_text())[path.stem]
    found = pickle.loads(path.read_bytes())
    assert printed in (str(found), repr(found))


def test_every_public_class_has_a_pickle():
    """But for ``Distribution``, which is abstract."""
    modules = (aoi, aoi.exact, aoi.shs, aoi.slotted)
    public = {getattr(module, name) for module in modules for name in module.__all__}
    found = [pickle.loads(path.read_bytes()) for path in PICKLES]
    stored = {type(one) for one in (*found, *load("distributions", 3))}
    missing = {one for one in public if isinstance(one, type)} - stored
    assert missing == {aoi.Distribution}


def test_pickles_of_format_1_still_work():
    line, run = load("line"), load("simulation")
    assert line == line.replace()
    assert line.service[1] == aoi.Empirical([1, 2, 9])
    assert aoi.sample_paths(line, updates=20).departures.shape == (1, 20, 6)
    assert (run.controls, run.quantile, len(run.to_pandas())) == (False, None, 3)
    assert np.array_equal(jax.tree.map(lambda leaf: leaf, run).age.mean, run.age.mean)
    assert load("sensitivity").estimator == "gated ticks"
    assert aoi.shs.solve(load("model")).age == pytest.approx(load("solution").age, 1e-12)


def test_old_module_paths_lead_to_the_same_objects():
    for module, name in (
        ("line", "Line"),
        ("slopes", "sensitivity"),
        ("simulation", "simulate"),
        ("sweeps", "sweep"),
        ("model.network", "Network"),
        ("questions.compare", "compare"),
    ):
        assert getattr(importlib.import_module(f"aoi_jax.{module}"), name) is getattr(aoi, name)


def test_files_of_format_2(tmp_path):
    shutil.copytree(STORED / "format_2", tmp_path, dirs_exist_ok=True)
    net, before = (
        aoi.load_network(tmp_path / "network.toml"),
        (tmp_path / "results.csv").read_text(),
    )
    assert net == load("network", 2)
    options = {"paths": 64, "updates": 500, "quantiles": [0.9], "output": tmp_path / "results.csv"}
    found = aoi.sweep(
        tmp_path / "grid.csv", 7, defaults=aoi.load_network(tmp_path / "gateway.toml"), **options
    )
    assert (found.resumed, [record["source"] for record in found.records]) == (1, ["=a", 2] * 2)
    assert (tmp_path / "results.csv").read_text().startswith(before)
    agrees(found.age, [5, 2.5, 3.5, 1.75], within=0.03)


def test_files_of_format_3(tmp_path):
    shutil.copytree(STORED / "format_3", tmp_path, dirs_exist_ok=True)
    assert aoi.load_network(tmp_path / "network.toml") == load("network", 3)
    assert aoi.load_line(tmp_path / "line.toml") == load("line", 3)
    assert aoi.slotted.load(tmp_path / "channel.toml").conflicts == ((0, 1),)
    options = {"paths": 64, "updates": 500, "exact": True, "output": tmp_path / "results.csv"}
    found = aoi.sweep(
        aoi.Line(1.0, [1.0]), 7, over={"service_rates": [[1.0], [1.0, 2.0]]}, **options
    )
    assert found.resumed == 1
    agrees(found.age, [2, 2.5], within=0.03)


@pytest.mark.parametrize(
    ("name", "system", "over"),
    [
        (
            "channels",
            (aoi.slotted.Channel([0.9, 0.6], [1, 2])),
            {"policy": ["max-age", "randomized"]},
        ),
        ("protocols", aoi.models.retransmission(1.0, 1.0, 0.3), {"mu": [1, 2]}),
    ],
)
def test_other_sweeps_of_format_3_resume(name, system, over, tmp_path):
    shutil.copytree(STORED / "format_3", tmp_path, dirs_exist_ok=True)
    output = tmp_path / f"{name}.csv"
    before = output.read_text()
    found = aoi.sweep(system, 7, over=over, exact=True, paths=64, updates=500, output=output)
    assert found.resumed == 1
    assert output.read_text().startswith(before)
    agrees(found.age, [record["age_exact"] for record in found.records], within=0.03)


def test_pickles_of_format_4_still_work():
    best = load("best_policy", 4)
    assert best.policy(0, {"monitor": 9}) == "send"
    agrees(aoi.simulate(best.system, paths=64, updates=1000).age, best.cost, within=0.02)
    assert aoi.exact.age(load("slotted_protocol", 4)) == pytest.approx([4])
    agrees(load("tail", 4).age_at(1e-9), 87.93, within=0.01)


def test_a_solved_sweep_of_format_4_resumes(tmp_path):
    shutil.copytree(STORED / "format_4", tmp_path, dirs_exist_ok=True)
    over = {"mu_1": [1.0, 2.0]}
    found = aoi.sweep(aoi.Line(1.0, [1.0]), over=over, exact="only", output=tmp_path / "solved.csv")
    assert (found.resumed, found.age.mean.tolist()) == (1, [2, 1.5])
