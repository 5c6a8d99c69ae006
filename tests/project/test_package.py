"""The package as a whole: installing it, importing it, and the direction of its imports."""

import ast
import collections
import json
import os
import shutil
import subprocess
import sys

import pytest

import aoi_jax as aoi
from reference import FLAGS, ROOT

# A module imports only from its own entry and from those before it.
LAYERS = """
version _aliases cache _jax arguments checks waiting text status estimate tables systems models
files shs exact engines simulation design logs slotted plots __init__ cli __main__
""".split()
EVERY_KIND = """
import aoi_jax as aoi
print(aoi.__file__)
net = aoi.Network([aoi.Source("a", 0.5, at=0), aoi.Source("b", 1.0, at=0)], [aoi.Link(0, 1, 1.0)])
assert abs(aoi.simulate(net, paths=256).age.mean[1, 0] - 5) < 0.1
open("log.csv", "w").write("sent,delay\\n" + "".join(f"{i},0.25\\n" for i in range(1000)))
assert abs(aoi.measure(aoi.load_log("log.csv")).age.mean[0] - 0.75) < 1e-9
assert abs(aoi.slotted.simulate(aoi.slotted.Channel([0.5] * 4), "max-age").cost.mean - 5) < 0.1
"""


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.study
def test_the_installed_command_runs(tmp_path, source):
    def run(*call, **options):
        return subprocess.check_output(list(map(str, call)), cwd=tmp_path, text=True, **options)

    copy, pip = tmp_path / "copy", [sys.executable, "-m", "pip", "-q"]
    shutil.copytree(
        ROOT / "src", copy / "src", ignore=shutil.ignore_patterns("*.egg-info", "*.pyc")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    if source == "wheel":
        run(*pip, "wheel", *offline, copy)
        (origin,) = tmp_path.glob("*.whl")
    elif shutil.which("git"):
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *step)
        origin = f"git+{copy.as_uri()}"
    else:
        pytest.skip("git is not installed")
    run(*pip, "install", *offline, "--target", "site", origin)
    shutil.rmtree(copy)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    output = run(tmp_path / "site/bin/aoi-jax", "simulate", *FLAGS, "--json", env=environment)
    assert json.loads(output)["age"]["mean"] == pytest.approx([2, 4, 8], rel=0.01)
    where = run(sys.executable, "-c", EVERY_KIND, env=environment)
    assert where.startswith(str(tmp_path / "site"))
    assert (tmp_path / "site/aoi_jax/py.typed").exists()


@pytest.mark.study
def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import sys, jax
before = dict(jax.config.values)
from aoi_jax import *
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)  # raises if a backend has started
assert not {"pandas", "networkx", "matplotlib", "numba", "simpy"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_every_public_name_exists():
    for module in (aoi, aoi.exact, aoi.shs, aoi.slotted, aoi.plots):
        assert all(hasattr(module, name) for name in module.__all__)


def test_imports_point_one_way():
    package = ROOT / "src/aoi_jax"
    for path in package.rglob("*.py"):
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("aoi_jax"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(name) <= own, f"{path} imports {name}"


def test_folders_use_only_each_others_public_names():
    package = ROOT / "src/aoi_jax"
    nodes = collections.defaultdict(list)
    for path in package.rglob("*.py"):
        nodes[path.relative_to(package).parts[0]] += ast.walk(ast.parse(path.read_text("utf-8")))
    of_python = {"_replace", "_asdict", "_make", "_fields", "_exit"}
    for folder, found in nodes.items():
        own = {node.name for node in found if isinstance(node, ast.FunctionDef)}
        for node in found:
            if isinstance(getattr(node, "ctx", None), ast.Store):
                own.add(getattr(node, "id", None) or getattr(node, "attr", None))
        used = {node.attr for node in found if isinstance(node, ast.Attribute)}
        for node in found:
            if isinstance(node, ast.ImportFrom) and node.module != "aoi_jax":
                used |= {alias.name for alias in node.names}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private <= own | of_python, folder
